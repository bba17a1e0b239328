"""The chain rule from the solver's fields to the weights of a model's atoms.

The density is rho = a g(theta), for the amplitude a. With g = 1 / |m(theta)|, a is the size of the
voxel's signal and no longer has to follow T1 and T2, which makes the problem far more linear.

    weights = (da g + rho d log g, rho d theta),     d theta = shear @ du
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.compiling import Count, inlined, kernel, known

# The unit of density is arbitrary. This one makes a unit change of the amplitude about as large a
# change of signal as a unit change of log T2, which plain conjugate gradients need.
PLAIN_GAIN = 0.3


@dataclass(frozen=True, eq=False)
class Chain:
    gain: Real
    """(voxel,) g"""
    density: Complex
    """(voxel,) rho"""
    slopes: Real
    """(voxel, field - 2) of log g against each u."""
    shear: Real
    """(row - 1, field - 2)"""
    dtype: DTypeLike
    """Of the atoms' weights."""
    trust: Real | None = None
    """(voxel,) a factor on the last field."""

    @classmethod
    def of(cls, amplitude: Complex, shear: Real, overlaps: Real | None, dtype: DTypeLike) -> Self:
        """`overlaps` (voxel, row) are the atoms', or None for a constant g."""
        gain, slopes = np.full(amplitude.size, PLAIN_GAIN), np.zeros((amplitude.size, len(shear)))
        if overlaps is not None:
            gain, slopes = overlaps[:, 0] ** -0.5, overlaps[:, 1:] @ -shear / overlaps[:, :1]
        return cls(gain, amplitude * gain, slopes, shear, dtype)

    @property
    def mix(self) -> Real:
        """(voxel, row, field - 1) float32, with weights = mix @ (da g, rho du_1, rho du_2, ...)."""
        mix = np.zeros((self.gain.size, *np.add(self.shear.shape, 1)), np.float32)
        mix[:, 0, 0], mix[:, 0, 1:], mix[:, 1:, 1:] = 1, self.slopes, self.shear
        if self.trust is not None:
            mix[:, :, -1] *= self.trust[:, None]
        return mix

    def forward(self, fields: Real) -> Complex:
        """Weights (voxel, row) for a change of the fields (voxel, field)."""
        weights = np.empty((self.gain.size, 1 + len(self.shear)), self.dtype)
        if self.trust is not None:
            fields = np.column_stack([fields[:, :-1], fields[:, -1] * self.trust])
        _forward(
            known(len(self.shear)),
            self.shear,
            self.gain,
            self.density,
            self.slopes,
            fields,
            weights,
        )
        return weights

    def adjoint(self, weights: Complex) -> Real:
        fields = np.empty((len(weights), 2 + len(self.shear)))
        weights = weights.astype(self.dtype, copy=False)
        _adjoint(
            known(len(self.shear)),
            self.shear,
            self.gain,
            self.density,
            self.slopes,
            weights,
            fields,
        )
        if self.trust is not None:
            fields[:, -1] *= self.trust
        return fields


@kernel
def _forward(
    count: Count,
    shear: Real,
    gain: Real,
    density: Complex,
    slopes: Real,
    fields: Real,
    out: Complex,
) -> None:
    for v in range(len(out)):
        total = 0.0
        for row in range(len(count)):
            change = 0.0
            for k in range(len(count)):
                change += shear[row, k] * fields[v, k + 2]
            out[v, row + 1] = density[v] * change
            total += slopes[v, row] * fields[v, row + 2]
        out[v, 0] = gain[v] * complex(fields[v, 0], fields[v, 1]) + density[v] * total


@kernel
def _adjoint(
    count: Count,
    shear: Real,
    gain: Real,
    density: Complex,
    slopes: Real,
    weights: Complex,
    out: Real,
) -> None:
    for v in range(len(out)):
        out[v, 0], out[v, 1] = gain[v] * weights[v, 0].real, gain[v] * weights[v, 0].imag
        along = _along(density[v], weights[v, 0])
        for k in range(len(count)):
            total = slopes[v, k] * along
            for row in range(len(count)):
                total += shear[row, k] * _along(density[v], weights[v, row + 1])
            out[v, k + 2] = total


@inlined
def _along(density: complex, weight: complex) -> float:
    return density.real * weight.real + density.imag * weight.imag
