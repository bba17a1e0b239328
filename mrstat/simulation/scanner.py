"""A simulated scan with the paper's in-vivo protocol.

It is made with the exact model, so a reconstruction with the fast one does not mark its own work.
"""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from threadpoolctl import threadpool_limits

from mrstat.arguments import Numbers, checking
from mrstat.compute.arrays import Complex, Real
from mrstat.data import limits
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps
from mrstat.data.plan import Plan
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.exact.model import ExactModel
from mrstat.errors import InputError
from mrstat.physics.field_strength import checked
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.pulse import Pulse
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.signals import Values
from mrstat.physics.tissue import PARAMETERS
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.sequence_file import holds_pulseq, read_sequence
from mrstat.scan import Scan
from mrstat.simulation import abdomen
from mrstat.simulation.fields import receive_fields, sloping_field, transmit_field
from mrstat.simulation.head import Head
from mrstat.simulation.own_maps import own_maps
from mrstat.simulation.paths import planned, radial, spiral
from mrstat.simulation.phantoms import PHANTOMS

_FIELD_OF_VIEW, _THICKNESS = 0.224, 0.005  # m
_READOUT = 224 / 85.6e3  # s
NOISE_LINES = 32
_SPIKES, _MOST_SPIKES = (0.3, 3.0), 1000  # their least and greatest size over the largest sample
_B1_SWING, _USUAL_HEAD = 0.1, Head()
_PATHS = {"radial": radial, "spiral": spiral}


@checking
def simulate(
    phantom: str | Maps | Mapping[str, Numbers] = "brain",
    *,
    trajectory: str = "cartesian",
    size: int = 128,
    coils: int = 8,
    snr: float = 50.0,
    b1_swing: float | None = None,
    b0_swing: float = 0.0,
    oversampling: int = 2,
    sequence: Sequence | str | Path | None = None,
    seed: int = 0,
    without: Collection[str] = (),
    nod: float = 0.0,
    drift: float = 0.0,
    spikes: int = 0,
    subject: int | None = None,
    field: float | None = None,
) -> tuple[Scan, Maps]:
    """A scan of the phantom "brain", "head", "abdomen" or "tubes" on `size` x `size` voxels.

    `phantom` may also be square maps of your own, as `Maps` or a dict: "t1", "t2" and "pd", and
    any of "b1", "b0" and "pool". A swing other than 0 replaces its map, with a warning.
    `trajectory` is cartesian, radial or spiral.
    `snr` is the norm of the signal over that of the noise within the field of view; `math.inf`
    adds none. `b0_swing` is in Hz. Lines are read in linear order, over and over, for as long as
    `sequence` lasts. The true "pd" includes the coils' shading, as a reconstruction's does.

    `sequence` may be the Pulseq file of one Cartesian slice, which then sets the matrix too.
    `field` in T is by default the sequence's. `spikes` counts single bad samples. `b1_swing` is 0.1
    by default, and 0.2 for the head at 3 T. The head alone can be `without` some of its effects,
    can `nod` or `drift` by so many mm and degrees, and can be drawn as any `subject`, whose
    position and shim then follow the `seed`.
    """
    warn = logging.getLogger("mrstat").warning
    if not isinstance(phantom, str):
        swung = [name for name, swing in (("b1", b1_swing), ("b0", b0_swing)) if swing]
        phantom = own_maps(phantom.images if isinstance(phantom, Maps) else phantom, swung, warn)
        size = len(phantom["pd"])
    if trajectory not in ("cartesian", *_PATHS):
        raise InputError(f"The trajectory must be one of: cartesian, {', '.join(_PATHS)}.")
    check_noise(snr, seed, spikes)
    head, field = Head(without, nod, drift, subject, seed), checked(field)
    if isinstance(sequence, str | Path) and not holds_pulseq(Path(sequence)):
        sequence = read_sequence(Path(sequence), warn)
    if isinstance(sequence, str | Path):
        plan = read_pulseq(Path(sequence), warn, None, {}, field)
        scanned = Subject.under(plan.sequence, phantom, coils, b1_swing, b0_swing, head)
        return _from_plan(plan, scanned, snr, seed, spikes)
    check_size(size)
    _require(oversampling in (1, 2), "The oversampling must be 1 or 2.")
    sequence = sequence or Sequence.of(
        sine_squared_lobes(size, 8), tr=7.6e-3, te=3.8e-3, ti=0.02, pulse=Pulse.shaped(0.76e-3)
    )
    sequence = replace(sequence, field_strength=field) if field else sequence
    scanned = Subject.under(sequence, phantom, coils, b1_swing, b0_swing, head)
    readouts, ky, paths = int(sequence.sampled.sum()), None, None
    if trajectory == "cartesian":
        count, ky = size * oversampling, np.arange(readouts) % size - size // 2
        kx, dwell = np.arange(count)[None] - count // 2, _READOUT / count
        encoding = Trajectory(kx / oversampling, ky[:, None], kx * dwell)
    else:
        (paths, echo), oversampling = _PATHS[trajectory](size, readouts), 1
        count, dwell = paths.shape[1], _READOUT / paths.shape[1]
        encoding = Trajectory(paths[..., 0], paths[..., 1], (np.arange(count)[None] - echo) * dwell)
    spacing = (_FIELD_OF_VIEW / size, _FIELD_OF_VIEW / size)
    geometry = Geometry((size, size), spacing, _THICKNESS, np.zeros(3), np.eye(3))
    samples, truth = scanned.scanned(sequence, encoding, geometry)
    noise = add_noise(samples, snr, oversampling, seed)
    add_spikes(samples, spikes, seed)
    scan = Scan(
        samples=samples.astype(np.complex64),
        ky=ky,
        paths=paths,
        sequence=sequence,
        matrix=(size, size),
        field_of_view=(_FIELD_OF_VIEW, _FIELD_OF_VIEW),
        dwell=dwell,
        thickness=_THICKNESS,
        noise=None if noise is None else noise.astype(np.complex64),
    )
    return scan, truth


