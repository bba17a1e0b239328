"""Fits under MPI. Rank 0 runs the pipeline, and the other ranks wait for its orders."""

import contextlib
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, Self, TypeVar

from threadpoolctl import threadpool_limits

from mrstat import heap
from mrstat.compute.parallel import in_background, is_one_of_several, one_thread, thread_count
from mrstat.compute.team import ALONE, Team
from mrstat.errors import InputError
from mrstat.fit.task import Report, Task
from mrstat.physics.table_cache import TableCache

Job = TypeVar("Job")
Result = TypeVar("Result")
Work = Callable[[Task, Team, TableCache, Report], Result]

_SHORT_NAP, _LONGEST_NAP = 0.003, 0.02  # s. MPI's own waiting spins on a whole core.
_NAP_SHARE = 0.01  # of the wait so far, and so the most that a nap adds to it
_STOP, _COLUMNS, _SLICES, _JOBS = "stop", "columns", "slices", "jobs"


class Cluster:
    """With no communicator, this is the one process."""

    def __init__(self, world: Any = None) -> None:
        self._world = world
        self.rank, self.size = (int(world.rank), int(world.size)) if world else (0, 1)
        self._busy: dict[int, Future[Any]] = {}
        """What each of the other ranks owes to `each`."""

    @classmethod
    def join(cls) -> Self:
        """MPI is loaded only if a launcher has started several ranks."""
        if not is_one_of_several():
            return cls()
        try:
            from mpi4py import MPI
            from mpi4py.util import pkl5
        except (ImportError, RuntimeError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"MPI cannot be loaded ({cause}). Install mrstat's extra mpi."
            ) from None
        if MPI.COMM_WORLD.size == 1:
            raise InputError(
                "mpi4py uses another MPI than its launcher. Use that MPI's own mpiexec. For "
                "separate tasks under Slurm, use srun --mpi=none."
            )
        _share_cores(MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED))
        # Before MPI 4, the usual communicator cannot send more than 2 GiB.
        return cls(pkl5.Intracomm(MPI.COMM_WORLD))

    @contextlib.contextmanager
    def leading(self) -> Iterator[None]:
        """On rank 0. However the block ends, the other ranks are released."""
        try:
            yield
        finally:
            self._order(_STOP, None, [])

    def follow(self, warm_up: Callable[[], None]) -> None:
        """On the other ranks. Signals are for rank 0, which finishes its scan and then stops us."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_IGN)
        tables = TableCache()
        with threadpool_limits(1), self._all_or_none():
            warm_up()
            heap.fetch_memory(heap.MOST_BYTES // self.size)  # while rank 0 still reads
            while True:
                kind, work, task = self._receive(0)
                if kind == _STOP:
                    return
                if kind == _COLUMNS:
                    self._together(work, task, tables, lambda _done: None)
                elif kind == _JOBS:
                    self._world.send(work(task, tables), 0)
                elif task:
                    self._world.send(work(task, ALONE, tables, lambda _done: None), 0)
                heap.give_back()

    def share(
        self, work: Work[Result], tasks: list[Task], tables: TableCache, report: Report
    ) -> list[Result]:
        """One slice for each rank if there are that many, and else each slice's columns."""
        if not self._world:
            return [work(task, ALONE, tables, report) for task in tasks]
        with self._all_or_none():
            if len(tasks) == self.size:
                self._order(_SLICES, work, tasks)
                own = work(tasks[0], ALONE, tables, report)
                return [own, *(self._receive(rank) for rank in range(1, self.size))]
            results = []
            for task in tasks:
                shares = task.shared_out(self.size)
                self._order(_COLUMNS, work, shares)
                results.append(self._together(work, shares[0], tables, report))
            return [result for result in results if result]

    def each(
        self, work: Callable[[Job, TableCache], Result], jobs: Iterable[Job], tables: TableCache
    ) -> Iterator[Result]:
        """Results in order. A job goes to the first thread here, or other rank, that is free."""
        threads = thread_count()
        if self.size == threads == 1:
            yield from (work(job, tables) for job in jobs)
            return
        left, results, running = iter(jobs), deque[Future[Result]](), set[Future[Result]]()
        while True:
            self._collect()
            running = {each for each in running if not each.done()}
            idle = [rank for rank in range(1, self.size) if rank not in self._busy]
            failed = any(each.done() and each.exception() for each in results)
            free = not failed and (idle or len(running) < threads)
            if free and (job := next(left, None)) is not None:
                if idle:
                    self._world.send((_JOBS, work, job), idle[0])
                    results.append(self._busy.setdefault(idle[0], Future()))
                else:
                    results.append(in_background(partial(one_thread()(work), job, tables), "job"))
                    running.add(results[-1])
            elif not results:
                return
            elif results[0].done():
                yield results.popleft().result()
            elif running:
                wait(running, _SHORT_NAP if self._busy else None, FIRST_COMPLETED)
            else:
                time.sleep(_SHORT_NAP)

    def _collect(self) -> None:
        for rank in [rank for rank in self._busy if self._world.Iprobe(rank)]:
            self._busy.pop(rank).set_result(self._world.recv(source=rank))

    def _order(self, kind: str, work: object, tasks: list[Any]) -> None:
        while self._busy:  # with jobs whose results are no longer wanted
            self._receive(self._busy.popitem()[0])
        for rank in range(1, self.size):
            self._world.send((kind, work, tasks[rank] if rank < len(tasks) else None), rank)

    def _receive(self, source: int) -> Any:
        began = time.monotonic()
        while not self._world.Iprobe(source):
            time.sleep(min(_NAP_SHARE * (time.monotonic() - began), _LONGEST_NAP))
        return self._world.recv(source=source)

    def _together(
        self, work: Work[Result], task: Task | None, tables: TableCache, report: Report
    ) -> Result | None:
        """Ranks beyond the number of columns sit this slice out."""
        group = self._world.Split(bool(task), self.rank)
        result = work(task, Team(group), tables, report) if task else None
        group.Free()
        return result

    @contextlib.contextmanager
    def _all_or_none(self) -> Iterator[None]:
        """The other ranks may be waiting inside a collective, so only an abort can end them."""
        try:
            yield
        except BaseException as error:
            time.sleep(min(self.rank, 10) / 2)  # if all fail alike, the first alone gets to speak
            cause = f"{type(error).__name__}: {error}"
            print(f"mrstat: error: rank {self.rank} failed ({cause}).", file=sys.stderr, flush=True)
            time.sleep(0.1)  # for the launcher to pass that on
            self._world.Abort(1)


def _share_cores(node: Any) -> None:
    """Each rank takes its part of the cores that it shares with others."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
    rivals = sum(bool(cores & other) for other in node.allgather(cores))
    os.environ.setdefault("MRSTAT_THREADS", str(max(1, len(cores) // rivals)))
