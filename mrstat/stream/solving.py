"""One slice's fit, from its estimate to its maps. Every rank of a team runs this on its share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mrstat.encoding.exact import ExactModel
from mrstat.encoding.model import Model
from mrstat.formats.maps import Maps
from mrstat.physics.table import Ranges
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import Parameter
from mrstat.solver import fitting
from mrstat.solver.identifiability import valley_slopes
from mrstat.solver.problem import Fit, Problem, energy, typical_magnitude
from mrstat.solver.transmit import Transmit
from mrstat.solver.uncertainty import relative_deviations
from mrstat.solver.unknowns import Unknowns
from mrstat.stream.mapping import as_maps, visible_voxels
from mrstat.stream.messages import Estimate
from mrstat.stream.modelling import TabulatedModels
from mrstat.stream.quality import assess
from mrstat.team import Team

_POOR_TABLE = 0.01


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
            for voxels, part in estimate.voxels.shares(ranks)
        ]


@dataclass(frozen=True, eq=False)
class Solved:
    maps: Maps
    record: dict[str, Any]
    warnings: list[str]
    summary: str


def solve(task: Task, team: Team, tables: TableCache, report: Callable[[int, Fit], None]) -> Solved:
    estimate = replace(task.estimate, voxels=replace(task.estimate.voxels, team=team))
    kspace, scale = estimate.kspace, typical_magnitude(estimate.density, team)
    samples, noise = (
        (kspace.samples.astype(complex) / scale).astype(np.complex64),
        task.noise / scale,
    )
    models, transmit = None, None
    if task.model == "fast":
        # An estimated noise is only an upper bound, and must not make the table coarse.
        signal = np.sqrt(energy(samples) / samples.size)
        ratio = bool(kspace.noise) * noise / signal
        models = TabulatedModels(estimate, task.ranges, ratio, bool(task.b1_order), tables)
    if task.b1_order:
        slopes = valley_slopes(kspace.sequence, task.per_voxel)
        transmit = Transmit.nominal(estimate.voxels, task.b1_order, slopes)
    unknowns = Unknowns(estimate.tissue, task.per_voxel, b0_range=task.ranges["b0"])
    outcome = fitting.fit(
        Problem(
            models.first() if models else _exact(estimate, task),
            samples,
            unknowns,
            task.precondition,
        ),
        estimate.density / scale,
        transmit,
        noise=noise,
        floor=models.floor * signal if models else 0.0,
        prior=task.prior,
        effort=task.effort,
        report=report,
        follow_b1=models.following if models else lambda model, _tissue: model,
    )
    point, noise, warnings = outcome.point, outcome.noise, list[str]()
    visible, deviations = visible_voxels(point, noise), None
    if task.uncertainty and task.per_voxel:
        deviations = relative_deviations(point, noise, visible, task.effort.inner_iterations)
    record = {"fit": assess(outcome, noise, visible, warnings.append) | {"ranks": team.size}}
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
    return Solved(
        as_maps(kspace, point, visible, scale, deviations, task.shown), record, warnings, summary
    )


def _exact(estimate: Estimate, task: Task) -> Model:
    kspace, memory = estimate.kspace, task.memory / 2  # the trial point keeps its own trains
    return ExactModel(
        kspace.sequence, kspace.trajectory, estimate.voxels, estimate.sensitivities, memory
    )
