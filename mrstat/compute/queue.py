"""Work that threads share out from within a kernel, where they need no interpreter lock."""

from collections.abc import Callable

import numpy as np

from mrstat.compute.arrays import Integer
from mrstat.compute.compiling import Intrinsic, inlined
from mrstat.compute.parallel import on_each_thread

_advance = Intrinsic("advance")


def queued(work: Callable[[Integer], None], items: Integer) -> None:
    """Each thread calls `work` with the same queue, from which its kernel `claim`s `items`."""
    queue = np.empty(1 + items.size, np.int64)
    queue[0], queue[1:] = 1, items
    on_each_thread(lambda: work(queue), items.size)


@inlined
def claim(queue: Integer) -> int:
    """The next item that no thread has taken, or -1."""
    at = _advance(queue)
    return int(queue[at]) if at < queue.size else -1
