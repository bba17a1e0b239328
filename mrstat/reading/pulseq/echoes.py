"""The later echoes of a Pulseq file's pulses, which read again what the first one has."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.data import limits
from mrstat.data.plan import PlannedLine
from mrstat.errors import InputError
from mrstat.reading.pulseq.events import Events, Window
from mrstat.reading.pulseq.repetitions import UNEVEN_ECHOES, latest_pulses

# Samples by which an echo may miss the first one's path. If it is read backwards, the phase that
# this makes is fitted.
_ASIDE, _ASIDE_BACKWARDS = 0.25, 2.5
_PLACES = np.linspace(0, 1, 5)  # along a readout
_SAME = 2e-6  # s


@dataclass(frozen=True, eq=False)
class Echoes:
    windows: dict[Window, list[Window]]
    """The later ones, by the first of their pulse."""
    backwards: Boolean
    """(later echo,) against the first."""

    @classmethod
    def of(cls, events: Events, windows: list[Window]) -> Self:
        latest = np.array(latest_pulses(events.pulses, windows))
        count = int(np.bincount(np.unique(latest, return_counts=True)[1]).argmax())
        if count == 1:
            return cls({window: [] for window in windows}, np.zeros(0, bool))
        starts, lengths = np.array(
            [(w.start + w.dwell / 2, (w.count - 1) * w.dwell) for w in windows]
        ).T
        k = events.gradients.moment(starts[:, None] + np.outer(lengths, _PLACES))
        if len(k) % count or np.ptp(latest.reshape(-1, count), axis=1).any():
            raise InputError(UNEVEN_ECHOES)
        k = k.reshape(-1, count, *k.shape[1:])
        step = np.linalg.norm(np.ptp(k[0, 0], axis=0)) / max(windows[0].count - 1, 1)
        misses = [k[:, 1:, ::way] - k[:, :1] for way in (1, -1)]
        onward, opposed = (np.linalg.norm(each, axis=3).max(axis=(0, 2)) / step for each in misses)
        along = (k[:, :1, -1:] - k[:, :1, :1]) / step / max(windows[0].count - 1, 1)
        across = np.linalg.norm(np.cross(misses[1], along), axis=3).max(axis=(0, 2)) / step
        backwards = (opposed < _ASIDE_BACKWARDS) & (across < _ASIDE)
        if not np.all(backwards | (onward < _ASIDE)):
            raise InputError(
                "The readouts of one pulse read different parts of k-space, as in EPI, which is "
                "not supported. Let every echo read the same line, in either direction."
            )
        if count > limits.ECHOES:
            raise InputError(
                f"It has {count} echoes for each pulse, and the limit is {limits.ECHOES}."
            )
        groups = (windows[at : at + count] for at in range(0, len(windows), count))
        return cls({first: later for first, *later in groups}, backwards & (onward >= _ASIDE))

    def delays(self, first: list[Window], centres: Real, te: Real) -> tuple[float, ...]:
        """s after the first echo, whose windows have their `centres` (readout,) in samples.

        `te` (readout,) are its own times in s.
        """
        if not self.backwards.size:
            return ()
        own = np.array(
            [[(w.start, w.dwell) for w in (each, *self.windows[each])] for each in first]
        )
        places = np.where(
            [False, *self.backwards], first[0].count - 1 - centres[:, None], centres[:, None]
        )
        times = own[..., 0] + (places + 0.5) * own[..., 1]
        delays = times[:, 1:] - times[:, :1]
        if max(np.ptp(te), np.ptp(delays, axis=0).max()) > _SAME or np.ptp(own[..., 1]):
            raise InputError(
                "Its echo times or dwell times change from pulse to pulse or from echo to echo, "
                "which is not supported with several echoes. Keep them the same."
            )
        return tuple(np.round(delays[0], 9).tolist())

    def planned(
        self, first: dict[Window, PlannedLine], cartesian: bool
    ) -> dict[Window, PlannedLine]:
        """The lines of the later echoes, from those of the `first`."""
        return {
            window: replace(
                line,
                echo=echo,
                pulses_before=0,
                counter=window.line,
                dwell=-line.dwell if back and cartesian else line.dwell,
                centre=window.count - 1 - line.centre if back and not cartesian else line.centre,
                course=partial(line.course, window=window),
            )
            for own, line in first.items()
            for echo, (window, back) in enumerate(
                zip(self.windows[own], self.backwards, strict=True), 1
            )
        }
