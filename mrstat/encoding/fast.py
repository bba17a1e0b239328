"""The exact model's sum for Cartesian data, in O(N log N).

    s[n, c, i] = sum_j L_j(t[n, i]) sum_k U[n, k] FFT2( rho S_c c_k(theta) exp(-t_j lambda) )

U and c come from the signal table, and L_j from the time segments. Both approximations are held to
a tolerance. No image is ever made from undersampled data.

Without decay during the readout, the FFT along it cancels in A^H A and columns decouple. `normal`
uses that while the decay is slight; `forward` and `adjoint` always keep it.
"""

import numpy as np
import scipy.fft

from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.columns import ColumnEncoding
from mrstat.encoding.model import with_mixture
from mrstat.encoding.segments import time_segments
from mrstat.encoding.trajectory import Trajectory
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import thread_count
from mrstat.physics.table import SignalTable
from mrstat.physics.tissue import Parameter, Tissue

_SEGMENT_TOLERANCE = 1e-3  # for the fastest-decaying voxel; typical tissue is 1000 times better
_SLIGHT_DECAY = 0.1


class FastModel:
    def __init__(
        self, table: SignalTable, trajectory: Trajectory, voxels: Voxels, sensitivities: Complex
    ) -> None:
        """`trajectory` must be Cartesian. `sensitivities` is (voxel, coil)."""
        self.table, self.trajectory, self.voxels = table, trajectory, voxels
        self.sensitivities = sensitivities
        ky = np.round(trajectory.ky[:, 0]).astype(np.int64)
        self.columns = ColumnEncoding(voxels, sensitivities, table.basis, ky)
        width = voxels.shape[1]
        kx = np.round(trajectory.kx[0]).astype(np.int64)
        self._index = kx % width
        self._centring = np.exp(2j * np.pi * kx * (width // 2) / width)
        self.reads_whole_lines = self._index.size == width

    def with_coils(self, sensitivities: Complex) -> "FastModel":
        return FastModel(self.table, self.trajectory, self.voxels, sensitivities)

    def without_decay(self) -> "FastModel":
        return FastModel(
            self.table, self.trajectory.instantaneous(), self.voxels, self.sensitivities
        )

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: Integer | None = None
    ) -> "FastAtoms":
        return FastAtoms(self, tissue, free, partners)

    def read_out(self, hybrid: Complex, weight: Complex) -> Complex:
        """(sample, coil, readout) from (column, coil, readout), times (readout, sample)."""
        lines = scipy.fft.fft(hybrid, axis=0, overwrite_x=True, workers=thread_count())
        samples: Complex = lines[self._index]
        samples *= (weight * self._centring).T[:, None].astype(np.complex64)
        return samples

    def read_in(self, samples: Complex, weight: Complex) -> Complex:
        """The adjoint of `read_out`."""
        lines = np.zeros((self.voxels.shape[1], *samples.shape[1:]), np.complex64)
        factor = (weight * self._centring).conj().T[:, None].astype(np.complex64)
        lines[self._index] = samples * factor
        hybrid: Complex = scipy.fft.ifft(
            lines, axis=0, norm="forward", overwrite_x=True, workers=thread_count()
        )
        return hybrid


class FastAtoms:
    def __init__(
        self,
        model: FastModel,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        partners: Integer | None,
    ) -> None:
        self._model = model
        self._coefficients = model.table.coefficients(tissue, free)
        rate, time = tissue.decay_rate, model.trajectory.time
        self._slopes = tissue.decay_rate_slopes(free).T
        if partners is not None:
            others = self._coefficients[partners, 0].sum(axis=0)
            self._coefficients = with_mixture(self._coefficients, others, free)
            self._slopes = np.pad(self._slopes, ((0, 0), (0, 1)))
        times, weights = time_segments(time, float(np.abs(rate).max()), _SEGMENT_TOLERANCE)
        self._segments = [
            (at, weight, np.exp(-at * rate)[:, None])
            for at, weight in zip(times, weights, strict=True)
        ]
        slight = np.median(np.abs(rate)) * np.abs(time).max() < _SLIGHT_DECAY
        self._decoupled = model.reads_whole_lines and slight

    def forward(self, weights: Complex) -> Complex:
        model = self._model
        ramp = -np.sum(weights[:, 1:] * self._slopes[:, : weights.shape[1] - 1], axis=1)

        def term(at: float, weight: Complex, decay: Complex) -> Complex:
            decayed = weights * decay
            decayed[:, 0] += at * ramp * decay[:, 0]
            return model.read_out(model.columns.forward(self._coefficients, decayed), weight)

        total = term(*self._segments[0])
        for segment in self._segments[1:]:
            total += term(*segment)
        return total.T

    def adjoint(self, samples: Complex) -> Complex:
        model = self._model
        transposed = np.ascontiguousarray(samples.T, np.complex64)
        total = np.zeros(self._coefficients.shape[:2], complex)
        for at, weight, decay in self._segments:
            hybrid = model.read_in(transposed, weight)
            part = model.columns.adjoint(self._coefficients, hybrid) * decay.conj()
            total += part
            total[:, 1:] -= at * self._slopes.conj() * part[:, :1]
        return total

    def normal(self, weights: Complex) -> Complex:
        if not self._decoupled:
            return self.adjoint(self.forward(weights))
        return self._model.voxels.shape[1] * self._model.columns.normal(self._coefficients, weights)

    def overlaps(self) -> Real:
        """Over every readout of the table, on which its basis is orthonormal."""
        return np.asarray(np.vecdot(self._coefficients[:, :1], self._coefficients), float)

    def band(self, width: int) -> Complex:
        band = self._model.columns.band(self._coefficients, width)
        band *= self._model.trajectory.shape[1]
        return band
