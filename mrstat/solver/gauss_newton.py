"""Trust-region inexact Gauss-Newton with bounds.

Each iteration minimises a quadratic model of the cost roughly, by `steihaug`. The step is taken if
the cost falls, and the ratio of the true to the predicted fall sets the next radius (Nocedal and
Wright, Numerical Optimization, Algorithms 4.1 and 7.2). A step that crosses a bound is reflected
there, or stopped there if the model likes that better. When a step is misjudged, the point may
first offer a closer model, since a smaller radius holds back every unknown alike.

Conjugate gradients that are cut short leave the same weak directions unfinished each time, and the
last step points along those. So such a step is improved within the plane of the two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.solver.linear.steihaug import Dot, Operator, Step, plain_dot, steihaug

# Falls in the residual that end conjugate gradients: for a step that the next will correct anyway,
# and for one that has no preconditioner or is not checked against the cost.
ROUGH, TIGHT = 0.1, 0.01
# In one iteration. The second includes the first, and leaves a thousandth of the step's length.
_MAX_REVISIONS, _MAX_REJECTIONS = 3, 8
_LENIENCE = 10  # times the tolerance, for a step that lowers the cost but leaves the point alike
_INTACT = 0.99  # of a step's gain; if reflection keeps that, stopping cannot do much better
_MISJUDGED = 0.5  # of the predicted fall; a closer model is tried before the radius would shrink


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Its gradient and operators may lay vectors out in a way of their own. Steps are like x."""

    gradient: Real
    hessian: Operator
    precondition: Operator
    bounds: tuple[Real, Real]
    dot: Dot = plain_dot
    into: Operator = np.asarray
    out_of: Operator = np.asarray

    def step(self, iterations: int, tolerance: float, radius: float = np.inf) -> Step:
        """Towards the minimum, whatever the bounds."""
        step = steihaug(
            self.gradient,
            self.hessian,
            self.precondition,
            radius=radius,
            iterations=iterations,
            tolerance=tolerance,
            dot=self.dot,
        )
        return replace(step, vector=self.out_of(step.vector))

    def improved(self, step: Step, direction: Real) -> Step:
        """The minimum in the plane of a `step` that ended within its radius and a `direction`."""
        own, other = self.into(step.vector), self.into(direction)
        pushed = self.hessian(other)
        cross = self.dot(own, pushed)
        share = cross / (2 * step.gain)  # of the step, which leaves the direction conjugate to it
        slope = self.dot(other, self.gradient) + cross
        curvature = self.dot(other, pushed) - share * cross
        if curvature <= 0:  # only rounding can cause this
            return step
        distance = -slope / curvature
        vector = step.vector + distance * (direction - share * step.vector)
        return replace(step, vector=vector, gain=step.gain - distance * slope / 2)


class Point(Protocol):
    @property
    def x(self) -> Real: ...

    @property
    def cost(self) -> float: ...

    def quadratic(self) -> Quadratic: ...

    def moved(self, x: Real) -> Self: ...

    def closer(self, trial: Self) -> Self | None:
        """The same point with a quadratic model that would not have led to `trial`, if any."""


AnyPoint = TypeVar("AnyPoint", bound=Point)


class Stop(StrEnum):
    CONVERGED = "the cost no longer falls by more than the tolerance"
    NO_DESCENT = "no step lowers the cost any further"
    ITERATIONS = "the iteration limit was reached"


@dataclass(frozen=True)
class Iteration:
    cost: float
    inner_iterations: int
    rejected_steps: int
    held_back: bool = False
    """By the trust region."""


@dataclass(frozen=True, eq=False)
class Solution(Generic[AnyPoint]):
    point: AnyPoint
    history: list[Iteration]
    """Every step that was taken."""
    stop: Stop


