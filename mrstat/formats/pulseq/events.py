"""A Pulseq file as one timeline of RF pulses and readouts, with the gradient moment throughout.

Moments are in cycles per metre, along the file's x, y and z. Phases are the file's own.
"""

import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.errors import InputError
from mrstat.formats import limits
from mrstat.formats.text import read_text

_MAX_BLOCKS = 1_000_000


@dataclass(frozen=True, eq=False)
class RadioPulse:
    start: float
    duration: float
    centre: float
    """s, as is `start`, from the beginning of the sequence."""
    area: Complex
    """(step,) cycles of rotation in each equal step, with the phase of the shape."""
    phase: float
    """rad at the centre, apart from the shape's."""
    frequency: float
    """Hz"""
    off_water: bool
    use: str


@dataclass(frozen=True, eq=False)
class Window:
    """One ADC event."""

    start: float
    dwell: float
    count: int
    phase: float
    frequency: float
    labels: dict[str, int]

    @property
    def times(self) -> Real:
        """(sample,) s"""
        return self.start + (np.arange(self.count) + 0.5) * self.dwell


@dataclass(frozen=True, eq=False)
class Gradient:
    """Piecewise linear in time."""

    times: Real
    """(corner,) s"""
    values: Real
    """(corner,) Hz/m"""
    moments: Real
    """(corner,) the integral so far."""

    def value(self, times: Real) -> Real:
        return np.asarray(np.interp(times, self.times, self.values))

    def moment(self, times: Real) -> Real:
        corner = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        mean = (self.values[corner] + self.value(times)) / 2
        return np.asarray(self.moments[corner] + mean * (times - self.times[corner]))


@dataclass(frozen=True, eq=False)
class Timeline:
    pulses: list[RadioPulse]
    windows: list[Window]
    gradients: list[Gradient]
    definitions: dict[str, Any]

    def moment(self, times: Any) -> Real:
        """(*times.shape, 3)"""
        return np.stack([axis.moment(np.asarray(times)) for axis in self.gradients], axis=-1)

    def gradient(self, times: Any) -> Real:
        return np.stack([axis.value(np.asarray(times)) for axis in self.gradients], axis=-1)


def is_pulseq(text: str) -> bool:
    return bool(re.search(r"^\s*\[(VERSION|BLOCKS)\]", text, re.MULTILINE))


def read_timeline(path: Path) -> Timeline:
    import pypulseq  # takes seconds

    lines = [line.strip() for line in read_text(path, limits.SEQUENCE_BYTES).splitlines()]
    if len(lines) > _MAX_BLOCKS:
        raise InputError(f"{path} has more than {_MAX_BLOCKS} lines. Check that it is one 2D scan.")
    sequence = pypulseq.Sequence()
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            # PyPulseq needs plain ASCII, and a blank line after each section.
            plain = Path(folder, "plain.seq")
            plain.write_text("\n".join(lines) + "\n\n", "ascii", "replace")
            sequence.read(str(plain), detect_rf_use=False, remove_duplicates=False)
            return _timeline(sequence)
    except InputError:
        raise
    except Exception as error:  # PyPulseq's parser fails in many ways
        raise InputError(
            f"{path} is not a valid Pulseq 1.3 to 1.5 file ({type(error).__name__}: "
            f"{str(error)[:80]}). It may be truncated: write it again."
        ) from None


def _timeline(sequence: Any) -> Timeline:
    pulses, windows, now = [], [], 0.0
    corners: list[list[tuple[Real, Real]]] = [[(np.zeros(1), np.zeros(1))] for _ in "xyz"]
    labels: dict[str, int] = {}
    for number in sequence.block_events:
        block = sequence.get_block(number)
        for label in (block.label or {}).values():
            earlier = labels.get(label.label, 0) if label.type == "labelinc" else 0
            labels[label.label] = earlier + int(label.value)
        for axis, gradient in zip(corners, (block.gx, block.gy, block.gz), strict=True):
            if gradient is not None:
                times, values = _corners(gradient)
                axis.append((now + gradient.delay + times, values))
        if block.rf is not None:
            pulses.append(_pulse(block.rf, now))
        if (adc := block.adc) is not None:
            if np.any(adc.phase_modulation):
                raise InputError("Phase-modulated readouts are not supported. Use a plain ADC.")
            start, count = now + adc.delay, int(adc.num_samples)
            limits.check_readout(1, count, 0)
            windows.append(
                Window(start, adc.dwell, count, adc.phase_offset, adc.freq_offset, dict(labels))
            )
        now += sequence.block_durations[number]
    return Timeline(
        pulses, windows, [_joined(axis) for axis in corners], dict(sequence.definitions)
    )


def _corners(gradient: Any) -> tuple[Real, Real]:
    if gradient.type == "trap":
        times = np.cumsum([0, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        return times, gradient.amplitude * np.array([0, 1, 1, 0])
    times, values = gradient.tt, gradient.waveform
    if times[0] > 0 and gradient.time_id <= 0:  # samples at the middles of the raster's steps
        times = np.concatenate([[0], times, [times[-1] + times[0]]])
        values = np.concatenate([[gradient.first], values, [gradient.last]])
    return np.concatenate([times[:1], times, times[-1:]]), np.pad(values, 1)


def _joined(pieces: list[tuple[Real, Real]]) -> Gradient:
    times, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    times = np.maximum.accumulate(times)  # against rounding
    areas = np.diff(times) * (values[1:] + values[:-1]) / 2
    return Gradient(times, values, np.concatenate([[0], np.cumsum(areas)]))


def _pulse(rf: Any, now: float) -> RadioPulse:
    times, signal = rf.t, rf.signal
    step = 2 * times[0]
    if not (step > 0 and np.isclose(times[-1], (times.size - 0.5) * step)):  # corners, not steps
        step = (times[-1] - times[0]) / 256
        signal = np.interp(times[0] + (np.arange(256) + 0.5) * step, times, signal)
        begin = times[0]
    else:
        begin = 0.0
    return RadioPulse(
        start=now + rf.delay + begin,
        duration=signal.size * step,
        centre=now + rf.delay + rf.center,
        area=(signal * step).astype(np.complex64),
        phase=rf.phase_offset + 2 * np.pi * rf.freq_offset * rf.center,
        frequency=rf.freq_offset,
        off_water=bool(rf.freq_ppm),
        use=rf.use,
    )
