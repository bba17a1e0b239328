"""Relaxation and precession between pulses, with forward-mode derivatives.

Over a time t that may hold a preparation with factor f, a time `lead` before its end:

    Mx + i My  ->  a (Mx + i My),   a = exp(-t / T2 - 2 pi i B0 t), or 0 after a preparation
    Mz         ->  e Mz + o,        e = f exp(-t / T1),   o = 1 - (1 - f) exp(-lead / T1) - e

Arrays carry a `row` axis: the value first, then its derivative for each free parameter.
"""

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.compiling import inlined
from mrstat.compute.simd import Vector, load, store
from mrstat.physics.tissue import Parameter, Tissue


def transverse_decay(tissue: Tissue, free: tuple[Parameter, ...], times: Real) -> Complex:
    """(time, row, voxel) factor a for `times` (time,) in s."""
    time = times[:, None, None]
    value = np.exp(-time * tissue.decay_rate)
    return np.concatenate([value, -time * tissue.decay_rate_slopes(free) * value], axis=1)


def free_evolution(tissue: Tissue, free: tuple[Parameter, ...], intervals: Real) -> Real:
    """(interval, row, 4, voxel) Re a, Im a, e and o.

    `intervals` is (interval, 4): t (s), lead (s), f, and 0 if it holds a preparation, else 1.
    """
    time, lead, factor, keep = intervals.T[..., None]
    rate = 1 / tissue.values("t1")
    transverse = keep[..., None] * transverse_decay(tissue, free, time[:, 0])
    kept, prepared = factor * np.exp(-time * rate), (1 - factor) * np.exp(-lead * rate)
    evolution = np.zeros((len(intervals), 1 + len(free), 4, len(tissue)))
    evolution[:, :, 0], evolution[:, :, 1] = transverse.real, transverse.imag
    evolution[:, 0, 2], evolution[:, 0, 3] = kept, 1 - prepared - kept
    if "t1" in free:
        row = 1 + free.index("t1")
        evolution[:, row, 2] = kept * time * rate
        evolution[:, row, 3] = -(prepared * lead + kept * time) * rate
    return evolution


Triple = tuple[Vector, Vector, Vector]
Evolution = tuple[Vector, Vector, Vector, Vector]


@inlined
def evolution_at(table: Real, interval: int, row: int, turn: complex) -> Evolution:
    """From `table` (interval, row, 4, lane), with a multiplied by `turn`."""
    re, im = load(table, (interval, row, 0)), load(table, (interval, row, 1))
    return (
        re * turn.real - im * turn.imag,
        re * turn.imag + im * turn.real,
        load(table, (interval, row, 2)),
        load(table, (interval, row, 3)),
    )


@inlined
def evolved(by: Evolution, m: Triple, equilibrium: float) -> Triple:
    return (
        by[0] * m[0] - by[1] * m[1],
        by[1] * m[0] + by[0] * m[1],
        by[2] * m[2] + by[3] * equilibrium,
    )


@inlined
def added(left: Triple, right: Triple) -> Triple:
    return left[0] + right[0], left[1] + right[1], left[2] + right[2]


@inlined
def triple_at(state: Real, row: int) -> Triple:
    """From `state` (row, 3, lane)."""
    return load(state, (row, 0)), load(state, (row, 1)), load(state, (row, 2))


@inlined
def put_triple(state: Real, row: int, m: Triple) -> None:
    store(state, (row, 0), m[0])
    store(state, (row, 1), m[1])
    store(state, (row, 2), m[2])
