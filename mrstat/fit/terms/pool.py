"""Magnetisation transfer: whether there is a semisolid pool.

A sequence that determines the pool gives every voxel its own, and is fitted with it first. Under
any other, a pool of the typical size is assumed or there is none. It then hardly shows in the
residual, but passes for a low B1, which that term's prior speaks against. So the data can decide
only if B1 is fitted: a pool would also make up for a wrong one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from mrstat.findings import Figures, Finding
from mrstat.fit.objective import (
    ACCURACY,
    INDEPENDENT_ERRORS,
    PRICE,
    PRICE_PER_VOXEL,
    TOLERATED,
    Fit,
    Term,
)
from mrstat.fit.task import Task
from mrstat.fit.terms.exchange import Exchange
from mrstat.physics.semisolid import CONVENTIONAL
from mrstat.physics.signal_table import pool_of
from mrstat.physics.tissue import RELAXATION, Parameter
from mrstat.start.identifiability import TYPICAL_POOL, most_for_pool

PoolModel = Literal["fitted", "assumed", "none"]

_SPREAD = 0.2  # of a brain's pool around the typical one, as published values differ
_OF_A_BRAIN = 0.6  # a head's `_strength`, with its grey matter, fluid and scalp


@dataclass(frozen=True)
class Pool(Term):
    name = "pool"
    model: PoolModel

    @classmethod
    def of(cls, task: Task) -> Self:
        return cls(
            "fitted" if "pool" in task.free else "assumed" if task.ranges["pool"][0] else "none"
        )

    def prepared(self, task: Task) -> Task:
        task = (
            task if self == self.of(task) else task.holding("pool", float(self.model == "assumed"))
        )
        semisolid, tissue = (
            pool_of(task.estimate.kspace.sequence, task.ranges),
            task.estimate.tissue,
        )
        semisolid = semisolid.fixed(task.fixed_pool)
        if self.model == "fitted":
            tissue = tissue.with_pool(task.known_pool.semisolid if task.known_pool else semisolid)
        else:
            tissue = replace(tissue, semisolid=semisolid)
        return replace(task, estimate=replace(task.estimate, tissue=tissue))

    def rivals(self, fit: Fit) -> Iterator[Self]:
        task = fit.task
        if "pool" not in task.asked or fit.point.problem.unknowns.relaxation != RELAXATION:
            return
        if self.model == "fitted":
            # The misfit that leaving it out would add, against that which may have made it.
            added = _strength(fit) / task.determination.amplification["pool"]
            unseen = fit.aliased_misfit + (fit.tables.table.error if fit.tables else 0) + ACCURACY
            added /= fit.misfit.regional + fit.misfit.resolution + unseen
            # Strange constants speak against it, unless an error of the model has moved them.
            saved = self.penalty(fit) + (not fit.has_misfit) * fit.term(Exchange).penalty(fit)
            if INDEPENDENT_ERRORS / 2 * math.log1p(added**2) < saved + PRICE:  # for rough guesses
                yield type(self)("none")
        elif task.has_smooth_b1 and (fit.has_misfit or fit.penalty > PRICE or _may_hide(fit)):
            yield type(self)("assumed")

    def penalty(self, fit: Fit) -> float:
        """A fitted pool is improbable as far as it is weaker than a brain's."""
        if self.model == "fitted":
            return PRICE_PER_VOXEL * float(np.clip(1 - _strength(fit) / _OF_A_BRAIN, 0, 1)) ** 2
        return PRICE * (self.model == "assumed")

    def errors(self, fit: Fit) -> dict[Parameter, float]:
        return {"pool": _SPREAD} if self.model == "assumed" else {}

    def findings(self, fit: Fit) -> Iterator[Finding]:
        if self.model == "assumed" and (shifts := fit.shifts("pool", _SPREAD)):
            constants = fit.term(Exchange).deviations(fit)
            shift = max(math.hypot(own, constants[name]) for name, own in shifts.items())
            figures: Figures = {"shift": shift}
            figures["cause"] = "data" if "pool" in fit.task.asked else "option"
            yield Finding("pool_assumed", "doubtful", figures)
        elif self.model == "fitted":
            amplification = fit.task.determination.amplification["pool"]
            if amplification > most_for_pool(False):
                yield Finding("pool_poorly_determined", "note", {"amplification": amplification})

    def record(self, fit: Fit) -> dict[str, Any]:
        return {
            "tissue": {"model": "plain" if self.model == "none" else "brain", "pool": self.model}
        }


def _strength(fit: Fit) -> float:
    """Its mean size times its rate, through which it acts, over white matter's usual ones."""
    tissue = fit.point.tissue
    rate = tissue.semisolid.exchange_rate / CONVENTIONAL.exchange_rate
    return fit.mean(tissue.pool_size) / TYPICAL_POOL * rate


def _may_hide(fit: Fit) -> bool:
    """Whether the misfit matters to the maps, and is about as large as a pool would leave."""
    free = (*fit.task.free, "pool")
    left = 1 / fit.task.determination.information(True).amplification(free)["pool"]
    return fit.shift > TOLERATED and left < 2 * math.hypot(
        fit.misfit.regional, fit.misfit.resolution
    )
