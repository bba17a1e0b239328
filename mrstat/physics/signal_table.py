"""Every echo train that a fit can reach, in a few basis functions.

    m(n; theta) = sum_k U[n, k] c_k(theta)

Trains are simulated on a Chebyshev grid in the tissue coordinates theta. U holds their leading
singular vectors, with real and imaginary parts stacked so that c is real. The polynomial for c is
then resampled as a cubic spline, which costs 4 terms per axis to evaluate instead of about 16.

Along three or more long axes, every other node is enough, as on a chessboard. That confuses the
degrees a with n - a along all of them at once, and of each pair the higher is negligible,
unless even the echoes of brain ring with B1.

The grid grows until the table matches direct simulation at points between its nodes. Growth is
limited: after an abrupt change of flip angle, fluid rings for seconds at a rate that depends on B1,
and no affordable grid follows that over the whole range. `error` then says so.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.compute.parallel import threaded_each
from mrstat.compute.spline import AXES, Spline, interpolant
from mrstat.physics.echoes import Simulator, simulate_echoes
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.subspace import Subspace
from mrstat.physics.tissue import PARAMETERS, Parameter, Tissue

Ranges: TypeAlias = Mapping[Parameter, tuple[float, float]]

TOLERANCE = 2e-4  # RMS error over the RMS echo
_COARSE_TOLERANCE = 8e-3  # the same, which fluid's errors dominate
# Per unit of log T1, log T2 and log B1. A spoiled train's echoes ripple with B1, and what the nodes
# miss of that outweighs the other axes, and misleads a fitted field. With a pool, fewer than
# 9 along B1 still bias T1 by 1 % and T2 by 2 %.
_NODES, _SPOILED_NODES = (3.3, 2.7, 9.0), (2.6, 2.4, 20.0)
_POOLED_NODES, _RINGING_NODES = (2.3, 1.7, 11.5), (3.1, 1.8, 11.5)
_RINGING = 7  # nodes along B1 for brain's echoes: with more, a chessboard would confuse them
_FEWEST_NODES, _B1 = 4, PARAMETERS.index("b1")
_RIPPLE_NODES, _RIPPLE_LEFT = 48, 3e-3  # the most, and the share of the echoes that they may miss
_NODES_PER_CYCLE = 24  # of B0 phase in one TR
_MAX_ECHOES = 1.5e8  # nodes x readouts; bounds the memory that building takes
_MAX_GROWTH = 2.2
_MAX_RANK = 120
_RANK_STEP = 4  # whole vector registers in the kernels that use the table


@dataclass(frozen=True, eq=False)
class SignalTable:
    basis: Complex
    """(readout, rank) U"""
    spline: Spline
    """c over the tissue coordinates."""
    truncation: Real
    """(rank,) relative RMS error from keeping only 1, 2, ... basis functions."""
    error: float
    """Relative RMS error of the whole table against direct simulation."""
    fat: Spline | None = None
    """What c lacks if its tissue with a short T1 is fat. See `fat_correction.py`."""
    ripple_nodes: int = 0
    """Along B1, that the echoes of brain need if they have a pool."""

    @classmethod
    def build(cls, sequence: Sequence, ranges: Ranges, coarse: bool = False) -> Self:
        """Tabulate over `ranges`, in the units of `Tissue.of`. One of no width fixes its value.

        A `coarse` table is within about 0.3 % in tissue, and four times as quick if spoiled.
        """
        box = Tissue.of(**{str(name): ends for name, ends in ranges.items()}).coordinates
        # A spoiler hides off-resonance, but for the phase at the echo.
        b0_time = sequence.te.max() / 4 if sequence.spoiler else np.median(sequence.tr)
        width = box[:, 1] - box[:, 0]
        tolerance = _COARSE_TOLERANCE if coarse else TOLERANCE
        ripples = has_ripple(sequence, ranges)
        pooled = coarse and box[PARAMETERS.index("pool")].any()
        places, semisolid = np.random.default_rng(0).random((AXES, 64)), pool_of(sequence, ranges)
        needed = _nodes_for_ripple(sequence, box[_B1], semisolid) if pooled and ripples else 0
        is_smooth = needed <= _RINGING
        nodes = _SPOILED_NODES if coarse or ripples else _NODES
        nodes = (_POOLED_NODES if is_smooth else _RINGING_NODES) if pooled else nodes
        density = (*nodes, _NODES_PER_CYCLE * b0_time, 0)  # the pool is nearly a parabola
        counts = np.where(width > 0, np.ceil(width * density).clip(_FEWEST_NODES), 1).astype(int)
        counts[_B1] = max(counts[_B1], needed)
        probes = Tissue(box[:, :1] + width[:, None] * places, semisolid)
        weights, most = _weights(probes, box)[:, None], _MAX_GROWTH * counts.prod()
        expected = simulate_echoes(sequence, probes, dtype=np.float32, coarse=coarse)[:, 0]
        most_nodes = _MAX_ECHOES / sequence.sampled.sum()
        while True:
            basis, polynomial, truncation = _decompose(
                sequence, box, counts, semisolid, coarse, is_smooth
            )
            spline = Spline.from_chebyshev(polynomial, box)
            found = spline.evaluate(probes.coordinates, ())[:, 0, : basis.shape[1]] @ basis.T
            error = float(
                np.linalg.norm(weights * (found - expected))
                / (np.linalg.norm(weights * expected) or 1)
            )
            tails = _tails(polynomial) * np.not_equal(density, 0)
            grows = tails > tails.max() / 3
            grows[_B1] &= not ripples  # the ripple goes on to any degree
            counts = np.where(grows, np.ceil(1.4 * counts), counts).astype(int)
            can_grow = grows.any() and counts.prod() < min(most, most_nodes)
            if error < max(tolerance, 3 * truncation[-1]) or not can_grow:
                return cls(basis, spline, truncation, error, ripple_nodes=needed)

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def rank_for(self, tolerance: float) -> int:
        """The fewest basis functions that keep the relative error within `tolerance`, or all."""
        return _rank_for(self.truncation, tolerance, step=1)

    def truncated(self, tolerance: float) -> Self:
        """The table with as few basis functions as keep the relative error within `tolerance`."""
        return self.leading(_rank_for(self.truncation, tolerance))

    def leading(self, rank: int) -> Self:
        rank = min(rank, self.rank)
        return replace(
            self,
            basis=self.basis[:, :rank],
            spline=self.spline.leading(rank),
            truncation=self.truncation[:rank],
        )

    def within(self, subspace: Subspace, tolerance: float) -> Self:
        """On as few of its axes as keep the relative error within `tolerance`."""
        rank = _rank_for(subspace.truncation, tolerance)
        axes = subspace.axes[:, :rank]
        return replace(
            self,
            basis=self.basis @ axes,
            spline=self.spline.turned(axes),
            truncation=subspace.truncation[:rank],
            fat=self.fat and self.fat.turned(axes),
        )

    def smoothed_in_b1(self, width: float) -> Self:
        """Without what changes within about that `width` of log B1."""
        return replace(self, spline=self.spline.smoothed(_B1, width))

    def of_readouts(self, keep: Boolean) -> Self:
        """The table for the readouts where `keep` (readout,) is true."""
        return replace(self, basis=self.basis[keep])

    def coefficients(self, tissue: Tissue, free: tuple[Parameter, ...] = ()) -> Real:
        """(voxel, row, rank) float32: c, then its derivative for each of `free`."""
        return self.padded(tissue, free)[..., : self.rank]

    def padded(self, tissue: Tissue, free: tuple[Parameter, ...] = ()) -> Real:
        """`coefficients`, with zeros up to whole vectors."""
        return self.spline.evaluate(tissue.coordinates, tuple(map(PARAMETERS.index, free)))


def pool_of(sequence: Sequence, ranges: Ranges) -> Semisolid:
    """That of a table: the central one if its size is free, and else the conventional one."""
    field = sequence.tesla
    return Semisolid.central(field) if np.ptp(ranges.get("pool", 0)) else Semisolid(field=field)


def has_ripple(sequence: Sequence, ranges: Ranges) -> bool:
    """Whether a table has a ripple along B1, which limits it to about 0.1 % whatever its nodes."""
    return sequence.is_spoiled_gradient_echo and bool(np.ptp(ranges.get("b1", 1)))


def _nodes_for_ripple(sequence: Sequence, ends: Real, semisolid: Semisolid) -> int:
    """Between those `ends` of log B1. With no slice to average over, even brain's echoes ring."""
    x = chebyshev.chebpts1(_RIPPLE_NODES)
    grey = Tissue.of(1.4, 0.09, np.exp(ends.mean() + np.ptp(ends) * x / 2)).with_pool(semisolid)
    echoes = simulate_echoes(sequence, grey, dtype=np.float32, coarse=True)[:, 0]
    squares = np.sum(np.abs(interpolant(echoes, [x])) ** 2, axis=1)
    return int(np.sum(np.cumsum(squares[::-1]) > 2 * _RIPPLE_LEFT**2 * squares[0]))


