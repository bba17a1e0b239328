"""The discrete Fourier transform of 16 lines at once, for use inside kernels.

A library's FFT would need every basis image written out to memory and read back, which took five
times as long as all the arithmetic. This one works in place on a single image, which so stays in
the first cache. It decimates in frequency: within each run of n = r m points,

    x[p + t m] <- w_n^(p t) sum_j w_r^(j t) x[p + j m]

That leaves the frequencies shuffled, and `positions` says where each is. The adjoint takes them in
the same order. Any length works. The cost per point is the sum of its prime factors.
"""

import functools

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import Intrinsic, inlined, kernel
from mrstat.compute.simd import Vector, load, store, streamed

Pair = tuple[Vector, Vector]
"""Real and imaginary part."""
FftPlan = tuple[Integer, Complex]

_RADICES = 8, 4, 2, 3, 5, 7
stage = Intrinsic("stage", "butterflies")


@functools.lru_cache(16)
def fft_plan(length: int) -> FftPlan:
    """The radix of each stage, and w_N^i."""
    radices, rest = [], length
    for radix in (*_RADICES, *range(11, length + 1)):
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
    """From (point, 2, lane)."""
    return load(array, (2 * at + swap,)), load(array, (2 * at + 1 - swap,))


@inlined
def streamed_pair(array: Real, at: int) -> Pair:
    """`pair_at`, for an array that is too large for the caches and is read from end to end."""
    return streamed(array, (2 * at,)), streamed(array, (2 * at + 1,))


@inlined
def put_pair(array: Real, at: int, value: Pair, swap: bool) -> None:
    store(array, (2 * at + swap,), value[0])
    store(array, (2 * at + 1 - swap,), value[1])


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
    """`x` and `spare` are (point, 2, lane). The adjoint takes the steps in reverse."""
    radices, roots = plan
    run = 1 if adjoint else roots.size
    for number in range(radices.size):
        radix = radices[radices.size - 1 - number if adjoint else number]
        gap = run if adjoint else run // radix
        runs = roots.size // (gap * radix)
        if radix == 8:
            stage(x, gap, runs, roots, adjoint, 8)
        elif radix == 4:
            stage(x, gap, runs, roots, adjoint, 4)
        elif radix == 2:
            stage(x, gap, runs, roots, adjoint, 2)
        elif radix == 3:
            stage(x, gap, runs, roots, adjoint, 3)
        elif radix == 5:
            stage(x, gap, runs, roots, adjoint, 5)
        elif radix == 7:
            stage(x, gap, runs, roots, adjoint, 7)
        else:
            for at in range(runs * gap):
                first = at // gap * gap * radix + at % gap
                _any_radix(x, spare, first, gap, roots, at % gap * runs, adjoint, radix)
        run = gap * radix if adjoint else gap


@inlined
def _any_radix(
    x: Real, spare: Real, at: int, gap: int, roots: Complex, power: int, adjoint: bool, radix: int
) -> None:
    """One short transform and its twiddles, by plain sums."""
    for j in range(radix):
        point = pair_at(x, at + j * gap, adjoint)
        put_pair(spare, j, times(point, roots[j * power * adjoint]), False)
    step = roots.size // radix
    for t in range(radix):
        (re, im), turn = pair_at(spare, 0, False), 0
        for j in range(1, radix):
            turn += t - radix * (turn + t >= radix)
            term = times(pair_at(spare, j, False), roots[turn * step])
            re, im = re + term[0], im + term[1]
        put_pair(x, at + t * gap, times((re, im), roots[t * power * (not adjoint)]), adjoint)
