"""The transmit field B1, as a smooth function of position.

B1 shows in the signal only through a slight change of shape that T1, T2 and density cannot copy.
A voxel that holds two tissues also has such a shape, and would pull the field far off. So the field
is moved by linear steps of its own, in which every voxel may also hold a mixture of the neighbours
with the longest and the shortest T1:

    minimise |r + J (d voxels, mixtures, d field)|^2 / 2
             + sum_v (sigma mixture_v / tau)^2 / 4 + sum_k (sigma' field_k / s_k)^2 / 4

s falls with spatial frequency. sigma' grows beyond the residual's sigma as far as the model fails
to explain the data, which holds the field near nominal. Only the field's change is kept; T1 and T2
follow it along the valley.

A spoiled train's echoes ripple with B1, which gives the cost false minima a few percent apart. So J
is that of echoes smoothed along B1, and less so as the steps shrink. The residual is the true one.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.voxels import Voxels
from mrstat.fit.departures.misfit import Misfit
from mrstat.physics.tissue import LIMITS, PARAMETERS, Tissue
from mrstat.solver.gauss_newton import TIGHT
from mrstat.solver.linear.preconditioner import Preconditioner
from mrstat.solver.problem import Iterate, Penalties, Problem, typical_magnitude
from mrstat.solver.smooth import SmoothField
from mrstat.solver.unknowns import Shared

_MARGIN = 0.2  # of the object on each side, so that the field may slope at its edge
_OWN_B1 = 0.03  # in log B1; times twice tau, it is about s
_TIE = 0.03  # in log T1; partners this close are averaged, so that rounding does not choose
_SETTLED = 0.01  # step in log B1, which moves T2 by about 2 %
_OVERSHOT = 0.3  # of a step; if the next undoes more, the curvature was taken as too small
_RIPPLE = 0.1  # in log B1; a spoiled train's echoes are smooth over longer stretches
_STEPS_TO_COME = 3  # like the last, if that was larger
_SPREAD, _CORNER = 0.15, 1.5  # s at zero frequency, and the frequency at which it has halved
_FLUID_T2 = 0.4  # s, or twice the median, so that a phantom of water keeps a say
_MIXTURE = 3.0  # tau: wide for a share, so that the mixtures are almost free
_AIR = 0.2  # of the typical amplitude; a fainter voxel counts as air, whose tissue means nothing
# On objects that do not lie on the voxel grid, about this share of the unexplained energy
# mimics B1, and the field's error is about this times the unexplained share of the signal and
# B1's noise amplification, which is 43 under the paper's train.
_MIMICRY, _ERROR_PER_EXCESS = 5e-4, 5 / 43


@dataclass(frozen=True, eq=False)
class Transmit:
    field: SmoothField
    valley: Real
    """(per-voxel parameter,) the slope of each against log B1."""
    coefficients: Real
    """(order^2,) of log B1."""
    is_spoiled: bool = False
    """Echoes then ripple with B1. Fluid's hang on diffusion, flow and the finest sub-slices."""
    last: Real | None = None
    """(order^2,) the last step of the coefficients."""
    change: float = np.inf
    """RMS of the last step in log B1."""
    spread: float = np.inf
    """RMS standard deviation of log B1 over the object, from the noise."""

    @property
    def moving(self) -> bool:
        return self.change > max(2 * self.spread, _SETTLED)

    def uncertainty(self, unexplained: float, amplification: float) -> float:
        """Of log B1, from noise, the signal's `unexplained` share and steps yet to be taken."""
        remaining = _STEPS_TO_COME * self.change if self.moving else 0
        return math.hypot(self.spread, _ERROR_PER_EXCESS * amplification * unexplained, remaining)

    @classmethod
    def nominal(cls, voxels: Voxels, order: int, valley: Real) -> Self:
        return cls(SmoothField.over(voxels, order, _MARGIN), valley, np.zeros(order**2))

    def domed(self, middle: float, rim: float) -> Self:
        """The field that goes evenly from B1 in the `middle` of the object to that at its `rim`."""
        field, whole = self.field, self.field.voxels.whole
        places = np.array([whole.y, whole.x])
        own = np.array([field.voxels.y, field.voxels.x]) - places.mean(axis=1)[:, None]
        squares = np.sum(own**2, axis=0) / (2 * places.var(axis=1).sum())  # 1 at the rim of a disc
        # The slight penalty on curvature decides the field where there are no voxels.
        gram = field.gram(np.ones(len(squares))) + 1e-4 * len(whole) * np.diag(field.frequencies**4)
        wanted = np.log(middle) + squares * np.log(rim / middle)
        return replace(self, coefficients=np.linalg.solve(gram, field.adjoint(wanted)))

    def applied(self, tissue: Tissue) -> Tissue:
        coordinates = tissue.coordinates.copy()
        coordinates[2] = np.clip(self.field.values(self.coefficients), *np.log(LIMITS["b1"]))
        return Tissue(coordinates)

    def stepped(
        self, point: Iterate, noise: float, iterations: int, left: Misfit
    ) -> tuple[Self, Tissue]:
        """The field after one step from `point`, and the tissue that goes with it.

        Each voxel steers it as far as it is trusted, after what the fit has `left`.
        """
        if self.is_spoiled:
            t2 = point.tissue.values("t2")
            fluid = max(_FLUID_T2, 2 * float(np.median(point.team.joined(t2))))
            left = replace(left, trust=left.trust / (1 + (t2 / fluid) ** 4))
        widened = self._widened(point, noise, left)
        unknowns, model = widened.problem.unknowns, widened.quadratic()
        change, x = unknowns.split(model.step(iterations, TIGHT).vector)[1], widened.x.copy()
        weights = np.abs(point.amplitude) ** 2 * left.trust
        mean_square = self.field.gram(weights / self.field.voxels.team.add(weights.sum()))
        if self.last is not None:
            undone = -(change @ mean_square @ self.last) / self.change**2
            change = change / (1 + undone) if undone > _OVERSHOT else change
        unknowns.split(x)[1][:] += change
        assert isinstance(model.precondition, Preconditioner)
        variance = np.sum(mean_square * model.precondition.schur_inverse) * point.misfit**2 / 2
        moved = replace(
            self,
            coefficients=self.coefficients + change,
            last=change,
            change=float(np.sqrt(change @ mean_square @ change)),
            spread=float(np.sqrt(variance)),
        )
        return moved, unknowns.unpack(x)[1]

    def _widened(self, point: Iterate, noise: float, left: Misfit) -> Iterate:
        """`point` with the field and the mixtures among its unknowns."""
        problem, field = point.problem, self.field
        shared = Shared("b1", field, self.valley, _partners(point), left.trust)
        unknowns = replace(problem.unknowns, start=point.tissue, shared=shared)
        x, pull = np.zeros((2, unknowns.size))
        local, coefficients = unknowns.split(x)
        local[:, :-1], coefficients[:] = problem.unknowns.split(point.x)[0], self.coefficients
        local[:, 2:-1] -= np.outer(field.values(self.coefficients), self.valley)
        misfit, _, count = point.central_powers
        excess = max(misfit - noise**2, 0) * count * left.trusted_share
        spreads = _SPREAD / (1 + (field.frequencies / _CORNER) ** 2)
        unknowns.split(pull)[0][:, -1] = (point.misfit / _MIXTURE) ** 2 / 2
        unknowns.split(pull)[1][:] = (point.misfit**2 + _MIMICRY * excess) / spreads**2 / 2
        # No prior: it flattens ringing, and what it leaves mimics B1.
        penalties = Penalties(None, pull)
        # Decay during the readout would also tell T2 from B1, but the ringing of edges mimics it.
        model = problem.model.without_decay()
        if self.is_spoiled:
            model = model.smoothed_in_b1(min(_RIPPLE, self.change / 4))
        return Iterate(
            Problem(model, problem.samples, unknowns, True, penalties), x, point.residual
        )


