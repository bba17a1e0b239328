"""The shape that a voxel's signal takes on when it holds a mixture of two other tissues."""

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lanes import dot
from mrstat.compute.simd import load, store
from mrstat.physics.tissue import RELAXATION, Parameter


def with_mixture(rows: Complex, partners: Complex, free: tuple[Parameter, ...]) -> Complex:
    """`rows` (voxel, row, time) and one more: what is new in the sum of two other voxels' echoes.

    That is the part of `partners` (voxel, time) that density, T1 and T2 cannot make.
    """
    known = [0, *(row for row, name in enumerate(free, 1) if name in RELAXATION)]
    precision, count = rows.real.dtype, rows.shape[2] * (1 + np.iscomplexobj(rows))
    shape = len(rows), rows.shape[1] + 1, -(-count // simd.lanes(precision))
    vectors = simd.empty(shape, precision)
    numbers = vectors.reshape(*shape[:2], -1)
    widened = numbers[..., :count].view(rows.dtype)
    widened[:, :-1], widened[:, -1], numbers[..., count:] = rows, partners, 0
    _leave_new(vectors, np.array(known), simd.empty((len(known), shape[2]), precision))
    return widened


@kernel
def _leave_new(rows: Real, known: Integer, units: Real) -> None:
    """Gram-Schmidt, of the last of `rows` (voxel, row, vector, lane) against the `known` ones."""
    for voxel in range(len(rows)):
        own = rows[voxel]
        floor = 1e-7 * dot(own, 0, own, 0)
        for at in range(known.size):
            for vector in range(own.shape[1]):
                store(units, (at, vector), load(own, (known[at], vector)))
            for earlier in range(at):
                _take_out(units, at, units, earlier)
            scale = 1 / np.sqrt(dot(units, at, units, at) + floor)
            for vector in range(own.shape[1]):
                store(units, (at, vector), load(units, (at, vector)) * scale)
            _take_out(own, len(own) - 1, units, at)


@inlined
def _take_out(rows: Real, row: int, units: Real, unit: int) -> None:
    share = dot(rows, row, units, unit)
    for at in range(rows.shape[1]):
        store(rows, (row, at), load(rows, (row, at)) - load(units, (unit, at)) * share)
