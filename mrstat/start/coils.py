"""Coil sensitivities from the scan itself.

Each is a smooth field, scaled so that the coils' squares sum to 1 at every voxel. The proton
density therefore keeps the root sum of squares of the receive fields.

A first estimate comes from low-resolution coil images. Once the tissue is roughly known, the
samples of each coil are linear in its field, and `refined` solves for the field by least squares.
"""

from dataclasses import dataclass

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.voxels import Voxels
from mrstat.encoding.model import Normal, normal_product
from mrstat.solver.smooth import SmoothField

_ORDER, _MARGIN = 14, 0.15  # more cosines than for B1, since a small coil's field falls steeply
_ROUGHNESS = 1e-7  # penalty on curvature, relative to the data; it decides where they are empty
_STEPS = 3  # few, since the fit refines the coils again in each of its rounds


def from_images(images: Complex, voxels: Voxels) -> Complex:
    """(voxel, coil) from low-resolution `images` (phase, read, coil)."""
    images = images / np.abs(images).max()
    coils = voxels.pick(images)
    reference = _aligned_phase(images, voxels)
    combined = np.linalg.norm(coils, axis=1) * reference
    fit = _Regression.weighted(voxels, np.abs(combined) ** 2)
    return normalised(np.stack([fit(combined.conj() * coil) for coil in coils.T], axis=1))


def _aligned_phase(images: Complex, voxels: Voxels) -> Complex:
    """(voxel,) the object's own phase where it changes faster than a smooth field can follow."""
    local = voxels.blurred(images, 2)
    return np.asarray(np.exp(1j * np.angle(np.vecdot(voxels.pick(local), voxels.pick(images)))))


def refined(
    sensitivities: Complex,
    density: Complex,
    jacobian: Normal,
    residual: Complex,
    voxels: Voxels,
    weights: Real | float = 1.0,
) -> Complex:
    """(voxel, coil) not yet normalised. `jacobian` are those of one uniform coil.

    `residual` (readout, coil, sample) is the model minus the data. A few steps of conjugate
    gradients suffice, preconditioned as if every voxel's signal were independent. Each voxel
    counts as far as `weights` (voxel,) says.
    """
    density = density * np.sqrt(weights)
    precondition = _Regression.weighted(voxels, np.abs(density) ** 2 * jacobian.overlaps()[:, 0])
    result = sensitivities.astype(complex)
    for coil, field in enumerate(result.T):
        gradient = (
            np.sqrt(weights) * density.conj() * jacobian.adjoint(residual[:, coil : coil + 1])[:, 0]
        )
        direction, previous = np.zeros_like(field), np.inf
        for _ in range(_STEPS):
            smoothed = precondition(gradient)
            if not (size := voxels.team.add(np.vdot(gradient, smoothed).real)) > 0:
                break
            direction = size / previous * direction - smoothed
            product = (
                density.conj() * normal_product(jacobian, (density * direction)[:, None])[:, 0]
            )
            distance = size / voxels.team.add(np.vdot(direction, product).real)
            field += distance * direction
            gradient, previous = gradient + distance * product, size
    return result


def normalised(sensitivities: Complex) -> Complex:
    size = np.linalg.norm(sensitivities, axis=1, keepdims=True)
    return np.asarray(sensitivities / np.maximum(size, 1e-30))


@dataclass(frozen=True, eq=False)
class _Regression:
    """The smooth field that fits values best, given them times their weights."""

    field: SmoothField
    inverse: Real
    """(size, size) of the normal equations."""

    @classmethod
    def weighted(cls, voxels: Voxels, weights: Real) -> "_Regression":
        extent = sorted(map(np.ptp, voxels.whole.places))[1] + 1  # a slice has no depth
        field = SmoothField.over(voxels, int(np.clip(extent // 3, 1, _ORDER)), _MARGIN)
        penalty = _ROUGHNESS * voxels.team.add(weights.sum()) * (field.frequencies**4 + 1e-3)
        return cls(field, np.linalg.inv(field.gram(weights) + np.diag(penalty)))

    def __call__(self, weighted: Complex) -> Complex:
        parts = self.field.adjoint(weighted).astype(complex).view(float).reshape(-1, 2)
        return self.field.values((self.inverse @ parts).view(complex)[:, 0])
