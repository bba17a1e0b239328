"""One slice's fit, from its estimate to its maps. Every rank of a team runs this on its share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.encoding.exact import ExactModel
from mrstat.encoding.lanes import LANES
from mrstat.encoding.model import Model
from mrstat.formats.maps import Maps
from mrstat.physics.table import Ranges
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import Parameter, Tissue
from mrstat.solver import fitting
from mrstat.solver.identifiability import time_to_centre, valley_slopes
from mrstat.solver.problem import Problem, energy, typical_magnitude
from mrstat.solver.transmit import Transmit
from mrstat.solver.uncertainty import relative_deviations
from mrstat.solver.unknowns import Unknowns
from mrstat.stream.mapping import as_maps, visible_voxels
from mrstat.stream.messages import Estimate
from mrstat.stream.modelling import TabulatedModels
from mrstat.stream.quality import assess, check_short_t1
from mrstat.team import Team

_POOR_TABLE = 0.01

Report = Callable[[int], None]
"""Takes the number of iterations done."""


@dataclass(frozen=True, eq=False)
class Head:
    """What every rank needs to know of the fit of a preview."""

    b1_coefficients: Real
    record: dict[str, float]


@dataclass(frozen=True, eq=False)
class HeadStart:
    """How far the fit came on a preview. Arrays are for all voxels, as in `Estimate`."""

    density: Complex
    tissue: Tissue
    sensitivities: Complex
    question: object
    """As `Task.question`."""
    head: Head


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    estimate: Estimate
    noise: float
    """Of one sample: measured if the slice has a noise scan, else an upper bound."""
    per_voxel: tuple[Parameter, ...]
    b1_order: int
    """Of the smooth field, or 0 for none."""
    shown: frozenset[Parameter]
    model: Literal["fast", "exact"]
    ranges: Ranges
    memory: float
    """Bytes, for the exact model."""
    precondition: bool
    prior: float
    uncertainty: bool
    effort: fitting.Effort
    head: Head | None = None

    @property
    def question(self) -> object:
        return self.per_voxel, self.b1_order, self.ranges

    def after(self, start: HeadStart | None) -> "Task":
        """This task, from where its preview's fit ended."""
        if not start or start.question != self.question:
            return self
        estimate = replace(
            self.estimate,
            density=start.density,
            tissue=start.tissue,
            sensitivities=start.sensitivities,
        )
        return replace(self, estimate=estimate, head=start.head)

    def shared_out(self, ranks: int) -> list["Task"]:
        """Runs of whole columns with about equal numbers of voxels: `ranks` of them, or fewer."""
        estimate = self.estimate
        return [
            replace(
                self,
                estimate=replace(
                    estimate,
                    voxels=voxels,
                    density=estimate.density[part],
                    tissue=estimate.tissue[part],
                    sensitivities=estimate.sensitivities[part],
                ),
            )
            for voxels, part in estimate.voxels.shares(ranks, LANES if self.model == "fast" else 1)
        ]


@dataclass(frozen=True, eq=False)
class Solved:
    maps: Maps
    record: dict[str, Any]
    warnings: list[str]
    summary: str


def head_start(task: Task, team: Team, tables: TableCache, report: Report) -> HeadStart:
    outcome, scale, _ = _fitted(task, team, tables, report, fitting.Stage.PREVIEW)
    point, transmit = outcome.point, outcome.transmit
    record = {
        "readouts": len(point.residual),
        "iterations": len(outcome.history),
        "seconds": round(outcome.seconds, 4),
    }
    return HeadStart(
        team.joined(point.density * scale),
        Tissue(team.joined(point.tissue.coordinates.T).T.copy()),
        team.joined(point.problem.model.sensitivities),
        task.question,
        Head(transmit.coefficients if transmit else np.zeros(0), record),
    )


def solve(task: Task, team: Team, tables: TableCache, report: Report) -> Solved:
    stage = fitting.Stage.REST if task.head else fitting.Stage.WHOLE
    outcome, scale, models = _fitted(task, team, tables, report, stage)
    point, noise, warnings = outcome.point, outcome.noise, list[str]()
    visible, deviations = visible_voxels(point, noise), None
    if task.uncertainty and task.per_voxel:
        deviations = relative_deviations(point, noise, visible, task.effort.inner_iterations)
    record = {"fit": assess(outcome, noise, visible, warnings.append) | {"ranks": team.size}}
    kspace = task.estimate.kspace
    if task.per_voxel:
        check_short_t1(
            point, visible, time_to_centre(kspace.sequence, kspace.trajectory), warnings.append
        )
    if task.head:
        record["preview"] = task.head.record
    if models:
        record["table"] = {"rank": models.table.rank, "error": models.table.error}
        if models.table.error > _POOR_TABLE:
            warnings.append(
                f"the signal table is accurate only to {models.table.error:.1%} for this "
                "sequence, mostly in fluid. Compare with --set fit.model=exact."
            )
    summary = (
        f"residual {record['fit']['relative_residual']:.2%} after {len(outcome.history)} "
        f"iterations; {outcome.stop}."
    )
    maps = as_maps(kspace, point, visible, scale, deviations, task.shown)
    return Solved(maps, record, warnings, summary)


def _fitted(
    task: Task, team: Team, tables: TableCache, report: Report, stage: fitting.Stage
) -> tuple[fitting.Outcome, float, TabulatedModels | None]:
    """Also gives the density's unit, and the source of the fast model."""
    estimate = replace(task.estimate, voxels=replace(task.estimate.voxels, team=team))
    kspace, scale = estimate.kspace, typical_magnitude(estimate.density, team)
    samples, noise = np.empty(kspace.samples.shape, np.complex64), task.noise / scale
    np.multiply(kspace.samples, np.float64(1 / scale), out=samples)  # in double precision
    models, transmit, floor = None, None, 0.0
    if task.model == "fast":
        # An estimated noise is only an upper bound, and must not make the table coarse.
        signal = np.sqrt(energy(samples) / samples.size)
        ratio = bool(kspace.noise) * noise / signal
        models = TabulatedModels(estimate, task.ranges, ratio, bool(task.b1_order), tables)
        floor = models.floor * signal
    model = models.first() if models else _exact(estimate, task)
    if task.b1_order:
        slopes = valley_slopes(kspace.sequence, task.per_voxel)
        transmit = Transmit.nominal(estimate.voxels, task.b1_order, slopes)
        if models and task.head:
            transmit = replace(transmit, coefficients=task.head.b1_coefficients)
            model = models.following(model, estimate.tissue)
    unknowns = Unknowns(estimate.tissue, task.per_voxel, b0_range=task.ranges["b0"])
    outcome = fitting.fit(
        Problem(model, samples, unknowns, task.precondition),
        estimate.density / scale,
        transmit,
        stage=stage,
        noise=noise,
        floor=floor,
        prior=task.prior,
        effort=task.effort,
        report=lambda done, _point: report(done),
        follow_b1=models.following if models else lambda model, _tissue: model,
    )
    return outcome, scale, models


def _exact(estimate: Estimate, task: Task) -> Model:
    kspace, memory = estimate.kspace, task.memory / 2  # the trial point keeps its own trains
    return ExactModel(
        kspace.sequence, kspace.trajectory, estimate.voxels, estimate.sensitivities, memory
    )
