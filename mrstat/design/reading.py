"""The readouts after one pulse.

Several echoes are read in opposite directions by turns, which brings them close enough together
to tell fat from water at 3 T. The fit finds the phase that eddy currents then give every other one.
"""

import contextlib
import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pypulseq as pp

from mrstat.design.vendors import Vendor, whole_steps
from mrstat.dixon.spacing import Spacing
from mrstat.physics.field_strength import FAT_SHIFT, GAMMA

_LONGEST, _SHORTEST, _TRIED = 2.6e-3, 0.4e-3, 23  # s of a readout, roughly
_OVERSAMPLING = 2
_BESIDES = 4e-3  # s of a repetition, roughly


@dataclass(frozen=True, eq=False)
class Reading:
    """Each echo has a block. Times are in s, and areas in cycles per metre."""

    echoes: int
    lobe: Any
    adcs: tuple[Any, Any]
    """Forwards, and backwards over the same places in k-space."""
    duration: float
    """Of a block."""

    @classmethod
    def best(
        cls, vendor: Vendor, system: Any, line: tuple[int, float], echoes: int, field: float
    ) -> Self:
        """For a `line` of so many voxels over so many metres, at `field` T."""
        found = [cls._lasting(vendor, system, line, echoes, _LONGEST)]
        for duration in np.linspace(_SHORTEST, _LONGEST, _TRIED * (echoes > 1)).tolist():
            with contextlib.suppress(
                ValueError, AssertionError
            ):  # the gradient would be too strong
                found.append(cls._lasting(vendor, system, line, echoes, duration))
        return min(found, key=lambda each: each._cost(field))

    @classmethod
    def _lasting(
        cls, vendor: Vendor, system: Any, line: tuple[int, float], echoes: int, duration: float
    ) -> Self:
        columns, width = line
        count, dwell = vendor.readout(columns * _OVERSAMPLING, duration)
        flat = math.ceil(count * dwell / vendor.raster + 1) * vendor.raster
        height = 1 / (width * (count / columns) * dwell)
        lobe = pp.make_trapezoid("x", system=system, amplitude=height, flat_time=flat)
        lobe.delay = max(0, vendor.rounded(vendor.adc_dead_time - lobe.rise_time))
        start = max(vendor.adc_dead_time, lobe.delay + lobe.rise_time)
        mirrored = 2 * (lobe.delay + lobe.rise_time) + flat - start - count * dwell
        forwards, backwards = (
            pp.make_adc(count, dwell=dwell, delay=delay, system=system)
            for delay in (start, max(start, whole_steps(mirrored, vendor.rf_raster)))
        )
        end = start + flat + max(vendor.lag, vendor.adc_dead_time)
        return cls(echoes, lobe, (forwards, backwards), max(pp.calc_duration(lobe), end))

    def _cost(self, field: float) -> tuple[bool, float]:
        """Fat's noise in a given time. With two echoes, how far it is from water's phase."""
        cycles, adc = abs(FAT_SHIFT) * GAMMA * field * self.duration, self.adcs[0]
        if self.echoes < 3:
            return False, abs(cycles - 1)
        spacing = Spacing.of(self.duration * np.arange(1, self.echoes + 1), field)
        duty = self.echoes * adc.num_samples * adc.dwell / (self.echoes * self.duration + _BESIDES)
        # Beyond one cycle, a little B0 is enough to swap water and fat.
        return cycles > 1 or spacing.is_poor, spacing.amplification / math.sqrt(duty)

    @property
    def to_echo(self) -> float:
        """From the first block's start to its middle sample, which is at kx = 0."""
        adc = self.adcs[0]
        return float(adc.delay + (adc.num_samples / 2 + 0.5) * adc.dwell)

    @property
    def before(self) -> float:
        """The area up to that."""
        return float(
            self.lobe.amplitude * (self.to_echo - self.lobe.delay - self.lobe.rise_time / 2)
        )

    @property
    def area(self) -> float:
        """Of all lobes."""
        return float(self.lobe.area * (self.echoes % 2))

    def events(self, echo: int, phase: float | None) -> list[Any]:
        """Its gradient, its ADC with that `phase` in rad if it has one, and the block's length."""
        adc = copy.copy(self.adcs[echo % 2])
        adc.phase_offset = phase
        lobe = pp.scale_grad(self.lobe, -1) if echo % 2 else self.lobe
        return [lobe, *[adc] * (phase is not None), pp.make_delay(self.duration)]