def _partners(point: Iterate) -> list[Tissue]:
    """Within one voxel of each, the tissues with the longest and the shortest T1. Air has none.

    If T1 is held, T2 takes its place. A voxel at a bound is one that the model cannot explain.
    Its partners are itself at another B1, so that it does not steer the field.
    """
    own = point.problem.model.voxels
    size = own.with_halo(np.abs(point.amplitude))
    coordinates = own.with_halo(point.tissue.coordinates.T)
    present, found = size > _AIR * typical_magnitude(point.amplitude, own.team), []
    times = coordinates[:, PARAMETERS.index(point.problem.unknowns.per_voxel[0])]
    for sign in (1, -1):
        weights = np.exp(sign * times / _TIE) * np.where(present, 1, 1e-200)
        terms = own.halo.image(
            np.column_stack([coordinates, np.ones(size.size)]) * weights[:, None]
        )
        terms = np.pad(terms, ((1, 1), (1, 1), (0, 0)))
        terms = terms[:-2] + terms[1:-1] + terms[2:]
        sums = own.pick(terms[:, :-2] + terms[:, 1:-1] + terms[:, 2:])
        itself = point.tissue.coordinates + np.array([[0], [0], [_OWN_B1], [0], [0]])
        found.append(Tissue(np.where(point.at_bound, itself, (sums[:, :-1] / sums[:, -1:]).T)))
    return found
