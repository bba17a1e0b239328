"""Acquisitions into readouts, matched one by one with the lines of a sequence file."""

from dataclasses import replace

import ismrmrd
import numpy as np
from ismrmrd import Acquisition

from mrstat.errors import InputError, Warn
from mrstat.formats.lines import is_noise, uses_pulse
from mrstat.formats.plan import Plan, PlannedLine
from mrstat.stream.lines import LineReader
from mrstat.stream.messages import Noise, Placement, Protocol, Readout

_STEADY = 2.5  # largest ratio of power between two noise lines


class PlannedLineReader(LineReader):
    """The file's noise lines may arrive flagged, arrive as plain lines, or have been dropped."""

    def __init__(self, protocol: Protocol, plan: Plan, warn: Warn) -> None:
        super().__init__(protocol, warn)
        self._plan, self._next = plan, 0
        self._opening: list[Acquisition] | None = [] if plan.noise_lines else None
        self._counters_move = self._unexplained_gap = False
        self._first_counter: int | None = None
        self._origin: Placement | None = None

    def read(self, line: Acquisition) -> list[Noise | Readout]:
        self._number += 1
        if is_noise(line):
            noise = self._noise(line)
            # The file's own lines carry the dwell of the host protocol, like its readouts.
            own = noise.samples.shape[1] == self._plan.samples
            return [
                replace(noise, dwell=self._plan.noise_dwell)
                if own and self._plan.noise_lines
                else noise
            ]
        if self._opening is None:
            return self._match(line)
        self._opening.append(line)
        if len(self._opening) < self._plan.noise_lines:
            return []
        lines, self._opening = self._opening, None
        if self._are_noise(lines):
            return [replace(self._noise(each), dwell=self._plan.noise_dwell) for each in lines]
        return [readout for each in lines for readout in self._match(each)]

    def end(self) -> None:
        super().end()
        if self._unexplained_gap and self._next % len(self._plan.lines):
            raise self._mismatch("readouts are missing from the middle of the scan")

    def _are_noise(self, lines: list[Acquisition]) -> bool:
        if lines[0].number_of_samples != self._plan.samples:
            return True
        if len({line.idx.kspace_encode_step_1 for line in lines}) > 1:
            return False
        powers = [np.linalg.norm(line.data.astype(complex)) ** 2 for line in lines]
        return bool(max(powers) <= _STEADY * min(powers))

    def _match(self, line: Acquisition) -> list[Noise | Readout]:
        self._count(line)
        lines = self._plan.lines
        foreign = not uses_pulse(line) or line.is_flag_set(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
        if (
            foreign
            and lines[self._next % len(lines)]
            and line.number_of_samples != self._plan.samples
        ):
            return []  # the scanner's own
        if not uses_pulse(line) and lines[self._next % len(lines)]:
            return []
        self._recover_from_gap(line)
        planned, self._next = lines[self._next % len(lines)], self._next + 1
        if planned is None:
            return []
        self._dummies += planned.pulses_before
        if foreign:
            self._dummies += 1
            return []
        readout = self._planned_readout(line, planned)
        self.readouts, self._dummies = self.readouts + 1, 0
        return [readout]

    def _recover_from_gap(self, line: Acquisition) -> None:
        """Line labels, where both sides have them, confirm the match and say what was lost."""
        lines, counter = self._plan.lines, line.idx.kspace_encode_step_1
        if self._first_counter is None:
            self._first_counter = counter
        self._counters_move |= counter != self._first_counter
        skipped, self._skipped = self._skipped, 0
        here, ahead = (lines[(self._next + step) % len(lines)] for step in (0, skipped))
        if not (here and here.counter is not None and self._counters_move):
            self._unexplained_gap |= bool(skipped)
        elif here.counter != counter:
            if not (ahead and ahead.counter == counter and ahead.slice == here.slice):
                raise self._mismatch(f"a line has the counter {counter} in place of {here.counter}")
            lost = [each for each in lines[self._next % len(lines) :][:skipped] if each]
            self._warn(f"{len(lost)} readouts are missing. Their pulses are kept in the train.")
            self._dummies += sum(1 + each.pulses_before for each in lost)
            self._next += skipped
        else:
            self._unexplained_gap |= bool(skipped)

    def _planned_readout(self, line: Acquisition, planned: PlannedLine) -> Readout:
        plan = self._plan
        samples = self._samples(line, discard=line.number_of_samples != plan.samples)
        if samples.shape[1] != plan.samples:
            raise self._mismatch(
                f"its readouts have {samples.shape[1]} samples, not {plan.samples}"
            )
        return Readout(
            samples=(samples[:, ::-1] if planned.dwell < 0 else samples) * planned.turn,
            ky=planned.ky,
            centre=planned.centre,
            field_of_view=plan.layout.field_of_view[1],
            dwell=planned.dwell,
            path=planned.path,
            placement=self._planned_placement(line, planned),
            dummies_before=self._dummies,
        )

    def _planned_placement(self, line: Acquisition, planned: PlannedLine) -> Placement:
        """The raw data of a Pulseq scan usually puts every slice at the protocol's one position."""
        offsets, given = self._plan.slice_offsets, self._placement(line)
        directions = given.directions[list(self._plan.axes)]
        last = self.protocol.header.number("encoding/encodingLimits/slice/maximum")
        position, number = given.position, planned.slice if len(offsets) > 1 else given.slice
        if not (len(offsets) > 1 and last == len(offsets) - 1):
            self._origin = self._origin or given
            base = self._origin.position if len(offsets) > 1 else position
            position = base + offsets[planned.slice] * directions[2]
        return replace(given, slice=number, position=position, directions=directions)

    def _mismatch(self, cause: str) -> InputError:
        return InputError(
            f"The raw data does not match {self._plan.name}: {cause}. Give the sequence file "
            "that was played, and the whole scan."
        )
