"""The constants phi that all voxels' pools share: exchange rate, R1 and law of absorption.

One voxel cannot tell them, since its own T1, T2 and pool all but undo their effect. Thousands can.
For each constant, the voxels, their mixtures and the B1 field first take up what they can of its
effect on the samples (variable projection). What is left are the columns A of a small problem:

    minimise |r + A d phi|^2 / 2  +  v |(phi + d phi - phi_central) / s|^2 / 2

s is the published spread. v is the variance of the data along one column: the noise's, and that of
the misfit that a fit absorbs. Where phi is not fitted, s is its error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.spline import Spline
from mrstat.findings import Finding
from mrstat.fit.misfit import BLOCK
from mrstat.fit.objective import INDEPENDENT_ERRORS, TOLERATED, Fit, Term
from mrstat.fit.task import Task
from mrstat.fit.terms.transmit import Transmit
from mrstat.physics.semisolid import CONSTANTS, SPREADS, KnownPool, Semisolid
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import RELAXATION, Parameter
from mrstat.solver.gauss_newton import TIGHT
from mrstat.solver.problem import Iterate, energy
from mrstat.start.identifiability import TYPICAL_POOL, pool_slopes

_FARTHEST = 3  # spreads from the centre, within which the pool's equations hold for any T1
_SETTLED = 0.7  # of the spreads; so short a step leaves less to do than its own uncertainty
_THEIR_MISFIT = 0.006  # of the signal: what wrong ones can leave, and a first step would remove
_MOST_REGIONS = 36  # blocks among which the misfit averages out: as many as the B1 field can follow
_ABSENT = 0.05  # of the typical pool; so small a one says nothing of its constants
_STILL_MOVING = 0.1  # in the median log T1 or log T2: more than the constants could move them
_EDGE = 0.9  # in log T1: more than from white to grey matter, less than from that to fluid or fat
_AT_EDGE = 0.35  # the weight that is left there, since that is where most of the cortex lies
_RIDGE = 1e-5  # of a voxel's energy, for what has no effect on it, as the pool in fluid


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    name = "exchange"
    is_early = False
    fitted: KnownPool | None = None
    """As its last step left it."""
    is_settled: bool = True

    @classmethod
    def of(cls, task: Task) -> Self:
        return cls(is_settled=not _free(task).any())

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        point, free = fit.point, _free(fit.task)
        if not (free.any() and fit.tables):
            return type(self)(), point
        if not self.fitted and abs(fit.mean(point.tissue.pool_size)) < _ABSENT * TYPICAL_POOL:
            return type(self)(), point
        if fit.schedule.moves and fit.schedule.moves[-1] > _STILL_MOVING:
            return replace(self, is_settled=False), point
        own = point.tissue.semisolid
        widened = fit.term(Transmit).widened(fit)
        moves, curvature, gradient = _projected(fit, widened, free)
        trusted = point.team.add(fit.misfit.weights[fit.visible].sum())
        regions = np.clip(trusted / BLOCK**2, 1, _MOST_REGIONS)
        # A misfit that noise hides moves the constants all the same.
        their_own = 0 if self.fitted else min(fit.misfit.regional, _THEIR_MISFIT)
        absorbed = (
            fit.possible_misfit**2 - their_own**2 + fit.aliased_misfit**2
        ) / INDEPENDENT_ERRORS
        variance = point.misfit**2 / 2 + absorbed * energy(point.problem.samples) / regions
        pull = variance / SPREADS[free] ** 2
        offset = _offset(own)[free]
        inverse, reach = np.linalg.inv(curvature + np.diag(pull)), _FARTHEST * SPREADS[free]
        step = np.clip(offset - inverse @ (gradient + pull * offset), -reach, reach) - offset
        coordinates, covariance = own.coordinates, np.zeros((free.size, free.size))
        coordinates[free] += step
        covariance[np.ix_(free, free)] = variance * inverse

        # The field's part of the move is left to its own term, whose step follows.
        problem, unknowns, x = point.problem, widened.problem.unknowns, point.x.copy()
        problem.unknowns.split(x)[0][:] += unknowns.split(step @ moves)[0][:, :-1]
        semisolid = own.at(coordinates)
        start = replace(problem.unknowns.start, semisolid=semisolid)
        model = fit.tables.with_pool(problem.model, semisolid)
        problem = replace(problem, model=model, unknowns=replace(problem.unknowns, start=start))
        # Weighted by the pool, since the constants mean nothing to a voxel without one.
        sizes = np.maximum(point.tissue.pool_size, 1e-6)
        slopes = np.zeros((len(RELAXATION), free.size))
        for row, name in zip(slopes, RELAXATION, strict=True):
            row[free] = [fit.mean(sizes * unknowns.change(move, name)) for move in moves]
        fitted = KnownPool(semisolid, covariance, slopes / fit.mean(sizes))
        is_settled = bool(self.fitted and np.all(np.abs(step) < _SETTLED * SPREADS[free]))
        return type(self)(fitted, is_settled), Iterate(
            problem, np.clip(x, *problem.unknowns.bounds)
        )

    def penalty(self, fit: Fit) -> float:
        offset = (_offset(fit.point.tissue.semisolid) / SPREADS)[_free(fit.task)]
        return float(offset @ offset / 2)

    def known(self, fit: Fit) -> KnownPool | None:
        """None if there is no pool."""
        task, semisolid = fit.task, fit.point.tissue.semisolid
        if not any(task.ranges["pool"]):
            return None
        if known := self.fitted or task.known_pool:
            return known
        spreads = SPREADS * [name not in task.fixed_pool for name in CONSTANTS]
        sequence, sampling = task.estimate.kspace.sequence, task.determination.sampling
        slopes = pool_slopes(sequence, sampling, task.free)
        return KnownPool(semisolid, np.diag(spreads**2), slopes)

    def deviations(self, fit: Fit) -> dict[Parameter, float]:
        known = self.known(fit)
        return dict(zip(RELAXATION, known.shifts.tolist(), strict=True)) if known else {}

    def findings(self, fit: Fit) -> Iterator[Finding]:
        # A pool that is assumed tells of its constants with its size.
        if "pool" in fit.task.free and (shift := max(self.deviations(fit).values())) > TOLERATED:
            yield Finding("pool_constants_uncertain", "doubtful", {"shift": shift})

    def record(self, fit: Fit) -> dict[str, Any]:
        known, task = self.known(fit), fit.task
        if not known:
            return {}
        source = "fitted" if self.fitted or task.known_pool else "assumed"
        values = {name: getattr(known.semisolid, name) for name in CONSTANTS}
        scales = [*np.exp(known.semisolid.coordinates[:2]), 1]  # the first two are logarithms
        errors = (np.sqrt(np.diag(known.covariance)) * scales).tolist()
        entries = {
            name: {
                "value": value,
                "sd": sd,
                "source": "fixed" if name in task.fixed_pool else source,
            }
            for (name, value), sd in zip(values.items(), errors, strict=True)
        }
        return {
            "pool": entries | {f"{n}_shift": shift for n, shift in self.deviations(fit).items()}
        }


def _free(task: Task) -> Boolean:
    """(constant,) Only a table gives their slopes, and a B1 in every voxel would hide them."""
    can = "pool" in task.free and task.is_usual and "b1" not in task.per_voxel
    can = can and set(RELAXATION) <= set(task.free) and not task.known_pool
    return np.array([can and name not in task.fixed_pool for name in CONSTANTS])


def _offset(semisolid: Semisolid) -> Real:
    """(constant,) from the central coordinates."""
    return np.asarray(semisolid.coordinates - Semisolid.central(semisolid.field).coordinates)


def _taken_up_alone(table: SignalTable, point: Iterate, slopes: list[Spline]) -> Real:
    """(constant, voxel, 1 + parameter) the changes of log density and of the voxel's coordinates
    that undo most of each slope, if every voxel's echoes were seen by themselves.

    Under a sparse sampling, conjugate gradients would need hundreds of steps to find as much.
    """
    free = point.problem.unknowns.per_voxel

    def of_block(voxels: slice) -> Real:
        tissue = point.tissue[voxels]
        rows = table.padded(tissue, free)
        effects = np.hstack([slope.evaluate(tissue.coordinates, ()) for slope in slopes])
        gram = (rows @ rows.mT).astype(float)
        gram += _RIDGE * gram[:, :1, :1] * np.eye(1 + len(free))
        return -np.linalg.solve(gram, rows @ effects.mT)

    parts = threaded_each(of_block, blocks(len(point.tissue), 4096))
    return np.concatenate(parts).transpose(2, 0, 1)


def _projected(fit: Fit, widened: Iterate, free: Boolean) -> tuple[Real, Real, Real]:
    """How the `widened` unknowns follow each constant (constant, unknown), A^T A and A^T r."""
    assert fit.tables
    problem, quadratic, moves, columns = widened.problem, widened.quadratic(), [], []
    assert problem.unknowns.shared and problem.penalties.pull is not None
    shared = problem.unknowns.shared
    weights = shared.robust_weights * fit.misfit.regional_weights(fit.point)
    # Beside fluid or fat a voxel mixes more tissues, and rings more, than its one mixture allows.
    longest, shortest = (each.coordinate("t1") for each in shared.partners)
    weights *= _AT_EDGE + (1 - _AT_EDGE) / (1 + ((longest - shortest) / _EDGE) ** 8)
    slopes = fit.tables.pool_slopes(free)
    alone = _taken_up_alone(fit.tables.table, widened, slopes) * weights[:, None]
    for slope, changes in zip(slopes, alone, strict=True):
        effect = problem.model.with_spline(slope).at(widened.tissue)
        move = widened.step_for(changes)
        left = effect.forward((widened.density * weights)[:, None]) + widened.pushed_forward(move)
        taken_up = replace(quadratic, gradient=widened.pulled_back(left))
        further = taken_up.step(-(-fit.task.effort.inner_iterations // 2), TIGHT).vector
        moves.append(move + further)
        columns.append(left + widened.pushed_forward(further))
    # From the columns themselves, where an inexact solve errs only in the second order.
    products = np.array(
        [
            [
                np.vecdot(one, other).real.sum(dtype=float) + widened.pull_between(move, towards)
                for other, towards in (
                    *zip(columns, moves, strict=True),
                    (widened.residual, widened.x),
                )
            ]
            for one, move in zip(columns, moves, strict=True)
        ]
    )
    return np.array(moves), products[:, :-1], products[:, -1]
