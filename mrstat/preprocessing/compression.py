"""Principal-component coil compression, for the whole slice or for each readout position.

A column of the image sees only the few coils near it, so mixing per column needs about a third as
many virtual coils (Zhang et al., Magn. Reson. Med. 69, 2013). The mixing is made to change slowly
from column to column: the virtual coils then have smooth sensitivities, and decay during the
readout, which blurs columns a little, acts on them as on real ones.

Every mixing has orthonormal rows, so white noise stays white.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.compute.filters import blurred
from mrstat.compute.lanes import as_parts
from mrstat.compute.parallel import blocks, threaded_each, threaded_map
from mrstat.compute.row_fft import unitary_fft
from mrstat.data.messages import KSpace

_LOSS, _MOST_MODES = 0.02, 8  # of the signal's energy; each mode costs the fit a transform
_VIEWS = 36  # sweeps times modes, in a volume
_SMOOTHING = 1 / 24  # of the field of view, so that the virtual coils are as smooth as real ones
_READOUTS = 64  # that one thread takes at a time


@dataclass(frozen=True, eq=False)
class Compression:
    vectors: Complex
    """(1 or read, coil, mode) each mode's share in each coil."""
    kept: float
    """Share of the signal's energy."""

    @classmethod
    def of(cls, kspace: KSpace, count: int, per_column: bool) -> Self:
        """To `count` modes, or if that is 0 to as many as the signal and any skipped lines need."""
        trajectory, modes = kspace.trajectory, range(count, count + 1)
        if not count:
            modes = range(min(trajectory.acceleration + 2, _MOST_MODES), _MOST_MODES + 1)
        if not count and kspace.planes > 1:  # the coils make up for what is read too seldom
            wanted = (
                _VIEWS * math.prod(kspace.voxels.grid) / (trajectory.shape[0] * trajectory.shape[1])
            )
            modes = range(int(np.clip(wanted, 4, _MOST_MODES)), _MOST_MODES + 1)
        whole_lines = trajectory.is_cartesian and trajectory.shape[1] == kspace.geometry.shape[1]
        samples, noise = kspace.samples, kspace.noise or 0
        samples = samples.reshape(-1, kspace.unmixing.shape[2], samples.shape[2])  # echo by echo
        if not (per_column and whole_lines):
            covariance = _covariances(samples, by_column=False).sum(axis=0, keepdims=True)
            count, kept = _choose(covariance, noise**2 * samples[:, 0].size, modes)
            return cls(_leading(covariance, count), kept)
        covariance = np.fft.fftshift(_covariances(samples, by_column=True), 0)
        blur = _SMOOTHING * len(covariance)
        covariance = blurred(covariance, blur, axes=(0,), edge="constant")
        count, kept = _choose(covariance, noise**2 * len(samples), modes)
        strongest = int(np.einsum("xcc->x", covariance).real.argmax())
        vectors = _aligned(_leading(covariance, count), strongest)
        return cls(_orthonormal(blurred(vectors, blur, axes=(0,))), kept)

    def apply(self, samples: Complex) -> Complex:
        """(readout, mode, sample). The coils of each echo are mixed among themselves."""
        by_echo = self._mixed(samples.reshape(-1, self.vectors.shape[1], samples.shape[2]))
        return by_echo.reshape(len(samples), -1, samples.shape[2])

    def _mixed(self, samples: Complex) -> Complex:
        mixing = np.fft.ifftshift(self.vectors, 0).conj().mT.astype(np.complex64)
        if len(mixing) == 1:
            return np.asarray(mixing @ samples)

        mixed = np.empty((len(samples), mixing.shape[1], samples.shape[2]), np.complex64)

        def fill(block: slice) -> None:
            mixed[block] = unitary_fft((mixing @ _columns(samples[block])).T)

        threaded_each(fill, blocks(len(samples), _READOUTS))
        return mixed


def _columns(samples: Complex) -> Complex:
    """(column, coil, readout)"""
    return np.ascontiguousarray(unitary_fft(samples, inverse=True).T)


def _covariances(samples: Complex, by_column: bool) -> Complex:
    """(column or sample, coil, coil)"""
    # Squares of raw data can leave the range of single precision.
    scale = max(float(np.ptp(as_parts(samples))), 1e-30)

    def part(block: slice) -> Complex:
        scaled = samples[block] * np.float32(1 / scale)
        values = _columns(scaled) if by_column else np.ascontiguousarray(scaled.T)
        return np.asarray(values @ values.conj().mT, complex)

    return np.asarray(scale**2 * sum(threaded_map(part, blocks(len(samples), _READOUTS))))


def _choose(covariance: Complex, noise: float, modes: range) -> tuple[int, float]:
    """The fewest `modes` that lose no more of the signal than they may, and the share kept."""
    energy = np.maximum(np.linalg.eigvalsh(covariance) - noise, 0).sum(axis=0)[::-1]
    kept = np.cumsum(energy) / (energy.sum() or 1)
    count = min(int(np.clip(1 + np.sum(kept < 1 - _LOSS), modes[0], modes[-1])), kept.size)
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
