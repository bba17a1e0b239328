"""The solver's vector x, and the tissue that it stands for.

x lists, voxel by voxel, a complex amplitude and the coordinates that are fitted per voxel. If B1
is a smooth field, its coefficients follow. *Fields* (voxel, 2 + len(free)) are the same with the
smooth field evaluated at each voxel.

A change of B1 is almost undone by a change of T2, which leaves the cost a long, narrow valley. With
a smooth B1 the voxels' unknowns are therefore sheared, so that they stay put along that valley:

    theta = u + slope * log B1
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.encoding.voxels import Voxels
from mrstat.physics.tissue import LIMITS, PARAMETERS, Parameter, Tissue


@dataclass(frozen=True, eq=False)
class SmoothField:
    """Products of the lowest cosines along phase and read, over the box around the voxels."""

    voxels: Voxels
    along_phase: Real
    """(phase, order)"""
    along_read: Real
    """(read, order)"""

    @classmethod
    def over(cls, voxels: Voxels, order: int) -> Self:
        def cosines(index: Real, size: int) -> Real:
            position = (np.arange(size) - index.min() + 0.5) / (np.ptp(index) + 1)
            return np.cos(np.pi * np.outer(position, np.arange(order)))

        rows, columns = voxels.shape
        return cls(voxels, cosines(voxels.row, rows), cosines(voxels.column, columns))

    @property
    def order(self) -> int:
        return int(self.along_phase.shape[1])

    def values(self, coefficients: Real) -> Real:
        """(voxel,) from (order^2,)."""
        square = coefficients.reshape(self.order, self.order)
        return self.voxels.pick(self.along_phase @ square @ self.along_read.T)

    def adjoint(self, values: Real) -> Real:
        projected: Real = self.along_phase.T @ self.voxels.image(values) @ self.along_read
        return projected.ravel()


@dataclass(frozen=True, eq=False)
class Unknowns:
    start: Tissue
    """Also gives the parameters that are not fitted."""
    per_voxel: tuple[Parameter, ...]
    smooth_b1: SmoothField | None = None
    valley: Real | None = None
    """(len(per_voxel),) the slope of each coordinate against the smooth log B1."""

    @property
    def free(self) -> tuple[Parameter, ...]:
        return (*self.per_voxel, "b1") if self.smooth_b1 else self.per_voxel

    @property
    def stride(self) -> int:
        """Unknowns per voxel."""
        return 2 + len(self.per_voxel)

    @property
    def size(self) -> int:
        return len(self.start) * self.stride + (self.smooth_b1.order**2 if self.smooth_b1 else 0)

    @cached_property
    def shear(self) -> Real:
        """(len(free), len(free)) takes the fields after the amplitude to tissue coordinates."""
        shear = np.eye(len(self.free))
        if self.smooth_b1 and self.valley is not None:
            shear[:-1, -1] = self.valley
        return shear

    def split(self, x: Real) -> tuple[Real, Real]:
        """Views of the voxels' part (voxel, stride) and of the smooth field's coefficients."""
        count = len(self.start) * self.stride
        return x[:count].reshape(-1, self.stride), x[count:]

    def pack(self, amplitude: Complex) -> Real:
        """x for `amplitude` (voxel,) and the starting tissue."""
        x = np.zeros(self.size)
        local = self.split(x)[0]
        local[:, 0], local[:, 1] = amplitude.real, amplitude.imag
        local[:, 2:] = self.start.coordinates[list(map(PARAMETERS.index, self.per_voxel))].T
        return x

    def unpack(self, x: Real) -> tuple[Complex, Tissue]:
        """The amplitude (voxel,) and the tissue."""
        fields = self.fields(x)
        coordinates = self.start.coordinates.copy()
        for name, values in zip(self.free, self.shear @ fields[:, 2:].T, strict=True):
            coordinates[PARAMETERS.index(name)] = np.clip(values, *np.log(LIMITS[name]))
        return fields[:, 0] + 1j * fields[:, 1], Tissue(coordinates)

    def fields(self, x: Real) -> Real:
        local, coefficients = self.split(x)
        if not self.smooth_b1:
            return local
        return np.column_stack([local, self.smooth_b1.values(coefficients)])

    def fields_adjoint(self, fields: Real) -> Real:
        x = np.empty(self.size)
        local, coefficients = self.split(x)
        local[:] = fields[:, : self.stride]
        if self.smooth_b1:
            coefficients[:] = self.smooth_b1.adjoint(fields[:, -1])
        return x

    def bounds(self, x: Real) -> tuple[Real, Real]:
        """The limits on x while the smooth field stays as it is in `x`."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        fields = self.fields(x)[:, 2:]
        shift = fields @ self.shear.T - fields
        for index, name in enumerate(self.per_voxel):
            for bound, limit in zip((lower, upper), np.log(LIMITS[name]), strict=True):
                self.split(bound)[0][:, 2 + index] = limit - shift[:, index]
        return lower, upper
