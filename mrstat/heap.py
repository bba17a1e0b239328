"""glibc's heap, set up for a process of mrstat's own. Other C libraries are left alone.

Fresh memory costs a page fault for every 4 kB, which in a virtual machine is a tenth of a slice's
whole time and a fifth of a volume's. So freed memory is kept, and the first is fetched on the core
that imports leave idle.
"""

import contextlib
import ctypes
import functools
import mmap
import sys
import threading
from pathlib import Path
from typing import Any

MOST_BYTES = 300 * 2**20  # about what the fit of one slice holds
_PIECE = 30 * 2**20
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h


@functools.cache
def _glibc() -> Any:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "gnu_get_libc_version") else None


def keep_freed_memory() -> None:
    if library := _glibc():
        library.mallopt(_M_MMAP_MAX, 0)  # or every large array would be fresh
        library.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        library.mallopt(_M_ARENA_MAX, 1)  # so that what one thread has freed serves the others


def give_back() -> None:
    """What a large scan has left free, for a process that now waits for the next."""
    if library := _glibc():
        with contextlib.suppress(OSError):
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
            if resident > 3 * MOST_BYTES:
                library.malloc_trim(ctypes.c_size_t(MOST_BYTES))


def fetch_memory(size: int) -> threading.Thread:
    """Starts to put up to `size` bytes into the heap, in large pages. After `keep_freed_memory`."""
    count = min(size, MOST_BYTES) // _PIECE if _glibc() else 0
    thread = threading.Thread(target=_touch, args=[count], name="mrstat-heap", daemon=True)
    thread.start()
    return thread


def _touch(count: int) -> None:
    if not count:
        return
    library, size = _glibc(), ctypes.c_size_t(_PIECE)
    library.malloc.restype = ctypes.c_void_p
    pieces = list(filter(None, (library.malloc(size) for _ in range(count))))
    for piece in pieces:
        page = ctypes.c_void_p(piece - piece % mmap.PAGESIZE)
        library.madvise(page, ctypes.c_size_t(_PIECE + mmap.PAGESIZE), mmap.MADV_HUGEPAGE)
    for piece in pieces:  # each is given up at once, or a slow machine would fetch others beside it
        ctypes.memset(piece, 0, _PIECE)
        library.free(ctypes.c_void_p(piece))
