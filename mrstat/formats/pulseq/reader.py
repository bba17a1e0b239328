"""A Pulseq file from anyone, as the plan of a scan. Only its events are needed, no definitions."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mrstat.arrays import Real
from mrstat.errors import InputError, Warn
from mrstat.formats.header import Header
from mrstat.formats.plan import Plan, PlannedLine
from mrstat.formats.pulseq.events import RadioPulse, Timeline, Window, read_timeline
from mrstat.formats.pulseq.kspace import Lines, imaging_lines
from mrstat.formats.pulseq.radio import excitation, flip_angle, rf_phase, same_shape
from mrstat.formats.pulseq.train import Repetition, to_sequence
from mrstat.physics.sequence import Sequence

_RECOVERY = 10.0  # s that fluid needs after a non-selective inversion


def read_pulseq(path: Path, warn: Warn, header: Header | None = None) -> Plan:
    timeline = read_timeline(path)
    try:
        return _plan(path.name, timeline, warn, header)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _plan(name: str, timeline: Timeline, warn: Warn, header: Header | None = None) -> Plan:
    windows = [window for window in timeline.windows if _is_imaging(timeline, window)]
    if not windows or not timeline.pulses or len({window.count for window in windows}) > 1:
        raise InputError("It must have RF pulses, and readouts that are all of one length.")
    model = _model_pulse(timeline, windows)
    pulse, thickness = excitation(timeline, model)
    train = _repetitions(timeline, windows, model)
    read = [each for each in train if each.window]
    paths = np.stack([timeline.moment(window.times) for window in windows])
    paths -= timeline.moment([each.pulse.centre for each in read])[:, None]
    selection = timeline.gradient(model.centre)
    slice_axis = int(np.abs(selection).argmax()) if thickness else None
    lines = imaging_lines(paths, slice_axis, thickness, timeline.definitions, header)
    for each, window, centre in zip(read, windows, lines.centre, strict=True):
        each.echo = window.start + (centre + 0.5) * window.dwell
    if any(window.frequency for window in windows):
        warn("The readouts have a frequency offset. The maps' position along read may be off.")

    slices = _slices(train) if thickness else [train]
    extent, voxel = _sizes(lines)
    first, *others = (to_sequence(timeline, part, pulse, extent, voxel, warn) for part in slices)
    _check_slices(first, others, slices, warn)
    planned = dict(zip(map(id, windows), _planned(slices, lines), strict=True))
    opening = min(timeline.pulses[0].start, windows[0].start)
    noise = sum(window.start < opening for window in timeline.windows)
    offsets = [_frequency(part) / selection[lines.axes[2]] if thickness else 0 for part in slices]
    rest = [planned.get(id(window)) for window in timeline.windows[noise:]]
    sequence = first.first(int(np.flatnonzero(first.sampled)[-1]) + 1)
    return Plan(
        name=name,
        sequence=sequence,
        layout=lines.layout,
        axes=lines.axes,
        samples=windows[0].count,
        noise_lines=noise,
        noise_dwell=timeline.windows[0].dwell,
        lines=rest,
        slice_offsets=offsets,
    )


def _is_imaging(timeline: Timeline, window: Window) -> bool:
    labelled = window.labels.get("NOISE") or window.labels.get("NAV")
    return not labelled and bool(
        np.ptp(timeline.moment(window.times[[0, window.count // 2, -1]]), axis=0).any()
    )


def _model_pulse(timeline: Timeline, windows: list[Window]) -> RadioPulse:
    """The largest of those pulses that a readout follows."""
    starts = [pulse.start for pulse in timeline.pulses]
    before = np.searchsorted(starts, [window.start for window in windows]) - 1
    pulses: list[RadioPulse] = [timeline.pulses[index] for index in before if index >= 0]
    typical = sorted(pulses, key=lambda pulse: pulse.duration)[len(pulses) // 2] if pulses else None
    alike = [pulse for pulse in pulses if typical and pulse.duration == typical.duration]
    model = max(alike, key=flip_angle, default=None)
    if not model or not flip_angle(model):
        raise InputError("No RF pulse comes before its readouts. Give an imaging sequence.")
    if model.use == "refocusing" or flip_angle(model) > 0.98 * np.pi:
        raise InputError("Spin echoes are outside the signal model. Give a gradient-echo sequence.")
    return model


def _repetitions(timeline: Timeline, windows: list[Window], model: RadioPulse) -> list[Repetition]:
    """A readout that lacks a pulse of its own gets one of 0 degrees, as some writers omit those."""
    centres = np.array([pulse.centre for pulse in timeline.pulses])
    starts = np.array([window.start for window in windows])
    delay = np.median(starts - centres[np.maximum(np.searchsorted(centres, starts) - 1, 0)])
    shortest = (
        np.diff(centres).min(initial=np.inf) if centres.size < 3 else np.median(np.diff(centres))
    )
    train: list[Repetition] = []
    waiting: list[RadioPulse] = []
    events: list[RadioPulse | Window] = [*timeline.pulses, *windows]
    for event in sorted(events, key=lambda event: event.start):
        if isinstance(event, RadioPulse):
            if same_shape(event, model) and event.use not in ("inversion", "saturation"):
                train.append(Repetition(event, waiting))
                waiting = []
            else:
                waiting.append(event)
            continue
        if not train or train[-1].window or waiting:
            centre = event.start - delay
            too_close = train and centre - train[-1].pulse.centre < 0.8 * shortest
            if too_close or (waiting and waiting[-1].centre > centre - model.duration / 2):
                raise InputError(
                    "Each readout must have one excitation pulse of its own, all of one shape. "
                    "Multi-echo, EPI and spin-echo sequences are not supported."
                )
            train.append(Repetition(replace(model, centre=centre, area=0 * model.area), waiting))
            waiting = []
        train[-1].window = event
    _check_selection(timeline, train, model)
    return train


def _check_selection(timeline: Timeline, train: list[Repetition], model: RadioPulse) -> None:
    gradients = timeline.gradient([each.pulse.centre for each in train if each.pulse.area.any()])
    usual = timeline.gradient(model.centre)
    if np.abs(gradients - usual).max() > 0.01 * np.abs(usual).max() + 1:
        raise InputError("The slice gradient differs between pulses, which is not supported.")


def _frequency(train: list[Repetition]) -> float:
    return max((each.pulse for each in train), key=flip_angle).frequency


def _slices(train: list[Repetition]) -> list[list[Repetition]]:
    """A new slice starts where the pulses' frequency changes."""
    slices: list[list[Repetition]] = [[]]
    frequency = next(each.pulse.frequency for each in train if each.pulse.area.any())
    for each in train:
        if each.pulse.area.any() and each.pulse.frequency != frequency:
            # The train's opening pulses of 0 degrees say nothing of where they belong.
            last, count = slices[-1], 0
            for back, earlier in enumerate(reversed(last), 1):
                if earlier.pulse.area.any():
                    break
                if back < len(last) and (earlier.preparations or _after_pause(last, -back)):
                    count = back
            slices[-1:] = last[: len(last) - count], last[len(last) - count :]
            frequency = each.pulse.frequency
        slices[-1].append(each)
    if len({_frequency(part) for part in slices}) < len(slices):
        raise InputError("Interleaved slices are not supported. Scan one slice after the other.")
    return slices


