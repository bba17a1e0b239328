"""The fit's starting point: rough tissue and coil sensitivities, and a density to suit them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.encoding.tabulation import fast_model
from mrstat.encoding.voxels import Voxels
from mrstat.errors import InputError
from mrstat.physics.sequence import Sequence
from mrstat.physics.table import Ranges
from mrstat.physics.tissue import LIMITS, RELAXATION, Tissue
from mrstat.solver import coils
from mrstat.solver.density import least_squares_density
from mrstat.solver.identifiability import determines, time_to_centre
from mrstat.solver.survey import survey, tissue_grid
from mrstat.stream.gadget import Gadget, Run, require
from mrstat.stream.messages import Estimate, KSpace, Protocol
from mrstat.stream.modelling import single_tissue
from mrstat.stream.preview import Memory, Preview

_TRUNCATION = 0.02
_OFF_GRID_RANK = 2  # each basis function costs a non-uniform FFT
_B0_STEPS = 21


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
            if isinstance(message, Protocol) and self.search and message.has_several_sweeps:
                run.tables.prepare(message.train.expected, _ranges(message.train.expected, run))
            match message:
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
        return (
            self._estimate(kspace, run)
            if determines(kspace.sequence, kspace.trajectory, wanted)
            else None
        )

    def _estimate(self, kspace: KSpace, run: Run) -> Estimate:
        sequence, trajectory, samples = kspace.sequence, kspace.trajectory, kspace.samples
        if not sequence.flip[sequence.sampled].any():
            raise InputError("Every flip angle is zero, so there is no signal. Check the train.")
        voxels = Voxels.everywhere(kspace.geometry.shape)
        t1, t2 = self.t1_ms / 1e3, self.t2_ms / 1e3
        tissue, sensitivities = Tissue.of(np.full(len(voxels), t1), t2), np.ones((len(voxels), 1))
        if search := self.search and determines(sequence, trajectory):
            ranges = _ranges(sequence, run)
            offsets = np.linspace(*ranges["b0"], _B0_STEPS if ranges["b0"][1] else 1)
            offsets *= determines(sequence, trajectory, (*RELAXATION, "b0")) if offsets.any() else 0
            table = run.tables.get(sequence, ranges)
            grid = tissue_grid(time_to_centre(sequence, trajectory), offsets)
        else:
            table, grid = run.tables.get(sequence, single_tissue(tissue)), tissue[:1]
        if search or samples.shape[1] > 1:
            found = survey(table, grid, trajectory, samples, voxels.shape)
            tissue, sensitivities = found.tissue, coils.from_images(found.coil_images, voxels)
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


def _ranges(sequence: Sequence, run: Run) -> Ranges:
    """The search is at the nominal B1."""
    return {**run.options.ranges(sequence), "b1": (1, 1)}
