"""The table's coefficients C of every voxel, between its weights w and the basis images.

image_k[v] = sum_r C[v, r, k] w[v, r]
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import pair_at, plus, put_pair
from mrstat.compute.lanes import LANES, Frame
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import filled, load, store, streamed
from mrstat.encoding.cartesian.column_kernels import GROUP, pack_coefficients
from mrstat.encoding.tabulated import Rows
from mrstat.encoding.volume.encoding import Images

ROWS = 1024  # of the frame, that one thread takes at a time


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Weights are (row of the frame, row of the Jacobian, 2, lane)."""

    frame: Frame
    values: Real
    """(group, row of the frame, basis function of the group, row of the Jacobian, lane)"""

    @classmethod
    def of(cls, frame: Frame, given: Rows, count: int, rank: int) -> Self:
        """`given` has `count` rows."""
        values = simd.empty((-(-rank // GROUP), len(frame), GROUP, count), np.float32)

        def fill(rows: slice) -> None:
            slots = frame.slots[rows]
            is_voxel = slots >= 0
            own, tiles = given(slots[is_voxel]), simd.empty((2, LANES), np.float32)
            places = np.where(is_voxel, np.cumsum(is_voxel).reshape(slots.shape) - 1, -1)
            by_group = own.reshape(*own.shape[:2], -1, LANES)
            pack_coefficients(by_group, places, tiles, rows.start, values)

        threaded_each(fill, blocks(len(frame), ROWS // 2))
        return cls(frame, values)

    def of_voxels(self, which: slice) -> Real:
        """(voxel, row of the Jacobian, rank in whole groups)"""
        rows, lanes = (each[which] for each in self.frame.places)
        own = self.values[:, rows, :, :, lanes]
        return own.reshape(len(own), -1, own.shape[3]).mT

    def turned(self, turn: Real) -> Self:
        """For the basis times `turn` (rank, new rank)."""
        padded = np.pad(turn, [(0, -size % GROUP) for size in turn.shape])
        out = simd.empty((padded.shape[1] // GROUP, *self.values.shape[1:-1]), np.float32)
        self._by_rows(lambda rows: _turn(self.values, padded, rows.start, rows.stop, out))
        return type(self)(self.frame, out)

    def images(self, weights: Real, rank: int) -> Images:
        images = simd.empty((rank, len(self.frame), 2), np.float32)
        self._by_rows(lambda rows: _expand(self.values, rows.start, weights[rows], images))
        return images

    def weights(self, images: Images, count: int) -> Real:
        """The adjoint of `images`, for the first `count` rows."""
        weights = self.frame.empty(count, 2)
        self._by_rows(lambda rows: _contract(self.values, rows.start, weights[rows], images))
        return weights

    def gram(self, rows: slice) -> Real:
        """(row, left, right, lane) the inner products of each voxel's rows."""
        count = self.values.shape[3]
        out = simd.zeros((rows.stop - rows.start, count, count), np.float32)
        _gram(self.values, rows.start, out)
        return out

    def _by_rows(self, work: Callable[[slice], None]) -> None:
        threaded_each(work, blocks(len(self.frame), ROWS))


@kernel
def _expand(values: Real, first: int, weights: Real, images: Images) -> None:
    """`weights` (row, row of the Jacobian, 2, lane) are those from the `first` row of the frame."""
    zero = filled(images, 0)
    for k in range(0, len(images), GROUP):
        for row in range(len(weights)):
            for j in range(min(GROUP, len(images) - k)):
                total = zero, zero
                for r in range(weights.shape[1]):
                    factor = streamed(values, (k // GROUP, first + row, j, r))
                    total = plus(total, pair_at(weights[row], r, False), factor)
                put_pair(images[k + j], first + row, total, False)


@kernel
def _contract(values: Real, first: int, weights: Real, images: Images) -> None:
    """The adjoint of `_expand`."""
    zero = filled(images, 0)
    for k in range(0, len(images), GROUP):
        for row in range(len(weights)):
            for r in range(weights.shape[1]):
                total = pair_at(weights[row], r, False) if k else (zero, zero)
                for j in range(min(GROUP, len(images) - k)):
                    factor = streamed(values, (k // GROUP, first + row, j, r))
                    total = plus(total, pair_at(images[k + j], first + row, False), factor)
                put_pair(weights[row], r, total, False)


@kernel
def _turn(values: Real, turn: Real, first: int, stop: int, out: Real) -> None:
    for row in range(first, stop):
        for r, group in np.ndindex(values.shape[3], len(out)):
            a = b = c = d = filled(out, 0)
            for k in range(len(turn)):
                value, shares = (
                    load(values, (k // GROUP, row, k % GROUP, r)),
                    turn[k, GROUP * group :],
                )
                a, b = a + value * shares[0], b + value * shares[1]
                c, d = c + value * shares[2], d + value * shares[3]
            for j, total in enumerate((a, b, c, d)):
                store(out, (group, row, j, r), total)


@kernel
def _gram(values: Real, first: int, out: Real) -> None:
    for group in range(len(values)):
        for row in range(len(out)):
            own = values[group, first + row]
            for left, right in np.ndindex(out.shape[1:3]):
                total = load(out, (row, left, right))
                for j in range(GROUP):
                    total += load(own, (j, left)) * load(own, (j, right))
                store(out, (row, left, right), total)
