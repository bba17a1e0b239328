"""A simulated scan with the paper's in-vivo protocol.

It is made with the exact model, so a reconstruction with the fast one does not mark its own work.
"""

import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from mrstat.compute.arrays import Complex, Real
from mrstat.data import limits
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.exact.model import ExactModel
from mrstat.errors import InputError
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.pulse import Pulse
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Tissue
from mrstat.simulation.fields import receive_fields, transmit_field
from mrstat.simulation.paths import radial, spiral
from mrstat.simulation.phantoms import PHANTOMS
from mrstat.writing.scan import Scan

_FIELD_OF_VIEW, _THICKNESS = 0.224, 0.005  # m
_READOUT = 224 / 85.6e3  # s
NOISE_LINES = 32
_PATHS = {"radial": radial, "spiral": spiral}


def simulate(
    phantom: str | Maps = "brain",
    *,
    trajectory: str = "cartesian",
    size: int = 128,
    coils: int = 8,
    snr: float = 50.0,
    b1_swing: float = 0.1,
    b0_swing: float = 0.0,
    oversampling: int = 2,
    sequence: Sequence | None = None,
    seed: int = 0,
) -> tuple[Scan, Maps]:
    """A scan of the phantom "brain" or "tubes" on `size` x `size` voxels, and its true maps.

    `phantom` may also be square maps of your own. `trajectory` is cartesian, radial or spiral.
    `snr` is the norm of the signal over that of the noise within the field of view; `math.inf`
    adds none. `b0_swing` is in Hz. Lines are read in linear order, over and over, for as long as
    `sequence` lasts. The true "pd" includes the coils' shading, as a reconstruction's does.
    """
    if isinstance(phantom, Maps):
        size = phantom.images["pd"].shape[0]
    if trajectory not in ("cartesian", *_PATHS):
        raise InputError(f"The trajectory must be one of: cartesian, {', '.join(_PATHS)}.")
    subject = Subject(phantom, coils, b1_swing, b0_swing)
    check_noise(snr, seed)
    _require(16 <= size <= limits.MATRIX, f"The matrix size must be 16 to {limits.MATRIX}.")
    _require(oversampling in (1, 2), "The oversampling must be 1 or 2.")
    sequence = sequence or Sequence.of(
        sine_squared_lobes(size, 8), tr=7.6e-3, te=3.8e-3, ti=0.02, pulse=Pulse.shaped(0.76e-3)
    )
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
    samples, truth = subject.scanned(sequence, encoding, geometry)
    noise = add_noise(samples, snr, oversampling, seed)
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

    phantom: str | Maps
    coils: int
    b1_swing: float
    b0_swing: float = 0.0
    """Hz"""

    def __post_init__(self) -> None:
        known = isinstance(self.phantom, Maps) or self.phantom in PHANTOMS
        _require(known, f"The phantom must be one of: {', '.join(PHANTOMS)}.")
        _require(
            1 <= self.coils <= limits.CHANNELS,
            f"The number of coils must be 1 to {limits.CHANNELS}.",
        )
        _require(abs(self.b1_swing) < 0.5, "The B1 swing must be between -0.5 and 0.5.")

    def scanned(
        self, sequence: Sequence, trajectory: Trajectory, geometry: Geometry
    ) -> tuple[Complex, Maps]:
        """The samples (readout, coil, sample) with no noise, and the true maps."""
        _require(
            8 * math.prod(trajectory.shape) * self.coils <= limits.SLICE_BYTES,
            "The scan would be too large. Choose a smaller matrix or fewer coils.",
        )
        values = self._tissue(geometry.shape)
        voxels = Voxels(values[..., 2] > 0)
        t1, t2, density = voxels.pick(values).T
        b1 = transmit_field(voxels.x, voxels.y, self.b1_swing)
        b0 = self.b0_swing * np.sin(3 * voxels.x + 2 * voxels.y**2)
        fields = receive_fields(voxels.x, voxels.y, self.coils)
        model = ExactModel(sequence, trajectory, voxels, fields)
        with threadpool_limits(1):
            samples = model.at(Tissue.of(t1, t2, b1, b0)).forward(density[:, None])
        shown = {"t1": t1, "t2": t2, "pd": density * np.linalg.norm(fields, axis=1), "b1": b1}
        images = {
            name: np.where(voxels.mask | (name == "pd"), voxels.image(each), np.nan)
            for name, each in (shown | ({"b0": b0} if self.b0_swing else {})).items()
        }
        return samples, Maps(images, geometry)

    def _tissue(self, shape: tuple[int, int]) -> Real:
        """(phase, read, 3) T1, T2 and density."""
        if isinstance(self.phantom, Maps):
            images = self.phantom.images
            values = np.nan_to_num(np.stack([images[name] for name in ("t1", "t2", "pd")], -1))
            values *= (values > 0).all(axis=2, keepdims=True)
            if values.shape[:2] != shape or not values.any():
                raise InputError("A phantom's maps must be square, and hold some tissue.")
            return np.asarray(values, float)
        y, x = (
            (index - size // 2) / size for index, size in zip(np.indices(shape), shape, strict=True)
        )
        values = np.zeros((*shape, 3))
        for region in PHANTOMS[self.phantom](x, y):
            values[region.inside] = region.t1, region.t2, region.density
        return values


def check_noise(snr: float, seed: int) -> None:
    _require(snr > 0, "The SNR must be above 0, or inf for no noise.")
    _require(seed >= 0, "The seed must not be negative.")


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


def _require(valid: bool, rule: str) -> None:
    if not valid:
        raise InputError(rule)
