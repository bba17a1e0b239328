"""Fields that vary slowly over the slice: sums of the lowest cosines along phase and read."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.voxels import Voxels


@dataclass(frozen=True, eq=False)
class SmoothField:
    voxels: Voxels
    along_phase: Real
    """(phase, order)"""
    along_read: Real
    """(read, order)"""

    @classmethod
    def over(cls, voxels: Voxels, order: int, margin: float = 0.0) -> Self:
        """The cosines span the box around the voxels and `margin` times its size on each side.

        Every cosine is flat at the ends of that span; a margin lets the field slope at the edge.
        """

        def cosines(index: Real, size: int) -> Real:
            position = (np.arange(size) - index.min() + 0.5) / (np.ptp(index) + 1)
            position = (position + margin) / (1 + 2 * margin)
            return np.cos(np.pi * np.outer(position, np.arange(order)))

        (rows, columns), whole = voxels.shape, voxels.whole
        return cls(voxels, cosines(whole.row, rows), cosines(whole.column, columns))

    @property
    def order(self) -> int:
        return int(self.along_phase.shape[1])

    @property
    def frequencies(self) -> Real:
        """(order^2,) half cycles over the span."""
        return np.asarray(np.hypot(*np.indices((self.order, self.order))).ravel())

    def values(self, coefficients: Complex) -> Complex:
        """(voxel,) from (order^2,)."""
        square = coefficients.reshape(self.order, self.order)
        return self.voxels.pick(self.along_phase @ square @ self.along_read.T)

    def adjoint(self, values: Complex) -> Complex:
        projected: Complex = self.along_phase.T @ self.voxels.image(values) @ self.along_read
        return self.voxels.team.total(projected.ravel())

    def gram(self, weights: Real) -> Real:
        """(order^2, order^2) `adjoint` after `values`, with `weights` (voxel,) between them."""
        pairs = self.along_phase[:, :, None] * self.along_phase[:, None]
        return self.across_columns(np.tensordot(self.voxels.image(weights), pairs, (0, 0)))

    def across_columns(self, by_column: Real) -> Real:
        """(order^2, order^2) from each column's matrix (read, order, order) over `along_phase`."""
        pairs = self.along_read[:, :, None] * self.along_read[:, None]
        own = np.tensordot(by_column, pairs, (0, 0)).transpose(0, 2, 1, 3)
        return self.voxels.team.total(own.reshape(self.order**2, -1))
