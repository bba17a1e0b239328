"""The coils' sensitivities: smooth fields, in which the samples are linear."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.fit.objective import Fit, Term
from mrstat.fit.task import Task
from mrstat.solver.problem import Iterate
from mrstat.start import coils

# A step's gain. Where the coils fill gaps in k-space, the voxels take up most of their error.
# A step then gains little, although the maps are still biased.
_SETTLED, _SETTLED_UNFOLDING = 0.5, 0.025
_LEAST_WEIGHT = 0.1  # with none, the fields would run wild where no voxel is explained


@dataclass(frozen=True)
class Coils(Term):
    """Their values are in the problem's model."""

    name = "coils"
    is_settled: bool = True

    @classmethod
    def of(cls, task: Task) -> Self:
        return cls(task.estimate.sensitivities.shape[1] == 1)

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        point, model, x = fit.point, fit.point.problem.model, fit.point.x.copy()
        if model.sensitivities.shape[1] == 1:
            return self, point
        alone = model.with_coils(np.ones((len(model.voxels), 1))).without_decay().at(point.tissue)
        weights = np.maximum(fit.misfit.weights, _LEAST_WEIGHT)
        fields = coils.refined(
            model.sensitivities, point.density, alone, point.residual, model.voxels, weights
        )
        point.problem.unknowns.split(x)[0][:, :2] *= np.linalg.norm(fields, axis=1, keepdims=True)
        point.release()
        moved = Iterate(replace(point.problem, model=model.with_coils(coils.normalised(fields))), x)
        unfolds = model.voxels.planes > 1 or model.trajectory.acceleration > 1
        enough = _SETTLED_UNFOLDING if unfolds else _SETTLED
        return replace(self, is_settled=fit.gain(moved) < enough), moved
