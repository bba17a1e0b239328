"""The MR-STAT least-squares problem.

    f(x) = |s(x) - d|^2 / 2 + R(x),     g = Re(J^H (s - d)) + R',     H = Re(J^H J) + R'' + mu D

J is the product of three maps: `Unknowns.fields`, `Chain.forward` and the model's atoms. R is the
prior on the maps, plus any pull of the unknowns towards 0.

Where there is almost no signal, T1 and T2 hardly affect the cost, and a well-solved step would
throw them anywhere. The term mu D prevents that (Levenberg and Marquardt). It is proportional to
the mean squared residual, so it fades as the fit improves, and it never moves the minimum.
A voxel that a failed step threw far is damped more for a while. In short scans a few such voxels of
fluid would otherwise shrink the trust region until all the others stand still.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.compute.team import ALONE, Team
from mrstat.encoding.model import Model
from mrstat.solver.chain_rule import PLAIN_GAIN, Chain
from mrstat.solver.gauss_newton import Quadratic
from mrstat.solver.preconditioner import Preconditioner
from mrstat.solver.prior import Prior, Smoothing
from mrstat.solver.steihaug import Operator
from mrstat.solver.unknowns import Unknowns

# Damping, as an inverse variance when the residual is taken for noise: one step may move a voxel's
# log T1 and log T2 by about 0.6.
_DAMPING = 3.0
_WILD = 1.0  # step in a logarithm: well beyond what the damping is meant to allow
# On a wild voxel's damping: its steps become a tenth, at most twice, and each step forgives half.
_CAUTION, _MOST_CAUTION, _FORGIVENESS = 100.0, 1e4, 0.5
_CENTRE = 0.4  # of k-space along each axis, which leaves out the misfit of edges
_FAINT = 0.03  # of the typical amplitude, and less than any voxel that the maps show
_AT_BOUND = 0.01  # a reflected step ends near a bound, and seldom on it


@dataclass(frozen=True, eq=False)
class Penalties:
    prior: Prior | None = None
    pull: Real | None = None
    """(unknown,) the curvature of a penalty that draws each unknown towards 0."""


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    samples: Complex
    """(readout, coil, sample), scaled so that the density is about 1."""
    unknowns: Unknowns
    preconditioned: bool = True
    """False: the paper's unknowns, and plain conjugate gradients on Re(J^H J)."""
    penalties: Penalties = Penalties()
    caution: Real | float = 1.0
    """(voxel,) a factor on the damping of each voxel's tissue."""

    def start(self, density: Complex) -> "Iterate":
        """The point with `density` (voxel,) and the unknowns' starting tissue."""
        if not self.preconditioned:
            return Iterate(self, self.unknowns.pack(density / PLAIN_GAIN))
        sizes = np.sqrt(self.model.at(self.unknowns.start).overlaps()[:, 0])
        return Iterate(self, self.unknowns.pack(density * sizes))


