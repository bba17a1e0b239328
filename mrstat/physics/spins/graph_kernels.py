"""Phase graphs for any gradients, with forward-mode derivatives.

Magnetisation is a sum over gradient moments q, in cycles per metre:

    Mx + i My = sum_q F(q) exp(-2 pi i q.r),     Mz = sum_q Z(q) exp(-2 pi i q.r),  Z(-q) = Z(q)*

A gradient adds its moment to the q of every F. A pulse acts on each *triple* F(q), F(-q), Z(q)
alone, through X = (F(q) + F(-q)*) / 2, Y = (F(q) - F(-q)*) / 2i and Z. Which states meet in a
triple depends on the gradients only, so it is worked out once, by `grow`, and `play` follows it.

After a step, member m of its triple t is in slot 3 (t + 1) + m. Slots 0 to 2 stay empty. The first
triple of each step has q = 0, so it holds the equilibrium and its two F are one and the same.
"""

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lanes import dot
from mrstat.compute.simd import Vector, filled, load, store
from mrstat.physics.spins.bloch import Train
from mrstat.physics.spins.epg import TINY, composed, summed
from mrstat.physics.spins.excitation import Affine, product_after, pulse_at
from mrstat.physics.spins.pool import Pool, exchange, map_at
from mrstat.physics.spins.relaxation import Triple, added, evolution_at

SAME = 0.05  # cycles across the field of view or the slice, within which two moments are one
# States are kept in the order of their q along this direction, which no gradient shares.
_DIRECTION = (0.5773, 0.2719, 0.1508)
_SWELL, _EBB = 1.2, 0.99  # of the threshold in each step, while there are too many states or not

Links = tuple[Integer, Integer]
"""The first triple of each step and the end of the last, and each triple's three source slots."""
Seen = tuple[Integer, Integer]
"""The first entry of each step and the end of the last, and the slot of each state that is read."""
Parts = tuple[Triple, Triple]
"""The real and the imaginary parts of (X, Y, Z)."""


@kernel
def play(
    maps: Real,
    evolution: Real,
    pool: Pool,
    train: Train,
    graph: tuple[Links, Real, Seen, Complex],
    states: Real,
    out: Real,
) -> None:
    """As `balanced_train`. `states` (2, row, slot, 2 or 4, lane) is zeroed scratch.

    With a pool, each Z has its S beside it.
    `graph` holds the links, what diffusion leaves of each source (triple or none, 3), the states
    that are read, and their weights (sub-slice, entry).
    """
    piece, weights, interval, turns = train
    (starts, sources), damping, (seen_starts, seen), seen_weights = graph
    pooled, zero = len(pool[1]) > 0, filled(out, 0)
    for depth in range(len(maps)):
        own = maps[depth]
        for row, member, part in np.ndindex(states.shape[1], 3, states.shape[3]):
            store(states, (0, row, 3 + member, part), 1.0 * ((row, member, part % 2) == (0, 2, 0)))
        for n in range(len(out)):
            before, after = states[n % 2], states[1 - n % 2]
            triples, slots = range(starts[n], starts[n + 1]), sources[starts[n] : starts[n + 1]]
            # With no derivatives to wait for, each Z and S are exchanged as they are read.
            at_once = pooled and len(before) == 1 and not len(damping)
            if pooled and not at_once:
                count = starts[n] - starts[n - 1] if n else 1
                exchange(pool, interval[n], n, before, range(5, 3 * count + 3, 3), 0)
            if len(damping):
                _damp(before, sources, damping, triples)
            pulse = pulse_at(own, piece[n], 0, weights, n)
            wait = evolution_at(evolution, interval[n], 0, turns[n])
            step = _halved(composed(pulse, wait, 1.0))
            for row in range(len(before)):
                old, new, recovered = before[row], after[row], step[3]
                if at_once:
                    recovered = _exchange_and_turn(step, pool, interval[n], n, old, slots, new)
                else:
                    _turn(step, old, slots, new)
                if row:
                    left = composed(pulse_at(own, piece[n], row, weights, n), wait, 1.0)
                    change = evolution_at(evolution, interval[n], row, turns[n])
                    slope = _halved(summed(left, composed(pulse, change, 0.0)))
                    recovered = slope[3]
                    for t in range(len(slots)):
                        _write(new, 3 * t + 3, _turned(slope, before[0], _three(slots, t)), True)
                _write(new, 3, (recovered, (zero, zero, zero)), True)
                for entry in range(seen_starts[n], seen_starts[n + 1]):
                    weight, slot = seen_weights[depth, entry], seen[entry]
                    x, y = load(after, (row, slot, 0)), load(after, (row, slot, 1))
                    more = x * weight.real - y * weight.imag, x * weight.imag + y * weight.real
                    store(out, (n, row, 0), load(out, (n, row, 0)) + more[0])
                    store(out, (n, row, 1), load(out, (n, row, 1)) + more[1])


