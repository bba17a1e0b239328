"""The MR-STAT least-squares problem.

    f(x) = |s(x) - d|^2 / 2 + R(x),     g = Re(J^H (s - d)) + R',     H = Re(J^H J) + R'' + mu D

J is the model's Jacobian after `Chain.forward`. R is the regulariser of the maps, plus any pull
of the unknowns towards a centre.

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
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.team import ALONE, Team
from mrstat.encoding.model import Jacobian, Model
from mrstat.physics.tissue import LOGARITHMIC, Tissue
from mrstat.solver.gauss_newton import Quadratic
from mrstat.solver.linear.chain_rule import PLAIN_GAIN, Chain
from mrstat.solver.linear.preconditioner import Preconditioner
from mrstat.solver.linear.smoothing import Smoothing
from mrstat.solver.linear.space import Space
from mrstat.solver.linear.steihaug import Operator
from mrstat.solver.regularisation import Regulariser
from mrstat.solver.unknowns import Unknowns
from mrstat.solver.unmeasured import Unmeasured

# Damping, as an inverse variance when the residual is taken for noise: one step may move a voxel's
# log T1 and log T2 by about 0.6.
_DAMPING = 3.0
# A step in a logarithm is wild at so many times the median one, within these: from where echoes are
# no longer linear in it, to well beyond what the damping is meant to allow.
_OVER_USUAL, _WILD = 20, (0.25, 1.0)
# On a wild voxel's damping: its steps become a tenth, at most twice, and each step forgives half.
_CAUTION, _MOST_CAUTION, _FORGIVENESS = 100.0, 1e4, 0.5
_CENTRE = 0.4  # of k-space along each axis, which leaves out the misfit of edges
_FAINT = 0.03  # of the typical amplitude, and less than any voxel that the maps show
_READOUTS = 128  # that one thread takes at a time
_AT_BOUND = 0.01  # a reflected step ends near a bound, and seldom on it


@dataclass(frozen=True, eq=False)
class Penalties:
    regulariser: Regulariser | None = None
    pull: Real | None = None
    """(unknown,) the curvature of a penalty that draws each unknown towards the `centre`."""
    centre: Real | float = 0.0
    unmeasured: Unmeasured | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    samples: Complex
    """(readout, coil, sample), scaled so that the density is about 1."""
    unknowns: Unknowns
    preconditioned: bool = True
    penalties: Penalties = Penalties()
    as_published: bool = False
    """True: the density itself is the unknown, and steps are not damped, as in the paper."""
    caution: Real | float = 1.0
    """(voxel,) a factor on the damping of each voxel's tissue."""
    scale: float = 1.0
    """The unit of the density and the samples, in that of the data."""

    def start(self, density: Complex) -> "Iterate":
        """The point with `density` (voxel,) and the unknowns' starting tissue."""
        if self.as_published:
            return Iterate(self, self.unknowns.pack(density / PLAIN_GAIN))
        unknowns = self.unknowns
        jacobian = self.jacobian(unknowns.unpack(unknowns.pack(density))[1])
        return Iterate(
            self, unknowns.pack(density * np.sqrt(jacobian.overlaps()[:, 0])), jacobian=jacobian
        )

    def jacobian(self, tissue: Tissue) -> Jacobian:
        """With a row for each kind of unknown."""
        shared = self.unknowns.shared
        return self.model.at(tissue, self.unknowns.free, shared.partners if shared else None)


