"""The discrete Fourier transform of 16 columns at once, for use inside kernels.

A library's FFT would need every basis image written out to memory and read back, which took five
times as long as all the arithmetic. This one works on a single image while it is in the first
cache. It is Stockham's: with n = r m points left and stride s,

    out[q + s (r p + t)] = w_n^(p t) sum_j w_r^(j t) in[q + s (p + j m)]

Any length works. The cost per point is the sum of its prime factors.
"""

import numpy as np

from mrstat.arrays import Complex, Integer, Real
from mrstat.parallel import inlined, kernel
from mrstat.simd import Vector, load, store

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
    return np.array(radices or [1]), roots.astype(np.complex64)


@inlined
def pair_at(array: Real, at: int) -> Pair:
    return load(array, (at, 0)), load(array, (at, 1))


@inlined
def put_pair(array: Real, at: int, value: Pair) -> None:
    store(array, (at, 0), value[0])
    store(array, (at, 1), value[1])


@inlined
def times(value: Pair, factor: complex) -> Pair:
    return (
        value[0] * factor.real - value[1] * factor.imag,
        value[0] * factor.imag + value[1] * factor.real,
    )


@kernel
def fft(source: Real, spare: Real, out: Real, plan: FftPlan) -> None:
    """Each is (point, 2, lane). `source` and `spare` are overwritten."""
    radices, roots = plan
    s = 1
    for stage, radix in enumerate(radices):
        target = out if stage == radices.size - 1 else spare
        m = roots.size // (s * radix)
        for p in range(m):
            for q in range(s):
                if radix == 4:
                    _radix_4(source, target, q + s * p, s * m, q + s * 4 * p, s, p * s, roots)
                else:
                    _any_radix(source, target, q + s * p, radix, q + s * radix * p, s, p * s, roots)
        source, spare, s = target, source, s * radix


@inlined
def _radix_4(x: Real, y: Real, at: int, gap: int, to: int, s: int, w: int, roots: Complex) -> None:
    a, b = pair_at(x, at), pair_at(x, at + gap)
    c, d = pair_at(x, at + 2 * gap), pair_at(x, at + 3 * gap)
    sum_ac, less_ac = (a[0] + c[0], a[1] + c[1]), (a[0] - c[0], a[1] - c[1])
    sum_bd, less_bd = (b[0] + d[0], b[1] + d[1]), (b[0] - d[0], b[1] - d[1])
    put_pair(y, to, (sum_ac[0] + sum_bd[0], sum_ac[1] + sum_bd[1]))
    put_pair(y, to + s, times((less_ac[0] + less_bd[1], less_ac[1] - less_bd[0]), roots[w]))
    put_pair(y, to + 2 * s, times((sum_ac[0] - sum_bd[0], sum_ac[1] - sum_bd[1]), roots[2 * w]))
    put_pair(y, to + 3 * s, times((less_ac[0] - less_bd[1], less_ac[1] + less_bd[0]), roots[3 * w]))


@inlined
def _any_radix(x: Real, y: Real, at: int, r: int, to: int, s: int, w: int, roots: Complex) -> None:
    """Outputs t and r - t share their products, since their roots are conjugates."""
    gap = roots.size // r
    for t in range(r // 2 + 1):
        re_re, im_re = pair_at(x, at)
        re_im = im_im = re_re * 0
        index = 0
        for j in range(1, r):
            index += t * gap - roots.size * (index + t * gap >= roots.size)
            (re, im), root = pair_at(x, at + j * gap), roots[index]
            re_re, im_re = re_re + re * root.real, im_re + im * root.real
            re_im, im_im = re_im + re * root.imag, im_im + im * root.imag
        put_pair(y, to + t * s, times((re_re - im_im, im_re + re_im), roots[t * w]))
        if 0 < t < r - t:
            put_pair(y, to + (r - t) * s, times((re_re + im_im, im_re - re_im), roots[(r - t) * w]))
