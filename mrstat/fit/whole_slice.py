"""One slice's fit, from its estimate to its maps. Every rank of a team runs this on its share."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mrstat.compute.arrays import Boolean
from mrstat.compute.team import Team
from mrstat.data.maps import Maps
from mrstat.findings import Finding
from mrstat.fit import checks, record
from mrstat.fit.images import as_maps, as_signals
from mrstat.fit.objective import Fit
from mrstat.fit.search import Search
from mrstat.fit.solve import previewed, solved
from mrstat.fit.task import Report, Task
from mrstat.fit.terms import terms_of
from mrstat.fit.terms.exchange import Exchange
from mrstat.fit.uncertainty import Gains, deviations
from mrstat.physics.semisolid import KnownPool
from mrstat.physics.table_cache import TableCache


@dataclass(frozen=True)
class FittedB1:
    median: float
    uncertainty: float
    """Of its logarithm."""
    t1_shift: float
    t2_shift: float
    """How far their logarithms move within that."""


@dataclass(frozen=True)
class Shared:
    """What a slice says of the unknowns that the planes of a volume have in common."""

    has_pool: bool
    b1: FittedB1 | None
    """If it is a smooth field."""
    pool: KnownPool | None
    """If its constants were fitted."""
    density: float = 0.0
    """The typical one of its start."""


@dataclass(frozen=True, eq=False)
class SliceFit:
    maps: Maps | None
    """None if the slice has no signal."""
    findings: list[Finding]
    shared: Shared | None
    record: dict[str, Any]
    """Its entries in run.json, which are only written."""


def fit_preview(task: Task, team: Team, tables: TableCache, report: Report) -> Task:
    """The task with its progress, for all voxels."""
    return replace(task, progress=previewed(task, terms_of(task), team, tables, report))


def fit_slice(task: Task, team: Team, tables: TableCache, report: Report) -> SliceFit:
    search = Search(task, partial(solved, team=team, tables=tables, report=report))
    fit, visible = search.best, search.best.visible
    for term in fit.terms:
        visible = visible & ~np.asarray(term.blanked(fit))
    if not team.add(visible.sum()):
        return SliceFit(None, [Finding("no_signal", "warning")], None, {})
    b1 = _b1(fit, visible) if fit.task.has_smooth_b1 else None
    shared = Shared(any(fit.task.ranges["pool"]), b1, fit.term(Exchange).fitted, fit.scale)
    entries = record.entries(search, task.progress, visible)
    entries["fit"]["b1"] = shared.b1 and asdict(shared.b1)
    return SliceFit(
        _maps(fit, search.gains, visible), list(checks.findings(search, visible)), shared, entries
    )


def _b1(fit: Fit, visible: Boolean) -> FittedB1:
    median = np.median(fit.point.team.joined(fit.point.tissue.values("b1")[visible]))
    shifts = fit.shifts("b1", uncertainty := fit.errors["b1"])
    return FittedB1(float(median), uncertainty, shifts.get("t1", 0), shifts.get("t2", 0))


def _maps(fit: Fit, gains: Gains, visible: Boolean) -> Maps:
    """What was fitted or measured is shown, but not what was assumed."""
    task, point, kspace = fit.task, fit.point, fit.task.estimate.kspace
    shown = frozenset([*task.free, *task.measured] if task.free else [])
    errors = deviations(fit, gains, visible) if task.uncertainty and task.free else {}
    further = {"quality": fit.misfit.weights * ~point.at_bound}
    further |= {name: image for term in fit.terms for name, image in term.maps(fit).items()}
    own = {name: each for term in fit.terms for name, each in term.own_maps(fit, errors).items()}
    if not task.uncertainty:
        own = {name: each for name, each in own.items() if not name.endswith("_sd")}
    maps = as_maps(kspace, point, visible, fit.scale, errors, shown, further, own)
    if fit.tables:
        maps = replace(maps, signals=as_signals(kspace, point, visible, fit.tables.table))
    return maps
