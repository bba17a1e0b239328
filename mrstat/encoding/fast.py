"""The fast model for Cartesian data: the exact model's sum by FFTs, in O(N log N).

The table and the time segments are each held to a tolerance. No image is ever made from
undersampled data.

Without decay during the readout, the FFT along it cancels in A^H A and columns decouple. `normal`
uses that while the decay is slight; `forward` and `adjoint` always keep it. When no lines are
skipped, only near neighbours interact, and they see the coils alike. For noisy data `normal` then
also does with a single coil.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.columns import ColumnEncoding
from mrstat.encoding.tabulated import TabulatedAtoms, TabulatedModel
from mrstat.parallel import blocks, kernel, threaded_each
from mrstat.physics.tissue import Parameter, Tissue

_ROUGH, _SWEEPS_FOR_ROUGH = 4e-3, 6
_READOUTS = 128  # that one thread transforms at a time


@dataclass(frozen=True, eq=False)
class FastModel(TabulatedModel):
    """The trajectory must be Cartesian."""

    @cached_property
    def columns(self) -> ColumnEncoding:
        ky = np.round(self.trajectory.ky[:, 0]).astype(np.int64)
        return ColumnEncoding(self.voxels, self.sensitivities, self.table.basis, ky)

    @cached_property
    def normal_columns(self) -> ColumnEncoding:
        if not (
            self.sensitivities.shape[1] > 1 and self.noisy and self.trajectory.skips_no_lines()
        ):
            return self.columns
        return self.with_coils(_one_coil(self.sensitivities)).columns

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "FastAtoms":
        return FastAtoms(self, tissue, free, partners)


class FastAtoms(TabulatedAtoms):
    def __init__(
        self,
        model: FastModel,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        partners: list[Tissue] | None,
    ) -> None:
        super().__init__(model, tissue, free, partners)
        self._model, self._packed = model, model.normal_columns.packed(self.coefficients)
        del self.coefficients
        # B1 shows only in the later basis functions. All else needs few for a good Hessian,
        # except in a short scan, whose weak directions would be misjudged until the fit stalls.
        rough = model.noisy and "b1" not in free and model.trajectory.sweeps >= _SWEEPS_FOR_ROUGH
        rank = model.table.truncated(_ROUGH).rank if rough else model.table.rank
        self._leading = [block[:rank] for block in self._packed]
        width, kx = model.voxels.shape[1], np.round(model.trajectory.kx[0]).astype(np.int64)
        self._index, self._centring = kx % width, np.exp(2j * np.pi * kx * (width // 2) / width)

    def _encode(self, weights: Complex, factor: Real, total: Complex) -> None:
        hybrid, factor = self._model.columns.forward(self._packed, weights), self._centred(factor)

        def add(part: slice) -> None:
            lines = scipy.fft.fft(hybrid[part], overwrite_x=True)
            _add_samples(lines, self._index, factor[part], total[part])

        threaded_each(add, blocks(len(hybrid), _READOUTS))

    def _decode(self, samples: Complex, factor: Real) -> Complex:
        hybrid = np.zeros((*samples.shape[:2], self._model.voxels.shape[1]), np.complex64)
        factor = self._centred(factor)

        def fill(part: slice) -> None:
            _place_samples(samples[part], self._index, factor[part], hybrid[part])
            hybrid[part] = scipy.fft.ifft(hybrid[part], norm="forward", overwrite_x=True)

        threaded_each(fill, blocks(len(hybrid), _READOUTS))
        return self._model.columns.adjoint(self._packed, hybrid, self.overlaps().shape[1])

    def _centred(self, factor: Real) -> Complex:
        centred = (factor * self._centring).astype(np.complex64)
        return np.broadcast_to(centred, self._model.trajectory.shape)

    def normal(self, weights: Complex) -> Complex:
        width = self._model.voxels.shape[1]
        if not (self.decays_slightly and self._index.size == width):
            return self.adjoint(self.forward(weights))
        product = self._model.normal_columns.normal(self._leading, weights)
        product *= width
        return product

    def band(self, width: int) -> Callable[[int], Real]:
        return self._model.normal_columns.band(self._leading, width, self._index.size)

    def spectrum(self) -> None:
        return None


def _one_coil(sensitivities: Complex) -> Complex:
    """(voxel, 1) a coil that sees the same step in phase from each voxel to the next as all do."""
    steps = np.angle(np.vecdot(sensitivities[:-1], sensitivities[1:]))
    size = np.linalg.norm(sensitivities, axis=1)
    return np.asarray((size * np.exp(1j * np.append(0, np.cumsum(steps, dtype=float))))[:, None])


@kernel
def _add_samples(lines: Complex, index: Integer, factor: Complex, out: Complex) -> None:
    for n, coil in np.ndindex(out.shape[:2]):
        for i in range(index.size):
            out[n, coil, i] += factor[n, i] * lines[n, coil, index[i]]


@kernel
def _place_samples(samples: Complex, index: Integer, factor: Complex, lines: Complex) -> None:
    for n, coil in np.ndindex(samples.shape[:2]):
        for i in range(index.size):
            lines[n, coil, index[i]] = np.conj(factor[n, i]) * samples[n, coil, i]
