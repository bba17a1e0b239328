"""The fits of a scan's slices: started on previews, shared among ranks, and told to the user."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from mrstat.data.messages import Estimate, Protocol
from mrstat.errors import NoSignalError
from mrstat.findings import verdict_of
from mrstat.fit.task import Method, Task
from mrstat.fit.whole_slice import fit_preview, fit_slice
from mrstat.physics.sequence import Sequence
from mrstat.pipeline.gadget import Run, logger, require
from mrstat.pipeline.preview import on_protocol, previewed
from mrstat.pipeline.summary import slice_record
from mrstat.start import freedom


def fitted(messages: Iterator[object], run: Run, method: Method) -> Iterator[object]:
    """`messages`, with each `Estimate` turned into its `Maps`."""
    require(
        not method.as_published or run.options.b1 != "fit" or not method.b1_order,
        "The paper's method has no smooth B1 field. Set fit.b1_field=voxel or --b1 nominal.",
    )
    require(
        method.effort.solver != "lbfgs" or run.cluster.size == 1,
        "L-BFGS runs on one rank. Start it without mpiexec.",
    )
    expected: list[Sequence] = []

    def early(estimate: Estimate, run: Run) -> Task | None:
        return later(estimate, None, run)

    def later(estimate: Estimate, preview: Task | None, run: Run) -> Task | None:
        if not (method.is_usual and expected):
            return None
        task = Task.of(estimate, run.options, method, run.warn).after(preview)
        # For the whole train, so that it serves the whole slice too.
        run.tables.prepare(expected[-1], task.ranges, task.relative_noise)
        return run.cluster.share(fit_preview, [task], run.tables, lambda _done: None)[0]

    def whole(estimate: Estimate, preview: Task | None, run: Run) -> Task:
        require(
            method.is_usual or not estimate.species,
            "Several echoes need the default method, with the fast model and Gauss-Newton steps.",
        )
        task = Task.of(estimate, run.options, method, run.warn)
        slice_record(run, estimate.kspace)["noise_amplification"] = task.determination.amplification
        for finding in freedom.findings(estimate.kspace.sequence, task.determination, run.options):
            run.find(finding)
        return task.after(preview)

    # Offline, slices wait until there is one for each rank. Inline none may wait.
    batch, waiting = run.cluster.size if run.needs_files else 1, []
    messages = on_protocol(messages, partial(_prepare, method, expected, run))
    with_signal: list[bool] = []
    for message in previewed(messages, run, Estimate, lambda *_: None, whole, early, later):
        if not isinstance(message, Task):
            yield message
            continue
        waiting.append(message)
        if len(waiting) == batch:
            yield from _results(waiting, run, with_signal)
    if waiting:
        yield from _results(waiting, run, with_signal)
    if with_signal and not any(with_signal):
        raise NoSignalError


def _prepare(method: Method, expected: list[Sequence], run: Run, protocol: Protocol) -> None:
    options, sequence = run.options, protocol.train.expected
    expected.append(sequence)
    # A measured map's range depends on the slice.
    known = method.model == "fast" and isinstance(options.b1, str) and isinstance(options.b0, str)
    if known and (ranges := freedom.expected_ranges(protocol, options)):
        run.tables.prepare(sequence, method.bounded(ranges))


def _results(tasks: list[Task], run: Run, with_signal: list[bool]) -> list[object]:
    """Empties `tasks`, so that their samples are freed before the maps travel on."""
    label, most = f"Fitting slice {tasks[0].estimate.kspace.slice + 1}", tasks[0].effort.iterations
    run.progress(label, 0, most)
    fits = run.cluster.share(fit_slice, tasks, run.tables, lambda n: run.progress(label, n, most))
    results: list[object] = []
    for task, fit in zip(tasks, fits, strict=True):
        kspace = task.estimate.kspace
        slice_record(run, kspace).update(fit.record)
        for finding in fit.findings:
            is_of_all = finding.figures.get("cause") == "sequence"
            run.find(finding if is_of_all else replace(finding, slices=(kspace.slice,)))
        with_signal.append(bool(fit.maps))
        if not fit.maps:
            continue
        verdict = verdict_of(run.findings, kspace.slice)
        if kspace.is_plane or kspace.planes > 1:  # a volume tells of its own progress
            results.append(fit.shared)
        else:
            logger.info(f"Slice {kspace.slice + 1} is {verdict}.")
        results.append(replace(fit.maps, verdict=verdict))
    tasks.clear()
    return results
