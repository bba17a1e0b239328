"""What a slice's fit is asked to do, in a form that can be shared out among ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from mrstat.compute.powers import sample_powers
from mrstat.data.messages import Estimate
from mrstat.errors import InputError, Warn
from mrstat.fit.tables import with_measured_ranges
from mrstat.physics.semisolid import KnownPool
from mrstat.physics.signal_table import Ranges
from mrstat.physics.tissue import Parameter
from mrstat.preprocessing.noise import estimate_noise
from mrstat.reading.fields.field_map import FieldMap
from mrstat.reading.options import Options
from mrstat.solver.schedule import Effort
from mrstat.start import freedom
from mrstat.start.identifiability import Determination, Information
from mrstat.start.mask import restricted
from mrstat.start.measured_fields import with_measured_fields

if TYPE_CHECKING:
    from mrstat.fit.objective import Term

Report = Callable[[int], None]
"""Takes the number of iterations done."""


@dataclass(frozen=True)
class Stage:
    """What the fit of one preview took."""

    readouts: int
    iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Progress:
    """Where the fit of a slice's previews ended."""

    estimate: Estimate
    terms: tuple["Term", ...]
    stages: tuple[Stage, ...]
    fat: float
    """The factor on the table's `fat`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """What is the same for every slice."""

    as_published: bool
    model: Literal["fast", "exact"]
    b1_order: int
    """Of the smooth field, or 0 for a B1 in every voxel."""
    memory: float
    """Bytes, for the exact model."""
    precondition: bool
    regularisation: float
    uncertainty: bool
    bounds: Ranges
    """Of T1 and T2 in s. A lower bound of 0 is left to the scan."""
    fixed_pool: Mapping[str, float]
    """Those of the pool's constants that the user has set."""
    effort: Effort

    @property
    def is_usual(self) -> bool:
        """The others are for comparison, and run all their iterations on the whole slice."""
        is_quick = self.model == "fast" and self.effort.solver == "gauss-newton"
        return is_quick and not self.as_published

    def bounded(self, ranges: Ranges) -> Ranges:
        """`ranges`, with the user's bounds for those that are fitted."""
        changed = dict(ranges)
        for name, (low, high) in self.bounds.items():
            if np.ptp(ranges[name]):
                changed[name] = low or ranges[name][0], high
                if changed[name][0] >= high:
                    raise InputError(f"fit.{name}_max_ms is too low. Set fit.{name}_min_ms too.")
        return changed


@dataclass(frozen=True, eq=False, kw_only=True)
class Task(Method):
    estimate: Estimate
    noise: float
    """Of one sample: measured if the slice has a noise scan, else an upper bound."""
    relative_noise: float
    """Over the signal, or 0 if it is only an upper bound, which must not coarsen a table."""
    determination: Determination
    free: tuple[Parameter, ...]
    ranges: Ranges
    asked: frozenset[Parameter]
    """Those of B1 and the pool that the data are to decide."""
    measured: dict[Parameter, float]
    """The maps that were given, with the uncertainty of each one's coordinate."""
    typical: dict[Parameter, float]
    """The values at which parameters are held."""
    known_pool: KnownPool | None
    """From the other planes of a volume."""
    progress: Progress | None = None

    @classmethod
    def of(cls, estimate: Estimate, options: Options, method: Method, warn: Warn) -> Self:
        estimate = with_measured_fields(estimate, options, warn)
        kspace, found = estimate.kspace, freedom.determination(estimate.kspace, options)
        free = freedom.fitted(found, options)
        ranges = method.bounded(freedom.ranges(kspace.sequence, found, free, estimate.tissue))
        given: dict[Parameter, object] = {
            "b1": options.b1,
            "b0": options.b0,
            "pool": options.tissue,
        }
        signal = np.sqrt(sample_powers(kspace.samples).sum() / kspace.samples.size)
        return cls(
            **vars(method),
            estimate=estimate,
            noise=kspace.noise or estimate_noise(kspace.samples),
            relative_noise=float((kspace.noise or 0) / (signal or 1)),
            determination=found,
            free=free,
            ranges=with_measured_ranges(ranges, estimate, options),
            asked=frozenset(name for name, how in given.items() if how in ("fit", "auto")),
            measured={n: how.uncertainty for n, how in given.items() if isinstance(how, FieldMap)},
            typical={"t1": 1, "t2": 0.1, "b1": 1, "b0": 0, "pool": 0, **estimate.assumed},
            known_pool=options.known_pool,
        )

    @property
    def per_voxel(self) -> tuple[Parameter, ...]:
        return tuple(name for name in self.free if not (name == "b1" and self.b1_order))

    @cached_property
    def information(self) -> Information:
        """Of typical tissue."""
        found = self.determination.information(any(self.ranges["pool"]))
        return found.for_free_pool() if "pool" in self.free else found

    @property
    def t1_share(self) -> float:
        """Its precision with the pool fitted, over that with the pool known."""
        if not {"t1", "pool"} <= set(self.free):
            return 1.0
        others = tuple(name for name in self.per_voxel if name != "pool")
        known, fitted = map(self.information.amplification, (others, self.per_voxel))
        return known["t1"] / fitted["t1"]

    @property
    def suits_basis(self) -> bool:
        """Whether the table's basis follows the tissue. Water's and fat's echoes have their own."""
        return self.is_usual and bool(self.free) and not self.estimate.species

    @property
    def has_smooth_b1(self) -> bool:
        return self.per_voxel != self.free

    def holding(self, name: Parameter, value: float | None = None) -> "Task":
        """This task, with that parameter at one `value` everywhere, or at its typical one."""
        value = self.typical[name] if value is None else value
        return replace(
            self,
            estimate=replace(self.estimate, tissue=self.estimate.tissue.with_values(name, value)),
            free=tuple(other for other in self.free if other != name),
            ranges={**self.ranges, name: (value, value)},
            progress=None,
        )

    def after(self, early: "Task | None") -> "Task":
        """This task, from where its preview's fit ended, if that had the same unknowns."""
        is_same = early and (early.free, early.ranges) == (self.free, self.ranges)
        if not (early and early.progress and is_same):
            return self
        estimate = replace(early.progress.estimate, kspace=self.estimate.kspace)
        return replace(self, progress=replace(early.progress, estimate=estimate))

    def shared_out(self, ranks: int) -> list["Task"]:
        """Runs of whole columns with about equal numbers of voxels: `ranks` of them, or fewer."""
        early = self.progress
        return [
            replace(
                self,
                estimate=restricted(self.estimate, own),
                progress=early and replace(early, estimate=restricted(early.estimate, own)),
            )
            for own in self.estimate.voxels.shares(ranks, by_lines=self.model == "fast")
        ]
