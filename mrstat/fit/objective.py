"""The one cost that a fit minimises, the terms that it is made of, and the score of a fit.

    C(x, t) = sum over voxels of L(e_v(x, t)) / 2  +  R(x)  +  sum over terms of P(t)

x are the voxels' own unknowns, and R their regulariser. e_v is voxel v's part of the squared
residual, and L the robust loss of `misfit.py`. A *term* t is a further group of unknowns, such as
the B1 field, and P its penalty. L rises with e_v, so the voxels' own steps are plain least squares.
It matters in the terms' steps, where a voxel that the model cannot explain has less say.

Fits that have other terms, or ended in other minima, are compared by one score:

    S = (n / 2) (log epsilon^2 + log tau^2)  +  sum over terms of -log p(t)

epsilon is the regional misfit and tau the whole residual above the noise, each relative to the
signal and no smaller than can be resolved. With a million samples, any error of the model would
outweigh every prior p. So each counts as only n independent errors of unknown size. The same n says
how far the misfit has moved the maps: epsilon / sqrt(n) is taken to lie along each parameter, where
the fit has absorbed it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.encoding.model import Model
from mrstat.findings import Finding
from mrstat.fit.images import visible_voxels
from mrstat.fit.misfit import Misfit
from mrstat.fit.tables import TabulatedModels
from mrstat.fit.task import Task
from mrstat.physics.tissue import RELAXATION, Parameter
from mrstat.solver.problem import Iterate, Problem
from mrstat.solver.schedule import Schedule

INDEPENDENT_ERRORS = 9  # n. Regions of simulated heads are off by a fifth to a half of epsilon.
# -log p of an effect that need not be there: it must explain a fifth of a squared misfit, or half
# if it has an unknown in every voxel.
PRICE, PRICE_PER_VOXEL = 1.0, 3.0
TOLERATED = 0.05  # error of T1 or T2 from one cause, beyond which its estimate is not relied on
CURVE_POINTS = 256  # in a record: enough for the report's plots, and keeps run.json small
_NOISE_ERROR = 0.1  # of its variance, as a noise scan and a receiver's filter leave it
ACCURACY = 2e-3  # of the signal: that of the spins' simulation, and so the least misfit that counts


class Term:
    """A subclass is a frozen dataclass of plain data, and overrides what applies to it."""

    name: ClassVar[str]
    is_early: ClassVar[bool] = True
    """Whether a step on the first preview is worth its time."""

    @property
    def is_settled(self) -> bool:
        """Whether another step is needless, as long as the voxels stay about as they are."""
        return True

    def prepared(self, task: Task) -> Task:
        """With the unknowns and the start that it asks for."""
        return task

    def applied(self, problem: Problem) -> Problem:
        """With this term in its model, or taken out of its samples."""
        return problem

    def updated(self, fit: "Fit") -> tuple[Self, Iterate]:
        """One step of its own unknowns, and the point that results."""
        return self, fit.point

    def resumed(self, task: Task, may_move: bool) -> Self:
        """To go on from a preview. The new readouts are strong enough if it `may_move`."""
        return self

    def rivals(self, fit: "Fit") -> Iterator[Self]:
        """Other starts that may end with a lower score than the finished `fit`."""
        return iter(())

    def carried(self, fit: "Fit") -> Self | None:
        """Where it starts beside another term's rival, if it need not start afresh."""
        return None

    def refined(self, fit: "Fit") -> tuple[Self, Iterate]:
        """Steps that only the best fit is worth, once the other terms have settled for good."""
        return self, fit.point

    def penalty(self, fit: "Fit") -> float:
        """-log p"""
        return 0.0

    def errors(self, fit: "Fit") -> dict[Parameter, float]:
        """The standard deviation of each coordinate that it sets for all voxels."""
        return {}

    def deviations(self, fit: "Fit") -> dict[Parameter, float]:
        """The standard deviations that it leaves in the fitted log T1 and log T2 of all voxels."""
        parts = [fit.shifts(*each) for each in self.errors(fit).items()]
        return {name: math.hypot(*(part.get(name, 0) for part in parts)) for name in RELAXATION}

    def blanked(self, fit: "Fit") -> Boolean | bool:
        """(voxel,) those whose values it leaves without meaning."""
        return False

    def maps(self, fit: "Fit") -> dict[str, Real]:
        """(voxel,) each, to export beside the voxels' own."""
        return {}

    def own_maps(self, fit: "Fit", deviations: dict[Parameter, Real]) -> dict[str, Real]:
        """As `maps`, but with NaN of their own choice. A "pd" replaces the voxels' own.

        `deviations` (voxel,) are those of log T1 and log T2.
        """
        return {}

    def findings(self, fit: "Fit") -> Iterator[Finding]:
        return iter(())

    def record(self, fit: "Fit") -> dict[str, Any]:
        """Its entries for the slice in run.json."""
        return {}


AnyTerm = TypeVar("AnyTerm", bound=Term)


