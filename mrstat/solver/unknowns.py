"""The solver's vector x, and the tissue that it stands for.

x lists, voxel by voxel, a complex amplitude and the coordinates that are fitted per voxel. If B1
has a smooth field, its coefficients follow. *Fields* are the same for each voxel, with the smooth
field evaluated there as their last entry.

A change of B1 is almost undone by a change of T2, which leaves the cost a long, narrow valley. With
a smooth B1 the voxels' unknowns are therefore sheared, so that they stay put along that valley:

    theta = u + slope * log B1,        log B1 = smooth field + the voxel's own departure
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.physics.tissue import LIMITS, PARAMETERS, Parameter, Tissue
from mrstat.solver.smooth import SmoothField


@dataclass(frozen=True, eq=False)
class Unknowns:
    start: Tissue
    """Also gives the parameters that are not fitted."""
    per_voxel: tuple[Parameter, ...]
    smooth_b1: SmoothField | None = None
    valley: Real | None = None
    """(len(per_voxel) - 1,) the slope of each coordinate against log B1, which must come last."""
    b0_range: tuple[float, float] = (0, 0)
    """Hz"""

    @property
    def stride(self) -> int:
        """Unknowns per voxel."""
        return 2 + len(self.per_voxel)

    @property
    def size(self) -> int:
        return len(self.start) * self.stride + (self.smooth_b1.order**2 if self.smooth_b1 else 0)

    @cached_property
    def shear(self) -> Real:
        """(len(per_voxel), field - 2) takes the fields after the amplitude to coordinates."""
        shear = np.eye(len(self.per_voxel), len(self.per_voxel) + bool(self.smooth_b1))
        if self.smooth_b1 and self.valley is not None:
            shear[:, -2:] = np.append(self.valley, 1)[:, None]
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
        for name, values in zip(self.per_voxel, self.shear @ fields[:, 2:].T, strict=True):
            coordinates[PARAMETERS.index(name)] = np.clip(values, *self._limits(name))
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

    @cached_property
    def bounds(self) -> tuple[Real, Real]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for index, name in enumerate(self.per_voxel, 2):
            self.split(lower)[0][:, index], self.split(upper)[0][:, index] = self._limits(name)
        return lower, upper

    def _limits(self, name: Parameter) -> Real:
        return np.array(self.b0_range) if name == "b0" else np.log(LIMITS[name])
