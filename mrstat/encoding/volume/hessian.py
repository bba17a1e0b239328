"""A volume's approximate J^H J, in a few basis functions that suit the tissue that is there.

A table spans all tissue under all B1, but a head's echoes and their derivatives C lie close to a
small subspace V. That part goes through all but the weakest coils and the sampling, N. Of the rest,
whose Gram matrix in each voxel is L L^T, only the density W of samples in k-space is taken:

    J^H J  =  (C V) N (C V)^T  +  b L Fourier^-1 W Fourier L^T

Sparse lines mix the two parts, which this leaves out. With b = 4, the true curvature can exceed it
by a third at most, so that a step does not overshoot. Otherwise b is 1, which converges sooner.

V is found from each voxel's rows made orthonormal, so that it also holds the slight differences
between them, by which a fit tells its parameters apart.
"""

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import pair_at, plus, put_pair
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import load
from mrstat.data.voxels import Voxels
from mrstat.encoding.tabulated import TabulatedModel
from mrstat.encoding.volume.coefficients import ROWS, Coefficients
from mrstat.encoding.volume.encoding import Encoding
from mrstat.encoding.volume.filter import volume_filter

_LEFT, _LEFT_IF_ROUGH = 0.003, 0.1  # of any row's energy in the usual voxel
_IN_WEAK_COILS = 0.01  # of the energy. With 5 %, the steps of a sparse scan fail.
_LEAST = 1e-5  # of a row's energy, above the rounding of a difference in single precision
_MOST, _LOOKED_AT = 16, 2000  # basis functions, which fill the lanes of a NUFFT; voxels


class Hessian:
    def __init__(
        self, whole: Coefficients, model: TabulatedModel, encoding: Encoding, density: Real
    ) -> None:
        """`density` is b W. W's mean is a readout's samples."""
        voxels, basis = model.voxels, model.table.basis
        rows = whole.of_voxels(voxels.spread_out(_LOOKED_AT))[..., : basis.shape[1]]
        turn = _subspace(voxels.team.joined(rows), _LEFT_IF_ROUGH if model.rough else _LEFT)
        count, shares = _strong_coils(model.sensitivities, voxels)
        self._rank, self._normal = turn.shape[1], encoding.normal(basis @ turn, count)
        self._leading, self._filter = whole.turned(turn), volume_filter(voxels, density)
        self._rest = whole.gram(slice(0, len(whole.frame)))
        least = _LEAST * np.einsum("riil->irl", self._rest) + 1e-30
        self._rest -= self._leading.gram(slice(0, len(whole.frame))) * shares[:, None, None]
        _factor(self._rest, least)

    def __call__(self, weights: Real) -> Real:
        """Both are (row, row of the Jacobian, 2, lane)."""
        images = self._normal(self._leading.images(weights, self._rank))
        out = self._leading.weights(images, weights.shape[1])
        rest, runs = simd.zeros(out.shape[:-1], np.float32), blocks(len(out), ROWS)
        threaded_each(lambda at: _add_product(self._rest[at], True, weights[at], rest[at]), runs)
        self._filter.apply(rest)
        threaded_each(lambda at: _add_product(self._rest[at], False, rest[at], out[at]), runs)
        return out


def _strong_coils(sensitivities: Complex, voxels: Voxels) -> tuple[int, Real]:
    """How many of the first coils are needed, and their share (row, lane) of a voxel's energy."""
    powers = np.abs(sensitivities) ** 2
    energies = np.cumsum(voxels.team.total(powers.sum(axis=0, dtype=float)))
    count = 1 + int(np.sum(energies < (1 - _IN_WEAK_COILS) * energies[-1]))
    return count, voxels.frame().packed(1 - powers[:, count:].sum(axis=1))


def _factor(matrices: Real, least: Real) -> None:
    """Cholesky's L into the lower triangles of (row, left, right, lane).

    `least` (left, row, lane) is added to their diagonals.
    """
    for at, added in enumerate(least):
        column = matrices[:, at:, at]
        column -= np.einsum("rijl,rjl->ril", matrices[:, at:, :at], matrices[:, at, :at])
        column[:, 0] = np.maximum(column[:, 0], 0) + added
        column /= np.sqrt(column[:, :1])


def _subspace(rows: Real, left: float) -> Real:
    """V (rank, few) for `rows` (voxel, row, rank)."""
    units = np.linalg.qr(rows.mT)[0]
    listed = units.mT.reshape(-1, rows.shape[2]).astype(float)
    vectors = np.linalg.eigh(listed.T @ listed)[1][:, ::-1].astype(np.float32)
    kept = np.median(np.cumsum((vectors.T @ units) ** 2, axis=1), axis=0).min(axis=1)
    return np.ascontiguousarray(vectors[:, : min(1 + np.sum(kept < 1 - left), _MOST)])


@kernel
def _add_product(lower: Real, transposed: bool, weights: Real, out: Real) -> None:
    count = out.shape[1]
    for row, left in np.ndindex(len(out), count):
        total = pair_at(out[row], left, False)
        for right in range(left, count) if transposed else range(left + 1):
            entry = load(lower, (row, max(left, right), min(left, right)))
            total = plus(total, pair_at(weights[row], right, False), entry)
        put_pair(out[row], left, total, False)
