"""A 3D scan's planes, each as the k-space of one slice.

If every partition reads the same lines at the same moments of a settled train, a Fourier transform
along kz, readout by readout, gives what each plane alone would have given.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mrstat.cluster import Cluster
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.powers import sample_powers
from mrstat.data.geometry import Geometry
from mrstat.data.messages import KSpace
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.slab import at_depth, is_selective, profile
from mrstat.physics.table_cache import TableCache
from mrstat.reading.repeats import usual
from mrstat.volume.gathering import Volume
from mrstat.volume.sensitivities import Sensitivities
from mrstat.volume.succession import HARMLESS, dictionary_echoes, unsettled_shares
from mrstat.volume.unfolding import Unfolded, Unfolding, fillable

_FAINT = 0.05  # of the brightest plane's signal, as for the voxels of a slice
_EXCITED = 0.25  # of the flip angles; with less, T2 hardly shows
_FOLDED = 0.1  # of the flip angles, beyond the encoded planes
_UNRESOLVED = 0.05, 0.3  # of the skipped partitions' power: for a warning, and for an error


@dataclass(frozen=True, eq=False)
class _Separation:
    transform: Complex
    """(plane, partition) for those that were read, and then those that are filled in."""
    means: Real
    """(partition, train) each train's share in those that were read."""
    unfolding: Unfolding | None

    def __call__(self, column: tuple[float, Complex], _tables: TableCache) -> tuple[Complex, Real]:
        """From its place and its trains (train, readout, coil), one column's planes.

        With their power, variance and unresolved share, as (3, plane).
        """
        (x, trains), noise = column, np.linalg.norm(self.means, axis=1)
        read = np.tensordot(self.means.astype(np.float32), trains.view(np.float32), 1)
        read, gains = read.view(np.complex64), np.abs(self.transform[:, : noise.size]) ** 2
        if self.unfolding:
            found = self.unfolding.column(x, read, self.transform, noise)
        else:
            found = Unfolded(np.tensordot(self.transform, read, 1), gains @ noise**2, 0.0)
        power = sample_powers(found.planes).mean(axis=1) / trains.shape[1]
        return found.planes, np.array(np.broadcast_arrays(power, found.variance, found.unresolved))


@dataclass(frozen=True, eq=False)
class Planes:
    volume: Volume
    power: Real
    """(plane, column) the mean square of the samples."""
    noise_gain: Real
    """(plane,) its noise over that of a readout."""
    record: dict[str, Any]

    @classmethod
    def of(cls, volume: Volume, cluster: Cluster, warn: Warn, is_large: bool) -> Self | None:
        """Turns the trains in the volume's store into planes, unless it must be fitted whole.

        One that `is_large` is spared that even if its outer partitions are missing.
        """
        store, count, first = volume.store, volume.partitions.count, volume.trajectory.kz
        assert first is not None
        own = first[:: len(volume.centre.samples), 0].astype(int)
        kz, partition = np.unique(own, return_inverse=True)
        if not volume.repeats_lines:
            return None
        means, unsettled = _settled_means(volume, partition)
        if unsettled > HARMLESS:
            return None
        present = np.append(kz, fillable(kz, count))
        # The coils cannot unfold echoes, whose phases are not smooth where water meets fat.
        is_folded = present.size > kz.size and volume.centre.backwards[1:]
        if is_folded or (present.size < count and not is_large):
            return None
        unfolding = _unfolding(volume, kz, means)
        if present.size < count:
            warn(
                Doubt(
                    "missing_partitions",
                    f"The scan covers only {present.size} of its {count} partitions, so each plane "
                    "holds signal of its neighbours. Within three planes of a sharp edge, T2 can "
                    "be off by half. Check that the scan is complete, and avoid partial Fourier "
                    "along kz.",
                )
            )
        places = volume.partitions.depths / volume.partitions.spacing
        transform = np.exp(2j * np.pi * np.outer(places, present) / count) / np.sqrt(count)
        separation = _Separation(transform.astype(np.complex64), means, unfolding)

        def trains(column: int) -> tuple[float, Complex]:
            at, x = slice(column, column + 1), np.fft.fftfreq(store.columns)[column]
            return x, np.concatenate([store.read(slot, at) for slot in range(means.shape[1])])

        figures = []
        results = cluster.each(separation, map(trains, range(store.columns)), TableCache())
        for column, (planes, own) in enumerate(results):
            for slot, plane in enumerate(planes):
                store.write(slot, column, plane[None])
            figures.append(own)
        power, variance, left = np.stack(figures, axis=2)
        unresolved = float(np.average(left, weights=power))
        _check_unfolded(unresolved, warn)
        record = {"unsettled_error": unsettled, "unresolved_share": unresolved}
        return cls(volume, power, np.sqrt(np.average(variance, 1, power + 1e-300)), record)

    def __len__(self) -> int:
        return self.volume.partitions.exported

    @cached_property
    def signal(self) -> Real:
        """(plane,) RMS in its brightest column, or 0 if there is too little to fit."""
        sequence, depths = usual(self.volume.repeats), self._depths
        signal = np.sqrt(self.power.max(axis=1) - self.power.min())
        excited = np.array([profile(sequence.pulse, depth) > _EXCITED for depth in depths])
        return np.asarray(signal * (excited & (signal > _FAINT * signal.max())))

    @property
    def _depths(self) -> Real:
        """(plane,) in thicknesses of the slab."""
        partitions = self.volume.partitions
        return partitions.depths / (partitions.slab or np.inf)

    def geometry(self, number: int) -> tuple[Geometry, Geometry]:
        """Of all that is encoded, and of what is exported."""
        centre, offset = self.volume.centre, number - len(self) // 2
        return centre.geometry.plane(offset), centre.exported.plane(offset)

    def kspace(self, number: int) -> KSpace:
        centre, (geometry, exported) = self.volume.centre, self.geometry(number)
        return replace(
            centre,
            samples=self.volume.store.get(number),
            sequence=at_depth(usual(self.volume.repeats), float(self._depths[number])),
            geometry=geometry,
            exported=exported,
            noise=centre.noise and centre.noise * float(self.noise_gain[number]),
            slice=number,
            is_plane=True,
        )


