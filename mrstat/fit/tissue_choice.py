"""Whether a slice has a semisolid pool, when the data are to decide.

A sequence that measures the pool is fitted with it first, and again without if it finds none.
One that measures it weakly may leave it where it started, or make one of noise. So that fit starts
from none, and must also explain more than the plain one.
Under any other, a pool hardly shows in the residual: it passes for a low B1 and a short T2. But
scanners set the mean B1 near nominal. So brain is tried where the plain fit finds B1 low, or leaves
signal unexplained, and is kept if it cures that and fits as well. That needs a fitted B1, since a
pool would also cure a wrong one.
"""

from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.compute.team import Team
from mrstat.errors import Warn
from mrstat.fit.attempts import Attempt, best_attempt
from mrstat.fit.images import visible_voxels
from mrstat.fit.quality import is_widespread, median_b1, unexplained, unexplained_share
from mrstat.fit.task import Report, Task
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import typical_pool
from mrstat.start.identifiability import most_for_pool, valley_slopes

# Of the water, for half and for a quarter of the voxels: grey matter has 0.06, and streaks from fat
# mimic 0.005. A slice of mostly fluid and scalp is still brain by its upper quarter.
_SHARES, _LEAST_POOLS = (0.5, 0.75), (0.01, 0.04)
_LOW_B1 = 0.88  # a head's median is within about 10 % of nominal
# Times the plain fit's unexplained share, for brain to fit as well and clearly better.
_AS_WELL, _BETTER = 1.15, 0.75
_BETTER_IF_WEAK = 0.9  # the same. Mixed voxels leave most of a head's misfit, with any pool.
_SPREAD = 0.2  # of a brain's pool around the typical one, as published values differ


def with_best_tissue(
    task: Task, team: Team, tables: TableCache, report: Report, warn: Warn
) -> Attempt:
    def fitted(task: Task) -> tuple[Attempt, list[str]]:
        warnings: list[str] = []
        return best_attempt(task, team, tables, report, warnings.append), warnings

    is_weak = task.pool == "fitted" and task.amplification["pool"] > most_for_pool(False)
    best, warnings = fitted(_from_no_pool(task) if is_weak and task.seeks_pool else task)
    in_doubt = task.pool == "none" and unexplained(best.state)
    if task.seeks_pool and task.pool == "fitted":
        found = _has_pool(best)
        plain = fitted(task.holding_pool(0)) if is_weak or not found else None
        if plain and not (found and _explains_more(best, plain[0], _BETTER_IF_WEAK)):
            (best, warnings), in_doubt = plain, found
    elif task.seeks_pool and task.b1_order and (_b1(best) < _LOW_B1 or _misfits(best)):
        other = fitted(task.holding_pool(1))
        if _is_brain(other[0], best):
            best, warnings = other
    for warning in warnings:
        warn(warning)
    if best.task.pool == "assumed" and task.per_voxel:
        warn(_assumed(best.task))
    elif is_weak and best.task.pool == "fitted":
        warn(
            "this sequence measures the semisolid pool only weakly, so the MPF map may lean "
            "towards the published pool of brain. For a phantom give --tissue plain."
        )
    elif task.seeks_pool and in_doubt:
        warn(
            "with this sequence and this misfit, the data cannot tell whether there is a semisolid "
            "pool, and none was assumed. In a brain, T2 is then 20 to 45 % too short: give "
            "--tissue brain. For a phantom, --tissue plain ends this warning."
        )
    return best


def _from_no_pool(task: Task) -> Task:
    estimate = replace(task.first, tissue=task.first.tissue.with_values("pool", 0))
    return replace(task, estimate=estimate, preview=None)


def pool_shifts(task: Task) -> Real:
    """(per-voxel parameter,) how far each may be off because the pool is assumed."""
    if task.pool != "assumed":
        return np.zeros(len(task.per_voxel))
    free = (*task.per_voxel, "b1") if task.b1_order else task.per_voxel
    slopes = valley_slopes(task.probes, free, "pool")
    return _SPREAD * np.abs(slopes[: len(task.per_voxel)])


def _assumed(task: Task) -> str:
    pairs = zip(task.per_voxel, pool_shifts(task), strict=True)
    shifts = " and ".join(f"{n.upper()} by {s:.0%}" for n, s in pairs if n in ("t1", "t2"))
    chosen = "the data look like brain, so " if task.seeks_pool else ""
    return (
        f"{chosen}the published semisolid pool of brain was assumed, since this sequence does not "
        f"determine it. A pool that differs by {_SPREAD:.0%} moves {shifts}. For a phantom give "
        "--tissue plain. To measure the pool, play mrstat sequence --protocol brain."
    )


def _has_pool(fit: Attempt) -> bool:
    """Judged by the voxels that the model explains."""
    point, joined = fit.state.point, fit.state.point.team.joined
    sizes = point.tissue.values("pool") * typical_pool(point.tissue.values("t1"))
    # Not squared, or bright fat and fluid would outweigh the brain.
    weights = np.abs(point.amplitude) * fit.left.trust
    found = np.quantile(joined(sizes), _SHARES, weights=joined(weights), method="inverted_cdf")
    return bool(np.any(found > _LEAST_POOLS))


def _b1(fit: Attempt) -> float:
    return median_b1(fit.state.point, visible_voxels(fit.state.point, fit.state.noise))


def _misfits(fit: Attempt) -> bool:
    return unexplained(fit.state) and is_widespread(fit.state, fit.left)


def _is_brain(brain: Attempt, plain: Attempt) -> bool:
    cures_b1 = _b1(plain) < _LOW_B1 and abs(np.log(_b1(brain))) < abs(np.log(_b1(plain)))
    return _explains_more(brain, plain, _AS_WELL if cures_b1 else _BETTER)


def _explains_more(brain: Attempt, plain: Attempt, factor: float) -> bool:
    return unexplained_share(brain.state) < factor * unexplained_share(plain.state)
