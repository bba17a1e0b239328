"""The Bloch recursion of a balanced train, with forward-mode derivatives.

Each repetition is free evolution and then the pulse's affine map. With ' for a derivative:

    M -> A M + b,        M' -> A M' + A' M + b'

The frame follows the RF phase, as the receiver does.
"""

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.simd import filled, load, store
from mrstat.physics.spins.excitation import product_after, pulse_at
from mrstat.physics.spins.pool import Pool, exchange
from mrstat.physics.spins.relaxation import (
    Triple,
    added,
    evolution_at,
    evolved,
    put_triple,
    triple_at,
)

Train = tuple[Integer, Real, Integer, Complex]
"""For each pulse: its piece and weights, the interval before it, and the change of frame."""


@kernel
def balanced_train(
    maps: Real, evolution: Real, pool: Pool, train: Train, states: Real, state: Real, out: Real
) -> None:
    """Add Mx and My at the end of every pulse to `out` (pulse, row, 2, lane), for all sub-slices.

    `maps`, `evolution` and `pool` are those of one group of voxels. `state` (row, 6, lane) is
    scratch for Mx, My and what `exchange` takes, and `states` the same as (row, 1, 6, lane).
    """
    piece, weights, interval, turns = train
    zero = filled(out, 0)
    for depth in range(len(maps)):
        own, m = maps[depth], (zero, zero, zero + 1)
        for row, part in np.ndindex(len(state), 6):
            store(state, (row, part), 1.0 * ((row, part) == (0, 4)))
        for n in range(len(out)):
            if len(pool[1]):
                put_triple(state, 0, m)
                exchange(pool, interval[n], n, states, range(1), 2)
                m = triple_at(state, 0)
            wait = evolution_at(evolution, interval[n], 0, turns[n])
            pulse, before = pulse_at(own, piece[n], 0, weights, n), evolved(wait, m, 1.0)
            for row in range(1, len(state)):
                slope = evolution_at(evolution, interval[n], row, turns[n])
                change = added(evolved(wait, triple_at(state, row), 0.0), evolved(slope, m, 1.0))
                other = pulse_at(own, piece[n], row, weights, n)
                change = product_after(pulse, change, product_after(other, before, other[3]))
                put_triple(state, row, change)
                add_echo(out, n, row, change)
            m = product_after(pulse, before, pulse[3])
            add_echo(out, n, 0, m)


@inlined
def add_echo(out: Real, n: int, row: int, m: Triple) -> None:
    store(out, (n, row, 0), load(out, (n, row, 0)) + m[0])
    store(out, (n, row, 1), load(out, (n, row, 1)) + m[1])