@inlined
def _turn(step: Affine, old: Real, slots: Integer, new: Real) -> None:
    """The triples with the source `slots` (triple, 3), from `old` to `new` (slot, part, lane)."""
    for t in range(len(slots)):
        own = _three(slots, t)
        _write(new, 3 * t + 3, _turned(step, old, own), False)
        if old.shape[1] > 2:
            store(new, (3 * t + 5, 2), load(old, (own[2], 2)))
            store(new, (3 * t + 5, 3), load(old, (own[2], 3)))


@inlined
def _exchange_and_turn(
    step: Affine, pool: Pool, interval: int, n: int, old: Real, slots: Integer, new: Real
) -> Triple:
    """`exchange` and `_turn` in one pass. Returns what recovers in the first triple."""
    (zz, zs, z, sz, ss, s), left = map_at(pool[0], interval, 0), load(pool[1], (n, 0))
    zs, ss, tiny = zs * left, ss * left, filled(old, TINY)
    for t in range(len(slots)):
        own = _three(slots, t)
        (x_re, y_re, z_re), (x_im, y_im, z_im) = _parts(old, own)
        s_re, s_im = load(old, (own[2], 2)), load(old, (own[2], 3))
        real = product_after(step, (x_re, y_re, zz * z_re + zs * s_re), (tiny, tiny, tiny))
        imaginary = product_after(step, (x_im, y_im, zz * z_im + zs * s_im), (tiny, tiny, tiny))
        _write(new, 3 * t + 3, (real, imaginary), False)
        store(new, (3 * t + 5, 2), sz * z_re + ss * s_re)
        store(new, (3 * t + 5, 3), sz * z_im + ss * s_im)
    store(new, (5, 2), load(new, (5, 2)) + s)
    return added(step[3], (step[2][0] * z, step[2][1] * z, step[2][2] * z))


@inlined
def _three(slots: Integer, t: int) -> tuple[int, int, int]:
    at = np.uint64(t)  # which spares the test for a negative index
    return slots[at, 0], slots[at, 1], slots[at, 2]


@kernel
def grow(
    probes: tuple[Real, Real, Train],
    moment: Real,
    limits: tuple[float, int],
    scratch: tuple[Real, Real, Integer],
    out: tuple[Links, Real, Real],
) -> None:
    """Follow the probes through the steps, and keep the triples that are not negligible.

    `probes` are the maps of one sub-slice, the evolution and the train. `moment` (step, 3) is in
    the units of `SAME`. `limits` are the least size of a state and the wanted most triples.
    `scratch` is the states (2, 1, slot, 2, lane), zeroed, and room for the q and the sizes of two
    steps (2, triple, 6) and for one's sources (triple, 3). `out` gets the links, and each triple's
    q and its members' sizes, both (triple, 3).
    """
    maps, evolution, (piece, weights, interval, turns) = probes
    (states, working, candidates), ((starts, sources), labels, sizes) = scratch, out
    (least, most), (kept, found) = limits, (working[0], working[1])
    threshold, count, kept[0], starts[0] = least, 1, 0, 0
    store(states, (0, 0, 5, 0), 1.0)
    for n in range(len(moment)):
        before, after = states[n % 2], states[1 - n % 2]
        wait = evolution_at(evolution, interval[n], 0, turns[n])
        step = _halved(composed(pulse_at(maps, piece[n], 0, weights, n), wait, 1.0))
        offered, count = _regroup(kept[:count], moment[n], found, candidates), 0
        for c in range(offered):
            slots, t = (candidates[c, 0], candidates[c, 1], candidates[c, 2]), starts[n] + count
            real, imaginary = _turned(step, before[0], slots)
            _write(after[0], 3 * count + 3, (real if c else added(real, step[3]), imaginary), False)
            for member in range(3):
                kept[count, 3 + member] = sizes[t, member] = _size(after[0], 3 * count + 3 + member)
                sources[t, member] = slots[member]
                kept[count, member] = labels[t, member] = found[c, member]
            if c == 0 or max(sizes[t, 0], sizes[t, 1], sizes[t, 2]) > threshold:
                count += 1
            if count == 2 * most:
                break
        starts[n + 1] = starts[n] + count
        threshold = threshold * _SWELL if count > most else max(least, threshold * _EBB)


