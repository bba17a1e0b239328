"""Reconstruction from Python. The command line calls the same function."""

import base64
import contextlib
import html
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np

from mrstat.arguments import Numbers, checking, refuse_milliseconds
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps
from mrstat.errors import InputError
from mrstat.findings import Verdict, verdict_of
from mrstat.inline.replay import Source, choose, sent_parameters
from mrstat.physics.sequence import Sequence
from mrstat.pipeline.ahead import grids_of, placed, slices_of
from mrstat.pipeline.chain import Gadgets, Pipeline
from mrstat.pipeline.gadget import Progress, Run, saving
from mrstat.pipeline.runner import Part, Together, run_pipeline
from mrstat.reading.options import Options, soft_delays_by_scan
from mrstat.reading.raw import read_raw, with_noise
from mrstat.scan import Scan
from mrstat.writing.sentences import MEANINGS, headline

_LONGEST_DELAY = 30.0  # s


@dataclass(frozen=True, eq=False)
class Result:
    maps: list[Maps]
    """One for each slice and repeat, in the order of the scan."""
    warnings: list[str]
    record: dict[str, Any]
    """The content of run.json."""
    verdict: Verdict = "good"
    """Or "doubtful" or "bad". The record's findings say why."""

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(name for maps in self.maps for name in maps.images))
        counts = f"{len(self.maps)} slice(s) of {names}; {len(self.warnings)} warning(s)"
        return f"<Result: {counts}; {self.verdict}>"

    def _repr_png_(self) -> bytes | None:
        """What a notebook or a console draws: the picture of maps.png."""
        from mrstat.writing.picture import write_picture

        if not self.maps:
            return None
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "maps.png")
            write_picture(path, sorted(self.maps, key=lambda maps: (maps.repeat, maps.slice)))
            return path.read_bytes()

    def _repr_html_(self) -> str | None:
        """Notebooks prefer this, which has the warnings too."""
        if not (picture := self._repr_png_()):
            return None
        source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
        items = "".join(f"<li>Warning: {html.escape(text)}</li>" for text in self.warnings)
        image = f'<img src="{source}" alt="The maps" style="max-width: 100%">'
        return f"<p>{headline(self.verdict)} {MEANINGS[self.verdict]}</p>{image}<ul>{items}</ul>"


@checking
def reconstruct(
    scan: Scan | str | Path | list[Scan | str | Path],
    *,
    output: str | Path | None = None,
    overwrite: bool = False,
    pipeline: str | Path | Gadgets | None = None,
    settings: Mapping[str, object] | None = None,
    sequence: Sequence | str | Path | None = None,
    noise: str | Path | None = None,
    b1: str | Path | Numbers | None = None,
    b0: str | Path | Numbers | None = None,
    b1_nominal: float | None = None,
    tissue: str | None = None,
    soft_delays: Mapping[str, float | list[float]] | None = None,
    progress: Progress | None = None,
    _run: Run | None = None,
) -> Result:
    """Run arrays or a raw-data file through a pipeline.

    A list of scans of the same slices gives one fit of them all. Files are written only if there
    is an `output` folder. `settings` maps "gadget.key" to a value. `sequence`, `noise`, `b1`, `b0`,
    `b1_nominal` and `tissue` are as for the command line. `soft_delays` are in s, by name: one
    value, or one for each scan. What is not given is as the client asked, for raw data that the
    server saved, and else "default", "fit", "zero" and "auto". `progress` is called with a label,
    the iterations done and their limit. Raises `InputError` if the input is at fault.

    `pipeline` may also be a list of gadgets, and of the names of gadgets and pipelines. `b1` and
    `b0` may be arrays on the grid of the maps, (phase, read) or (slice, phase, read).
    """
    # A faulty one is refused before the scan is opened.
    if pipeline is not None and pipeline != "":
        Pipeline.load(pipeline, settings)
    scans = scan if isinstance(scan, list) else [scan]
    files = [Path(each).resolve() for each in scans if not isinstance(each, Scan)]
    if not scans or len(set(files)) < len(files):
        raise InputError("No scan is given, or one is given twice. Give each scan once.")
    for name, value in ({} if _run else soft_delays or {}).items():  # the command takes ms
        refuse_milliseconds(f"The soft delay {name}", value, _LONGEST_DELAY)
    fields: dict[Literal["b1", "b0"], object] = {"b1": b1, "b0": b0}
    arrays = {kind: each for kind, each in fields.items() if isinstance(each, np.ndarray)}
    run = _run or Run()
    with contextlib.ExitStack() as stack:
        # Closed here, since an error's traceback would keep a file open for as long as it is held.
        raws: list[Source] = [
            each.messages()
            if isinstance(each, Scan)
            else stack.enter_context(contextlib.closing(read_raw(each, run.warn)))
            for each in scans
        ]
        raws[0], sent = sent_parameters(raws[0], run.warn)
        # An array is put in place below, once the scan's grid is known.
        named_b1 = "nominal" if "b1" in arrays else cast(str | Path | None, b1)
        named_b0 = "zero" if "b0" in arrays else cast(str | Path | None, b0)
        chosen = choose(sent, cast(Any, pipeline), settings, named_b1, named_b0, tissue, run.warn)
        nominal = None if "b1" in arrays else b1_nominal
        run.options = Options.of(sequence, chosen.b1, chosen.b0, nominal, chosen.tissue)
        delays = soft_delays_by_scan(soft_delays or {}, len(scans))
        if arrays:
            first = _own_options(scans[0], replace(run.options, soft_delays=delays[0]))
            grids = _grids(scans[0], chosen.pipeline, first)
            maps_of: dict[str, Any] = {
                kind: placed(values, kind, grids, b1_nominal) for kind, values in arrays.items()
            }
            run.options = replace(run.options, **maps_of)
        parts = [
            Part(
                f"Scan {number}" if isinstance(each, Scan) else str(each),
                _own_options(each, replace(run.options, soft_delays=own)),
                with_noise(raw, noise, run.warn) if noise else raw,
            )
            for number, (each, raw, own) in enumerate(zip(scans, raws, delays, strict=True), 1)
        ]
        run.options, run.progress = parts[0].options, progress or run.progress
        source = Together(parts) if len(parts) > 1 else parts[0].raw
        if output is not None:
            stack.enter_context(saving(run, Path(output), overwrite))
        results = run_pipeline(chosen.pipeline, source, run)
        maps = [item for item in results if isinstance(item, Maps)]
    return Result(maps, run.warnings, run.record, verdict_of(run.findings))


def _grids(scan: Scan | str | Path, pipeline: Pipeline, options: Options) -> list[Geometry]:
    """Reads the scan a second time."""
    if not (isinstance(scan, Scan) or Path(scan).is_file()):
        raise InputError("A field map cannot be an array if the scan is a stream. Give its file.")
    run = Run(options=options, silent=True)
    raw: Any = scan.messages() if isinstance(scan, Scan) else read_raw(scan, run.warn)
    with contextlib.closing(raw):
        return grids_of(slices_of(raw, pipeline, run))


def _own_options(scan: Scan | str | Path, options: Options) -> Options:
    if isinstance(scan, Scan):
        return replace(options, sequence=options.sequence or scan.sequence)
    return replace(options, scan_name=Path(scan).stem)
