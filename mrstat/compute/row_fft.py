"""Fourier sums along the last axis of an array, in single precision, by `lane_fft`.

    out[..., j] = factors[j] sum_n values[..., n] exp(-2 pi i frequencies[j] n / N)

So a shift, a crop, a scale and the inverse transform all take the same single pass.
"""

import functools
from typing import TypeAlias

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import fft, fft_plan, pair_at, positions, put_pair, times
from mrstat.compute.lanes import LANES, copy
from mrstat.compute.simd import transpose

Sums: TypeAlias = tuple[Integer, Complex, Integer, Complex]
"""The FFT's plan; and for each output, its position in the spectrum and its factor."""


def fourier_sums(length: int, frequencies: Integer, factors: Complex | float = 1) -> Sums:
    plan = fft_plan(length)
    scales = np.full(frequencies.size, factors, np.complex64)
    return *plan, positions(plan, frequencies.astype(np.int64)), scales


def transformed(values: Complex, *sums: Sums) -> Complex:
    """(..., frequency) from `values` (..., N), by each of `sums` in turn."""
    if values.shape[-1] != sums[0][1].size:
        raise ValueError(f"The sums are over {sums[0][1].size} points, not {values.shape[-1]}.")
    given = np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1])
    out = np.empty((len(given), sums[-1][2].size), np.complex64)
    longest = max(given.shape[1], *(each[2].size for each in sums))
    scratch = simd.empty((2, LANES * -(-longest // LANES), 2), np.float32)
    rows = given.view(np.float32)
    rows.flags.writeable = False  # so that one kernel serves arrays that are and are not
    _transform(rows, sums, scratch, scratch.reshape(2, LANES, -1), out.view(np.float32))
    return out.reshape(*values.shape[:-1], out.shape[1])


def unitary_fft(values: Complex, inverse: bool = False) -> Complex:
    return transformed(values, _unitary(values.shape[-1], inverse))


@functools.lru_cache(8)
def _unitary(length: int, inverse: bool) -> Sums:
    return fourier_sums(length, np.arange(length) * (-1 if inverse else 1), length**-0.5)


@kernel
def _transform(rows: Real, sums: tuple[Sums, ...], lines: Real, flat: Real, out: Real) -> None:
    """`rows` and `out` are (row, part). `lines` (2, point, 2, lane) is `flat` (2, row, part)."""
    vectors = flat.shape[2] // LANES
    for first in range(0, len(rows), LANES):
        count, side = min(LANES, len(rows) - first), 0
        for n in range(LANES):
            copy(rows[first + min(n, count - 1)], flat[1, n], rows.shape[1])
        for vector in range(-(-rows.shape[1] // LANES)):
            transpose(lines[1], vector, vectors, lines[0], vector * LANES, 1)
        for radices, roots, places, factors in sums:
            line, other, side = lines[side], lines[1 - side], 1 - side
            fft(line, other, (radices, roots), False)
            for j in range(places.size):
                put_pair(other, j, times(pair_at(line, places[j], False), factors[j]), False)
        for vector in range(-(-out.shape[1] // LANES)):
            transpose(lines[side], vector * LANES, 1, lines[1 - side], vector, vectors)
        for n in range(count):
            copy(flat[1 - side, n], out[first + n], out.shape[1])
