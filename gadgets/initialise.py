"""The fit's starting point: one tissue everywhere, and the proton density that suits it best."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrstat.encoding.fast import FastModel
from mrstat.encoding.voxels import Voxels
from mrstat.errors import InputError
from mrstat.physics.table import Ranges, SignalTable
from mrstat.physics.tissue import LIMITS, Tissue
from mrstat.solver.density import least_squares_density
from mrstat.stream.gadget import Gadget, Run, require
from mrstat.stream.messages import Estimate, KSpace


@dataclass(frozen=True)
class Initialise(Gadget):
    t1_ms: float = 1000.0
    t2_ms: float = 100.0
    iterations: int = 10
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
        for message in messages:
            yield self._estimate(message) if isinstance(message, KSpace) else message

    def _estimate(self, kspace: KSpace) -> Estimate:
        if kspace.samples.shape[1] > 1:
            raise InputError("The fit takes one coil. Put the gadget compress before initialise.")
        voxels = Voxels.everywhere(kspace.geometry.shape)
        t1, t2 = self.t1_ms / 1e3, self.t2_ms / 1e3
        # With one tissue the table is that tissue's echo train, so this is the exact model too.
        ranges: Ranges = {"t1": (t1, t1), "t2": (t2, t2), "b1": (1, 1), "b0": (0, 0)}
        table = SignalTable.build(kspace.sequence, ranges)
        if not table.spline.values.any():
            raise InputError("Every flip angle is zero, so there is no signal. Check the train.")
        sensitivities = np.ones((len(voxels), 1), np.complex64)
        model = FastModel(table, kspace.trajectory, voxels, sensitivities)
        tissue = Tissue.of(np.full(len(voxels), t1), t2)
        return Estimate(
            kspace=kspace,
            voxels=voxels,
            density=least_squares_density(model, tissue, kspace.samples, self.iterations),
            tissue=tissue,
            sensitivities=sensitivities,
        )
