"""The gradients of a Pulseq file, and their moment at any time.

Each waveform is kept once, however often it is played, so that memory follows the file's size.
Vectors run along the file's x, y and z.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mrstat.compute.arrays import Integer, Real
from mrstat.errors import InputError
from mrstat.reading.pulseq.file import Row, SequenceFile, damaged

_GAP = 1e-5  # s between two waveforms in the table
_MOST_CORNERS = 2**23


@dataclass(frozen=True, eq=False)
class Waveforms:
    """Every gradient event. Number 0 is none."""

    numbers: Integer
    """(event,) as in the file, rising."""
    events: Real
    """(4, event): amplitude (Hz/m), and in s the delay, the length and the start in `corners`."""
    corners: Real
    """(4, corner) of all unit waveforms in a row: time, value, slope and the integral so far."""

    @classmethod
    def of(cls, file: SequenceFile) -> Self:
        raster, now = file.raster("GradientRasterTime"), 0.0
        corners = 0
        placed: dict[object, tuple[float, float]] = {}
        pieces, events = [np.array([[-_GAP], [0], [0], [0]])], {0: (0.0, 0.0, 0.0, -_GAP)}
        for section in ("TRAP", "GRADIENTS"):
            for number, row in file.events(section).items():
                if number in events:
                    raise damaged(f"two gradients have the number {number}")
                names = ("rise", "flat", "fall") if section == "TRAP" else ("shape", "times")
                key = (*(row[name] for name in names), number * (row.get("times") == -1))
                if key not in placed:
                    piece = _integrated(*_corners(file, row, raster))
                    if (corners := corners + piece.shape[1]) > _MOST_CORNERS:
                        raise InputError(
                            f"Its gradients have more than {_MOST_CORNERS} samples. Scale or "
                            "rotate a few waveforms."
                        )
                    placed[key] = piece[0, -1], now
                    piece[0] += now
                    pieces.append(piece)
                    now = piece[0, -1] + _GAP
                events[number] = (row["amplitude"], row["delay"], *placed[key])
        numbers = np.array(sorted(events))
        return cls(numbers, np.array([events[n] for n in numbers.tolist()]).T, np.hstack(pieces))

    def index(self, numbers: Integer) -> Integer:
        found = np.minimum(np.searchsorted(self.numbers, numbers), self.numbers.size - 1)
        if np.any(missing := self.numbers[found] != numbers):
            raise damaged(f"the gradient {numbers[missing][0]} is missing")
        return found

    def ends(self, index: Integer) -> Real:
        """s from the start of the block."""
        return np.asarray(self.events[1, index] + self.events[2, index])

    def area(self, index: Integer, time: Real) -> Real:
        """Cycles per metre, from the start of the block until `time` in s."""
        amplitude, delay, length, start = self.events.take(index, axis=1)
        at = start + np.clip(time - delay, 0, length)
        corner = np.searchsorted(self.corners[0], at, side="right") - 1
        since, value, slope, before = self.corners.take(corner, axis=1)
        at -= since
        return np.asarray(amplitude * (before + at * (value + at * slope / 2)))


def _corners(file: SequenceFile, row: Row, raster: float) -> tuple[Real, Real]:
    """Times in s, and values as a share of the amplitude."""
    if "rise" in row:
        return np.cumsum([0, row["rise"], row["flat"], row["fall"]]), np.array([0, 1, 1, 0.0])
    values = file.shape(row["shape"])
    if row["times"] > 0:
        times = file.shape(row["times"]) * raster
        if times.size != values.size:
            raise damaged(f"the gradient {row['id']:g} has more or fewer times than values")
        return np.append([0, times[0]], times), np.append([0, 0], values)
    if row["times"] == -1:  # sampled twice in each step of the raster
        ends = np.array([row["first"], row["last"]]) / (row["amplitude"] or 1)
        return np.arange(values.size + 2) * raster / 2, np.concatenate([ends[:1], values, ends[1:]])
    # Samples lie in the middles of the steps. Flat ends give the area that the amplifier plays.
    times = np.clip(np.arange(-1, values.size + 1) + 0.5, 0, values.size) * raster
    return times, np.pad(values, 1, mode="edge")


def _integrated(times: Real, values: Real) -> Real:
    steps = np.diff(times)
    if np.any(steps < -1e-9):
        raise damaged("a gradient runs backwards in time")
    slopes = np.divide(np.diff(values), steps, out=np.zeros(steps.size), where=steps > 1e-12)
    areas = np.cumsum(steps * (values[1:] + values[:-1]) / 2)
    return np.array([times, values, np.append(slopes, 0), np.append(0, areas)])


class Gradients:
    def __init__(
        self, waveforms: Waveforms, index: Integer, starts: Real, rotations: Real | None
    ) -> None:
        """For each block: its events' `index` (block, 3), its start in s and its rotation."""
        self._waveforms, self._index = waveforms, index
        self._starts, self._rotations = starts, rotations
        whole = self._within(np.arange(len(starts)), np.full(len(starts), np.inf))
        self._before = np.cumsum(whole, axis=0) - whole

    def moment(self, times: ArrayLike) -> Real:
        """(*times.shape, 3) cycles per metre, from the start of the sequence until `times` in s."""
        times = np.asarray(times, float)
        flat, found = times.ravel(), np.empty((times.size, 3))
        for first in range(0, flat.size, 2**14):  # which keeps the work arrays in cache
            part = slice(first, first + 2**14)
            block = np.maximum(np.searchsorted(self._starts, flat[part], side="right") - 1, 0)
            found[part] = self._before[block] + self._within(
                block, flat[part] - self._starts[block]
            )
        return found.reshape(*times.shape, 3)

    def between(self, start: ArrayLike, times: ArrayLike) -> Real:
        return np.asarray(self.moment(times) - self.moment(start))

    def _within(self, block: Integer, time: Real) -> Real:
        areas = self._waveforms.area(self._index[block], time[:, None])
        return areas if self._rotations is None else np.matvec(self._rotations[block], areas)
