"""What the later echoes of each pulse add to a voxel's water. See `dixon/model.py`."""

from dataclasses import dataclass, replace
from typing import Self

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.physics.fat import Spectrum


@dataclass(frozen=True, eq=False)
class Species:
    coils: Complex
    """(voxel, coil) the sensitivities, which all echoes share."""
    fat: Complex
    """(voxel,) its density."""
    rate: Complex
    """(voxel,) lambda = water's R2* + 2 pi i B0, in 1/s."""
    eddy: Real
    """(2,) rad that echoes which are read backwards have in the middle, and over the read axis."""
    fat_times: Real
    """(2,) log T1 and log T2 of all fat."""
    spectrum: Spectrum | None
    """None if the echoes cannot tell fat from water."""

    def __getitem__(self, voxels: Boolean) -> Self:
        return replace(self, coils=self.coils[voxels], fat=self.fat[voxels], rate=self.rate[voxels])

    def times(self, factor: Real | float) -> Self:
        """With its density in another unit."""
        return replace(self, fat=self.fat * factor)
