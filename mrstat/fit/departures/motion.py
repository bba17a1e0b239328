"""Rigid motion in the slice's plane, from what the fit leaves of each readout.

A change dp of a readout's pose p changes its samples by J dp, with J from `MovedModel`. The poses
take linear steps, in turns with the voxels:

    minimise   sum_n |r_n + J_n dp_n|_W^2 / 2  +  w sum_n log(1 + |p_n+1 - p_n| / e)

The second term lets the head lie still, jerk or drift. It also carries the pose over readouts that
say little of it. W is the inverse of the noise and the model's error. At first it also leaves out
the outer k-space, where a large movement turns the phase further than a linear step can follow.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from mrstat.compute.arrays import Real
from mrstat.data.messages import KSpace
from mrstat.encoding.model import Model
from mrstat.encoding.moved import MovedModel
from mrstat.solver.problem import Iterate

_RADIUS = 0.06  # m from the middle, at which a turn is counted as a distance
_SCALES = np.array([1, 1, _RADIUS])
_MODEL_ERROR = 0.1  # of a sample
_FIRST_DETAIL, _FINER = 0.02, 1.6  # m that the first step sees, which holds for 5 mm of movement
_WEIGHT, _KNEE = 100.0, 1e-4  # w, far above what noise can gain; e in m
_REWEIGHTINGS = 25
# m, as a root mean square. Fat is displaced, so its changing contrast mimics 0.1 mm of motion.
_LEAST, _SETTLED = 1.5e-4, 2e-5
_TRACE_POINTS = 256


@dataclass(frozen=True, eq=False)
class Motion:
    field_of_view: tuple[float, float]
    """m along phase and read."""
    poses: Real
    """(readout, 3) as in `MovedModel`."""
    detail: float = _FIRST_DETAIL
    """m: the finest that the next step looks at."""
    step: float = np.inf
    """m, of the last."""

    @classmethod
    def none(cls, kspace: KSpace) -> Self:
        height, width = np.multiply(kspace.geometry.shape, kspace.geometry.spacing).tolist()
        return cls((height, width), np.zeros((len(kspace.samples), 3)))

    @property
    def is_found(self) -> bool:
        return _distance(self.poses - self.poses.mean(axis=0)) > _LEAST

    @property
    def is_settled(self) -> bool:
        return self.step < _SETTLED

    def applied(self, model: Model) -> Model:
        return MovedModel.of(model, self.poses, self.field_of_view)

    def from_the_start(self) -> Self:
        """With the slice as it lay during the first eighth of the scan, which tells that well."""
        x, y, turn = np.median(self.poses[: -(-len(self.poses) // 8)], axis=0)
        turns = self.poses[:, 2] - turn
        shifts = self.poses[:, 0] + 1j * self.poses[:, 1] - np.exp(1j * turns) * (x + 1j * y)
        return replace(self, poses=np.column_stack([shifts.real, shifts.imag, turns]))

    def updated(self, point: Iterate) -> Self:
        """One step, from a point whose model has these poses."""
        curvature, slope = self._normal_equations(point)
        own = self.poses * _SCALES
        poses = _smoothed(curvature, np.matvec(curvature, own) - slope) / _SCALES
        step = _distance(poses - self.poses - np.mean(poses - self.poses, axis=0))
        return replace(self, poses=poses, detail=self.detail / _FINER, step=step)

    def _normal_equations(self, point: Iterate) -> tuple[Real, Real]:
        """J^H W J (readout, 3, 3) and J^H W r (readout, 3), for poses times `_SCALES`."""
        model, (height, width) = point.problem.model, self.field_of_view
        k = np.broadcast_to(
            model.trajectory.kx / width + 1j * model.trajectory.ky / height, model.trajectory.shape
        )
        seen = (k * np.exp(-1j * self.poses[:, 2:]) / _RADIUS).astype(np.complex64)[:, None]
        signal = point.residual + point.problem.samples
        by_x, by_y = (
            point.atoms.forward((point.density * place)[:, None])
            for place in (model.voxels.x * width, model.voxels.y * height)
        )
        turning = seen.imag * by_x - seen.real * by_y

        def product(left: Any, right: Any) -> Any:
            return np.vecdot(left.mT, right.mT)

        power, both = product(signal, signal).real, product(signal, turning).real
        weights = 8 * np.pi**2 * np.exp(-((np.abs(k) * self.detail) ** 2))
        weights /= point.misfit**2 + _MODEL_ERROR**2 * power / signal.shape[1]
        along = np.stack([k.real, k.imag], axis=1)
        curvature, slope = np.empty((len(k), 3, 3)), np.empty((len(k), 3))
        curvature[:, :2, :2] = (along * (weights * power)[:, None]) @ along.mT
        curvature[:, 2, :2] = curvature[:, :2, 2] = np.matvec(along, weights * both)
        curvature[:, 2, 2] = np.vecdot(weights, product(turning, turning).real)
        slope[:, :2] = np.matvec(along, weights * product(signal, point.residual).imag)
        slope[:, 2] = np.vecdot(weights, product(turning, point.residual).imag)
        return curvature, slope / (-2 * np.pi)

    @property
    def extent(self) -> tuple[float, float]:
        """The largest shift in m and the largest turn in rad."""
        return float(np.hypot(*self.poses[:, :2].T).max()), float(np.abs(self.poses[:, 2]).max())

    def record(self, kspace: KSpace) -> dict[str, list[float]]:
        sequence, some = kspace.sequence, slice(None, None, -(-len(self.poses) // _TRACE_POINTS))
        times = (np.cumsum(sequence.tr) - sequence.tr)[sequence.sampled]
        rows = times, *(self.poses * [1e3, 1e3, np.degrees(1)]).T
        names = "time_s", "read_mm", "phase_mm", "turn_deg"
        return {
            name: np.round(row[some], 3).tolist() for name, row in zip(names, rows, strict=True)
        }


def _distance(poses: Real) -> float:
    return float(np.sqrt(np.mean(np.sum((poses * _SCALES) ** 2, axis=1))))


def _smoothed(curvature: Real, pull: Real) -> Real:
    """(readout, 3) the p that minimises p H p / 2 - pull p and the penalty, by reweighting."""
    band = np.zeros((4, *pull.shape))  # by lower diagonals
    for below in range(3):
        band[below, :, : 3 - below] = np.diagonal(curvature, -below, 1, 2)
    jumps = np.full(len(pull) - 1, _KNEE)
    for _ in range(_REWEIGHTINGS):
        ties = (_WEIGHT / ((jumps + _KNEE / 1e3) * (jumps + _KNEE)))[:, None]
        system = band.copy()
        system[0, 1:] += ties
        system[0, :-1] += ties
        system[0] += 1 / _RADIUS**2  # for a pose that no readout tells, as a disc's turn
        system[3, :-1] = -ties
        poses = scipy.linalg.solveh_banded(system.reshape(4, -1), pull.ravel(), lower=True)
        jumps = np.linalg.norm(np.diff(poses.reshape(-1, 3), axis=0), axis=1)
    return np.asarray(poses.reshape(-1, 3))
