"""The parts of a 3D scan that are fitted by themselves, each on one thread or rank.

A part is a plane, a slab of columns or the whole. Finished ones are kept on disk, and what many of
them have found is told once.
"""

import hashlib
import time
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mrstat.data.maps import Maps
from mrstat.data.messages import KSpace, Protocol
from mrstat.data.train import Train
from mrstat.errors import InputError, NoSignalError
from mrstat.findings import Finding
from mrstat.fit.whole_slice import Shared
from mrstat.physics.sequence import Sequence
from mrstat.physics.table_cache import TableCache
from mrstat.pipeline.gadget import Gadget, Run, chained
from mrstat.pipeline.settings import settings_of
from mrstat.pipeline.summary import sequence_record, slice_record
from mrstat.pipeline.volumes.preview import Begun
from mrstat.reading.fields.field_map import FieldMap
from mrstat.reading.options import Options
from mrstat.version import VERSION
from mrstat.volume.gathering import Volume
from mrstat.volume.kept import Fitted, Kept

Part = TypeVar("Part")

VISIBLE = 0.05  # of the brightest part's typical density, as within a slice
_FILLED = 0.25  # of the fullest part's voxels; the figures of emptier ones are mostly of a rim

# What is known of a sequence goes with its object, and a rank gets a new one with every part.
_LAST = weakref.WeakKeyDictionary[TableCache, Sequence]()


@dataclass(frozen=True, eq=False)
class Job:
    """All that a rank needs for one part."""

    gadgets: list[Gadget]
    options: Options
    protocol: Protocol
    kspace: KSpace

    @property
    def name(self) -> str:
        kspace, sequence, options = self.kspace, self.kspace.sequence, self.options
        plain = {key: each for key, each in vars(options).items() if isinstance(each, str)}
        gadgets = [(type(gadget).__name__, settings_of(gadget)) for gadget in self.gadgets]
        told = VERSION, gadgets, plain, sequence_record(sequence), kspace.noise, kspace.exported
        digest = hashlib.sha256(repr(told).encode())
        sequence = sequence.separately()[0]  # a volume's trains all have the same pulses
        pulses = sequence.timeline.shapes if sequence.timeline else (sequence.pulse,)
        arrays = [kspace.samples, kspace.sequence.readouts, *(pulse.envelope for pulse in pulses)]
        arrays += [axis for axis in astuple(kspace.trajectory) if axis is not None]
        arrays += [sequence.timeline.moment] if sequence.timeline else []
        if known := options.known_pool:
            arrays += [known.semisolid.coordinates, known.covariance]
        for field in (options.b1, options.b0):
            if isinstance(field, FieldMap):
                digest.update(repr((field.labels, field.nominal, field.uncertainty)).encode())
                arrays += [each for stack in field.stacks for each in (stack.values, stack.affine)]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()[:32]


class _PartRun(Run):
    def find(self, finding: Finding) -> None:
        """The volume tells once what many parts would."""
        self.findings.append(replace(finding, slices=()))


def shared_run(run: Run, options: Options, label: str) -> Run:
    """For a part of the volume in `run` that has all its threads and ranks."""
    return _PartRun(
        options=options,
        tables=run.tables,
        cluster=run.cluster,
        progress=lambda _, done, most: run.progress(label, done, most),
    )


def _fit(job: Job, tables: TableCache) -> Fitted:
    return _through_gadgets(job, _PartRun(options=job.options, tables=tables))


def _through_gadgets(job: Job, run: Run) -> Fitted:
    kspace, last = job.kspace, _LAST.get(run.tables)
    own = kspace.sequence
    is_read_alike = last and all(
        np.array_equal(getattr(last, name), getattr(own, name)) for name in ("sampled", "readouts")
    )
    if last and is_read_alike and last.starts_with(own):
        kspace = replace(kspace, sequence=last)
    _LAST[run.tables] = kspace.sequence
    messages = iter([replace(job.protocol, train=Train(kspace.sequence)), kspace])
    return _gathered(chained(job.gadgets, messages, run), kspace, run)


def _gathered(messages: Iterator[object], kspace: KSpace, run: Run) -> Fitted:
    slice_record(run, kspace)
    try:
        made: dict[type, Any] = {type(each): each for each in messages}
    except NoSignalError as error:
        return Fitted(None, run.record, [Finding("no_signal", "note")], refusal=str(error))
    except InputError as error:
        remark = Finding.of_remark(f"It was left blank. {error}")
        return Fitted(None, run.record, [remark], refusal=str(error))
    return Fitted(made.get(Maps), run.record, run.findings, made.get(Shared))


