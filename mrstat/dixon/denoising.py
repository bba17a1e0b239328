"""Averages each voxel with those neighbours that differ from it by no more than noise."""

import itertools

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.voxels import Voxels

_ALIKE = 2.0  # standard deviations of a difference


def denoised(
    voxels: Voxels, values: Complex, spread: Real, strength: float
) -> tuple[Complex, Real]:
    """`values` (voxel,) and their standard deviations, after a bilateral filter in each plane."""
    own, variance = values, spread**2 + 1e-30
    image, precision = (
        np.pad(voxels.team.total(voxels.image(each)).reshape(voxels.grid), ((0, 0), (1, 1), (1, 1)))
        for each in (values, 1 / variance)
    )
    (z, y, x), sums = voxels.places, np.zeros((3, own.size), own.dtype)
    for down, across in itertools.product(range(3), repeat=2):
        other, known = image[z, y + down, x + across], precision[z, y + down, x + across] + 1e-30
        allowed = (strength * _ALIKE) ** 2 * (variance + 1 / known) + 1e-300
        weight = np.minimum(known * variance, 1) * np.exp(-(np.abs(other - own) ** 2) / allowed / 2)
        sums += weight * other, weight, weight**2
    total = sums[1].real
    return sums[0] / total, spread * np.sqrt(sums[2].real) / total
