"""Rigid motion of a volume in three dimensions, found as `motion.py` finds that of a slice.

A shift dt and a rotation dw change the samples by -2 pi i (k . dt s + dw . (s_r x k)), where s_r
are the samples of the density times its position. A pose lasts a fraction of a second. The model
takes as long as there are different rotations, so those that are alike are made the same.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.encoding.volume.model import VolumeModel
from mrstat.encoding.volume.moved import moved, wave_numbers
from mrstat.findings import Finding
from mrstat.fit.objective import CURVE_POINTS, Fit
from mrstat.fit.terms.motion import LEAST, MODEL_ERROR, RADIUS, RigidMotion, smoothed_poses
from mrstat.solver.problem import Iterate, Problem

TRACES = "read_mm", "phase_mm", "slice_mm", "about_read_deg", "about_phase_deg", "turn_deg"
_SCALES = np.repeat([1, RADIUS], 3)
_IN_TRACES = np.repeat([1e3, np.degrees(1)], 3)
_STILL_FOR = 0.25  # s
_MOST_GROUPS = 8
_READOUTS = 64  # that one thread takes at a time, in cache
_SHIFT_SHARE = 0.1  # within a group, a shift costs only the change of the coils over it


@dataclass(frozen=True, eq=False)
class VolumeMotion(RigidMotion):
    """Its poses are (moment, 6), as for `moved`."""

    scales = _SCALES
    group: Integer = field(default_factory=partial(np.zeros, 0, int))
    """(moment,)"""
    extent: Real = field(default_factory=partial(np.zeros, 3))
    """(3,) m along read, phase and slice."""

    def applied(self, problem: Problem) -> Problem:
        if self.poses is None:
            return problem
        assert isinstance(problem.model, VolumeModel)
        at = _moments(problem)[1]
        model = moved(problem.model, self.poses[at], self.group[at], self.extent)
        return replace(problem, model=model)

    def _still(self, fit: Fit) -> Self:
        geometry, count = fit.task.estimate.kspace.geometry, _moments(fit.point.problem)[0].size
        extent = np.multiply(fit.task.estimate.voxels.grid, (geometry.thickness, *geometry.spacing))
        return type(self)(np.zeros((count, 6)), group=np.zeros(count, int), extent=extent[::-1])

    def _relative(self, poses: Real, first: Real) -> Real:
        return np.asarray(poses - first)

    def findings(self, fit: Fit) -> Iterator[Finding]:
        if self.poses is not None:
            sizes = np.linalg.norm((self.poses * _IN_TRACES).reshape(-1, 2, 3), axis=2).max(axis=0)
            figures = dict(zip(("shift_mm", "rotation_deg"), sizes.tolist(), strict=True))
            yield Finding("volume_motion", "doubtful", figures)

    def record(self, fit: Fit) -> dict[str, Any]:
        if self.poses is None:
            return {}
        some = slice(None, None, -(-len(self.poses) // (4 * CURVE_POINTS)))
        rows = np.round([_moments(fit.point.problem)[0], *(self.poses * _IN_TRACES).T], 3)
        return {"motion": dict(zip(("time_s", *TRACES), rows[:, some].tolist(), strict=True))}

    def _solved(self, point: Iterate, poses: Real) -> Self:
        curvature, slope = self._normal_equations(point)
        found = smoothed_poses(curvature, np.matvec(curvature, poses * _SCALES) - slope)
        group = _groups(found * np.repeat([_SHIFT_SHARE, 1], 3))
        for own in np.unique(group)[:, None] == group:
            found[own, 3:] = found[own, 3:].mean(axis=0)
        return replace(self, poses=found / _SCALES, group=group)

    def _normal_equations(self, point: Iterate) -> tuple[Real, Real]:
        """J^H W J (moment, 6, 6) and J^H W r (moment, 6), for poses times `_SCALES`."""
        model, voxels = point.problem.model, point.problem.model.voxels
        waves = wave_numbers(model.trajectory, self.extent)
        placed = [
            point.jacobian.forward((point.density * place * length / RADIUS)[:, None])
            for place, length in zip((voxels.x, voxels.y, voxels.z), self.extent, strict=True)
        ]

        def products(own: slice) -> Real:
            k, by = [each[own, None] for each in waves], [each[own] for each in placed]
            residual, signal = point.residual[own], point.residual[own] + point.problem.samples[own]
            turning = [by[a - 2] * k[a - 1] - by[a - 1] * k[a - 2] for a in range(3)]
            power = np.mean(signal.real**2 + signal.imag**2, axis=1, keepdims=True)
            weights = np.exp(-sum(np.square(each * np.float32(self.detail)) for each in k))
            weights = np.sqrt(2 * weights / (point.misfit**2 + MODEL_ERROR**2 * power))
            columns = np.stack([*(each * signal for each in k), *turning, 1j * residual], axis=1)
            columns = (columns * weights[:, None]).view(np.float32).reshape(len(signal), 7, -1)
            return np.asarray(columns @ columns.mT)

        parts = threaded_each(products, blocks(len(point.residual), _READOUTS))
        times, at = _moments(point.problem)
        sums = np.zeros((times.size, 7, 7))
        np.add.at(sums, at, np.concatenate(parts))
        return 4 * np.pi**2 * sums[:, :6, :6], 2 * np.pi * sums[:, :6, 6]


def _moments(problem: Problem) -> tuple[Real, Integer]:
    """When each pose begins, in s, and each readout's."""
    clock = problem.model.trajectory.clock
    assert clock is not None
    steps, at = np.unique(clock[:, 0] // _STILL_FOR, return_inverse=True)
    return steps * _STILL_FOR, at


def _groups(places: Real) -> Integer:
    """(moment,) by k-means on `places` (moment, 6) in m, with as few groups as will do."""
    group = np.zeros(len(places), int)
    while True:
        for _ in range(5):
            middles = np.array([places[group == each].mean(axis=0) for each in np.unique(group)])
            squares = np.sum((places[:, None] - middles) ** 2, axis=2)
            group, left = squares.argmin(axis=1), squares.min(axis=1)
        if left.mean() < (LEAST / 2) ** 2 or len(middles) >= _MOST_GROUPS:
            return group
        # The group that leaves most is cut across its longest axis.
        own = np.flatnonzero(group == np.bincount(group, left).argmax())
        offsets = places[own] - places[own].mean(axis=0)
        group[own[offsets @ np.linalg.eigh(offsets.T @ offsets)[1][:, -1] > 0]] = len(middles)
