"""The transmit field B1, as a smooth function of position.

B1 shows in the signal only through a slight change of shape that T1, T2 and density cannot copy.
A voxel that holds two tissues also has such a shape, and would pull the field far off. So the field
is moved by linear steps of its own, in which every voxel at an edge may depart from it freely:

    minimise |r + J (d voxels, departures, d field)|^2 / 2 + prior
             + sigma^2 / 4 (sum_v (departure_v / tau_v)^2 + sum_k (field_k / s_k)^2)

tau grows with the squared contrast to the neighbours, as a mixture's misfit does, and s falls with
spatial frequency. Only the field's change is kept; T1 and T2 follow it along the valley.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.arrays import Real
from mrstat.encoding.voxels import Voxels
from mrstat.physics.tissue import Parameter, Tissue
from mrstat.solver.preconditioner import Preconditioner
from mrstat.solver.problem import Fit, Penalties, Problem, typical_magnitude
from mrstat.solver.smooth import SmoothField
from mrstat.solver.steihaug import steihaug
from mrstat.solver.unknowns import Unknowns

_MARGIN = 0.2
_SPREAD, _CORNER = 0.15, 1.5  # s at zero frequency, and the frequency at which it has halved
_DEPARTURE = 30.0  # tau per squared contrast


@dataclass(frozen=True, eq=False)
class Transmit:
    field: SmoothField
    valley: Real
    """(per-voxel parameter,) the slope of each against log B1."""
    coefficients: Real
    """(order^2,) of log B1."""
    change: float = np.inf
    """RMS of the last step in log B1."""
    spread: float = np.inf
    """RMS standard deviation of log B1 over the object."""

    @classmethod
    def nominal(cls, voxels: Voxels, order: int, valley: Real) -> Self:
        return cls(SmoothField.over(voxels, order, _MARGIN), valley, np.zeros(order**2))

    def stepped(self, point: Fit, iterations: int) -> tuple[Self, Tissue]:
        """The field after one step from `point`, and the tissue that goes with it."""
        widened = self._widened(point)
        unknowns, model = widened.problem.unknowns, widened.quadratic()
        step = steihaug(
            model.gradient,
            model.hessian,
            model.precondition,
            radius=np.inf,
            iterations=iterations,
            tolerance=0.01,
        )
        change, x = unknowns.split(step.vector)[1], widened.x.copy()
        unknowns.split(x)[1][:] += change
        weights = np.abs(point.amplitude) ** 2
        mean_square = self.field.gram(weights / weights.sum())
        assert isinstance(model.precondition, Preconditioner)
        variance = np.sum(mean_square * model.precondition.schur_inverse) * point.misfit**2 / 2
        moved = replace(
            self,
            coefficients=self.coefficients + change,
            change=float(np.sqrt(change @ mean_square @ change)),
            spread=float(np.sqrt(variance)),
        )
        return moved, unknowns.unpack(x)[1]

    def _widened(self, point: Fit) -> Fit:
        """`point` with the field and the departures among its unknowns."""
        problem, field = point.problem, self.field
        per_voxel: tuple[Parameter, ...] = (*problem.unknowns.per_voxel, "b1")
        unknowns = Unknowns(point.tissue, per_voxel, field, self.valley, problem.unknowns.b0_range)
        x, pull = np.zeros((2, unknowns.size))
        local, coefficients = unknowns.split(x)
        local[:, :-1], coefficients[:] = problem.unknowns.split(point.x)[0], self.coefficients
        local[:, 2:-1] -= np.outer(field.values(self.coefficients), self.valley)
        unknowns.split(pull)[0][:, -1] = _departures(point) ** -2
        unknowns.split(pull)[1][:] = ((1 + (field.frequencies / _CORNER) ** 2) / _SPREAD) ** 2
        prior = problem.penalties.prior
        penalties = Penalties(prior and prior.with_free_field(), pull * point.misfit**2 / 2)
        # Decay during the readout would also tell T2 from B1, but the ringing of edges mimics it.
        model = problem.model.without_decay()
        return Fit(Problem(model, problem.samples, unknowns, True, penalties), x, point.residual)


def _departures(point: Fit) -> Real:
    """(voxel,) tau"""
    size = np.abs(point.amplitude)
    shape = point.tissue.coordinates[:2].T * [1, 0.5]
    contrast = np.zeros(size.size)
    for other in point.problem.model.voxels.neighbours.T:
        # Against air there is no second tissue.
        present = np.minimum(np.minimum(size, size[other]) / (0.2 * typical_magnitude(size)), 1)
        across = np.sum((shape[other] - shape) ** 2, axis=1) * present**2
        contrast = np.maximum(contrast, across)
        np.maximum.at(contrast, other, across)
    return np.minimum(_DEPARTURE * contrast + 1e-3, _DEPARTURE)
