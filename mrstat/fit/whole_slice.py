"""One slice's fit, from its estimate to its maps. Every rank of a team runs this on its share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.compute.team import Team
from mrstat.data.maps import Maps
from mrstat.data.voxels import Voxels
from mrstat.fit.attempts import Start, attempt
from mrstat.fit.departures.misfit import Misfit
from mrstat.fit.images import as_maps, as_signals, visible_voxels
from mrstat.fit.quality import assess, b1_uncertainty, check_short_t1
from mrstat.fit.steps import LATE_PREVIEW, PREVIEW, State
from mrstat.fit.task import PreviewFit, Report, Task
from mrstat.fit.tissue_choice import pool_shifts, with_best_tissue
from mrstat.fit.uncertainty import misfit_deviations, relative_deviations
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import SHORTEST_T1, Tissue
from mrstat.start.identifiability import time_to_centre

_POOR_TABLE = 0.01  # of the signal: about what the check of the residual would call unexplained


@dataclass(frozen=True, eq=False)
class SliceFit:
    maps: Maps
    record: dict[str, Any]
    warnings: list[str]
    summary: str


def fit_preview(task: Task, team: Team, tables: TableCache, report: Report) -> Task:
    """The task with the estimate that its fit ended on, for all voxels."""
    earlier = task.preview
    found = attempt(task, team, tables, report, LATE_PREVIEW if earlier else PREVIEW, Start())
    state, scale = found.state, found.scale
    point, transmit = state.point, state.transmit
    own = {
        "readouts": (readouts := len(point.problem.samples)),
        "iterations": len(state.schedule.history),
        "seconds": round(state.seconds, 4),
    }
    estimate = replace(
        task.estimate,
        voxels=Voxels(point.problem.model.voxels.whole.mask),
        density=team.joined(point.density * scale),
        tissue=Tissue(team.joined(point.tissue.coordinates.T).T.copy()),
        sensitivities=team.joined(point.problem.model.sensitivities),
    )
    record = earlier.record | {"late_preview": own} if earlier else {"preview": own}
    b1 = (transmit.coefficients, transmit.change, transmit.spread) if transmit else None
    settled = bool(earlier) and not (transmit and transmit.moving)
    return replace(task, estimate=estimate, preview=PreviewFit(b1, settled, readouts, record))


def fit_slice(task: Task, team: Team, tables: TableCache, report: Report) -> SliceFit:
    warnings: list[str] = []
    best = with_best_tissue(task, team, tables, report, warnings.append)
    task, state, scale, models = best.task, best.state, best.scale, best.models
    point, left = state.point, best.left
    visible, deviations = visible_voxels(point, state.noise), None
    if state.fat:
        fat = state.fat.fills(point)
        visible &= ~fat
        warnings.append(
            "this sequence gives fat a signal that no tissue of the model has. That was fitted "
            f"apart, and {team.add(fat.sum()):.0f} voxels of fat are left blank. Values beside "
            "them can be wrong: keep regions clear of them."
        )
    if task.uncertainty and task.per_voxel:
        deviations = _deviations(state, task, left, visible)
    kspace = task.estimate.kspace
    record: dict[str, Any] = {
        "fit": assess(state, task, left, visible, warnings.append) | {"ranks": team.size}
    }
    if "t1" in task.per_voxel and task.ranges["t1"][0] > SHORTEST_T1:
        check_short_t1(
            point, visible, time_to_centre(kspace.sequence, kspace.trajectory), warnings.append
        )
    if found := state.differences:
        record["readout_groups"] = {
            "phase_deg": np.round(np.degrees(found.phases - found.phases[0]), 2).tolist(),
            "echo_shift_samples": np.round(found.shifts - found.shifts[0], 3).tolist(),
        }
    if motion := state.motion:
        record["motion"], (shift, turn) = motion.record(kspace), motion.extent
        warnings.append(
            f"motion of up to {shift * 1e3:.1f} mm and {np.degrees(turn):.1f} degrees was found, "
            "and put into the model. The maps show the slice as it lay at the start. Motion out of "
            "its plane is not corrected, so repeat the scan if you can."
        )
    record["tissue"] = {"model": "plain" if task.pool == "none" else "brain", "pool": task.pool}
    if task.preview:
        record |= task.preview.record
    if models:
        record["table"] = {"rank": models.table.rank, "error": models.table.error}
        if models.table.error > _POOR_TABLE:
            warnings.append(
                f"the signal table is accurate only to {models.table.error:.1%} for this "
                "sequence, mostly in fluid. Compare with --set fit.model=exact."
            )
    summary = (
        f"residual {record['fit']['relative_residual']:.2%} after {len(state.schedule.history)} "
        f"iterations; {state.schedule.stop}."
    )
    maps = as_maps(kspace, point, visible, scale, deviations, task.shown, left.trust)
    if models:
        maps = replace(maps, signals=as_signals(kspace, point, visible, models.table))
    return SliceFit(maps, record, warnings, summary)


def _deviations(state: State, task: Task, left: Misfit, visible: Boolean) -> Real:
    """(fitted time, voxel) of their logarithms: noise, misfit, B1 and an assumed pool together."""
    point, times = state.point, state.point.problem.unknowns.relaxation
    b1 = task.valley * (b1_uncertainty(state, task, left) or task.b1_map_uncertainty)
    parts = (
        relative_deviations(point, state.noise, visible, task.effort.inner_iterations),
        misfit_deviations(point, left, [task.amplification[name] for name in times]),
        b1[: len(times), None],
        pool_shifts(task)[: len(times), None],
    )
    return np.asarray(np.sqrt(sum(part**2 for part in parts)))
