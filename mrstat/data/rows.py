"""A slice's samples, in one array that is filled as they arrive. Its previews are views of that."""

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.data import limits


class Rows:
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