def _rank_for(truncation: Real, tolerance: float, step: int = _RANK_STEP) -> int:
    needed = 1 + int(np.sum(truncation > tolerance))
    return min(-(-needed // step) * step, truncation.size)


def _weights(tissue: Tissue, box: Real) -> Real:
    """(voxel,) each train's claim on basis functions. No matter has T2 above T1, and little 1 s."""
    t2 = tissue.values("t2")
    one_is_held = np.any(box[:2, 0] == box[:2, 1])
    return np.where((t2 <= tissue.values("t1")) | one_is_held, np.minimum(1, 0.4 / t2), 0.03)


def _decompose(
    sequence: Sequence, box: Real, counts: Real, semisolid: Semisolid, coarse: bool, is_smooth: bool
) -> tuple[Complex, Real, Real]:
    """U, the Chebyshev coefficients of c (*counts, rank), and the truncation errors."""
    places, long = np.indices(tuple(counts)), counts > _FEWEST_NODES
    halved = long & (is_smooth and np.count_nonzero(long) >= 3)
    # A chessboard needs nodes at the ends. Without them, an axis is interpolated a little better.
    kinds = (chebyshev.chebpts2 if each else chebyshev.chebpts1 for each in halved)
    points = [kind(n) for kind, n in zip(kinds, counts, strict=True)]
    chosen = places[halved].sum(axis=0) % 2 == 0
    axes = [low + (high - low) * (x + 1) / 2 for (low, high), x in zip(box, points, strict=True)]
    nodes = Tissue(np.array(np.meshgrid(*axes, indexing="ij"))[:, chosen], semisolid)
    simulator = Simulator(sequence, nodes, (), np.float32, coarse=coarse)
    weights = _weights(nodes, box).astype(np.float32)[:, None]
    dtype = simulator.dtype
    trains = np.empty((len(nodes), int(sequence.sampled.sum())), dtype)
    # An echo counts as often as it is read, so that U is orthonormal over all readouts.
    roots = np.bincount(sequence.readouts, minlength=trains.shape[1]).astype(np.float32) ** 0.5

    def fill(block: Integer) -> None:
        trains[block] = simulator.echoes(block)[:, 0] * weights[block] * roots

    threaded_each(fill, simulator.blocks())
    vectors, truncation = _leading_vectors(trains.view(np.float32))
    rank = _rank_for(truncation, TOLERANCE if coarse else TOLERANCE / 10)
    vectors = np.ascontiguousarray(vectors[:rank])
    polynomial = np.zeros((*counts, rank))
    polynomial[chosen] = trains.view(np.float32) @ vectors.T / weights
    polynomial = interpolant(polynomial, points)
    beyond = np.tensordot(1 / (counts[halved] - 1), places[halved], 1) - halved.sum() / 2
    polynomial *= (1 - np.sign(np.round(beyond, 9)))[..., None]
    basis = vectors.view(dtype).T[sequence.readouts] / roots[sequence.readouts, None]
    return basis.astype(np.complex64), polynomial, truncation[:rank]


def _leading_vectors(matrix: Real) -> tuple[Real, Real]:
    """Right singular vectors (rank, column) by a randomised range finder, and their truncation."""
    size = min(_MAX_RANK + 8, *matrix.shape)
    sketch = np.random.default_rng(0).standard_normal((size, len(matrix)), np.float32) @ matrix
    span = np.linalg.qr(sketch.T)[0]
    projected = (matrix @ span).astype(float)
    energy, rotation = np.linalg.eigh(projected.T @ projected)
    left_out = np.concatenate([[0], np.cumsum(np.maximum(energy, 0))])[::-1]
    truncation = np.sqrt(left_out[1:] / (left_out[0] or 1))
    return (span @ rotation[:, ::-1]).T[:_MAX_RANK].astype(np.float32), truncation[:_MAX_RANK]


def _tails(polynomial: Real) -> Real:
    """(axis,) size of the last two Chebyshev coefficients along each axis; 0 for a fixed axis."""
    return np.array(
        [
            np.linalg.norm(np.take(polynomial, [-2, -1], axis)) if count > 1 else 0
            for axis, count in enumerate(polynomial.shape[:AXES])
        ]
    )
