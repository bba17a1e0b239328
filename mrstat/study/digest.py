"""The digest of a file, which may be begun before anything else has been imported."""

import functools
import hashlib
from concurrent.futures import Future
from pathlib import Path

from mrstat.compute.parallel import in_background

_PIECE = 2**22  # bytes; after each, the thread interrupts the others for the interpreter
_begun: dict[tuple[Path, tuple[int, ...]], Future[str]] = {}


def stamp_of(path: Path) -> tuple[int, ...]:
    """It changes whenever the file is touched."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def digest_of(path: Path) -> str:
    begun = _begun.pop((path, stamp_of(path)), None)
    return begun.result() if begun else _read(path)


def begin_digest(path: Path) -> None:
    """For the next `digest_of`, unless the file changes until then."""
    _begun[path, stamp_of(path)] = in_background(functools.partial(_read, path), "digest")


def _read(path: Path) -> str:
    digest, room = hashlib.sha256(), memoryview(bytearray(_PIECE))
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(room):
            digest.update(room[:count])
    return digest.hexdigest()
