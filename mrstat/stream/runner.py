"""Drives a scan through a pipeline, and keeps the record of it."""

import json
import time
from collections.abc import Iterable, Iterator

from threadpoolctl import threadpool_limits

from mrstat import __version__
from mrstat.formats.results import RECORD, plain
from mrstat.stream.gadget import Run
from mrstat.stream.pipeline import Pipeline
from mrstat.stream.settings import settings_of

RECORD_VERSION = 1


def run_pipeline(pipeline: Pipeline, source: Iterable[object], run: Run) -> Iterator[object]:
    """What leaves the last gadget, as soon as it does. `run.record` is complete after the last."""
    run.record.update(
        format_version=RECORD_VERSION,
        mrstat_version=__version__,
        pipeline=pipeline.name,
        gadgets=[{"name": name, **settings_of(gadget)} for name, gadget in pipeline.stages],
        options=run.options.record,
        warnings=run.warnings,
    )
    seconds = run.record["seconds"] = {"total": 0.0}
    messages = _timed("input", iter(source), seconds)
    for name, gadget in pipeline.stages:
        messages = _timed(name, gadget.process(messages, run), seconds)
    # Work is shared among our own threads. BLAS threads would spin beside them.
    with threadpool_limits(1):
        yield from messages
    run.record["seconds"] = {name: round(value, 4) for name, value in seconds.items()}
    text = json.dumps(run.record, indent=1, ensure_ascii=False, default=plain) + "\n"
    run.write(lambda folder: (folder / RECORD).write_text(text, "utf-8", "replace"))


def _timed(name: str, messages: Iterator[object], seconds: dict[str, float]) -> Iterator[object]:
    """Adds the time that `messages` takes to `seconds`, less what its own source adds meanwhile."""
    end = object()
    while True:
        start, counted = time.perf_counter(), seconds["total"]
        message = next(messages, end)
        own = time.perf_counter() - start - (seconds["total"] - counted)
        seconds[name] = seconds.get(name, 0) + own
        seconds["total"] += own
        if message is end:
            return
        yield message
