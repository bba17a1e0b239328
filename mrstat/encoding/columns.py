"""Phase encoding of tabulated signals, one column at a time, by FFT.

    h[x, c, n] = sum_k U[n, k] FFT_y( S[v, c] sum_r w[v, r] C[v, r, k] )[ky(n)]

C holds the table's coefficients and their derivatives. h is in hybrid space: still an image along
the readout. Columns are independent, so each block goes through every step while in cache.
"""

import numpy as np
import scipy.fft

from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.model import band_taper, coil_overlap
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import kernel, threaded_each

_BLOCK_BYTES = 600_000


class ColumnEncoding:
    def __init__(self, voxels: Voxels, sensitivities: Complex, basis: Complex, ky: Integer) -> None:
        """`sensitivities` is (voxel, coil), `basis` (readout, rank) and `ky` (readout,)."""
        self._voxels, self._basis, self._ky = voxels, basis, ky
        self._sensitivities = np.ascontiguousarray(sensitivities, np.complex64)
        lines = voxels.shape[0]
        self._order = np.argsort(ky % lines, kind="stable")
        self._line = (ky % lines)[self._order]
        # The FFT has its origin at voxel 0, the model at voxel N // 2.
        centred = basis * np.exp(2j * np.pi * ky * (lines // 2) / lines)[:, None]
        # A complex dot product as two real ones, over interleaved real and imaginary parts.
        pair = np.stack([centred.conj(), 1j * centred.conj()], axis=1)[self._order]
        self._pairs = np.ascontiguousarray(pair, np.complex64).view(np.float32)
        self._image_shape = (lines, sensitivities.shape[1], basis.shape[1])
        self._blocks = voxels.column_blocks(
            max(1, _BLOCK_BYTES // (8 * int(np.prod(self._image_shape))))
        )

    def forward(self, coefficients: Real, weights: Complex) -> Complex:
        """h (column, coil, readout) from `weights` (voxel, row)."""
        hybrid = self._hybrid(self._voxels.shape[1])

        def fill(columns: slice) -> None:
            self._encode(coefficients, weights, columns, hybrid[columns])

        weights = np.ascontiguousarray(weights, np.complex64)
        threaded_each(fill, self._blocks)
        return hybrid

    def adjoint(self, coefficients: Real, hybrid: Complex) -> Complex:
        """Weights (voxel, row) from h (column, coil, readout)."""
        out = np.empty(coefficients.shape[:2], np.complex64)
        hybrid = np.ascontiguousarray(hybrid, np.complex64)
        threaded_each(lambda c: self._decode(coefficients, hybrid[c], c, out), self._blocks)
        return out

    def normal(self, coefficients: Real, weights: Complex) -> Complex:
        """`adjoint` after `forward`, without holding h for the whole slice."""
        out = np.empty(coefficients.shape[:2], np.complex64)

        def fill(columns: slice) -> None:
            hybrid = self._hybrid(columns.stop - columns.start)
            self._encode(coefficients, weights, columns, hybrid)
            self._decode(coefficients, hybrid, columns, out)

        weights = np.ascontiguousarray(weights, np.complex64)
        threaded_each(fill, self._blocks)
        return out

    def band(self, coefficients: Real, width: int) -> Complex:
        """The tapered band (voxel, width + 1, row, row) of `normal`."""
        voxels, basis = self._voxels, self._basis
        count, rows, rank = coefficients.shape
        shifts = np.exp(-2j * np.pi * np.outer(np.arange(width + 1), self._ky) / voxels.shape[0])
        overlap = np.stack([(basis.conj().T * shift) @ basis for shift in shifts], axis=1)
        parts = np.stack([overlap.real, overlap.imag], axis=2).reshape(rank, -1).astype(np.float32)
        scale = band_taper(voxels, width) * coil_overlap(self._sensitivities, width)
        band = np.zeros((count, width + 1, rows, rows), np.complex64)

        def fill(columns: slice) -> None:
            block = voxels.within(columns)
            own = coefficients[block]
            mixed = (own.reshape(-1, rank) @ parts).reshape(len(own), rows, width + 1, 2, rank)
            _band(own, mixed, voxels.row[block], scale[block], band[block])

        threaded_each(fill, voxels.column_blocks(2))
        return band

    def _hybrid(self, columns: int) -> Complex:
        return np.zeros((columns, self._image_shape[1], self._ky.size), np.complex64)

    def _encode(self, coefficients: Real, weights: Complex, columns: slice, out: Complex) -> None:
        images = np.zeros((len(out), *self._image_shape), np.complex64)
        starts = self._voxels.column_starts[columns.start : columns.stop + 1]
        _expand(coefficients, weights, self._sensitivities, starts, self._voxels.row, images)
        spectra = scipy.fft.fft(images, axis=1, overwrite_x=True)
        _sample(spectra.view(np.float32), self._pairs, self._line, self._order, out)

    def _decode(self, coefficients: Real, hybrid: Complex, columns: slice, out: Complex) -> None:
        spectra = np.zeros((len(hybrid), *self._image_shape), np.complex64)
        _unsample(hybrid, self._pairs, self._line, self._order, spectra.view(np.float32))
        images = scipy.fft.ifft(spectra, axis=1, norm="forward", overwrite_x=True)
        starts = self._voxels.column_starts[columns.start : columns.stop + 1]
        _contract(coefficients, images, self._sensitivities, starts, self._voxels.row, out)


@kernel
def _expand(
    coefficients: Real, weights: Complex, coils: Complex, starts: Integer, y: Integer, out: Complex
) -> None:
    rank = coefficients.shape[2]
    mixed = np.empty((2, rank), np.float32)
    for column in range(len(out)):
        for v in range(starts[column], starts[column + 1]):
            mixed[:] = 0
            for row in range(weights.shape[1]):
                weight = weights[v, row]
                for k in range(rank):
                    mixed[0, k] += weight.real * coefficients[v, row, k]
                    mixed[1, k] += weight.imag * coefficients[v, row, k]
            for c in range(coils.shape[1]):
                coil, image = coils[v, c], out[column, y[v], c]
                for k in range(rank):
                    image[k] = coil * complex(mixed[0, k], mixed[1, k])


@kernel
def _contract(
    coefficients: Real, images: Complex, coils: Complex, starts: Integer, y: Integer, out: Complex
) -> None:
    rank = coefficients.shape[2]
    mixed = np.empty((2, rank), np.float32)
    for column in range(len(images)):
        for v in range(starts[column], starts[column + 1]):
            mixed[:] = 0
            for c in range(coils.shape[1]):
                coil, image = np.conj(coils[v, c]), images[column, y[v], c]
                for k in range(rank):
                    value = coil * image[k]
                    mixed[0, k] += value.real
                    mixed[1, k] += value.imag
            for row in range(out.shape[1]):
                real = imaginary = np.float32(0)
                for k in range(rank):
                    real += coefficients[v, row, k] * mixed[0, k]
                    imaginary += coefficients[v, row, k] * mixed[1, k]
                out[v, row] = complex(real, imaginary)


@kernel
def _sample(spectra: Real, pairs: Real, line: Integer, order: Integer, out: Complex) -> None:
    for column in range(len(out)):
        for n in range(line.size):
            for c in range(out.shape[1]):
                spectrum = spectra[column, line[n], c]
                real = imaginary = np.float32(0)
                for k in range(spectrum.size):
                    real += pairs[n, 0, k] * spectrum[k]
                    imaginary += pairs[n, 1, k] * spectrum[k]
                out[column, c, order[n]] = complex(real, imaginary)


@kernel
def _unsample(hybrid: Complex, pairs: Real, line: Integer, order: Integer, spectra: Real) -> None:
    for column in range(len(hybrid)):
        for n in range(line.size):
            for c in range(hybrid.shape[1]):
                value, spectrum = hybrid[column, c, order[n]], spectra[column, line[n], c]
                for k in range(spectrum.size):
                    spectrum[k] += value.real * pairs[n, 0, k] + value.imag * pairs[n, 1, k]


@kernel
def _band(coefficients: Real, mixed: Real, y: Integer, scale: Complex, out: Complex) -> None:
    count, rows, rank = coefficients.shape
    for v in range(count):
        for offset in range(out.shape[1]):
            if scale[v, offset] == 0:
                continue
            other = v + offset
            for left in range(rows):
                own = mixed[v, left, y[other] - y[v]]
                for right in range(rows):
                    real = imaginary = np.float32(0)
                    for k in range(rank):
                        real += own[0, k] * coefficients[other, right, k]
                        imaginary += own[1, k] * coefficients[other, right, k]
                    out[v, offset, left, right] = scale[v, offset] * complex(real, imaginary)
