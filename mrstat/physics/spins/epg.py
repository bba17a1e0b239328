"""Extended phase graphs for gradient-spoiled trains, with forward-mode derivatives.

The spoiler spreads spins evenly over an angle psi. Magnetisation is held as Fourier coefficients
in psi: F(k) of Mx + i My, and Z(k) of Mz. For k >= 0 the states are P = F(k), N = F(-k)* and Z.
A repetition moves F(k) to F(k + 1), relaxes, and applies the pulse. The pulse's map is the same for
every psi, so it acts on each k alone: on X = (P + N) / 2, Y = (P - N) / 2i and Z. The echo is F(0).

If every pulse turns about x, and the spins are on resonance, the states stay in a *plane*: P and N
are imaginary and Z is real. That leaves a third of the arithmetic.

Diffusion under a spoiler of q cycles per metre damps F(k) by exp(-u (k^2 + 2 k a + b)) and Z(k) by
exp(-u k^2), where u = D (2 pi q)^2 t, and a and b describe when in the repetition it acts.
"""

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.simd import Vector, filled, load, store
from mrstat.physics.sequence import Sequence, Spoiler
from mrstat.physics.spins.bloch import Train, add_echo
from mrstat.physics.spins.excitation import Affine, product, product_after, pulse_at
from mrstat.physics.spins.pool import Pool, exchange
from mrstat.physics.spins.relaxation import Evolution, Triple, added, evolution_at

TINY = 1e-18  # keeps fading states from becoming subnormal numbers, which are very slow
_LEAST_STATES = 4

Slots = tuple[int, int, int]
"""Of P, N and Z."""
PlaneMap = tuple[Vector, ...]
"""A step in the plane: from 2 X to X, from 2 Y to Y and Z, from Z to Y and Z, and b's Y and Z."""


