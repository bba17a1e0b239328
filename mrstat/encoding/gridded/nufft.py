"""Basis images to samples on any trajectory.

s[n, i] = sum_k U[n, k] sum_r image_k(r) exp(-2 pi i k[n, i] . r)
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.gridded.convolution import Convolution
from mrstat.encoding.gridded.gridding import Gridding, Mixing
from mrstat.encoding.gridded.stacks import from_lanes, in_lanes
from mrstat.encoding.gridded.toeplitz import Toeplitz


class SubspaceNufft:
    """Images are (rank, phase, read)."""

    def __init__(self, basis: Complex, trajectory: Trajectory, shape: tuple[int, int]) -> None:
        """`basis` is (readout, rank)."""
        self._basis, self._trajectory, self._shape = basis, trajectory, shape
        self._toeplitz: dict[tuple[int, int], Callable[[int], Toeplitz]] = {}
        self._everywhere = Voxels.everywhere(shape)
        self.gridding = Gridding.of(self._turns, shape)

    @property
    def _turns(self) -> tuple[Real, Real]:
        path, (rows, columns) = self._trajectory, self._shape
        return np.broadcast_to(path.ky / rows, path.shape), np.broadcast_to(
            path.kx / columns, path.shape
        )

    @cached_property
    def _mixing(self) -> Mixing:
        return Mixing.plain(self._basis, self._trajectory.shape[1])

    def forward(self, images: Complex) -> Complex:
        """(readout, sample)"""
        return self.gridding.forward(in_lanes(images), self._mixing)

    def adjoint(self, samples: Complex) -> Complex:
        return from_lanes(self.gridding.adjoint(samples, self._mixing), self._basis.shape[1])

    def convolution(self, voxels: Voxels, rank: int) -> tuple[Convolution, int]:
        """`adjoint` after `forward` within `voxels`, and how many of `rank` images it takes."""
        box = int(np.ptp(voxels.whole.row)) + 1, int(np.ptp(voxels.whole.column)) + 1
        if box not in self._toeplitz:
            self._toeplitz[box] = cache(Toeplitz.of(self._basis, self._turns, box).leading)
        plans, matrices, rank = self._toeplitz[box](rank)
        return Convolution(voxels, plans, matrices), rank

    def normal(self, images: Complex) -> Complex:
        """`adjoint` after `forward`."""
        voxels, result = self._everywhere, np.zeros(images.shape, np.complex64)
        (convolution, rank), frame = self.convolution(voxels, len(images)), voxels.frame()
        convolution.apply(packed := frame.packed(voxels.pick(np.moveaxis(images[:rank], 0, 2))))
        result[:rank] = np.moveaxis(voxels.image(frame.unpacked_complex(packed)), 2, 0)
        return result

    @cached_property
    def density(self) -> Real:
        """(phase, read) of samples in k-space, as the leading images see it."""
        return self._trajectory.density(
            self._shape, np.sum(np.abs(self._basis[:, :3]) ** 2, axis=1)
        )
