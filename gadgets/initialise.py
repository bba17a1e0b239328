"""The fit's starting point: rough tissue and coil sensitivities, and a density to suit them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.encoding.tabulation import fast_model
from mrstat.encoding.voxels import Voxels
from mrstat.errors import InputError
from mrstat.physics.table import Ranges
from mrstat.physics.tissue import LIMITS, RELAXATION, Tissue
from mrstat.solver import coils
from mrstat.solver.centre import Centre
from mrstat.solver.density import least_squares_density
from mrstat.solver.identifiability import time_to_centre
from mrstat.solver.survey import survey, tissue_grid
from mrstat.stream import freedom
from mrstat.stream.gadget import Gadget, Run, require
from mrstat.stream.messages import Estimate, KSpace, Protocol
from mrstat.stream.preview import Memory, Preview

_TRUNCATION = 0.02
_OFF_GRID_RANK = 2  # each basis function costs a non-uniform FFT


@dataclass(frozen=True)
class Initialise(Gadget):
    search: bool = True
    """Find each region's tissue at low resolution. False: t1_ms and t2_ms everywhere."""
    t1_ms: float = 1000.0
    t2_ms: float = 100.0
    iterations: int = 3
    """Of LSQR."""

    consumes = (KSpace,)
    produces = (Estimate,)

    def __post_init__(self) -> None:
        for name, value, (low, high) in (
            ("t1_ms", self.t1_ms, LIMITS["t1"]),
            ("t2_ms", self.t2_ms, LIMITS["t2"]),
        ):
            require(low <= value / 1e3 <= high, f"{name} must be {low * 1e3:g} to {high * 1e3:g}.")
        require(1 <= self.iterations <= 1000, "iterations must be 1 to 1000.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        memory = Memory[KSpace, Estimate]()
        for message in messages:
            match message:
                case Protocol() if self.search:
                    if ranges := freedom.expected_ranges(message, run.options):
                        run.tables.prepare(message.train.expected, _nominal(ranges))
                    yield message
                case Preview(KSpace() as early):
                    if estimate := memory.make(early, self._early_estimate, run):
                        yield Preview(estimate)
                case KSpace() if estimate := memory.take(message):
                    yield replace(estimate, kspace=message)
                case KSpace():
                    yield self._estimate(message, run)
                case _:
                    yield message

    def _early_estimate(self, kspace: KSpace, run: Run) -> Estimate | None:
        """None if the train keeps some of what is asked for until later."""
        wanted = (*RELAXATION, "b0") if run.options.b0 == "fit" else RELAXATION
        found = freedom.determination(kspace, run.options)
        return self._estimate(kspace, run) if all(name in found for name in wanted) else None

    def _estimate(self, kspace: KSpace, run: Run) -> Estimate:
        sequence, trajectory, samples = kspace.sequence, kspace.trajectory, kspace.samples
        if not sequence.flip[sequence.sampled].any():
            raise InputError("Every flip angle is zero, so there is no signal. Check the train.")
        voxels = Voxels.everywhere(kspace.geometry.shape)
        t1, t2 = self.t1_ms / 1e3, self.t2_ms / 1e3
        tissue, sensitivities = Tissue.of(np.full(len(voxels), t1), t2), np.ones((len(voxels), 1))
        found = freedom.determination(kspace, run.options)
        free = freedom.fitted(found, run.options) if self.search else ()
        if self.search and not (free or trajectory.is_lines):
            # Readouts that all cross the centre would disagree under the wrong T1.
            best = Centre.of(samples, trajectory.points).best_tissue(sequence, t2)
            tissue = best[np.zeros(len(voxels), int)] if best else tissue
        ranges = _nominal(freedom.ranges(sequence, found, free, tissue))
        table = run.tables.get(sequence, ranges)
        if free or samples.shape[1] > 1:
            grid = tissue_grid(ranges, time_to_centre(sequence, trajectory))
            seen = survey(table, grid, trajectory, samples, voxels.shape)
            tissue, sensitivities = seen.tissue, coils.from_images(seen.coil_images, voxels)
        table = (
            table.truncated(_TRUNCATION)
            if trajectory.is_cartesian
            else table.leading(_OFF_GRID_RANK)
        )
        model = fast_model(table, trajectory, voxels, sensitivities)
        return Estimate(
            kspace=kspace,
            voxels=voxels,
            density=least_squares_density(model, tissue, samples, self.iterations),
            tissue=tissue,
            sensitivities=sensitivities,
        )


def _nominal(ranges: Ranges) -> Ranges:
    """The search is at the nominal B1."""
    return {**ranges, "b1": (1, 1)}
