"""The chain rule from the solver's fields to the weights of a model's atoms.

The density is rho = a g(theta), for the amplitude a. With g = 1 / |m(theta)|, a is the size of the
voxel's signal and no longer has to follow T1 and T2, which makes the problem far more linear.

    weights = mix @ (da g, rho du_1, rho du_2, ...),     d theta = shear @ du

`mix` is real. Its first row holds d log g, and the others the shear.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from mrstat.arrays import Complex, Real
from mrstat.parallel import kernel

# The unit of density is arbitrary. This one makes a unit change of the amplitude about as large a
# change of signal as a unit change of log T2, which plain conjugate gradients need.
PLAIN_GAIN = 0.3


@dataclass(frozen=True, eq=False)
class Chain:
    gain: Real
    """(voxel,) g"""
    density: Complex
    """(voxel,) rho"""
    mix: Real
    """(voxel, row, field - 1)"""
    dtype: DTypeLike
    """Of the atoms' weights."""

    @classmethod
    def of(cls, amplitude: Complex, shear: Real, overlaps: Real | None, dtype: DTypeLike) -> Self:
        """`overlaps` (voxel, row) are the atoms', or None for a constant g."""
        gain = np.full(amplitude.size, PLAIN_GAIN)
        mix = np.zeros((amplitude.size, *np.add(shear.shape, 1)))
        mix[:, 0, 0], mix[:, 1:, 1:] = 1, shear
        if overlaps is not None:
            gain = overlaps[:, 0] ** -0.5
            mix[:, 0, 1:] = -(overlaps[:, 1:] / overlaps[:, :1]) @ shear
        return cls(gain, amplitude * gain, mix, dtype)

    def forward(self, fields: Real) -> Complex:
        """Weights (voxel, row) for a change of the fields (voxel, field)."""
        weights = np.empty(self.mix.shape[:2], self.dtype)
        _forward(self.gain, self.density, self.mix, fields, weights)
        return weights

    def adjoint(self, weights: Complex) -> Real:
        fields = np.empty((len(weights), self.mix.shape[2] + 1))
        _adjoint(self.gain, self.density, self.mix, weights.astype(self.dtype, copy=False), fields)
        return fields


@kernel
def _forward(gain: Real, density: Complex, mix: Real, fields: Real, out: Complex) -> None:
    for v in range(len(out)):
        for row in range(out.shape[1]):
            change = 0.0
            for k in range(1, mix.shape[2]):
                change += mix[v, row, k] * fields[v, k + 1]
            out[v, row] = density[v] * change
        out[v, 0] += gain[v] * complex(fields[v, 0], fields[v, 1])


@kernel
def _adjoint(gain: Real, density: Complex, mix: Real, weights: Complex, out: Real) -> None:
    for v in range(len(out)):
        out[v, 0], out[v, 1] = gain[v] * weights[v, 0].real, gain[v] * weights[v, 0].imag
        for k in range(1, mix.shape[2]):
            total = 0.0
            for row in range(weights.shape[1]):
                total += mix[v, row, k] * (np.conj(density[v]) * weights[v, row]).real
            out[v, k + 1] = total