@dataclass(frozen=True)
class Subject:
    """A phantom in its coils and fields."""

    phantom: str | Mapping[str, Real]
    """A name, or `own_maps`."""
    coils: int
    b1_swing: float
    b0_swing: float = 0.0
    """Hz"""
    head: Head = _USUAL_HEAD

    @classmethod
    def under(
        cls,
        sequence: Sequence,
        phantom: str | Mapping[str, Real],
        coils: int,
        b1_swing: float | None,
        b0_swing: float,
        head: Head,
    ) -> Self:
        """At the sequence's field. The other phantoms' tissue is the same at any."""
        head = replace(head, field=sequence.tesla)
        usual = head.usual_b1_swing if phantom == "head" else _B1_SWING
        usual *= isinstance(phantom, str) or "b1" not in phantom
        return cls(phantom, coils, usual if b1_swing is None else b1_swing, b0_swing, head)

    def __post_init__(self) -> None:
        known = not isinstance(self.phantom, str) or self.phantom in (*PHANTOMS, "head", "abdomen")
        _require(known, f"The phantom must be one of: {', '.join(PHANTOMS)}, head, abdomen.")
        _require(
            self.phantom == "head" or not (self.head.without or self.head.nod or self.head.drift),
            "Only the phantom head can nod, drift or be without an effect. Choose that phantom.",
        )
        _require(
            self.phantom == "head" or self.head.subject is None,
            "Only the phantom head can be drawn as a subject. Choose that phantom.",
        )
        _require(
            1 <= self.coils <= limits.CHANNELS,
            f"The number of coils must be 1 to {limits.CHANNELS}.",
        )
        _require(abs(self.b1_swing) < 0.5, "The B1 swing must be between -0.5 and 0.5.")
        _require(abs(self.b0_swing) <= 1e4, "The B0 swing must be between -10000 and 10000 Hz.")

    def scanned(
        self, sequence: Sequence, trajectory: Trajectory, geometry: Geometry
    ) -> tuple[Complex, Maps]:
        """The samples (readout, coil, sample) with no noise, and the true maps."""
        _require(
            8 * math.prod(trajectory.shape) * self.coils <= limits.SLICE_BYTES,
            "The scan would be too large. Choose a smaller matrix or fewer coils.",
        )
        if self.phantom in ("head", "abdomen"):
            scanned = self.head.scanned if self.phantom == "head" else abdomen.scanned
            with threadpool_limits(1):
                swings = self.b1_swing, self.b0_swing
                return scanned(sequence, trajectory, geometry, self.coils, swings)
        given = self._maps(geometry.shape)
        voxels = Voxels(given["pd"] > 0)
        own = {
            "b1": np.ones(len(voxels)),
            "b0": np.zeros(len(voxels)),
            "pool": np.zeros(len(voxels)),
        }
        own |= {name: voxels.pick(image) for name, image in given.items()}
        own["b1"] = own["b1"] * transmit_field(voxels.x, voxels.y, self.b1_swing)
        own["b0"] = own["b0"] + sloping_field(voxels.x, voxels.y, self.b0_swing)
        rows = np.array([own[name] for name in PARAMETERS])
        fields = receive_fields(voxels.x, voxels.y, self.coils)
        model = ExactModel(sequence, trajectory, voxels, fields)
        with threadpool_limits(1):
            tissue = Values(rows, Semisolid.central(sequence.tesla)).tissue
            samples = model.at(tissue).forward(own["pd"][:, None])
        own["pd"] = own["pd"] * np.linalg.norm(fields, axis=1)
        shown = dict.fromkeys(["t1", "t2", "pd", "b1", *["b0"] * bool(self.b0_swing), *given])
        images = {
            name: np.where(voxels.mask | (name == "pd"), voxels.image(own[name]), np.nan)
            for name in shown
        }
        return samples, Maps(images, geometry)

    def _maps(self, shape: tuple[int, int]) -> Mapping[str, Real]:
        if not isinstance(self.phantom, str):
            own = self.phantom["pd"].shape
            _require(own == shape, f"The phantom's maps are {own}, and the scan needs {shape}.")
            return self.phantom
        y, x = (
            (index - size // 2) / size for index, size in zip(np.indices(shape), shape, strict=True)
        )
        values = np.zeros((3, *shape))
        for region in PHANTOMS[self.phantom](x, y):
            values[:, region.inside] = [[region.t1], [region.t2], [region.density]]
        return dict(zip(("t1", "t2", "pd"), values, strict=True))


def _from_plan(
    plan: Plan, subject: Subject, snr: float, seed: int, spikes: int
) -> tuple[Scan, Maps]:
    (geometry, lines), (height, width) = planned(plan), plan.layout.field_of_view
    dwell = float(lines.time[0, 1] - lines.time[0, 0])
    _require(
        lines.is_lines
        and len(plan.slices) == len(lines.time) == 1
        and not (plan.repeats or plan.sequence.later_echoes)
        and geometry.shape[0] == plan.layout.matrix[0]
        and plan.samples == plan.layout.matrix[1]
        and lines.kx[0, plan.samples // 2] == 0 < dwell,
        f"A Scan holds one echo of centred Cartesian lines in a slice, which {plan.name} does "
        "not play. Use the command mrstat simulate --sequence.",
    )
    samples, truth = subject.scanned(plan.sequence, lines, geometry)
    exported = geometry.shape[1] * geometry.spacing[1]
    noise = add_noise(samples, snr, width / exported, seed, plan.noise_lines or NOISE_LINES)
    add_spikes(samples, spikes, seed)
    scan = Scan(
        samples=samples.astype(np.complex64),
        ky=np.round(lines.ky[:, 0]).astype(int),
        sequence=plan.sequence,
        matrix=geometry.shape,
        field_of_view=(height, exported),
        dwell=dwell,
        thickness=geometry.thickness,
        noise=None if noise is None else noise.astype(np.complex64),
    )
    return scan, truth


def check_size(size: int) -> None:
    _require(16 <= size <= limits.MATRIX, f"The matrix size must be 16 to {limits.MATRIX}.")


def check_noise(snr: float, seed: int, spikes: int) -> None:
    _require(snr > 0, "The SNR must be above 0, or inf for no noise.")
    _require(seed >= 0, "The seed must not be negative.")
    _require(0 <= spikes <= _MOST_SPIKES, f"The number of spikes must be 0 to {_MOST_SPIKES}.")


def add_noise(
    samples: Complex, snr: float, oversampling: float, seed: int, count: int = NOISE_LINES
) -> Complex | None:
    """Adds Gaussian noise, partly shared with the neighbouring coil. Gives `count` lines of it."""
    if not math.isfinite(snr):
        return None
    shape = (count + len(samples), *samples.shape[1:], 2)
    white = np.random.default_rng(seed).standard_normal(shape).view(complex)[..., 0]
    lines = white + 0.15 * np.roll(white, 1, axis=1)
    lines *= np.sqrt(oversampling) * np.linalg.norm(samples) / np.linalg.norm(lines[count:]) / snr
    samples += lines[count:]
    return np.asarray(lines[:count])


def add_spikes(samples: Complex, count: int, seed: int) -> None:
    """Each is one sample of a readout of its own, in all coils."""
    _require(count <= len(samples), f"The scan has room for at most {len(samples)} spikes.")
    random, largest = np.random.default_rng([seed, 1]), np.abs(samples).max()
    for readout in random.choice(len(samples), count, replace=False):
        size = largest * np.exp(random.uniform(*np.log(_SPIKES)))
        phases = np.exp(2j * np.pi * random.random(samples.shape[1]))
        samples[readout, :, random.integers(samples.shape[2])] += size * phases


def _require(valid: bool, rule: str) -> None:
    if not valid:
        raise InputError(rule)
