"""Low-rank inversion: the basis images that fit the samples best, by LSQR, on any trajectory."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.encoding.gridded.nufft import SubspaceNufft


def basis_images(
    transform: SubspaceNufft,
    samples: Complex,
    weights: Real,
    shape: tuple[int, int, int],
    iterations: int,
) -> Complex:
    """(phase, read, coil, rank) from `samples` (readout, coil, sample).

    `shape` is (rank, phase, read). `weights` scale each sample's equation.
    """
    scale, weights = float(np.abs(samples).max()), weights.astype(np.float32)
    lines = samples.shape[0], samples.shape[2]
    operator = LinearOperator(
        (int(np.prod(lines)), int(np.prod(shape))),
        matvec=lambda images: (weights * transform.forward(images.reshape(shape))).ravel(),
        rmatvec=lambda values: transform.adjoint(weights * values.reshape(lines)).ravel(),
        dtype=np.complex64,
    )
    scaled = (samples.astype(complex) / scale).astype(np.complex64).transpose(1, 0, 2)
    images = [lsqr(operator, (weights * coil).ravel(), iter_lim=iterations)[0] for coil in scaled]
    return np.asarray(
        scale * np.reshape(images, (-1, *shape)).astype(complex).transpose(2, 3, 0, 1)
    )


def best_match(images: Complex, entries: Complex) -> Integer:
    """(voxel,) the nearest of the unit `entries` (entry, rank) to each of (voxel, coil, rank)."""
    images = (images / np.abs(images).max()).astype(np.complex64)
    dictionary = entries.conj().T.astype(np.complex64)

    def part(block: slice) -> Integer:
        products = np.tensordot(images[block], dictionary, 1)
        return np.asarray(np.sum(products.real**2 + products.imag**2, axis=1).argmax(axis=1))

    return np.concatenate(threaded_each(part, blocks(len(images), 128)))
