"""Fluid beside the tissue in a voxel of a brain.

    m = (1 - u) m(theta) + u m(partner)

theta is the voxel's larger compartment, and u the share of the other. That is fluid in a voxel of
tissue, and the tissue nearby in a voxel of fluid, so theta always has signal to be fitted to.
Ringing makes u negative beside an edge, which keeps it out of theta. The penalty is

    P = sum_v (sigma^2 / 4) ((u / s)^2 + w |(theta - theta_usual) / t|^2)

w rises with the voxel's share, since less signal is then left to decide theta. It is whole in
fluid, whose T2 the least error of B1 would lower, and so raise its density. For the first step,
shares are guessed from the fit with one compartment, in which a mixture's rates lie between those
of its parts, and s is the share around the voxel. For the second, s is the share that was found, as
far as that is sure. So a voxel of one tissue pays nothing in noise.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.encoding.mixture import Mixture, table_rows
from mrstat.fit.objective import Fit, Term
from mrstat.physics.tissue import RELAXATION, Parameter, Tissue
from mrstat.solver.problem import Iterate, Penalties

TIMES: dict[Parameter, float] = {"t1": 4.1, "t2": 1.7}  # s, which hardly depend on the field
_OWN: tuple[Parameter, ...] = (*RELAXATION, "pool")  # both compartments have the same B1 and B0
_GREY = 80  # the percentile of a head's tissue times that lies in grey matter
_CLEAR = 0.3  # a share that noise and the spread of grey matter do not mimic
_SPREAD = 0.4  # t: as far as from white to grey matter, so that a lesion keeps its values
# The share that an error of the pool's constants can pass for, and the least s. With no pool to
# trade with, any voxel may have as much as an edge rings three voxels away.
_WITH_POOL, _WITH_NO_POOL = (0.02, 0.001), (0.0, 0.03)
_LOOKED_AT = 300  # voxels
_INSIDE = 0.95  # what a blur leaves of a region, two voxels within its edge
_WORSE = 1.01  # times one compartment's residual, which only a step that went astray exceeds
_CAUTION = 100.0  # on the damping of unexplained voxels, which would else throw the step
_ROUNDS = 2  # the start is so near that a third changes nothing that counts


@dataclass(frozen=True, eq=False)
class Fluid(Term):
    name = "fluid"
    is_larger: Boolean | None = None
    """(voxel,) where theta is the fluid. None if every voxel has one compartment."""
    iterations: int = 0

    def refined(self, fit: Fit) -> tuple[Self, Iterate]:
        point, problem = fit.point, fit.point.problem
        if not (problem.unknowns.relaxation == RELAXATION and fit.task.is_usual and fit.has_signal):
            return self, point
        # Voxels ring most where corners are unmeasured, and a head there needs fluid, pool or not.
        if not (any(fit.task.ranges["pool"]) or (problem.penalties.unmeasured and _is_head(fit))):
            return self, point
        schedule, term = fit.schedule.afresh(), self
        # Off the grid, the Hessian is rough and one step does not reach the minimum.
        steps = 1 if problem.model.trajectory.is_cartesian else fit.task.effort.iterations
        for _ in range(_ROUNDS):
            following, start = term._started(fit, point)
            # With its whole weight T1 would lose contrast, and with that share of it gain noise.
            schedule.t1_share = fit.task.t1_share * _left_of_t1(fit, start) ** 0.5
            reached = schedule.run(start, steps, fit.task.effort.tolerance, fit.suited)
            if term.is_larger is None or reached.misfit < _WORSE * fit.point.misfit:
                term, point = following, reached
        return replace(term, iterations=len(schedule.history)), point

    def _started(self, fit: Fit, point: Iterate) -> tuple[Self, Iterate]:
        """With the compartments and the penalty that the fluid at `point` asks for."""
        found = _seeming_share(fit) if self.is_larger is None else self._share(point)
        seeming, is_larger = found.clip(0, 1) * fit.visible, _without_ringing(fit, found) > 0.5
        is_unexplained = fit.misfit.weights < 0.5  # as fat is, whose share would mean nothing
        if self.is_larger is not None:
            is_larger = np.where(is_unexplained, self.is_larger, is_larger)
        share = np.where(is_larger, 1 - seeming, seeming)
        tissue, fluid = _tissue_nearby(fit, point, seeming), _fluid(point.tissue)
        usual, partner = (
            replace(fit.point.tissue, coordinates=np.where(is_larger, *pair))
            for pair in ((fluid, tissue), (tissue, fluid))
        )
        weight, own = (
            np.maximum(np.minimum(share / _CLEAR, 1) ** 2, is_larger),
            point.tissue.coordinates,
        )
        moved = weight if self.is_larger is None else is_larger != self.is_larger
        start = Mixture(
            own + moved * (usual.coordinates - own),
            usual.semisolid,
            partner=partner,
            share=np.where(is_larger, 1 - found, found),
        )
        unknowns = replace(point.problem.unknowns, start=start)
        mimicked, least = _WITH_POOL if any(fit.task.ranges["pool"]) else _WITH_NO_POOL
        if self.is_larger is None:
            spread = np.maximum(share, np.abs(is_larger - _blurred(fit, seeming)))
        else:
            spread = np.sqrt(np.maximum(start.share**2 - mimicked**2, 0))
        pull, centre = np.zeros((2, unknowns.size))
        unknowns.split(pull)[0][:, -1] = (spread + least) ** -2
        for name in set(_OWN) & set(unknowns.per_voxel):
            unknowns.column(pull, name)[:] = weight / _SPREAD**2
            unknowns.column(centre, name)[:] = usual.coordinate(name)
        penalties = Penalties(pull=pull * point.misfit**2 / 2, centre=centre)
        caution = np.maximum(point.problem.caution, _CAUTION * is_unexplained)
        problem = replace(point.problem, unknowns=unknowns, penalties=penalties, caution=caution)
        point.release()
        return type(self)(is_larger), Iterate(problem, unknowns.pack(point.amplitude))

    def _share(self, point: Iterate) -> Real:
        """(voxel,) the fluid's, with its ringing."""
        assert isinstance(point.tissue, Mixture) and self.is_larger is not None
        return np.where(self.is_larger, 1 - point.tissue.share, point.tissue.share)

    def maps(self, fit: Fit) -> dict[str, Real]:
        """Above a half, the other maps are those of the fluid."""
        if self.is_larger is None:
            return {}
        share = _without_ringing(fit, self._share(fit.point))
        return {"fluid": np.where(self.is_larger, share.clip(0.501, 1), share.clip(0, 0.499))}

    def record(self, fit: Fit) -> dict[str, Any]:
        return {} if self.is_larger is None else {"fluid": {"iterations": self.iterations}}


