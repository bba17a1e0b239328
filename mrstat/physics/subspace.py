"""A table's basis, turned to suit the tissue that a fit has found.

A table spans any tissue under any B1. One object's echoes c lie close to a far smaller subspace,
whose axes are the leading eigenvectors of

    G = sum_v |rho_v|^2 (c c^T + d^2 |c|^2 sum_p u_p u_p^T) / sum_v |rho_v c|^2  +  g E

u_p is what is new in a voxel's derivative p, at unit length, so the slight differences by which a
fit tells its parameters apart are kept. They count most in the first axes, which steer the steps.
E is the table's own spectrum, for tissue that the voxels looked at do not have, or not yet.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Real

LEADING = 8  # axes, with which a rough Hessian makes do
_IN_LEADING, _IN_REST, _ANY_TISSUE = 0.3, 0.02, 0.05  # d for those and for the rest, and g
_NO_EFFECT = 1e-3  # of the echoes: a derivative with less that is new determines nothing


@dataclass(frozen=True, eq=False)
class Subspace:
    axes: Real
    """(the table's rank, axis) the most needed first."""
    truncation: Real
    """(axis,) relative RMS error of the echoes from keeping only 1, 2, ... of them."""

    @classmethod
    def of(cls, rows: Real, truncation: Real) -> Self:
        """`rows` (voxel, row, rank) are rho c and its derivatives. `truncation` is the table's."""
        rows = rows / np.linalg.norm(rows[:, 0])
        gram = rows @ rows.mT
        energies = gram[:, :1, :1] + 1e-30
        lower = np.linalg.cholesky(gram / energies + _NO_EFFECT**2 * np.eye(rows.shape[1]))
        units = np.linalg.inv(lower) @ rows
        echoes, slopes = (
            each.T @ each for each in (units[:, 0], units[:, 1:].reshape(-1, rows.shape[2]))
        )
        axes = np.linalg.eigh(echoes + _IN_LEADING**2 * slopes)[1]
        rest, spectrum = axes[:, :-LEADING], np.diag(-np.diff(truncation**2, prepend=1))
        gram = rest.T @ (echoes + _IN_REST**2 * slopes + _ANY_TISSUE * spectrum) @ rest
        rest[:] = rest @ np.linalg.eigh(gram)[1]
        left_out = np.append(0, np.cumsum(np.sum((rows[:, 0] @ axes) ** 2, axis=0))[:-1])
        return cls(axes[:, ::-1].astype(np.float32), np.sqrt(left_out[::-1]))

    def error(self, echoes: Real, rank: int) -> float:
        """Relative, of `echoes` (voxel, the table's rank) on that many axes."""
        return float(np.linalg.norm(echoes @ self.axes[:, rank:]) / np.linalg.norm(echoes))