def minimise(
    start: AnyPoint,
    *,
    iterations: int,
    inner_iterations: int,
    tolerance: float,
    as_published: bool = False,
    revise: Callable[[AnyPoint], AnyPoint] = lambda point: point,
    report: Callable[[AnyPoint], None] = lambda _point: None,
    alike: Callable[[AnyPoint, AnyPoint], bool] = lambda _before, _after: False,
) -> Solution[AnyPoint]:
    """`tolerance` is the relative fall in cost below which a full step counts as convergence.

    A step between points that are `alike` may fall by some times as much.
    Before each iteration, `revise` may change the cost function. `report` is called after it.
    `as_published`, every step is solved tightly, and none is improved by the last.
    """
    point, radius, history = start, np.inf, list[Iteration]()
    last: Real | None = None
    for _ in range(iterations):
        point = revise(point)
        model = _holding_bounds(point.quadratic(), point.x)
        inner = 0
        for rejections in range(_MAX_REJECTIONS + 1):
            step = model.step(inner_iterations, TIGHT if as_published else ROUGH, radius)
            inner += step.iterations
            if step.gain <= 0:
                return Solution(point, history, Stop.NO_DESCENT)
            if last is not None and step.iterations == inner_iterations and np.isinf(radius):
                step = model.improved(step, last)
            x, predicted = _feasible(point.x, step, model)
            trial = point.moved(x)
            fall = point.cost - trial.cost
            ratio = fall / predicted if predicted > 0 else 0
            misjudged = not ratio > _MISJUDGED and rejections < _MAX_REVISIONS
            if misjudged and (closer := point.closer(trial)):
                point, model = closer, _holding_bounds(closer.quadratic(), point.x)
                continue
            radius = _next_radius(radius, step, ratio)
            if fall > 0:
                history.append(Iteration(trial.cost, inner, rejections, bool(step.on_boundary)))
                break
        else:
            return Solution(point, history, Stop.NO_DESCENT)
        allowed = tolerance * (_LENIENCE if alike(point, trial) else 1)
        point, last = trial, None if as_published else trial.x - point.x
        del model  # before the next is made, since each holds a Jacobian
        report(point)
        if max(fall, predicted) < allowed * point.cost and not step.on_boundary:
            return Solution(point, history, Stop.CONVERGED)
    return Solution(point, history, Stop.ITERATIONS)


def _next_radius(radius: float, step: Step, ratio: float) -> float:
    """The rule of Algorithm 4.1, but slower to shrink and quicker to grow."""
    if not ratio > 0.25:  # also for NaN
        return step.length / 2 if ratio > 0 else step.length / 4
    return 3 * radius if ratio > 0.6 and step.on_boundary else radius


def _holding_bounds(model: Quadratic, x: Real) -> Quadratic:
    """The model with those unknowns held that the gradient presses against their bound."""
    rises = model.out_of(model.gradient) > 0
    held = (rises & (x <= model.bounds[0])) | (~rises & (x >= model.bounds[1]))
    if not held.any():
        return model
    free = model.into(1.0 - held)
    return replace(model, precondition=lambda v: free * model.precondition(free * v))


def reflect(x: Real, bounds: tuple[Real, Real]) -> Real:
    """Mirror `x` in each bound that it has crossed. What then crosses the other stops there."""
    return np.asarray(np.clip(2 * np.clip(x, *bounds) - x, *bounds))


def _feasible(x: Real, step: Step, model: Quadratic) -> tuple[Real, float]:
    """The end of the step within the bounds, and the fall in cost that the model predicts."""
    end = x + step.vector
    stopped = np.clip(end, *model.bounds)
    beyond = model.into(stopped - end)
    if not model.dot(beyond, beyond):
        return end, step.gain

    pushed = model.hessian(beyond)
    slope = model.dot(beyond, model.gradient) + model.dot(pushed, model.into(step.vector))
    curvature = model.dot(pushed, beyond)
    # Reflection goes twice as far along the same line.
    if_stopped, if_reflected = (step.gain - t * (slope + t * curvature / 2) for t in (1, 2))
    if if_reflected > _INTACT * step.gain or if_reflected >= if_stopped:
        return reflect(end, model.bounds), if_reflected
    return stopped, if_stopped
