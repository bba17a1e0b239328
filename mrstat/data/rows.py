"""The samples of many readouts in one array."""

import itertools
from collections.abc import Iterator

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.data import limits
from mrstat.data.messages import Readout

_BATCH = 16  # readouts: enough to spread the cost of a call, and they still stay in cache


class Batch(list[Readout]):
    """Readouts that differ in nothing that bears on mixing or cropping their samples."""

    @property
    def samples(self) -> Complex:
        """(readout, coil, sample)"""
        return np.array([line.samples for line in self])


def batched(messages: Iterator[object], may_wait: bool) -> Iterator[object]:
    """`messages`, with each readout in a `Batch`. It is alone there unless it `may_wait`."""

    def kind(line: object) -> object:
        if not isinstance(line, Readout):
            return None
        return line.samples.shape, line.centre, line.field_of_view, line.path is None

    for readouts, group in itertools.groupby(messages, kind):
        if not readouts:
            yield from group
            continue
        while batch := Batch(itertools.islice(group, _BATCH if may_wait else 1)):  # type: ignore[arg-type]
            yield batch


class Rows:
    """A slice's samples, filled in as they arrive. Its previews are views of them."""

    def __init__(self, expected: int) -> None:
        """There is room for the `expected` readouts at first, and for more when they come."""
        self._expected, self._count = expected, 0
        self._room: Complex = np.empty((0, 0, 0), np.complex64)

    def add(self, samples: Complex) -> Complex:
        """A readout's (coil, sample), as they are kept. One of another shape is not."""
        if not self._count:
            count = min(self._expected, limits.SLICE_BYTES // max(samples.nbytes, 1))
            self._room = np.empty((max(count, 1), *samples.shape), samples.dtype)
        if samples.shape != self._room.shape[1:]:
            return samples
        if self._count == len(self._room):
            self._room = np.concatenate([self._room, np.empty_like(self._room)])
        row: Complex = self._room[self._count]
        row[:], self._count = samples, self._count + 1
        return row

    @property
    def samples(self) -> Complex:
        """(readout, coil, sample) so far."""
        return self._room[: self._count]
