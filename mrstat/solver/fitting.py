"""A whole fit, from a starting estimate to tissue and density.

First the voxels take up the coarse misfit. Only then can the residual say something about the coil
sensitivities and a smooth B1 field, which are updated in turns with the voxels until they settle.
The last iterations are again the voxels' alone. A slice that is still being scanned can do the
first part on a preview, and the rest on all its readouts.

The prior starts as strong as if the whole residual were noise, which keeps the first long steps out
of local minima, and relaxes to the measured noise as the residual falls.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Literal

import numpy as np
from scipy import ndimage

from mrstat.arrays import Complex
from mrstat.encoding.model import Model
from mrstat.encoding.voxels import Voxels
from mrstat.physics.tissue import Tissue
from mrstat.solver import coils
from mrstat.solver.echo_shift import Differences
from mrstat.solver.fat import Fat
from mrstat.solver.gauss_newton import Iteration, Stop, minimise
from mrstat.solver.lbfgs import minimise_lbfgs
from mrstat.solver.prior import Prior
from mrstat.solver.problem import Fit, Penalties, Problem, typical_magnitude
from mrstat.solver.transmit import Transmit

_RELAXATION = 0.3  # of the prior, per iteration
_OFF_GRID_TOLERANCE = 20  # times as loose: there each iteration costs ten times as much
_ROUNDS = 5
_COILS_SETTLED, _FAT_SETTLED = 0.8, 0.99  # of the misfit is left by an update
_COARSE_ITERATIONS = 5
_COARSE_TOLERANCE = 0.5
_SLOW_ITERATIONS, _SLOW_TOLERANCE = 10, 0.02
_SAME_MAPS = 2e-3  # mean change of log T1 or log T2


class Stage(Enum):
    WHOLE = auto()
    PREVIEW = auto()
    """Ends once the coarse misfit is gone and the coils have settled, though B1 may still move."""
    REST = auto()
    """Starts from the end of a preview."""


@dataclass(frozen=True)
class Effort:
    iterations: int
    inner_iterations: int
    tolerance: float
    solver: Literal["gauss-newton", "lbfgs"] = "gauss-newton"


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Fit
    history: list[Iteration]
    stop: Stop
    transmit: Transmit | None
    noise: float
    """As given, unless the residual disproves it."""
    seconds: float
    fat: Fat | None
    differences: Differences | None


def fit(
    problem: Problem,
    density: Complex,
    transmit: Transmit | None,
    *,
    stage: Stage,
    noise: float,
    floor: float,
    prior: float,
    effort: Effort,
    report: Callable[[int, Fit], None],
    follow_b1: Callable[[Model, Tissue], Model],
    fat: Fat | None = None,
    differences: Differences | None = None,
) -> Outcome:
    """`noise` is that of one sample, and `prior` the prior's strength: 1 as designed, 0 for none.

    `floor` is the error of the model, below which the prior does not relax.

    `report` is called after every iteration, which it counts from 1. `follow_b1` gives the model
    for a new B1 field. `fat` is what has been set aside of the problem's samples, and is kept up.
    `differences` has the groups of readouts that may differ in their phase and echo shift.
    """
    began = time.perf_counter()
    schedule = _Schedule(noise, floor, prior, effort, report)
    if problem.preconditioned and stage != Stage.REST:  # the plain method starts as published
        density = _smoothed(density, problem.model.voxels)
    point = problem.start(density)
    refine_coils = problem.samples.shape[1] > 1 and stage != Stage.REST
    if stage == Stage.REST:
        point = schedule.take_up(point)
    elif transmit or refine_coils or differences or stage == Stage.PREVIEW:
        point = schedule.run(point, _COARSE_ITERATIONS, _COARSE_TOLERANCE)
        if transmit and schedule.stop != Stop.CONVERGED:
            # The voxels of a short scan settle slowly, and B1 would take up what they leave.
            point = _with_refined_coils(point) if refine_coils else point
            point = schedule.run(point, _SLOW_ITERATIONS, _SLOW_TOLERANCE)
    if differences:
        differences, point = _agreed(differences, point, schedule)
    for _ in range(_ROUNDS if transmit or refine_coils or fat else 0):
        converging = schedule.falling
        if fat:
            before, (fat, point) = point.misfit, fat.updated(point)
            converging |= point.misfit < _FAT_SETTLED * before
        if refine_coils:
            before, point = point.misfit, _with_refined_coils(point)
            refine_coils = converging or point.misfit < _COILS_SETTLED * before
        if transmit:
            transmit, tissue = transmit.stepped(
                point, schedule.noise(point), effort.inner_iterations
            )
            point = _with_tissue(point, tissue, follow_b1(point.problem.model, tissue))
        moving = transmit and transmit.moving and stage != Stage.PREVIEW
        if not (converging or refine_coils or moving):
            break
        point = schedule.run(point, 1, effort.tolerance)
    if differences:  # what the coils and B1 had hidden
        differences, point = _agreed(differences, point, schedule)
    point = schedule.run(
        point, 1 if stage == Stage.PREVIEW else effort.iterations, effort.tolerance
    )
    noise, seconds = schedule.noise(point), time.perf_counter() - began
    return Outcome(
        point, schedule.history, schedule.stop, transmit, noise, seconds, fat, differences
    )


def _agreed(differences: Differences, point: Fit, schedule: "_Schedule") -> tuple[Differences, Fit]:
    for _ in range(2 * _ROUNDS):
        if not (found := differences.updated(point)):
            break
        differences, point = found[0], schedule.run(found[1], 1, 0)
    return differences, point


def _smoothed(density: Complex, voxels: Voxels) -> Complex:
    """Where the starting tissue is far off, the least-squares density can have the wrong sign."""
    image = voxels.team.total(voxels.image(density))
    phase = np.angle(ndimage.gaussian_filter(image, 2))
    return voxels.pick(ndimage.gaussian_filter(np.abs(image), 0.7) * np.exp(1j * phase))


def _same_maps(before: Fit, after: Fit) -> bool:
    """At high SNR the prior goes on lowering the cost long after the maps have stopped changing."""
    change = np.abs(after.tissue.coordinates[:2] - before.tissue.coordinates[:2]).max(axis=0)
    weights = np.abs(after.amplitude) ** 2
    return after.team.add(weights @ change) < _SAME_MAPS * after.team.add(weights.sum())


def _with_refined_coils(point: Fit) -> Fit:
    model, x = point.problem.model, point.x.copy()
    alone = model.with_coils(np.ones((len(model.voxels), 1))).without_decay().at(point.tissue)
    fields = coils.refined(model.sensitivities, point.density, alone, point.residual, model.voxels)
    point.problem.unknowns.split(x)[0][:, :2] *= np.linalg.norm(fields, axis=1, keepdims=True)
    return Fit(replace(point.problem, model=model.with_coils(coils.normalised(fields))), x)


def _with_tissue(point: Fit, tissue: Tissue, model: Model) -> Fit:
    unknowns = replace(point.problem.unknowns, start=tissue)
    return Fit(
        replace(point.problem, model=model, unknowns=unknowns), unknowns.pack(point.amplitude)
    )


class _Schedule:
    """Spends the iterations, and sets the prior before each."""

    def __init__(
        self,
        noise: float,
        floor: float,
        prior: float,
        effort: Effort,
        report: Callable[[int, Fit], None],
    ) -> None:
        self._noise, self._strength, self._effort, self._report = noise, prior, effort, report
        self._level, self._floor, self.done = np.inf, floor, 0
        self.history: list[Iteration] = []
        self.stop = Stop.ITERATIONS
        self.falling = True
        """Whether the last iteration halved the misfit."""
        self._misfit = np.inf

    def run(self, start: Fit, iterations: int, tolerance: float) -> Fit:
        iterations = min(iterations, self._effort.iterations - self.done)
        if not start.problem.model.trajectory.is_cartesian:
            tolerance = min(_OFF_GRID_TOLERANCE * tolerance, max(tolerance, 0.02))
        if self._effort.solver == "lbfgs" and iterations:
            # It cannot follow a changing cost, so the prior starts at its final strength.
            self._level = 0
            start = self._revised(start)
            solution = minimise_lbfgs(
                start, iterations=iterations, tolerance=tolerance / 10, report=self._reported
            )
        else:
            solution = minimise(
                start,
                iterations=iterations,
                inner_iterations=self._effort.inner_iterations,
                tolerance=tolerance,
                inner_tolerance=0.1 if start.problem.preconditioned else 0.01,
                revise=self._revised,
                report=self._reported,
                alike=_same_maps,
            )
        self.history += solution.history
        self.stop = solution.stop
        return solution.point

    def take_up(self, start: Fit) -> Fit:
        """One iteration from a point that is already close."""
        self._misfit = start.misfit
        return self.run(start, 1, self._effort.tolerance)

    def _reported(self, point: Fit) -> None:
        self.done += 1
        self.falling, self._misfit = point.misfit < self._misfit / 2, point.misfit
        self._report(self.done, point)

    def noise(self, point: Fit) -> float:
        """A fit absorbs some noise, but not much: a residual far below the noise disproves it."""
        return min(self._noise, point.misfit / 0.7)

    def _revised(self, point: Fit) -> Fit:
        self._level = max(
            self.noise(point), self._floor, _RELAXATION * min(point.misfit, self._level)
        )
        voxels, per_voxel = point.problem.model.voxels, point.problem.unknowns.per_voxel
        if not (self._strength and per_voxel):
            return point
        amplitude, precision = (
            typical_magnitude(point.amplitude, point.team),
            point.residual.shape[2] ** 0.5,
        )
        level = self._level * self._strength
        return point.under(
            Penalties(Prior.for_noise(voxels, per_voxel, amplitude, precision, level))
        )
