"""An MR-STAT sequence as a Pulseq file: a noise scan, then an inversion and a train per slice."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pypulseq as pp

from mrstat.arrays import Real
from mrstat.errors import InputError
from mrstat.physics.sequence import Pulse

_RASTER = 1e-5  # s
_RF_DURATION, _TIME_BANDWIDTH = 1e-3, 2.0
_INVERSION_DURATION = 10e-3
_READOUT = 2.6e-3  # s, roughly
_OVERSAMPLING, _NOISE_LINES = 2, 32
_SPOILER_CYCLES, _CRUSHER_CYCLES = 4, 8  # across the slice


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Seconds, metres and radians. Pairs are (phase, read)."""

    flip: Real
    """(pulse,) Lines are read in linear order, over and over."""
    phase: Real | None
    tr: Real | None
    """(1,) or (pulse,). None: the shortest."""
    te: Real | None
    """None: half of TR if balanced, else the shortest."""
    ti: float
    spoiled: bool
    matrix: tuple[int, int]
    field_of_view: tuple[float, float]
    thickness: float
    slices: int
    slice_gap: float
    recovery: float
    """Between slices."""
    max_gradient: float
    """T/m"""
    max_slew: float
    """T/m/s"""


@dataclass(frozen=True, eq=False)
class Written:
    duration: float
    tr: Real
    """(pulse,)"""


def write_pulseq(design: Design, path: Path, name: str) -> Written:
    system = pp.Opts(
        max_grad=design.max_gradient * 1e3,
        grad_unit="mT/m",
        max_slew=design.max_slew,
        slew_unit="T/m/s",
        rf_dead_time=100e-6,
        rf_ringdown_time=30e-6,
        adc_dead_time=10e-6,
    )
    try:
        builder = _Builder(design, system)
    except (ValueError, AssertionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"The gradients cannot reach this resolution or slice thickness ({error}). Choose "
            "larger voxels, or raise the hardware limits."
        ) from None
    with np.errstate(invalid="ignore"):  # PyPulseq divides a pulse of 0 degrees by its peak
        sequence = builder.build()
    passed, report = sequence.check_timing()
    if not passed:
        raise RuntimeError(f"The sequence fails its timing check: {report[:3]}")
    sequence.set_definition("Name", name)
    sequence.set_definition("FOV", [*design.field_of_view[::-1], design.thickness])
    sequence.write(str(path))
    return Written(float(sum(sequence.block_durations.values())), builder.tr)


def _on_raster(time: Any) -> Any:
    return np.round(np.asarray(time) / _RASTER) * _RASTER


