"""The fast model for Cartesian data: the exact model's sum by FFTs, in O(N log N).

The table and the decay series are each held to a tolerance. No image is ever made from
undersampled data.

Without decay during the readout, the FFT along it cancels in A^H A and columns decouple. `normal`
uses that while the decay is slight; `forward` and `adjoint` always keep it.

A *rough* model's `normal` also does with the leading basis functions, and with a single coil if no
lines are skipped: then mostly near neighbours interact, and they see the coils alike. That is some
five times as fast. It misjudges the weak directions of some scans, and `closer` gives it up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.encoding.cartesian.columns import ColumnEncoding
from mrstat.encoding.cartesian.readouts import ReadoutEncoding
from mrstat.encoding.tabulated import Rows, TabulatedJacobian, TabulatedModel
from mrstat.physics.tissue import Parameter, Tissue

_ROUGH = 4e-3  # error of the table in a rough Hessian, which steers but does not move the minimum
_ROUGH_BAND = 2e-2  # the same in its preconditioner, which then takes no more iterations


@dataclass(frozen=True, eq=False)
class CartesianModel(TabulatedModel):
    """The trajectory must be Cartesian."""

    @cached_property
    def columns(self) -> ColumnEncoding:
        ky = np.round(self.trajectory.ky[:, 0]).astype(np.int64)
        return ColumnEncoding(self.voxels, self.sensitivities, self.table.basis, ky)

    @cached_property
    def normal_columns(self) -> ColumnEncoding:
        if not (
            self.rough and self.sensitivities.shape[1] > 1 and self.trajectory.skips_no_lines()
        ):
            return self.columns
        return self.with_coils(_one_coil(self.sensitivities)).columns

    def without_decay(self) -> Self:
        model = super().without_decay()
        kept = vars(self).keys() & {"columns", "normal_columns"}  # neither knows of time
        vars(model).update({name: vars(self)[name] for name in kept})
        return model

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "CartesianJacobian":
        return CartesianJacobian(self, tissue, free, partners)


class CartesianJacobian(TabulatedJacobian):
    _base: CartesianModel

    def _keep(self, coefficients: Rows) -> None:
        self._packed = self._base.normal_columns.packed(coefficients, self._overlaps.shape[1])
        self._leading = self._packed.leading(self._normal_rank(self._base.table.rank_for(_ROUGH)))

    @cached_property
    def _readouts(self) -> ReadoutEncoding:
        kx = np.round(self._base.trajectory.kx[0]).astype(np.int64)
        polynomials = [term.polynomial for term in self._terms]
        return ReadoutEncoding(self._base.voxels, kx, polynomials, self._base.columns.order)

    def _encode(self, weights: list[Complex], out: Complex) -> None:
        hybrids = self._base.columns.hybrids(len(weights))
        for term, own, hybrid in zip(self._terms, weights, hybrids, strict=True):
            self._base.columns.forward(self._packed.leading(term.rank), own, hybrid)
        self._readouts.forward(hybrids, out)

    def _decode(self, samples: Complex) -> list[Complex]:
        hybrids = self._base.columns.hybrids(len(self._terms))
        self._readouts.adjoint(samples, hybrids)
        return [
            self._base.columns.adjoint(self._packed.leading(term.rank), hybrid)
            for term, hybrid in zip(self._terms, hybrids, strict=True)
        ]

    def normal(self, weights: Real) -> Real:
        width, frame = self._base.voxels.shape[1], self.frame
        if not (self.decays_slightly and self._base.trajectory.shape[1] == width):
            return frame.packed(self.adjoint(self.forward(frame.unpacked_complex(weights))))
        return self._base.normal_columns.normal(self._leading, weights, width)

    def band(self, width: int) -> Callable[[slice], Real]:
        model = self._base
        fewer = self._packed.leading(self._normal_rank(model.table.rank_for(_ROUGH_BAND)))
        return model.normal_columns.band(fewer, width, model.trajectory.shape[1])

    def spectrum(self) -> None:
        return None


def _one_coil(sensitivities: Complex) -> Complex:
    """(voxel, 1) a coil that sees the same step in phase from each voxel to the next as all do."""
    conjugates = sensitivities.conj()
    steps = np.sign(np.einsum("vc,vc->v", conjugates[:-1], sensitivities[1:], dtype=complex))
    size = np.sqrt(np.einsum("vc,vc->v", conjugates, sensitivities).real)
    return np.asarray((size * np.cumprod(np.append(1, np.where(steps, steps, 1))))[:, None])
