"""What the solver asks of a signal model.

Sample i of readout n, in coil c, is a sum over voxels v:

    s[n, c, i] = sum_v rho_v S[v, c] m_v(n) exp(-2 pi i k[n, i] . r_v - t[n, i] lambda_v)

Here m is the echo train and lambda = 1 / T2 + 2 pi i B0. Call the factor of rho_v the voxel's
*atom*. A model at fixed tissue is a linear map from complex weights (voxel, row) to samples: row 0
weights the atom itself, and each further row its derivative for one free parameter, the change of
lambda included. The paper's M rho uses row 0 alone; J v and J^H v follow by the chain rule.
"""

from typing import Protocol

import numpy as np

from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.trajectory import Trajectory
from mrstat.encoding.voxels import Voxels
from mrstat.physics.tissue import Parameter, Tissue


class Atoms(Protocol):
    def forward(self, weights: Complex) -> Complex:
        """Samples (readout, coil, sample) from `weights` (voxel, row). Later rows may be absent."""

    def adjoint(self, samples: Complex) -> Complex:
        """Weights (voxel, row) from samples (readout, coil, sample)."""

    def normal(self, weights: Complex) -> Complex:
        """`adjoint(forward(weights))`, or a cheaper Hermitian approximation of it."""

    def overlaps(self) -> Real:
        """(voxel, row) the real inner product of the echo train with each row."""

    def band(self, width: int) -> Complex:
        """(voxel, width + 1, row, row) approximate inner products of voxel v with v + offset.

        The first factor is the conjugated one. Entries are scaled by `band_taper`.
        """


class Model(Protocol):
    @property
    def voxels(self) -> Voxels: ...

    @property
    def trajectory(self) -> Trajectory: ...

    @property
    def sensitivities(self) -> Complex:
        """(voxel, coil)"""

    def with_coils(self, sensitivities: Complex) -> "Model": ...

    def without_decay(self) -> "Model":
        """The model with every sample taken at the echo time."""

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: Integer | None = None
    ) -> Atoms:
        """`partners` (2, voxel) adds a last row: see `with_mixture`."""


def with_mixture(rows: Complex, partners: Complex, free: tuple[Parameter, ...]) -> Complex:
    """`rows` (voxel, row, time) and one more: what is new in the sum of two other voxels' echoes.

    That is the part of `partners` (voxel, time) that density, T1 and T2 cannot make, and so the
    shape that a voxel's signal takes on when it holds some of each.
    """
    own = rows[:, [0, 1 + free.index("t1"), 1 + free.index("t2")]]
    gram = (own.conj() @ own.mT).real.astype(float)
    gram += 1e-7 * gram[:, :1, :1] * np.eye(3)
    shares = np.linalg.solve(gram, np.vecdot(own, partners[:, None]).real[..., None])
    return np.concatenate([rows, partners[:, None] - shares.mT.astype(own.dtype) @ own], axis=1)


def band_taper(voxels: Voxels, width: int) -> Real:
    """(voxel, width + 1) a triangular window over distance in a column, and 0 between columns.

    Cutting a band out of a positive definite matrix need not leave one; this window does.
    """
    other = np.arange(len(voxels))[:, None] + np.arange(width + 1)
    inside = other < voxels.column_starts[voxels.column + 1][:, None]
    distance = voxels.row[np.where(inside, other, 0)] - voxels.row[:, None]
    return np.where(inside, np.maximum(0, 1 - distance / (width + 1)), 0)


def coil_overlap(sensitivities: Complex, width: int) -> Complex:
    """(voxel, width + 1) inner product over coils of voxel v with voxel v + offset."""
    padded = np.pad(sensitivities, ((0, width), (0, 0)))
    count = len(sensitivities)
    shifted = (padded[offset : offset + count] for offset in range(width + 1))
    return np.stack([np.vecdot(sensitivities, other) for other in shifted], axis=1)
