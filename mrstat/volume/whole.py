"""A 3D scan's k-space as the fit takes it: whole, only its centre, or some of its columns.

Whole Cartesian lines can be transformed along the readout. A few neighbouring columns, transformed
back, are then the scan that a narrow field of view would have given.
"""

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.compute.lanes import LANES
from mrstat.compute.parallel import thread_count
from mrstat.data import limits
from mrstat.data.messages import KSpace
from mrstat.data.plan import Repeat
from mrstat.data.trajectory import Trajectory
from mrstat.encoding.volume.moved import wave_numbers
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.sequence import Sequence
from mrstat.physics.slab import at_depth, profile
from mrstat.volume.gathering import Volume

_PER_VOXEL, _PER_SAMPLE = 9e3, 400  # bytes that a fit takes, with a pool and 8 virtual coils
_FOR_MOTION, _IN_COMB = 40_000, 160_000  # voxels: of about 6 mm and 2 mm in a head
_OVERLAP = 1  # columns on each side of a slab, for the regulariser
_EVEN = 0.03  # of the flip angles; a slab's profile moves T2 by about twice as much


@dataclass(frozen=True)
class Slab:
    own: slice
    """The columns whose maps it gives."""
    density: float
    """The factor that takes its density to that of the whole."""

    @property
    def columns(self) -> Integer:
        """(column,) all that are fitted. They may go on beyond the image's ends."""
        return np.arange(self.own.start - _OVERLAP, self.own.start - _OVERLAP + LANES)

    @property
    def within(self) -> slice:
        """`own`, among those."""
        return slice(_OVERLAP, _OVERLAP + self.own.stop - self.own.start)


