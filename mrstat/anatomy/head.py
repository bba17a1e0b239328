"""The maps that the anatomy is drawn from, as arrays over one slice or a whole volume."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from mrstat.compute.arrays import Boolean, Real
from mrstat.compute.filters import blurred
from mrstat.data.maps import Maps

NEEDED = frozenset({"t1", "t2", "pd", "fluid", "quality"})
_LARGEST_SECTION = 0.055  # m^2; a large head with its face and neck has 0.045


@dataclass(frozen=True, eq=False)
class Head:
    """Arrays are (plane, phase, read), and 0 where there is no signal."""

    times: Real
    """(..., 2) log T1 and log T2 of each voxel's larger compartment."""
    density: Real
    fluid: Real
    """Its share of the density."""
    quality: Real
    spacing: Real
    """(3,) m"""

    @classmethod
    def of(cls, planes: list[Maps]) -> Self:
        t1, t2, density, fluid, quality = (
            np.array([maps.images[name] for maps in planes], np.float32)
            for name in ("t1", "t2", "pd", "fluid", "quality")
        )
        shown = (t1 > 0) & (t2 > 0) & (density > 0) & np.isfinite(fluid + quality)
        times = np.log(np.where(shown[..., None], np.stack([t1, t2], -1), 1))
        geometry = planes[0].geometry
        spacing = np.array([geometry.thickness or max(geometry.spacing), *geometry.spacing])
        density, fluid, quality = (np.where(shown, each, 0) for each in (density, fluid, quality))
        return cls(times, density, fluid, quality, spacing)

    @cached_property
    def is_fluid(self) -> Boolean:
        """Where the `times` are those of fluid."""
        return self.fluid > 0.5

    @cached_property
    def is_tissue(self) -> Boolean:
        return (self.density > 0) & ~self.is_fluid

    def depth(self, inside: Boolean) -> Real:
        """m from the nearest voxel that is not `inside`. The head goes on beyond the planes."""
        padded = np.pad(inside, ((0, 0), (1, 1), (1, 1)))
        depths = scipy.ndimage.distance_transform_edt(padded, self.spacing)
        return np.asarray(depths[:, 1:-1, 1:-1], np.float32)

    def mean_around(self, values: Real, weights: Real | Boolean, width: float = 0) -> Real:
        """Weighted also by a Gaussian of that `width` in m, or of a voxel. 0 with no weight."""
        both = np.array([values * weights, weights], np.float32)
        for axis, step in enumerate(self.spacing, 1):
            both = blurred(
                both, (width or self.voxel_size) / step, (axis,) * (both.shape[axis] > 1)
            )
        return np.asarray(both[0] / np.maximum(both[1], 1e-20))

    @property
    def voxel_size(self) -> float:
        """m, within a plane."""
        return float(self.spacing[1:].max())


def filled(mask: Boolean) -> Boolean:
    """With the holes of each plane."""
    return np.asarray(scipy.ndimage.binary_fill_holes(mask, axes=(1, 2)))


def is_trunk(planes: list[Maps]) -> bool:
    """Whether most of them hold more than a head could. A liver has a pool as a brain does."""
    voxels = np.median([np.count_nonzero(each.images["pd"] > 0) for each in planes])
    return bool(voxels * np.prod(planes[0].geometry.spacing) > _LARGEST_SECTION)
