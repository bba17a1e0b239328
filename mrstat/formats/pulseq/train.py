"""One slice's part of a Pulseq timeline as a `Sequence`.

The gradient moment from the centre of one pulse to that of the next tells the type: 0 is balanced,
and a constant one that dephases each voxel is spoiled.
"""

from dataclasses import dataclass

import numpy as np

from mrstat.arrays import Real
from mrstat.errors import InputError, Warn
from mrstat.formats.pulseq.events import RadioPulse, Timeline, Window
from mrstat.formats.pulseq.radio import flip_angle, preparation_factor, rf_phase, stepped_through
from mrstat.physics.sequence import Preparation, Pulse, Sequence, Spoiler

_EVEN = 0.05  # cycles across the field of view by which moments may differ
_INVERTS = -0.9  # of Mz
_DEPHASED = 0.9  # cycles across a voxel


@dataclass(eq=False)
class Repetition:
    pulse: RadioPulse
    preparations: list[RadioPulse]
    """Since the pulse before."""
    window: Window | None = None
    echo: float = 0.0
    """s from the beginning of the sequence."""


def to_sequence(
    timeline: Timeline, train: list[Repetition], pulse: Pulse, extent: Real, voxel: Real, warn: Warn
) -> Sequence:
    """`extent` and `voxel` are (3,) sizes in m along the file's axes."""
    centres = np.array([each.pulse.centre for each in train])
    tr = np.round(np.append(np.diff(centres), 0), 9)
    sampled = np.array([each.window is not None for each in train])
    te = np.round(np.array([each.echo for each in train]) - centres, 9)
    te[~sampled] = (1 - pulse.centre) * pulse.duration
    tr[-1] = max(np.median(tr), te[-1] + pulse.duration)
    prepared = np.array([bool(each.preparations) for each in train])
    spoiler, crushed = _spoiling(timeline, centres, prepared, extent, voxel)
    events = [
        _preparation(timeline, number, each, voxel, warn)
        for number, each in enumerate(train)
        if each.preparations
    ] + [Preparation(int(number), pulse.centre * pulse.duration, 1.0) for number in crushed]
    # A pulse of no amplitude has no phase. Any will do that keeps the steps simple.
    flips = np.array([flip_angle(each.pulse) for each in train])
    phases = np.array([rf_phase(each.pulse) for each in train])
    steps = np.round((phases - phases[flips.argmax()]) / np.pi)
    if np.abs(phases - phases[flips.argmax()] - np.pi * steps)[flips > 0].max() < 1e-4:
        phases = np.pi * steps  # the file keeps six digits
    events.sort(key=lambda event: event.before_pulse)
    return Sequence(flips, phases % (2 * np.pi), tr, te, sampled, pulse, tuple(events), spoiler)


def _spoiling(
    timeline: Timeline, centres: Real, prepared: Real, extent: Real, voxel: Real
) -> tuple[Spoiler | None, Real]:
    """The spoiler, and the pulses before which an extra gradient destroys all coherence."""
    plain = np.flatnonzero(~prepared[1:]) + 1
    if not plain.size:
        return None, plain
    moments = timeline.moment(centres[plain]) - timeline.moment(centres[plain - 1])
    usual = np.median(moments, axis=0)
    odd = np.abs((moments - usual) * extent).max(axis=1) > _EVEN
    crushing = np.abs((moments - usual) * voxel).max(axis=1) > _DEPHASED
    if np.any(odd & ~crushing) or odd.mean() > 0.25:
        raise InputError(
            "The gradient moment changes from one TR to the next: the phase encoding is not "
            "rewound, or the spoiler varies. That is outside the signal model. Rewind it."
        )
    if np.abs(usual * extent).max() < _EVEN:
        return None, plain[odd]
    if np.abs(usual * voxel).max() < _DEPHASED:
        raise InputError(
            "The sequence is neither balanced nor spoiled: each TR leaves "
            f"{np.abs(usual * voxel).max():.2g} cycles across a voxel. Make that 0, or at least 1."
        )
    typical = plain[~odd][np.sum(~odd) // 2]
    course = timeline.moment(np.linspace(centres[typical - 1], centres[typical], 257))
    course = ((course[1:] + course[:-1]) / 2 - course[0]) / np.linalg.norm(usual)
    mean, square = np.mean(course @ usual) / np.linalg.norm(usual), np.mean(np.sum(course**2, 1))
    return Spoiler(float(np.linalg.norm(usual)), 0.0, float(mean), float(square)), plain[odd]


def _preparation(
    timeline: Timeline, number: int, repetition: Repetition, voxel: Real, warn: Warn
) -> Preparation:
    pulses = repetition.preparations
    factors = [preparation_factor(timeline, pulse, warn) for pulse in pulses]
    acting = [pair for pair in zip(pulses, factors, strict=True) if pair[1] != 1] or [
        (pulses[-1], 1.0)
    ]
    pulse, factor = acting[-1]
    moment = np.diff(timeline.moment([pulse.centre, repetition.pulse.centre]), axis=0)
    crushed = np.abs(moment * voxel).max() > _DEPHASED
    if len(acting) > 1 or (-0.99 < factor < 0.999 and not crushed):
        raise InputError(
            f"The preparation before pulse {number + 1} is outside the signal model, which has no "
            "spin echo or T2 preparation. Use one inversion or saturation, and then a spoiler."
        )
    lead = round(repetition.pulse.centre - pulse.centre, 9)
    return Preparation(
        number, lead, factor, stepped_through(pulse)[1] if factor < _INVERTS else 0.0
    )
