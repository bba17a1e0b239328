"""Work that threads share out from within a kernel, where they need no interpreter lock."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mrstat.compute.arrays import Integer
from mrstat.compute.compiling import inlined
from mrstat.compute.parallel import on_each_thread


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


def _typed(_typing: Any, queue: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = context.make_array(queue)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(queue), generate


_advance: Any = intrinsic(_typed)
