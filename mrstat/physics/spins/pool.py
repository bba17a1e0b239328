"""A semisolid pool that exchanges with the water (Graham and Henkelman, JMRI 1997).

The pool has no transverse magnetisation. With z and s the water's and the pool's Mz, each over its
own equilibrium, F the pool's size over the water's, and k its rate of exchange:

    dz/dt = R1f (1 - z) - k F (z - s)
    ds/dt = R1s (1 - s) - k (s - z) - pi G omega1^2 s

T1 is the slower of the two recoveries, as observed, which settles R1f. With d = R1s - 1 / T1, the
deviations from equilibrium then decay as exp(-t / T1), and besides that exchange the amount

    flow = ((z - 1) k / (k + d) - (s - 1)) (1 - exp(-lambda t)) / lambda
    z -= k F flow,     s += (k + d) flow,     lambda = k^2 F / (k + d) + k + d

A pulse saturates the pool at its centre, and exchange runs from centre to centre. G comes from a
super-Lorentzian line, which diverges on resonance. One law holds it at a fixed height there (Gloor
et al., MRM 2008), and the other averages it over the pulse's power spectrum (Assländer et al., MRM
2022). G is their geometric mean, with the weight that `Semisolid` gives the second.
"""

import functools

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.compiling import inlined
from mrstat.compute.simd import Vector, load, store
from mrstat.physics.pulse import Pulse
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.tissue import PARAMETERS, Parameter, Tissue

_POOL_T2, _ON_RESONANCE = 12e-6, 14e-6  # s: the line's width, and its fixed height
# s. Below this T1 d fades: nothing has a pool there, and the slower recovery could be its own.
_SHORT_T1 = 0.3
_INSTANT_PULSE = 1e-3  # s that a pulse of no duration is taken to last
_AFTER_PREPARATION = 0.25  # of s, as a usual adiabatic inversion of 10 ms and 13 uT leaves
_TINY_STEP = 1e-30  # for derivatives by a complex step, which are exact

Pool = tuple[Real, Real]
"""For one group of voxels, `exchange_maps` and `saturations`. The second is empty for no pool."""


def absorption(offset: float) -> float:
    """G in s at `offset` Hz, with the fixed height on resonance."""
    times = _orientations()
    line = np.sqrt(2 / np.pi) * np.mean(times * np.exp(-2 * (2 * np.pi * offset * times) ** 2))
    return min(float(line), _ON_RESONANCE)


def absorbed(pulse: Pulse, spectral_weight: float = 0.0) -> float:
    """Minus the logarithm of what `pulse` leaves of s, at a flip angle of 1 rad."""
    step, envelope = (pulse.duration or _INSTANT_PULSE) / pulse.envelope.size, pulse.envelope
    offset = float(np.angle(np.vdot(envelope[:-1], envelope[1:]))) / (2 * np.pi * step)
    line = absorption(offset)
    if spectral_weight:
        line *= (_over_spectrum(envelope, step, offset) / line) ** spectral_weight
    return float(np.pi * line * np.sum(np.abs(envelope) ** 2) / step)


def _over_spectrum(envelope: Complex, step: float, offset: float) -> float:
    """G in s. That is the integral of the pulse's autocorrelation times the line's free decay."""
    lags = step * np.arange(envelope.size + 1)
    power = np.abs(np.fft.fft(envelope, 2 * envelope.size)) ** 2
    overlap = np.fft.ifft(power)[: lags.size] * np.exp(-2j * np.pi * offset * lags)
    times, decay = _free_decay()
    fine = (np.interp(times, lags, overlap, right=0) * np.exp(2j * np.pi * offset * times)).real
    return max(float(np.trapezoid(fine * decay, times) / (np.pi * fine[0])), 1e-12)


def _orientations(count: int = 2000) -> Real:
    """(orientation,) s: the width of the Gaussian line of each."""
    return np.asarray(_POOL_T2 / np.abs(3 * ((np.arange(count) + 0.5) / count) ** 2 - 1))


@functools.cache
def _free_decay() -> tuple[Real, Real]:
    """(time,) s up to 0.1, closely spaced where the decay is fast, and the pool's signal then."""
    known = _POOL_T2 * np.sinh(np.linspace(0, 6, 150))
    decay = np.exp(-((known[:, None] / _orientations()) ** 2) / 8).mean(axis=1)
    times = _POOL_T2 * np.sinh(np.linspace(0, 9.7, 4000))
    # Later only the orientations near the magic angle are left, and those fall as 1 / t.
    return times, np.interp(times, known, decay * np.hypot(known, _POOL_T2)) / np.hypot(
        times, _POOL_T2
    )


