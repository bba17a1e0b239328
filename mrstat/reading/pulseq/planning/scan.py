"""What the plans of slices and of a volume are both made from, and how they are put together."""

import cmath
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.data.header import Header
from mrstat.data.plan import Plan, PlannedLine
from mrstat.physics.sequence import Sequence
from mrstat.reading.pulseq.echoes import Echoes
from mrstat.reading.pulseq.events import Events, Window
from mrstat.reading.pulseq.gradients import Gradients
from mrstat.reading.pulseq.kspace import (
    Lines,
    declared_size,
)
from mrstat.reading.pulseq.radio import Selection
from mrstat.reading.pulseq.receiver import applied_phases, intended_phases
from mrstat.reading.pulseq.repetitions import Repetition

_USUAL_SIZE = 0.25  # m


@dataclass(frozen=True, eq=False)
class Readouts:
    """The imaging readouts of all slices."""

    gradients: Gradients
    windows: list[Window]
    origins: Real
    """(readout, 3) the moment since the start of the sequence at which k is 0."""
    depth: float = 0.0
    """m along the partitions to the middle of a volume."""

    def path(self, at: int, window: Window | None = None) -> Real:
        """(sample, 3) cycles per metre. `window` is a later echo's."""
        times = (window or self.windows[at]).times
        return np.asarray(self.gradients.moment(times) - self.origins[at])

    def course(
        self,
        at: int,
        lines: Lines,
        shift: Real,
        phase: float,
        with_path: bool = True,
        window: Window | None = None,
    ) -> tuple[Real, Complex]:
        """As `PlannedLine.course`, after a pulse of `phase` in rad. `window` is a later echo's."""
        window, centre = window or self.windows[at], np.array((*shift, self.depth))
        if not (with_path or window.frequency or centre.any()):
            return np.empty((0, 2)), np.full(window.count, cmath.exp(-1j * (window.phase + phase)))
        turned = applied_phases(window) + phase
        if not (with_path or centre.any()):
            return np.empty((0, 2)), np.exp(-1j * turned)
        path = self.path(at, window) @ lines.frame.T
        return path[:, :2], np.exp(-1j * (turned - 2 * np.pi * path @ centre))


@dataclass(frozen=True, eq=False)
class Scan:
    """What a file's slices and volumes are both read from."""

    events: Events
    windows: list[Window]
    centres: Real
    """(readout,) s, of the pulse before each."""
    samples: Integer
    """(point,) those of each readout that are looked at."""
    points: Real
    """(readout, point, 3) as in `Courses`."""
    selection: Selection
    slices: list[tuple[float, list[Repetition]]]
    header: Header | None
    later: Echoes

    @property
    def size(self) -> float:
        """m: roughly the field of view."""
        declared = declared_size(self.events.file)
        return _USUAL_SIZE if declared is None else float(declared.max()) or _USUAL_SIZE

    def echoes(self, lines: Lines) -> Real:
        """(readout,) s"""
        starts, dwells = np.array([(window.start, window.dwell) for window in self.windows]).T
        return np.asarray(starts + (lines.centre + 0.5) * dwells)

    def delays(self, lines: Lines) -> tuple[float, ...]:
        """As `Sequence.later_echoes`."""
        return self.later.delays(self.windows, lines.centre, self.echoes(lines) - self.centres)

    def receiver(self, readouts: slice) -> Real:
        """(readout, point) rad"""
        return np.array([intended_phases(each)[self.samples] for each in self.windows[readouts]])


def assembled(
    name: str,
    scan: Scan,
    sequence: Sequence,
    lines: Lines,
    shift: Real,
    planned: dict[Window, PlannedLine],
) -> Plan:
    events, windows = scan.events, scan.windows
    opening = min(events.pulses[0].start, windows[0].start)
    noise = sum(window.start < opening for window in events.windows)
    first, last = scan.slices[0][1][0], scan.echoes(lines)[sequence.sampled.sum() - 1]
    planned = planned | scan.later.planned(planned, lines.layout.cartesian)
    return Plan(
        name=name,
        sequence=sequence,
        layout=lines.layout,
        frame=lines.frame,
        samples=windows[0].count,
        noise_lines=noise,
        noise_dwell=events.windows[0].dwell,
        lines=[planned.get(window) for window in events.windows[noise:]],
        slice_offsets=[place for place, _ in scan.slices],
        shift=shift,
        segment=int((events.file.numbers("MaxAdcSegmentLength") or [0])[0]),
        triggers=events.triggers[events.triggers < last] - first.pulse.centre,
        soft_delays=events.soft_delays,
        duration=events.duration,
        declared_size=declared_size(events.file),
        orientation=events.file.definitions.get("OrientationMapping", ""),
    )


def are_alike(first: Sequence, other: Sequence, prepared: bool = True) -> bool:
    """`prepared` asks the same of their preparations."""
    mine, theirs = (
        [
            each.flip,
            each.tr,
            each.sampled,
            np.array([(p.lead, p.factor) for p in each.preparations]),
        ]
        for each in (first, other)
    )
    pairs = list(zip(mine, theirs, strict=True))[: 3 + prepared]
    if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-3, 1e-6) for a, b in pairs):
        return False
    assert first.timeline
    spoiled = np.median(np.abs(first.timeline.moment).max(axis=1)) * first.timeline.extent[0] > 1
    steps = np.exp(1j * np.diff((first.phase - other.phase)[first.flip > 0]))
    # Spoiled spins feel no constant step, as when RF spoiling runs on from train to train.
    return bool(np.allclose(steps, steps[:1] if spoiled else 1, atol=1e-2))


def planned_lines(
    slices: list[list[Repetition]], readouts: Readouts, lines: Lines, shift: Real, phases: Real
) -> dict[Window, PlannedLine]:
    planned: dict[Window, PlannedLine] = {}
    for number, train in enumerate(slices):
        unread = 0
        for each in train:
            if (window := each.window) is None:
                unread += 1
                continue
            at = len(planned)
            centre, reverse = int(lines.centre[at]), bool(lines.reverse[at])
            planned[window] = PlannedLine(
                slice=number,
                ky=int(lines.ky[at]),
                centre=window.count - 1 - centre if reverse else centre,
                dwell=-window.dwell if reverse else window.dwell,
                pulses_before=unread,
                counter=window.line,
                course=partial(readouts.course, at, lines, shift, phases[at]),
            )
            unread = 0
    return planned
