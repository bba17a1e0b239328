"""The blocks of an MR-STAT sequence: a noise scan, then a prepared train per slice."""

import copy
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pypulseq as pp

from mrstat.compute.arrays import Boolean, Integer, Real
from mrstat.design.preparations import INVERSION, Preparations
from mrstat.design.reading import Reading
from mrstat.design.safety import Exposure
from mrstat.design.vendors import ANY, Score, Vendor, whole_steps
from mrstat.errors import InputError
from mrstat.physics.fat import Spectrum
from mrstat.physics.field_strength import USUAL_FIELD
from mrstat.physics.pulse import Pulse

_TIME_BANDWIDTH = 2.0
_PULSE_STEP = 20e-6  # s, or the next multiple of the raster
_SHORTEST_PULSE, _SELECTING = 0.5e-3, 0.8  # s, and its share of the strongest gradient
_TI, _FIRST_WAIT = 20e-3, 1e-3  # s
_NOISE_LINES = 32
_SPOILER_CYCLES, _CRUSHER_CYCLES = 4, 8  # across the slice
_VOLUME_CYCLES = 2  # of the spoiler across a voxel: any fewer, and some k would undo it
# The fewest across a voxel, and how many sizes take turns, so that no crusher undoes the last.
_PREPARING_CYCLES, _PREPARING_TURNS = 2, 3
_HEADROOM = 1.001  # below the limit on B1, for the file's rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Seconds, metres and radians. Pairs are (phase, read)."""

    flip: Real
    """(pulse,) Without `steps`, lines are read in linear order, over and over."""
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
    """Between slices, or between a volume's trains."""
    max_gradient: float
    """T/m"""
    max_slew: float
    """T/m/s"""
    oblique: bool = False
    """Those two limits, and that on stimulation, hold however the slice is turned."""
    vendor: Vendor = ANY
    limits: Exposure = field(default_factory=Exposure)
    field_strength: float | None = None
    """T"""
    min_pulse: float = 1e-3
    """The excitation is longer only if the limit on peak B1 needs that."""
    min_tr: float = 0.0
    """Where `tr` is None."""
    short: Boolean | None = None
    """(pulse,) where the excitation is as short as it can be, at the same TR and TE."""
    preparations: Mapping[int, float] | None = None
    """The angles of `Preparations`, by the pulse that follows. None: one inversion, at `ti`."""
    partitions: int = 1
    """If there are more, the pulses select nothing, and `thickness` is that of one plane."""
    trains: tuple[int | None, ...] = (0,)
    """The kz of each, unless there are `steps`. None: it is not read."""
    steps: Integer | None = None
    """(train, pulse, 2) a ky and a kz for every pulse."""
    echoes: int = 1
    """After each pulse, in opposite directions by turns."""

    @property
    def is_scattered(self) -> bool:
        return self.steps is not None

    @property
    def order(self) -> list[list[tuple[int, int | None]]]:
        """ky and kz for each pulse of each train."""
        if self.steps is not None:
            return [[(ky, kz) for ky, kz in train] for train in self.steps.tolist()]
        lines = (np.arange(self.flip.size) % self.matrix[0] - self.matrix[0] // 2).tolist()
        return [[(ky, kz) for ky in lines] for kz in self.trains]

    @property
    def is_volume(self) -> bool:
        return self.partitions > 1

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
        design = self._design
        self.preparations = Preparations(self._vendor, self._system, self._max_rf)
        if design.echoes > 1:  # midway, so that its band holds fat wherever it holds water
            fat = Spectrum().frequencies(design.field_strength or USUAL_FIELD).min()
            self.preparations.inversion.freq_offset = float(round(fat / 2))
        envelope = Pulse.shaped(_PULSE_STEP, _TIME_BANDWIDTH, steps=1000).envelope
        cycles = np.abs(design.flip).max() / (2 * np.pi)
        needed = cycles * np.abs(envelope).max() * envelope.size / self._max_rf
        step = whole_steps(_PULSE_STEP, self._vendor.raster)
        self.pulse = whole_steps(max(needed, design.min_pulse), step)
        # The short pulse shares the long one's centre, on every raster.
        steepest = _TIME_BANDWIDTH / (design.thickness * _SELECTING * self._system.max_grad)
        steepest *= not design.is_volume
        spare = (self.pulse - max(needed, steepest, _SHORTEST_PULSE)) // (2 * step)
        self._short_pulse = round(self.pulse - 2 * step * max(spare, 0), 9)

    @property
    def excitations(self) -> tuple[Pulse, Pulse]:
        """The long and the short one."""
        long, short = (Pulse.shaped(t, _TIME_BANDWIDTH) for t in (self.pulse, self._short_pulse))
        if self._design.is_volume:
            return replace(long, time_bandwidth=0.0), replace(short, time_bandwidth=0.0)
        return long, short

    def _shape_excitations(self) -> None:
        """The long pulse and any short one, each with its gradient, in blocks of one timing."""
        design, vendor = self._design, self._vendor
        durations = [self.pulse] if design.short is None else [self.pulse, self._short_pulse]
        if design.is_volume:
            self._to_centre = vendor.rf_dead_time + self.pulse / 2
            self._excitations = [[self._excitation(time)] for time in durations]
            self._exciting = pp.calc_duration(*self._excitations[0])
            return
        selects = [
            self._lobe("z", amplitude=_TIME_BANDWIDTH / time / design.thickness, flat_time=time)
            for time in durations
        ]
        pairs = list(zip(selects, durations, strict=True))
        ramp = max(select.rise_time - (self.pulse - time) / 2 for select, time in pairs)
        ramp += max(0, vendor.rounded(vendor.rf_dead_time - ramp))
        self._to_centre, self._excitations = max(vendor.rf_dead_time, ramp) + self.pulse / 2, []
        for select, time in pairs:
            later = (self.pulse - time) / 2
            select.delay = max(0, vendor.rounded(ramp + later - select.rise_time))
            self._excitations.append([self._excitation(time), select])
        self._exciting = max(pp.calc_duration(*events) for events in self._excitations)

    def _excitation(self, time: float) -> Any:
        steps = round(time / self._vendor.rf_raster)
        return pp.make_arbitrary_rf(
            Pulse.shaped(time, _TIME_BANDWIDTH, steps=steps).envelope,
            1.0,
            delay=round(self._to_centre - time / 2, 9),
            center=time / 2,
            system=self._system,
            use="excitation",
        )

    def _shape_gradients(self) -> None:
        design, vendor, system = self._design, self._vendor, self._system
        (lines, columns), (height, width) = design.matrix, design.field_of_view
        self._shape_excitations()
        self._reading = reading = Reading.best(
            vendor, system, (columns, width), design.echoes, design.field_strength or USUAL_FIELD
        )
        # Along the readout, a spoiler has a head start, which shortens TR by a tenth.
        self._spoiling = {"x": 0, "z": 0} | {"x" if design.is_scattered else "z": _VOLUME_CYCLES}
        after = reading.before - reading.area + self._spoiling["x"] * columns / width
        if design.is_volume:  # the largest step of kz, and any spoiler after it
            first, last = 0.5 / design.thickness, (0.5 + self._spoiling["z"]) / design.thickness
        else:
            self._halves = np.array([select.area / 2 for _, select in self._excitations])
            spoiling = _SPOILER_CYCLES / design.thickness * design.spoiled - self._halves
            first, last = -self._halves.max(), spoiling[np.abs(spoiling).argmax()]
        self._encode = self._together(x=-reading.before, y=lines / 2 / height, z=first)
        self._rewind = self._together(x=after, y=lines / 2 / height, z=last)
        self._crusher = self._together(z=_CRUSHER_CYCLES / design.thickness)["z"]
        if design.preparations is not None:
            # In a train that follows itself at once, fluid would remember any earlier one.
            turns = max(len(design.preparations) * design.is_scattered, _PREPARING_TURNS)
            self._cycles = range(_PREPARING_CYCLES, _PREPARING_CYCLES + turns)
            most = self._cycles[-1]
            free = (
                {"z": most / design.thickness}
                if self._spoiling["x"]
                else {"x": most * columns / width}
            )
            self._crushers = self._together(**free, y=most * lines / height).values()

    def _lobe(self, axis: str, **shape: float) -> Any:
        return pp.make_trapezoid(axis, system=self._system, **shape)

    def _together(self, **areas: float) -> dict[str, Any]:
        """Lobes of one duration, after which a wait may start."""
        if self._design.oblique:  # one lobe along their sum, which a single coil may have to play
            total = math.hypot(*areas.values())
            lobe = self._lobe("x", area=total)
            if pp.calc_duration(lobe) < self._vendor.lag:
                lobe = self._lobe("x", area=total, duration=self._vendor.lag)
            shares = {axis: pp.scale_grad(lobe, area / total) for axis, area in areas.items()}
            for axis, share in shares.items():
                share.channel = axis
            return shares
        shortest = (pp.calc_duration(self._lobe(axis, area=area)) for axis, area in areas.items())
        duration = max(self._vendor.lag, *shortest)
        return {
            axis: self._lobe(axis, area=area, duration=duration) for axis, area in areas.items()
        }

    def _time_repetitions(self) -> None:
        design, vendor, pulses = self._design, self._vendor, self._design.flip.size
        first = (
            self._exciting
            - self._to_centre
            + pp.calc_duration(self._encode["x"])
            + self._reading.to_echo
        )
        second = design.echoes * self._reading.duration - self._reading.to_echo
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
        inversion, ti = self.preparations.inversion, self._design.ti
        after = pp.calc_duration(inversion) - inversion.delay - inversion.center
        shortest = after + pp.calc_duration(self._crusher) + self._to_centre
        self.ti = max(_TI, shortest) if ti is None else ti
        if self.ti < shortest:
            raise InputError(f"TI must be at least {shortest * 1e3 + 0.05:.1f} ms. Lengthen it.")
        self._ti_wait = self.ti - shortest

    @property
    def opening(self) -> float:
        """s before the first train."""
        return float(_NOISE_LINES * self._reading.duration + self._vendor.rounded(_FIRST_WAIT))

    def build(self) -> Any:
        """The PyPulseq sequence."""
        design, score = self._design, Score(self._vendor, self._system)
        for _ in range(_NOISE_LINES):
            score.begin("noise")
            # Siemens aborts on a label that is not yet set.
            score.add(NOISE=1, SLC=0, REP=0, LIN=0, **({"PAR": 0} if design.is_volume else {}))
            score.add(*self._reading.events(0, 0.0)[1:])
        phases = design.phase
        if phases is None:
            phases = np.pi * (np.arange(design.flip.size) % 2) * (not design.spoiled)
        trains = itertools.product(enumerate(design.slice_positions), design.order)
        for number, ((which, position), steps) in enumerate(trains):
            score.begin("later inversion" if number else "first inversion")
            score.wait(design.recovery if number else _FIRST_WAIT)
            labels = {"NOISE": 0, "SLC": which}
            labels |= (
                {"PAR": (steps[0][1] or 0) + design.partitions // 2} if design.is_volume else {}
            )
            if design.preparations is None:
                score.add(self.preparations.inversion, **labels)
                score.add(self._crusher)
                score.wait(self._ti_wait)
            else:
                score.add(**labels)
            for pulse, phase in enumerate(phases):
                if design.preparations and pulse in design.preparations:
                    count = sorted(design.preparations).index(pulse)
                    self._prepare(score, design.preparations[pulse], count)
                self._repeat(score, pulse, phase, position, *steps[pulse])
        return score.sequence

    def _prepare(self, score: Score, angle: float, count: int) -> None:
        """Its crushers lie across the spoilers, which would refocus one along themselves."""
        before, after = self._crushers
        share = self._cycles[count % len(self._cycles)] / self._cycles[-1]
        score.begin("inversion" if angle == INVERSION else "tipping")
        score.add(pp.scale_grad(before, share))
        score.add(self.preparations.event(angle))
        score.add(pp.scale_grad(after, share))

    def _through(self, short: int, following: int, kz: int) -> tuple[float, float]:
        """The areas across the slice before and after the readout."""
        design = self._design
        if design.is_volume:
            first = kz / (design.partitions * design.thickness)
            return first, self._spoiling["z"] / design.thickness * design.spoiled - first
        # The last makes up for the first half of the following pulse's gradient.
        last = _SPOILER_CYCLES / design.thickness * design.spoiled - self._halves[following]
        return -self._halves[short], last

    def _repeat(
        self, score: Score, pulse: int, phase: float, position: float, ky: int, kz: int | None
    ) -> None:
        design, vendor = self._design, self._vendor
        flip, lines, lengths = design.flip[pulse], design.matrix[0], design.short
        short, following = (0, 0) if lengths is None else np.resize(lengths[pulse:][:2], 2).tolist()
        # The file's phases have the opposite sign to the signal model's.
        turned = (np.pi * (flip < 0) - phase) % (2 * np.pi)

        def excite() -> list[Any]:
            shape, *select = self._excitations[short]
            rf, frequency = copy.copy(shape), position * select[0].amplitude if select else 0.0
            rf.signal, rf.freq_offset = rf.signal * vendor.scale(abs(flip)), frequency
            rf.phase_offset = (turned - np.pi * frequency * shape.shape_dur) % (2 * np.pi)
            return [rf, *select, pp.make_delay(self._exciting)]

        def encode(back: bool) -> list[Any]:
            lobes, step = self._rewind if back else self._encode, vendor.scale(ky / (lines / 2))
            through = self._through(int(short), int(following), kz or 0)[back] / lobes["z"].area
            along_y = pp.scale_grad(lobes["y"], -step if back else step)
            return [lobes["x"], along_y, pp.scale_grad(lobes["z"], vendor.scale(through))]

        partition = {"PAR": (kz or 0) + design.partitions // 2} if design.is_scattered else {}
        counters = {"LIN": ky + lines // 2} | ({} if partition else {"REP": pulse // lines})
        place = (ky, kz) if design.is_volume else (ky, short, following)
        score.begin("unread " * (kz is None) + ("short repetition" if short else "repetition"))
        score.once_more(("excite", flip, turned, short, position), excite)
        score.once_more(("encode", place), lambda: encode(False), **partition)
        score.wait(self._waits[pulse, 0])
        for echo in range(design.echoes):
            read = partial(self._reading.events, echo, None if kz is None else turned)
            labels = counters | ({"ECO": echo} if design.echoes > 1 else {})
            score.once_more(("read", echo, turned, kz is None), read, **labels)
        score.wait(self._waits[pulse, 1])
        score.once_more(("rewind", place), lambda: encode(True))
