"""Echoes and their derivatives in the values that users know, not in a fit's coordinates.

The pool's coordinate p depends on T1 as well as on the fraction, so at a fixed fraction

    dm/dT1 = (dm/dlog T1) / T1 + (dm/dp) dp/dT1
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from mrstat.arguments import Numbers, refuse_milliseconds
from mrstat.compute.arrays import Complex, Real
from mrstat.errors import InputError
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import LOGARITHMIC, PARAMETERS, Parameter, Tissue

Name: TypeAlias = Literal["t1", "t2", "b1", "b0", "mpf"]
NAMES: tuple[Name, ...] = ("t1", "t2", "b1", "b0", "mpf")
_STEP = 1e-20j  # for derivatives by a complex step
_LONGEST = 20.0  # s of T1 or T2: the most that a fit may be asked to reach
_RANGES = {
    "t1": (1e-5, _LONGEST, "in seconds"),
    "t2": (1e-5, _LONGEST, "in seconds"),
    "b1": (1e-3, 5, "as a factor, not a percentage"),
    "b0": (-1e5, 1e5, "in Hz"),
    "mpf": (0, 0.6, "as a fraction, not a percentage"),
}


def given_values(t1: Numbers, t2: Numbers, b1: Numbers, b0: Numbers, mpf: Numbers) -> Real:
    """(5, ...) broadcast, if a user's are possible. NaN stands for no tissue."""
    given = dict(zip(NAMES, map(np.asarray, (t1, t2, b1, b0, mpf)), strict=True))
    for name, values in given.items():
        if name in NAMES[:2]:
            refuse_milliseconds(name, values[np.isfinite(values)], _LONGEST)
        low, high, unit = _RANGES[name]
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(f"{name} holds {wrong[0]:g}. Give {low:g} to {high:g}, {unit}.")
    try:
        return np.array(np.broadcast_arrays(*given.values()), float)
    except ValueError:
        shapes = ", ".join(f"{name} {each.shape}" for name, each in given.items() if each.ndim)
        raise InputError(f"The shapes do not broadcast: {shapes}.") from None


@dataclass(frozen=True, eq=False)
class Values:
    rows: Real
    """(5, voxel) of `NAMES`: s, s, a factor, Hz, and the pool's share of all protons."""
    semisolid: Semisolid

    @property
    def tissue(self) -> Tissue:
        t1, t2, b1, b0, fraction = self.rows
        return Tissue.of(t1, t2, b1, b0).with_pool(self.semisolid, fraction / (1 - fraction))

    def chain(self, names: tuple[Name, ...]) -> tuple[tuple[Parameter, ...], Real]:
        """The coordinates that follow `names`, and their slopes (voxel, name, coordinate)."""
        slopes = np.zeros((self.rows.shape[1], len(NAMES), len(PARAMETERS)))
        for at, name in enumerate(PARAMETERS[:-1]):
            slopes[:, at, at] = 1 / self.rows[at] if name in LOGARITHMIC else 1
        for at in (0, -1):
            t1, *_, fraction = self.rows + _STEP * np.eye(len(NAMES))[:, [at]]
            pool = self.semisolid.coordinate(t1, fraction / (1 - fraction))
            slopes[:, at, -1] = pool.imag / _STEP.imag
        slopes = slopes[:, np.array([*map(NAMES.index, names)], int)]
        moved = np.flatnonzero(slopes.any(axis=(0, 1)))
        return tuple(PARAMETERS[at] for at in moved), slopes[..., moved]

    def echoes(
        self, sequence: Sequence, names: tuple[Name, ...] = (), fine: bool = False
    ) -> Complex:
        """(voxel, row, readout): the echoes, then their derivative by each of `names`."""
        free, slopes = self.chain(names)
        rows = simulate_echoes(sequence, self.tissue, free, fine=fine)
        return np.concatenate([rows[:, :1], slopes @ rows[:, 1:]], axis=1)

    def of_all_echoes(self, sequence: Sequence, names: tuple[Name, ...]) -> Complex:
        """As the fine `echoes`, with any later ones of each pulse after its first."""
        rows, delays = (
            self.echoes(sequence, names, fine=True),
            np.array([0, *sequence.later_echoes]),
        )
        t2, b0 = self.rows[[1, 3], :, None, None]
        rows = rows[..., None] * np.exp(-delays * (1 / t2 + 2j * np.pi * b0))[:, None]
        for name, slope in (("t2", t2**-2), ("b0", -2j * np.pi)):
            for row in 1 + np.flatnonzero([each == name for each in names]):
                rows[:, row] += rows[:, 0] * delays * slope
        return np.reshape(rows, (*rows.shape[:2], -1))