@dataclass(frozen=True, eq=False)
class Whole:
    volume: Volume
    trajectory: Trajectory
    sequence: Sequence

    @classmethod
    def of(cls, volume: Volume) -> Self:
        path, first = volume.trajectory, volume.repeats[0].sequence
        times = (np.cumsum(first.tr) - first.tr)[first.sampled]
        clock = np.add.outer(volume.starts, times - times[0]).reshape(-1, 1)
        in_train = np.tile(np.arange(times.size) / times.size, len(volume.repeats))
        path = replace(path, in_train=in_train[:, None], clock=clock)
        return cls(volume, path, sequence_of(volume.repeats, volume.centre))

    @property
    def grid(self) -> tuple[int, int, int]:
        return self.volume.partitions.count, *self.volume.centre.geometry.shape

    @property
    def goes_in_slabs(self) -> bool:
        is_separable = self.trajectory.is_cartesian and self.trajectory.shape[1] == self.grid[2]
        return (
            is_separable and math.prod(self.grid) > limits.VOXELS_AT_ONCE and self.grid[2] > LANES
        )

    @property
    def evenly_excited(self) -> Boolean:
        """(plane,) those that feel the pulses as the middle of the slab does."""
        partitions, pulse = self.volume.partitions, self.volume.repeats[0].sequence.pulse
        depths = (np.arange(partitions.count) - partitions.count // 2) * partitions.spacing
        shares = [profile(pulse, depth / (partitions.slab or np.inf)) for depth in depths]
        return np.asarray(np.abs(np.subtract(shares, 1)) < _EVEN)

    def check_memory(self) -> None:
        samples = math.prod(self.trajectory.shape) * len(self.volume.centre.backwards)
        size = _PER_VOXEL * math.prod(self.grid) + _PER_SAMPLE * samples
        if self.goes_in_slabs:
            size *= min(thread_count() * LANES / self.grid[2], 1)
        if size > (installed := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
            cure = "Set MRSTAT_THREADS lower" if self.goes_in_slabs else "Scan a smaller matrix"
            raise InputError(
                f"The 3D scan needs about {size / 1e9:.1f} GB of memory, and this computer has "
                f"{installed / 1e9:.1f} GB. {cure}, or use a larger computer."
            )

    def check_centre(self, warn: Warn) -> None:
        """With regular gaps there, the coils and the images cannot be told from their aliases."""
        path = self.trajectory
        if path.is_cartesian and np.unique(path.line[path.distance < 1.5]).size < 9:
            warn(
                Doubt(
                    "folded_planes",
                    "The 3D scan skips lines at the very centre of k-space, so the coils are "
                    "poorly calibrated. If planes fold onto each other, the maps are wrong. Read "
                    "the central lines and partitions in full.",
                )
            )

    def kspace(self) -> KSpace:
        slots = range(len(self.volume.repeats))
        return self._with(np.concatenate([self.volume.store.get(slot) for slot in slots]))

    def centre(self) -> KSpace:
        """The centre of k-space, with maps of all that is encoded."""
        grid, kept = self._central((_FOR_MOTION / math.prod(self.grid)) ** (1 / 3))
        path, near = self.trajectory, _is_within(self.trajectory.kx[0], grid[2])
        trains = enumerate(np.split(kept, len(self.volume.repeats)))
        samples = np.concatenate([self.volume.store.get(at)[own][..., near] for at, own in trains])
        path = replace(path, kx=path.kx[:, near], time=path.time[:, near])
        return self._coarse(samples, path, kept, grid)

    def comb(self) -> KSpace:
        """A few columns from end to end, at a lower resolution along phase and slice.

        Its voxels mix far less tissue than as many from the centre of k-space do.
        """
        (planes, lines, width), kx = self.grid, np.arange(LANES) - LANES // 2
        grid, kept = self._central((_IN_COMB / (planes * lines * LANES)) ** (1 / 2))
        samples = self._of_columns(np.round(kx * width / LANES).astype(int))[kept]
        path = replace(self.trajectory, kx=kx[None], time=np.zeros((1, LANES)))
        return replace(self._coarse(samples, path, kept, (*grid[:2], LANES)), is_plane=True)

    def _central(self, share: float) -> tuple[tuple[int, ...], Boolean]:
        """The grid with that `share` of each axis, and the readouts (readout,) that it holds."""
        path = self.trajectory
        assert path.kz is not None
        halves = (scipy.fft.prev_fast_len(max(4, int(share * n / 2)), real=True) for n in self.grid)
        grid = tuple(min(size, 2 * half) for size, half in zip(self.grid, halves, strict=True))
        return grid, (_is_within(path.kz, grid[0]) & _is_within(path.ky, grid[1]))[:, 0]

    def _coarse(
        self, samples: Complex, path: Trajectory, kept: Boolean, grid: tuple[int, ...]
    ) -> KSpace:
        """With the `samples` of the `kept` readouts."""
        own = self.volume.centre.geometry
        thickness, *spacing = np.divide(self.grid, grid) * (own.thickness, *own.spacing)
        geometry = replace(own, shape=(grid[1], grid[2]), spacing=(*spacing,), thickness=thickness)
        return replace(
            self._with(samples),
            trajectory=path.of_readouts(kept),
            sequence=replace(self.sequence, order=self.sequence.readouts[kept]),
            geometry=geometry,
            exported=geometry,
            planes=grid[0],
        )

    def _of_columns(self, places: Integer) -> Complex:
        """(readout, coil, sample) of those columns, counted from the middle, side by side."""
        store, width, kx = self.volume.store, self.grid[2], np.arange(LANES) - LANES // 2
        # The store's transform counts from the first sample.
        turns = self.trajectory.kx[0, 0] * places[:, None] / width - np.outer(kx, kx) / LANES
        transform = (np.exp(2j * np.pi * turns) / math.sqrt(LANES)).astype(np.complex64)

        def train(slot: int) -> Complex:
            columns = [store.read(slot, slice(at, at + 1))[0] for at in (places % width).tolist()]
            return np.asarray(np.stack(columns, axis=2) @ transform)

        return np.concatenate([train(slot) for slot in range(len(self.volume.repeats))])

    def slabs(self, density: Real) -> list[Slab]:
        """Those in which a coarse image (row, read) of the `density` has tissue, fullest first."""
        width, shown = self.grid[2], self.volume.centre.exported.shape[1]
        step, coarse = width / density.shape[1], np.sum(density, axis=0)
        places = (np.arange(coarse.size) - coarse.size // 2) * step + width // 2
        amounts, left = np.interp(np.arange(width), places, coarse), width // 2 - shown // 2
        filled = left + np.flatnonzero(amounts[left:][:shown])
        size, factor = LANES - 2 * _OVERLAP, math.sqrt(LANES / width)
        starts = range(filled[0], filled[-1] + 1, size) if filled.size else [width // 2]
        slabs = [Slab(slice(int(at), min(int(at) + size, width)), factor) for at in starts]
        return sorted(slabs, key=lambda slab: -amounts[slab.own].sum())

    def slab(self, slab: Slab) -> KSpace:
        path, width, centre = self.trajectory, self.grid[2], self.volume.centre
        places, kx = slab.columns - width // 2, np.arange(LANES) - LANES // 2
        time = (path.time[:, 1:2] - path.time[:, :1]) * kx * width / LANES
        offset = places[LANES // 2] * centre.geometry.spacing[1] * centre.geometry.directions[0]
        geometry, exported = (
            replace(each, shape=(each.shape[0], LANES), position=each.position + offset)
            for each in (centre.geometry, centre.exported)
        )
        path = replace(path, kx=kx[None], time=time)
        part = replace(self._with(self._of_columns(places)), trajectory=path, is_plane=True)
        return replace(part, geometry=geometry, exported=exported)

    def shift_back(self, times: Real, shifts: Real) -> None:
        """Takes `shifts` (3, time) in m along read, phase and slice out of the stored samples."""
        geometry, store, path = self.volume.centre.geometry, self.volume.store, self.trajectory
        assert path.clock is not None
        extent = np.multiply(self.grid, (geometry.thickness, *geometry.spacing))[::-1]
        at = np.searchsorted(times, path.clock, side="right") - 1
        turns = np.sum(np.array(wave_numbers(path, extent)) * shifts[:, at], axis=0)
        for slot, own in enumerate(np.split(turns, len(self.volume.repeats))):
            store.put(
                slot, store.get(slot) * np.exp(2j * np.pi * own).astype(np.complex64)[:, None]
            )

    def _with(self, samples: Complex) -> KSpace:
        return replace(
            self.volume.centre,
            samples=samples,
            trajectory=self.trajectory,
            sequence=self.sequence,
            slice=0,
            planes=self.grid[0],
        )


def sequence_of(repeats: Collection[Repeat], train: KSpace) -> Sequence:
    """Each past that they have, once, and the order in which those are read. `train` is any."""
    pasts, length = list(dict.fromkeys(each.sequence for each in repeats)), len(train.samples)
    order = np.add.outer([length * pasts.index(each.sequence) for each in repeats], range(length))
    joined = Sequence.joined([at_depth(past, 0) for past in pasts])
    return replace(joined, later_echoes=train.sequence.later_echoes, order=order.ravel())


def _is_within(k: Real, size: int) -> Boolean:
    return (-(size // 2) <= k) & (k < size - size // 2)
