"""Leaves voxels with no signal out of the fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mrstat.data.messages import Estimate
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.pipeline.preview import previewed
from mrstat.start.mask import masked


@dataclass(frozen=True)
class Mask(Gadget):
    threshold: float = 0.06
    """Share of the typical starting density."""
    margin: int = 2
    """Voxels."""

    consumes = (Estimate,)
    produces = (Estimate,)

    def __post_init__(self) -> None:
        require(0 <= self.threshold < 1, "threshold must be at least 0 and below 1.")
        require(0 <= self.margin <= 100, "margin must be 0 to 100.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        return previewed(
            messages,
            run,
            Estimate,
            lambda estimate, _: masked(estimate, self.threshold, self.margin),
            lambda estimate, found, _: replace(found, kspace=estimate.kspace),
        )