@inlined
def _regroup(kept: Real, moment: Real, found: Real, candidates: Integer) -> int:
    """The triples after a gradient, in order, from those before it. Returns their number.

    The F are taken outwards from q = 0 in both directions, in turns with the Z. An F has the index
    of its triple, or minus that for F(-q). A triple takes the q of its largest member, or the
    rounding of the gradients would add up.
    """
    count, shift = len(kept), _along(moment)
    up = 1 - count
    while up < count and np.sign(up) * _along(kept[abs(up)]) + shift < 0:
        up += 1
    down, z, total = up - 1, 1, 1
    found[0], candidates[0] = 0, 0
    candidates[0, 2] = 5
    while up < count or down > -count or z < count:
        keys = (
            np.sign(up) * _along(kept[abs(up)]) + shift if up < count else 1e300,
            -np.sign(down) * _along(kept[abs(down)]) - shift if down > -count else 1e300,
            _along(kept[z]) if z < count else 1e300,
        )
        key = min(keys)
        member = 2 if key == keys[2] else 0 if key == keys[0] else 1
        index = (up, down, z)[member]
        up, down, z = up + (member == 0), down - (member == 1), z + (member == 2)
        for axis in range(3):
            q = np.sign(index) * kept[abs(index), axis] + moment[axis] * (member < 2)
            found[total, axis] = -q if member == 1 else q
        c, newest = total - 1, total
        while c >= 0 and _along(found[c]) > key - SAME:
            if not candidates[c, member] and _distance(found[c], found[total]) < SAME:
                break
            c -= 1
        else:
            c, candidates[total], total = total, 0, total + 1
        slot = 3 * abs(index) + 3 + (2 if member == 2 else index < 0)
        candidates[c, member] = slot
        if c == 0:
            candidates[0, 0] = candidates[0, 1] = slot
        elif c == newest or kept[abs(index), 3 + slot % 3] > found[c, 3]:
            for axis in range(3):
                found[c, axis] = found[newest, axis]
            found[c, 3] = kept[abs(index), 3 + slot % 3]
    return total


@kernel
def prune(
    probes: tuple[Real, Real, Train],
    graph: tuple[Links, Real, Seen, Real],
    least: float,
    scratch: tuple[Real, Real],
    keep: Boolean,
) -> None:
    """Mark in `keep` (triple,) those whose loss would change the echoes by more than `least`.

    That change is a state's size times the echoes' sensitivity to it, which the transposed steps
    carry backwards. Readouts have random signs, so that it is their root sum of squares. `graph`
    holds the links, the sizes, the states that are read and their weights (entry,). `scratch` is
    the states (2, 1, slot, 2, lane), zeroed, and random signs (step, 2, lane).
    """
    maps, evolution, (piece, weights, interval, turns) = probes
    ((starts, sources), sizes, (seen_starts, seen), seen_weights), (states, signs) = graph, scratch
    for n in range(len(starts) - 2, -1, -1):
        after, before = states[n % 2], states[1 - n % 2]
        for entry, part in np.ndindex(seen_starts[n + 1] - seen_starts[n], 2):
            at, weight = (
                (0, seen[seen_starts[n] + entry], part),
                seen_weights[seen_starts[n] + entry],
            )
            store(after, at, load(after, at) + weight * load(signs, (n, part)))
        wait = evolution_at(evolution, interval[n], 0, turns[n])
        step = _halved(_transposed(composed(pulse_at(maps, piece[n], 0, weights, n), wait, 1.0)))
        for t in range(starts[n], starts[n + 1]):
            slot, loss = 3 * (t - starts[n] + 1), 0.0
            for member in range(3):
                loss = max(loss, sizes[t, member] * _size(after[0], slot + member))
            keep[t] = t == starts[n] or loss > least
            if keep[t]:
                _write(after[0], slot, _turned(step, after[0], (slot, slot + 1, slot + 2)), False)
            for member, part in np.ndindex(3, 2):
                at = (0, sources[t, member], part)
                if keep[t] and sources[t, member]:
                    store(before, at, load(before, at) + load(after, (0, slot + member, part)))
                store(after, (0, slot + member, part), 0.0)