class Iterate:
    """The problem at one value of the unknowns."""

    def __init__(self, problem: Problem, x: Real, residual: Complex | None = None) -> None:
        """Give `residual` if it is known."""
        self.problem, self.x = problem, x
        unknowns = problem.unknowns
        self.amplitude, self.tissue = unknowns.unpack(x)
        partners = unknowns.shared.partners if unknowns.shared else None
        self.atoms = problem.model.at(self.tissue, unknowns.free, partners)
        overlaps = self.atoms.overlaps() if problem.preconditioned else None
        self._chain = Chain.of(self.amplitude, unknowns.shear, overlaps, problem.model.dtype)
        if unknowns.shared:
            self._chain = replace(self._chain, trust=unknowns.shared.trust)
        self.density = self._chain.density
        if residual is None:
            residual = self.atoms.forward(self.density[:, None])
            residual -= problem.samples
        self.residual = residual
        self.misfit = float(np.sqrt(energy(residual) / residual.size))
        """The root mean square of the residual."""

    def moved(self, x: Real) -> Self:
        caution = np.maximum(self.problem.caution * _FORGIVENESS, 1)
        return type(self)(replace(self.problem, caution=caution), x)

    def closer(self, trial: Self) -> Self | None:
        problem = self.problem
        if model := problem.model.closer():
            problem = replace(problem, model=model)
        moves = np.abs(trial.tissue.coordinates[:3] - self.tissue.coordinates[:3]).max(axis=0)
        wild = (moves > _WILD) & (problem.caution < _MOST_CAUTION)
        if problem.preconditioned and self.team.add(wild.sum()):
            problem = replace(problem, caution=problem.caution * np.where(wild, _CAUTION, 1))
        return None if problem is self.problem else type(self)(problem, self.x, self.residual)

    def under(self, penalties: Penalties) -> Self:
        """The same point with other penalties."""
        point = copy.copy(self)
        point.problem = replace(self.problem, penalties=penalties)
        vars(point).pop("_smoothing", None)
        return point

    @property
    def team(self) -> Team:
        return self.problem.model.voxels.team

    @cached_property
    def at_bound(self) -> Boolean:
        """(voxel,) The pool does not count, since in fluid it has no effect and may drift."""
        unknowns = self.problem.unknowns
        counted = unknowns.stride - (unknowns.per_voxel[-1:] == ("pool",))
        lower, upper = unknowns.bounds
        touching = unknowns.split((self.x < lower + _AT_BOUND) | (self.x > upper - _AT_BOUND))
        return np.asarray(touching[0][:, :counted].any(axis=1))

    @property
    def cost(self) -> float:
        penalties = self.problem.penalties
        cost = self.misfit**2 * self.residual.size / 2
        if penalties.prior:
            cost += penalties.prior.cost(self.problem.unknowns.split(self.x)[0])
        if penalties.pull is not None:
            cost += self.dot(penalties.pull, self.x**2) / 2
        return cost

    def dot(self, left: Real, right: Real) -> float:
        """Over the whole team. Every rank has its own voxels, but the same smooth field."""
        count = self.amplitude.size * self.problem.unknowns.stride
        shared = float(left[count:] @ right[count:])
        return self.team.add(float(left[:count] @ right[:count])) + shared

    @cached_property
    def _smoothing(self) -> Smoothing | None:
        prior = self.problem.penalties.prior
        return prior.smoothing(self.problem.unknowns.split(self.x)[0]) if prior else None

    def gradient(self) -> Real:
        gradient, split = self.pulled_back(self.residual), self.problem.unknowns.split
        if self._smoothing:
            split(gradient)[0][:] += self._smoothing.product(split(self.x)[0])
        pull = self.problem.penalties.pull
        return gradient if pull is None else gradient + pull * self.x

    @cached_property
    def central_powers(self) -> tuple[float, float, int]:
        """The mean squared residual and signal in the centre of k-space, and its sample count.

        Edges that fall between voxels leave their misfit far out in k-space, and mean no harm.
        """
        model = self.problem.model
        central = model.trajectory.within(_CENTRE, model.voxels.shape)
        near, count = central.any(axis=1), int(central.sum()) * self.residual.shape[1]
        residual, samples = (
            energy(part[near] * central[near, None]) / count
            for part in (self.residual, self.problem.samples)
        )
        return residual, samples, count

    def pulled_back(self, samples: Complex) -> Real:
        """Re(J^H samples)."""
        return self.problem.unknowns.fields_adjoint(
            self._chain.adjoint(self.atoms.adjoint(samples))
        )

    def quadratic(self, damped: bool = True) -> Quadratic:
        problem, atoms, chain = self.problem, self.atoms, self._chain
        unknowns, smoothing = problem.unknowns, self._smoothing
        diagonal = self._damping(damped) if problem.preconditioned else np.zeros(self.x.size)
        if problem.penalties.pull is not None:
            diagonal += problem.penalties.pull

        def hessian(vector: Real) -> Real:
            weights = atoms.normal(chain.forward(unknowns.fields(vector)))
            product = unknowns.fields_adjoint(chain.adjoint(weights))
            if smoothing:
                unknowns.split(product)[0][:] += smoothing.product(unknowns.split(vector)[0])
            return product + diagonal * vector

        inverse: Operator = np.copy
        if problem.preconditioned:
            inverse = Preconditioner(
                atoms, chain, problem.model.voxels, unknowns, diagonal, smoothing
            )
        return Quadratic(self.gradient(), hessian, inverse, unknowns.bounds, self.dot)

    def curvature(self) -> Quadratic:
        """`quadratic` with the prior's true curvature, in place of a bound on it."""
        model, unknowns = self.quadratic(damped=False), self.problem.unknowns
        if not (prior := self.problem.penalties.prior):
            return model
        excess = prior.overestimate(unknowns.split(self.x)[0])

        def hessian(vector: Real) -> Real:
            product = model.hessian(vector)
            unknowns.split(product)[0][:] -= excess(unknowns.split(vector)[0])
            return product

        return replace(model, hessian=hessian)

    def _damping(self, damped: bool) -> Real:
        damping = np.full(self.x.size, self.misfit**2)
        local, coefficients = self.problem.unknowns.split(damping)
        size = np.abs(self.amplitude)
        typical = typical_magnitude(size, self.team)
        local[:, :2] /= typical**2
        # Undamped, a trace remains to keep the Hessian definite.
        local[:, 2:] *= _DAMPING * np.reshape(self.problem.caution, (-1, 1)) if damped else 0.1
        if coefficients.size:  # the field and the mixtures have penalties of their own
            coefficients[:] = local[:, -1] = 0
        # An empty voxel keeps its tissue however small the residual gets.
        faint = _FAINT * typical
        local[:, 2:] += self.residual.shape[2] * faint**2 * np.exp(-((size / faint) ** 2))[:, None]
        return damping


def typical_magnitude(values: Complex, team: Team = ALONE) -> float:
    """The mean magnitude, weighted by itself so that empty voxels do not count."""
    size = np.abs(values).astype(float)
    return team.add(np.sum(size**2)) / team.add(np.sum(size))


def energy(samples: Complex) -> float:
    """The sum of squared magnitudes, added up in double precision."""
    rows = np.ascontiguousarray(samples).reshape(len(samples), -1).view(samples.real.dtype)
    return float(np.vecdot(rows, rows).sum(dtype=float))
