"""Where in the patient the slices of a Pulseq scan lie."""

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.header import Header
from mrstat.data.messages import Readout, changed
from mrstat.data.plan import Plan
from mrstat.errors import Warn

_SAME_PLACE = 1e-4  # m


class SlicePlaces:
    """The raw data usually gives every slice the protocol's one position, and the file's offsets
    count from there. It may instead place each slice itself, which only the second slice shows.
    """

    def __init__(self, plan: Plan, axes: Real, header: Header, warn: Warn) -> None:
        self._plan, self._axes, self._warn = plan, plan.frame @ axes, warn
        last = header.number("encoding/encodingLimits/slice/maximum")
        self._several = len(plan.slice_offsets) > 1
        self._placed_already = (
            None if self._several and last == len(plan.slice_offsets) - 1 else False
        )
        self._origin: Real | None = None
        self._waiting: list[Readout] = []

    def placed(self, line: Readout, number: int) -> list[Readout]:
        """`line`, of the file's slice `number`, after any that have waited for it."""
        if self._origin is None:
            self._origin = line.placement.position
        if self._placed_already is None:
            if number == 0:
                self._waiting.append(line)
                return []
            self._placed_already = bool(
                np.linalg.norm(line.placement.position - self._origin) > _SAME_PLACE
            )
        return [*self.held(), self._moved(line, number)]

    def held(self) -> list[Readout]:
        waiting, self._waiting = self._waiting, []
        if waiting and self._placed_already is None:
            self._warn(
                "The scan ends in its first slice, whose position may be off by its offset. Check "
                "it against the scanner's images."
            )
        return [self._moved(line, 0) for line in waiting]

    def _moved(self, line: Readout, number: int) -> Readout:
        given = line.placement
        directions, position, offset = self._axes @ given.directions, given.position, 0.0
        if not self._placed_already:
            offset = self._plan.slice_offsets[number]
            position = self._origin if self._several and self._origin is not None else position
        position = position + np.dot((*self._plan.shift, offset), directions)
        number = number if self._several else given.slice
        return changed(
            line, placement=changed(given, slice=number, position=position, directions=directions)
        )
