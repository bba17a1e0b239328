"""What the fast models share: the table's coefficients, and decay as a series in time.

s[n, c, i] = sum_j f_j(t[n, i]) sum_k U[n, k] Fourier( rho S_c c_k(theta) a_j(lambda) )
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeAlias

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lanes import LANES, dot
from mrstat.compute.spline import Spline
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.decay import decay_series
from mrstat.encoding.mixture import table_rows, with_mixture
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.subspace import LEADING
from mrstat.physics.tissue import Parameter, Tissue

_SLIGHT_DECAY = 0.1  # over half a readout; the Hessian may then leave it out, which is far quicker

Rows: TypeAlias = Callable[[slice | Integer], Real]
"""Gives (voxel, row, padded rank) for some voxels."""


@dataclass(frozen=True, eq=False)
class TabulatedModel:
    dtype: ClassVar[type] = np.complex64

    table: SignalTable
    trajectory: Trajectory
    voxels: Voxels
    sensitivities: Complex
    """(voxel, coil)"""
    noisy: bool = False
    """Whether the data's noise allows coarser approximations."""
    rough: bool = False
    """Whether `normal` may cut corners, such as the later basis functions."""

    def closer(self) -> Self | None:
        return replace(self, rough=False) if self.rough else None

    def with_coils(self, sensitivities: Complex) -> Self:
        return replace(self, sensitivities=sensitivities)

    def without_decay(self) -> Self:
        return replace(self, trajectory=self.trajectory.instantaneous())

    def with_spline(self, spline: Spline) -> Self:
        """A copy, since all that it has prepared from the basis still serves."""
        model = copy.copy(self)
        vars(model)["table"] = replace(self.table, spline=spline)
        return model

    def smoothed_in_b1(self, width: float) -> Self:
        table = self.table.smoothed_in_b1(width)
        return self if table.spline is self.table.spline else replace(self, table=table)


class TabulatedJacobian(ABC):
    def __init__(
        self,
        model: TabulatedModel,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        partners: list[Tissue] | None,
    ) -> None:
        self._base, self._free, self.frame = model, free, model.voxels.frame(model.dtype)
        single = replace(tissue, coordinates=tissue.coordinates.astype(np.float32))
        slopes = single.decay_rate_slopes(free)
        self._slopes = {row: own for row, own in enumerate(slopes, 1) if own.any()}
        """Of the decay rate, for the rows that change it."""
        self._overlaps = np.empty((len(tissue), 1 + len(slopes) + bool(partners)))

        def coefficients(voxels: slice | Integer) -> Real:
            rows = table_rows(model.table, tissue[voxels], free)
            if partners:
                first, second = (model.table.padded(each[voxels])[:, 0] for each in partners)
                rows = with_mixture(rows, first + second, free)
            overlaps = np.empty(rows.shape[:2])
            _with_first(rows.reshape(*rows.shape[:2], -1, LANES), overlaps)
            self._overlaps[voxels] = overlaps
            return rows

        self._keep(coefficients)
        rate, time = single.decay_rate, model.trajectory.time
        # A few voxels at the shortest T2 must not set the number of terms for all.
        sizes = np.sort(model.voxels.team.joined(np.abs(rate)))
        typical, usual, high = sizes[
            [int(share * sizes.size) for share in (0.5, 0.75, 0.99)]
        ].tolist()
        table = model.table
        # The series need be no better than the noise or the table allows.
        tolerance = max(5e-4 if model.noisy else 2e-5, table.truncation[-1] / 4)
        self._terms = decay_series(
            time,
            rate,
            (usual, high),
            tolerance,
            lambda share: table.rank_for(table.truncation[-1] / max(2 * share, 1e-30)),
        )
        self.decays_slightly = bool(typical * np.ptp(time) / 2 < _SLIGHT_DECAY)

    def _normal_rank(self, rough: int) -> int:
        """B1 shows only in the later basis functions, so it keeps them all."""
        rank, is_rough = self._base.table.rank, self._base.rough and "b1" not in self._free
        return min(max(rough, LEADING), rank) if is_rough else rank

    @abstractmethod
    def _keep(self, coefficients: Rows) -> None:
        """Asks once for each voxel's, in runs that stay in cache."""

    @abstractmethod
    def _encode(self, weights: list[Complex], out: Complex) -> None:
        """Into `out`: the sum over terms of polynomial times the weights' undecayed samples."""

    @abstractmethod
    def _decode(self, samples: Complex) -> list[Complex]:
        """The adjoint of `_encode`."""

    def forward(self, weights: Complex) -> Complex:
        model, weights = self._base, weights.astype(np.complex64, copy=False)
        readouts, samples = model.trajectory.shape
        total = np.empty((readouts, model.sensitivities.shape[1], samples), np.complex64)
        rows = self._slopes.keys() & range(weights.shape[1])
        change = sum(weights[:, row] * self._slopes[row] for row in sorted(rows))
        decayed = [weights * term.factor[:, None] for term in self._terms[1:]]
        for term, own in zip(self._terms[1:], decayed, strict=True):
            own[:, 0] += term.slope * change
        self._encode([weights, *decayed], total)  # the first term is 1
        return model.voxels.team.summed_in_place(total)

    def adjoint(self, samples: Complex) -> Complex:
        samples = np.ascontiguousarray(samples, np.complex64)
        total, *parts = self._decode(samples)
        for term, part in zip(self._terms[1:], parts, strict=True):
            change, factor = part[:, 0] * term.slope.conj(), term.factor.conj()
            for row, own in enumerate(total.T):
                own += part[:, row] * factor
                if row in self._slopes:
                    own += self._slopes[row].conj() * change
        return total

    def overlaps(self) -> Real:
        """Over every readout of the table, on which its basis is orthonormal."""
        return np.asarray(self._overlaps)


@kernel
def _with_first(rows: Real, out: Real) -> None:
    """`out` (voxel, row) gets the inner product of each of `rows` with its voxel's first."""
    for voxel in range(len(rows)):
        for row in range(rows.shape[1]):
            out[voxel, row] = dot(rows[voxel], 0, rows[voxel], row)
