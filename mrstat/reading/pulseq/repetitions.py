"""Which pulse of a Pulseq file each readout follows, and which slice each pulse belongs to.

The spins feel every pulse alike. Telling the train from its preparations only serves the record.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrstat.compute.arrays import Boolean, Integer, Real
from mrstat.errors import InputError
from mrstat.reading.pulseq.events import Events, RadioPulse, Window

_PREPARES = "isp"
_INVERTS, _REFOCUSES = np.radians(150), np.radians(100)
_REMEMBERED = 16.0  # s, after which fluid keeps 2 % of what a pulse has done
_ECHO_TRAIN = 0.2  # s; a pulse that comes later than that after the train refocuses nothing

UNEVEN_ECHOES = (
    "Its pulses have different numbers of readouts, which is not supported. Give every pulse the "
    "same echoes, and label other readouts NAV."
)


@dataclass(eq=False)
class Repetition:
    pulse: RadioPulse
    preparations: list[RadioPulse]
    """Since the pulse before."""
    window: Window | None = None


def usual_pulse(events: Events, windows: list[Window]) -> RadioPulse:
    """The largest of the commonest shape among the pulses that a readout follows."""
    pulses = [events.pulses[at] for at in latest_pulses(events.pulses, windows) if at >= 0]
    pulses = [pulse for pulse in pulses if pulse.amplitude]
    if not pulses:
        raise InputError("No RF pulse comes before its readouts. Give an imaging sequence.")
    typical = sorted(pulses, key=lambda pulse: pulse.shape.duration)[len(pulses) // 2]
    return max((pulse for pulse in pulses if pulse.shape is typical.shape), key=lambda p: p.flip)


def latest_pulses(pulses: list[RadioPulse], windows: list[Window]) -> list[int]:
    starts = [pulse.start for pulse in pulses]
    found: list[int] = (np.searchsorted(starts, [each.start for each in windows]) - 1).tolist()
    return found


def with_own_pulses(
    events: Events, windows: list[Window], usual: RadioPulse
) -> tuple[list[RadioPulse], list[int]]:
    """Every pulse, and which of them each readout follows.

    A readout that lacks a pulse of its own gets one of 0 degrees, as some writers omit those.
    """
    pulses, latest = list(events.pulses), latest_pulses(events.pulses, windows)
    centres = np.array([pulse.centre for pulse in pulses])
    delay = float(np.median([each.start for each in windows] - centres[np.maximum(latest, 0)]))
    spacing = (
        np.diff(centres).min(initial=np.inf) if centres.size < 3 else np.median(np.diff(centres))
    )
    taken, last = -1, -np.inf
    for window, at in zip(windows, latest, strict=True):
        centre, pulse = window.start - delay, pulses[max(at, 0)]
        room = centre - usual.shape.duration > pulse.start + pulse.shape.duration
        prepares = pulse.use in _PREPARES or pulse.flip > _INVERTS > usual.flip
        if at > taken and not (room and prepares and pulse.shape is not usual.shape):
            taken, last = at, pulse.centre
            continue
        if centre - last < 0.8 * spacing:
            raise InputError(UNEVEN_ECHOES)
        start = usual.start + centre - usual.centre
        pulses.append(replace(usual, start=start, centre=centre, amplitude=0j))
        taken, last = at, centre
    pulses.sort(key=lambda pulse: pulse.start)
    return pulses, latest_pulses(pulses, windows)


def refocuses(pulse: RadioPulse) -> bool:
    return pulse.use == "r" or (pulse.use != "e" and pulse.flip > _REFOCUSES)


def exciting_pulse(pulses: list[RadioPulse], refocusing: int) -> RadioPulse:
    """The pulse whose signal comes back as an echo after the pulse number `refocusing`."""
    earlier = reversed(pulses[:refocusing])
    plain = (p for p in earlier if p.amplitude and not refocuses(p) and p.use not in _PREPARES)
    return next(plain, pulses[refocusing])


def repetitions(
    pulses: list[RadioPulse], windows: dict[int, Window], exciting: RadioPulse
) -> list[Repetition]:
    """`windows` are by the number of their pulse."""
    shapes = {exciting.shape, *(pulses[at].shape for at in windows)}
    train: list[Repetition] = []
    waiting: list[RadioPulse] = []
    for at, pulse in enumerate(pulses):
        alone = not train or bool(waiting) or pulse.centre - train[-1].pulse.centre > _ECHO_TRAIN
        prepares = pulse.use in _PREPARES or (alone and pulse.flip > _INVERTS)
        if at in windows or not pulse.amplitude or (pulse.shape in shapes and not prepares):
            train.append(Repetition(pulse, waiting, windows.get(at)))
            waiting = []
        else:
            waiting.append(pulse)
    return train


def slices(
    train: list[Repetition], offsets: Real, thickness: float
) -> list[tuple[float, list[Repetition]]]:
    """Each slice's offset in m and its part of the train. `offsets` is (repetition,), or NaN."""
    tells: Boolean = np.isfinite(offsets) & np.array([bool(each.pulse.amplitude) for each in train])
    known = np.flatnonzero(tells)
    if not known.size:
        return [(0.0, train)]
    changes = np.flatnonzero(np.abs(np.diff(offsets[known])) > 0.2 * thickness) + 1
    places = [float(np.median(part)) for part in np.split(offsets[known], changes)]
    if np.any(np.diff(np.sort(places)) < 0.2 * thickness):
        return _interleaved(train, known, offsets[known], thickness)
    centres = np.array([each.pulse.centre for each in train])
    opens = (
        np.diff(centres, prepend=-np.inf) > 2 * np.median(np.diff(centres)) if changes.size else []
    )
    cuts = [0]
    for before, first in zip(known[changes - 1], known[changes], strict=True):
        # The train's opening pulses of 0 degrees say nothing of where they belong.
        marked = (at for at in range(before + 1, first) if train[at].preparations or opens[at])
        cuts.append(next(marked, first))
    ends = [*cuts[1:], len(train)]
    return [(place, train[a:b]) for place, a, b in zip(places, cuts, ends, strict=True)]


