"""Voxel arrays laid out for vector kernels: blocks of columns, with one column in each lane.

Columns are independent in the fast model's phase encoding and in the preconditioner, so the same
scalar steps serve a whole block. Lanes with no voxel hold zeros.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.simd import filled, load, store, summed_lanes

LANES = simd.lanes(np.float32)


@dataclass(frozen=True, eq=False)
class Frame:
    """The rows of all blocks, one after the other. A block has those between its end voxels."""

    slots: Integer
    """(row, lane) the voxel, or -1."""
    starts: Integer
    """(block + 1,) the first row of each block, then the number of rows."""
    y: Integer
    """(row,) in the image."""
    columns: Integer
    """(block, lane) in the image. The last block may reach beyond it."""
    dtype: np.dtype

    @classmethod
    def covering(cls, index: Integer, dtype: DTypeLike, gaps: bool = False) -> Self:
        """For an image `index` (phase, read) of voxel numbers, with -1 where there is none.

        With `gaps`, a block has only the rows that hold a voxel.
        """
        used, lanes = np.flatnonzero((index >= 0).any(axis=0)), simd.lanes(dtype)
        padded = np.pad(index, ((0, 0), (0, lanes)), constant_values=-1)
        columns = np.arange(used[0], used[-1] + 1, lanes)[:, None] + np.arange(lanes)
        filled = padded[:, columns].max(axis=2).T >= 0
        columns, filled = columns[filled.any(axis=1)], filled[filled.any(axis=1)]
        between = (filled.cumsum(axis=1) > 0) & (filled[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
        between = filled if gaps else between
        block, y = np.nonzero(between)
        starts = np.append(0, between.sum(axis=1).cumsum())
        return cls(padded[y[:, None], columns[block]], starts, y.copy(), columns, np.dtype(dtype))

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def blocks(self) -> list[slice]:
        """The rows of each."""
        return [slice(*ends) for ends in itertools.pairwise(self.starts.tolist())]

    @cached_property
    def voxels(self) -> list[slice]:
        """Those of each block."""
        ends = np.maximum.reduceat(self.slots.max(axis=1), self.starts[:-1]) + 1
        return [slice(*pair) for pair in itertools.pairwise([0, *ends.tolist()])]

    @cached_property
    def order(self) -> Integer:
        """(block,) the largest first, so that the threads finish together."""
        return np.argsort(-np.diff(self.starts), kind="stable")

    @cached_property
    def block(self) -> Integer:
        """(row,)"""
        return np.repeat(np.arange(len(self.columns)), np.diff(self.starts))

    @cached_property
    def beside(self) -> Integer:
        """(row,) the row of the next block that has the same y, if there is one."""
        return self.further(1, 0)

    def further(self, blocks: int, down: int) -> Integer:
        """(row,) the row that many `blocks` on and that far `down` the image, or else 0."""
        rows = np.zeros((len(self.columns) + blocks, self.y.max() + 1 + down), np.int64)
        rows[self.block, self.y] = np.arange(len(self))
        return np.asarray(rows[self.block + blocks, self.y + down])

    @cached_property
    def places(self) -> tuple[Integer, Integer]:
        """(voxel,) the row and the lane of each."""
        rows, lanes = np.nonzero(self.slots >= 0)
        order = np.argsort(self.slots[rows, lanes])
        return rows[order], lanes[order]

    def empty(self, *shape: int) -> Real:
        """(row, *shape, lane)"""
        return simd.empty((len(self), *shape), self.dtype)

    def packed(self, values: Complex) -> Real:
        """(row, ..., lane) from (voxel, ...). Complex values gain an axis of 2."""
        plain = as_parts(values, self.dtype)
        lanes = self.empty(*plain.shape[1:])
        _move(plain.reshape(len(plain), -1), self.slots, _flat(lanes), True)
        return lanes

    def unpacked(self, lanes: Real) -> Real:
        """(voxel, ...) from (row, ..., lane)."""
        values = np.empty((self.voxels[-1].stop, *lanes.shape[1:-1]), self.dtype)
        _move(values.reshape(len(values), -1), self.slots, _flat(lanes), False)
        return values

    def unpacked_complex(self, lanes: Real) -> Complex:
        """(voxel, ...) from (row, ..., 2, lane)."""
        return self.unpacked(lanes).view(np.result_type(self.dtype, np.complex64))[..., 0]


def _flat(lanes: Real) -> Real:
    return lanes.reshape(len(lanes), -1, lanes.shape[-1])


def as_parts(values: Complex, dtype: DTypeLike = np.float32) -> Real:
    """Contiguous, with real and imaginary parts along a new last axis if complex."""
    if not np.iscomplexobj(values):
        return np.ascontiguousarray(values, dtype)
    numbers = np.ascontiguousarray(values, np.result_type(dtype, np.complex64))
    return numbers.view(dtype).reshape(*values.shape, 2)


@inlined
def clear(array: Real) -> None:
    """(row, item, lane)"""
    for at in range(len(array)):
        for item in range(array.shape[1]):
            store(array, (at, item), 0.0)


@inlined
def copy(source: Real, target: Real, count: int) -> None:
    """The first so many numbers of one row of float32 to another."""
    for vector in range(count // LANES):
        store(target, (vector,), load(source, (vector,)))
    for at in range(count - count % LANES, count):
        target[at] = source[at]


@inlined
def dot(left: Real, row: int, right: Real, other: int) -> Any:
    """Of two rows of arrays (row, item, lane), over their items and lanes."""
    total = filled(left, 0)
    for at in range(left.shape[1]):
        total += load(left, (row, at)) * load(right, (other, at))
    return summed_lanes(total)


@kernel
def _move(values: Real, slots: Integer, lanes: Real, inwards: bool) -> None:
    """Between `values` (voxel, item) and `lanes` (row, item, lane)."""
    for row in range(len(slots)):
        for item in range(values.shape[1] * inwards):
            store(lanes, (row, item), 0.0)
        for lane in range(slots.shape[1]):
            voxel = np.uint64(slots[row, lane])
            for item in range(values.shape[1] * (slots[row, lane] >= 0)):
                if inwards:
                    lanes[row, item, lane] = values[voxel, item]
                else:
                    values[voxel, item] = lanes[row, item, lane]
