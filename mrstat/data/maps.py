"""The result for one slice, and how each kind of map is named, scaled and coloured."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.data.geometry import Geometry
from mrstat.findings import Verdict

SHARES = ("gm", "wm", "csf", "other")
"""The images that add up to 1 within the brain."""


@dataclass(frozen=True, eq=False)
class Signals:
    """Every voxel's fitted echo train for a density of 1, as `coefficients @ basis`."""

    basis: Complex
    """(rank, readout)"""
    coefficients: Real
    """(phase, read, rank) float16, and 0 where there is no signal."""


@dataclass(frozen=True, eq=False)
class Maps:
    """One slice's maps."""

    images: Mapping[str, Real]
    """Each (phase, read): "t1" and "t2" in s, "pd" in arbitrary units, "b1" as a factor.

    "b0" is in Hz, and "t1_sd" and "t2_sd" are standard deviations in s. "pool" is the semisolid
    pool's share of all protons. "quality" runs from 0, where the model does not explain a voxel,
    to 1. Only what was fitted or measured is present. Where there is no signal, "pd" is 0 and the
    others are NaN.

    Several echoes add "ff" as fat's share of the protons and water's "t2star" in s, and
    "ff_sd", "t2star_sd" and "b0_sd".

    A brain also has "gm", "wm", "csf" and "other", which are shares of the voxel, "water" as a
    share of pure water's density, and "mask". All of these are 0 outside the brain.
    """
    geometry: Geometry
    slice: int = 0
    """The slice counter of the raw data."""
    repeat: int = 0
    """How often this slice was scanned before."""
    units: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    """Of the images that a gadget has added, as UCUM codes such as "1/s", "ms" or "%"."""
    signals: Signals | None = field(default=None, kw_only=True, repr=False)
    """For the built-in report."""
    planes: int = field(default=0, kw_only=True)
    """If this is a plane of a 3D scan, how many that has. `slice` then counts them."""
    verdict: Verdict | None = field(default=None, kw_only=True)
    """On this slice, from all that was known when its maps were made."""

    def __post_init__(self) -> None:
        for name, unit in self.units.items():
            # DICOM allows a code no more than this.
            if name in _QUANTITIES or not re.fullmatch(r"[!-\[\]-~]{0,16}", unit):
                raise ValueError(
                    f"The map {name} cannot have the unit {unit!r}. A gadget's own map takes up to "
                    "16 ASCII characters with no space, such as 1/s or um2/ms."
                )


@dataclass(frozen=True)
class Quantity:
    label: str
    description: str
    series: int
    unit: str = ""
    """As exported. Empty for arbitrary units."""
    scale: float = 1.0
    """From the unit of `Maps` to that one."""
    step: float | None = None
    """Of the stored integers, in the exported unit. None: chosen to fit the image."""
    window: tuple[float, float] | None = None
    """In the exported unit. None: from 0 to nearly the brightest voxel."""
    colours: str = "gray"
    offset: float = 0.0
    """The value of a stored 0, in the exported unit."""

    def exported(self, image: Real) -> Real:
        """`image` in the exported unit, with 0 where there is no value."""
        values: Real = np.where(np.isfinite(image), image, 0).astype(float) * self.scale
        return values

    def quantised(self, image: Real, top: int = 65535) -> tuple[Integer, float]:
        """uint16 values up to `top`, and the step that turns them back into the exported unit."""
        values = self.exported(image) - self.offset
        largest = float(values.max())
        step = self.step or _round_up(largest / top or 1)
        if largest > step * top:
            step = _round_up(largest / top)
        return np.round(np.maximum(values, 0) / step).astype(np.uint16), step

    def display_range(self, image: Real) -> tuple[float, float]:
        if self.window:
            return self.window
        values = self.exported(image)
        return 0.0, float(
            np.percentile(values[values > 0], 90 if self.unit else 99.5)
        ) if values.max() > 0 else 1.0


def _round_up(value: float) -> float:
    """The next of 1, 2, 5, 10, ... so that steps are short, exact decimals."""
    power = math.floor(math.log10(value))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) >= value)


_QUANTITIES = {
    "t1": Quantity("T1", "T1 map", 1, "ms", 1e3, 0.1, (0, 3000), "crameri:lipari"),
    "t2": Quantity("T2", "T2 map", 2, "ms", 1e3, 0.05, (0, 400), "crameri:navia"),
    "pd": Quantity("PD", "Proton density map", 3),
    "b1": Quantity("B1", "B1 map", 4, "%", 100, 0.01, (70, 130), "crameri:vik"),
    "b0": Quantity("B0", "B0 map", 5, "Hz", 1, 0.1, (-100, 100), "crameri:vik", offset=-2000),
    "t1_sd": Quantity("T1_SD", "T1 standard deviation", 6, "ms", 1e3, 0.05, None, "magma"),
    "t2_sd": Quantity("T2_SD", "T2 standard deviation", 7, "ms", 1e3, 0.02, None, "magma"),
    "quality": Quantity("QUALITY", "Quality map", 8, "%", 100, 0.1, (0, 100), "viridis"),
    "pool": Quantity("MPF", "Macromolecular proton fraction", 9, "%", 100, 0.01, (0, 25), "magma"),
    "fluid": Quantity("FLUID", "Fluid's share of the density", 10, "%", 100, 0.01, (0, 100)),
    "ff": Quantity("FF", "Fat fraction", 81, "%", 100, 0.01, (0, 100), "crameri:batlow"),
    "t2star": Quantity("T2STAR", "T2* map", 82, "ms", 1e3, 0.02, (0, 80), "crameri:navia"),
    "ff_sd": Quantity(
        "FF_SD", "Fat fraction standard deviation", 83, "%", 100, 0.01, None, "magma"
    ),
    "t2star_sd": Quantity(
        "T2STAR_SD", "T2* standard deviation", 84, "ms", 1e3, 0.02, None, "magma"
    ),
    "b0_sd": Quantity("B0_SD", "B0 standard deviation", 85, "Hz", 1, 0.01, None, "magma"),
    "t1w": Quantity("T1W", "Synthetic T1-weighted", 11),
    "t2w": Quantity("T2W", "Synthetic T2-weighted", 12),
    "pdw": Quantity("PDW", "Synthetic PD-weighted", 13),
    "flair": Quantity("FLAIR", "Synthetic FLAIR", 14),
    "gm": Quantity("GM", "Grey matter's share", 91, "%", 100, 0.01, (0, 100)),
    "wm": Quantity("WM", "White matter's share", 92, "%", 100, 0.01, (0, 100)),
    "csf": Quantity("CSF", "Fluid's share", 93, "%", 100, 0.01, (0, 100)),
    "other": Quantity("OTHER", "Unclassified tissue's share", 94, "%", 100, 0.01, (0, 100)),
    "water": Quantity("WATER", "Water content", 95, "%", 100, 0.01, (50, 110), "crameri:oslo"),
    "mask": Quantity("MASK", "Brain mask", 96, "%", 100, 1, (0, 100)),
}
_FIRST_OTHER_SERIES = 20


def quantities(maps: Maps) -> list[tuple[str, Quantity, Real]]:
    """Each image with its name and kind."""
    others = [name for name in maps.images if name not in _QUANTITIES]
    kinds = _QUANTITIES | {
        name: Quantity(name.upper(), name, series, maps.units.get(name, ""))
        for series, name in enumerate(others, _FIRST_OTHER_SERIES)
    }
    return [(name, kinds[name], image) for name, image in maps.images.items()]
