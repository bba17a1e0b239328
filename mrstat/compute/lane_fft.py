"""The discrete Fourier transform of 16 lines at once, for use inside kernels.

A library's FFT would need every basis image written out to memory and read back, which took five
times as long as all the arithmetic. This one works in place on a single image, which so stays in
the first cache. It decimates in frequency: within each run of n = r m points,

    x[p + t m] <- w_n^(p t) sum_j w_r^(j t) x[p + j m]

That leaves the frequencies shuffled, and `positions` says where each is. The adjoint takes them in
the same order. Any length works. The cost per point is the sum of its prime factors.
"""

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.parallel import inlined, kernel
from mrstat.compute.simd import Vector, load, store

Pair = tuple[Vector, Vector]
"""Real and imaginary part."""
FftPlan = tuple[Integer, Complex]


def fft_plan(length: int) -> FftPlan:
    """The radix of each stage, and w_N^i."""
    radices, rest = [], length
    for radix in (4, *range(2, length + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    roots = np.exp(-2j * np.pi * np.arange(length) / length)
    return np.array(radices, np.int64), roots.astype(np.complex64)


def positions(plan: FftPlan, frequencies: Integer) -> Integer:
    """Where the transform leaves each of `frequencies`, which may be negative."""
    run = plan[1].size
    rest, found = frequencies % run, np.zeros_like(frequencies)
    for radix in plan[0]:
        run //= radix
        rest, digit = np.divmod(rest, radix)
        found += digit * run
    return found


@inlined
def pair_at(array: Real, at: int, swap: bool) -> Pair:
    return load(array, (at, int(swap))), load(array, (at, 1 - swap))


@inlined
def put_pair(array: Real, at: int, value: Pair, swap: bool) -> None:
    store(array, (at, int(swap)), value[0])
    store(array, (at, 1 - swap), value[1])


@inlined
def plus(total: Pair, value: Pair, factor: Vector) -> Pair:
    """`factor` is real: a number, or one for each lane."""
    return total[0] + value[0] * factor, total[1] + value[1] * factor


@inlined
def times(value: Pair, factor: complex) -> Pair:
    return (
        value[0] * factor.real - value[1] * factor.imag,
        value[0] * factor.imag + value[1] * factor.real,
    )


@kernel
def fft(x: Real, spare: Real, plan: FftPlan, adjoint: bool) -> None:
    """`x` and `spare` are (point, 2, lane).

    The adjoint takes the steps in reverse, with real and imaginary parts swapped to conjugate them.
    """
    radices, roots = plan
    run = 1 if adjoint else roots.size
    for stage in range(radices.size):
        radix = radices[radices.size - 1 - stage if adjoint else stage]
        gap = run if adjoint else run // radix
        runs = roots.size // (gap * radix)
        for number in range(runs):
            for p in range(gap):
                at = number * gap * radix + p
                if radix == 4:
                    _radix_4(x, at, gap, p * runs, roots, adjoint)
                    continue
                if p and adjoint:
                    _twiddle(x, at, gap, radix, p * runs, roots, adjoint)
                if radix == 2:
                    a, b = pair_at(x, at, False), pair_at(x, at + gap, False)
                    put_pair(x, at, (a[0] + b[0], a[1] + b[1]), False)
                    put_pair(x, at + gap, (a[0] - b[0], a[1] - b[1]), False)
                elif radix == 7:  # a constant, so that its loops unroll: 224 = 32 x 7
                    _odd_radix(x, spare, at, gap, 7, gap * runs, roots, adjoint)
                else:
                    _odd_radix(x, spare, at, gap, radix, gap * runs, roots, adjoint)
                if p and not adjoint:
                    _twiddle(x, at, gap, radix, p * runs, roots, adjoint)
        run = gap * radix if adjoint else gap


@inlined
def _twiddle(x: Real, at: int, gap: int, radix: int, w: int, roots: Complex, swap: bool) -> None:
    for t in range(1, radix):
        put_pair(x, at + t * gap, times(pair_at(x, at + t * gap, swap), roots[t * w]), swap)


@inlined
def _radix_4(x: Real, at: int, gap: int, w: int, roots: Complex, adjoint: bool) -> None:
    a, b = pair_at(x, at, adjoint), pair_at(x, at + gap, adjoint)
    c, d = pair_at(x, at + 2 * gap, adjoint), pair_at(x, at + 3 * gap, adjoint)
    if adjoint:
        b, c, d = times(b, roots[w]), times(c, roots[2 * w]), times(d, roots[3 * w])
    sum_ac, less_ac = (a[0] + c[0], a[1] + c[1]), (a[0] - c[0], a[1] - c[1])
    sum_bd, less_bd = (b[0] + d[0], b[1] + d[1]), (b[0] - d[0], b[1] - d[1])
    b = less_ac[0] + less_bd[1], less_ac[1] - less_bd[0]
    c = sum_ac[0] - sum_bd[0], sum_ac[1] - sum_bd[1]
    d = less_ac[0] - less_bd[1], less_ac[1] + less_bd[0]
    if not adjoint:
        b, c, d = times(b, roots[w]), times(c, roots[2 * w]), times(d, roots[3 * w])
    put_pair(x, at, (sum_ac[0] + sum_bd[0], sum_ac[1] + sum_bd[1]), adjoint)
    put_pair(x, at + gap, b, adjoint)
    put_pair(x, at + 2 * gap, c, adjoint)
    put_pair(x, at + 3 * gap, d, adjoint)


@inlined
def _odd_radix(
    x: Real, spare: Real, at: int, gap: int, r: int, w: int, roots: Complex, swap: bool
) -> None:
    """Points j and r - j have conjugate roots, so their sum and difference serve both."""
    first = total = pair_at(x, at, swap)
    for j in range(1, r // 2 + 1):
        a, b = pair_at(x, at + j * gap, swap), pair_at(x, at + (r - j) * gap, swap)
        put_pair(spare, j, (a[0] + b[0], a[1] + b[1]), False)
        put_pair(spare, r - j, (a[0] - b[0], a[1] - b[1]), False)
        total = total[0] + (a[0] + b[0]), total[1] + (a[1] + b[1])
    put_pair(x, at, total, swap)
    for t in range(1, r // 2 + 1):
        re, im = first
        re_sine = im_sine = re * 0
        power = 0
        for j in range(1, r // 2 + 1):
            power += t - r * (power + t >= r)
            even, odd, root = (
                pair_at(spare, j, False),
                pair_at(spare, r - j, False),
                roots[power * w],
            )
            re, im = re + even[0] * root.real, im + even[1] * root.real
            re_sine, im_sine = re_sine + odd[0] * root.imag, im_sine + odd[1] * root.imag
        put_pair(x, at + t * gap, (re - im_sine, im + re_sine), swap)
        put_pair(x, at + (r - t) * gap, (re + im_sine, im - re_sine), swap)
