"""Spends a fit's iterations, and sets the regulariser before each.

The regulariser starts as strong as if the whole residual were noise, which keeps the first long
steps out of local minima, and relaxes to the measured noise as the residual falls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mrstat.data.voxels import Voxels
from mrstat.physics.tissue import RELAXATION
from mrstat.solver.gauss_newton import Iteration, Stop, minimise
from mrstat.solver.lbfgs import minimise_lbfgs
from mrstat.solver.problem import Iterate, typical_magnitude
from mrstat.solver.regularisation import Regulariser
from mrstat.solver.unmeasured import Unmeasured

_RELAXATION = 0.3  # of the regulariser, per iteration: about as fast as the early residual falls
# Times as loose, up to a limit: off the grid each iteration costs ten times as much. So it does in
# a volume, whose last ones would only fit what the model lacks.
_COSTLY, _LOOSEST = 20, 0.02
_WORTH_REFITTING = 0.5  # of the regulariser; its best strength is a broad optimum
_LEVEL, LAST_STEPS = 0.01, 5  # of the cost: twice the default tolerance for each of these steps
_SAME_MAPS = 2e-3  # median change of log T1 or log T2, which is below a noisy map's error
_IN_VOLUME = 5  # times that. Most of its samples are faint, so its residual understates the error.


@dataclass(frozen=True)
class Effort:
    iterations: int
    inner_iterations: int
    tolerance: float
    solver: Literal["gauss-newton", "lbfgs"] = "gauss-newton"


class Schedule:
    def __init__(
        self,
        noise: float,
        model_error: float,
        strength: float,
        effort: Effort,
        report: Callable[[int, Iterate], None],
        t1_share: float = 1.0,
    ) -> None:
        """The regulariser relaxes to the `noise` of one sample, or to the `model_error` if that is
        more. `strength` is a factor on it. `report` follows every iteration, counted from 1.
        `t1_share` is the regulariser's.
        """
        self._noise, self.strength, self.effort, self.report = noise, strength, effort, report
        self._level, self.model_error, self.done = np.inf, model_error, 0
        self.t1_share = t1_share
        self._unmeasured: tuple[Voxels | None, Unmeasured | None] = None, None
        self.history: list[Iteration] = []
        self.moves: list[float] = []
        """Of each Gauss-Newton step: the median change of log T1 or log T2."""
        self.stop = Stop.ITERATIONS

    def afresh(self) -> "Schedule":
        """With all its iterations still to spend."""
        return Schedule(
            self._noise, self.model_error, self.strength, self.effort, self.report, self.t1_share
        )

    def run(
        self,
        start: Iterate,
        iterations: int,
        tolerance: float,
        remodel: Callable[[Iterate], Iterate] = lambda point: point,
    ) -> Iterate:
        """Before each Gauss-Newton step, `remodel` may give the point another model."""
        iterations = min(iterations, self.effort.iterations - self.done)
        path = start.problem.model.trajectory
        if start.problem.model.voxels.planes > 1:
            unexplained = 1 - (self.noise(start) / max(start.misfit, 1e-30)) ** 2
            tolerance = max(tolerance, min(_COSTLY * tolerance, _LOOSEST) * unexplained)
        elif not path.is_cartesian and path.acceleration == 1:  # unfolding converges slowly
            tolerance = min(_COSTLY * tolerance, max(tolerance, _LOOSEST))
        if self.effort.solver == "lbfgs" and iterations:
            # It cannot follow a changing cost, so the regulariser starts at its final strength.
            self._level = 0
            start = self._revised(start)
            solution = minimise_lbfgs(  # one of its steps gains far less than one of Gauss-Newton
                start, iterations=iterations, tolerance=tolerance / 10, report=self._reported
            )
        else:
            solution = minimise(
                start,
                iterations=iterations,
                inner_iterations=self.effort.inner_iterations,
                tolerance=tolerance,
                as_published=start.problem.as_published,
                revise=lambda point: self._revised(remodel(point)),
                report=self._reported,
                alike=self._has_same_maps,
            )
        self.history += solution.history
        self.stop = solution.stop
        return solution.point

    def suit_regulariser(self, point: Iterate) -> bool:
        """Weakens it as far as the texture at a converged `point` asks. Whether it did."""
        regulariser = point.problem.penalties.regulariser
        # What was not measured shows no texture, and only the regulariser holds it.
        if not regulariser or point.problem.penalties.unmeasured:
            return False
        # Judged at the strength that follows the noise, so that a user's factor stays one.
        usual = replace(regulariser, rounding=regulariser.rounding / self.strength)
        support = usual.support(point.problem.unknowns.split(point.x)[0])
        # An error of the model, such as ringing, is no texture. It adds up over the sweeps.
        excess = max((point.misfit / self._level) ** 2 - 1, 0)
        support *= 1 + point.problem.model.trajectory.sweeps * excess
        if weaker := support < _WORTH_REFITTING:
            self.strength *= support
        return weaker

    @property
    def has_converged(self) -> bool:
        """One step says too little: a fit that crawls takes many small ones."""
        costs = [step.cost for step in self.history[-1 - LAST_STEPS :]]
        is_level = len(costs) > 1 and costs[0] < (1 + _LEVEL) * costs[-1]
        return self.stop != Stop.ITERATIONS or (is_level and not self.history[-1].held_back)

    def _has_same_maps(self, before: Iterate, after: Iterate) -> bool:
        """At high SNR the regulariser lowers the cost long after the maps have stopped changing."""
        change = after.team.joined(after.tissue.largest_change(before.tissue, RELAXATION))
        size = after.team.joined(np.abs(after.amplitude))
        # The median, so that a few voxels that leap about, as of fat, do not keep the rest going.
        self.moves.append(float(np.median(change[size >= size.mean()])))
        before.release()
        looser = _IN_VOLUME if after.problem.model.voxels.planes > 1 else 1
        return bool(self.moves[-1] < looser * min(_SAME_MAPS, after.misfit / after.signal / 10))

    def _reported(self, point: Iterate) -> None:
        self.done += 1
        self.report(self.done, point)

    def noise(self, point: Iterate) -> float:
        """A fit absorbs some noise, but not much: a residual far below the noise disproves it."""
        return min(self._noise, point.misfit / 0.7)  # as with half as many unknowns as data

    def _revised(self, point: Iterate) -> Iterate:
        self._level = max(
            self.noise(point), self.model_error, _RELAXATION * min(point.misfit, self._level)
        )
        voxels, per_voxel = point.problem.model.voxels, point.problem.unknowns.per_voxel
        if not (self.strength and per_voxel):
            return point
        amplitude = typical_magnitude(point.amplitude, point.team)
        precision, level = point.residual.shape[2] ** 0.5, self._level * self.strength
        regulariser = Regulariser.for_noise(
            voxels, per_voxel, amplitude, precision, level, self.t1_share
        )
        if point.problem.unknowns.is_mixed:
            regulariser = regulariser.with_share()
        problem = point.problem
        if voxels is not self._unmeasured[0]:
            self._unmeasured = (
                voxels,
                Unmeasured.of(problem.model.trajectory, voxels, problem.samples),
            )
        unmeasured = self._unmeasured[1] and self._unmeasured[1].for_misfit(point.misfit)
        return point.under(
            replace(problem.penalties, regulariser=regulariser, unmeasured=unmeasured)
        )
