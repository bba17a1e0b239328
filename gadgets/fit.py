"""The MR-STAT fit: from a slice's starting estimate to its maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from mrstat.data.maps import Maps
from mrstat.data.messages import Estimate, Protocol
from mrstat.fit.signal_model import with_measured_ranges
from mrstat.fit.task import HeadStart, Task
from mrstat.fit.whole_slice import head_start, solve
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Parameter
from mrstat.pipeline.gadget import Gadget, Run, logger, require
from mrstat.pipeline.preview import on_protocol, previewed
from mrstat.pipeline.summary import slice_record
from mrstat.reading.fields.field_map import FieldMap
from mrstat.solver.schedule import Effort
from mrstat.start import freedom
from mrstat.start.measured_fields import with_measured_fields
from mrstat.start.noise import estimate_noise


@dataclass(frozen=True)
class Fit(Gadget):
    model: Literal["fast", "exact"] = "fast"
    solver: Literal["gauss-newton", "lbfgs"] = "gauss-newton"
    iterations: int = 40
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
        # Offline, slices wait until there is one for each rank. Inline none may wait.
        batch, waiting = run.cluster.size if run.needs_files else 1, []
        trains: list[Sequence] = []
        for message in previewed(
            on_protocol(messages, partial(self._prepare, trains, run)),
            run,
            Estimate,
            lambda _estimate, _run: None,
            lambda estimate, start, run: self._task(estimate, run).after(start),
            partial(self._head_start, trains),
        ):
            if not isinstance(message, Task):
                yield message
                continue
            waiting.append(message)
            if len(waiting) == batch:
                yield from self._solve(waiting, run)
        yield from self._solve(waiting, run)

    def _head_start(self, trains: list[Sequence], estimate: Estimate, run: Run) -> HeadStart | None:
        """The other methods are for comparison, and run all their iterations on the whole slice."""
        usual = self.model == "fast" and self.solver == "gauss-newton" and self.precondition
        if not (usual and trains):
            return None
        task = self._task(estimate, run)
        run.tables.prepare(trains[-1], task.ranges)  # so that it serves the whole slice too
        return run.cluster.share(head_start, [task], run.tables, lambda _done: None)[0]

    def _prepare(self, trains: list[Sequence], run: Run, protocol: Protocol) -> None:
        options, sequence = run.options, protocol.train.expected
        trains.append(sequence)
        require(
            self.precondition or options.b1 != "fit" or self.b1_field == "voxel",
            "A smooth B1 field needs fit.precondition. Set fit.b1_field=voxel or --b1 nominal.",
        )
        require(
            self.solver != "lbfgs" or run.cluster.size == 1,
            "L-BFGS runs on one rank. Start it without mpiexec.",
        )
        # A measured map's range depends on the slice.
        known = self.model == "fast" and isinstance(options.b1, str) and isinstance(options.b0, str)
        if known and (ranges := freedom.expected_ranges(protocol, options)):
            run.tables.prepare(sequence, ranges)

    def _solve(self, tasks: list[Task], run: Run) -> Iterator[Maps]:
        """Empties `tasks`."""
        if not tasks:
            return
        label = f"Fitting slice {tasks[0].estimate.kspace.slice + 1}"
        run.progress(label, 0, self.iterations)
        results = run.cluster.share(
            solve, tasks, run.tables, lambda done: run.progress(label, done, self.iterations)
        )
        for task, solved in zip(tasks, results, strict=True):
            name = f"Slice {solved.maps.slice + 1}"
            slice_record(run, task.estimate.kspace).update(solved.record)
            for warning in solved.warnings:
                run.warn(f"{name}: {warning}")
            logger.info(f"{name}: {solved.summary}")
        tasks.clear()
        yield from (solved.maps for solved in results)

    def _task(self, estimate: Estimate, run: Run) -> Task:
        estimate, options = with_measured_fields(estimate, run.options, run.warn), run.options
        kspace, found = estimate.kspace, freedom.determination(estimate.kspace, options)
        freedom.tell(found, kspace.trajectory.sweeps, options, estimate.tissue, run.warn)
        fitted = freedom.fitted(found, options)
        ranges = freedom.ranges(kspace.sequence, found, fitted, estimate.tissue)
        slice_record(run, kspace)["noise_amplification"] = found.amplification
        smooth = "b1" in fitted and self.b1_field == "smooth"
        per_voxel = tuple(name for name in fitted if not (smooth and name == "b1"))
        # What was fitted or measured is shown, but not what was assumed.
        maps: dict[Parameter, object] = {"b1": options.b1, "b0": options.b0}
        measured = [name for name, how in maps.items() if fitted and isinstance(how, FieldMap)]
        return Task(
            estimate=estimate,
            noise=kspace.noise or estimate_noise(kspace.samples),
            per_voxel=per_voxel,
            b1_order=self.b1_order * smooth,
            shown=frozenset([*fitted, *measured]),
            model=self.model,
            ranges=with_measured_ranges(ranges, estimate.tissue, options),
            memory=self.memory_mb * 1e6,
            precondition=self.precondition,
            prior=self.prior,
            uncertainty=self.uncertainty,
            effort=Effort(self.iterations, self.inner_iterations, self.tolerance, self.solver),
        )
