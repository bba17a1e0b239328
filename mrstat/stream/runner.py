"""Drives a scan through a pipeline, and keeps the record of it."""

import json
import time
from collections.abc import Iterable, Iterator
from typing import Any

from threadpoolctl import threadpool_limits

from mrstat import __version__
from mrstat.formats.results import RECORD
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
        options={"b1": run.options.b1},
        warnings=run.warnings,
    )
    clocks = [_Clock("input", iter(source))]
    for name, gadget in pipeline.stages:
        clocks.append(_Clock(name, gadget.process(clocks[-1], run)))
    # Work is shared among our own threads. BLAS threads would spin beside them.
    with threadpool_limits(1):
        yield from clocks[-1]
    run.record["seconds"] = _own_seconds(clocks)
    text = json.dumps(run.record, indent=1, ensure_ascii=False, default=_plain) + "\n"
    run.write(lambda folder: (folder / RECORD).write_text(text, "utf-8", "replace"))


class _Clock:
    """Adds up the time that an iterator takes, that of its own source included."""

    def __init__(self, name: str, messages: Iterator[object]) -> None:
        self.name, self._messages, self.seconds = name, messages, 0.0

    def __iter__(self) -> Iterator[object]:
        return self

    def __next__(self) -> object:
        start = time.perf_counter()
        try:
            return next(self._messages)
        finally:
            self.seconds += time.perf_counter() - start


def _own_seconds(clocks: list[_Clock]) -> dict[str, float]:
    seconds: dict[str, float] = {}
    upstream = 0.0
    for clock in clocks:
        seconds[clock.name] = round(seconds.get(clock.name, 0) + clock.seconds - upstream, 4)
        upstream = clock.seconds
    return seconds | {"total": round(upstream, 4)}


def _plain(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)
