"""Basis images to samples on any trajectory.

s[n, i] = sum_k U[n, k] sum_r image_k(r) exp(-2 pi i k[n, i] . r)
"""

from functools import cached_property

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory
from mrstat.encoding.gridded.gridding import Gridding
from mrstat.encoding.gridded.stacks import Stack, from_lanes, in_lanes
from mrstat.encoding.gridded.toeplitz import Toeplitz


class SubspaceNufft:
    """Images are (rank, phase, read), or a `Stack` of the first `rank` of them."""

    def __init__(self, basis: Complex, trajectory: Trajectory, shape: tuple[int, int]) -> None:
        """`basis` is (readout, rank)."""
        self._basis, self._trajectory, self._shape = basis, trajectory, shape
        self._convolutions: dict[tuple[int, int], Toeplitz] = {}
        self._gridding = Gridding.of(self._turns, shape)
        self._in_lanes: dict[int, Real] = {}

    @property
    def _turns(self) -> tuple[Real, Real]:
        path, (rows, columns) = self._trajectory, self._shape
        return np.broadcast_to(path.ky / rows, path.shape), np.broadcast_to(
            path.kx / columns, path.shape
        )

    def _leading(self, rank: int) -> Real:
        if rank not in self._in_lanes:
            self._in_lanes[rank] = in_lanes(self._basis[:, :rank].T)
        return self._in_lanes[rank]

    def encoded(self, images: Stack, rank: int) -> Complex:
        """(readout, sample)"""
        return self._gridding.forward(images, self._leading(rank))

    def decoded(self, samples: Complex, rank: int) -> Stack:
        """The adjoint of `encoded`."""
        return self._gridding.adjoint(samples, self._leading(rank))

    def convolved(self, images: Stack, rank: int) -> Stack:
        """`decoded` after `encoded`. The images may be any box, outside which they are empty."""
        if (shape := (images.shape[1], images.shape[2])) not in self._convolutions:
            self._convolutions[shape] = Toeplitz(self._basis, self._turns, shape)
        return self._convolutions[shape].applied(images, rank)

    def forward(self, images: Complex) -> Complex:
        return self.encoded(in_lanes(images), len(images))

    def adjoint(self, samples: Complex) -> Complex:
        rank = self._basis.shape[1]
        return from_lanes(self.decoded(samples, rank), rank)

    def normal(self, images: Complex) -> Complex:
        """`adjoint` after `forward`."""
        return from_lanes(self.convolved(in_lanes(images), len(images)), len(images))

    @cached_property
    def density(self) -> Real:
        """(phase, read) of samples in k-space, as the leading images see it."""
        return self._trajectory.density(
            self._shape, np.sum(np.abs(self._basis[:, :3]) ** 2, axis=1)
        )
