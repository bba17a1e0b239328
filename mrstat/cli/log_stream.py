"""Standard error as a stream whose failure never becomes the program's."""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Iterator
from typing import Any, TextIO

_BACKLOG = 10_000  # writes; later ones are dropped
_PATIENCE = 2.0  # s for the last lines to get out


class _Forgiving:
    """Drops what a closed pipe, a lost terminal or a full disk will not take."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError, ValueError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Detached(_Forgiving):
    """Writes from a thread of its own, so that a reader who has paused holds nothing up.

    It goes past Python's buffer, whose lock a blocked thread would still hold at the exit.
    """

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self._descriptor = stream.fileno()
        self._queue: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="mrstat-log", daemon=True)
        self._thread.start()

    def write(self, text: str) -> int:
        if self._queue.qsize() < _BACKLOG:
            self._queue.put(text.encode(self._stream.encoding, "backslashreplace"))
        return len(text)

    def flush(self) -> None:
        pass

    def finish(self) -> None:
        self._queue.put(None)
        self._thread.join(_PATIENCE)

    def _work(self) -> None:
        for data in iter(self._queue.get, None):
            with contextlib.suppress(OSError):
                while data:
                    data = data[os.write(self._descriptor, data) :]


@contextlib.contextmanager
def forgiving_stderr(detached: bool) -> Iterator[None]:
    stream: Any = _Forgiving(sys.stderr)
    if detached:
        with contextlib.suppress(OSError):  # a stream with no descriptor cannot block
            stream = _Detached(sys.stderr)
    with contextlib.redirect_stderr(stream):
        try:
            yield
        finally:
            finish_log()


def finish_log() -> None:
    """Before the process ends."""
    if isinstance(sys.stderr, _Detached):
        sys.stderr.finish()


def open_standard_streams() -> None:
    """If one was closed, the next file to be opened would take its place and get its text."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        name = ("stdin", "stdout", "stderr")[descriptor]
        setattr(sys, name, os.fdopen(descriptor, "w" if descriptor else "r"))
    os.close(descriptor)


def drop_unwritten_text() -> None:
    """Otherwise Python tries again as it exits, and changes the exit status to 120."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
