"""`Gridding`'s adjoint after its forward transform, as a convolution on a grid twice the size.

    result_k = sum_j IFFT( T[k, j] FFT(image_j) ),    T[k, j] = FFT( adjoint of U[n, k]* U[n, j] )

T is Hermitian, and real if U is. It is held for j <= k, with 16 frequencies in each vector.
"""

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import FftPlan, fft, pair_at, plus, put_pair
from mrstat.compute.lanes import LANES, clear
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import filled, load, transpose
from mrstat.encoding.gridded.gridding import Gridding
from mrstat.encoding.gridded.stacks import Axis, Side, Stack, in_lanes, quick_plan

_BYTES = 400e6  # of T; beyond it the Hessian does with fewer basis functions
_LEAST_RANK = 6
_ROWS = 32  # that one thread takes at a time


class Toeplitz:
    def __init__(self, basis: Complex, turns: tuple[Real, Real], shape: tuple[int, int]) -> None:
        """For images of `shape`. `turns` are as for `Gridding`."""
        plans = [quick_plan(2 * size, LANES) for size in shape]
        rows, columns = (plan[1].size for plan in plans)
        parts = 1 + bool(basis.imag.any())
        affordable = int(np.sqrt(_BYTES / (2 * parts * rows * columns)))
        self._rank, self._plan = min(basis.shape[1], max(affordable, _LEAST_RANK)), plans[1]
        self._down = Axis(plans[0], Side.plain(np.arange(shape[0])), Side.plain(np.arange(rows)))
        k, j = np.tril_indices(self._rank)
        products = (basis[:, k].conj() * basis[:, j]).T
        weights = np.stack([products.real, products.imag][:parts], axis=1).reshape(-1, len(basis))
        self._spectra = _spectra(weights, Gridding.of(turns, (rows, columns)), plans).reshape(
            rows, columns // LANES, -1, parts, LANES
        )

    def applied(self, images: Stack, rank: int) -> Stack:
        """For the first `rank` images, or as many as T is held for. The others give zeros."""
        rank, spectra = min(rank, self._rank), self._down.applied(images, 1)

        def work(rows: slice) -> None:
            lines = simd.empty((len(spectra) + 1, self._plan[1].size, 2), np.float32)
            tiles = simd.zeros((2, len(spectra) * LANES, 2), np.float32)
            _convolve(spectra, self._spectra, self._plan, lines, tiles, rank, rows.start, rows.stop)

        threaded_each(work, blocks(spectra.shape[1], _ROWS))
        return self._down.applied(spectra, 1, True)


def _spectra(weights: Real, gridding: Gridding, plans: list[FftPlan]) -> Real:
    """(phase, vector along read, weight, lane) in the FFT's order, from (weight, readout).

    Real weights have a real spectrum, so two go through as one complex number.
    """
    axes = []
    for plan in plans:
        size = plan[1].size
        factors = np.full(size, 1 / size, np.float32)
        factors[0] = 0  # no voxels are that far apart, and it has no mirror image
        places = (np.arange(size) - size // 2) % size
        axes.append(Axis(plan, Side(places, factors), Side.plain(np.arange(size))))
    rows, columns = (plan[1].size for plan in plans)
    spectra = simd.empty((rows, columns // LANES, len(weights)), np.float32)
    ones = np.ones(gridding.shape, np.complex64)
    for part in blocks(len(weights), 2 * LANES):
        count = part.stop - part.start
        real, imaginary = np.split(np.pad(weights[part], ((0, 2 * LANES - count), (0, 0))), 2)
        spread = gridding.adjoint(ones, in_lanes(real - 1j * imaginary))
        found = axes[0].applied(axes[1].applied(spread, 2), 1)
        spectra[:, :, part] = found.reshape(rows, -1, LANES, 2 * LANES)[..., :count].mT
    return spectra


@kernel
def _convolve(
    stack: Stack,
    spectra: Real,
    plan: FftPlan,
    lines: Real,
    tiles: Real,
    rank: int,
    first: int,
    stop: int,
) -> None:
    """Along read and in place. `lines` (group + 1, read, 2, lane) is scratch, and so are the zeroed
    `tiles` (2, image, 2, lane)."""
    groups, width = len(stack), stack.shape[2]
    for y in range(first, stop):
        for group in range(groups):
            clear(lines[group, width:])
            for x in range(width):
                put_pair(lines[group], x, pair_at(stack[group, y], x, False), False)
            fft(lines[group], lines[groups], plan, False)
        for vector in range(spectra.shape[1]):
            for group, part in np.ndindex(groups, 2):
                at = 2 * LANES * vector + part
                transpose(lines[group], at, 2, tiles[0], 2 * LANES * group + part, 2)
            _mix(spectra[y, vector], rank, tiles[0], tiles[1])
            for group, part in np.ndindex(groups, 2):
                at = 2 * LANES * vector + part
                transpose(tiles[1], 2 * LANES * group + part, 2, lines[group], at, 2)
        for group in range(groups):
            fft(lines[group], lines[groups], plan, True)
            for x in range(width):
                put_pair(stack[group, y], x, pair_at(lines[group], x, False), False)


@inlined
def _mix(matrix: Real, rank: int, given: Real, out: Real) -> None:
    """`matrix` (pair, 1 or 2, lane) is the lower triangle, by its real and imaginary part."""
    zero = filled(out, 0)
    for k in range(rank):
        total, pair = (zero, zero), k * (k + 1) // 2
        for j in range(rank):
            re, im = pair_at(given, j, False)
            total = plus(total, (re, im), load(matrix, (pair, 0)))
            if matrix.shape[1] > 1:
                total = plus(total, (0 - im, re), load(matrix, (pair, 1)) * (1 if j <= k else -1))
            pair += 1 if j < k else j + 1  # along the row, and then down the column
        put_pair(out, k, total, False)
