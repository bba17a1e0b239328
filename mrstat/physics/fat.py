"""Fat, as the models take it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mrstat.compute.arrays import Complex, Real
from mrstat.errors import InputError
from mrstat.physics.field_strength import GAMMA, t1_factor
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Tissue

T1, T2 = 0.37, 0.09  # s at 3 T
_MOST_PEAKS, _FARTHEST = 32, 10  # the second in ppm


@dataclass(frozen=True)
class Spectrum:
    """The default is that of the liver (Hamilton et al., NMR Biomed. 24, 2011)."""

    ppm: tuple[float, ...] = (-3.8, -3.4, -2.6, -1.95, -0.5, 0.6)
    """From water."""
    shares: tuple[float, ...] = (0.088, 0.7, 0.12, 0.006, 0.039, 0.047)

    @classmethod
    def read(cls, text: str) -> Self:
        """From "liver", or from peaks such as "-3.4:0.8 -2.6:0.2"."""
        if text == "liver":
            return cls()
        try:
            peaks = [[*map(float, peak.split(":"))] for peak in text.replace(",", " ").split()]
            ppm, sizes = np.array(peaks).reshape(len(peaks), 2).T
        except ValueError:
            ppm = sizes = np.zeros(0)
        is_sound = np.all((np.abs(ppm) < _FARTHEST) & (sizes > 0) & (sizes < 1e6))
        if not (is_sound and 0 < ppm.size <= _MOST_PEAKS and ppm[sizes.argmax()] < 0):
            raise InputError(
                f"fat_spectrum must be liver, or up to {_MOST_PEAKS} peaks as PPM:SIZE with ppm "
                'counted from water and the largest below it, such as "-3.4:0.8 -2.6:0.2".'
            )
        return cls(tuple(ppm.tolist()), tuple((sizes / sizes.sum()).tolist()))

    def frequencies(self, field: float) -> Real:
        """(peak,) Hz at `field` T."""
        return np.multiply(self.ppm, 1e-6 * GAMMA * field)

    def course(self, times: Real, field: float) -> Complex:
        """Fat's signal over that on resonance, at `times` in s after the pulse."""
        turns = np.multiply.outer(times, self.frequencies(field))
        return np.asarray(np.exp(-2j * np.pi * turns) @ self.shares)


def fat_tissue(sequence: Sequence, b1: ArrayLike = 1.0) -> Tissue:
    """Its main peak, for B1 as a factor."""
    return Tissue.of(T1 * t1_factor(sequence.tesla), T2, b1, sequence.fat_shift)
