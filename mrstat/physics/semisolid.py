"""What the semisolid pools of all voxels have in common, and how a voxel's own size is counted.

F is a pool's size over its water's. A voxel's pool coordinate p stands for F in one of two ways.

    tied:  F = p F_typical(T1)
    free:  log(1 + c T1 F) = p log(1 + c T1 F_max)

A scan that cannot measure the pool assumes the first, at p = 1. One that can has the second, which
reaches F_max at any T1. Under a train, water recovers at a rate of about 1 / T1 + c F, so its
echoes are then as smooth in p as they are in log T1.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.physics.field_strength import USUAL_FIELD, t1_factor

Constant: TypeAlias = Literal["exchange_rate", "r1", "spectral_weight"]
CONSTANTS: tuple[Constant, ...] = ("exchange_rate", "r1", "spectral_weight")

LARGEST_POOL = 0.45  # F_max: half as much again as the largest that is published for white matter
POOL_RANGE = (-0.1, 1.0)  # of a free p; below 0, so that noise makes no pool where there is none
_DRAIN = 5.0  # c in 1/s, as under the brain protocol


@dataclass(frozen=True)
class Semisolid:
    """The defaults are the conventional values, with which the typical size was measured."""

    exchange_rate: float = 32.0
    """k in 1/s: between white and grey matter's 23 and 40 (Stanisz et al., MRM 2005)."""
    r1: float = 1.0
    """1/s"""
    spectral_weight: float = 0.0
    """0 if the line has one height for all pulses on resonance, 1 if each sees its own spectrum."""
    field: float = USUAL_FIELD
    """T"""
    is_tied: bool = True
    height: float = 1.0
    """A factor on the line, as another T2 of the pool gives. A fit takes it up in the weight."""

    @classmethod
    def central(cls, field: float) -> Self:
        """In the middle of what is published, for a pool that is measured.

        The pool's R1 falls about as the field to the power of -1 (Wang et al., NeuroImage 2020).
        """
        return cls(18.0, 1.9 * USUAL_FIELD / field, 0.5, field, is_tied=False)

    def fixed(self, given: Mapping[str, float]) -> Self:
        """With the `given` ones among its `CONSTANTS`."""
        rate, r1, weight = (given.get(name, getattr(self, name)) for name in CONSTANTS)
        return replace(self, exchange_rate=rate, r1=r1, spectral_weight=weight)

    @property
    def coordinates(self) -> Real:
        """(constant,) log k, log R1 and the weight, in which they are fitted."""
        return np.array([np.log(self.exchange_rate), np.log(self.r1), self.spectral_weight])

    def at(self, coordinates: Real) -> Self:
        rate, r1 = np.exp(coordinates[:2]).tolist()
        return replace(self, exchange_rate=rate, r1=r1, spectral_weight=float(coordinates[2]))

    def typical(self, t1: Complex) -> Complex:
        """F in brain, for T1 in s.

        Myelin both shortens T1 and makes the pool. At 3 T this curve passes through the usual 0.15
        at 0.9 s in white matter and 0.07 at 1.4 s in grey matter, and it leaves fluid none.
        """
        return np.asarray(0.22 / (1 + (t1 / (1.12 * t1_factor(self.field))) ** 3.5))

    def size(self, t1: Complex, coordinate: Complex) -> Complex:
        """F for T1 in s and p."""
        if self.is_tied:
            return coordinate * self.typical(t1)
        return np.asarray(np.expm1(coordinate * _span(t1)) / (_DRAIN * t1))

    def coordinate(self, t1: Real, size: Real | float) -> Real:
        """p for T1 in s and F."""
        if self.is_tied:
            return size / self.typical(t1)
        return np.asarray(np.log1p(_DRAIN * t1 * size) / _span(t1))


CONVENTIONAL = Semisolid()
SPREADS = np.array([0.45, 0.4, 0.4])
"""(constant,) of the coordinates around the central ones. Two of them cover what is published at
3 T: 9 to 40/s, 1 to 3.4/s and either law (Stanisz et al. 2005, Assländer et al. 2024)."""


@dataclass(frozen=True, eq=False)
class KnownPool:
    """Constants, and how well they are known."""

    semisolid: Semisolid
    covariance: Real
    """(constant, constant) of the coordinates."""
    slopes: Real
    """(2, constant) of the fitted log T1 and log T2 of brain."""

    @property
    def shifts(self) -> Real:
        """(2,) the standard deviations that they leave in those."""
        return np.asarray(np.sqrt(np.vecdot(self.slopes @ self.covariance, self.slopes)))

    @classmethod
    def mean(cls, several: "list[KnownPool]") -> Self:
        """Of the planes of one head. They share the model's errors, so none averages out."""
        weights = np.array([1 / (np.trace(each.covariance) + 1e-12) for each in several])
        coordinates, covariance, slopes = (
            np.average(part, 0, weights)
            for part in zip(
                *((k.semisolid.coordinates, k.covariance, k.slopes) for k in several), strict=True
            )
        )
        return cls(several[0].semisolid.at(coordinates), covariance, slopes)


def _span(t1: Complex) -> Complex:
    return np.asarray(np.log(1 + _DRAIN * LARGEST_POOL * t1))
