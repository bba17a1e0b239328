"""What a finished fit says of its own maps, beyond what its terms have found."""

from collections.abc import Iterator

import numpy as np

from mrstat.compute.arrays import Boolean
from mrstat.findings import Figures, Finding
from mrstat.fit.explanations import better_explanation
from mrstat.fit.objective import TOLERATED, Fit
from mrstat.fit.search import Search
from mrstat.physics.tissue import RELAXATION, SHORTEST_T1
from mrstat.solver.schedule import LAST_STEPS
from mrstat.start.identifiability import UNDETERMINED, time_to_centre

_FEW = 0.02  # of the voxels: some fluid or rim is out of the fit's reach in a good scan too
_RECOVERED = 6  # times T1, which leaves a quarter of a percent of a preparation's effect


def findings(search: Search, visible: Boolean) -> Iterator[Finding]:
    fit = search.best
    point, task = fit.point, fit.task

    def share(voxels: Boolean) -> float:
        return float(np.mean(point.team.joined(voxels[visible])))

    yield from _misfit(fit, search.least_misfit)
    yield from _aliased(fit)
    yield from search.ambiguities()
    for term in fit.terms:
        yield from term.findings(fit)
    for code, marked in (
        ("unexplained_voxels", fit.misfit.weights < 0.5),
        ("at_bound", point.at_bound),
    ):
        if task.free and (part := share(marked)) > _FEW:
            yield Finding(code, "warning" if part > 0.5 else "note", {"share": part})
    moved = sum(fit.schedule.moves[-LAST_STEPS:] or [1])
    if not (fit.schedule.has_converged or task.as_published) and moved > TOLERATED / 5:
        yield Finding("not_converged", "doubtful", {"iterations": len(fit.schedule.history)})
    if "t1" in task.free and task.determination.t1_range[0] > SHORTEST_T1:
        # The regulariser hides this from the error bars.
        wait = time_to_centre(task.estimate.kspace.sequence, task.estimate.kspace.trajectory)
        if (part := share(point.tissue.values("t1") < wait / _RECOVERED)) > _FEW:
            figures = {"share": part, "t1_ms": 1e3 * wait / _RECOVERED, "wait_s": wait}
            yield Finding("short_t1", "doubtful", figures)
    if fit.tables and fit.tables.table.error > TOLERATED / 5:
        yield Finding("coarse_table", "warning", {"error": fit.tables.table.error})


def _misfit(fit: Fit, least: float) -> Iterator[Finding]:
    """`least` is the regional misfit with all that the sequence determines left free."""
    shift, kspace = fit.shift, fit.task.estimate.kspace
    if shift > TOLERATED or least > TOLERATED:
        # Only the first rank's findings are told.
        cause = None if fit.point.team.rank else better_explanation(kspace)
        is_bad = fit.task.determination.relaxation and (shift > UNDETERMINED or least > TOLERATED)
        figures: Figures = {"misfit": least, "shift": shift}
        code, figures = (
            ("misfit_explained", figures | {"explanation": cause}) if cause else ("misfit", figures)
        )
        yield Finding(code, "bad" if is_bad else "doubtful", figures)


def _aliased(fit: Fit) -> Iterator[Finding]:
    model, misfit = fit.point.problem.model, fit.aliased_misfit
    gains = fit.task.information.amplification(fit.task.free) if misfit else {}
    if (shift := misfit * max(gains.get(name, 0) for name in RELAXATION)) > TOLERATED:
        kspaces = model.trajectory.kspaces(model.voxels.shape[0])
        figures: Figures = {"misfit": misfit * kspaces, "kspaces": kspaces, "shift": shift}
        yield Finding("aliased_misfit", "bad" if shift > UNDETERMINED else "doubtful", figures)
