"""The kernels of `ColumnEncoding`, for one block of columns."""

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import FftPlan, fft, pair_at, plus, put_pair
from mrstat.compute.lanes import LANES, clear, gather, scatter
from mrstat.compute.simd import filled, load, store, transpose

GROUP = 4  # readouts of one line that are held in registers together

Block = tuple[Real, Real, Integer, Integer]
"""C (y, rank, row, lane), S (y, coil, 2, lane), the slots, and where each y is in an FFT's line."""
Sampling = tuple[Real, Integer, Integer]
"""For groups in order of their lines: U (group, 1 or 2, rank, readout) by its real and imaginary
part, the line's position in the spectrum (group,), and the readouts' numbers (group, readout)."""
Workspace = tuple[Real, Real, Real, Real]
"""(y, 2 row, lane) and (row, 2, lane), then the FFT's spare (line, 2, lane) and the spectra
(rank, line + 1, 2, lane), which say how many basis functions are used."""


@kernel
def forward_block(
    block: Block, sampling: Sampling, plan: FftPlan, workspace: Workspace, weights: Real, out: Real
) -> None:
    """`out` (coil, readout, 2, lane) from `weights` (voxel, 2 row)."""
    coefficients, coils, slots, places = block
    given, seen, spare, spectra = workspace
    gather(weights, slots, given)
    for coil in range(coils.shape[1]):
        for y in range(len(slots)):
            s_re, s_im = load(coils, (y, coil, 0)), load(coils, (y, coil, 1))
            for row in range(len(seen)):
                re, im = load(given, (y, 2 * row)), load(given, (y, 2 * row + 1))
                put_pair(seen, row, (re * s_re - im * s_im, re * s_im + im * s_re), False)
            _expand(coefficients, y, seen, places[y], spectra)
        for k in range(len(spectra)):
            for y in range(len(slots), places.size):
                store(spectra, (k, places[y], 0), 0.0)
                store(spectra, (k, places[y], 1), 0.0)
            fft(spectra[k], spare, plan, False)
        _sample(spectra, sampling, out[coil])


@kernel
def adjoint_block(
    block: Block, sampling: Sampling, plan: FftPlan, workspace: Workspace, hybrid: Real, out: Real
) -> None:
    """`out` (voxel, 2 row) from `hybrid` (coil, readout, 2, lane)."""
    coefficients, coils, slots, places = block
    total, seen, spare, spectra = workspace
    clear(total[: len(slots)])
    for coil in range(coils.shape[1]):
        _unsample(hybrid[coil], sampling, spectra)
        for k in range(len(spectra) - 1, -1, -1):
            fft(spectra[k], spare, plan, True)
        for y in range(len(slots)):
            _contract(coefficients, y, spectra, places[y], seen)
            s_re, s_im = load(coils, (y, coil, 0)), load(coils, (y, coil, 1))
            for row in range(len(seen)):
                re, im = pair_at(seen, row, False)
                store(total, (y, 2 * row), load(total, (y, 2 * row)) + re * s_re + im * s_im)
                store(
                    total, (y, 2 * row + 1), load(total, (y, 2 * row + 1)) + im * s_re - re * s_im
                )
    scatter(total, slots, out)


@inlined
def _expand(coefficients: Real, y: int, weights: Real, place: int, images: Real) -> None:
    """Four images at a time, which share their loads. The last may be made more than once."""
    last, zero = len(images) - 1, filled(images, 0)
    for first in range(0, len(images), 4):
        k = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a = b = c = d = zero, zero
        for row in range(len(weights)):
            weight = pair_at(weights, row, False)
            a = plus(a, weight, load(coefficients, (y, k[0], row)))
            b = plus(b, weight, load(coefficients, (y, k[1], row)))
            c = plus(c, weight, load(coefficients, (y, k[2], row)))
            d = plus(d, weight, load(coefficients, (y, k[3], row)))
        put_pair(images[k[0]], place, a, False)
        put_pair(images[k[1]], place, b, False)
        put_pair(images[k[2]], place, c, False)
        put_pair(images[k[3]], place, d, False)


@inlined
def _contract(coefficients: Real, y: int, images: Real, place: int, out: Real) -> None:
    """The adjoint of `_expand`, for three rows at a time."""
    last, zero = len(out) - 1, filled(images, 0)
    for first in range(0, len(out), 3):
        row = first, min(first + 1, last), min(first + 2, last)
        a = b = c = zero, zero
        for k in range(len(images)):
            value = load(images, (k, place, 0)), load(images, (k, place, 1))
            a = plus(a, value, load(coefficients, (y, k, row[0])))
            b = plus(b, value, load(coefficients, (y, k, row[1])))
            c = plus(c, value, load(coefficients, (y, k, row[2])))
        put_pair(out, row[0], a, False)
        put_pair(out, row[1], b, False)
        put_pair(out, row[2], c, False)


