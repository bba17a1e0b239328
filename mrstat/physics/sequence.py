"""The pulse sequence, as far as the spins feel it. Every reader of sequences makes this type."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from mrstat.arrays import Boolean, Complex, Real
from mrstat.errors import InputError

MAX_PULSES = 16384
MAX_TIME_BANDWIDTH = 32
_ROUNDING = 1e-9  # s


@dataclass(frozen=True, eq=False)
class Pulse:
    """The excitation pulse that every repetition plays, scaled to its flip angle.

    The default is an instant pulse with no slice profile.
    """

    envelope: Complex = field(default_factory=lambda: np.ones(1))
    """(step,) share of the flip angle in each equal time step. Sums to 1."""
    duration: float = 0.0
    """s"""
    time_bandwidth: float = 0.0
    """Duration times the bandwidth that spans the slice thickness. 0: not selective."""
    centre: float = 0.5
    """Fraction of the duration at which the slice gradient is refocused, and TE starts."""
    shape: str = "instant"
    """A name for the envelope."""

    @classmethod
    def shaped(
        cls,
        duration: float,
        time_bandwidth: float = 2.0,
        shape: Literal["gaussian", "sinc"] = "gaussian",
        steps: int = 0,
    ) -> Self:
        """A Gaussian whose spectrum's half-maximum width is the bandwidth, or a Hann sinc."""
        if not 0 < duration < 1 or not 0 < time_bandwidth <= MAX_TIME_BANDWIDTH:
            raise InputError(
                f"An RF pulse of {duration * 1e3:g} ms with a time-bandwidth product of "
                f"{time_bandwidth:g} is out of range. Give a duration between 0 and 1000 ms and "
                f"a product between 0 and {MAX_TIME_BANDWIDTH}."
            )
        steps = steps or time_steps(time_bandwidth)
        time = (np.arange(steps) + 0.5) / steps - 0.5
        if shape == "gaussian":
            envelope = np.exp(-((np.pi * time_bandwidth * time) ** 2) / (4 * np.log(2)))
        else:
            envelope = np.sinc(time_bandwidth * time) * (1 + np.cos(2 * np.pi * time)) / 2
        return cls(envelope / envelope.sum(), duration, time_bandwidth, shape=shape)

    @property
    def times(self) -> Real:
        """(step,) s from the centre to the middle of each step."""
        steps = self.envelope.size
        return ((np.arange(steps) + 0.5) / steps - self.centre) * self.duration


def time_steps(time_bandwidth: float) -> int:
    """Steps that bring the echoes of a shaped pulse within about 1e-4 of the limit."""
    return int(24 * max(2, np.ceil(time_bandwidth)))


@dataclass(frozen=True)
class Preparation:
    """An instant, non-selective event that destroys transverse and scales longitudinal spins."""

    before_pulse: int
    lead: float
    """s from the event to the centre of that pulse."""
    factor: float = -1.0
    """-1 is an ideal inversion, 0 a saturation, 1 a spoiler gradient."""
    transverse: float = 0.0
    """s that an inversion's real pulse keeps the spins transverse, where T2 acts in place of T1."""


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

    @classmethod
    def of(
        cls,
        flip: ArrayLike,
        *,
        tr: ArrayLike,
        te: ArrayLike,
        phase: ArrayLike | None = None,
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

        def per_pulse(name: str, values: ArrayLike) -> Real:
            array = np.asarray(values, float).ravel()
            if array.size not in (1, flips.size):
                raise InputError(
                    f"The sequence has {array.size} values of {name} for {flips.size} flip "
                    "angles. Give one value, or one per pulse."
                )
            return np.broadcast_to(array, flips.size).copy()

        if phase is None:
            phase = 0 if spoiled else np.pi * (np.arange(flips.size) % 2)
        return cls(
            flips,
            per_pulse("RF phase", phase),
            per_pulse("TR", tr),
            per_pulse("TE", te),
            np.ones(flips.size, bool),
            pulse or Pulse(),
            () if ti is None else (Preparation(0, ti, -inversion_efficiency),),
            Spoiler() if spoiled else None,
        )

    def __post_init__(self) -> None:
        if self.flip.ndim != 1 or not 0 < self.flip.size <= MAX_PULSES:
            raise InputError(
                f"The train has {self.flip.size} flip angles. Give a list of 1 to {MAX_PULSES}."
            )
        if not np.isfinite([self.flip, self.phase, self.tr, self.te]).all():
            raise InputError("A flip angle, RF phase, TR or TE is not finite. Correct the train.")
        if np.abs(self.flip).max() > np.pi + 1e-6:
            raise InputError(
                f"A flip angle of {np.degrees(np.abs(self.flip).max()):g} degrees is above 180. "
                "Check the train and its unit."
            )
        self._check_timing()

    def _check_timing(self) -> None:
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
    def duration(self) -> float:
        """s from the first pulse to the end of the last repetition."""
        return float(self.tr.sum())

    def first(self, count: int) -> Self:
        """The sequence as played if it stopped after `count` pulses."""
        return replace(
            self,
            flip=self.flip[:count],
            phase=self.phase[:count],
            tr=self.tr[:count],
            te=self.te[:count],
            sampled=self.sampled[:count],
            preparations=tuple(p for p in self.preparations if p.before_pulse < count),
        )

    def starts_with(self, other: "Sequence") -> bool:
        """Whether `other` plays the first pulses of this sequence, whichever it samples."""
        mine = self.first(len(other))
        events = (mine.preparations, mine.spoiler) == (other.preparations, other.spoiler)
        return events and all(
            np.array_equal(getattr(left, name), getattr(right, name))
            for left, right, names in (
                (mine, other, ("flip", "phase", "tr", "te")),
                (mine.pulse, other.pulse, ("envelope", "duration", "time_bandwidth", "centre")),
            )
            for name in names
        )
