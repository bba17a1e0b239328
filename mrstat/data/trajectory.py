"""Where in k-space, and when, each sample was taken."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrstat.compute.arrays import Boolean, Integer, Real
from mrstat.compute.filters import blurred

_AXES = "kx", "ky", "time", "kz", "in_train", "clock"
_APART = 2**16  # more than any ky


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Each array broadcasts to (readout, sample); an axis of length 1 marks what does not vary."""

    kx: Real
    """Cycles per field of view along read."""
    ky: Real
    """Cycles per field of view along phase."""
    time: Real
    """s from the echo."""
    kz: Real | None = None
    """(readout, 1) cycles per encoded depth, in a 3D scan. They are whole numbers."""
    in_train: Real | None = None
    """(readout, 1) in a 3D scan, how much of its train has passed, from 0 to below 1."""
    clock: Real | None = None
    """(readout, 1) in a 3D scan, s since its first readout."""

    @cached_property
    def shape(self) -> tuple[int, int]:
        readouts, samples = np.broadcast_shapes(self.kx.shape, self.ky.shape, self.time.shape)
        return readouts, samples

    @property
    def points(self) -> Real:
        """(readout, sample, 2) kx and ky."""
        return np.stack(np.broadcast_arrays(self.kx, self.ky), axis=2).astype(float)

    def of_readouts(self, which: Boolean | Integer) -> "Trajectory":
        varying = {name: a for name, a in vars(self).items() if name in _AXES and np.ndim(a)}
        return replace(self, **{name: a[which] for name, a in varying.items() if len(a) > 1})

    @property
    def line(self) -> Real:
        """(readout,) of lines, a number that only those on the same one share."""
        return np.asarray(self.ky[:, 0] + (0 if self.kz is None else _APART * self.kz[:, 0]))

    @property
    def distance(self) -> Real:
        """(readout,) of lines, from the centre of k-space."""
        return np.asarray(np.hypot(self.ky, 0 if self.kz is None else self.kz)[:, 0])

    @property
    def is_lines(self) -> bool:
        """Whether every readout is the same line along kx, moved along ky."""
        return bool(self.kx.shape[0] == 1 and self.ky.shape[1] == 1)

    @cached_property
    def is_cartesian(self) -> bool:
        """Whether those lines lie on the grid of an FFT."""
        return self.is_lines and all(np.all(k == np.round(k)) for k in (self.kx, self.ky))

    def within(self, share: float, shape: tuple[int, ...]) -> Boolean:
        """(readout, sample) in the central `share` of each axis of ([plane,] phase, read)."""
        inside = np.ones(self.shape, bool)
        for k, size in zip((self.kx, self.ky, self.kz), shape[::-1], strict=False):
            inside &= k is None or np.abs(k) <= share * size / 2
        return inside

    def density(self, shape: tuple[int, int], weights: Real) -> Real:
        """(phase, read) how much of `weights` (readout,) each frequency gets, with a mean of 1."""
        rows, columns = (
            np.round(k).astype(int) % n for k, n in zip((self.ky, self.kx), shape, strict=True)
        )
        cells = np.broadcast_to(rows * shape[1] + columns, self.shape).ravel()
        counts = np.bincount(cells, np.repeat(weights, self.shape[1]), shape[0] * shape[1])
        smooth = blurred(counts.reshape(shape), 1, edge="wrap")
        # Equal at k and -k, so that it filters real images.
        smooth = smooth + np.roll(smooth[::-1, ::-1], 1, (0, 1))
        return np.asarray(smooth / smooth.mean())

    def line_density(self, shape: tuple[int, int], weights: Real | None = None) -> Real:
        """(plane, phase) as `density`, for the lines of a volume."""
        assert self.kz is not None
        across = Trajectory(self.ky, self.kz, np.zeros((1, 1)))
        return across.density(shape, np.ones(len(self.kz)) if weights is None else weights)

    def density_at_samples(self, grid: tuple[int, int, int]) -> Real:
        """(readout, 1 or sample) the `line_density` of a volume's lines, or else the `density`."""
        if self.is_cartesian and self.kz is not None:
            shape, axes, density = grid[:2], (self.kz, self.ky), self.line_density(grid[:2])
        else:
            shape, axes = grid[1:], (self.ky, self.kx)
            density = self.density(shape, np.ones(self.shape[0]))
        at = (np.round(k).astype(int) % n for k, n in zip(axes, shape, strict=True))
        return np.asarray(density[*at])

    def kspaces(self, lines: int) -> float:
        """As `sweeps`, but of all that many `lines`, whether they are read or not."""
        return self.shape[0] / lines if self.is_lines else self.sweeps

    def instantaneous(self) -> "Trajectory":
        return replace(self, time=np.zeros((1, self.shape[1])))

    @cached_property
    def acceleration(self) -> int:
        """The widest step between lines, or the cells of a path's disc over those that it meets."""
        if self.is_cartesian:
            return max(1, round(float(np.diff(np.unique(self.ky)).max(initial=1))))
        kx, ky = np.round(self.kx), np.round(self.ky)
        met = 1 + np.count_nonzero(np.diff(np.sort(kx + (np.ptp(kx) + 1) * ky, axis=None)))
        return max(1, round(float(np.pi * np.max(self.kx**2 + self.ky**2) / met)))

    @cached_property
    def sweeps(self) -> float:
        """How often each line is read, on average, or how often other paths cover their disc."""
        if self.is_lines:
            return self.shape[0] / np.unique(self.line).size
        k = np.broadcast_to(self.kx + 1j * self.ky, self.shape)
        discs = 1 if self.kz is None else np.unique(self.kz).size
        return float(np.abs(np.diff(k)).sum() / (discs * np.pi * np.abs(k).max() ** 2))

    def skips_no_lines(self) -> bool:
        """Whether each sweep reads every line, judged by the usual step from one to the next."""
        steps = np.abs(np.diff(self.ky[:, 0]))
        return self.acceleration == 1 and bool(np.mean(steps <= 1) > 0.9)
