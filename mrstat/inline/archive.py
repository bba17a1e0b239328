"""The server's folder: one subfolder for each scan, with its raw data and its results."""

import contextlib
import datetime
import io
import logging
import os
import re
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from mrstat.errors import Warn

logger = logging.getLogger("mrstat")

RAW = "raw.mrd"
_SCAN_FOLDER = re.compile(r"\d{8}-\d{6}-[0-9a-f]{8}")


@dataclass(frozen=True)
class Archive:
    root: Path
    keep_days: float = 30
    """How long raw data is kept. 0: for ever. Results are never removed."""

    def new_scan(self) -> Path:
        """The name holds nothing that the client sent."""
        return self.root / f"{datetime.datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:8]}"

    def prune(self) -> None:
        if not self.keep_days:
            return
        oldest = time.time() - self.keep_days * 86400
        for path in self.root.glob(f"*/{RAW}"):
            with contextlib.suppress(OSError):
                if _SCAN_FOLDER.fullmatch(path.parent.name) and path.stat().st_mtime < oldest:
                    path.unlink()
                    logger.info(f"Removed {path}, which was older than {self.keep_days:g} days.")
                    path.parent.rmdir()  # only if it holds no results


class RawWriter:
    """Hands every message to the operating system at once, so that it outlives the process."""

    def __init__(self, folder: Path, warn: Warn) -> None:
        self._warn = warn
        self._file: io.FileIO | None = None
        self.complete = True
        try:
            folder.mkdir(parents=True)
            self._file = io.FileIO(folder / RAW, "x")
        except OSError as error:
            self._failed(error)

    def write(self, data: bytes) -> None:
        try:
            rest = memoryview(data)
            while self._file and self.complete and rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._failed(error)

    def close(self) -> None:
        if self._file:
            try:
                with self._file:
                    os.fsync(self._file)
            except OSError as error:
                self._failed(error)

    def _failed(self, error: OSError) -> None:
        self.complete = False
        self._warn(f"The raw data could not be saved ({error.strerror}). Check the server's disk.")