def _after_pause(train: list[Repetition], at: int) -> bool:
    centres = np.array([each.pulse.centre for each in train])
    return bool(centres[at] - centres[at - 1] > 2 * np.median(np.diff(centres)))


def _check_slices(
    first: Sequence, others: list[Sequence], slices: list[list[Repetition]], warn: Warn
) -> None:
    for other, earlier, later in zip(others, slices, slices[1:], strict=False):
        alike = len(other) == len(first) and all(
            np.allclose(getattr(first, name), getattr(other, name), atol=1e-6)
            for name in ("flip", "tr", "te", "sampled")
        )
        steps = np.exp(1j * np.diff((first.phase - other.phase)[first.flip > 0])) if alike else 0
        if not np.allclose(steps, 1, atol=1e-3) or other.preparations != first.preparations:
            raise InputError("Its slices have different trains. Give every slice the same one.")
        pause = later[0].pulse.centre - earlier[-1].pulse.centre
        if first.preparations and pause < _RECOVERY:
            warn(
                f"Slices are only {pause:.1f} s apart, but are taken to start from equilibrium. "
                "With a non-selective inversion, long T1 will be wrong after the first slice."
            )


def _sizes(lines: Lines) -> tuple[Real, Real]:
    """The excited region and a voxel, each (3,) in m along the file's axes."""
    layout, order = lines.layout, np.argsort(lines.axes)
    (height, width), depth = layout.field_of_view, layout.thickness or 0.005
    voxel = [width / layout.matrix[1], height / layout.matrix[0], depth]
    return np.array([layout.exported_field_of_view[1], height, depth])[order], np.array(voxel)[
        order
    ]


def _planned(slices: list[list[Repetition]], lines: Lines) -> list[PlannedLine]:
    planned: list[PlannedLine] = []
    for number, train in enumerate(slices):
        unread = 0
        for each in train:
            if (window := each.window) is None:
                unread += 1
                continue
            at = len(planned)
            centre, reverse = int(lines.centre[at]), bool(lines.reverse[at])
            receiver = window.phase + 2 * np.pi * window.frequency * (each.echo - window.start)
            planned.append(
                PlannedLine(
                    slice=number,
                    ky=int(lines.ky[at]),
                    centre=window.count - 1 - centre if reverse else centre,
                    dwell=-window.dwell if reverse else window.dwell,
                    turn=complex(np.exp(-1j * (receiver + rf_phase(each.pulse)))),
                    pulses_before=unread,
                    counter=window.labels.get("LIN"),
                    path=None if lines.paths is None else lines.paths[at],
                )
            )
            unread = 0
    return planned
