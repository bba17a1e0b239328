"""The transmit field B1, as a smooth function of position.

B1 shows in the signal only through a slight change of shape that T1, T2 and density cannot copy.
A voxel that holds two tissues also has such a shape, and would pull the field far off. So the field
is moved by linear steps of its own, in which every voxel may also hold a mixture of the neighbours
with the longest and the shortest T1:

    minimise |r + J (d voxels, mixtures, d field)|^2 / 2
             + sum_v (sigma mixture_v / tau)^2 / 4 + sum_k (sigma' field_k / s_k)^2 / 4

s falls with spatial frequency. sigma' grows beyond the residual's sigma as far as the model fails
to explain the data, which holds the field near nominal. Only the field's change is kept; T1 and T2
follow it as far as they are coupled to it.

A spoiled train's echoes ripple with B1, which gives the cost false minima a few percent apart. So J
is that of echoes smoothed along B1, and less so as the steps shrink. The residual is the true one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.voxels import Voxels
from mrstat.findings import Figures, Finding, Level
from mrstat.fit.objective import PRICE, TOLERATED, Fit, Term
from mrstat.fit.task import Task
from mrstat.physics.fat_correction import seeming_fat
from mrstat.physics.field_strength import b1_factor
from mrstat.physics.tissue import Parameter, Tissue
from mrstat.solver.gauss_newton import TIGHT
from mrstat.solver.linear.preconditioner import Preconditioner
from mrstat.solver.problem import Iterate, Penalties, Problem, energy, typical_magnitude
from mrstat.solver.smooth import SmoothField, orders
from mrstat.solver.unknowns import Shared

_MARGIN = 0.2  # of the object on each side, so that the field may slope at its edge
_SPREAD, _CORNER = 0.15, 1.5  # s at zero frequency, and the frequency at which it has halved
_ADJUSTED = 0.1  # in log B1: how near nominal a scanner sets the mean
_SETTLED = 0.01  # step in log B1, which moves T2 by about 2 %
_OVERSHOT = 0.3  # of a step; if the next undoes more, the curvature was taken as too small
_RIPPLE = 0.1  # in log B1; a spoiled train's echoes are smooth over longer stretches
_FLUID_T2 = 0.4  # s, or twice the median, so that a phantom of water keeps a say
_MIXTURE = 3.0  # tau: wide for a share, so that the mixtures are almost free
_NEAR = 0.03  # in a logarithm: tissues this close are alike
_AIR = 0.2  # of the typical amplitude; a fainter voxel counts as air, whose tissue means nothing
_DOMES = (1.1, 0.7), (0.8, 0.8)  # B1 in the middle and at the rim; both leave the ridge at nominal


@dataclass(frozen=True, eq=False)
class Transmit(Term):
    name = "b1"
    coefficients: Real
    """Of log B1. There are none if B1 is held, given or fitted in each voxel."""
    order: int = 1
    is_rival: bool = False
    """Whether they are a start that the tissue does not have yet."""
    last: Real | None = None
    """The last step of the coefficients."""
    change: float = 0.0
    """RMS of that step in log B1."""
    spread: float = 0.0
    """RMS standard deviation of log B1 over the object, from the noise."""
    is_settled: bool = True

    @classmethod
    def of(cls, task: Task) -> Self:
        if not task.has_smooth_b1:
            return cls(np.zeros(0))
        count = math.prod(orders(task.estimate.voxels, task.b1_order))
        return cls(np.zeros(count), task.b1_order, is_settled=False)

    def resumed(self, task: Task, may_move: bool) -> Self:
        return replace(self, last=None, is_settled=not self.coefficients.size) if may_move else self

    def applied(self, problem: Problem) -> Problem:
        if not self.is_rival:
            return problem
        values = self._field(problem.model.voxels).values(self.coefficients)
        start = problem.unknowns.start.with_coordinate(
            "b1", values.clip(*problem.unknowns.limits("b1"))
        )
        return replace(problem, unknowns=replace(problem.unknowns, start=start))

    def rivals(self, fit: Fit) -> Iterator[Self]:
        if not (self.coefficients.size and fit.task.determination.b1_folds(fit.task.per_voxel)):
            return
        field = self._field(fit.point.problem.model.voxels)
        # The slight penalty on curvature decides the field where there are no voxels.
        squares, penalty = _squared_radii(field.voxels), np.diag(field.frequencies**4)
        gram = field.gram(np.ones(squares.size)) + 1e-4 * len(field.voxels.whole) * penalty
        for middle, rim in _DOMES:
            wanted = field.adjoint(np.log(middle) + squares * np.log(rim / middle))
            yield type(self)(np.linalg.solve(gram, wanted), self.order, True, is_settled=False)

    def penalty(self, fit: Fit) -> float:
        """Scanners set the mean near nominal, and in a body B1 falls outwards."""
        if not self.coefficients.size:
            return 0.0
        values, voxels = fit.point.tissue.coordinate("b1"), fit.point.problem.model.voxels
        mean = fit.mean(values)
        if fit.task.determination.b1_folds(fit.task.per_voxel):
            return 2 * PRICE * (fit.mean((values - mean) * _squared_radii(voxels)) > 0)
        return (mean / _adjusted(fit.task)) ** 2 / 2

    def errors(self, fit: Fit) -> dict[Parameter, float]:
        task = fit.task
        gain = task.determination.amplification.get("b1", 0)
        if self.coefficients.size:
            remaining = 0 if self.is_settled else 3 * self.change  # as if steps fell by a quarter
            # What a table misses of the ripple is absorbed whole, and leaves no misfit.
            missed = fit.tables.table.error if fit.tables and _ripples(task) else 0
            return {"b1": math.hypot(self.spread, gain * fit.absorbed, gain * missed, remaining)}
        if "b1" in task.measured:
            return {"b1": task.measured["b1"] or min(gain * fit.absorbed, _adjusted(task))}
        if "b1" in task.asked:
            return {} if "b1" in task.free else {"b1": _adjusted(task)}
        # Nothing has absorbed an error of the nominal B1, so the whole misfit may be that.
        return {"b1": min(gain * fit.misfit.regional, _adjusted(task))}

    def findings(self, fit: Fit) -> Iterator[Finding]:
        task, error = fit.task, self.errors(fit).get("b1", 0)
        shift = max(fit.shifts("b1", error).values(), default=0) if error else 0
        figures: Figures = {"shift": shift, "uncertainty": error}
        if task.free and "b1" in task.asked and "b1" not in task.free:
            figures["cause"] = "data" if "b1" in task.determination else "sequence"
            level: Level = "doubtful" if shift > TOLERATED else "warning"
            yield Finding("b1_not_determined", level, figures)
        elif shift > TOLERATED:
            is_nominal = "b1" not in {*task.free, *task.measured}
            yield Finding(
                "b1_assumed" if is_nominal else "b1_poorly_determined", "doubtful", figures
            )
        mean = fit.mean(fit.point.tissue.coordinate("b1"))
        if self.coefficients.size and abs(mean) > 2 * _adjusted(task):
            yield Finding("b1_unusual", "doubtful", {"offset": abs(mean), "mean": math.exp(mean)})

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        if not self.coefficients.size:
            return self, fit.point
        point, widened = fit.point, self.widened(fit)
        unknowns, quadratic, x = widened.problem.unknowns, widened.quadratic(), widened.x.copy()
        assert unknowns.shared
        field, weights = unknowns.shared.field, unknowns.shared.robust_weights
        step = unknowns.split(quadratic.step(fit.task.effort.inner_iterations, TIGHT).vector)[1]
        weights = np.abs(point.amplitude) ** 2 * weights
        mean_square = field.gram(weights / point.team.add(weights.sum()))
        if self.last is not None and self.change:
            undone = -(step @ mean_square @ self.last) / self.change**2
            step = step / (1 + undone) if undone > _OVERSHOT else step
        # A large misfit can ask for far more than a field differs from nominal, and stay there.
        step = step / max(np.sqrt(step @ mean_square @ step) / _adjusted(fit.task), 1)
        unknowns.split(x)[1][:] += step
        assert isinstance(quadratic.precondition, Preconditioner)
        variance = np.sum(mean_square * quadratic.precondition.schur_inverse) * point.misfit**2 / 2
        change, spread = np.sqrt([step @ mean_square @ step, variance]).tolist()
        is_settled = change <= max(2 * spread, _SETTLED)
        coefficients = self.coefficients + step
        moved = type(self)(coefficients, self.order, False, step, change, spread, is_settled)

        tissue, problem = unknowns.unpack(x)[1], point.problem
        if fit.tables and fit.tables.follow_b1(tissue):
            problem = fit.with_model(fit.tables.first().with_coils(problem.model.sensitivities))
        unknowns = replace(problem.unknowns, start=tissue)
        return moved, Iterate(replace(problem, unknowns=unknowns), unknowns.pack(point.amplitude))

    def _field(self, voxels: Voxels) -> SmoothField:
        return SmoothField.over(voxels, self.order, _MARGIN)

    def widened(self, fit: Fit) -> Iterate:
        """The fit's point, with the field and the mixtures among its unknowns.

        If B1 is not fitted, the field is one factor on it, as far as the table reaches.
        """
        point, problem, task = fit.point, fit.point.problem, fit.task
        field, weights = self._field(problem.model.voxels), fit.misfit.weights
        tesla = task.estimate.kspace.sequence.tesla
        if _ripples(task):
            # Fluid's echoes then hang on diffusion, flow and the finest sub-slices.
            t2 = point.tissue.values("t2")
            fluid = max(_FLUID_T2, 2 * float(np.median(point.team.joined(t2))))
            weights = weights / (1 + (t2 / fluid) ** 4)
        # Fat's flip angles hang on its exact frequency.
        if fit.tables and fit.tables.table.fat and not task.estimate.species:
            weights = weights * (1 - seeming_fat(point.tissue.coordinate("t1"), tesla))
        coupling = task.information.coupling(task.per_voxel, "b1")
        shared = Shared("b1", field, coupling, _partners(point), weights)
        unknowns = replace(problem.unknowns, start=point.tissue, shared=shared)
        x, pull = np.zeros((2, unknowns.size))
        local, coefficients = unknowns.split(x)
        local[:, :-1] = problem.unknowns.split(point.x)[0]
        coefficients[: self.coefficients.size] = self.coefficients
        for name, slope in coupling.items():
            unknowns.column(x, name)[:] -= slope * field.values(coefficients)
        absorbed = fit.absorbed**2 * energy(problem.samples) / coefficients.size
        wider = b1_factor(tesla)
        spreads = wider * _SPREAD / (1 + (field.frequencies / _CORNER / wider) ** 2)
        unknowns.split(pull)[0][:, -1] = (point.misfit / _MIXTURE) ** 2 / 2
        unknowns.split(pull)[1][:] = (point.misfit**2 + absorbed) / spreads**2 / 2
        # Decay during the readout would also tell T2 from B1, but the ringing of edges mimics it.
        model = problem.model.without_decay()
        if _ripples(task):
            model = model.smoothed_in_b1(min(_RIPPLE, (self.change or np.inf) / 4))
        # No regulariser: it flattens ringing, and what it leaves mimics B1.
        widened = Problem(model, problem.samples, unknowns, penalties=Penalties(None, pull))
        return Iterate(widened, x, point.residual)


def _adjusted(task: Task) -> float:
    return _ADJUSTED * b1_factor(task.estimate.kspace.sequence.tesla)


def _ripples(task: Task) -> bool:
    return task.estimate.kspace.sequence.is_spoiled_gradient_echo


def _squared_radii(voxels: Voxels) -> Real:
    """(voxel,) from the middle of all, and 1 at the rim of a disc."""
    places = np.array([voxels.whole.y, voxels.whole.x])
    own = np.array([voxels.y, voxels.x]) - places.mean(axis=1)[:, None]
    return np.asarray(np.sum(own**2, axis=0) / (2 * places.var(axis=1).sum()))


def _partners(point: Iterate) -> list[Tissue]:
    """Within one voxel of each, the tissues with the longest and the shortest T1. Air has none.

    If T1 is held, T2 takes its place. A voxel at a bound is one that the model cannot explain.
    Its partners are itself at another B1, so that it does not steer the field.
    """
    own = point.problem.model.voxels
    size = own.with_halo(np.abs(point.amplitude))
    coordinates = own.with_halo(point.tissue.coordinates.T)
    present, found = size > _AIR * typical_magnitude(point.amplitude, own.team), []
    times = own.with_halo(point.tissue.coordinate(point.problem.unknowns.per_voxel[0]))
    itself = point.tissue.with_coordinate("b1", point.tissue.coordinate("b1") + _NEAR).coordinates
    for sign in (1, -1):
        weights = np.exp(sign * times / _NEAR) * np.where(present, 1, 1e-200)
        terms = own.halo.image(
            np.column_stack([coordinates, np.ones(size.size)]) * weights[:, None]
        )
        terms = np.pad(terms, ((1, 1), (1, 1), (0, 0)))
        terms = terms[:-2] + terms[1:-1] + terms[2:]
        sums = own.pick(terms[:, :-2] + terms[:, 1:-1] + terms[:, 2:])
        found.append(Tissue(np.where(point.at_bound, itself, (sums[:, :-1] / sums[:, -1:]).T)))
    return found
