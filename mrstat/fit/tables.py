"""The signal model for a slice: a table that is good enough for its tissue and fields."""

import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.compute.parallel import threaded_each
from mrstat.compute.spline import Spline
from mrstat.data.messages import Estimate
from mrstat.dixon.fat_trains import FatTrain, fat_trains
from mrstat.encoding.choice import fast_model
from mrstat.encoding.mixture import table_rows
from mrstat.encoding.model import Model
from mrstat.physics.fat import fat_tissue
from mrstat.physics.field_strength import b1_limits
from mrstat.physics.semisolid import CONSTANTS, Semisolid
from mrstat.physics.signal_table import TOLERANCE, Ranges, SignalTable, pool_of
from mrstat.physics.subspace import Subspace
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import Parameter, Tissue
from mrstat.reading.fields.field_map import FieldMap
from mrstat.reading.options import Options

_FINEST_TRUNCATION = 1e-4  # the phase graphs themselves are no more accurate
_ERROR_PER_NOISE = 0.1  # in quadrature, this adds half a percent to the noise
# Off the Cartesian grid the cost grows with the square of the rank, so the table is cut early.
_OFF_GRID, _OFF_GRID_FOR_B1 = 1.5e-2, 1e-3
_COARSEST = 4e-3  # whatever the noise, since it biases T1 and T2 by a few times as much
_UNMEASURED = 3e-3  # keeps the regulariser filling in what an asymmetric echo leaves out
_NOISY = 2e-3  # of the signal; with more noise than this, a rough Hessian will do
_NUDGE = 0.05  # of a constant, for a slope that stands well above single precision
_OF_FAT: dict[Parameter, float] = {"t1": 1.5, "t2": 2}  # factors either way
_LOOKED_AT = 1000  # voxels, to which the basis is suited
_FINER = 3  # times: a suited basis is cut at less, since what it drops does not average out
_STRAYED = 2  # times that error, at which it is suited anew
_ALL = np.ones(len(CONSTANTS), bool)
_B1_STEP = 0.04  # to which a narrowed range is rounded outwards, so that tables are reused


def with_measured_ranges(ranges: Ranges, estimate: Estimate, options: Options) -> Ranges:
    ranges, tissue = dict(ranges), estimate.tissue
    if isinstance(options.b0, FieldMap):
        ranges["b0"] = np.floor(tissue.values("b0").min()), np.ceil(tissue.values("b0").max())
    if isinstance(options.b1, FieldMap):
        ranges["b1"] = options.b1.span or _around(tissue.values("b1"), 0, estimate)
    return ranges


