"""Leaves voxels with no signal out of the fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mrstat.encoding.voxels import Voxels
from mrstat.errors import InputError
from mrstat.solver.support import object_mask
from mrstat.stream.gadget import Gadget, Run, require
from mrstat.stream.messages import Estimate
from mrstat.stream.preview import Memory, Preview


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
        memory = Memory[Estimate, Estimate]()
        for message in messages:
            match message:
                case Preview(Estimate() as early):
                    if masked := memory.make(early, self._masked, run):
                        yield Preview(masked)
                case Estimate():
                    masked = memory.take(message) or self._masked(message, run)
                    yield replace(masked, kspace=message.kspace)
                case _:
                    yield message

    def _masked(self, estimate: Estimate, _run: Run) -> Estimate:
        voxels = estimate.voxels
        mask = voxels.mask & object_mask(
            voxels.image(estimate.density), self.threshold, self.margin
        )
        if not mask.any():
            raise InputError("The mask is empty. Lower mask.threshold, or drop the gadget mask.")
        keep = voxels.pick(mask)
        return replace(
            estimate,
            voxels=Voxels(mask),
            density=estimate.density[keep],
            tissue=estimate.tissue[keep],
            sensitivities=estimate.sensitivities[keep],
        )
