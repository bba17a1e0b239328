"""The threads that run kernels.

Kernels are serial and release the interpreter lock; a pool shares blocks of work among threads.
Unlike Numba's own `parallel=True`, this compiles quickly, is safe when called from several
threads, and lets one block pass through kernels, FFTs and BLAS while it is still in cache.
"""

import contextlib
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from mrstat.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_own = threading.local()


def is_one_of_several() -> bool:
    """Whether an MPI launcher has started other ranks beside this process."""
    names = ["PMI_SIZE", "OMPI_COMM_WORLD_SIZE"]
    if "PMIX_RANK" in os.environ:  # PMIx tells no size. Without it, Slurm's tasks are no ranks.
        names.append("SLURM_STEP_NUM_TASKS")
    sizes = (os.environ.get(name, "") for name in names)
    return any(size.isdecimal() and int(size) > 1 for size in sizes)


def thread_count() -> int:
    """`MRSTAT_THREADS`, or else the number of cores that this process may use."""
    if text := os.environ.get("MRSTAT_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"MRSTAT_THREADS is {text!r}. Set it to a whole number from 1 up.")
        return int(text)
    return _cores()


@functools.cache
def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Within this, the calling thread shares no work out, because the others have their own."""
    before, _own.alone = getattr(_own, "alone", False), True
    try:
        yield
    finally:
        _own.alone = before


def _threads() -> int:
    return 1 if getattr(_own, "alone", False) else thread_count()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="mrstat-compute")


def threaded_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on the pool. Results keep their order, so sums over them are reproducible.

    Only a few results wait at a time, which bounds memory.
    """
    if _threads() == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(function, items)
        return
    waiting: deque[Future[Result]] = deque()
    limit = 4 * thread_count()
    for item in items:
        waiting.append(_pool().submit(one_thread()(function), item))
        if len(waiting) >= limit:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def threaded_each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Every result, in order. The caller works too: waking it for each item would cost more."""
    waiting, results = deque(enumerate(items)), dict[int, Result]()
    if (threads := min(_threads(), len(waiting))) < 2:
        return [function(item) for _, item in waiting]

    def work() -> None:
        with one_thread():
            while True:
                try:
                    at, item = waiting.popleft()
                except IndexError:
                    return
                results[at] = function(item)

    helpers = [_pool().submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        waiting.clear()
        faults = [helper.exception() for helper in helpers if not helper.cancel()]
    for fault in filter(None, faults):
        raise fault
    return [results[at] for at in range(len(results))]


def on_each_thread(function: Callable[[], None], most: int) -> None:
    threaded_each(lambda _: function(), range(min(_threads(), most)))


def in_background(function: Callable[[], Result], name: str) -> Future[Result]:
    """On a thread of its own, for which a run that is refused or interrupted does not wait."""
    result: Future[Result] = Future()

    def run() -> None:
        try:
            result.set_result(function())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, name=f"mrstat-{name}", daemon=True).start()
    return result


def blocks(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of at most `size`."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
