"""The spatial part of the exact model, for one block of voxels.

    s[n, c, i] = sum_v a[v, n] S[v, c] exp(-2 pi i k[n, i] . r_v - t[n, i] lambda_v)

This and `FreeSums` evaluate every term, and hold no samples-by-voxels matrix. `ramp` is a
second amplitude that is multiplied by t[n, i]: it carries the derivative of lambda.
"""

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory


class LineSums:
    """For lines with one timing, where the exponential splits and the sum is a matrix product."""

    def __init__(
        self, trajectory: Trajectory, x: Real, y: Real, rate: Complex, sensitivities: Complex
    ) -> None:
        self._time = trajectory.time[0]
        lines, line = np.unique(trajectory.ky, return_inverse=True)
        self._across = np.exp(-2j * np.pi * np.outer(y, lines))[:, line.ravel()]
        along = np.exp(-2j * np.pi * x[:, None] * trajectory.kx - np.outer(rate, self._time))
        self._along = sensitivities[:, :, None] * along[:, None]

    def forward(self, amplitude: Complex, ramp: Complex | None) -> Complex:
        """Samples (readout, coil, sample) from (voxel, readout) amplitudes."""
        samples = np.tensordot(amplitude * self._across, self._along, (0, 0))
        if ramp is not None:
            samples += np.tensordot(ramp * self._across, self._along * self._time, (0, 0))
        return samples

    def adjoint(self, samples: Complex) -> tuple[Complex, Complex]:
        """The amplitude and the ramp, each (voxel, readout)."""
        along = np.stack([self._along, self._along * self._time]).conj()
        amplitude, ramp = np.tensordot(along, samples, ((2, 3), (1, 2))) * self._across.conj()
        return amplitude, ramp
