"""The spatial part of the exact model, for one block of voxels.

    s[n, c, i] = sum_v a[v, n] S[v, c] exp(-2 pi i k[n, i] . r_v - t[n, i] lambda_v)

Both classes evaluate every term of this sum and hold no samples-by-voxels matrix. `ramp` is a
second amplitude that is multiplied by t[n, i]: it carries the derivative of lambda.
"""

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.encoding.trajectory import Trajectory
from mrstat.parallel import kernel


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


class FreeSums:
    """For any trajectory."""

    def __init__(
        self, trajectory: Trajectory, x: Real, y: Real, rate: Complex, sensitivities: Complex
    ) -> None:
        self._path = np.stack(
            np.broadcast_arrays(trajectory.kx, trajectory.ky, trajectory.time), axis=-1, dtype=float
        )
        self._exponents = np.stack([-2j * np.pi * x, -2j * np.pi * y, -rate], axis=1)
        self._sensitivities = np.ascontiguousarray(sensitivities, complex)

    def forward(self, amplitude: Complex, ramp: Complex | None) -> Complex:
        both = np.stack([amplitude, 0 * amplitude if ramp is None else ramp], dtype=complex)
        readouts, count, _ = self._path.shape
        samples = np.zeros((readouts, self._sensitivities.shape[1], count), complex)
        _forward(self._path, self._exponents, self._sensitivities, both, samples)
        return samples

    def adjoint(self, samples: Complex) -> tuple[Complex, Complex]:
        both = np.zeros((2, len(self._exponents), len(self._path)), complex)
        samples = np.ascontiguousarray(samples, complex)
        _adjoint(self._path, self._exponents, self._sensitivities, samples, both)
        return both[0], both[1]


@kernel
def _encoding(point: Real, exponent: Complex) -> complex:
    factor: complex = np.exp(
        point[0] * exponent[0] + point[1] * exponent[1] + point[2] * exponent[2]
    )
    return factor


@kernel
def _forward(path: Real, exponents: Complex, coils: Complex, both: Complex, out: Complex) -> None:
    for n in range(path.shape[0]):
        for v in range(len(exponents)):
            for i in range(path.shape[1]):
                amplitude = both[0, v, n] + path[n, i, 2] * both[1, v, n]
                term = amplitude * _encoding(path[n, i], exponents[v])
                for c in range(coils.shape[1]):
                    out[n, c, i] += coils[v, c] * term


@kernel
def _adjoint(path: Real, exponents: Complex, coils: Complex, data: Complex, both: Complex) -> None:
    for n in range(path.shape[0]):
        for v in range(len(exponents)):
            for i in range(path.shape[1]):
                term = 0j
                for c in range(coils.shape[1]):
                    term += np.conj(coils[v, c]) * data[n, c, i]
                term *= np.conj(_encoding(path[n, i], exponents[v]))
                both[0, v, n] += term
                both[1, v, n] += path[n, i, 2] * term