def state_count(sequence: Sequence, t2: float, tolerance: float) -> int:
    """How many orders k keep the relative error of the echoes below `tolerance`, for T2 in s.

    To reach order k and come back, magnetisation spends at least 2 k repetitions transverse.
    """
    tr, spoiler = float(sequence.tr.min()), sequence.spoiler or Spoiler()
    orders = np.arange(len(sequence) // 2 + 1)
    loss = 2 * orders * tr / t2 + 2 / 3 * spoiler.damping_rate * tr * np.maximum(orders - 1, 0) ** 3
    return max(_LEAST_STATES, int(np.sum(loss < -np.log(tolerance))))


def diffusion(spoiler: Spoiler, times: Real, states: int) -> Real:
    """(interval or 0 for none, order, 3) what is left of P, N and Z as they arrive there."""
    if not spoiler.damping_rate:
        return np.empty((0, states, 3))
    k = np.arange(states)[:, None]
    came_from = np.hstack([k - 1, -k - 1])
    moving = came_from**2 + 2 * came_from * spoiler.mean + spoiler.mean_square
    return np.asarray(
        np.exp(-spoiler.damping_rate * times[:, None, None] * np.hstack([moving, k**2]))
    )


@kernel
def spoiled_train(
    maps: Real,
    evolution: Real,
    pool: Pool,
    train: Train,
    damping: Real,
    planar: bool,
    states: Real,
    out: Real,
) -> None:
    """As `balanced_train`. `damping` is (interval, order, 3), `states` (row, order, part, lane).

    The parts are P, N, Z and the pool's S, each real then imaginary. A shift moves no data: order k
    of P is in slot k - n and that of N in slot k + n, both around a ring.
    """
    piece, weights, interval, turns = train
    pulses, (rows, orders) = len(out), states.shape[:2]
    for depth in range(len(maps)):
        own = maps[depth]
        for row, k, part in np.ndindex(rows, orders, 8):
            store(states, (row, k, part), 1.0 * (row == k == 0 and part in (4, 6)))
        for n in range(pulses):
            first_p, first_n = -n % orders, n % orders
            # F(-1) arrives at order 0 and fills both its places; the highest order leaves.
            for row in range(rows):
                store(states, (row, first_p, 0), load(states, (row, first_n, 2)))
                store(states, (row, first_p, 1), 0 - load(states, (row, first_n, 3)))
                store(states, (row, (n - 1) % orders, 2), 0.0)
                store(states, (row, (n - 1) % orders, 3), 0.0)
            # Higher orders are still empty, or can no longer return in time.
            active, at = min(orders, n + 1, pulses - n), interval[n]
            if len(pool[1]):
                exchange(pool, at, n, states, range(active), 4)
            first = first_p, first_n, active
            if damping.size:
                _damp(states, first, damping[at])
            if planar:
                _in_plane(own, evolution, train, n, states, first)
                for row in range(rows):
                    echo = load(states, (row, first_p, 1))
                    store(out, (n, row, 1), load(out, (n, row, 1)) + echo)
                continue
            pulse = pulse_at(own, piece[n], 0, weights, n)
            wait = evolution_at(evolution, at, 0, turns[n])
            step = composed(pulse, wait, 1.0)
            for row in range(rows - 1, -1, -1):  # derivatives need the values from before
                slope = step
                if row:
                    left = composed(pulse_at(own, piece[n], row, weights, n), wait, 1.0)
                    right = composed(pulse, evolution_at(evolution, at, row, turns[n]), 0.0)
                    slope = summed(left, right)
                p, m = first_p, first_n
                for k in range(active):
                    real, imaginary = _cartesian(states, row, (p, m, k))
                    real, imaginary = product(step, real), product(step, imaginary)
                    if row:
                        values = _cartesian(states, 0, (p, m, k))
                        real = product_after(slope, values[0], real)
                        imaginary = product_after(slope, values[1], imaginary)
                    if k == 0:
                        real = added(real, slope[3])
                        add_echo(out, n, row, real)
                    _put(states, row, (p, m, k), real, imaginary)
                    p, m = p + 1 if p + 1 < orders else 0, m + 1 if m + 1 < orders else 0


@inlined
def _damp(states: Real, first: Slots, keep: Real) -> None:
    """`first` has the slots of P and N at order 0, and the orders in use."""
    (p, m, active), orders = first, states.shape[1]
    for k in range(active):
        for member, slot in enumerate((p, m, k)):
            for row, part in np.ndindex(len(states), 2):
                at = row, slot, 2 * member + part
                store(states, at, load(states, at) * keep[k, member])
        p, m = p + 1 if p + 1 < orders else 0, m + 1 if m + 1 < orders else 0


@inlined
def _in_plane(
    maps: Real, evolution: Real, train: Train, n: int, states: Real, first: Slots
) -> None:
    """Step `n`. `first` is as for `_damp`."""
    (piece, weights, interval, turns), orders = train, states.shape[1]
    pulse, tiny = pulse_at(maps, piece[n], 0, weights, n), filled(states, TINY)
    wait = evolution_at(evolution, interval[n], 0, turns[n])
    zero = filled(states, 0)
    nothing = zero, zero, zero, zero, zero, zero, zero
    step = _plane_map(pulse, wait, 1.0, nothing)
    for row in range(len(states) - 1, -1, -1):  # derivatives need the values from before
        slope = step
        if row:
            slope = _plane_map(pulse_at(maps, piece[n], row, weights, n), wait, 1.0, nothing)
            change = evolution_at(evolution, interval[n], row, turns[n])
            slope = _plane_map(pulse, change, 0.0, slope)
        (p, m, active), start = first, (tiny, slope[5], slope[6])
        for k in range(active):
            x, y, z = _plane_product(step, states[row], (p, m, k), start)
            if row:
                x, y, z = _plane_product(slope, states[0], (p, m, k), (x, y, z))
            store(states, (row, p, 1), x + y)
            store(states, (row, m, 3), x - y)
            store(states, (row, k, 4), z)
            p, m = p + 1 if p + 1 < orders else 0, m + 1 if m + 1 < orders else 0
            start = tiny, tiny, tiny


@inlined
def _plane_map(pulse: Affine, wait: Evolution, offset: float, start: PlaneMap) -> PlaneMap:
    """`start` + `composed`, whose other entries are zero and so need no interpolating."""
    half, (x, y, z, b) = wait[0] * 0.5, pulse
    return (
        start[0] + x[0] * half,
        start[1] + y[1] * half,
        start[2] + y[2] * half,
        start[3] + z[1] * wait[2],
        start[4] + z[2] * wait[2],
        start[5] + z[1] * wait[3] + b[1] * offset,
        start[6] + z[2] * wait[3] + b[2] * offset,
    )


@inlined
def _plane_product(a: PlaneMap, states: Real, slots: Slots, start: Triple) -> Triple:
    """`start` + A (X / i, Y, Z)"""
    p, n = load(states, (slots[0], 1)), load(states, (slots[1], 3))
    y, z = p - n, load(states, (slots[2], 4))
    return start[0] + a[0] * (p + n), start[1] + a[1] * y + a[3] * z, start[2] + a[2] * y + a[4] * z


@inlined
def composed(pulse: Affine, wait: Evolution, offset: float) -> Affine:
    """`wait` and then `pulse`, with `offset` times the pulse's own b."""
    zero = wait[0] * 0
    recovered = product(pulse, (zero, zero, wait[3]))
    return (
        product(pulse, (wait[0], wait[1], zero)),
        product(pulse, (zero - wait[1], wait[0], zero)),
        product(pulse, (zero, zero, wait[2])),
        added(recovered, (pulse[3][0] * offset, pulse[3][1] * offset, pulse[3][2] * offset)),
    )


@inlined
def summed(a: Affine, b: Affine) -> Affine:
    return added(a[0], b[0]), added(a[1], b[1]), added(a[2], b[2]), added(a[3], b[3])


@inlined
def _cartesian(states: Real, row: int, slots: Slots) -> tuple[Triple, Triple]:
    """The real and the imaginary parts of (X, Y, Z)."""
    (p, m, k), tiny = slots, filled(states, TINY)
    p_re, p_im = 0.5 * load(states, (row, p, 0)) + tiny, 0.5 * load(states, (row, p, 1)) + tiny
    n_re, n_im = 0.5 * load(states, (row, m, 2)), 0.5 * load(states, (row, m, 3))
    z_re, z_im = load(states, (row, k, 4)) + tiny, load(states, (row, k, 5)) + tiny
    return (p_re + n_re, p_im - n_im, z_re), (p_im + n_im, n_re - p_re, z_im)


@inlined
def _put(states: Real, row: int, slots: Slots, real: Triple, imaginary: Triple) -> None:
    p, m, k = slots
    store(states, (row, p, 0), real[0] - imaginary[1])
    store(states, (row, p, 1), imaginary[0] + real[1])
    store(states, (row, m, 2), real[0] + imaginary[1])
    store(states, (row, m, 3), imaginary[0] - real[1])
    store(states, (row, k, 4), real[2])
    store(states, (row, k, 5), imaginary[2])
