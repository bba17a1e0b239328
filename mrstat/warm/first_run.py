"""What happens when the first kernel has to be compiled."""

import atexit
import contextlib
import functools
import logging
import subprocess
import sys

from numba.core import event

from mrstat.compute.parallel import thread_count


class _Listener(event.Listener):  # type: ignore[misc]
    def __init__(self, helped: bool) -> None:
        self._helped, self._begun = helped, False

    def on_start(self, _event: object) -> None:
        if self._begun:
            return
        self._begun = True
        logging.getLogger("mrstat").info(
            "Compiling the kernels that this command needs. It is done only once."
        )
        if self._helped and thread_count() > 1:
            _start_helper()

    def on_end(self, _event: object) -> None:
        pass


@functools.cache
def watch_compiling(helped: bool) -> None:
    """Says why the run is slow. If it is `helped`, another process takes some of the kernels."""
    event.register("numba:compile", _Listener(helped))


def _start_helper() -> None:
    """Whatever it fails to compile, the run compiles itself."""
    with contextlib.suppress(OSError):
        command, nothing = [sys.executable, "-P", "-m", "mrstat.warm.solver"], subprocess.DEVNULL
        helper = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
        atexit.register(helper.wait)
        atexit.register(helper.kill)
