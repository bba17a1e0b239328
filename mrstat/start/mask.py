"""Which voxels hold signal."""

from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Boolean, Complex
from mrstat.compute.filters import averaged, dilated, largest_near, without_holes
from mrstat.data.messages import Estimate
from mrstat.data.voxels import Voxels
from mrstat.errors import InputError, NoSignalError
from mrstat.solver.problem import typical_magnitude

_NOISE_FACTOR = 2.5  # times the darkest voxels of the smoothed image, which air seldom reaches
_MOST_FOR_NOISE = 0.2  # of the typical magnitude: the darkest voxels may be tissue, not air


def masked(estimate: Estimate, threshold: float, margin: int) -> Estimate:
    voxels = estimate.voxels
    density = np.abs(estimate.density)
    if estimate.species:
        density += np.abs(estimate.species.fat) * np.sqrt(len(estimate.kspace.backwards))
    density = voxels.image(density).reshape(voxels.grid)
    of_scan = estimate.kspace.scan_density
    mask = voxels.mask & object_mask(density, threshold, margin, of_scan).reshape(voxels.shape)
    if of_scan and not mask.any():
        raise NoSignalError
    if not mask.any():
        raise InputError("The mask is empty. Lower mask.threshold, or drop the gadget mask.")
    return restricted(estimate, voxels.only(mask))


def restricted(estimate: Estimate, voxels: Voxels) -> Estimate:
    """`estimate` for some of its voxels."""
    keep = estimate.voxels.pick(voxels.mask)
    return replace(
        estimate,
        voxels=voxels,
        density=estimate.density[keep],
        tissue=estimate.tissue[keep],
        sensitivities=estimate.sensitivities[keep],
        species=estimate.species and estimate.species[keep],
    )


def object_mask(density: Complex, threshold: float, margin: int, least: float = 0.0) -> Boolean:
    """(..., phase, read) from a rough `density` image.

    `threshold` is a share of the typical magnitude, and is raised if the noise comes near it.
    That magnitude is at `least` as given, since in a nearly empty image it is that of the noise.
    Holes are filled and `margin` voxels added, for weak tissue and for the ringing of edges.
    """
    size = np.abs(density)
    typical = max(typical_magnitude(size), least)
    smooth = averaged(size)
    floor = min(_NOISE_FACTOR * np.percentile(smooth, 5), _MOST_FOR_NOISE * typical)
    level = max(threshold * typical, floor)
    bright = ((smooth > level / 2) & (size > level) & (smooth > floor)).reshape(
        -1, *size.shape[-2:]
    )
    planes = np.array([without_holes(dilated(without_holes(each), margin)) for each in bright])
    return np.asarray(planes | largest_near(bright.T, margin).T).reshape(size.shape)