@dataclass(eq=False)
class Fit:
    """A point on the way to a minimum of C."""

    task: Task
    terms: list[Term]
    bare: Problem
    """With no term in it."""
    point: Iterate
    schedule: Schedule
    tables: TabulatedModels | None
    seconds: float = 0.0
    _misfit: Misfit | None = field(default=None, init=False)
    _visible: Boolean | None = field(default=None, init=False)

    @property
    def scale(self) -> float:
        return self.bare.scale

    @property
    def noise(self) -> float:
        """Of one sample: as given, unless the residual disproves it."""
        return self.schedule.noise(self.point)

    @property
    def excess(self) -> float:
        """The mean squared residual above the noise, whose own size is known only roughly."""
        return max(self.point.misfit**2 - self.noise**2, 0) + _NOISE_ERROR * self.noise**2

    @property
    def misfit(self) -> Misfit:
        """As the voxels' last iteration left it."""
        self._misfit = self._misfit or Misfit.of(self.point, self.noise, self.schedule.model_error)
        return self._misfit

    @property
    def absorbed(self) -> float:
        """epsilon / sqrt(n): times a parameter's amplification, its error from the misfit."""
        return float(self.misfit.regional / np.sqrt(INDEPENDENT_ERRORS))

    @property
    def possible_misfit(self) -> float:
        """epsilon, with what the noise and the simulation cannot resolve."""
        return math.hypot(self.misfit.regional, self.misfit.resolution, ACCURACY)

    @property
    def aliased_misfit(self) -> float:
        """In a sparse volume, what the model lacks in one place is spread over all, and absorbed.

        This is the share of the signal that is left in the centre of k-space, over the k-spaces.
        """
        model = self.point.problem.model
        if model.voxels.planes == 1 or not model.trajectory.is_lines:
            return 0.0
        left, signal, _ = self.point.central_powers
        kspaces = model.trajectory.kspaces(model.voxels.shape[0])
        return math.sqrt(max(left - self.noise**2, 0) / signal) / kspaces

    @property
    def has_misfit(self) -> bool:
        """Whether the centre of k-space holds enough residual to look for a further effect."""
        misfit, signal, _ = self.point.central_powers
        return misfit - self.noise**2 > max(
            (5 * ACCURACY) ** 2 * signal, 2 * _NOISE_ERROR * self.noise**2
        )

    @property
    def visible(self) -> Boolean:
        """(voxel,) those with enough signal to carry a T1 and a T2."""
        if self._visible is None:
            self._visible = visible_voxels(self.point, self.noise)
        return self._visible

    @property
    def has_signal(self) -> bool:
        return bool(self.point.team.add(self.visible.sum()))

    @property
    def shift(self) -> float:
        """The larger error that the absorbed misfit gives typical tissue's T1 and T2."""
        amplification = self.task.information.amplification(self.task.free)
        return self.absorbed * max(amplification.get(name, 0) for name in RELAXATION)

    @property
    def penalty(self) -> float:
        return sum(term.penalty(self) for term in self.terms)

    @property
    def errors(self) -> dict[Parameter, float]:
        """Those of all terms."""
        return {name: error for term in self.terms for name, error in term.errors(self).items()}

    @property
    def score(self) -> float:
        squares = self.possible_misfit**2, self.excess / self.point.signal**2 + ACCURACY**2
        likelihood = INDEPENDENT_ERRORS / 2 * np.log(squares).sum()
        return float(likelihood + self.penalty)

    def term(self, kind: type[AnyTerm]) -> AnyTerm:
        return next(term for term in self.terms if isinstance(term, kind))

    def iterate(self, iterations: int, tolerance: float | None = None) -> None:
        """Steps of the voxels' own unknowns."""
        tolerance = self.task.effort.tolerance if tolerance is None else tolerance
        self.point = self.schedule.run(self.point, iterations, tolerance, self.suited)
        self._misfit = self._visible = None

    def suited(self, point: Iterate) -> Iterate:
        """The same point, in a basis that suits its tissue."""
        tables, old = self.tables, point.problem.model
        if not (tables and self.task.suits_basis):
            return point
        if not tables.suit(point.tissue, point.density, self.task.free):
            return point
        point.release()
        model = tables.first().with_coils(old.sensitivities)
        model = model if old.closer() else model.closer() or model  # as rough as it was
        return Iterate(self.with_model(model, point.problem), point.x)

    def refine(self) -> None:
        for at, term in enumerate(self.terms):
            self.terms[at], point = term.refined(self)
            if point is not self.point:
                self.point, self._misfit, self._visible = point, None, None

    def with_model(self, model: Model, problem: Problem | None = None) -> Problem:
        """That or the present `problem`, with the terms applied to another `model`."""
        problem = replace(problem or self.point.problem, model=model, samples=self.bare.samples)
        for term in self.terms:
            problem = term.applied(problem)
        return problem

    def shifts(self, name: Parameter, error: float) -> dict[Parameter, float]:
        """How far T1 and T2 move, if that coordinate is off by `error` in all voxels."""
        free = tuple(other for other in self.task.free if other != name)
        slopes = self.task.information.coupling(free, name)
        return {time: abs(slopes[time]) * error for time in RELAXATION if time in slopes}

    def gain(self, point: Iterate) -> float:
        """The share of the `excess` that a step to `point` removes."""
        return (self.point.misfit**2 - point.misfit**2) / self.excess

    def mean(self, values: Real) -> float:
        """Of `values` (voxel,), over the voxels that have signal and that the model explains."""
        weights = np.abs(self.point.amplitude) * self.misfit.weights
        return self.point.team.add(weights @ values) / self.point.team.add(weights.sum())
