"""What a volume's model asks of its sampling: from basis images to samples, and back.

    s[n, c, i] = sum_j f_j[n, i] sum_k U[n, k] Fourier( S_c image_jk )(k[n, i])

f_j is the polynomial of decay term j, whose images are those of its leading basis functions.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.data.voxels import Voxels

Images: TypeAlias = Real
"""(basis function, row, 2, lane) in the voxels' frame."""


def by_image(voxels: Voxels, values: Complex) -> Images:
    """From (voxel, image)."""
    packed = voxels.frame().packed(values.astype(np.complex64, copy=False))
    images = simd.empty((values.shape[1], len(packed), 2), np.float32)
    images[:] = packed.swapaxes(0, 1)
    return images


def by_voxel(voxels: Voxels, images: Images) -> Complex:
    """(voxel, image)"""
    packed = voxels.frame().empty(len(images), 2)
    packed[:] = images.swapaxes(0, 1)
    return voxels.frame().unpacked_complex(packed)


Normal: TypeAlias = Callable[[Images], Images]


class Encoding(Protocol):
    def with_coils(self, sensitivities: Complex) -> "Encoding":
        """(voxel, coil)"""

    def forward(self, images: list[Images], polynomials: list[Real], out: Complex) -> None:
        """Into `out` (readout, coil, sample). Each of `polynomials` is (1 or readout, sample)."""

    def adjoint(self, samples: Complex, ranks: list[int], polynomials: list[Real]) -> list[Images]:
        """With that many basis functions for each term."""

    def normal(self, basis: Complex, count: int) -> Normal:
        """`adjoint` after `forward`, with no decay and another `basis` (readout, rank).

        It takes the first `count` coils, and may be a Hermitian approximation.
        """