def _settled_means(volume: Volume, partition: Integer) -> tuple[Real, float]:
    """(partition, train) each train's share, and the error of taking all as settled."""
    store, repeats, model = volume.store, volume.repeats, usual(volume.repeats)
    means = np.equal.outer(np.arange(partition.max() + 1), partition).astype(float)
    settled = np.array([repeat.sequence is model for repeat in repeats])
    means *= settled | ~(means * settled).any(axis=1, keepdims=True)  # a settled train is better
    means /= means.sum(axis=1, keepdims=True)
    if not means[:, ~settled].any():
        return means, 0.0
    trains = (store.read(slot, slice(0, store.columns)) for slot in range(settled.size))
    sizes = np.sqrt([sample_powers(train).sum() for train in trains])
    error = np.linalg.norm(means @ (unsettled_shares(repeats) * sizes))
    return means, float(error / (np.linalg.norm(means @ sizes) or 1))


def _unfolding(volume: Volume, kz: Integer, means: Real) -> Unfolding | None:
    count, centre = volume.partitions.count, volume.centre
    if not fillable(kz, count).size:
        return None

    def partition(at: int) -> Complex:
        return np.asarray(
            sum(means[at, n] * volume.store.get(int(n)) for n in np.flatnonzero(means[at]))
        )

    echoes, ky = dictionary_echoes(centre.sequence), centre.trajectory.ky[:, 0].astype(int)
    fields = Sensitivities.of(partition, kz, count, centre.trajectory, echoes)
    return Unfolding.of(fields, kz, count, ky, echoes)


def _check_unfolded(unresolved: float, warn: Warn) -> None:
    cause = f"The coils cannot tell {unresolved:.0%} of the signal in the skipped partitions"
    cure = "Skip fewer, or use coils that differ more along the slab."
    if unresolved > _UNRESOLVED[1]:
        raise InputError(f"{cause}. {cure}")
    if unresolved > _UNRESOLVED[0]:
        warn(
            Doubt(
                "folded_planes",
                f"{cause}, so planes fold onto each other and the maps may be wrong. {cure}",
            )
        )


def check_slab(volume: Volume, warn: Warn) -> None:
    partitions, sequence = volume.partitions, usual(volume.repeats)
    if not is_selective(sequence):
        return
    # The nearest place that folds onto an exported plane.
    beyond = partitions.count * partitions.spacing + partitions.depths[0]
    if (share := profile(sequence.pulse, beyond / partitions.slab)) > _FOLDED:
        warn(
            Doubt(
                "slab_aliasing",
                f"Beyond the encoded partitions the slab still has {share:.0%} of the flip angle. "
                "Any tissue there folds into the outermost planes, whose maps are then wrong.",
            )
        )
