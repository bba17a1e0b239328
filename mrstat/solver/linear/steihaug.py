"""Steihaug's truncated conjugate gradients for the trust-region subproblem.

    minimise q(p) = g . p + p . H p / 2   subject to   |p|_P <= radius

P is the preconditioner and |p|_P^2 = p . P p. That norm grows at every iteration, and follows from
recurrences, so P itself is never applied. Steihaug, SIAM J. Numer. Anal. 20 (1983).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrstat.compute.arrays import Real

Operator = Callable[[Real], Real]
Dot = Callable[[Real, Real], float]


def plain_dot(left: Real, right: Real) -> float:
    return float(left @ right)


@dataclass(frozen=True, eq=False)
class Step:
    vector: Real
    length: float
    """|p|_P"""
    gain: float
    """-q(p)"""
    iterations: int
    on_boundary: bool


def steihaug(
    gradient: Real,
    hessian: Operator,
    precondition: Operator,
    *,
    radius: float,
    iterations: int,
    tolerance: float,
    dot: Dot = plain_dot,
) -> Step:
    """Stop at the boundary, after `iterations`, or once the residual has fallen by `tolerance`."""
    step, residual, spare = np.zeros_like(gradient), -gradient, np.empty_like(gradient)
    direction = precondition(residual).copy()
    size = first_size = dot(residual, direction)
    # P-inner products: step with step, step with direction, direction with direction.
    step_step, cross, direction_direction = 0.0, 0.0, size
    gain, done = 0.0, 0
    while done < iterations and size > tolerance**2 * first_size:
        done += 1
        product = hessian(direction)
        curvature = dot(direction, product)
        room = cross**2 + direction_direction * (radius**2 - step_step)
        to_boundary = (np.sqrt(room) - cross) / direction_direction
        if curvature <= 0 and np.isinf(radius):  # only rounding can cause this
            break
        on_boundary = curvature * to_boundary <= size
        distance = float(to_boundary) if on_boundary else size / curvature
        step += np.multiply(direction, distance, out=spare)
        gain += distance * (size - distance * curvature / 2)
        if on_boundary:
            return Step(step, radius, gain, done, True)
        step_step += distance * (2 * cross + distance * direction_direction)
        if done == iterations:
            break
        residual -= np.multiply(product, distance, out=spare)
        smoothed = precondition(residual)
        previous, size = size, dot(residual, smoothed)
        cross = size / previous * (cross + distance * direction_direction)
        direction_direction = size + (size / previous) ** 2 * direction_direction
        direction *= size / previous
        direction += smoothed
    return Step(step, float(np.sqrt(step_step)), gain, done, False)