class Parts:
    def __init__(self, volume: Volume, gadgets: list[Gadget], run: Run) -> None:
        self.volume, self.run, self.gadgets, self._kept = volume, run, gadgets, Kept(run.kept)
        self.options = replace(run.options, sequence=None)
        """With all that the parts so far have settled for the others."""
        assert volume.trajectory.kz is not None
        read = np.unique(volume.trajectory.kz).astype(int).tolist()
        self.record: dict[str, Any] = {"partitions": volume.partitions.count, "read": read}
        self.record |= {"planes_resumed": 0, "unsettled_error": 0.0, "unresolved_share": 0.0}
        if run.record.setdefault("volume", self.record) is not self.record:
            run.record.setdefault("later_volumes", []).append(self.record)
        self._findings: dict[tuple[object, ...], list[tuple[int, Finding]]] = {}
        self._voxels: dict[int, int] = {}

    def job(self, kspace: KSpace, b1: FieldMap | None = None) -> Job:
        options = replace(self.options, b1=b1) if b1 else self.options
        return Job(self.gadgets, options, replace(self.volume.protocol, plan=None), kspace)

    def shared(self, job: Job, label: str, begun: Begun | None = None) -> Fitted:
        """On all threads and ranks together."""
        if begun:
            return _gathered(begun.finished(job.kspace), job.kspace, begun.run)
        name = job.name
        if kept := self._kept.get(name, job.kspace.exported):
            self.record["planes_resumed"] += 1
            return kept
        self._kept.put(
            name, fitted := _through_gadgets(job, shared_run(self.run, job.options, label))
        )
        return fitted

    def each(self, jobs: Iterable[Job]) -> Iterator[Fitted]:
        """In order."""
        run, asked = self.run, deque[tuple[str, Fitted | None]]()

        def missing() -> Iterator[Job]:
            for job in jobs:
                asked.append((name := job.name, kept := self._kept.get(name, job.kspace.exported)))
                self.record["planes_resumed"] += bool(kept)
                if not kept:
                    yield job

        for result in run.cluster.each(_fit, missing(), run.tables):
            name, kept = asked.popleft()
            while kept:
                yield kept
                name, kept = asked.popleft()
            self._kept.put(name, result)
            yield result
        yield from (kept for _, kept in asked if kept)

    def counted(self, results: Iterable[Part], name: str, count: int) -> Iterator[Part]:
        """`results`, with news of the time that is left."""
        began, resumed = time.monotonic(), self.record["planes_resumed"]
        self.run.progress(f"{name}s", 0, count)
        for done, result in enumerate(results, 1):
            yield result
            fitted = done - (self.record["planes_resumed"] - resumed)
            left = (time.monotonic() - began) / fitted * (count - done) if fitted > 0 else 0
            more = f" About {left / 60:.0f} min are left." if left > 60 else ""
            self.run.tell(f"{name} {done} of {count} is done.{more}")
            self.run.progress(f"{name}s", done, count)

    def tell_of_look(self, look: Fitted) -> None:
        """The later parts take what it has settled as given, and would not repeat its doubts."""
        for finding in look.findings:
            if finding.code in ("ambiguous", "b1_unusual"):
                self.run.find(finding)

    def note(self, number: int, voxels: int, findings: list[Finding]) -> None:
        """What was found in a part that shows so many `voxels` of tissue."""
        self._voxels[number] = voxels
        for finding in findings:
            texts = (value for value in finding.figures.values() if isinstance(value, str))
            kind = finding.code, finding.level, finding.remark, *texts
            self._findings.setdefault(kind, []).append((number, finding))

    def folded(self) -> Iterator[tuple[Finding, list[int]]]:
        """The worst of each kind with the parts that have one, or with none if it is of all."""
        for alike in self._findings.values():
            alike.sort(key=lambda pair: (self.is_filled(pair[0]), pair[1].gravity), reverse=True)
            worst = alike[0][1]
            is_of_all = worst.figures.get("cause") == "sequence" or (
                len(alike) >= len(self._voxels) and all(each == worst for _, each in alike)
            )
            yield worst, [] if is_of_all else [number for number, _ in alike]

    def is_filled(self, number: int) -> bool:
        return self._voxels[number] >= _FILLED * max(self._voxels.values())

    def merge(self, record: dict[str, Any]) -> None:
        """A part's entries, into those of the run."""
        self.run.record.setdefault("slices", []).extend(record["slices"])
        for key, value in record.items():
            self.run.record.setdefault(key, value)
