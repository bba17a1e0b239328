"""Linear fits to the samples by LSQR: the density at fixed tissue, and low-rank basis images."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from mrstat.compute.arrays import Complex, Real
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.encoding.model import Model
from mrstat.physics.tissue import Tissue

CENTRAL_RADIUS = 0.25  # steps of k, added in weights so that the centre's sample still counts
Linear = Callable[[Complex], Complex]


def least_squares_density(
    model: Model, tissue: Tissue, samples: Complex, iterations: int
) -> Complex:
    """(voxel,) from `samples` (readout, coil, sample).

    Few iterations are best: lines that were read at small flip angles converge last, and hold
    little but noise and the error of `tissue`.
    """
    atoms, path, weights = model.without_decay().at(tissue), model.trajectory, np.ones(1)
    if not path.is_cartesian:  # evens out the density of samples, or it would take far longer
        weights = np.sqrt(np.hypot(path.kx, path.ky) + CENTRAL_RADIUS, dtype=np.float32)[:, None]
    operators, shape = (atoms.forward, atoms.adjoint), (len(tissue), 1)
    return _solved(*operators, samples[None], weights, shape, iterations, 1e-5)[0, :, 0]


def basis_images(
    transform: SubspaceNufft, samples: Complex, weights: Real, shape: tuple[int, ...], steps: int
) -> Complex:
    """(phase, read, coil, rank) from `samples` (readout, coil, sample), in `steps` iterations.

    `shape` is (rank, phase, read). `weights` scale each sample's equation.
    """
    operators, coils = (transform.forward, transform.adjoint), samples.transpose(1, 0, 2)
    return _solved(*operators, coils, weights, shape, steps).transpose(2, 3, 0, 1)


def _solved(
    forward: Linear,
    adjoint: Linear,
    data: Complex,
    weights: Real,
    shape: tuple[int, ...],
    iterations: int,
    tolerance: float = 1e-6,
) -> Complex:
    """(problem, *shape) for each of `data` (problem, ...). `tolerance` is near float32's limit."""
    # The models work in single precision, whose range raw data of any scale could leave.
    scale, weights = float(np.abs(data).max()), weights.astype(np.float32)

    def weighted(samples: Complex) -> Complex:
        return samples if weights.size == 1 else weights * samples

    operator = LinearOperator(
        (data[0].size, math.prod(shape)),
        matvec=lambda x: weighted(forward(x.reshape(shape))).ravel(),
        rmatvec=lambda y: adjoint(weighted(y.reshape(data.shape[1:]))).ravel(),
        dtype=np.complex64,
    )
    scaled = weighted(
        np.multiply(data, np.float64(1 / scale), out=np.empty(data.shape, np.complex64))
    )
    limits = {"iter_lim": iterations, "atol": tolerance, "btol": tolerance}
    found = [lsqr(operator, each.ravel(), **limits)[0] for each in scaled]
    return np.asarray(scale * np.reshape(found, (-1, *shape)).astype(complex))