@inlined
def _transposed(a: Affine) -> Affine:
    """The adjoint for the triples, which weight the F by a half against the Z."""
    return (
        (a[0][0], a[1][0], a[2][0] * 2),
        (a[0][1], a[1][1], a[2][1] * 2),
        (a[0][2] * 0.5, a[1][2] * 0.5, a[2][2]),
        a[3],
    )


@inlined
def _halved(a: Affine) -> Affine:
    """For 2 X and 2 Y, which are plain sums of the F."""
    x, y = a[0], a[1]
    return (x[0] * 0.5, x[1] * 0.5, x[2] * 0.5), (y[0] * 0.5, y[1] * 0.5, y[2] * 0.5), a[2], a[3]


@inlined
def _turned(halved: Affine, states: Real, slots: tuple[int, int, int]) -> Parts:
    """A triple of `states` (slot, part, lane) after a step, without the recovery."""
    (real, imaginary), tiny = _parts(states, slots), filled(states, TINY)
    return product_after(halved, real, (tiny, tiny, tiny)), product_after(
        halved, imaginary, (tiny, tiny, tiny)
    )


@inlined
def _parts(states: Real, slots: tuple[int, int, int]) -> Parts:
    """Of 2 X, 2 Y and Z."""
    a, b = load(states, (slots[0], 0)), load(states, (slots[0], 1))
    c, d = load(states, (slots[1], 0)), load(states, (slots[1], 1))
    return (a + c, b + d, load(states, (slots[2], 0))), (b - d, c - a, load(states, (slots[2], 1)))


@inlined
def _write(states: Real, slot: int, parts: Parts, add: bool) -> None:
    (x_re, y_re, z_re), (x_im, y_im, z_im) = parts
    _put(states, slot, x_re - y_im, x_im + y_re, add)
    _put(states, slot + 1, x_re + y_im, y_re - x_im, add)
    _put(states, slot + 2, z_re, z_im, add)


@inlined
def _put(states: Real, slot: int, re: Vector, im: Vector, add: bool) -> None:
    if add:
        re, im = re + load(states, (slot, 0)), im + load(states, (slot, 1))
    store(states, (slot, 0), re)
    store(states, (slot, 1), im)


@inlined
def _damp(states: Real, sources: Integer, damping: Real, triples: range) -> None:
    """Diffusion of what `triples` are made from. The first has one source for both its F."""
    for t in triples:
        for member in range(t == triples.start, 3):
            for row in range(len(states)):
                for part in range(2):
                    at = row, sources[t, member], part
                    store(states, at, load(states, at) * damping[t, member])


@inlined
def _size(states: Real, slot: int) -> float:
    """The root mean square over the probes, for one of `states` (slot, 2, lane)."""
    return float(np.sqrt(dot(states, slot, states, slot) / states.shape[2]))


@inlined
def _along(q: Real) -> float:
    return float(q[0] * _DIRECTION[0] + q[1] * _DIRECTION[1] + q[2] * _DIRECTION[2])


@inlined
def _distance(p: Real, q: Real) -> float:
    return float(max(abs(p[0] - q[0]), abs(p[1] - q[1]), abs(p[2] - q[2])))