class TabulatedModels:
    """Makes a slice's fast model. Only the team's first rank builds tables."""

    def __init__(
        self,
        estimate: Estimate,
        ranges: Ranges,
        noise: float,
        fits_b1: bool,
        tables: TableCache,
        fat: float = 0.0,
    ) -> None:
        """`noise` is relative to the signal. `fat` is the factor on the table's own."""
        self._estimate, self._ranges, self._tables = estimate, ranges, tables
        self._first_ranges = ranges
        # Noise averages out over the voxels that share a B1 field. The table's error does not.
        share = _ERROR_PER_NOISE / (4 if fits_b1 else 1)
        share /= np.sqrt(len(estimate.kspace.sequence.echo_times))  # and over a pulse's echoes
        self._tolerance = float(np.clip(share * noise, _FINEST_TRUNCATION, _COARSEST))
        self._noisy = noise > _NOISY
        self._noise, self._fits_b1 = noise, fits_b1
        self.error = 0.0
        """Error of the model, relative to the signal, that the fit must treat as noise."""
        if not estimate.kspace.trajectory.is_cartesian:
            self._tolerance, self._noisy = _OFF_GRID_FOR_B1 if fits_b1 else _OFF_GRID, True
            self.error = self._tolerance / 2
        elif estimate.kspace.trajectory.shape[1] < estimate.voxels.shape[1]:
            self.error = _UNMEASURED
        self._semisolid, self.fat = estimate.tissue.semisolid, fat
        self._subspace: Subspace | None = None
        self.table: SignalTable
        self._cut(self._fetched())

    def first(self) -> Model:
        estimate = self._estimate
        return fast_model(
            self.table,
            estimate.kspace.trajectory,
            estimate.voxels,
            estimate.sensitivities,
            self._noisy,
        )

    def follow_b1(self, tissue: Tissue) -> bool:
        """Takes a table over a narrow range, if the wide one is too poor. Whether it did."""
        b1 = self._estimate.voxels.team.joined(tissue.values("b1"))
        (low, high), (lowest, highest) = self._ranges["b1"], _around(b1, 0, self._estimate)
        narrowed = (low, high) != b1_limits(self._estimate.kspace.sequence.tesla)
        poor = self.table.error > max(TOLERANCE, 3 * self._tolerance, self._noise / 2)
        if not self._fits_b1 or ((low <= lowest and highest <= high) if narrowed else not poor):
            return False
        self._ranges = {**self._ranges, "b1": _around(b1, _B1_STEP / 2, self._estimate)}
        self._subspace = None
        self._cut(self._fetched())
        return True

    def suit(self, tissue: Tissue, density: Complex, free: tuple[Parameter, ...]) -> bool:
        """Turns the basis to those voxels, unless it holds them well enough. Whether it did."""
        voxels, whole = self._estimate.voxels, self._whole
        some = voxels.spread_out(_LOOKED_AT)
        tissue, weights = tissue[some], np.abs(density[some, None, None], dtype=float)

        def rows(free: tuple[Parameter, ...], slopes: list[Spline]) -> Real:
            own = table_rows(whole, tissue, free)
            for factor, spline in self._additions():
                own[:, :1] += factor * spline.evaluate(tissue.coordinates, ())
            further = (each.evaluate(tissue.coordinates, ()) for each in slopes)
            return voxels.team.joined(np.hstack([own, *further])[..., : whole.rank] * weights)

        tolerance = max(self._tolerance / _FINER, whole.error / 2)
        own = self._subspace
        if own and own.error(rows((), [])[:, 0], self.table.rank) < _STRAYED * tolerance:
            return False
        slopes = [whole.fat] if whole.fat else []
        if "pool" in free:
            slopes += self._slopes(pool_of(self._estimate.kspace.sequence, self._ranges))
        self._subspace = Subspace.of(rows(free, slopes), whole.truncation)
        self._plain = whole.within(self._subspace, tolerance)
        self.table = self._table()
        return True

    def for_any_tissue(self) -> "TabulatedModels":
        other = copy.copy(self)
        other._subspace = None
        other._cut(self._whole)
        return other

    def with_pool(self, model: Model, semisolid: Semisolid) -> Model:
        """The model for other constants of the pool."""
        self._semisolid = semisolid
        self.table = self._table()
        return model.with_spline(self.table.spline)

    @cached_property
    def fat_trains(self) -> tuple[FatTrain, ...]:
        """For several echoes, over the T1 and T2 that fat may have."""
        estimate, ranges = self._estimate, {**self._first_ranges, "pool": (0.0, 0.0)}
        team, sequence = estimate.voxels.team, estimate.kspace.sequence
        assert estimate.species and estimate.species.spectrum
        for name, factor in _OF_FAT.items():
            value = float(fat_tissue(sequence).values(name)[0])
            ranges[name] = value / factor, value * factor

        def table_at(offset: float) -> SignalTable:
            table = self._tables.get(sequence, {**ranges, "b0": (offset, offset)})
            return table.truncated(_COARSEST)

        spectrum = estimate.species.spectrum
        return team.from_first(None if team.rank else fat_trains(sequence, spectrum, table_at))

    def with_fat(self, model: Model, factor: float) -> Model:
        """The model with that much of the table's `fat`."""
        self.fat = factor
        self.table = self._table()
        return model.with_spline(self.table.spline)

    def pool_slopes(self, free: Boolean) -> list[Spline]:
        """The derivatives of the table's spline for each `free` constant."""
        return [self._in_basis(each) for each in self._slopes(self._semisolid, free)]

    def _slopes(self, own: Semisolid, free: Boolean = _ALL) -> list[Spline]:
        nudges = _NUDGE * np.eye(free.size)[free]
        before, *after = self._corrections([own, *map(own.at, own.coordinates + nudges)])
        slopes = [(each.values - before.values) / np.float32(_NUDGE) for each in after]
        return [replace(before, values=slope) for slope in slopes]

    def _corrections(self, pools: list[Semisolid]) -> list[Spline]:
        team, sequence = self._estimate.voxels.team, self._estimate.kspace.sequence
        correction = partial(self._tables.correction, sequence, self._ranges, self._noise)
        return team.from_first(None if team.rank else threaded_each(correction, pools))

    def _fetched(self) -> SignalTable:
        team, sequence = self._estimate.voxels.team, self._estimate.kspace.sequence
        return team.from_first(
            None if team.rank else self._tables.get(sequence, self._ranges, self._noise)
        )

    def _cut(self, whole: SignalTable) -> None:
        self._whole = whole
        # A third of the table's own error adds 5 % to it, in quadrature.
        self._plain = whole.truncated(max(self._tolerance, whole.error / 3))
        self.table = self._table()

    def _in_basis(self, spline: Spline) -> Spline:
        """From that of the whole table."""
        rank, subspace = self._plain.rank, self._subspace
        return spline.turned(subspace.axes[:, :rank]) if subspace else spline.leading(rank)

    def _additions(self) -> list[tuple[float, Spline]]:
        """To the whole table's spline, each with its factor."""
        added = [(self.fat, self._whole.fat)] if self._whole.fat and self.fat else []
        sequence = self._estimate.kspace.sequence
        if any(self._ranges["pool"]) and self._semisolid != pool_of(sequence, self._ranges):
            added.append((1.0, self._corrections([self._semisolid])[0]))
        return added

    def _table(self) -> SignalTable:
        spline = self._plain.spline
        for factor, added in self._additions():
            own = self._in_basis(added)
            spline = spline.plus(replace(own, values=own.values * np.float32(factor)))
        return replace(self._plain, spline=spline)


def _around(b1: Real, margin: float, estimate: Estimate) -> tuple[float, float]:
    least, most = b1_limits(estimate.kspace.sequence.tesla)
    low = _B1_STEP * np.floor((b1.min() - margin) / _B1_STEP + 1e-9)
    high = _B1_STEP * np.ceil((b1.max() + margin) / _B1_STEP - 1e-9)
    return max(float(low), least), min(float(high), most)
