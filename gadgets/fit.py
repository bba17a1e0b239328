"""The MR-STAT fit: from a slice's starting estimate to its maps."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from mrstat.arrays import Real
from mrstat.encoding.exact import ExactModel
from mrstat.encoding.fast import FastModel
from mrstat.encoding.model import Model
from mrstat.formats.maps import Maps
from mrstat.physics.table import TOLERANCE
from mrstat.physics.tissue import Parameter
from mrstat.solver import fitting
from mrstat.solver.identifiability import determines_relaxation, valley_slopes
from mrstat.solver.noise import estimate_noise
from mrstat.solver.problem import Fit as Point
from mrstat.solver.problem import Problem, energy, typical_magnitude
from mrstat.solver.transmit import Transmit
from mrstat.solver.unknowns import Unknowns
from mrstat.stream.gadget import Gadget, Run, logger, require
from mrstat.stream.messages import Estimate, Protocol
from mrstat.stream.summary import slice_record

_FINEST_TRUNCATION = 1e-4
_TRUNCATION_PER_NOISE = 0.1
_VISIBLE = 0.03  # of the typical amplitude
_VISIBLE_OVER_NOISE = 8
_MISFIT_OVER_NOISE = 1.5
_MISFIT = 0.05  # of the signal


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
            if isinstance(message, Protocol) and self.model == "fast":
                run.tables.prepare(message.train.expected, run.options.ranges)
            yield self._maps(message, run) if isinstance(message, Estimate) else message

    def _maps(self, estimate: Estimate, run: Run) -> Maps:
        kspace = estimate.kspace
        scale = typical_magnitude(estimate.density)
        samples = (kspace.samples.astype(complex) / scale).astype(np.complex64)
        signal = np.sqrt(energy(samples) / samples.size)
        noise = kspace.noise / scale if kspace.noise else estimate_noise(samples)
        model = self._model(estimate, noise / signal, run)
        problem = Problem(model, samples, self._unknowns(estimate, run), self.precondition)
        transmit = self._transmit(estimate, problem.unknowns, run)
        fitted: tuple[Parameter, ...] = problem.unknowns.per_voxel
        if transmit:
            fitted = (*fitted, "b1")
        label = f"Fitting slice {kspace.slice + 1}"
        run.progress(label, 0, self.iterations)
        solution = fitting.fit(
            problem,
            estimate.density / scale,
            transmit,
            noise=noise,
            prior=self.prior,
            effort=fitting.Effort(self.iterations, self.inner_iterations, self.tolerance),
            report=lambda iteration, _point: run.progress(label, iteration, self.iterations),
        )
        misfit = solution.point.misfit
        logger.info(
            f"Slice {kspace.slice + 1}: residual {misfit / signal:.2%} after "
            f"{len(solution.history)} iterations; {solution.stop}."
        )
        slice_record(run, kspace)["fit"] = {
            "voxels": len(estimate.voxels),
            "fitted": ["pd", *fitted],
            "stop": solution.stop.name.lower(),
            "relative_residual": misfit / signal,
            "residual_over_noise": misfit / noise if noise else None,
            "iterations": [
                asdict(step) | {"cost": 2 * step.cost / energy(samples)}
                for step in solution.history
            ],
        }
        if misfit > max(_MISFIT_OVER_NOISE * noise, _MISFIT * signal):
            run.warn(
                f"Slice {kspace.slice + 1}: the fit leaves {misfit / signal:.0%} of the signal "
                "unexplained, so the maps may be wrong. Check the flip-angle train and the timing."
            )
        return _as_maps(estimate, fitted, solution.point, scale, noise)

    def _model(self, estimate: Estimate, noise: float, run: Run) -> Model:
        """`noise` is relative to the signal."""
        kspace, voxels, coils = estimate.kspace, estimate.voxels, estimate.sensitivities
        if self.model == "exact":
            # The point in hand and the trial point each keep their own trains.
            memory = self.memory_mb * 1e6 / 2
            return ExactModel(kspace.sequence, kspace.trajectory, voxels, coils, memory)
        table = run.tables.get(kspace.sequence, run.options.ranges)
        if table.error > 10 * TOLERANCE:
            run.warn(
                f"The signal table is accurate only to {table.error:.1%} for this sequence. "
                "Compare with --set fit.model=exact."
            )
        table = table.truncated(max(_FINEST_TRUNCATION, _TRUNCATION_PER_NOISE * noise))
        slice_record(run, kspace)["table"] = {"rank": table.rank, "error": table.error}
        return FastModel(table, kspace.trajectory, voxels, coils)

    def _unknowns(self, estimate: Estimate, run: Run) -> Unknowns:
        kspace = estimate.kspace
        relaxation: tuple[Parameter, ...] = ("t1", "t2")
        if not determines_relaxation(kspace.sequence, kspace.trajectory):
            run.warn(
                "T1 and T2 are not determined by this sequence. They were held fixed, and only "
                "the proton density is exported, with their weighting still in it."
            )
            return Unknowns(estimate.tissue, ())
        if run.options.b1 != "fit":
            return Unknowns(estimate.tissue, relaxation)
        if self.b1_field == "voxel":
            return Unknowns(estimate.tissue, (*relaxation, "b1"))
        return Unknowns(estimate.tissue, relaxation)

    def _transmit(self, estimate: Estimate, unknowns: Unknowns, run: Run) -> Transmit | None:
        if run.options.b1 != "fit" or self.b1_field != "smooth" or not unknowns.per_voxel:
            return None
        require(
            self.precondition,
            "A smooth B1 field needs fit.precondition. Set fit.b1_field=voxel or --b1 nominal.",
        )
        slopes = valley_slopes(estimate.kspace.sequence, unknowns.per_voxel)
        return Transmit.nominal(estimate.voxels, self.b1_order, slopes)


def _as_maps(
    estimate: Estimate, fitted: tuple[Parameter, ...], point: Point, scale: float, noise: float
) -> Maps:
    """Voxels with too little signal to carry a T1 or T2 are left blank."""
    kspace, voxels = estimate.kspace, estimate.voxels
    amplitude = np.abs(point.density) * np.sqrt(point.atoms.overlaps()[:, 0])
    amplitude_noise = noise / np.sqrt(kspace.samples.shape[2])
    floor = max(_VISIBLE * typical_magnitude(amplitude), _VISIBLE_OVER_NOISE * amplitude_noise)
    visible = voxels.image(amplitude > floor)
    unmixing = kspace.unmixing
    gram = (unmixing.conj().mT @ unmixing)[voxels.column % len(unmixing)]
    coils = point.problem.model.sensitivities
    gain = np.sqrt(np.vecdot(coils, np.matvec(gram, coils)).real)
    images = {
        name: np.where(visible, voxels.image(point.tissue.values(name)), np.nan) for name in fitted
    } | {"pd": visible * voxels.image(np.abs(point.density) * gain) * scale}
    order = [name for name in ("t1", "t2", "pd", "b1") if name in images]
    cropped: dict[str, Real] = {name: kspace.exported.crop(images[name]) for name in order}
    return Maps(cropped, kspace.exported, kspace.slice, kspace.repeat)
