"""The processes that share one fit. Alone, a team needs no MPI library.

Every rank of a team runs the same code on its own run of columns, and calls these in step.
"""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mrstat.compute.arrays import Real

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Team:
    communicator: Any = None

    @property
    def rank(self) -> int:
        return int(self.communicator.rank) if self.communicator else 0

    @property
    def size(self) -> int:
        return int(self.communicator.size) if self.communicator else 1

    def add(self, value: float) -> float:
        return float(self.total(np.array([value], float))[0])

    def total(self, array: Real) -> Real:
        """The sum over ranks."""
        return self.summed_in_place(np.array(array, order="C")) if self.communicator else array

    def summed_in_place(self, array: Real) -> Real:
        """`total`, for a contiguous array that the caller can spare."""
        if self.communicator:
            from mpi4py.MPI import IN_PLACE

            _until(self.communicator.Iallreduce(IN_PLACE, array).Test)
        return array

    def each(self, value: Value) -> list[Value]:
        """Every rank's value."""
        return list(self.communicator.allgather(value)) if self.communicator else [value]

    def joined(self, values: Real) -> Real:
        """Every rank's (voxel, ...), one after the other."""
        return np.concatenate(self.each(values)) if self.communicator else values

    def from_first(self, value: Value | None) -> Value:
        shared: Value = self.communicator.bcast(value) if self.communicator else value  # type: ignore[assignment]
        return shared

    def exchange(self, first: Real, last: Real) -> tuple[Real, Real]:
        """The previous rank's `last` and the next rank's `first`; empty at the ends."""
        received = [last[:0], first[:0]]
        for side, (to, outgoing) in enumerate(((self.rank + 1, last), (self.rank - 1, first))):
            source = 2 * self.rank - to
            request = self.communicator.isend(outgoing, to) if 0 <= to < self.size else None
            if 0 <= source < self.size:
                _until(functools.partial(self.communicator.Iprobe, source))
                received[side] = self.communicator.recv(source=source)
            if request:
                _until(request.Test)
        return received[0], received[1]


def _until(done: Callable[[], bool]) -> None:
    """MPI's own waiting keeps the core, which stalls everything if ranks have to share one."""
    while not done():
        os.sched_yield()


ALONE = Team()
