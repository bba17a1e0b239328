"""What the fast models share: the table's coefficients, and decay as a series in time.

s[n, c, i] = sum_j f_j(t[n, i]) sum_k U[n, k] Fourier( rho S_c c_k(theta) a_j(lambda) )
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.decay import decay_series
from mrstat.encoding.mixture import with_mixture
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import Parameter, Tissue

_SLIGHT_DECAY = 0.1  # over half a readout; the Hessian may then leave it out, which is far quicker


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


class TabulatedAtoms(ABC):
    def __init__(
        self,
        model: TabulatedModel,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        partners: list[Tissue] | None,
    ) -> None:
        self._base, self._free, self.frame = model, free, model.voxels.frame(model.dtype)
        slopes = tissue.decay_rate_slopes(free).T.astype(np.complex64)
        self._slopes = np.pad(slopes, ((0, 0), (0, int(bool(partners)))))
        self._overlaps = np.empty((len(tissue), 1 + self._slopes.shape[1]))

        def coefficients(voxels: slice) -> Real:
            rows = model.table.padded(tissue[voxels], free)
            if partners:
                first, second = (model.table.padded(each[voxels])[:, 0] for each in partners)
                rows = with_mixture(rows, first + second, free)
            self._overlaps[voxels] = np.vecdot(rows, rows[:, :1])
            return rows

        self._keep(coefficients)
        rate, time = tissue.decay_rate.astype(np.complex64), model.trajectory.time
        # A few voxels at the shortest T2 must not set the number of terms for all.
        typical, usual, high = np.percentile(model.voxels.team.joined(np.abs(rate)), (50, 75, 99))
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
        return rough if self._base.rough and "b1" not in self._free else self._base.table.rank

    @abstractmethod
    def _keep(self, coefficients: Callable[[slice], Real]) -> None:
        """Asks once for each voxel's (voxel, row, padded rank), in runs that stay in cache."""

    @abstractmethod
    def _encode(self, weights: list[Complex], out: Complex) -> None:
        """Into `out`: the sum over terms of their course times their weights' undecayed samples."""

    @abstractmethod
    def _decode(self, samples: Complex) -> list[Complex]:
        """The adjoint of `_encode`."""

    def forward(self, weights: Complex) -> Complex:
        model, weights = self._base, weights.astype(np.complex64)
        readouts, samples = model.trajectory.shape
        total = np.empty((readouts, model.sensitivities.shape[1], samples), np.complex64)
        change = np.einsum("vr,vr->v", weights[:, 1:], self._slopes[:, : weights.shape[1] - 1])
        decayed = [weights * term.factor[:, None] for term in self._terms]
        for term, own in zip(self._terms, decayed, strict=True):
            own[:, 0] += term.slope * change
        self._encode(decayed, total)
        return model.voxels.team.summed_in_place(total)

    def adjoint(self, samples: Complex) -> Complex:
        samples = np.ascontiguousarray(samples, np.complex64)
        total = np.zeros(self._overlaps.shape, np.complex64)
        change = np.zeros(len(total), np.complex64)
        for term, part in zip(self._terms, self._decode(samples), strict=True):
            total += part * term.factor.conj()[:, None]
            change += part[:, 0] * term.slope.conj()
        total[:, 1:] += self._slopes.conj() * change[:, None]
        return total

    def overlaps(self) -> Real:
        """Over every readout of the table, on which its basis is orthonormal."""
        return np.asarray(self._overlaps)