def saturations(losses: Real, tissue: Tissue, free: tuple[Parameter, ...]) -> Real:
    """(step, row, voxel) what is left of s, for `losses` (step,) at the nominal B1."""
    b1, index = np.unique(tissue.values("b1"), return_inverse=True)  # a table's nodes share a few
    exponent = -np.outer(losses, b1**2)
    left = np.exp(exponent)
    rows = np.stack([left, *(2 * exponent * left * (name == "b1") for name in free)], axis=1)
    return rows.take(index, axis=2)


def exchange_maps(tissue: Tissue, free: tuple[Parameter, ...], intervals: Real) -> Real:
    """(interval, row, 6, voxel): the affine map of (z, s) by rows, from one pulse to the next.

    `intervals` is (interval, 5), as in `Steps`.
    """
    rows = [_exchange_maps(tissue.coordinates, intervals, tissue.semisolid)]
    for name in free:
        moved = tissue.coordinates.astype(complex)
        moved[PARAMETERS.index(name)] += 1j * _TINY_STEP
        rows.append(_exchange_maps(moved, intervals, tissue.semisolid).imag / _TINY_STEP)
    return np.stack(rows, axis=1)


def _exchange_maps(coordinates: Complex, intervals: Real, semisolid: Semisolid) -> Complex:
    t1, rate = np.exp(coordinates[0]), semisolid.exchange_rate
    outward = rate * semisolid.size(t1, coordinates[PARAMETERS.index("pool")])  # k F
    inward = rate + (semisolid.r1 - 1 / t1) / (1 + (_SHORT_T1 / t1) ** 4)  # k + d
    fast = outward * rate / inward + inward
    time, lead, factor, keep, in_pulses = intervals.T[..., None]
    # Each is (3, interval, voxel): its weights of the z and s before, and its constant.
    z, s = np.eye(2, 3)[..., None, None] * np.ones((len(intervals), t1.size))
    one = np.eye(3)[2, :, None, None]

    def relaxed(m: Complex, time: Real) -> Complex:
        return np.asarray(one + (m - one) * np.exp(-time / t1))

    def mixed(z: Complex, s: Complex, time: Real) -> tuple[Complex, Complex]:
        flow = (z - one) * (rate / inward) - (s - one)
        flow = flow * (-np.expm1(-fast * (time + in_pulses / 2)) / fast)
        return relaxed(z - outward * flow, time), relaxed(s + inward * flow, time)

    # The pulses' own maps relax the water, but not the pool.
    z, s = mixed(z, relaxed(s, in_pulses / 2), time - lead)
    z, s = mixed(factor * z, np.where(keep, 1, _AFTER_PREPARATION**semisolid.height) * s, lead)
    return np.concatenate([z, relaxed(s, in_pulses / 2)]).swapaxes(0, 1)


@inlined
def exchange(pool: Pool, interval: int, n: int, states: Real, slots: range, z: int) -> None:
    """Take Z and S through the interval before step `n`, in `slots` of (row, slot, part, lane).

    From part `z` on, a slot holds Z and then S, each real then imaginary. The first is of order 0.
    """
    maps, left = pool
    own, kept = map_at(maps, interval, 0), load(left, (n, 0))
    for row in range(len(states) - 1, -1, -1):  # derivatives need the values from before
        slope, change = map_at(maps, interval, row), load(left, (n, row))
        for slot in slots:
            for part in range(z, z + 2):
                water, held = load(states, (row, slot, part)), load(states, (row, slot, part + 2))
                held = held * kept
                if row:
                    z0, s0 = load(states, (0, slot, part)), load(states, (0, slot, part + 2))
                    held, s0 = held + s0 * change, s0 * kept
                    water, held = (
                        own[0] * water + own[1] * held + slope[0] * z0 + slope[1] * s0,
                        own[3] * water + own[4] * held + slope[3] * z0 + slope[4] * s0,
                    )
                else:
                    water, held = own[0] * water + own[1] * held, own[3] * water + own[4] * held
                store(states, (row, slot, part), water)
                store(states, (row, slot, part + 2), held)
        for part, constant in ((z, slope[2]), (z + 2, slope[5])):
            at = row, slots.start, part
            store(states, at, load(states, at) + constant)


@inlined
def map_at(maps: Real, interval: int, row: int) -> tuple[Vector, ...]:
    return (
        load(maps, (interval, row, 0)),
        load(maps, (interval, row, 1)),
        load(maps, (interval, row, 2)),
        load(maps, (interval, row, 3)),
        load(maps, (interval, row, 4)),
        load(maps, (interval, row, 5)),
    )
