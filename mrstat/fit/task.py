"""What a slice's fit is asked to do, in a form that can be shared out among ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.lanes import LANES
from mrstat.data.messages import Estimate
from mrstat.physics.signal_table import Ranges
from mrstat.physics.tissue import Parameter, Tissue
from mrstat.solver.schedule import Effort

Report = Callable[[int], None]
"""Takes the number of iterations done."""


@dataclass(frozen=True, eq=False)
class Head:
    """What every rank needs to know of the fit of a preview."""

    b1_coefficients: Real
    record: dict[str, float]


@dataclass(frozen=True, eq=False)
class HeadStart:
    """How far the fit came on a preview. Arrays are for all voxels, as in `Estimate`."""

    density: Complex
    tissue: Tissue
    sensitivities: Complex
    question: object
    """As `Task.question`."""
    head: Head


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    estimate: Estimate
    noise: float
    """Of one sample: measured if the slice has a noise scan, else an upper bound."""
    per_voxel: tuple[Parameter, ...]
    b1_order: int
    """Of the smooth field, or 0 for none."""
    shown: frozenset[Parameter]
    model: Literal["fast", "exact"]
    ranges: Ranges
    memory: float
    """Bytes, for the exact model."""
    precondition: bool
    prior: float
    uncertainty: bool
    effort: Effort
    head: Head | None = None

    @property
    def question(self) -> object:
        return self.per_voxel, self.b1_order, self.ranges

    def after(self, start: HeadStart | None) -> "Task":
        """This task, from where its preview's fit ended."""
        if not start or start.question != self.question:
            return self
        estimate = replace(
            self.estimate,
            density=start.density,
            tissue=start.tissue,
            sensitivities=start.sensitivities,
        )
        return replace(self, estimate=estimate, head=start.head)

    def shared_out(self, ranks: int) -> list["Task"]:
        """Runs of whole columns with about equal numbers of voxels: `ranks` of them, or fewer."""
        estimate = self.estimate
        return [
            replace(
                self,
                estimate=replace(
                    estimate,
                    voxels=voxels,
                    density=estimate.density[part],
                    tissue=estimate.tissue[part],
                    sensitivities=estimate.sensitivities[part],
                ),
            )
            for voxels, part in estimate.voxels.shares(ranks, LANES if self.model == "fast" else 1)
        ]
