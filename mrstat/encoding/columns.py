"""Phase encoding of tabulated signals, column by column, by FFT.

    h[n, c, x] = sum_k U[n, k] FFT_y( S[v, c] sum_r w[v, r] C[v, r, k] )[ky(n)]

C holds the table's coefficients and their derivatives. h is in hybrid space: still an image along
the readout. Columns are independent, so each block goes through every step while in cache.
"""

import threading
from collections.abc import Callable

import numpy as np

from mrstat import simd
from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding import column_kernels as kernels
from mrstat.encoding.lane_fft import fft_plan
from mrstat.encoding.lanes import Block, as_parts, pack_all
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import threaded_each, threaded_map

Packed = list[Real]
"""For each block of columns, (rank, row of the image, row of the atoms, lane)."""

_BAND_RANK = 16  # the rest hardly changes a preconditioner
_scratch = threading.local()


class ColumnEncoding:
    def __init__(self, voxels: Voxels, sensitivities: Complex, basis: Complex, ky: Integer) -> None:
        """`sensitivities` is (voxel, coil), `basis` (readout, rank) and `ky` (readout,)."""
        self._voxels, self._basis, self._ky = voxels, basis, ky
        self._coil_count = sensitivities.shape[1]
        self._coils = pack_all(voxels.blocks, sensitivities.astype(np.complex64))
        lines = voxels.shape[0]
        order = np.argsort(ky % lines, kind="stable")
        # The FFT has its origin at voxel 0, the model at voxel N // 2.
        centred = basis * np.exp(2j * np.pi * ky * (lines // 2) / lines)[:, None]
        self._sampling = (
            np.ascontiguousarray(centred[order], np.complex64),
            (ky % lines)[order],
            order,
        )
        self._plan = fft_plan(lines)

    def packed(self, coefficients: Real) -> Packed:
        """From (voxel, row, rank). The kernel then reads each basis image's part in one run."""

        def of_block(block: Block) -> Real:
            out = simd.zeros(
                (coefficients.shape[2], len(block.slots), coefficients.shape[1]), np.float32
            )
            kernels.pack_coefficients(coefficients, block.slots, out)
            return out

        return list(threaded_map(of_block, self._voxels.blocks))

    def forward(self, coefficients: Packed, weights: Complex) -> Complex:
        """h (readout, coil, column) from `weights` (voxel, row)."""
        hybrid = np.zeros((self._ky.size, self._coil_count, self._voxels.shape[1]), np.complex64)
        self._run(coefficients, weights, hybrid, 0)
        return hybrid

    def adjoint(self, coefficients: Packed, hybrid: Complex, rows: int) -> Complex:
        """Weights (voxel, row) from h (readout, coil, column)."""
        return self._run(coefficients, np.zeros((0, 0)), hybrid, rows)

    def normal(self, coefficients: Packed, weights: Complex) -> Complex:
        """`adjoint` after `forward`, without holding h for the whole slice."""
        return self._run(coefficients, weights, np.zeros((0, 0, 0)), weights.shape[1])

    def _run(self, coefficients: Packed, weights: Complex, hybrid: Complex, rows: int) -> Complex:
        given = np.ascontiguousarray(weights, np.complex64).view(np.float32)
        hybrid = np.ascontiguousarray(hybrid, np.complex64)
        out = np.empty((len(self._voxels), rows), np.complex64)

        def work(at: int) -> None:
            block = self._voxels.blocks[at]
            kernels.encode_block(
                (
                    coefficients[at],
                    self._coils[at],
                    block.slots,
                    block.first_row,
                    block.first_column,
                ),
                self._sampling,
                self._plan,
                self._workspace(max(rows, weights.shape[1])),
                given,
                hybrid,
                out.view(np.float32),
            )

        # The largest first, so that the threads finish together.
        sizes = [-len(block.slots) for block in self._voxels.blocks]
        threaded_each(work, np.argsort(sizes).tolist())
        return out

    def _workspace(self, rows: int) -> kernels.Workspace:
        """Kept by each thread, because fresh memory costs more than the work that it serves."""
        lines, rank = self._voxels.shape[0], self._basis.shape[1]
        if getattr(_scratch, "size", None) != (lines, rank) or _scratch.rows < rows:
            _scratch.size, _scratch.rows = (lines, rank), max(rows, 6)
            # One spare line keeps the rank's spectra from falling into the same cache sets.
            shapes = (3, lines, 2 * _scratch.rows), (2, lines, 2), (rank, lines + 1, 2), (2,)
            _scratch.arrays = tuple(simd.zeros(shape, np.float32) for shape in shapes)
        arrays: kernels.Workspace = _scratch.arrays
        return arrays

    def band(self, coefficients: Packed, width: int, scale: float) -> Callable[[int], Real]:
        """As `Atoms.band`, for `scale` samples in each readout."""
        basis, distances = self._basis[:, :_BAND_RANK], np.arange(width + 1)
        shifts = np.exp(-2j * np.pi * np.outer(distances, self._ky) / self._voxels.shape[0])
        overlap = as_parts(scale * (basis.conj().T * shifts[:, None].astype(np.complex64)) @ basis)

        def of_block(at: int) -> Real:
            lines, rows = coefficients[at].shape[1:3]
            band = simd.zeros((lines, width + 1, rows, rows, 2), np.float32)
            mixed = simd.zeros((basis.shape[1], 2), np.float32)
            kernels.band_block(coefficients[at], self._coils[at], overlap, mixed, band)
            return band

        return of_block
