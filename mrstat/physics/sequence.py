"""The pulse sequence, as far as the spins feel it. Every reader of sequences makes this type."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mrstat.arguments import Numbers, check_fields, checking, refuse_milliseconds
from mrstat.compute.arrays import Boolean, Integer, Real
from mrstat.errors import InputError
from mrstat.physics.field_strength import FAT_SHIFT, GAMMA, USUAL_FIELD
from mrstat.physics.pulse import Pulse
from mrstat.physics.timeline import Timeline

MAX_PULSES = 32768
MAX_TR = 3600.0  # s, with any pause
_LONGEST_TE, _LONGEST_TI = 0.9, 15.0  # s, in a regular train of gradient echoes
_ROUNDING = 1e-9  # s
_PER_PULSE = ("flip", "phase", "tr", "te", "sampled")


@dataclass(frozen=True)
class Preparation:
    """An event between the train's pulses.

    In a regular train it is instant and not selective: it destroys transverse magnetisation and
    scales the longitudinal. On a `Timeline` it is a real pulse, which `factor` only describes.
    """

    before_pulse: int
    lead: float
    """s from the event to the centre of that pulse."""
    factor: float = -1.0
    """-1 is an ideal inversion, and 0 a saturation."""
    transverse: float = 0.0
    """s that a real pulse keeps the spins transverse. Like `factor`, it is only for the record."""
    flip: float = 0.0
    """rad, of a real pulse, as is `phase`."""
    phase: float = 0.0


@dataclass(frozen=True)
class Spoiler:
    """The gradient that is left unbalanced in every repetition. Only diffusion feels its size."""

    moment: float = 0.0
    """Cycles per metre."""
    diffusivity: float = 0.0
    """m^2/s"""
    mean: float = 0.25
    """Over a repetition, of the moment so far as a share of the whole."""
    mean_square: float = 1 / 6
    """The defaults are for a steady gradient through the second half."""

    @property
    def damping_rate(self) -> float:
        """1/s for the first order."""
        return self.diffusivity * (2 * np.pi * self.moment) ** 2


@dataclass(frozen=True, eq=False)
class Sequence:
    """A train of pulses that starts from equilibrium. Make one with `Sequence.of`."""

    flip: Real
    """(pulse,) rad"""
    phase: Real
    """(pulse,) rad. The receiver follows it."""
    tr: Real
    """(pulse,) s from the centre of this pulse to that of the next, any delay included."""
    te: Real
    """(pulse,) s from the centre of the pulse to the echo."""
    sampled: Boolean
    """(pulse,) whether a readout follows the pulse."""
    pulse: Pulse = field(default_factory=Pulse)
    preparations: tuple[Preparation, ...] = ()
    spoiler: Spoiler | None = None
    """None: the gradients are balanced."""
    timeline: Timeline | None = None
    """Every pulse's shape and every gradient. None: a regular train of `pulse` and `spoiler`."""
    scans: tuple["Sequence", ...] = ()
    """If this is several scans, each from equilibrium. See `joined`."""
    field_strength: float | None = None
    """T. None: it is not known."""
    order: Integer | None = None
    """(readout,) which of the sampled pulses' echoes each has, if trains repeat them."""
    later_echoes: tuple[float, ...] = ()
    """s after each pulse's first echo, at which its line of k-space is read again."""

    @classmethod
    @checking
    def of(
        cls,
        flip: Numbers,
        *,
        tr: Numbers,
        te: Numbers,
        phase: Numbers | None = None,
        ti: float | None = None,
        inversion_efficiency: float = 1.0,
        pulse: Pulse | None = None,
        spoiled: bool = False,
    ) -> Self:
        """A balanced or gradient-`spoiled` train with a readout after every pulse.

        `flip` (rad) has one entry per pulse; `tr`, `te` (s) and `phase` (rad) have one, or one
        per pulse. By default the phase alternates if balanced, and is 0 if spoiled. `ti` (s) puts
        an inversion before the train.
        """
        flips = np.atleast_1d(np.asarray(flip, float))

        def per_pulse(name: str, values: Numbers) -> Real:
            array = np.asarray(values, float).ravel()
            if array.size not in (1, flips.size):
                raise InputError(
                    f"The sequence has {array.size} values of {name} for {flips.size} flip "
                    "angles. Give one value, or one per pulse."
                )
            return np.broadcast_to(array, flips.size).copy()

        if phase is None:
            phase = 0 if spoiled else np.pi * (np.arange(flips.size) % 2)
        made = cls(
            flips,
            per_pulse("RF phase", phase),
            per_pulse("TR", tr),
            per_pulse("TE", te),
            np.ones(flips.size, bool),
            pulse or Pulse(),
            () if ti is None else (Preparation(0, ti, -inversion_efficiency),),
            Spoiler() if spoiled else None,
        )
        refuse_milliseconds("TE", made.te, _LONGEST_TE)
        refuse_milliseconds("TI", made.lead, _LONGEST_TI)
        refuse_milliseconds("TR", made.tr.min(), max(1, MAX_TR / len(made)))
        return made

    @classmethod
    def joined(cls, scans: "list[Sequence]") -> Self:
        """Scans as one list of pulses. The first stands for all where a field has one value."""
        starts = np.cumsum([0, *map(len, scans)]).tolist()
        events = tuple(
            replace(event, before_pulse=start + event.before_pulse)
            for scan, start in zip(scans, starts, strict=False)
            for event in scan.preparations
        )
        flip, phase, tr, te, sampled = (
            np.concatenate([getattr(scan, name) for scan in scans]) for name in _PER_PULSE
        )
        first = scans[0]
        shared = first.pulse, events, first.spoiler, None, (*scans,), first.field_strength
        return cls(flip, phase, tr, te, sampled, *shared, later_echoes=first.later_echoes)

    def separately(self) -> "list[Sequence]":
        """Each scan that this sequence consists of."""
        starts = np.cumsum([0, *map(len, self.scans)])
        return [
            replace(scan, **{name: getattr(self, name)[start:][: len(scan)] for name in _PER_PULSE})
            for scan, start in zip(self.scans, starts, strict=False)
        ] or [self]

    def __post_init__(self) -> None:
        check_fields(self)
        rows = [getattr(self, name) for name in _PER_PULSE]
        if any(np.iscomplexobj(row) or row.size != self.flip.size for row in rows):
            raise InputError("Each list must have one real value per pulse. Use Sequence.of.")
        if self.scans:
            return
        if self.flip.ndim != 1 or not 0 < self.flip.size <= MAX_PULSES:
            raise InputError(
                f"The train has {self.flip.size} flip angles. Give a list of 1 to {MAX_PULSES}."
            )
        if not np.isfinite([self.flip, self.phase, self.tr, self.te]).all():
            raise InputError("A flip angle, RF phase, TR or TE is not finite. Correct the train.")
        if self.timeline:
            return
        if np.abs(self.flip).max() > np.pi + 1e-6:
            raise InputError(
                f"A flip angle of {np.degrees(np.abs(self.flip).max()):g} degrees is above 180. "
                "Check the train and its unit."
            )
        self._check_timing()

    def _check_timing(self) -> None:
        if self.tr.max() > MAX_TR:
            raise InputError(
                f"A TR of {self.tr.max():g} s is above the limit of {MAX_TR:g} s. Check its unit."
            )
        before = self.pulse.centre * self.pulse.duration - _ROUNDING
        after = (1 - self.pulse.centre) * self.pulse.duration - _ROUNDING
        wrong = (self.te < after) | (self.te + before > self.tr) | (self.tr <= 0)
        if wrong.any():
            at = int(np.argmax(wrong))
            raise InputError(
                f"TE {self.te[at] * 1e3:g} ms does not fall between RF pulses of "
                f"{self.pulse.duration * 1e3:g} ms that are TR {self.tr[at] * 1e3:g} ms apart "
                f"(pulse {at + 1}). Check these times and their units."
            )
        for event in self.preparations:
            room = self.tr[event.before_pulse - 1] - after if event.before_pulse else 1e3
            if not before <= event.lead <= room or not abs(event.factor) <= 1:
                raise InputError(
                    f"An inversion with TI {event.lead * 1e3:g} ms and efficiency "
                    f"{-event.factor:g} cannot precede pulse {event.before_pulse + 1}. TI must "
                    "clear the RF pulses and the efficiency must be at most 1."
                )

    def __len__(self) -> int:
        return self.flip.size

    @property
    def readouts(self) -> Integer:
        """(readout,) the `order`, or else each sampled pulse in turn."""
        return np.arange(self.sampled.sum()) if self.order is None else self.order

    @property
    def echo_times(self) -> Real:
        """(echo,) s from the first sampled pulse to each of its echoes."""
        return np.asarray(self.te[self.sampled.argmax()] + np.array([0, *self.later_echoes]))

    @property
    def duration(self) -> float:
        """s from the first pulse to the end of the last repetition."""
        return float(self.tr.sum())

    @property
    def lead(self) -> float:
        """s from the first preparation to the first pulse, if one comes before it."""
        return max((event.lead for event in self.preparations if not event.before_pulse), default=0)

    @property
    def tesla(self) -> float:
        """The field strength, or the usual one."""
        return self.field_strength or USUAL_FIELD

    @property
    def fat_shift(self) -> float:
        """Hz"""
        return FAT_SHIFT * GAMMA * self.tesla

    @property
    def events(self) -> Integer:
        """(pulse,) the place of each among all pulses and preparations."""
        pulses, before = np.arange(len(self)), [event.before_pulse for event in self.preparations]
        return pulses + np.searchsorted(before, pulses, side="right")

    @property
    def has_spin_echoes(self) -> bool:
        """Whether a readout sees spins that had gathered gradient moment before its own pulse."""
        if not self.timeline:
            return any(scan.has_spin_echoes for scan in self.scans)
        return bool(np.any(np.abs(self.timeline.echo * self.timeline.extent) > 0.5))

    @property
    def is_spoiled_gradient_echo(self) -> bool:
        return bool(self.spoiler) and not self.has_spin_echoes

    @property
    def first_echo(self) -> tuple[float, float]:
        """TR and TE in s of the first readout, counted from the pulse that excites it."""
        read = int(self.sampled.argmax())
        if not (self.has_spin_echoes and read):
            return float(self.tr[read]), float(self.te[read])
        again = np.flatnonzero(np.isclose(self.flip[read:], self.flip[read - 1]))
        stop = read + again[0] if again.size else len(self)
        return float(self.tr[read - 1 : stop].sum()), float(self.tr[read - 1] + self.te[read])

    def first(self, count: int) -> Self:
        """The sequence as played if it stopped after `count` pulses."""
        if self.scans:
            left = count - np.cumsum([0, *map(len, self.scans)])
            pairs = zip(self.separately(), left.tolist(), strict=False)
            return self.joined([scan.first(rest) for scan, rest in pairs if rest > 0])
        events = tuple(event for event in self.preparations if event.before_pulse < count)
        return replace(
            self,
            **{name: getattr(self, name)[:count] for name in _PER_PULSE},
            preparations=events,
            timeline=self.timeline and self.timeline.first(count + len(events)),
        )

    def starts_with(self, other: "Sequence") -> bool:
        """Whether `other` plays the first pulses of this sequence, whichever it samples."""
        mine, theirs = self.first(len(other)).separately(), other.separately()
        return len(mine) == len(theirs) and all(map(_play_alike, mine, theirs))


def _play_alike(one: Sequence, other: Sequence) -> bool:
    return (
        (one.preparations, one.spoiler) == (other.preparations, other.spoiler)
        and one.field_strength == other.field_strength
        and all(np.array_equal(getattr(one, name), getattr(other, name)) for name in _PER_PULSE[:4])
        and one.pulse.plays_as(other.pulse)
        and (
            one.timeline.plays_as(other.timeline)
            if one.timeline and other.timeline
            else one.timeline is other.timeline
        )
    )
