"""The starting proton density: the least-squares solution of M(theta_0) rho = d, by LSQR."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from mrstat.compute.arrays import Complex
from mrstat.encoding.model import Model
from mrstat.physics.tissue import Tissue


def least_squares_density(
    model: Model, tissue: Tissue, samples: Complex, iterations: int
) -> Complex:
    """(voxel,) from `samples` (readout, coil, sample).

    Few iterations are best: lines that were read at small flip angles converge last, and hold
    little but noise and the error of `tissue`.
    """
    atoms, trajectory, weights = (
        model.without_decay().at(tissue),
        model.trajectory,
        np.ones(1, np.float32),
    )
    if not trajectory.is_cartesian:  # evens out the density of samples, or it would take far longer
        weights = np.sqrt(np.hypot(trajectory.kx, trajectory.ky) + 0.25, dtype=np.float32)[:, None]
    operator = LinearOperator(
        (samples.size, len(tissue)),
        matvec=lambda density: (weights * atoms.forward(density.reshape(-1, 1))).ravel(),
        rmatvec=lambda flat: atoms.adjoint(weights * flat.reshape(samples.shape))[:, 0],
        dtype=np.complex64,
    )
    # The model works in single precision, whose range raw data of any scale could leave.
    scale = float(np.abs(samples).max())
    scaled = (weights * (samples.astype(complex) / scale).astype(np.complex64)).ravel()
    density: Complex = lsqr(operator, scaled, iter_lim=iterations, atol=1e-5, btol=1e-5)[0]
    return np.asarray(density.astype(complex) * scale)
