"""Whether a volume's tissue with a short T1 is fat: the one factor a of `fat_correction.py`.

The scalp's fat is bright and near the coils, and a scattered sampling spreads what is not explained
of it over the whole brain. The samples are linear in a.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mrstat.fit.objective import Fit, Term
from mrstat.fit.task import Task
from mrstat.solver.problem import Iterate, energy

_MOST = 1.5  # of a, since the voxels that fat fills in part have too long a T1 to get all of theirs
_SETTLED = 0.002  # the gain of a step that is not worth taking


@dataclass(frozen=True)
class VolumeFat(Term):
    name = "fat"
    factor: float = 0.0
    is_settled: bool = True

    @classmethod
    def of(cls, task: Task) -> Self:
        return cls(is_settled="t1" not in task.free)

    def updated(self, fit: Fit) -> tuple[Self, Iterate]:
        point, problem, tables = fit.point, fit.point.problem, fit.tables
        if not (tables and tables.table.fat and "t1" in fit.task.free):
            return type(self)(), point
        slope = problem.model.with_spline(tables.table.fat.leading(tables.table.rank))
        effect = slope.at(point.tissue).forward(point.density[:, None])
        step = -np.vecdot(effect, point.residual).real.sum(dtype=float) / (energy(effect) + 1e-30)
        factor = float(np.clip(self.factor + step, 0, _MOST))
        if (factor - self.factor) ** 2 * energy(effect) < _SETTLED * fit.excess * effect.size:
            return type(self)(self.factor), point
        problem = replace(problem, model=tables.with_fat(problem.model, factor))
        return type(self)(factor, False), Iterate(problem, point.x)

    def record(self, fit: Fit) -> dict[str, Any]:
        return {"fat_factor": round(self.factor, 3)}
