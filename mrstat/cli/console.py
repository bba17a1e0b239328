"""A progress bar on a terminal, and plain log lines anywhere else. Both go to standard error."""

import contextlib
import functools
import logging
import sys
from collections.abc import Iterator
from typing import NoReturn

from tqdm import tqdm

logger = logging.getLogger("mrstat")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        tqdm.write(prefix + self.format(record), file=sys.stderr)


@contextlib.contextmanager
def logging_to_console(quiet: bool) -> Iterator[None]:
    handler, level = _Handler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@functools.cache
def announce_compiling() -> None:
    """Says why the first run after installing is slow, when the first kernel has to be compiled."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _event: object) -> None:
            if not self.said:
                self.said = True
                logger.info("Compiling the kernels that this command needs. It is done only once.")

        def on_end(self, _event: object) -> None:
            pass

    event.register("numba:compile", Listener())


class ProgressDisplay(contextlib.AbstractContextManager["ProgressDisplay"]):
    def __init__(self) -> None:
        self._bar: tqdm[NoReturn] | None = None

    def __call__(self, label: str, done: int, total: int) -> None:
        if not (sys.stderr.isatty() and logger.isEnabledFor(logging.INFO)):
            if done:
                logger.info(f"{label}: iteration {done} of at most {total}")
            return
        if self._bar is None or not done:
            self.__exit__()
            self._bar = tqdm(desc=label, total=total, leave=False, mininterval=0)
        self._bar.update(done - self._bar.n)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
