"""Phase encoding of tabulated signals, column by column, by FFT.

    h[n, c, x] = sum_k U[n, k] FFT_y( S[v, c] sum_r w[v, r] C[v, r, k] )[ky(n)]

C holds the table's coefficients and their derivatives. h is in hybrid space: still an image along
the readout. Columns are independent, so each block goes through every step while in cache.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.lane_fft import fft_plan, positions
from mrstat.compute.lanes import LANES, as_parts
from mrstat.compute.parallel import threaded_each
from mrstat.compute.queue import queued
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian import column_kernels as kernels

Hybrid: TypeAlias = Real
"""h as (block, coil, readout, 2, lane), in the encoding's `order`. Spare readouts of 0 fill groups
and whole vectors."""

_BAND_RANK = 16  # the rest hardly changes a preconditioner


class Packed(NamedTuple):
    values: Real
    """(group, row of the frame, basis function of the group, row of the Jacobian, lane)"""
    rank: int
    """How many basis functions are used."""

    def leading(self, rank: int) -> "Packed":
        return Packed(self.values, min(rank, self.rank))


class ColumnEncoding:
    def __init__(self, voxels: Voxels, sensitivities: Complex, basis: Complex, ky: Integer) -> None:
        """`sensitivities` is (voxel, coil), `basis` (readout, rank) and `ky` (readout,)."""
        self._frame, self._lines = voxels.frame(), voxels.shape[0]
        self._basis, self._ky, self._overlaps = basis, ky, dict[tuple[int, int], Real]()
        self._hybrid_shape = sensitivities.shape[1], LANES * (ky.size // LANES + 1), 2
        self._coils = self._frame.packed(sensitivities.astype(np.complex64))
        self._plan = fft_plan(self._lines)
        line = positions(self._plan, ky)
        self.order = np.argsort(line, kind="stable")
        """(readout,) by their lines in the spectrum, so that h is gone through from end to end."""
        self._sampling = _grouped(basis[self.order], line[self.order], self._lines)
        # The FFT has its origin at point 0, the model at voxel N // 2.
        self._places = (self._frame.y - self._lines // 2) % self._lines

    def packed(self, coefficients: Callable[[slice], Real], count: int) -> Packed:
        """`coefficients` gives (voxel, `count` rows, padded rank) for a run of voxels."""
        frame, rank = self._frame, self._basis.shape[1]
        out = simd.empty((-(-rank // kernels.GROUP), len(frame), kernels.GROUP, count), np.float32)

        def fill(at: int) -> None:
            rows, voxels = frame.blocks[at], frame.voxels[at]
            own, tiles = coefficients(voxels), simd.scratch("tile", (2, LANES))
            by_group, slots = own.reshape(*own.shape[:2], -1, LANES), frame.slots[rows]
            kernels.pack_coefficients(by_group, slots - voxels.start, tiles, rows.start, out)

        threaded_each(fill, frame.order.tolist())
        return Packed(out, rank)

    def hybrids(self, count: int) -> Real:
        """Room for that many of `Hybrid`, until this thread asks again."""
        room = simd.scratch("hybrids", (count, len(self._frame.blocks), *self._hybrid_shape))
        room[:, :, :, self._ky.size :] = 0
        return room

    def forward(self, coefficients: Packed, weights: Complex, hybrid: Hybrid) -> None:
        """Into `hybrid`, from `weights` (voxel, row)."""
        given = self._frame.packed(weights)
        self._run(coefficients, given, hybrid, given[:0])

    def adjoint(self, coefficients: Packed, hybrid: Hybrid) -> Complex:
        """Weights (voxel, row)."""
        out = self._frame.empty(coefficients.values.shape[3], 2)
        self._run(coefficients, out[:0], hybrid, out)
        return self._frame.unpacked_complex(out)

    def normal(self, coefficients: Packed, weights: Real, scale: float) -> Real:
        """`scale` times `adjoint` after `forward`, in the frame, and without holding h."""
        out = self._frame.empty(*weights.shape[1:3])
        self._run(coefficients, weights, None, out, scale)
        return out

    def _run(
        self, coefficients: Packed, given: Real, hybrid: Hybrid | None, out: Real, scale: float = 1
    ) -> None:
        frame, lines = self._frame, self._lines
        columns = coefficients.values, self._coils, frame.starts, self._places
        sizes = lines, max(given.shape[1], out.shape[1]), self._hybrid_shape[1]

        def work(queue: Integer) -> None:
            workspace, own = _workspace(*sizes)
            fixed = columns, self._sampling, self._plan, workspace, coefficients.rank
            arrays = given, own if hybrid is None else hybrid, out
            kernels.encode(queue, *fixed, float(scale), *arrays)

        queued(work, frame.order)

    def band(self, coefficients: Packed, width: int, scale: float) -> Callable[[slice], Real]:
        """As `Jacobian.band`, for `scale` samples in each readout."""
        basis = self._basis[:, : min(coefficients.rank, _BAND_RANK)]
        if (key := (basis.shape[1], width)) not in self._overlaps:
            turns = np.exp(-2j * np.pi / self._lines * self._ky).astype(np.complex64)
            shifts = np.vander(turns, width + 1, increasing=True).T.astype(np.complex64)
            parts = as_parts(basis.conj().T * shifts[:, None] @ basis)
            padding = (0, 0), (0, -basis.shape[1] % kernels.GROUP), (0, 0), (0, 0)
            self._overlaps[key] = np.pad(parts, padding)
        overlap = np.float32(scale) * self._overlaps[key]

        def of_block(rows: slice) -> Real:
            count = coefficients.values.shape[3]
            band = simd.empty((rows.stop - rows.start, width + 1, count, count, 2), np.float32)
            band[-width:] = 0  # the kernel writes all but what lies beyond the column's end
            mixed = simd.empty((overlap.shape[1], 2), np.float32)
            own = coefficients.values, rows.start, self._coils[rows]
            kernels.band_block(*own, overlap, mixed, band)
            return band

        return of_block


def _workspace(lines: int, rows: int, readouts: int) -> tuple[kernels.Workspace, Hybrid]:
    """With room for one coil of one block."""
    # One spare line keeps the spectra from falling into the same cache sets.
    spectra = simd.scratch("spectra", (kernels.AT_ONCE, lines + 1, 2))
    seen, spare = simd.scratch("seen", (lines, rows, 2)), simd.scratch("spare", (lines, 2))
    return (seen, spare, spectra), simd.scratch("hybrid", (1, 1, readouts, 2))


def _grouped(basis: Complex, line: Integer, lines: int) -> kernels.Sampling:
    """`line` (readout,) is a position in the spectrum, and never falls."""
    counts, own = np.bincount(line, minlength=lines), np.arange(line.size)
    groups = np.maximum(-(-counts // kernels.GROUP), 1)
    padding = kernels.GROUP * groups - counts
    numbers = np.full((groups.sum(), kernels.GROUP), line.size)
    numbers.flat[own + (np.cumsum(padding) - padding)[line]] = own
    parts = np.stack([basis.real, basis.imag] if basis.imag.any() else [basis.real], axis=1)
    values = np.pad(parts, ((0, 1), (0, 0), (0, 0)))[numbers].transpose(0, 2, 3, 1)
    return np.ascontiguousarray(values, np.float32), np.repeat(np.arange(lines), groups), numbers
