"""Voxel arrays laid out for vector kernels: blocks of 16 columns, one column in each lane.

Columns are independent in the fast model's phase encoding and in the preconditioner, so the same
scalar steps serve all 16. Lanes with no voxel hold zeros.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.parallel import threaded_each
from mrstat.compute.simd import store

LANES = simd.lanes(np.float32)


@dataclass(frozen=True, eq=False)
class Block:
    first_row: int
    first_column: int
    slots: Integer
    """(row, lane) the voxel, or -1. Only the rows that hold any are here."""

    def packed(self, values: Complex) -> Real:
        """(row, ..., lane) float32 from (voxel, ...). Complex values gain an axis of 2."""
        plain = as_parts(values)
        out = simd.zeros((len(self.slots), *plain.shape[1:]), np.float32)
        _pack(plain.reshape(len(plain), -1), self.slots, out.reshape(len(out), -1, LANES))
        return out

    def unpack(self, lanes: Real, out: Real) -> None:
        """Into this block's voxels of `out` (voxel, ...), which is float32."""
        _unpack(lanes.reshape(len(lanes), -1, LANES), self.slots, out.reshape(len(out), -1))

    @classmethod
    def covering(cls, index: Integer) -> list[Self]:
        """For an image `index` (phase, read) of voxel numbers, with -1 where there is none."""
        used, blocks = np.flatnonzero((index >= 0).any(axis=0)), []
        padded = np.pad(index, ((0, 0), (0, LANES)), constant_values=-1)
        for start in range(used[0], used[-1] + 1, LANES) if used.size else ():
            slots = padded[:, start : start + LANES]
            if (rows := np.flatnonzero((slots >= 0).any(axis=1))).size:
                blocks.append(cls(int(rows[0]), start, slots[rows[0] : rows[-1] + 1].copy()))
        return blocks


def as_parts(values: Complex) -> Real:
    """Contiguous float32, with real and imaginary parts along a new last axis if complex."""
    if not np.iscomplexobj(values):
        return np.ascontiguousarray(values, np.float32)
    return np.ascontiguousarray(values, np.complex64).view(np.float32).reshape(*values.shape, 2)


def pack_all(blocks: list[Block], values: Complex) -> list[Real]:
    plain = as_parts(values)
    return threaded_each(lambda block: block.packed(plain), blocks)


@inlined
def clear(array: Real) -> None:
    """(row, item, lane)"""
    for at in range(len(array)):
        for item in range(array.shape[1]):
            store(array, (at, item), 0.0)


@inlined
def gather(values: Real, slots: Integer, out: Real) -> None:
    """`out` (row, item, lane) from `values` (voxel, item)."""
    for y in range(len(slots)):
        for item in range(values.shape[1]):
            store(out, (y, item), 0.0)
        for lane in range(LANES):
            v = slots[y, lane]
            for item in range(values.shape[1] if v >= 0 else 0):
                out[y, item, lane] = values[np.uint64(v), item]


@inlined
def scatter(lanes: Real, slots: Integer, out: Real) -> None:
    for y in range(len(slots)):
        for lane in range(LANES):
            v = slots[y, lane]
            if v >= 0:
                for item in range(out.shape[1]):
                    out[np.uint64(v), item] = lanes[y, item, lane]


@kernel
def _pack(values: Real, slots: Integer, out: Real) -> None:
    gather(values, slots, out)


@kernel
def _unpack(lanes: Real, slots: Integer, out: Real) -> None:
    scatter(lanes, slots, out)
