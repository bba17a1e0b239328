"""Acquisitions into readouts, matched one by one with the lines of a sequence file."""

import re
from dataclasses import replace

import ismrmrd
import numpy as np
from ismrmrd import Acquisition

from mrstat.compute.arrays import Real
from mrstat.data.messages import Noise, Protocol, Readout
from mrstat.data.plan import Plan, PlannedLine
from mrstat.errors import InputError, Warn
from mrstat.physics.sequence import MAX_PULSES
from mrstat.reading.mrd.flags import is_calibration_only, is_dummy, is_noise, uses_pulse
from mrstat.reading.pulseq.console import as_scaled
from mrstat.reading.readouts.axes import is_siemens
from mrstat.reading.readouts.by_header import LineReader
from mrstat.reading.readouts.slice_places import SlicePlaces

_COIL_CORRECTION = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA
# GE's interpreter numbers its views itself, whatever the file's labels say.
_OWN_COUNTERS = re.compile(r"\bGE(HC)?(?![a-z])|General Electric", re.I)
_STEADY = 2.5  # largest ratio of power between two noise lines


class PlannedLineReader(LineReader):
    """The file's noise lines may arrive flagged, arrive as plain lines, or have been dropped."""

    def __init__(self, protocol: Protocol, plan: Plan, axes: Real, warn: Warn) -> None:
        """`axes` is as `axes_matrix` gives it."""
        if is_siemens(protocol.header):
            plan = as_scaled(plan, axes, protocol.header, warn)
        super().__init__(replace(protocol, plan=plan, layout=plan.layout), warn)
        self._places = SlicePlaces(plan, axes, protocol.header, warn)
        self._pieces: list[Acquisition] = []
        self._noise_lines: list[tuple[Noise, int]] | None = []
        self._plan, self._next = plan, 0
        self._opening: list[Acquisition] | None = [] if plan.noise_lines else None
        self._counters_move = self._unexplained_gap = False
        self._first_counter: int | None = None
        vendor = protocol.header.text("acquisitionSystemInformation/systemVendor")
        self._has_labels = not _OWN_COUNTERS.search(vendor)

    def read(self, line: Acquisition) -> list[Noise | Readout]:
        self._number += 1
        if not (whole := self._whole(line)):
            return []
        if is_noise(whole):
            if self._noise_lines is None or len(self._noise_lines) > MAX_PULSES:
                return [self._noise(whole)]
            self._noise_lines.append((self._noise(whole), whole.measurement_uid))
            return []
        noise, self._noise_lines = self._noise_lines or [], None
        # The file's own lines carry the dwell of the host protocol, like its readouts.
        own = (self._plan.samples, whole.measurement_uid) if self._plan.noise_lines else None
        flagged = sum((each.samples.shape[1], uid) == own for each, uid in noise)
        if flagged and flagged == self._plan.noise_lines:
            self._opening = None  # the first readouts may be as faint as noise
        return [
            replace(each, dwell=self._plan.noise_dwell)
            if (each.samples.shape[1], uid) == own
            else each
            for each, uid in noise
        ] + self._unflagged(whole)

    def held(self) -> list[Readout]:
        """At the end of the scan, the readouts that still wait for their place."""
        return self._places.held()

    def _whole(self, line: Acquisition) -> Acquisition | None:
        """A readout that the file lets the scanner cut into segments, once all of them are in."""
        count, plan = line.number_of_samples, self._plan
        is_piece = 0 < count <= plan.segment and count < plan.samples and not plan.samples % count
        if self._pieces and not (is_piece and count == self._pieces[0].number_of_samples):
            raise self._mismatch("a segment of a readout is missing")
        if not is_piece:
            return line
        self._pieces.append(line)
        if len(self._pieces) * count < plan.samples:
            return None
        pieces, self._pieces = self._pieces, []
        head = pieces[0].getHead()
        head.number_of_samples, head.trajectory_dimensions = plan.samples, 0
        head.scan_counter = head.scan_counter // len(pieces)
        return Acquisition(head, np.concatenate([piece.data for piece in pieces], axis=1))

    def _unflagged(self, line: Acquisition) -> list[Noise | Readout]:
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
        if lines[0].number_of_samples not in (self._plan.samples, self._cropped):
            return True
        if len({self._label(line) for line in lines}) > 1:
            return False
        powers = [np.linalg.norm(line.data.astype(complex)) ** 2 for line in lines]
        return bool(max(powers) <= _STEADY * min(powers))

    def _label(self, line: Acquisition) -> int:
        """The file's LIN, or 0 throughout if the scanner does not pass it on."""
        return int(line.idx.kspace_encode_step_1) if self._has_labels else 0

    def _match(self, line: Acquisition) -> list[Noise | Readout]:
        self._count(line)
        lines = self._plan.lines
        fits = line.number_of_samples in (self._plan.samples, self._cropped)
        # Siemens' converter gives the flag of a coil correction scan to lines that ask for one.
        marked = not uses_pulse(line) and not (fits and line.is_flag_set(_COIL_CORRECTION))
        foreign = marked or is_dummy(line)
        if lines[self._next % len(lines)] and (
            marked or (not fits and (foreign or is_calibration_only(line)))
        ):
            return []  # the scanner's own
        self._recover_from_gap(line)
        planned, self._next = lines[self._next % len(lines)], self._next + 1
        if planned is None:
            return []
        self._unread[planned.slice] += planned.pulses_before + (foreign and not planned.echo)
        if foreign:
            return []
        readout = self._planned_readout(line, planned)
        self.readouts += 1
        return [*self._places.placed(readout, planned.slice)]

    def _recover_from_gap(self, line: Acquisition) -> None:
        """Line labels, where both sides have them, confirm the match and say what was lost."""
        lines, counter = self._plan.lines, self._label(line)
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
            self._warn(
                f"{len(lost)} readouts are missing. Their pulses are kept in the train. Check the "
                "transfer or the conversion of the raw data."
            )
            for each in lost:
                self._unread[each.slice] += (not each.echo) + each.pulses_before
            self._next += skipped
        else:
            self._unexplained_gap |= bool(skipped)

    def _planned_readout(self, line: Acquisition, planned: PlannedLine) -> Readout:
        plan = self._plan
        samples = self._samples(line, discard=line.number_of_samples != plan.samples)
        if (count := samples.shape[1]) not in (plan.samples, self._cropped):
            segments = " or segments" * (plan.samples % count == 0)
            raise self._mismatch(f"its readouts{segments} have {count} samples, not {plan.samples}")
        path, turns = planned.course(with_path=not plan.layout.cartesian)
        step = plan.samples // count
        if step > 1:
            self._warn(
                "The readouts have half the file's samples, as if oversampling was removed. If it "
                "was not, check that this file was played."
            )
        samples = samples * turns[::step].astype(np.complex64)
        return Readout(
            samples=samples[:, ::-1] if planned.dwell < 0 else samples,
            ky=planned.ky,
            centre=planned.centre // step,
            field_of_view=plan.layout.field_of_view[1] / step,
            dwell=planned.dwell * step,
            path=None if plan.layout.cartesian else path,
            placement=self._placement(line),
            dummies_before=self._unread.pop(planned.slice, 0),
            kz=planned.kz,
            train=planned.train,
            echo=planned.echo,
        )

    @property
    def _cropped(self) -> int | None:
        """The samples of a readout once the scanner has removed twofold oversampling, if any."""
        layout = self._plan.layout
        twofold = layout.field_of_view[1] > 1.95 * layout.exported_field_of_view[1]
        return self._plan.samples // 2 if twofold and self._plan.samples % 2 == 0 else None

    def _mismatch(self, cause: str) -> InputError:
        return InputError(
            f"The raw data does not match {self._plan.name}: {cause}. Give the sequence file "
            "that was played, and the whole scan."
        )
