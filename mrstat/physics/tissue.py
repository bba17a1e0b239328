"""The parameters that decide a voxel's echoes, and the coordinates in which they are fitted."""

from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrstat.compute.arrays import Boolean, Complex, Integer, Real

Parameter: TypeAlias = Literal["t1", "t2", "b1", "b0"]
PARAMETERS: tuple[Parameter, ...] = ("t1", "t2", "b1", "b0")
RELAXATION = PARAMETERS[:2]

# What a fit may reach, in s, s and as a factor.
LIMITS: dict[Parameter, tuple[float, float]] = {
    "t1": (0.05, 6.0),
    "t2": (0.005, 3.0),
    "b1": (0.5, 1.5),
}
SHORTEST_T1 = 0.015  # s, for a scan that can tell it; a wider table costs the others time


@dataclass(frozen=True, eq=False)
class Tissue:
    """Derivatives are always with respect to `coordinates`, not to the values themselves."""

    coordinates: Real
    """(4, voxel): log T1, log T2, log B1, and B0 in Hz."""

    @classmethod
    def of(cls, t1: ArrayLike, t2: ArrayLike, b1: ArrayLike = 1.0, b0: ArrayLike = 0.0) -> Self:
        """From T1 (s), T2 (s), B1 (1 = nominal) and B0 (Hz), each a scalar or (voxel,)."""
        rows = np.broadcast_arrays(*(np.asarray(value, float) for value in (t1, t2, b1, b0)))
        coordinates = np.reshape(rows, (4, -1))
        coordinates[:3] = np.log(coordinates[:3])
        return cls(coordinates)

    def __len__(self) -> int:
        return int(self.coordinates.shape[1])

    def __getitem__(self, voxels: slice | Integer | Boolean) -> Self:
        return type(self)(self.coordinates[:, voxels])

    def values(self, parameter: Parameter) -> Real:
        """(voxel,) in s, s, as a factor or in Hz."""
        row: Real = self.coordinates[PARAMETERS.index(parameter)]
        return row if parameter == "b0" else np.exp(row)

    @property
    def decay_rate(self) -> Complex:
        """(voxel,) 1/s. Transverse magnetisation evolves as exp(-decay_rate t)."""
        return 1 / self.values("t2") + 2j * np.pi * self.values("b0")

    def decay_rate_slopes(self, free: tuple[Parameter, ...]) -> Complex:
        """(len(free), voxel) derivatives of `decay_rate`."""
        slopes = np.zeros((len(free), len(self)), complex)
        if "t2" in free:
            slopes[free.index("t2")] = -1 / self.values("t2")
        if "b0" in free:
            slopes[free.index("b0")] = 2j * np.pi
        return slopes
