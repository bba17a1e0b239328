"""A slice through the liver, with water and fat in the same voxels, T2* and a wide range of B0.

Positions are in fields of view. Each of fat's peaks is played through the sequence by itself.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps
from mrstat.data.trajectory import Trajectory
from mrstat.errors import InputError
from mrstat.physics.fat import Spectrum
from mrstat.physics.field_strength import USUAL_FIELD, t1_factor
from mrstat.physics.sequence import Sequence
from mrstat.simulation.fields import receive_fields, sloping_field, transmit_field
from mrstat.simulation.head import places
from mrstat.simulation.spins import Matter, Spins

_FAT = 0.39, 0.075  # s of T1 and T2 at 3 T, which are not those that a fit starts from
_EDDY = 0.2, 0.6  # rad of echoes that are read backwards: in the middle, and over the read axis


@dataclass(frozen=True)
class Organ:
    t1: float
    """s at 3 T, of its water, as is `t2`."""
    t2: float
    fat: float
    """Its share of the protons."""
    dephasing: float
    """R2' in 1/s."""
    outline: tuple[float, float, float, float]
    """An ellipse's x and y, and its radii."""


# A later one covers the earlier ones.
ORGANS = {
    "fat": Organ(1.2, 0.04, 0.95, 15, (0, 0, 0.46, 0.35)),
    "muscle": Organ(1.4, 0.035, 0.02, 10, (0, 0, 0.41, 0.3)),
    "liver": Organ(0.8, 0.04, 0.15, 30, (-0.17, -0.04, 0.2, 0.19)),
    "iron": Organ(0.6, 0.025, 0.08, 130, (-0.24, -0.08, 0.055, 0.055)),
    "cyst": Organ(2.2, 0.3, 0, 5, (-0.1, 0.02, 0.045, 0.045)),
    "spleen": Organ(1.3, 0.06, 0, 20, (0.25, 0.05, 0.1, 0.14)),
    "kidney": Organ(1.15, 0.075, 0, 8, (0.13, -0.13, 0.08, 0.06)),
    "marrow": Organ(1.0, 0.045, 0.5, 70, (0.03, 0.19, 0.065, 0.06)),
}


def scanned(
    sequence: Sequence,
    lines: Trajectory,
    geometry: Geometry,
    coils: int,
    swings: tuple[float, float],
) -> tuple[Complex, Maps]:
    """As `Head.scanned`. Each organ's image is 1 where it lies."""
    if not lines.is_lines or len(lines.time) > 1:
        raise InputError("The abdomen can be scanned only along Cartesian lines of one direction.")
    (x, y), field = places(geometry.shape, 1), sequence.tesla
    owner = np.full(x.shape, -1)
    for number, organ in enumerate(ORGANS.values()):
        at_x, at_y, width, height = organ.outline
        owner[np.hypot((x - at_x) / width, (y - at_y) / height) < 1] = number
    inside, longer = owner >= 0, t1_factor(field)
    t1, t2, fat, dephasing = np.array([[o.t1, o.t2, o.fat, o.dephasing] for o in ORGANS.values()])[
        owner
    ].transpose(2, 0, 1)
    b1 = transmit_field(x, y, swings[0])
    bowel = np.exp(-((x - 0.1) ** 2 + (y + 0.2) ** 2) / 0.01)
    b0 = sloping_field(x, y, swings[1]) + field / USUAL_FIELD * (
        330 * x + 500 * y**2 - 25 + 70 * bowel
    )
    te = sequence.te[sequence.sampled].mean()
    eddy = (_EDDY[0] + _EDDY[1] * x) * (lines.time[0, 1] < lines.time[0, 0])

    def spins(matter: Matter, own: Boolean, amount: Real, shift: float) -> Spins:
        made = Spins.of(matter, sequence, b1[own], b0[own] + shift)
        weight = made.weight * amount[own] * np.exp(1j * eddy[own] - te * dephasing[own])
        return replace(made, weight=weight, rate=made.rate + dephasing[own])

    spectrum, fatty = Spectrum(), inside & (fat > 0)
    parts = [
        (own, spins(Matter(organ.t1 * longer, organ.t2, 1), own, 1 - fat, 0))
        for number, organ in enumerate(ORGANS.values())
        if (own := owner == number).any()
    ] + [
        (fatty, spins(Matter(_FAT[0] * longer, _FAT[1], share), fatty, fat, shift))
        for share, shift in zip(spectrum.shares, spectrum.frequencies(field), strict=True)
    ]
    at = [np.concatenate([axis[own] for own, _ in parts]) for axis in (x, y)]
    samples = Spins.joined([each for _, each in parts]).signal(
        at[0], at[1], receive_fields(at[0], at[1], coils), lines, np.arange(lines.shape[0])
    )
    maps = {
        "t1": t1 * longer,
        "t2": t2,
        "b1": b1,
        "b0": b0,
        "ff": fat,
        "t2star": 1 / (1 / t2 + dephasing),
    }
    images = {name: np.where(inside, image, np.nan) for name, image in maps.items()}
    images["pd"] = np.zeros(x.shape)
    images["pd"][inside] = np.linalg.norm(receive_fields(x[inside], y[inside], coils), axis=1)
    images |= {name: 1.0 * (owner == number) for number, name in enumerate(ORGANS)}
    return samples.astype(complex), Maps(images, geometry)
