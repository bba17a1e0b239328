"""Phase encoding of tabulated signals, column by column, by FFT.

    h[n, c, x] = sum_k U[n, k] FFT_y( S[v, c] sum_r w[v, r] C[v, r, k] )[ky(n)]

C holds the table's coefficients and their derivatives. h is in hybrid space: still an image along
the readout. Columns are independent, so each block goes through every step while in cache.
"""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.lane_fft import FftPlan, fft_plan, positions
from mrstat.compute.lanes import LANES, Block, as_parts, pack_all
from mrstat.compute.parallel import threaded_each
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian import column_kernels as kernels

Hybrid: TypeAlias = Real
"""h as (block, coil, readout, 2, lane). Spare readouts of 0 fill groups and whole vectors."""

_BAND_RANK = 16  # the rest hardly changes a preconditioner
_scratch = threading.local()


class Packed(NamedTuple):
    blocks: list[Real]
    """For each block of columns, (row of the image, rank, row of the atoms, lane)."""
    rank: int
    """How many basis functions are used."""

    def leading(self, rank: int) -> "Packed":
        return Packed(self.blocks, min(rank, self.rank))


class ColumnEncoding:
    def __init__(self, voxels: Voxels, sensitivities: Complex, basis: Complex, ky: Integer) -> None:
        """`sensitivities` is (voxel, coil), `basis` (readout, rank) and `ky` (readout,)."""
        self._voxels, self._basis, self._ky = voxels, basis, ky
        self._blocks = Block.covering(voxels.numbers)
        self._hybrid_shape = sensitivities.shape[1], LANES * (ky.size // LANES + 1), 2
        self._coils = pack_all(self._blocks, sensitivities.astype(np.complex64))
        lines = voxels.shape[0]
        self._plan = fft_plan(lines)
        self._sampling = _grouped(basis, positions(self._plan, ky), lines)
        # The FFT has its origin at point 0, the model at voxel N // 2.
        self._places = [
            (block.first_row - lines // 2 + np.arange(lines)) % lines for block in self._blocks
        ]
        # The largest first, so that the threads finish together.
        self._order = np.argsort([-len(block.slots) for block in self._blocks]).tolist()

    def packed(self, coefficients: Callable[[slice], Real]) -> Packed:
        """`coefficients` gives (voxel, row, padded rank) for a run of voxels."""
        rank = self._basis.shape[1]

        def of_block(block: Block) -> Real:
            slots = block.slots
            first = int(slots[slots >= 0].min())
            own = coefficients(slice(first, int(slots.max()) + 1))
            out = simd.empty((len(slots), rank, own.shape[1]), np.float32)
            by_group, scratch = own.reshape(*own.shape[:2], -1, LANES), _kept("tile", (2, LANES))
            kernels.pack_coefficients(by_group, slots - first, scratch, out)
            return out

        return Packed(threaded_each(of_block, self._blocks), rank)

    def hybrids(self, count: int) -> Real:
        """Room for that many of `Hybrid`, until this thread asks again."""
        room = _kept("hybrids", (count, len(self._blocks), *self._hybrid_shape))
        room[:, :, :, self._ky.size :] = 0
        return room

    def forward(self, coefficients: Packed, weights: Complex, hybrid: Hybrid) -> None:
        """Into `hybrid`, from `weights` (voxel, row)."""
        given = _side_by_side(weights)

        def work(at: int) -> None:
            kernels.forward_block(*self._common(coefficients, at, given), given, hybrid[at])

        threaded_each(work, self._order)

    def adjoint(self, coefficients: Packed, hybrid: Hybrid) -> Complex:
        """Weights (voxel, row)."""
        out = np.empty((len(self._voxels), 2 * coefficients.blocks[0].shape[2]), np.float32)

        def work(at: int) -> None:
            kernels.adjoint_block(*self._common(coefficients, at, out), hybrid[at], out)

        threaded_each(work, self._order)
        return out.view(np.complex64)

    def normal(self, coefficients: Packed, weights: Complex) -> Complex:
        """`adjoint` after `forward`, without holding h for the whole slice."""
        given = _side_by_side(weights)
        out = np.empty_like(given)

        def work(at: int) -> None:
            common = self._common(coefficients, at, out)
            hybrid = _kept("hybrid", self._hybrid_shape)
            hybrid[:, self._ky.size] = 0
            kernels.forward_block(*common, given, hybrid)
            kernels.adjoint_block(*common, hybrid, out)

        threaded_each(work, self._order)
        return out.view(np.complex64)

    def _common(
        self, coefficients: Packed, at: int, weights: Real
    ) -> tuple[kernels.Block, kernels.Sampling, FftPlan, kernels.Workspace]:
        block = coefficients.blocks[at], self._coils[at], self._blocks[at].slots, self._places[at]
        sizes = self._voxels.shape[0], weights.shape[1], coefficients.rank
        if getattr(_scratch, "sizes", None) != sizes:
            _scratch.sizes, _scratch.workspace = sizes, _workspace(*sizes)
        return block, self._sampling, self._plan, _scratch.workspace

    def band(self, coefficients: Packed, width: int, scale: float) -> Callable[[int], Real]:
        """As `Atoms.band`, for `scale` samples in each readout."""
        basis = self._basis[:, : min(coefficients.rank, _BAND_RANK)]
        distances = np.arange(width + 1)
        shifts = np.exp(-2j * np.pi * np.outer(distances, self._ky) / self._voxels.shape[0])
        overlap = as_parts(scale * (basis.conj().T * shifts[:, None].astype(np.complex64)) @ basis)
        overlap = np.pad(overlap, ((0, 0), (0, -basis.shape[1] % kernels.GROUP), (0, 0), (0, 0)))

        def of_block(at: int) -> Real:
            lines, _, rows, _ = (own := coefficients.blocks[at]).shape
            band = simd.zeros((lines, width + 1, rows, rows, 2), np.float32)
            mixed = simd.empty((overlap.shape[1], 2), np.float32)
            kernels.band_block(own, self._coils[at], overlap, mixed, band)
            return band

        return of_block


def _side_by_side(weights: Complex) -> Real:
    """(voxel, 2 row) real and imaginary parts."""
    return as_parts(weights).reshape(len(weights), -1)


def _workspace(lines: int, parts: int, rank: int) -> kernels.Workspace:
    # One spare line keeps the rank's spectra from falling into the same cache sets.
    spectra, spare = _kept("spectra", (rank, lines + 1, 2)), _kept("spare", (lines, 2))
    return _kept("weights", (lines, parts)), _kept("seen", (parts // 2, 2)), spare, spectra


def _kept(purpose: str, shape: tuple[int, ...]) -> Real:
    """Scratch that each thread keeps, because fresh memory costs more than the work it serves."""
    arrays, size = vars(_scratch), math.prod(shape)
    if len(arrays.get(purpose, ())) < size:
        arrays[purpose] = simd.empty((size,), np.float32)
    kept: Real = arrays[purpose][:size].reshape(*shape, -1)
    return kept


def _grouped(basis: Complex, line: Integer, lines: int) -> kernels.Sampling:
    """`line` (readout,) is a position in the spectrum."""
    counts, order = np.bincount(line, minlength=lines), np.argsort(line, kind="stable")
    groups = np.maximum(-(-counts // kernels.GROUP), 1)
    padding = kernels.GROUP * groups - counts
    numbers = np.full((groups.sum(), kernels.GROUP), line.size)
    numbers.flat[np.arange(line.size) + (np.cumsum(padding) - padding)[line[order]]] = order
    parts = np.stack([basis.real, basis.imag] if basis.imag.any() else [basis.real], axis=1)
    values = np.pad(parts, ((0, 1), (0, 0), (0, 0)))[numbers].transpose(0, 2, 3, 1)
    return np.ascontiguousarray(values, np.float32), np.repeat(np.arange(lines), groups), numbers
