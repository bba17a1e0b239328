"""Rigid motion in the slice's plane, from what the fit leaves of each readout.

A change dp of a readout's pose p changes its samples by J dp, with J from `MovedModel`. The poses
take linear steps, in turns with the voxels:

    minimise   sum_n |r_n + J_n dp_n|_W^2 / 2  +  w sum_n log(1 + |p_n+1 - p_n| / e)

The second term lets the head lie still, jerk or drift. It also carries the pose over readouts that
say little of it. W is the inverse of the noise and the model's error. At first it also leaves out
the outer k-space, where a large movement turns the phase further than a linear step can follow.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from mrstat.compute.arrays import Real
from mrstat.encoding.moved import MovedModel
from mrstat.findings import Finding
from mrstat.fit.objective import CURVE_POINTS, PRICE, Fit, Term
from mrstat.fit.solve import settle
from mrstat.solver.problem import Iterate, Problem

RADIUS = 0.06  # m from the middle, at which a rotation is counted as a distance
_SCALES = np.array([1, 1, RADIUS])
MODEL_ERROR = 0.1  # of a sample
_FIRST_DETAIL, _FINER = 0.02, 1.6  # m that the first step sees, which holds for 5 mm of movement
_WEIGHT, _KNEE = 100.0, 1e-4  # w, far above what noise can gain; e in m
_REWEIGHTINGS = 25
# m, as a root mean square. Fat is displaced, so its changing contrast mimics 0.1 mm of motion.
LEAST = 1.5e-4


@dataclass(frozen=True, eq=False)
class RigidMotion(Term, ABC):
    name = "motion"
    scales: ClassVar[Real]
    """Of a pose's entries, which make them metres."""
    poses: Real | None = None
    """(time, entry). None if all lies still."""
    detail: float = _FIRST_DETAIL
    """m: the finest that the next step looks at."""
    is_settled: bool = True

    @abstractmethod
    def _still(self, fit: Fit) -> Self:
        """With poses of 0."""

    @abstractmethod
    def _solved(self, point: Iterate, poses: Real) -> Self:
        """After one step from a point whose model has these `poses`."""

    @abstractmethod
    def _relative(self, poses: Real, first: Real) -> Real:
        """The `poses` of an object whose own is `first`."""

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        if self.poses is None:
            return self, fit.point
        moved = self._solved(fit.point, self.poses)
        assert moved.poses is not None
        is_settled = self._distance(moved.poses - self.poses) < LEAST / 8
        moved = replace(moved, detail=self.detail / _FINER, is_settled=is_settled)
        return moved, Iterate(moved.applied(fit.point.problem), fit.point.x)

    def rivals(self, fit: Fit) -> Iterator[Self]:
        """Followed only if a first step finds some. The poses then count from the scan's start."""
        if fit.task.estimate.kspace.is_plane or not (fit.task.free and fit.has_misfit):
            return
        start = replace(self._still(fit), is_settled=False)
        assert start.poses is not None
        if self._distance(start._solved(fit.point, start.poses).poses) > LEAST:
            trial = replace(fit, terms=[start], schedule=fit.schedule.afresh())
            settle(trial)
            found = trial.term(type(self))
            if found.poses is not None and self._distance(found.poses) > LEAST:
                # The first eighth of the scan tells well how it lay.
                first = np.median(found.poses[: -(-len(found.poses) // 8)], axis=0)
                yield replace(found, poses=self._relative(found.poses, first), is_settled=False)

    def penalty(self, fit: Fit) -> float:
        return PRICE * (self.poses is not None)

    def _distance(self, poses: Real | None) -> float:
        """m: the root mean square about their mean."""
        return 0.0 if poses is None else float(np.sqrt(np.var(poses * self.scales, axis=0).sum()))


@dataclass(frozen=True, eq=False)
class Motion(RigidMotion):
    """Its poses are (readout, 3), as in `MovedModel`."""

    scales = _SCALES
    field_of_view: tuple[float, float] = (0, 0)
    """m along phase and read."""

    def applied(self, problem: Problem) -> Problem:
        if self.poses is None:
            return problem
        return replace(problem, model=MovedModel.of(problem.model, self.poses, self.field_of_view))

    def _still(self, fit: Fit) -> Self:
        kspace = fit.task.estimate.kspace
        height, width = np.multiply(kspace.geometry.shape, kspace.geometry.spacing).tolist()
        return type(self)(np.zeros((len(fit.point.residual), 3)), field_of_view=(height, width))

    def _relative(self, poses: Real, first: Real) -> Real:
        rotations = poses[:, 2] - first[2]
        shifts = poses[:, 0] + 1j * poses[:, 1] - np.exp(1j * rotations) * complex(*first[:2])
        return np.column_stack([shifts.real, shifts.imag, rotations])

    def findings(self, fit: Fit) -> Iterator[Finding]:
        if self.poses is not None:
            x, y, rotation = self.poses.T
            figures = {
                "shift_mm": 1e3 * float(np.hypot(x, y).max()),
                "rotation_deg": float(np.degrees(np.abs(rotation).max())),
            }
            yield Finding("motion", "doubtful", figures)

    def record(self, fit: Fit) -> dict[str, Any]:
        if self.poses is None:
            return {}
        sequence = fit.task.estimate.kspace.sequence
        some = slice(None, None, -(-len(self.poses) // CURVE_POINTS))
        times = (np.cumsum(sequence.tr) - sequence.tr)[sequence.sampled]
        rows = np.round([times, *(self.poses * [1e3, 1e3, np.degrees(1)]).T], 3)[:, some].tolist()
        return {
            "motion": dict(zip(("time_s", "read_mm", "phase_mm", "turn_deg"), rows, strict=True))
        }

    def _solved(self, point: Iterate, poses: Real) -> Self:
        curvature, slope = self._normal_equations(point, poses[:, 2:])
        moved = smoothed_poses(curvature, np.matvec(curvature, poses * _SCALES) - slope)
        return replace(self, poses=moved / _SCALES)

    def _normal_equations(self, point: Iterate, rotations: Real) -> tuple[Real, Real]:
        """J^H W J (readout, 3, 3) and J^H W r (readout, 3), for poses times `_SCALES`."""
        model, (height, width) = point.problem.model, self.field_of_view
        k = np.broadcast_to(
            model.trajectory.kx / width + 1j * model.trajectory.ky / height, model.trajectory.shape
        )
        seen = (k * np.exp(-1j * rotations) / RADIUS).astype(np.complex64)[:, None]
        signal = point.residual + point.problem.samples
        by_x, by_y = (
            point.jacobian.forward((point.density * place)[:, None])
            for place in (model.voxels.x * width, model.voxels.y * height)
        )
        rotating = seen.imag * by_x - seen.real * by_y

        def product(left: Any, right: Any) -> Any:
            return np.sum(left.conj() * right, axis=1)

        power, both = product(signal, signal).real, product(signal, rotating).real
        weights = 8 * np.pi**2 * np.exp(-((np.abs(k) * self.detail) ** 2))
        weights /= point.misfit**2 + MODEL_ERROR**2 * power / signal.shape[1]
        along = np.stack([k.real, k.imag], axis=1)
        curvature, slope = np.empty((len(k), 3, 3)), np.empty((len(k), 3))
        curvature[:, :2, :2] = (along * (weights * power)[:, None]) @ along.mT
        curvature[:, 2, :2] = curvature[:, :2, 2] = np.matvec(along, weights * both)
        curvature[:, 2, 2] = np.vecdot(weights, product(rotating, rotating).real)
        slope[:, :2] = np.matvec(along, weights * product(signal, point.residual).imag)
        slope[:, 2] = np.vecdot(weights, product(rotating, point.residual).imag)
        return curvature, slope / (-2 * np.pi)


def smoothed_poses(curvature: Real, pull: Real) -> Real:
    """(time, size) the p that minimises p H p / 2 - pull p and the penalty, by reweighting."""
    size = pull.shape[1]
    band = np.zeros((size + 1, *pull.shape))  # by lower diagonals
    for below in range(size):
        band[below, :, : size - below] = np.diagonal(curvature, -below, 1, 2)
    jumps = np.full(len(pull) - 1, _KNEE)
    for _ in range(_REWEIGHTINGS):
        ties = (_WEIGHT / ((jumps + _KNEE / 1e3) * (jumps + _KNEE)))[:, None]
        system = band.copy()
        system[0, 1:] += ties
        system[0, :-1] += ties
        system[0] += 1 / RADIUS**2  # for a pose that no readout tells, as a disc's rotation
        system[size, :-1] = -ties
        poses = scipy.linalg.solveh_banded(system.reshape(size + 1, -1), pull.ravel(), lower=True)
        jumps = np.linalg.norm(np.diff(poses.reshape(-1, size), axis=0), axis=1)
    return np.asarray(poses.reshape(-1, size))
