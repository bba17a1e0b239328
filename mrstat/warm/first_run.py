"""What happens when the first kernel has to be compiled."""

import atexit
import contextlib
import logging
import subprocess
import sys

from mrstat.compute.compiling import before_compiling
from mrstat.compute.parallel import thread_count


def watch_compiling(helped: bool) -> None:
    """Says why the run is slow. If it is `helped`, another process takes some of the kernels."""

    def begin() -> None:
        logging.getLogger("mrstat").info(
            "Compiling the kernels that this command needs. It is done only once."
        )
        if helped and thread_count() > 1:
            _start_helper()

    before_compiling[:] = [begin]


def _start_helper() -> None:
    """Whatever it fails to compile, the run compiles itself."""
    with contextlib.suppress(OSError):
        command, nothing = [sys.executable, "-P", "-m", "mrstat.warm.solver"], subprocess.DEVNULL
        helper = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
        atexit.register(helper.wait)
        atexit.register(helper.kill)