class _Builder:
    """A repetition is: excite, encode, wait, read, wait and rewind."""

    def __init__(self, design: Design, system: Any) -> None:
        self._design, self._system, self._sequence = design, system, pp.Sequence(system)
        (lines, columns), (height, width) = design.matrix, design.field_of_view
        bandwidth = _TIME_BANDWIDTH / _RF_DURATION
        self._select = self._lobe(
            "z", amplitude=bandwidth / design.thickness, flat_time=_RF_DURATION
        )
        self._select.delay = max(0, _on_raster(system.rf_dead_time - self._select.rise_time))
        envelope = Pulse.shaped(_RF_DURATION, _TIME_BANDWIDTH, steps=1000).envelope
        self._rf = pp.make_arbitrary_rf(
            envelope,
            1.0,
            delay=self._select.delay + self._select.rise_time,
            center=_RF_DURATION / 2,
            system=system,
            use="excitation",
        )
        count = columns * _OVERSAMPLING
        dwell = max(1, round(_READOUT / count / 1e-6)) * 1e-6
        flat = math.ceil(count * dwell / _RASTER + 1) * _RASTER
        self._read = self._lobe("x", amplitude=1 / (width * _OVERSAMPLING * dwell), flat_time=flat)
        self._adc = pp.make_adc(count, dwell=dwell, delay=self._read.rise_time, system=system)
        # Sample count / 2 is at kx = 0.
        self._to_echo = self._read.rise_time + (count / 2 + 0.5) * dwell
        before = self._read.amplitude * (self._to_echo - self._read.rise_time / 2)
        half = self._select.area / 2
        spoiler = _SPOILER_CYCLES / design.thickness * design.spoiled
        self._encode = self._together(x=-before, y=lines / 2 / height, z=-half)
        self._rewind = self._together(
            x=before - self._read.area, y=lines / 2 / height, z=spoiler - half
        )
        self._crusher = self._lobe("z", area=_CRUSHER_CYCLES / design.thickness)
        self._time_repetitions()

    def _lobe(self, axis: str, **shape: float) -> Any:
        return pp.make_trapezoid(axis, system=self._system, **shape)

    def _together(self, **areas: float) -> dict[str, Any]:
        duration = max(
            pp.calc_duration(self._lobe(axis, area=area)) for axis, area in areas.items()
        )
        return {
            axis: self._lobe(axis, area=area, duration=duration) for axis, area in areas.items()
        }

    def _time_repetitions(self) -> None:
        design, pulses = self._design, self._design.flip.size
        self._to_centre = self._rf.delay + _RF_DURATION / 2
        excite = pp.calc_duration(self._rf, self._select)
        first = excite - self._to_centre + pp.calc_duration(self._encode["x"]) + self._to_echo
        second = pp.calc_duration(self._read, self._adc) - self._to_echo
        second += pp.calc_duration(self._rewind["x"]) + self._to_centre
        shortest = first + second if design.spoiled else 2 * max(first, second) + _RASTER
        if design.te is not None:
            shortest = max(design.te.max(), first) + second + _RASTER
        self.tr = _on_raster(np.broadcast_to(shortest if design.tr is None else design.tr, pulses))
        te = design.te if design.te is not None else first if design.spoiled else self.tr / 2
        self._first_wait = _on_raster(np.broadcast_to(te - first, pulses))
        self._second_wait = _on_raster(self.tr - first - second - self._first_wait)
        if min(self._first_wait.min(), self._second_wait.min()) < 0:
            raise InputError(
                f"With these gradients TE must be at least {first * 1e3:.2f} ms and TR at least "
                f"{shortest * 1e3 + 0.005:.2f} ms. Lengthen them, or raise the hardware limits."
            )

    def build(self) -> Any:
        design, add = self._design, self._sequence.add_block
        noise_line = pp.make_delay(pp.calc_duration(self._read, self._adc))
        for _ in range(_NOISE_LINES):
            add(self._adc, noise_line, pp.make_label("NOISE", "SET", 1))
        add(pp.make_delay(1e-3), pp.make_label("NOISE", "SET", 0))
        phases = design.phase
        if phases is None:
            phases = np.pi * (np.arange(design.flip.size) % 2) * (not design.spoiled)
        for number in range(design.slices):
            self._wait(design.recovery if number else 0)
            self._invert(number)
            offset = (number - (design.slices - 1) / 2) * (design.thickness + design.slice_gap)
            for pulse, phase in enumerate(phases):
                self._repeat(pulse, phase, offset * self._select.amplitude)
        return self._sequence

    def _wait(self, time: float) -> None:
        if time > _RASTER / 2:
            self._sequence.add_block(pp.make_delay(float(_on_raster(time))))

    def _invert(self, number: int) -> None:
        inversion = pp.make_adiabatic_pulse(
            "hypsec",
            duration=_INVERSION_DURATION,
            dwell=_RASTER,
            delay=self._system.rf_dead_time,
            system=self._system,
        )
        after = pp.calc_duration(inversion) - inversion.delay - inversion.center
        shortest = after + pp.calc_duration(self._crusher) + self._to_centre
        if self._design.ti < shortest:
            raise InputError(f"TI must be at least {shortest * 1e3:.1f} ms. Lengthen it.")
        self._sequence.add_block(inversion, pp.make_label("SLC", "SET", number))
        self._sequence.add_block(self._crusher)
        self._wait(self._design.ti - shortest)

    def _repeat(self, pulse: int, phase: float, frequency: float) -> None:
        add, flip = self._sequence.add_block, self._design.flip[pulse]
        lines = self._design.matrix[0]
        sweep, line = divmod(pulse, lines)
        step = (line - lines // 2) / (lines / 2)
        # The file's phases have the opposite sign to the signal model's.
        turned = (np.pi * (flip < 0) - phase) % (2 * np.pi)
        rf = type(self._rf)(**vars(self._rf))
        rf.signal, rf.freq_offset = self._rf.signal * abs(flip), frequency
        rf.phase_offset = (turned - np.pi * frequency * _RF_DURATION) % (2 * np.pi)
        self._adc.phase_offset = turned
        add(rf, self._select)
        add(self._encode["x"], pp.scale_grad(self._encode["y"], step), self._encode["z"])
        self._wait(self._first_wait[pulse])
        add(
            self._read,
            self._adc,
            pp.make_label("LIN", "SET", line),
            pp.make_label("REP", "SET", sweep),
        )
        self._wait(self._second_wait[pulse])
        add(self._rewind["x"], pp.scale_grad(self._rewind["y"], -step), self._rewind["z"])