class Iterate:
    """The problem at one value of the unknowns."""

    _is_revised = False

    def __init__(
        self,
        problem: Problem,
        x: Real,
        residual: Complex | None = None,
        jacobian: Jacobian | None = None,
    ) -> None:
        """Give the `residual` and the `jacobian` if they are known."""
        self.problem, self.x = problem, x
        unknowns = problem.unknowns
        self.amplitude, self.tissue = unknowns.unpack(x)
        self._jacobians = [jacobian] if jacobian else []  # which its copies share
        overlaps = None if problem.as_published else self.jacobian.overlaps()
        voxels, shared = problem.model.voxels, unknowns.shared
        frame, field = voxels.frame(problem.model.dtype), shared.field if shared else None
        self._space = Space(voxels, frame, unknowns.stride, field)
        self._chain = Chain.of(self._space, self.amplitude, unknowns.shear, overlaps)
        if shared:
            self._chain = replace(self._chain, robust_weights=shared.robust_weights)
        self.density = self._chain.density
        self.residual = (
            self.jacobian.forward(self.density[:, None]) if residual is None else residual
        )

        def squares(part: slice) -> float:
            if residual is None:
                self.residual[part] -= problem.samples[part]
            return energy(self.residual[part])

        total = sum(threaded_each(squares, blocks(len(self.residual), _READOUTS)))
        self.misfit = float(np.sqrt(total / self.residual.size))
        """The root mean square of the residual."""

    @property
    def jacobian(self) -> Jacobian:
        if not self._jacobians:
            self._jacobians.append(self.problem.jacobian(self.tissue))
        return self._jacobians[0]

    def release(self) -> None:
        """Frees the Jacobian, most of a volume's memory, until it is asked for again."""
        self._jacobians.clear()

    def moved(self, x: Real) -> Self:
        caution = np.maximum(self.problem.caution * _FORGIVENESS, 1)
        return type(self)(replace(self.problem, caution=caution), x)

    def closer(self, trial: Self) -> Self | None:
        """Damping the wild voxels is tried alone first, since a truer Hessian is far slower."""
        problem = self.problem
        moves = trial.tissue.largest_change(self.tissue, LOGARITHMIC)
        usual = np.median(self.team.joined(moves))
        wild = (moves > np.clip(_OVER_USUAL * usual, *_WILD)) & (problem.caution < _MOST_CAUTION)
        if not problem.as_published and self.team.add(wild.sum()):
            problem = replace(problem, caution=problem.caution * np.where(wild, _CAUTION, 1))
        if (problem is self.problem or self._is_revised) and (model := problem.model.closer()):
            problem = replace(problem, model=model)
        if problem is self.problem:
            return None
        same = self.jacobian if problem.model is self.problem.model else None
        point = type(self)(problem, self.x, self.residual, same)
        point._is_revised = True
        return point

    def under(self, penalties: Penalties) -> Self:
        """The same point with other penalties."""
        point = copy.copy(self)
        point.problem = replace(self.problem, penalties=penalties)
        for name in "smoothing", "cost":
            vars(point).pop(name, None)
        return point

    @property
    def team(self) -> Team:
        return self.problem.model.voxels.team

    @cached_property
    def at_bound(self) -> Boolean:
        """(voxel,) The pool does not count, since in fluid it has no effect and may drift."""
        unknowns, touching = self.problem.unknowns, np.zeros(len(self.tissue), bool)
        for name in set(unknowns.per_voxel) - {"pool"}:
            for limit in unknowns.limits(name):
                touching |= np.abs(self.tissue.coordinate(name) - limit) < _AT_BOUND
        return touching

    @cached_property
    def cost(self) -> float:
        penalties = self.problem.penalties
        cost = self.misfit**2 * self.residual.size / 2
        if penalties.regulariser:
            cost += penalties.regulariser.cost(self.problem.unknowns.split(self.x)[0])
        if penalties.pull is not None:
            offset = self.x - penalties.centre
            cost += self.pull_between(offset, offset) / 2
        if penalties.unmeasured:
            x = self._space.into(self.x)
            cost += self._space.dot(x, penalties.unmeasured.product(self._space, x)) / 2
        return cost

    def pull_between(self, left: Real, right: Real) -> float:
        """Their inner product under the pull's curvature."""
        local, shared = self.problem.unknowns.split(self.problem.penalties.pull * left * right)
        return self.team.add(local.sum()) + float(shared.sum())

    @cached_property
    def smoothing(self) -> Smoothing | None:
        return self._smoothing(bound=True)

    def _smoothing(self, bound: bool) -> Smoothing | None:
        regulariser, fields = (
            self.problem.penalties.regulariser,
            self.problem.unknowns.split(self.x)[0],
        )
        return regulariser.smoothing(fields, self._space.frame, bound) if regulariser else None

    def gradient(self) -> Real:
        return self._space.out_of(self._gradient())

    def _gradient(self) -> Real:
        space, gradient = self._space, self.pulled_back(self.residual)
        if self.smoothing:
            self.smoothing.add_product(space.split(space.into(self.x))[0], space.split(gradient)[0])
        if unmeasured := self.problem.penalties.unmeasured:
            gradient += unmeasured.product(space, space.into(self.x))
        pull, centre = self.problem.penalties.pull, self.problem.penalties.centre
        return gradient if pull is None else gradient + space.into(pull * (self.x - centre))

    @cached_property
    def central_powers(self) -> tuple[float, float, int]:
        """The mean squared residual and signal in the centre of k-space, and its sample count.

        Edges that fall between voxels leave their misfit far out in k-space, and mean no harm.
        """
        model = self.problem.model
        central = model.trajectory.within(_CENTRE, model.voxels.grid)
        near, count = central.any(axis=1), int(central.sum()) * self.residual.shape[1]
        residual, samples = (
            energy(part[near] * central[near, None]) / count
            for part in (self.residual, self.problem.samples)
        )
        return residual, samples, count

    @property
    def signal(self) -> float:
        """The root mean square of the samples that the voxels are to explain."""
        return float(np.sqrt(energy(self.problem.samples) / self.residual.size))

    def step_for(self, changes: Real) -> Real:
        """That of x, for `changes` (voxel, 1 + parameter) of log density and of its coordinates."""
        step, own = np.zeros(self.x.size), changes[:, 1:]
        local, count = self.problem.unknowns.split(step)[0], own.shape[1]
        amplitude = self.amplitude * (changes[:, 0] - np.vecdot(self._chain.slopes[:, :count], own))
        local[:, 0], local[:, 1], local[:, 2 : 2 + count] = amplitude.real, amplitude.imag, own
        return step

    def pushed_forward(self, step: Real) -> Complex:
        """J `step`, for one that is laid out as x."""
        weights = self._chain.forward(self._space.into(step))
        return self.jacobian.forward(self._space.frame.unpacked_complex(weights))

    def pulled_back(self, samples: Complex) -> Real:
        """Re(J^H samples), laid out as a `Quadratic`'s gradient."""
        vector = self._space.zeros()
        self._chain.add_adjoint(self._space.frame.packed(self.jacobian.adjoint(samples)), vector)
        return vector

    def quadratic(self) -> Quadratic:
        return self._quadratic(self._gradient(), True, self.smoothing)

    def curvature(self) -> Quadratic:
        """With no gradient or damping, and the regulariser's true curvature, not its bound."""
        return self._quadratic(self._space.zeros(), False, self._smoothing(bound=False))

    def _quadratic(self, gradient: Real, damped: bool, smoothing: Smoothing | None) -> Quadratic:
        problem, jacobian, chain, space = self.problem, self.jacobian, self._chain, self._space
        diagonal = (
            np.zeros(self.x.size) if problem.as_published and damped else self._damping(damped)
        )
        if problem.penalties.pull is not None:
            diagonal += problem.penalties.pull
        diagonal = space.into(diagonal)

        def hessian(vector: Real) -> Real:
            weights = jacobian.normal(chain.forward(vector))
            product = np.multiply(diagonal, vector, out=space.empty())
            chain.add_adjoint(weights, product)
            if smoothing:
                smoothing.add_product(space.split(vector)[0], space.split(product)[0])
            if problem.penalties.unmeasured:
                product += problem.penalties.unmeasured.product(space, vector)
            return product

        inverse: Operator = np.copy
        if problem.preconditioned or not damped:  # the setting is for steps alone
            inverse = Preconditioner(jacobian, chain, diagonal, smoothing)
        layout = space.dot, space.into, space.out_of
        return Quadratic(gradient, hessian, inverse, problem.unknowns.bounds, *layout)

    def _damping(self, damped: bool) -> Real:
        damping, size = np.zeros(self.x.size), np.abs(self.amplitude)
        local, coefficients = self.problem.unknowns.split(damping)
        typical = typical_magnitude(size, self.team)
        # An empty voxel keeps its tissue however small the residual gets.
        faint = _FAINT * typical
        empty = self.residual.shape[2] * faint**2 * np.exp(-(np.minimum(size / faint, 9) ** 2))
        # Undamped, a trace remains to keep the Hessian definite.
        tissue = empty + self.misfit**2 * (_DAMPING * self.problem.caution if damped else 0.1)
        for at, field in enumerate(local.T):
            field[:] = (self.misfit / typical) ** 2 if at < 2 else tissue
        if coefficients.size:  # the field and the mixtures have penalties of their own
            local[:, -1] = empty
        return damping


def typical_magnitude(values: Complex, team: Team = ALONE) -> float:
    """The mean magnitude, weighted by itself so that empty voxels do not count."""
    size = np.abs(values).astype(float)
    return team.add(np.sum(size**2)) / team.add(np.sum(size))


def energy(samples: Complex) -> float:
    """The sum of squared magnitudes, added up in double precision."""
    rows = np.ascontiguousarray(samples).reshape(len(samples), -1).view(samples.real.dtype)
    return float(np.vecdot(rows, rows).sum(dtype=float))
