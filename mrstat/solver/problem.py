"""The MR-STAT least-squares problem.

    f(x) = |s(x) - d|^2 / 2,     g = Re(J^H (s - d)),     H = Re(J^H J) + mu D

J is the product of three maps: `Unknowns.fields`, `Chain.forward` and the model's atoms.

Where there is almost no signal, T1 and T2 hardly affect the cost, and a well-solved step would
throw them anywhere. The term mu D prevents that (Levenberg and Marquardt). It is proportional to
the mean squared residual, so it fades as the fit improves, and it never moves the minimum.
"""

from dataclasses import dataclass

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.encoding.model import Model
from mrstat.solver.chain import PLAIN_GAIN, Chain
from mrstat.solver.gauss_newton import Quadratic
from mrstat.solver.preconditioner import BAND_WIDTH, Preconditioner
from mrstat.solver.steihaug import Operator
from mrstat.solver.unknowns import Unknowns

# Damping, as inverse variances when the residual is taken for noise: one step may move a voxel's
# log T1 and log T2 by about 0.4, and its amplitude by the typical one.
_DAMPING = 6.0
_FAINT = 0.03  # of the typical amplitude


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    samples: Complex
    """(readout, coil, sample), scaled so that the density is about 1."""
    unknowns: Unknowns
    preconditioned: bool = True
    """False: the paper's unknowns, and plain conjugate gradients on Re(J^H J)."""

    def start(self, density: Complex) -> Real:
        """x for `density` (voxel,) and the unknowns' starting tissue."""
        if not self.preconditioned:
            return self.unknowns.pack(density / PLAIN_GAIN)
        sizes = np.sqrt(self.model.at(self.unknowns.start).overlaps()[:, 0])
        return self.unknowns.pack(density * sizes)

    def evaluate(self, x: Real) -> "Fit":
        return Fit(self, x)


class Fit:
    """The problem at one value of the unknowns."""

    def __init__(self, problem: Problem, x: Real) -> None:
        self._problem, self.x = problem, x
        unknowns = problem.unknowns
        self.amplitude, self.tissue = unknowns.unpack(x)
        self._atoms = problem.model.at(self.tissue, unknowns.free)
        overlaps = self._atoms.overlaps() if problem.preconditioned else None
        self._chain = Chain.of(self.amplitude, unknowns.shear, overlaps)
        self.density = self._chain.density
        self.residual = self._atoms.forward(self.density[:, None]) - problem.samples
        self.cost = energy(self.residual) / 2

    def quadratic(self) -> Quadratic:
        problem, atoms, chain = self._problem, self._atoms, self._chain
        unknowns = problem.unknowns
        gradient = unknowns.fields_adjoint(chain.adjoint(atoms.adjoint(self.residual)))
        damping = self._damping() if problem.preconditioned else np.zeros(self.x.size)

        def hessian(vector: Real) -> Real:
            weights = atoms.normal(chain.forward(unknowns.fields(vector)))
            return unknowns.fields_adjoint(chain.adjoint(weights)) + damping * vector

        inverse: Operator = np.copy
        if problem.preconditioned:
            band = atoms.band(BAND_WIDTH)
            inverse = Preconditioner(band, chain, problem.model.voxels, unknowns, damping)
        return Quadratic(gradient, hessian, inverse, unknowns.bounds(self.x))

    def _damping(self) -> Real:
        damping = np.full(self.x.size, 2 * self.cost / self.residual.size)
        local, coefficients = self._problem.unknowns.split(damping)
        size = np.abs(self.amplitude)
        typical = typical_magnitude(size)
        local[:, :2] /= typical**2
        local[:, 2:] *= _DAMPING
        coefficients *= len(local)
        # An empty voxel keeps its tissue however small the residual gets.
        faint = _FAINT * typical
        local[:, 2:] += self.residual.shape[2] * faint**2 * np.exp(-((size / faint) ** 2))[:, None]
        return damping


def typical_magnitude(values: Complex) -> float:
    """The mean magnitude, weighted by itself so that empty voxels do not count."""
    size = np.abs(values).astype(float)
    return float(np.sum(size**2) / np.sum(size))


def energy(samples: Complex) -> float:
    """The sum of squared magnitudes, added up in double precision."""
    return float(np.sum(samples.real**2 + samples.imag**2, dtype=float))
