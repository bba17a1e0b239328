"""The contract of a pipeline stage, and what a stage may ask of the run that it is part of."""

import contextlib
import hashlib
import logging
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from mrstat.cluster import Cluster
from mrstat.errors import InputError, Warn
from mrstat.findings import Finding, verdict_of
from mrstat.physics.table_cache import TableCache
from mrstat.reading.options import Options
from mrstat.writing.results import result_folder, write_record
from mrstat.writing.sentences import sentence

logger = logging.getLogger("mrstat")

Progress = Callable[[str, int, int], None]
"""Takes a label, the steps done and the most steps there can be."""


@dataclass(eq=False, kw_only=True)
class Run:
    """One scan's way through a pipeline."""

    options: Options = field(default_factory=Options)
    folder: Path | None = None
    """Where to write. None: write nothing."""
    progress: Progress = lambda _label, _done, _total: None
    record: dict[str, Any] = field(default_factory=dict)
    """Becomes run.json. A gadget may add JSON values under a key of its own."""
    warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    """Those behind the warnings, and the notes. They decide the verdict."""
    tables: TableCache = field(default_factory=TableCache)
    cluster: Cluster = field(default_factory=Cluster)
    """This and `tables` are for the built-in gadgets."""
    listener: Warn | None = None
    """Is told of each warning."""
    on_news: Warn | None = None
    """Is told how far a long reconstruction has come."""
    kept: Path | None = None
    """Where the finished planes of a 3D scan outlast a run that is interrupted."""
    silent: bool = False
    """True drops every warning."""
    needs_files: bool = True
    """False inline, where the maps must go back even if the disk is full."""
    waiting: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    """Wrap a wait for the outside world in this, and other scans can use the processor."""
    _deferred: list[Callable[[], None]] | None = field(default=None, init=False)

    def warn(self, text: str) -> None:
        """Tell the user, once, in the log and in run.json."""
        self.find(Finding.of_remark(text))

    def find(self, finding: Finding) -> None:
        """For the built-in gadgets."""
        if finding in self.findings or self.silent:
            return
        self.findings.append(finding)
        text = sentence(finding)
        if finding.level == "note":
            logger.info(text)
            return
        self.warnings.append(text)
        logger.warning(text)
        if self.listener:
            self.listener(text)

    def judge(self) -> None:
        """Puts the verdict and the findings so far into the record."""
        self.record["verdict"] = verdict_of(self.findings)
        self.record["findings"] = [
            {
                "code": each.code,
                "level": each.level,
                "slices": sorted(each.slices),
                "figures": dict(each.figures),
                "text": sentence(each),
            }
            for each in self.findings
        ]

    def tell(self, text: str) -> None:
        """How far the run has come, for the log and for an inline client."""
        logger.info(text)
        if self.on_news:
            self.on_news(text)

    def write(self, writer: Callable[[Path], object]) -> None:
        """Call `writer` with the output folder, if there is one."""
        try:
            if self.folder:
                writer(self.folder)
        except OSError as error:
            if self.needs_files:
                raise
            self.folder = None
            self.warn(
                f"The results could not be saved ({error.strerror}). Check the server's disk."
            )

    def after_saving(self, action: Callable[[], None]) -> None:
        """Call `action` once the result is in place. For what may hang, such as a PACS."""
        if self._deferred is None:
            with self.waiting():
                action()
        else:
            self._deferred.append(action)


@contextlib.contextmanager
def saving(run: Run, target: Path, overwrite: bool) -> Iterator[None]:
    """What `run` writes within the block becomes the result in `target`."""
    with deferring(run), result_folder(target, overwrite) as run.folder:
        name = hashlib.sha256(os.fsencode(target.resolve())).hexdigest()[:12]
        run.kept = run.folder.with_name(f".mrstat-planes-{name}")
        yield
        run.folder = target
    shutil.rmtree(run.kept, ignore_errors=True)


@contextlib.contextmanager
def deferring(run: Run) -> Iterator[None]:
    """Holds back the actions of `after_saving` until the block has ended well."""
    actions: list[Callable[[], None]] = []
    run._deferred = actions
    try:
        yield
    finally:
        run._deferred = None
    for action in actions:
        action()
    if actions and run.folder:
        try:
            run.judge()
            write_record(run.folder, run.record)
        except OSError as error:
            run.warn(
                f"The record in {run.folder} could not be updated ({error.strerror}). Check the "
                "disk."
            )


class Gadget(ABC):
    """A stage of a pipeline. A subclass is a frozen dataclass whose fields are its settings.

    Settings are bool, int, float, str or a Literal of strings. One instance serves many scans, so
    any state belongs in local variables of `process`.
    """

    consumes: ClassVar[tuple[type, ...]] = ()
    """Message types that must reach this gadget. They end here unless it also produces them."""
    produces: ClassVar[tuple[type, ...]] = ()

    @abstractmethod
    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        """Yield results as early as possible, and pass on every message that is not handled."""


def chained(gadgets: Iterable[Gadget], messages: Iterator[object], run: Run) -> Iterator[object]:
    """`messages`, as they leave the last of the `gadgets`."""
    for gadget in gadgets:
        messages = gadget.process(messages, run)
    return messages


def require(condition: bool, message: str) -> None:
    """For checking settings in `__post_init__`."""
    if not condition:
        raise InputError(message)
