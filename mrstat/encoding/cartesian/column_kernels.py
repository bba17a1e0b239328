"""The kernels of `ColumnEncoding`, for one block of columns."""

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.lane_fft import FftPlan, fft, pair_at, plus, put_pair
from mrstat.compute.lanes import LANES, clear, gather, scatter
from mrstat.compute.parallel import inlined, kernel
from mrstat.compute.simd import filled, load, store

GROUP = 4  # readouts of one line that are held in registers together

Block = tuple[Real, Real, Integer, Integer]
"""C (rank, y, row, lane), S (y, coil, 2, lane), the slots, and where each y is in an FFT's line."""
Sampling = tuple[Real, Integer, Integer]
"""For groups in order of their lines: U (group, 1 or 2, rank, readout) by its real and imaginary
part, the line's position in the spectrum (group,), and the readouts' numbers (group, readout)."""
Workspace = tuple[Real, Real, Real, Real]
"""Twice (y, 2 row, lane), then the FFT's spare (line, 2, lane) and (rank, line + 1, 2, lane)."""


@kernel
def forward_block(
    block: Block, sampling: Sampling, plan: FftPlan, workspace: Workspace, weights: Real, out: Real
) -> None:
    """`out` (coil, readout, 2, lane) from `weights` (voxel, 2 row)."""
    coefficients, coils, slots, places = block
    given, work, spare, spectra = workspace
    rank, rows = len(coefficients), weights.shape[1] // 2
    gather(weights, slots, given)
    for coil in range(coils.shape[1]):
        _times_coil(given, coils, coil, rows, work)
        for k in range(rank):
            _expand(coefficients, k, work, rows, places, spectra[k])
            fft(spectra[k], spare, plan, False)
        _sample(spectra[:rank], sampling, out[coil])


@kernel
def adjoint_block(
    block: Block, sampling: Sampling, plan: FftPlan, workspace: Workspace, hybrid: Real, out: Real
) -> None:
    """`out` (voxel, 2 row) from `hybrid` (coil, readout, 2, lane)."""
    coefficients, coils, slots, places = block
    total, work, spare, spectra = workspace
    rank, rows = len(coefficients), out.shape[1] // 2
    clear(total[: len(slots)])
    for coil in range(coils.shape[1]):
        _unsample(hybrid[coil], sampling, spectra[:rank])
        clear(work[: len(slots)])
        for k in range(rank):
            fft(spectra[k], spare, plan, True)
            _contract(coefficients, k, spectra[k], rows, places, work)
        _add_conjugate_coil(work, coils, coil, rows, total)
    scatter(total, slots, out)


@inlined
def _times_coil(weights: Real, coils: Real, coil: int, rows: int, out: Real) -> None:
    for y in range(len(coils)):
        s_re, s_im = load(coils, (y, coil, 0)), load(coils, (y, coil, 1))
        for row in range(rows):
            re, im = load(weights, (y, 2 * row)), load(weights, (y, 2 * row + 1))
            store(out, (y, 2 * row), re * s_re - im * s_im)
            store(out, (y, 2 * row + 1), re * s_im + im * s_re)


@inlined
def _add_conjugate_coil(weights: Real, coils: Real, coil: int, rows: int, out: Real) -> None:
    for y in range(len(coils)):
        s_re, s_im = load(coils, (y, coil, 0)), load(coils, (y, coil, 1))
        for row in range(rows):
            re, im = load(weights, (y, 2 * row)), load(weights, (y, 2 * row + 1))
            store(out, (y, 2 * row), load(out, (y, 2 * row)) + re * s_re + im * s_im)
            store(out, (y, 2 * row + 1), load(out, (y, 2 * row + 1)) + im * s_re - re * s_im)


@inlined
def _expand(
    coefficients: Real, k: int, weights: Real, rows: int, places: Integer, image: Real
) -> None:
    """`places` goes on past the block's voxels, through the rest of the line."""
    for y in range(places.size):
        re = im = filled(image, 0)
        for row in range(rows if y < coefficients.shape[1] else 0):
            c = load(coefficients, (k, y, row))
            re, im = re + c * load(weights, (y, 2 * row)), im + c * load(weights, (y, 2 * row + 1))
        put_pair(image, places[y], (re, im), False)


@inlined
def _contract(
    coefficients: Real, k: int, image: Real, rows: int, places: Integer, out: Real
) -> None:
    for y in range(coefficients.shape[1]):
        re, im = pair_at(image, places[y], False)
        for row in range(rows):
            c = load(coefficients, (k, y, row))
            store(out, (y, 2 * row), load(out, (y, 2 * row)) + c * re)
            store(out, (y, 2 * row + 1), load(out, (y, 2 * row + 1)) + c * im)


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
    """`overlap` (distance, rank, rank, 2) holds the inner products of the basis functions."""
    height, distances, rows = out.shape[:3]
    rank, zero = min(overlap.shape[1], len(coefficients)), filled(out, 0)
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
                for k in range(rank):
                    re = im = zero
                    for j in range(rank):
                        c = load(coefficients, (j, y + distance, right))
                        re, im = (
                            re + c * overlap[distance, k, j, 0],
                            im + c * overlap[distance, k, j, 1],
                        )
                    put_pair(mixed, k, (re, im), False)
                for left in range(rows):
                    re = im = zero
                    for k in range(rank):
                        c, value = load(coefficients, (k, y, left)), pair_at(mixed, k, False)
                        re, im = re + c * value[0], im + c * value[1]
                    store(out, (y, distance, left, right, 0), re * s_re - im * s_im)
                    store(out, (y, distance, left, right, 1), re * s_im + im * s_re)


@kernel
def pack_coefficients(coefficients: Real, slots: Integer, out: Real) -> None:
    for y in range(len(slots)):
        for lane in range(LANES):
            v = slots[y, lane]
            for row in range(out.shape[2] if v >= 0 else 0):
                for k in range(len(out)):
                    out[k, y, row, lane] = coefficients[v, row, k]
