"""What flows between gadgets, in the order in which it first appears.

A chain starts from a `Header` and `ismrmrd.Acquisition`s, and ends in `Maps`. Messages are frozen:
a gadget yields a changed copy (`dataclasses.replace`) and leaves the arrays it was given alone.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.geometry import Geometry
from mrstat.data.header import Header
from mrstat.data.layout import Layout
from mrstat.data.plan import Plan
from mrstat.data.species import Species
from mrstat.data.train import Train
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Parameter, Tissue


@dataclass(frozen=True, eq=False, kw_only=True)
class Protocol:
    """What is known before the first readout. It reaches every gadget."""

    header: Header
    layout: Layout
    train: Train
    plan: Plan | None = None
    """If there is a Pulseq file."""

    @property
    def has_several_sweeps(self) -> bool:
        """Whether the train is expected to be longer than one sweep through k-space."""
        return int(self.train.expected.sampled.sum()) > self.layout.matrix[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise:
    """One line taken with no RF."""

    samples: Complex
    """(coil, sample)"""
    dwell: float
    """s between samples, or 0 if unknown."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Placement:
    """Which slice a readout belongs to, and where that lies."""

    slice: int
    position: Real
    """(3,) m"""
    directions: Real
    """(3, 3) read, phase and slice, as rows."""
    counters: tuple[int, ...]
    """The average, contrast, phase, repetition and set."""
    stamp: int = 0
    """The scanner's clock, in its own ticks."""
    oriented: bool = True
    """False if `directions` were assumed."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Readout:
    """One line of k-space."""

    samples: Complex
    """(coil, sample) in order of rising kx."""
    ky: int
    centre: int
    """The sample at kx = 0."""
    field_of_view: float
    """m along read: the inverse of the step in kx."""
    dwell: float
    """s between samples. Negative if the line was read towards falling kx."""
    placement: Placement
    path: Real | None = None
    """(sample, 2) kx and ky in cycles per metre, if it is no Cartesian line. Then `samples` are in
    order of time, `centre` is the echo, and `ky` and `field_of_view` mean nothing."""
    noise: float | None = None
    """The standard deviation of a complex sample, once known."""
    unmixing: Complex | None = None
    """(physical coil, coil) undoes any mixing of the coils."""
    dummies_before: int = 0
    """Pulses since the last readout whose lines were marked as dummies."""
    skipped_before: int = 0
    """Scan counters that were passed over since the last readout."""
    kz: int = 0
    train: int = 0
    """Which of a 3D plan's `repeats` it belongs to."""
    echo: int = 0
    """Of its pulse. A header's contrast counter is taken for it."""
    backwards: tuple[bool, ...] = (False,)
    """As in `KSpace`, once a pulse's echoes have been joined."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KSpace:
    """Every readout of one slice."""

    samples: Complex
    """(readout, coil, sample)"""
    trajectory: Trajectory
    sequence: Sequence
    """As played."""
    geometry: Geometry
    """Of all that is encoded, which is what the fit covers."""
    exported: Geometry
    noise: float | None
    unmixing: Complex
    """(1 or read, physical coil, coil) undoes any mixing of the coils, in each column."""
    slice: int
    repeat: int
    is_plane: bool = False
    """Whether it is a part of a 3D scan: a plane, or a slab of columns."""
    scan_density: float = 0.0
    """In such a part, the typical density of the whole scan, if that is known."""
    planes: int = 1
    """More if this is a whole volume. Its geometries are then those of plane `planes // 2`, and
    its images are tall: the rows of the planes follow one another."""
    backwards: tuple[bool, ...] = (False,)
    """For each echo of a pulse, whether it runs against the first. The `samples` have all coils of
    the first echo, then those of the second, and so on. The rest describes the first."""

    @property
    def first_echo(self) -> Complex:
        """(readout, coil, sample)"""
        return self.samples[:, : self.samples.shape[1] // len(self.backwards)]

    @property
    def voxels(self) -> Voxels:
        """All that are encoded."""
        return Voxels.everywhere(self.geometry.shape, self.planes)

    def cropped(self, image: Real) -> Real:
        """What is exported of each plane of `image` (phase, read, ...)."""
        return np.concatenate([self.exported.crop(each) for each in np.split(image, self.planes)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A slice with the values that the fit starts from."""

    kspace: KSpace
    voxels: Voxels
    density: Complex
    """(voxel,)"""
    tissue: Tissue
    sensitivities: Complex
    """(voxel, coil)"""
    assumed: Mapping[Parameter, float] = field(default_factory=dict)
    """s: T1 and T2 for the built-in fit to hold, if the data leave them undetermined."""
    species: Species | None = None
    """If each pulse has several echoes. The density and the tissue are then water's."""
    set_aside: Complex | None = None
    """(readout, coil, sample) what those add to the samples."""


Message = TypeVar("Message", Readout, Placement)


def changed(message: Message, **changes: object) -> Message:
    """As `dataclasses.replace`, which for every readout takes as long as the arithmetic."""
    copy = object.__new__(type(message))
    vars(copy).update(vars(message), **changes)
    return copy