@inlined
def _sample(spectra: Real, sampling: Sampling, out: Real) -> None:
    basis, lines, numbers = sampling
    zero = filled(out, 0)
    for group in range(lines.size):
        line = lines[group]
        a = b = c = d = zero, zero
        for part in range(basis.shape[1]):
            for k in range(len(spectra)):
                re, im = load(spectra, (k, line, 0)), load(spectra, (k, line, 1))
                value, u = (0 - im, re) if part else (re, im), basis[group, part, k]
                a, b = plus(a, value, u[0]), plus(b, value, u[1])
                c, d = plus(c, value, u[2]), plus(d, value, u[3])
        put_pair(out, numbers[group, 0], a, False)
        put_pair(out, numbers[group, 1], b, False)
        put_pair(out, numbers[group, 2], c, False)
        put_pair(out, numbers[group, 3], d, False)


@inlined
def _unsample(hybrid: Real, sampling: Sampling, spectra: Real) -> None:
    """Every line has a group, so all of `spectra` is written."""
    basis, lines, numbers = sampling
    zero = filled(hybrid, 0)
    for group in range(lines.size):
        line, own = lines[group], numbers[group]
        a, b = pair_at(hybrid, own[0], False), pair_at(hybrid, own[1], False)
        c, d = pair_at(hybrid, own[2], False), pair_at(hybrid, own[3], False)
        for part in range(basis.shape[1]):
            if part:
                a, b, c, d = (a[1], 0 - a[0]), (b[1], 0 - b[0]), (c[1], 0 - c[0]), (d[1], 0 - d[0])
            begun = part > 0 or (group > 0 and lines[group - 1] == line)
            for k in range(len(spectra)):
                total, u = (zero, zero), basis[group, part, k]
                if begun:
                    total = load(spectra, (k, line, 0)), load(spectra, (k, line, 1))
                total = plus(plus(plus(plus(total, a, u[0]), b, u[1]), c, u[2]), d, u[3])
                store(spectra, (k, line, 0), total[0])
                store(spectra, (k, line, 1), total[1])


@kernel
def band_block(coefficients: Real, coils: Real, overlap: Real, mixed: Real, out: Real) -> None:
    """`overlap` (distance, rank, rank, 2) holds the inner products of the basis functions.

    Its rows are padded to whole groups.
    """
    height, distances, rows = out.shape[:3]
    rank, zero = overlap.shape[2], filled(out, 0)
    for y in range(height):
        for distance in range(min(distances, height - y)):
            s_re = s_im = zero
            for coil in range(coils.shape[1]):
                a_re, a_im = load(coils, (y, coil, 0)), load(coils, (y, coil, 1))
                b_re, b_im = (
                    load(coils, (y + distance, coil, 0)),
                    load(coils, (y + distance, coil, 1)),
                )
                s_re, s_im = s_re + a_re * b_re + a_im * b_im, s_im + a_re * b_im - a_im * b_re
            for right in range(rows):
                for k in range(0, overlap.shape[1], GROUP):
                    a = b = c = d = zero, zero
                    for j in range(rank):
                        value = load(coefficients, (y + distance, j, right))
                        a = plus(a, _number(overlap, distance, k, j), value)
                        b = plus(b, _number(overlap, distance, k + 1, j), value)
                        c = plus(c, _number(overlap, distance, k + 2, j), value)
                        d = plus(d, _number(overlap, distance, k + 3, j), value)
                    for at, total in enumerate((a, b, c, d)):
                        put_pair(mixed, k + at, total, False)
                for left in range(rows):
                    re = im = zero
                    for k in range(rank):
                        factor = load(coefficients, (y, k, left))
                        re, im = plus((re, im), pair_at(mixed, k, False), factor)
                    store(out, (y, distance, left, right, 0), re * s_re - im * s_im)
                    store(out, (y, distance, left, right, 1), re * s_im + im * s_re)


@inlined
def _number(overlap: Real, distance: int, k: int, j: int) -> tuple[float, float]:
    row, column = np.uint64(k), np.uint64(j)  # which spares the test for a negative index
    return overlap[distance, row, column, 0], overlap[distance, row, column, 1]


@kernel
def pack_coefficients(coefficients: Real, slots: Integer, scratch: Real, out: Real) -> None:
    """`coefficients` are (voxel, row, group, lane), and `scratch` (2, lane, lane)."""
    for y in range(len(slots)):
        for row in range(out.shape[2]):
            for first in range(0, out.shape[1], LANES):
                for lane in range(LANES):
                    v = slots[y, lane]
                    value = load(coefficients, (max(v, 0), row, first // LANES))
                    store(scratch, (0, lane), value * np.float32(v >= 0))
                transpose(scratch, 0, 1, scratch, LANES, 1)
                for k in range(first, min(first + LANES, out.shape[1])):
                    store(out, (y, k, row), load(scratch, (1, k - first)))
