"""The one solve of the cost in `objective.py`: the voxels and the terms take steps in turns.

First the voxels take up the coarse misfit. Only then can the residual say something about the
terms, which are updated in rounds until each has settled. The last iterations are the voxels'
alone. A slice that is still being scanned takes the first rounds on its previews.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.compute.powers import sample_powers
from mrstat.compute.team import Team
from mrstat.data.messages import Estimate
from mrstat.data.voxels import Voxels
from mrstat.encoding.exact.model import ExactModel
from mrstat.encoding.model import Model
from mrstat.fit.objective import Fit, Term
from mrstat.fit.tables import TabulatedModels
from mrstat.fit.task import Progress, Report, Stage, Task
from mrstat.physics.table_cache import TableCache
from mrstat.solver.gauss_newton import Stop
from mrstat.solver.problem import Problem, energy, typical_magnitude
from mrstat.solver.schedule import Schedule
from mrstat.solver.unknowns import Unknowns

Solve = Callable[[Task, Iterable[Term]], Fit]

_ROUNDS = 8  # terms settle in two or three, unless the model is wrong
_COARSE = 5, 0.5  # iterations, and tolerance: until a step no longer halves the cost
_SLOW = 10, 0.02  # the same for a short scan, whose terms would take up what the voxels leave
_FAINT = 0.02  # of the signal's energy, which would lower a term's uncertainty by a hundredth


def solved(
    task: Task, terms: Iterable[Term], team: Team, tables: TableCache, report: Report
) -> Fit:
    fit = _started(task, terms, team, tables, report)
    began = time.perf_counter()
    _approach(fit, _ROUNDS)
    fit.iterate(task.effort.iterations)
    if fit.schedule.stop != Stop.ITERATIONS and fit.schedule.suit_regulariser(fit.point):
        fit.iterate(task.effort.iterations)
    fit.seconds = time.perf_counter() - began
    return fit


def previewed(
    task: Task, terms: Iterable[Term], team: Team, tables: TableCache, report: Report
) -> Progress:
    """A slice's first preview does not wait for what the later readouts will move again."""
    fit = _started(task, terms, team, tables, report)
    began = time.perf_counter()
    _approach(fit, _ROUNDS if task.progress or task.estimate.voxels.planes > 1 else 1)
    point, seconds = fit.point, round(time.perf_counter() - began, 4)
    estimate = replace(
        task.estimate,
        voxels=task.estimate.voxels.only(point.problem.model.voxels.whole.mask),
        density=team.joined(point.density * fit.scale),
        tissue=replace(point.tissue, coordinates=team.joined(point.tissue.coordinates.T).T.copy()),
        sensitivities=team.joined(point.problem.model.sensitivities),
    )
    stage = Stage(len(point.residual), len(fit.schedule.history), seconds)
    earlier = task.progress.stages if task.progress else ()
    return Progress(
        estimate, tuple(fit.terms), (*earlier, stage), fit.tables.fat if fit.tables else 0.0
    )


def settle(fit: Fit, rounds: int = _ROUNDS) -> None:
    """A term that has settled takes another step if the misfit has halved since its last.

    A single round is a first preview's.
    """
    levels = [fit.excess] * len(fit.terms)

    def due() -> list[int]:
        pairs = enumerate(zip(fit.terms, levels, strict=True))
        return [
            at
            for at, (term, level) in pairs
            if (not term.is_settled or fit.excess < level / 2) and (term.is_early or rounds > 1)
        ]

    for _ in range(rounds):
        for at in due():
            levels[at] = fit.excess
            fit.terms[at], fit.point = fit.terms[at].updated(fit)
        if not due():
            return
        fit.iterate(1)


def _approach(fit: Fit, rounds: int) -> None:
    if all(term.is_settled for term in fit.terms) and (fit.task.progress or rounds > 1):
        return
    # Where coils unfold a volume, their first error would mislead any further iteration.
    if fit.task.progress or fit.task.estimate.voxels.planes > 1:
        fit.iterate(1)
    else:
        fit.iterate(*_COARSE)
        if fit.schedule.stop != Stop.CONVERGED:
            fit.iterate(*_SLOW)
    settle(fit, rounds)


def _started(
    task: Task, terms: Iterable[Term], team: Team, tables: TableCache, report: Report
) -> Fit:
    terms = list(terms)
    for term in terms:
        task = term.prepared(task)
    if task.progress:
        may_move = not _is_nearly_all(task, task.progress.stages[-1].readouts)
        terms = [term.resumed(task, may_move) for term in task.progress.terms]
    estimate = task.progress.estimate if task.progress else task.estimate
    estimate = replace(estimate, voxels=replace(estimate.voxels, team=team))
    scale = typical_magnitude(estimate.density, team)
    samples = np.empty(estimate.kspace.samples.shape, np.complex64)
    np.multiply(estimate.kspace.samples, np.float64(1 / scale), out=samples)  # in double precision
    models, error = None, 0.0
    if task.model == "fast":
        ratio, fat = task.relative_noise, task.progress.fat if task.progress else 0.0
        models = TabulatedModels(estimate, task.ranges, ratio, task.has_smooth_b1, tables, fat)
        error = models.error and models.error * np.sqrt(energy(samples) / samples.size)
        if task.progress:
            models.follow_b1(estimate.tissue)
        if task.suits_basis:
            models.suit(estimate.tissue, estimate.density, task.free)
    model = models.first() if models else _exact(estimate, task)
    unknowns = Unknowns(estimate.tissue, task.per_voxel, task.ranges)
    problem = bare = Problem(
        model, samples, unknowns, task.precondition, as_published=task.as_published, scale=scale
    )
    for term in terms:
        problem = term.applied(problem)
    density = estimate.density / scale
    if not (task.as_published or task.progress):
        density = _smoothed(density, estimate.voxels)
    schedule = Schedule(
        task.noise / scale,
        error,
        task.regularisation,
        task.effort,
        lambda done, _: report(done),
        task.t1_share,
    )
    return Fit(task, terms, bare, problem.start(density), schedule, models)


def _is_nearly_all(task: Task, readouts: int) -> bool:
    """Whether those that follow so many `readouts` are too faint to move a term."""
    samples = task.estimate.kspace.samples
    powers = sample_powers(samples).sum(axis=1) - task.noise**2 * samples[0].size
    return bool(powers[readouts:].sum() < _FAINT * powers.sum())


def _exact(estimate: Estimate, task: Task) -> Model:
    kspace, memory = estimate.kspace, task.memory / 2  # the trial point keeps its own trains
    return ExactModel(
        kspace.sequence, kspace.trajectory, estimate.voxels, estimate.sensitivities, memory
    )


def _smoothed(density: Complex, voxels: Voxels) -> Complex:
    """Where the starting tissue is far off, the least-squares density can have the wrong sign."""
    image = voxels.team.total(voxels.image(density))
    # Widths in voxels. The true phase is smooth, while the magnitude must keep its edges.
    phase = np.angle(voxels.blurred(image, 2))
    return voxels.pick(voxels.blurred(np.abs(image), 0.7) * np.exp(1j * phase))