def _interleaved(
    train: list[Repetition], known: Integer, offsets: Real, thickness: float
) -> list[tuple[float, list[Repetition]]]:
    """`offsets` are those of the repetitions that are `known`. Slices are in order of time."""
    order = np.argsort(offsets)
    label, group = (
        np.full(len(train), -1),
        np.diff(offsets[order], prepend=-np.inf) > 0.2 * thickness,
    )
    label[known[order]] = np.cumsum(group) - 1
    count = int(group.sum())
    if known.size < len(train):  # pulses of 0 degrees say nothing of where they belong
        turn = np.full(count, -1)
        turn[known % count] = label[known]
        if np.any(turn[known % count] != label[known]):
            raise InputError(
                "Its slices are interleaved in no regular order, and some of its pulses select "
                "none. Let the slices take turns."
            )
        label = turn[np.arange(len(train)) % count]
    return [
        (
            float(np.median(offsets[label[known] == own])),
            [train[at] for at in np.flatnonzero(label == own)],
        )
        for own in dict.fromkeys(label.tolist())
    ]


def prepared(own: list[Repetition], felt: list[RadioPulse]) -> list[Repetition]:
    """A slice's `own` repetitions, with all the preparations that it has `felt` in the file."""
    centres = np.array([each.pulse.centre for each in own])
    first = min(pulse.centre for pulse in (*own[0].preparations, own[0].pulse))
    result = [replace(each, preparations=[]) for each in own]
    for pulse in felt:
        if first - _REMEMBERED < pulse.centre < centres[-1]:
            result[int(np.searchsorted(centres, pulse.centre))].preparations.append(pulse)
    return result
