"""Reconstruction from Python. The command line calls the same function."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mrstat.formats.maps import Maps
from mrstat.formats.raw import read_raw, with_noise
from mrstat.formats.results import result_folder
from mrstat.formats.scan import Scan
from mrstat.stream.cluster import Cluster
from mrstat.stream.gadget import Progress, Run
from mrstat.stream.options import Options
from mrstat.stream.pipeline import Pipeline
from mrstat.stream.runner import run_pipeline


@dataclass(frozen=True, eq=False)
class Result:
    maps: list[Maps]
    """One for each slice and repeat, in the order of the scan."""
    warnings: list[str]
    record: dict[str, Any]
    """The content of run.json."""


def reconstruct(
    scan: Scan | str | Path,
    *,
    output: str | Path | None = None,
    overwrite: bool = False,
    pipeline: str | Path = "default",
    settings: Mapping[str, object] | None = None,
    sequence: str | Path | None = None,
    noise: str | Path | None = None,
    b1: str | Path = "fit",
    b0: str | Path = "zero",
    progress: Progress | None = None,
    _cluster: Cluster | None = None,
) -> Result:
    """Run arrays or a raw-data file through a pipeline.

    Files are written only if there is an `output` folder. `settings` maps "gadget.key" to a value.
    `sequence`, `noise`, `b1` and `b0` are as for the command line.
    `progress` is called with a label, the iterations done and their limit. Raises `InputError` if
    the input is at fault.
    """
    chain = Pipeline.load(pipeline, settings)
    own = scan.sequence if isinstance(scan, Scan) else None
    run = Run(options=Options.of(sequence or own, b1, b0), cluster=_cluster or Cluster())
    source = scan.messages() if isinstance(scan, Scan) else read_raw(scan, run.warn)
    if noise:
        source = with_noise(source, noise, run.warn)
    if progress:
        run.progress = progress
    with contextlib.ExitStack() as stack:
        if output is not None:
            run.folder = stack.enter_context(result_folder(Path(output), overwrite))
        maps = [item for item in run_pipeline(chain, source, run) if isinstance(item, Maps)]
    return Result(maps, run.warnings, run.record)
