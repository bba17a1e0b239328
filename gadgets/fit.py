"""The MR-STAT fit: from a slice's starting estimate to its maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mrstat.encoding.exact import ExactModel
from mrstat.encoding.model import Model
from mrstat.formats.maps import Maps
from mrstat.physics.tissue import Parameter
from mrstat.solver import fitting
from mrstat.solver.identifiability import determines, valley_slopes
from mrstat.solver.noise import estimate_noise
from mrstat.solver.problem import Problem, energy, typical_magnitude
from mrstat.solver.transmit import Transmit
from mrstat.solver.uncertainty import relative_deviations
from mrstat.solver.unknowns import Unknowns
from mrstat.stream.gadget import Gadget, Run, logger, require
from mrstat.stream.mapping import as_maps, visible_voxels
from mrstat.stream.messages import Estimate, Protocol
from mrstat.stream.modelling import TabulatedModels, with_measured_fields
from mrstat.stream.quality import assess
from mrstat.stream.summary import slice_record

_POOR_TABLE = 0.01


@dataclass(frozen=True)
class Fit(Gadget):
    model: Literal["fast", "exact"] = "fast"
    iterations: int = 20
    inner_iterations: int = 15
    tolerance: float = 0.001
    """Stop when the cost falls by less than this share."""
    precondition: bool = True
    prior: float = 1.0
    """Strength of the edge-preserving prior: 1 follows the noise, and 0 turns it off."""
    uncertainty: bool = True
    b1_field: Literal["smooth", "voxel"] = "smooth"
    """How B1 is fitted, if it is."""
    b1_order: int = 6
    """Cosines along each axis of the smooth field."""
    memory_mb: float = 2000.0
    """For the echo trains that the exact model keeps."""

    consumes = (Estimate,)
    produces = (Maps,)

    def __post_init__(self) -> None:
        require(1 <= self.iterations <= 1000, "iterations must be 1 to 1000.")
        require(1 <= self.inner_iterations <= 1000, "inner_iterations must be 1 to 1000.")
        require(0 <= self.tolerance < 1, "tolerance must be at least 0 and below 1.")
        require(0 <= self.prior <= 100, "prior must be 0 to 100.")
        require(1 <= self.b1_order <= 16, "b1_order must be 1 to 16.")
        require(self.memory_mb >= 0, "memory_mb must not be negative.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        for message in messages:
            if isinstance(message, Protocol):
                self._prepare(message, run)
            yield self._maps(message, run) if isinstance(message, Estimate) else message

    def _prepare(self, protocol: Protocol, run: Run) -> None:
        options, sequence = run.options, protocol.train.expected
        require(
            self.precondition or options.b1 != "fit" or self.b1_field == "voxel",
            "A smooth B1 field needs fit.precondition. Set fit.b1_field=voxel or --b1 nominal.",
        )
        # A measured map's range depends on the slice, and one sweep needs no table of tissues.
        known = isinstance(options.b1, str) and isinstance(options.b0, str)
        if self.model == "fast" and known and protocol.has_several_sweeps:
            run.tables.prepare(sequence, options.ranges(sequence))

    def _maps(self, estimate: Estimate, run: Run) -> Maps:
        estimate, kspace = with_measured_fields(estimate, run), estimate.kspace
        name, scale = f"Slice {kspace.slice + 1}", typical_magnitude(estimate.density)
        samples = (kspace.samples.astype(complex) / scale).astype(np.complex64)
        noise = kspace.noise / scale if kspace.noise else estimate_noise(samples)
        unknowns, models = self._unknowns(estimate, run), None
        if self.model == "fast":
            # An estimated noise is only an upper bound, and must not make the table coarse.
            ratio = bool(kspace.noise) * noise / np.sqrt(energy(samples) / samples.size)
            models = TabulatedModels(estimate, ratio, bool(unknowns.per_voxel), run)
        model = models.first() if models else self._exact(estimate)
        label = f"Fitting {name.lower()}"
        run.progress(label, 0, self.iterations)
        outcome = fitting.fit(
            Problem(model, samples, unknowns, self.precondition),
            estimate.density / scale,
            self._transmit(estimate, unknowns, run),
            noise=noise,
            prior=self.prior,
            effort=fitting.Effort(self.iterations, self.inner_iterations, self.tolerance),
            report=lambda iteration, _point: run.progress(label, iteration, self.iterations),
            follow_b1=models.following if models else lambda model, _tissue: model,
        )
        point, noise = outcome.point, outcome.noise
        visible = visible_voxels(point, noise)
        deviations = None
        if self.uncertainty and unknowns.per_voxel:
            deviations = relative_deviations(point, noise, visible, self.inner_iterations)
        entry = slice_record(run, kspace)
        entry["fit"] = assess(outcome, noise, visible, lambda text: run.warn(f"{name}: {text}"))
        if models:
            entry["table"] = {"rank": models.table.rank, "error": models.table.error}
            if models.table.error > _POOR_TABLE:
                run.warn(
                    f"The signal table is accurate only to {models.table.error:.1%} for this "
                    "sequence, mostly in fluid. Compare with --set fit.model=exact."
                )
        logger.info(
            f"{name}: residual {entry['fit']['relative_residual']:.2%} after "
            f"{len(outcome.history)} iterations; {outcome.stop}."
        )
        return as_maps(kspace, point, visible, scale, deviations, self._shown(unknowns, run))

    def _exact(self, estimate: Estimate) -> Model:
        kspace = estimate.kspace
        memory = self.memory_mb * 1e6 / 2  # the point in hand and the trial each keep their own
        return ExactModel(
            kspace.sequence, kspace.trajectory, estimate.voxels, estimate.sensitivities, memory
        )

    def _unknowns(self, estimate: Estimate, run: Run) -> Unknowns:
        sequence, trajectory = estimate.kspace.sequence, estimate.kspace.trajectory
        free: tuple[Parameter, ...] = ("t1", "t2")
        if not determines(sequence, trajectory, free):
            run.warn(
                "T1 and T2 are not determined by this sequence. They were held fixed, and only "
                "the proton density is exported, with their weighting still in it."
            )
            return Unknowns(estimate.tissue, ())
        if run.options.b0 == "fit":
            if determines(sequence, trajectory, (*free, "b0")):
                free = (*free, "b0")
            else:
                run.warn("B0 is not determined by this sequence, and was held at zero.")
        if run.options.b1 == "fit" and self.b1_field == "voxel":
            free = (*free, "b1")
        return Unknowns(estimate.tissue, free, b0_range=run.options.ranges(sequence)["b0"])

    def _transmit(self, estimate: Estimate, unknowns: Unknowns, run: Run) -> Transmit | None:
        if run.options.b1 != "fit" or self.b1_field != "smooth" or not unknowns.per_voxel:
            return None
        slopes = valley_slopes(estimate.kspace.sequence, unknowns.per_voxel)
        return Transmit.nominal(estimate.voxels, self.b1_order, slopes)

    @staticmethod
    def _shown(unknowns: Unknowns, run: Run) -> set[Parameter]:
        """What was fitted or measured, but not what was assumed."""
        shown = set(unknowns.per_voxel)
        if shown and run.options.b1 != "nominal":
            shown.add("b1")
        if shown and not isinstance(run.options.b0, str):
            shown.add("b0")
        return shown
