"""The kernels of `ColumnEncoding`, for one block of columns."""

from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.lane_fft import FftPlan, Pair, fft, pair_at, put_pair
from mrstat.encoding.lanes import LANES, gather, scatter
from mrstat.parallel import inlined, kernel
from mrstat.simd import filled, load, store

Block = tuple[Real, Real, Integer, int, int]
"""C (rank, y, row, lane), S (y, coil, 2, lane), the slots, the first row and the first column."""
Sampling = tuple[Complex, Integer, Integer]
"""In order of their lines: the readouts' U, line and number."""
Workspace = tuple[Real, Real, Real, Real]


@kernel
def encode_block(
    block: Block,
    sampling: Sampling,
    plan: FftPlan,
    workspace: Workspace,
    weights: Real,
    hybrid: Complex,
    out: Real,
) -> None:
    """From `weights` (voxel, 2 row) or else `hybrid`, to `out` (voxel, 2 row) or else `hybrid`.

    Arrays of size 0 mark what is absent.
    """
    coefficients, coils, slots, top, left = block
    by_row, images, spectra, pair = workspace
    spectra = spectra[: len(coefficients)]
    given, work, total = by_row[0], by_row[1], by_row[2]
    height, rank = len(slots), len(coefficients)
    if weights.size:
        gather(weights, slots, given)
    _clear(total, height)
    for coil in range(coils.shape[1]):
        if weights.size:
            _times_coil(given, coils, coil, weights.shape[1] // 2, work)
            for k in range(rank):
                _expand(coefficients, k, work, weights.shape[1] // 2, top, images[0])
                fft(images[0], images[1], spectra[k], plan)
        if not out.size:
            _write_lines(spectra, sampling, pair, hybrid, coil, left)
            continue
        if weights.size:
            _filter_lines(spectra, sampling, plan[1].size)
        else:
            _read_lines(hybrid, coil, left, sampling, pair, spectra)
        _clear(work, height)
        for k in range(rank):
            # Spectra now hold the imaginary part first, which makes this the inverse transform.
            fft(spectra[k], images[1], images[0], plan)
            _contract(coefficients, k, images[0], out.shape[1] // 2, top, work)
        _add_conjugate_coil(work, coils, coil, out.shape[1] // 2, total)
    if out.size:
        scatter(total, slots, out)


@inlined
def _clear(array: Real, count: int) -> None:
    for at in range(count):
        for item in range(array.shape[1]):
            store(array, (at, item), 0.0)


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
def _expand(coefficients: Real, k: int, weights: Real, rows: int, top: int, image: Real) -> None:
    for line in range(len(image)):
        re = im = filled(image, 0)
        y = line - top
        if 0 <= y < coefficients.shape[1]:
            for row in range(rows):
                c = load(coefficients, (k, y, row))
                re, im = (
                    re + c * load(weights, (y, 2 * row)),
                    im + c * load(weights, (y, 2 * row + 1)),
                )
        put_pair(image, line, (re, im))


@inlined
def _contract(coefficients: Real, k: int, image: Real, rows: int, top: int, out: Real) -> None:
    for y in range(coefficients.shape[1]):
        im, re = pair_at(image, top + y)
        for row in range(rows):
            c = load(coefficients, (k, y, row))
            store(out, (y, 2 * row), load(out, (y, 2 * row)) + c * re)
            store(out, (y, 2 * row + 1), load(out, (y, 2 * row + 1)) + c * im)


@inlined
def _sample(spectra: Real, basis: Complex, n: int, line: int) -> Pair:
    re_re = re_im = im_re = im_im = filled(spectra, 0)  # four sums, so that none waits for another
    for k in range(len(spectra)):
        re, im, u = load(spectra, (k, line, 0)), load(spectra, (k, line, 1)), basis[n, k]
        re_re, re_im = re_re + re * u.real, re_im + re * u.imag
        im_re, im_im = im_re + im * u.real, im_im + im * u.imag
    return re_re - im_im, re_im + im_re


@inlined
def _unsample(value: Pair, basis: Complex, n: int, line: int, spectra: Real) -> None:
    re, im = value
    for k in range(len(spectra)):
        u = basis[n, k]
        store(spectra, (k, line, 1), load(spectra, (k, line, 1)) + re * u.real + im * u.imag)
        store(spectra, (k, line, 0), load(spectra, (k, line, 0)) + im * u.real - re * u.imag)


@inlined
def _write_lines(
    spectra: Real, sampling: Sampling, pair: Real, out: Complex, coil: int, left: int
) -> None:
    basis, lines, order = sampling
    for n in range(lines.size):
        re, im = _sample(spectra, basis, n, lines[n])
        store(pair, (0,), re)
        store(pair, (1,), im)
        for lane in range(min(LANES, out.shape[2] - left)):
            out[order[n], coil, left + lane] = complex(pair[0, lane], pair[1, lane])


@inlined
def _read_lines(
    hybrid: Complex, coil: int, left: int, sampling: Sampling, pair: Real, spectra: Real
) -> None:
    basis, lines, order = sampling
    for k in range(len(spectra)):
        _clear(spectra[k], spectra.shape[1])
    store(pair, (0,), 0.0)
    store(pair, (1,), 0.0)
    for n in range(lines.size):
        for lane in range(min(LANES, hybrid.shape[2] - left)):
            value = hybrid[order[n], coil, left + lane]
            pair[0, lane], pair[1, lane] = value.real, value.imag
        _unsample((load(pair, (0,)), load(pair, (1,))), basis, n, lines[n], spectra)


@inlined
def _filter_lines(spectra: Real, sampling: Sampling, count: int) -> None:
    """`_read_lines` after `_write_lines`, in place. The spare line keeps the old values."""
    basis, lines, _ = sampling
    n = 0
    for line in range(count):
        for k in range(len(spectra)):
            for part in range(2):
                store(spectra, (k, count, part), load(spectra, (k, line, part)))
                store(spectra, (k, line, part), 0.0)
        while n < lines.size and lines[n] == line:
            _unsample(_sample(spectra, basis, n, count), basis, n, line, spectra)
            n += 1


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
                    put_pair(mixed, k, (re, im))
                for left in range(rows):
                    re = im = zero
                    for k in range(rank):
                        c, value = load(coefficients, (k, y, left)), pair_at(mixed, k)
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