def _seeming_share(fit: Fit) -> Real:
    """(voxel,) how far both rates lie on the way from grey matter's to fluid's."""
    point, shares = fit.point, []
    is_tissue = fit.visible & (point.tissue.values("t2") < TIMES["t2"] / 4)
    for name, fluid in TIMES.items():
        times = point.tissue.values(name)
        grey = np.percentile(np.append(point.team.joined(times[is_tissue]), fluid / 4), _GREY)
        shares.append((1 - grey / times) / (1 - min(grey / fluid, 0.75)))
    # Where grey matter's T1 nears fluid's, as at 7 T, only T2 can tell them apart.
    return np.asarray(np.clip(np.minimum(shares[1], 2 * shares[0]), 0, 1) * fit.visible)


def _left_of_t1(fit: Fit, start: Iterate) -> float:
    """T1's precision in the usual voxel, over that with the share known."""
    assert fit.tables and start.problem.penalties.pull is not None
    unknowns, some = start.problem.unknowns, start.problem.model.voxels.spread_out(_LOOKED_AT)
    rows = table_rows(fit.tables.table, start.tissue[some], unknowns.free).astype(float)
    sizes = np.abs(start.density[some, None, None]) ** 2 * start.residual.shape[2]
    curvature = sizes * (rows @ rows.mT) + 1e-6 * start.misfit**2 * np.eye(rows.shape[1])
    curvature[:, -1, -1] += unknowns.split(start.problem.penalties.pull)[0][some, -1]
    known, fitted = (np.linalg.inv(each)[:, 1, 1] for each in (curvature[:, :-1, :-1], curvature))
    ratios = start.team.joined((known / fitted)[fit.visible[some]])
    return float(np.sqrt(np.median(ratios))) if ratios.size else 1.0


def _is_head(fit: Fit) -> bool:
    """A head's fluid meets its tissue in thin layers, while a phantom's long times fill vials."""
    tissue, add = fit.point.tissue, fit.point.team.add
    is_fluid = fit.visible.copy()
    for name, time in TIMES.items():
        is_fluid &= tissue.values(name) > time / 2
    is_between = (_seeming_share(fit) > _CLEAR) & ~is_fluid
    is_in_vial = _blurred(fit, 1.0 * is_between) > _INSIDE
    in_vials, fluid, total = (add(each.sum()) for each in (is_in_vial, is_fluid, fit.visible))
    return bool(10 * in_vials < fluid < total / 2)


def _without_ringing(fit: Fit, share: Real) -> Real:
    """Cutting off the troughs of ringing would add fluid, so they are taken from its crests."""
    crests, troughs = np.maximum(share, 0) * fit.visible, np.maximum(-share, 0) * fit.visible
    return np.asarray(crests * (1 - _blurred(fit, troughs / (_blurred(fit, crests) + 1e-6))))


def _fluid(tissue: Tissue) -> Real:
    """Its coordinates, in each voxel's fields."""
    for name, time in TIMES.items():
        tissue = tissue.with_coordinate(name, np.log(time))
    return tissue.with_coordinate("pool", 0).coordinates


def _tissue_nearby(fit: Fit, point: Iterate, seeming: Real) -> Real:
    """Its coordinates, in each voxel's fields. Far from any, it is the slice's mean tissue."""
    tissue = point.tissue
    weights = np.abs(point.amplitude) * fit.misfit.weights * fit.visible + 1e-30
    weights *= np.exp(-((seeming / _CLEAR) ** 2))
    total = point.team.add(weights.sum())
    floor, nearby = 1e-3 * total / len(point.problem.model.voxels.whole), _blurred(fit, weights)
    for name in _OWN:
        values = weights * tissue.coordinate(name)
        mean = point.team.add(values.sum()) / total
        local = (_blurred(fit, values) + floor * mean) / (nearby + floor)
        tissue = tissue.with_coordinate(name, local)
    return tissue.coordinates


def _blurred(fit: Fit, values: Real) -> Real:
    return fit.point.problem.model.voxels.smoothed(values, 1)
