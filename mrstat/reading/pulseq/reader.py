"""A Pulseq file from anyone, as the plan of a scan. Only its events are needed, no definitions."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mrstat.compute.arrays import Boolean
from mrstat.data.header import Header
from mrstat.data.plan import Plan
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.field_strength import plausible
from mrstat.reading.header_train import check_later_echoes
from mrstat.reading.pulseq import repetitions
from mrstat.reading.pulseq.angles import check_overturning
from mrstat.reading.pulseq.echoes import Echoes
from mrstat.reading.pulseq.events import Events, Window, read_events
from mrstat.reading.pulseq.file import SequenceFile, sequence_text, signatures
from mrstat.reading.pulseq.partitions import partition_axis
from mrstat.reading.pulseq.pathways import Courses
from mrstat.reading.pulseq.planning.scan import (
    Scan,
)
from mrstat.reading.pulseq.planning.slices import plan_slices
from mrstat.reading.pulseq.planning.volume import plan_volume
from mrstat.reading.pulseq.radio import Selection

_LONG_READOUT = 0.015  # s
_POINTS = 17  # of each readout, at which all of them are compared


def read_pulseq(
    path: Path,
    warn: Warn,
    header: Header | None = None,
    soft_delays: Mapping[str, float] | None = None,
    field: float | None = None,
) -> Plan:
    """`soft_delays` are in s, by name. `field` in T wins over the header's and the file's."""
    text = sequence_text(path)
    try:
        file = SequenceFile.parse(text)
        played = header.user_text("pulseq_signature").lower() if header else ""
        if played and played not in (signatures(text) or {played}):
            warn(
                Doubt(
                    "signature",
                    f"The scanner played a file with another signature than {path.name}. Unless "
                    "this is the same sequence written again, the maps are wrong. Check that "
                    "this is the file that was played.",
                )
            )
        field = plausible(
            field, header.field_strength if header else None, *file.numbers("FieldStrength")[:1]
        )
        events = read_events(file, field, soft_delays or {}, warn)
        plan = _plan(path.name, events, warn, header)
        for sequence in dict.fromkeys(plan.slices or (plan.sequence,)):
            check_overturning(sequence, warn)
        check_later_echoes(plan.sequence)
        return plan
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _plan(name: str, events: Events, warn: Warn, header: Header | None) -> Plan:
    gradients, later = events.gradients, Echoes.of(events, _imaging_windows(events))
    windows = list(later.windows)
    commonest = repetitions.usual_pulse(events, windows)
    pulses, followed = repetitions.with_own_pulses(events, windows, commonest)
    centres = np.array([pulses[at].centre for at in followed])
    starts, dwells = np.array([(window.start, window.dwell) for window in windows]).T
    samples = np.unique(np.linspace(0, windows[0].count - 1, _POINTS).round().astype(int))
    points = gradients.between(centres[:, None], starts[:, None] + np.outer(dwells, samples + 0.5))

    exciting, selection = commonest, Selection.of(gradients, commonest)
    refocused = np.array([repetitions.refocuses(pulses[at]) for at in followed])
    axis = None if refocused.any() else partition_axis(points, selection)
    sought = _may_be_echoes(Courses(points, selection), refocused) if axis is None else refocused
    if sought.mean() > 0.5:
        exciting = repetitions.exciting_pulse(pulses, followed[int(sought.argmax())])
        # The echo comes from where both slices overlap. Refocusing is usually a little wider.
        own = Selection.of(gradients, exciting)
        if own.thickness and not 0 < selection.thickness < own.thickness / 2:
            selection = own
    train = repetitions.repetitions(pulses, dict(zip(followed, windows, strict=True)), exciting)
    offsets = selection.offsets(gradients, [each.pulse for each in train])
    slices = repetitions.slices(train, offsets, selection.thickness)
    scan = Scan(events, windows, centres, samples, points, selection, slices, header, later)
    if (longest := dwells.max() * windows[0].count) > _LONG_READOUT:
        warn(
            Doubt(
                "long_readout",
                f"A readout lasts {longest * 1e3:.0f} ms. With one echo T2* is not modelled, and "
                "B0 only with --b0, so the maps will be blurred or distorted. Give a B0 map, or "
                "shorten the readout.",
            )
        )
    if axis is None:
        return plan_slices(name, scan, sought, warn)
    return plan_volume(name, scan, axis, warn)


def _imaging_windows(events: Events) -> list[Window]:
    """Those that are not labelled otherwise, and move through k-space."""
    sampled = [(w.start + w.dwell / 2, (w.count - 1) * w.dwell) for w in events.windows]
    spans = np.array(sampled).reshape(-1, 2)
    moments = events.gradients.moment(spans[:, :1] + spans[:, 1:] * [0, 0.3, 0.5, 1])
    moving = np.ptp(moments, axis=1).max(axis=1) > 1e-3
    windows = [
        each for each, on in zip(events.windows, moving, strict=True) if on and each.for_imaging
    ]
    if not (windows and events.pulses):
        lacking = "readout under a gradient" if events.pulses else "RF pulse"
        raise InputError(f"It has no {lacking}, so it makes no image. Give an imaging sequence.")
    if len({window.count for window in windows}) > 1:
        raise InputError("Its readouts differ in length. Label those that are not for imaging NAV.")
    return windows


def _may_be_echoes(courses: Courses, refocused: Boolean) -> Boolean:
    """(readout,) those that follow a refocusing pulse, or miss the signal of their own pulse."""
    count = len(refocused)
    return np.asarray(refocused | (courses.merit(np.arange(count), np.zeros((count, 3))) == 0))
