"""`Gridding`'s adjoint after its forward transform, as a `Convolution` on a grid twice the size.

    T[k, j] = FFT( adjoint of U[n, k]* U[n, j] )

T is Hermitian, and real if U is. Products of smooth functions of n have much in common, so only
their leading singular vectors are transformed.
"""

from typing import NamedTuple, Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.lane_fft import FftPlan
from mrstat.compute.lanes import LANES
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.encoding.gridded.gridding import Gridding, Mixing
from mrstat.encoding.gridded.stacks import Axis, Side, quick_plan

_BYTES = 400e6  # of T; beyond it the Hessian does with fewer basis functions
_LEAST_RANK = 6
_LEFT_OUT = 1e-3  # of the products, which is the error of `Gridding` too
_AT_ONCE = 2 * LANES  # weights; real ones have a real spectrum, so two share a complex number


class Toeplitz(NamedTuple):
    plans: tuple[FftPlan, FftPlan]
    matrices: Real
    """As a `Convolution` takes them."""
    rank: int
    """The basis functions that it is held for."""

    @classmethod
    def of(
        cls,
        basis: Complex,
        turns: tuple[Real, Real],
        shape: tuple[int, int],
        least: int = _LEAST_RANK,
    ) -> Self:
        """For voxels within a box of `shape`. `turns` are as for `Gridding`.

        The `least` rank is kept whatever its size.
        """
        plans = quick_plan(2 * shape[0], LANES), quick_plan(2 * shape[1], 2)
        rows, columns = (plan[1].size for plan in plans)
        parts = 1 + bool(basis.imag.any())
        affordable = int(np.sqrt(_BYTES / (2 * parts * rows * columns)))
        rank = min(basis.shape[1], max(affordable, least))
        k, j = np.tril_indices(rank)
        products = (basis[:, k].conj() * basis[:, j]).T
        weights = np.stack([products.real, products.imag][:parts], axis=1).reshape(-1, len(basis))
        axes = _leading_axes(weights)
        few = _spectra(axes.T @ weights, Gridding.of(turns[::-1], (columns, rows)), plans[::-1])
        spectra = simd.empty((*few.shape[:2], len(weights)), np.float32)
        threaded_each(lambda at: np.matmul(axes, few[at], out=spectra[at]), range(len(few)))
        return cls(plans, spectra.reshape(rows // LANES, columns, -1, parts, LANES), rank)

    def leading(self, rank: int) -> Self:
        """A copy, since to read a little of each matrix takes as long as to read much."""
        if rank >= self.rank:
            return self
        part = self.matrices[:, :, : rank * (rank + 1) // 2]
        matrices = simd.empty(part.shape[:-1], np.float32)
        matrices[...] = part
        return self._replace(matrices=matrices, rank=rank)


def _leading_axes(weights: Real) -> Real:
    """(weight, few) the left singular vectors that `weights` (weight, readout) need."""
    energies, axes = np.linalg.eigh(weights.astype(float) @ weights.T)
    needed = np.count_nonzero(np.cumsum(energies) >= _LEFT_OUT**2 * energies.sum())
    return np.ascontiguousarray(axes[:, ::-1][:, : needed + -needed % _AT_ONCE], np.float32)


def _spectra(weights: Real, gridding: Gridding, plans: tuple[FftPlan, FftPlan]) -> Real:
    """(vector of second axis, first, weight, lane) in the FFT's order, from (weight, readout)."""
    axes = []
    for plan in plans:
        size = plan[1].size
        factors = np.full(size, 1 / size, np.float32)
        factors[0] = 0  # no voxels are that far apart, and it has no mirror image
        places = (np.arange(size) - size // 2) % size
        axes.append(Axis(plan, Side(places, factors), Side.plain(np.arange(size))))
    first, second = (plan[1].size for plan in plans)
    spectra = simd.empty((second // LANES, first, len(weights)), np.float32)
    ones = np.ones(gridding.shape, np.complex64)
    for part in blocks(len(weights), _AT_ONCE):
        count = part.stop - part.start
        real, imaginary = np.split(np.pad(weights[part], ((0, _AT_ONCE - count), (0, 0))), 2)
        spread = gridding.adjoint(ones, Mixing.plain((real - 1j * imaginary).T, ones.shape[1]))
        found = axes[0].applied(axes[1].applied(spread, 2), 1)
        by_vector = found.reshape(first, -1, LANES, _AT_ONCE)[..., :count].transpose(1, 0, 3, 2)
        threaded_each(
            lambda pair: np.copyto(*pair), zip(spectra[:, :, part], by_vector, strict=True)
        )
    return spectra
