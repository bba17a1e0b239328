"""What happens when the first kernel has to be compiled."""

import atexit
import contextlib
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mrstat.compute.compiling import before_compiling, while_compiling
from mrstat.compute.machine_code import cache_folders
from mrstat.compute.parallel import thread_count

_INTERVAL = 2.0  # s


def watch_compiling(helped: bool) -> None:
    """Says why the run is slow. If it is `helped`, another process takes some of the kernels."""

    def begin() -> None:
        folders = cache_folders(Path(__file__))
        are_kept = any(map(_is_writable, folders))
        outlook = (
            "It is done only once."
            if are_kept
            else f"They cannot be kept in {' or '.join(map(str, folders))}, so every run does this "
            "again. Set NUMBA_CACHE_DIR to a folder that can be written."
        )
        logging.getLogger("mrstat").info(
            f"Compiling the kernels that this command needs. {outlook}"
        )
        if helped and are_kept and thread_count() > 1:
            _start_helper()

    before_compiling[:], while_compiling[:] = [begin], [_Progress()]


class _Progress:
    """How many there will be depends on the scan, so it only counts."""

    def __init__(self) -> None:
        self._done, self._told = 0, time.monotonic()

    def __call__(self, name: str) -> None:
        if not self._done:
            self._told = time.monotonic()
        elif time.monotonic() - self._told > _INTERVAL:
            logging.getLogger("mrstat").info(f"Compiling: {self._done} done, now {name.strip('_')}")
            self._told = time.monotonic()
        self._done += 1


def _is_writable(folder: Path) -> bool:
    """By trial, since permissions do not tell of a full disk."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(2**16))
    except OSError:
        return False
    return True


def _start_helper() -> None:
    """Whatever it fails to compile, the run compiles itself."""
    with contextlib.suppress(OSError):
        command, nothing = [sys.executable, "-P", "-m", "mrstat.warm.solver"], subprocess.DEVNULL
        helper = subprocess.Popen(command, stdin=nothing, stdout=nothing, stderr=nothing)
        atexit.register(helper.wait)
        atexit.register(helper.kill)
