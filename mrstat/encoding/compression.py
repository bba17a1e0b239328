"""Principal-component coil compression, for the whole slice or for each readout position.

A column of the image sees only the few coils near it, so mixing per column needs about a third as
many virtual coils (Zhang et al., Magn. Reson. Med. 69, 2013). The mixing is made to change slowly
from column to column: the virtual coils then have smooth sensitivities, and decay during the
readout, which blurs columns a little, acts on them as on real ones.

Every mixing has orthonormal rows, so white noise stays white.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage

from mrstat.arrays import Complex
from mrstat.parallel import blocks, thread_count, threaded_each

_SMOOTHING = 1 / 24  # of the field of view


@dataclass(frozen=True, eq=False)
class Compressed:
    samples: Complex
    """(readout, mode, sample)"""
    vectors: Complex
    """(1 or read, coil, mode) each mode's share in each coil."""
    kept: float
    """Share of the signal's energy."""


def compress_slice(samples: Complex, noise: float, modes: range, loss: float) -> Compressed:
    """The fewest `modes` that lose at most the share `loss` of the signal.

    `samples` is (readout, coil, sample), and `noise` their standard deviation.
    """
    covariance = _covariances(samples.transpose(2, 1, 0)).sum(axis=0, keepdims=True)
    count, kept = _choose(covariance, noise**2 * samples[:, 0].size, modes, loss)
    mixing = _leading(covariance, count)[0].conj().T
    return Compressed(mixing.astype(np.complex64) @ samples, mixing.conj().T[None], kept)


def compress_columns(samples: Complex, noise: float, modes: range, loss: float) -> Compressed:
    """As `compress_slice`, for readouts that span the Cartesian grid."""
    readouts, _, width = samples.shape
    hybrid = scipy.fft.ifft(
        samples.transpose(2, 1, 0), axis=0, norm="ortho", workers=thread_count()
    )
    covariance = scipy.fft.fftshift(_covariances(hybrid), 0)
    covariance = ndimage.gaussian_filter1d(covariance, _SMOOTHING * width, axis=0, mode="constant")
    count, kept = _choose(covariance, noise**2 * readouts, modes, loss)
    vectors = _aligned(
        _leading(covariance, count), int(np.einsum("xcc->x", covariance).real.argmax())
    )
    vectors = _orthonormal(ndimage.gaussian_filter1d(vectors, _SMOOTHING * width, axis=0))
    mixing = scipy.fft.ifftshift(vectors, 0).conj().mT.astype(np.complex64)
    mixed = scipy.fft.fft(mixing @ hybrid, axis=0, norm="ortho").T
    return Compressed(np.ascontiguousarray(mixed), vectors, kept)


def _covariances(groups: Complex) -> Complex:
    """(group, coil, coil) from (group, coil, readout)."""

    def part(block: slice) -> Complex:
        values = np.ascontiguousarray(groups[block], complex)
        return np.asarray(values @ values.conj().mT)

    return np.concatenate(threaded_each(part, blocks(len(groups), 4)))


def _choose(covariance: Complex, noise: float, modes: range, loss: float) -> tuple[int, float]:
    energy = np.maximum(np.linalg.eigvalsh(covariance) - noise, 0).sum(axis=0)[::-1]
    kept = np.cumsum(energy) / (energy.sum() or 1)
    count = min(int(np.clip(1 + np.sum(kept < 1 - loss), modes[0], modes[-1])), kept.size)
    return count, float(kept[count - 1])


def _leading(covariance: Complex, count: int) -> Complex:
    return np.linalg.eigh(covariance)[1][..., ::-1][..., :count]


def _aligned(vectors: Complex, start: int) -> Complex:
    """Turn each column's basis, within its span, towards its neighbour's, outwards from `start`."""
    aligned = vectors.copy()
    for column in (*range(start + 1, len(vectors)), *range(start - 1, -1, -1)):
        neighbour = aligned[column - 1 if column > start else column + 1]
        aligned[column] = vectors[column] @ _orthonormal(vectors[column].conj().T @ neighbour)
    return aligned


def _orthonormal(matrices: Complex) -> Complex:
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return np.asarray(left @ right)
