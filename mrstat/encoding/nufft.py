"""Basis images to samples on any trajectory, by FINUFFT.

s[n, i] = sum_k U[n, k] sum_r image_k(r) exp(-2 pi i k[n, i] . r)
"""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from mrstat.arrays import Complex, Real
from mrstat.encoding.trajectory import Trajectory
from mrstat.parallel import blocks, kernel, threaded_each, threaded_map

_ACCURACY = 1e-3
_TOEPLITZ_BYTES = 400e6


class SubspaceNufft:
    def __init__(self, basis: Complex, trajectory: Trajectory, shape: tuple[int, int]) -> None:
        """`basis` is (readout, rank), and `shape` that of the images (phase, read)."""
        self._basis = np.ascontiguousarray(basis.T if basis.imag.any() else basis.real.T)
        self._trajectory, self._shape, self._samples = trajectory, shape, trajectory.shape
        # The image grid makes k-space periodic.
        self._points = [
            (
                (2 * np.pi * np.broadcast_to(k, trajectory.shape).ravel() / size + np.pi)
                % (2 * np.pi)
                - np.pi
            ).astype(np.float32)
            for k, size in zip((trajectory.ky, trajectory.kx), shape, strict=True)
        ]
        self._plans = threading.local()

    def forward(self, images: Complex) -> Complex:
        """(readout, sample) from (rank, phase, read)."""
        images = np.ascontiguousarray(images, np.complex64)

        def values(image: Complex) -> Complex:
            return np.asarray(self._plan(2, self._shape).execute(image)).reshape(self._samples)

        total = np.zeros(self._samples, np.complex64)
        for part, weights in zip(threaded_map(values, images), self._basis, strict=False):
            _add_weighted(part, weights.astype(np.complex64), total)
        return total

    def adjoint(self, samples: Complex, rank: int | None = None) -> Complex:
        """(rank, phase, read) from (readout, sample), for the first `rank` images or all."""
        samples = samples.astype(np.complex64, copy=False)

        def image(weights: Complex) -> Complex:
            weighted = samples * weights.conj().astype(np.complex64)[:, None]
            return np.asarray(self._plan(1, self._shape).execute(weighted.ravel()))

        return np.stack(threaded_each(image, self._basis[:rank]))

    def normal(self, images: Complex) -> Complex:
        """`adjoint` after `forward`: a convolution, done by FFTs on a grid twice the size.

        Its kernels grow with the square of the rank, so later images are left out if need be.
        """
        spectra, (rows, columns) = self.spectra[: len(images)], self._shape
        padded = np.empty((len(spectra), 2 * rows, 2 * columns), np.complex64)
        result = np.zeros(images.shape, np.complex64)

        def transform(k: int) -> None:
            padded[k] = scipy.fft.fft(scipy.fft.fft(images[k], 2 * rows, axis=0), 2 * columns)

        def mix(k: int) -> None:
            mixed = np.zeros(padded.shape[1:], np.complex64)
            _mix(spectra[k], padded, mixed)
            half = scipy.fft.ifft(mixed, overwrite_x=True)[:, :columns]
            result[k] = scipy.fft.ifft(half, axis=0)[:rows]

        threaded_each(transform, range(len(spectra)))
        threaded_each(mix, range(len(spectra)))
        return result

    @cached_property
    def density(self) -> Real:
        """(phase, read) of samples in k-space, as the leading images see it."""
        return self._trajectory.density(self._shape, np.sum(np.abs(self._basis[:3]) ** 2, axis=0))

    @cached_property
    def spectra(self) -> Complex:
        """(rank, rank, 2 phase, 2 read) of the convolution kernels."""
        shape = 2 * self._shape[0], 2 * self._shape[1]
        affordable = int(np.sqrt(_TOEPLITZ_BYTES / (self._basis.itemsize * np.prod(shape))))
        rank, real = min(len(self._basis), max(affordable, 6)), np.isrealobj(self._basis)
        spectra = np.empty((rank, rank, *shape), self._basis.dtype)

        def fill(group: list[tuple[int, int]]) -> None:
            """Real weights have a real spectrum, so two go through as one complex number."""
            weights = np.array([1, 1j])[: len(group)] @ [
                self._basis[k].conj() * self._basis[j] for k, j in group
            ]
            spread = self._plan(1, shape).execute(
                np.repeat(weights.astype(np.complex64), self._samples[1])
            )
            spread[0] = spread[:, 0] = 0  # no voxels are that far apart, and it has no mirror image
            spectrum = scipy.fft.fft2(scipy.fft.ifftshift(spread))
            parts = (spectrum.real, spectrum.imag) if real else (spectrum,)
            for (k, j), part in zip(group, parts, strict=False):
                spectra[k, j], spectra[j, k] = part, part.conj()

        pairs = [(k, j) for k in range(rank) for j in range(k + 1)]
        threaded_each(fill, [pairs[part] for part in blocks(len(pairs), 2 if real else 1)])
        return spectra

    def _plan(self, kind: int, shape: tuple[int, int]) -> Any:
        """Each thread has its own."""
        import finufft

        plans: dict[Any, Any] = vars(self._plans)
        if (kind, shape) not in plans:
            sign = 1 if kind == 1 else -1
            # A readout's samples already lie side by side, so sorting them only costs time.
            options = {"dtype": "complex64", "nthreads": 1, "upsampfac": 2.0, "spread_sort": 0}
            plans[kind, shape] = finufft.Plan(kind, shape, eps=_ACCURACY, isign=sign, **options)
            plans[kind, shape].setpts(*self._points)
        return plans[kind, shape]


@kernel
def _add_weighted(samples: Complex, weights: Complex, out: Complex) -> None:
    for n in range(len(out)):
        for i in range(out.shape[1]):
            out[n, i] += weights[n] * samples[n, i]


@kernel
def _mix(spectra: Complex, images: Complex, out: Complex) -> None:
    for y in range(len(out)):
        for k in range(len(images)):
            for x in range(out.shape[1]):
                out[y, x] += spectra[k, y, x] * images[k, y, x]
