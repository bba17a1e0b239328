"""The blocks of an MR-STAT sequence: a noise scan, then an inversion and a train per slice."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pypulseq as pp

from mrstat.compute.arrays import Real
from mrstat.design.safety import Exposure
from mrstat.design.vendors import ANY, Score, Vendor
from mrstat.errors import InputError
from mrstat.physics.pulse import Pulse

_TIME_BANDWIDTH = 2.0
_PULSE_STEP = 20e-6  # s: keeps a pulse's ends on every vendor's raster
_INVERSION, _LONGEST_INVERSION = 10e-3, 40e-3  # s
_BETA, _MU = 800.0, 4.9  # of the hyperbolic secant: 1/s, and its sweep over beta
_TI = 20e-3  # s
_READOUT = 2.6e-3  # s, roughly
_OVERSAMPLING, _NOISE_LINES = 2, 32
_SPOILER_CYCLES, _CRUSHER_CYCLES = 4, 8  # across the slice
_HEADROOM = 1.001  # below the limit on B1, for the file's rounding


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
    ti: float | None
    """None: 20 ms, or the shortest if that is longer."""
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
    vendor: Vendor = ANY
    limits: Exposure = field(default_factory=Exposure)
    min_pulse: float = 1e-3
    """The excitation is longer only if the limit on peak B1 needs that."""
    min_tr: float = 0.0
    """Where `tr` is None."""

    @property
    def slice_positions(self) -> Real:
        """(slice,)"""
        return (np.arange(self.slices) - (self.slices - 1) / 2) * (self.thickness + self.slice_gap)


class Builder:
    """A repetition is: excite, encode, wait, read, wait and rewind.

    `pulse`, `tr`, `te` (both (pulse,)) and `ti` are the times in s that it settled on.
    """

    def __init__(self, design: Design) -> None:
        self._design, self._vendor = design, design.vendor
        self._system = design.vendor.system(design.max_gradient, design.max_slew)
        self._max_rf = design.limits.b1 * self._system.gamma / _HEADROOM  # Hz
        self._shape_pulses()
        try:
            self._shape_gradients()
        except (ValueError, AssertionError) as error:
            raise InputError(
                f"The gradients cannot reach this resolution or slice thickness ({error}). Choose "
                "larger voxels, or raise the hardware limits."
            ) from None
        self._time_repetitions()
        self._time_inversion()

    def _shape_pulses(self) -> None:
        # At one bandwidth and adiabaticity, the peak falls with the root of the duration.
        peak = np.abs(self._hyperbolic_secant(_INVERSION).signal).max()
        needed = _INVERSION * (peak / self._max_rf) ** 2
        if needed > _LONGEST_INVERSION:
            lowest = self._design.limits.b1 * math.sqrt(needed / _LONGEST_INVERSION)
            raise InputError(
                f"The inversion needs a peak B1 of at least {lowest * 1e6 + 0.05:.1f} uT. Raise "
                "--max-b1."
            )
        step = 4 * self._vendor.raster  # PyPulseq's shapes come in fours
        self._inversion = self._hyperbolic_secant(max(_INVERSION, math.ceil(needed / step) * step))
        envelope = Pulse.shaped(_PULSE_STEP, _TIME_BANDWIDTH, steps=1000).envelope
        cycles = np.abs(self._design.flip).max() / (2 * np.pi)
        needed = cycles * np.abs(envelope).max() * envelope.size / self._max_rf
        steps = math.ceil(max(needed, self._design.min_pulse) / _PULSE_STEP - 1e-9)
        self.pulse = round(steps * _PULSE_STEP, 9)

    def _hyperbolic_secant(self, duration: float) -> Any:
        return pp.make_adiabatic_pulse(
            "hypsec",
            duration=duration,
            beta=_BETA * _INVERSION / duration,
            mu=_MU * duration / _INVERSION,
            dwell=self._vendor.raster,
            delay=self._system.rf_dead_time,
            system=self._system,
        )

    def _shape_gradients(self) -> None:
        design, vendor, system = self._design, self._vendor, self._system
        (lines, columns), (height, width) = design.matrix, design.field_of_view
        bandwidth = _TIME_BANDWIDTH / self.pulse
        self._select = self._lobe("z", amplitude=bandwidth / design.thickness, flat_time=self.pulse)
        self._select.delay = max(0, vendor.rounded(vendor.rf_dead_time - self._select.rise_time))
        steps = round(self.pulse / vendor.rf_raster)
        self._rf = pp.make_arbitrary_rf(
            Pulse.shaped(self.pulse, _TIME_BANDWIDTH, steps=steps).envelope,
            1.0,
            delay=max(vendor.rf_dead_time, self._select.delay + self._select.rise_time),
            center=self.pulse / 2,
            system=system,
            use="excitation",
        )
        count, dwell = vendor.readout(columns * _OVERSAMPLING, _READOUT)
        flat = math.ceil(count * dwell / vendor.raster + 1) * vendor.raster
        read = self._lobe("x", amplitude=1 / (width * (count / columns) * dwell), flat_time=flat)
        read.delay = max(0, vendor.rounded(vendor.adc_dead_time - read.rise_time))
        start = max(vendor.adc_dead_time, read.delay + read.rise_time)
        self._read, self._adc = read, pp.make_adc(count, dwell=dwell, delay=start, system=system)
        self._reading = pp.make_delay(max(pp.calc_duration(read), start + flat + vendor.lag))
        # Sample count / 2 is at kx = 0.
        self._to_echo = start + (count / 2 + 0.5) * dwell
        before = read.amplitude * (self._to_echo - read.delay - read.rise_time / 2)
        half = self._select.area / 2
        spoiler = _SPOILER_CYCLES / design.thickness * design.spoiled
        self._encode = self._together(x=-before, y=lines / 2 / height, z=-half)
        self._rewind = self._together(x=before - read.area, y=lines / 2 / height, z=spoiler - half)
        self._crusher = self._together(z=_CRUSHER_CYCLES / design.thickness)["z"]

    def _lobe(self, axis: str, **shape: float) -> Any:
        return pp.make_trapezoid(axis, system=self._system, **shape)

    def _together(self, **areas: float) -> dict[str, Any]:
        """Lobes of one duration, after which a wait may start."""
        shortest = (pp.calc_duration(self._lobe(axis, area=area)) for axis, area in areas.items())
        duration = max(self._vendor.lag, *shortest)
        return {
            axis: self._lobe(axis, area=area, duration=duration) for axis, area in areas.items()
        }

    def _time_repetitions(self) -> None:
        design, vendor, pulses = self._design, self._vendor, self._design.flip.size
        self._to_centre = self._rf.delay + self.pulse / 2
        excite = pp.calc_duration(self._rf, self._select)
        first = excite - self._to_centre + pp.calc_duration(self._encode["x"]) + self._to_echo
        second = self._reading.delay - self._to_echo
        second += pp.calc_duration(self._rewind["x"]) + self._to_centre
        first, second = first + vendor.shortest_wait, second + vendor.shortest_wait
        shortest = first + second if design.spoiled else 2 * max(first, second) + vendor.raster
        if design.te is not None:
            shortest = max(design.te.max(), first) + second + vendor.raster
        tr = max(shortest, design.min_tr) if design.tr is None else design.tr
        self.tr = vendor.rounded(np.broadcast_to(tr, pulses))
        te = design.te if design.te is not None else first if design.spoiled else self.tr / 2
        early = vendor.rounded(np.broadcast_to(te - first, pulses))
        late = vendor.rounded(self.tr - first - second - early)
        if min(early.min(), late.min()) < 0:
            raise InputError(
                f"With these gradients TE must be at least {first * 1e3:.2f} ms and TR at least "
                f"{shortest * 1e3 + 0.005:.2f} ms. Lengthen them, or raise the hardware limits."
            )
        self.te, self._waits = first + early, np.stack([early, late], 1) + vendor.shortest_wait

    def _time_inversion(self) -> None:
        inversion, ti = self._inversion, self._design.ti
        after = pp.calc_duration(inversion) - inversion.delay - inversion.center
        shortest = after + pp.calc_duration(self._crusher) + self._to_centre
        self.ti = max(_TI, shortest) if ti is None else ti
        if self.ti < shortest:
            raise InputError(f"TI must be at least {shortest * 1e3 + 0.05:.1f} ms. Lengthen it.")
        self._ti_wait = self.ti - shortest

    def build(self) -> Any:
        """The PyPulseq sequence."""
        design, score = self._design, Score(self._vendor, self._system)
        for _ in range(_NOISE_LINES):
            score.begin("noise")
            score.add(NOISE=1, SLC=0, REP=0, LIN=0)  # Siemens aborts on a label that is not yet set
            score.add(self._adc, self._reading)
        phases = design.phase
        if phases is None:
            phases = np.pi * (np.arange(design.flip.size) % 2) * (not design.spoiled)
        for number, position in enumerate(design.slice_positions):
            score.begin("later inversion" if number else "first inversion")
            score.wait(design.recovery if number else 1e-3)
            score.add(self._inversion, NOISE=0, SLC=number)
            score.add(self._crusher)
            score.wait(self._ti_wait)
            for pulse, phase in enumerate(phases):
                self._repeat(score, pulse, phase, position * self._select.amplitude)
        return score.sequence

    def _repeat(self, score: Score, pulse: int, phase: float, frequency: float) -> None:
        flip, lines = self._design.flip[pulse], self._design.matrix[0]
        sweep, line = divmod(pulse, lines)
        step = self._vendor.scale((line - lines // 2) / (lines / 2))
        # The file's phases have the opposite sign to the signal model's.
        turned = (np.pi * (flip < 0) - phase) % (2 * np.pi)
        rf, adc = (type(event)(**vars(event)) for event in (self._rf, self._adc))
        rf.signal, rf.freq_offset = rf.signal * self._vendor.scale(abs(flip)), frequency
        rf.phase_offset = (turned - np.pi * frequency * self.pulse) % (2 * np.pi)
        adc.phase_offset = turned
        score.begin("repetition")
        score.add(rf, self._select)
        score.add(self._encode["x"], pp.scale_grad(self._encode["y"], step), self._encode["z"])
        score.wait(self._waits[pulse, 0])
        score.add(self._read, adc, self._reading, LIN=line, REP=sweep)
        score.wait(self._waits[pulse, 1])
        score.add(self._rewind["x"], pp.scale_grad(self._rewind["y"], -step), self._rewind["z"])
