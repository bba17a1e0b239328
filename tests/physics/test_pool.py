"""The semisolid pool, against its published equations."""

import os
from dataclasses import replace

import numpy as np
import pytest
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import expm
from test_timeline import on_timeline

from mrstat import Pulse, Sequence
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.pool_correction import PoolCorrection, true_in_brain
from mrstat.physics.semisolid import CONVENTIONAL, LARGEST_POOL, POOL_RANGE, SPREADS, Semisolid
from mrstat.physics.sequence import Spoiler
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.spins.pool import absorbed, absorption
from mrstat.physics.tissue import LIMITS, PARAMETERS, Tissue

FLIPS = np.radians(10 + 55 * np.sin(np.arange(120) / 15) ** 2)
HARD = Pulse(np.full(48, 1 / 48), 5e-4)


def train(spoiled, **options):
    return Sequence.of(FLIPS, tr=7e-3, te=3e-3, pulse=HARD, spoiled=spoiled, **options)


def water_rate(t1, size, k, own):
    """The free pool's own R1, for which the slower recovery has that T1."""
    return 1 / t1 - k * size * (own - 1 / t1) / (own + k - 1 / t1)


def two_pools(sequence, t1, t2, size, spins, k, own):
    """Graham and Henkelman's equations, by matrix exponentials."""
    water = water_rate(t1, size, k, own)

    def evolve(time, field=0.0):
        loss = np.pi * 14e-6 * field**2
        rates = [
            [-1 / t2, 0, 0, 0, 0],
            [0, -1 / t2, field, 0, 0],
            [0, -field, -water - k * size, k, water],
            [0, 0, k * size, -own - k - loss, own * size],
            [0, 0, 0, 0, 0],
        ]
        return expm(np.array(rates) * time)

    m, echoes = np.tile([[0], [0], [1], [size], [1.0]], spins), []
    twist = np.exp(2j * np.pi * np.arange(spins) / spins) if spins > 1 else -1
    to_echo, to_next = evolve(3e-3 - 2.5e-4), evolve(4e-3 - 2.5e-4)
    for flip in sequence.flip:
        m = to_echo @ evolve(5e-4, flip / 5e-4) @ m
        echoes.append(m[1].mean())
        m = to_next @ m
        turned = (m[0] + 1j * m[1]) * twist
        m[0], m[1] = turned.real, turned.imag
    return np.array(echoes)


@pytest.mark.parametrize("spoiled", [False, True])
@pytest.mark.parametrize(
    ("t1", "t2", "size", "k", "r1"),
    [
        (0.85, 0.06, 0.16, 32, 1),
        (1.5, 0.09, 0.06, 32, 1),
        (1, 0.07, 0.27, 10, 3),
        (2.2, 0.1, 0.2, 20, 2),
    ],
)
def test_echoes_follow_the_equations(spoiled, t1, t2, size, k, r1):
    sequence = train(spoiled)
    expected = two_pools(sequence, t1, t2, size, 128 if spoiled else 1, k, r1)
    tissue = Tissue.of([t1, t1], t2).with_pool(Semisolid(k, r1), np.array([size, 0]))
    found, plain = simulate_echoes(sequence, tissue)
    assert relative(found[0], expected) < (2e-3 if size * t1 < 0.3 else 3e-3)
    assert relative(plain[0], expected) > 0.02


@pytest.mark.parametrize("r1", [1, 3])
def test_t1_is_the_slower_recovery(r1):
    waits, pulse = (0.5, 1.0, 1.5), Pulse.shaped(1e-3)
    scans = [Sequence.of([0.1], tr=0.01, te=0.002, ti=ti, pulse=pulse) for ti in waits]
    tissue = Tissue.of(0.9, 0.06).with_pool(Semisolid(r1=r1))
    early, middle, late = simulate_echoes(Sequence.joined(scans), tissue)[0, 0]
    assert 0.5 / np.log((middle - early) / (late - middle)) == pytest.approx(0.9, rel=1e-5)


@pytest.mark.parametrize("spoiled", [False, True])
def test_the_general_kernel_agrees(spoiled):
    sequence = replace(train(spoiled), spoiler=Spoiler(2e3) if spoiled else None)
    tissue = Tissue.of(0.9, 0.07, 1.1, 5, 1.2)
    found, expected = (
        simulate_echoes(each, tissue, PARAMETERS, states=61)[0]
        for each in (on_timeline(sequence), sequence)
    )
    assert max(map(relative, found, expected)) < 2e-3


@given(st.booleans(), st.floats(0.3, 3), st.floats(0.7, 1.3), st.floats(0, 1), st.booleans())
def test_derivatives_match_finite_differences(spoiled, t1, b1, share, is_tied):
    semisolid, pool = (CONVENTIONAL, 2 * share) if is_tied else (Semisolid.central(3), share)
    sequence, tissue = train(spoiled, ti=0.03), Tissue.of(t1, 0.07, b1, 10, pool)
    tissue = replace(tissue, semisolid=semisolid)
    exact = simulate_echoes(sequence, tissue, PARAMETERS, states=12)[0, 1:]
    steps = 1e-4 * np.eye(len(PARAMETERS))
    above, below = (
        simulate_echoes(
            sequence, Tissue(tissue.coordinates + sign * steps, semisolid), ("pool",), states=12
        )
        for sign in (1, -1)
    )
    assert max(map(relative, exact, (above - below)[:, 0] / 2e-4)) < 1e-4


@pytest.mark.parametrize("offset", [2e3, 8e3, -15e3])
def test_a_pulse_off_resonance_saturates_less(offset):
    def line(angle):
        time = 12e-6 / abs(3 * np.cos(angle) ** 2 - 1)
        return np.sin(angle) * time * np.exp(-2 * (2 * np.pi * offset * time) ** 2)

    expected = np.sqrt(2 / np.pi) * quad(line, 0, np.pi / 2, points=[0.955])[0]
    pulse = Pulse(np.exp(2j * np.pi * offset * np.arange(1000) * 5e-6) / 1000, 5e-3)
    assert absorbed(pulse) == pytest.approx(np.pi * expected / 5e-3, rel=1e-3)
    assert expected < absorption(0) == 14e-6


def test_a_table_holds_the_pool_and_its_slope():
    sequence, tissue = train(False, ti=0.03), Tissue.of([0.9, 0.9, 2.2], 0.06, 1.1)
    tissue = tissue.with_pool(Semisolid.central(3), np.array([0, 0.15, 0.3]))
    table = SignalTable.build(sequence, {**LIMITS, "b0": (0, 0), "pool": POOL_RANGE})
    found = table.coefficients(tissue, ("pool",)) @ table.basis.T
    expected = simulate_echoes(sequence, tissue, ("pool",))
    assert relative(found[:, 0], expected[:, 0]) < 1e-3
    assert relative(found[:, 1], expected[:, 1]) < 2e-2


@pytest.fixture(scope="module")
def spoiled_table():
    sequence = Sequence.of(FLIPS, tr=7e-3, te=3e-3, ti=0.03, pulse=Pulse.shaped(1e-3), spoiled=True)
    return sequence, SignalTable.build(sequence, {**LIMITS, "b0": (0, 0), "pool": POOL_RANGE}, True)


@pytest.mark.parametrize("spreads", [(2, -2, -1), (-2, 2, 1), (-1, -1, 2)])
def test_a_corrected_table_holds_other_constants(spoiled_table, spreads):
    (sequence, table), central = spoiled_table, Semisolid.central(3)
    other = central.at(central.coordinates + SPREADS * spreads)
    tissue = Tissue.of([0.8, 1.4, 2.1], [0.05, 0.09, 0.12], [1.2, 0.8, 1])
    tissue = tissue.with_pool(other, np.array([0.25, 0.08, 0.1]))
    delta = PoolCorrection(table, sequence, central)(other)
    corrected = replace(table, spline=table.spline.plus(delta))
    expected = simulate_echoes(sequence, tissue)[:, 0]
    before, after = (t.coefficients(tissue)[:, 0] @ t.basis.T for t in (table, corrected))
    own = relative(before, simulate_echoes(sequence, replace(tissue, semisolid=central))[:, 0])
    assert relative(after, expected) < min(3 * own, relative(before, expected) / 2)


def test_a_smooth_error_of_a_table_is_removed_in_brain():
    sequence, central = train(False, ti=0.03), Semisolid.central(3)
    table = SignalTable.build(sequence, {**LIMITS, "b0": (0, 0), "pool": POOL_RANGE})
    wrong = replace(table, spline=table.spline.turned(1.01 * np.eye(table.rank)))
    low, high = [[0.75], [0.045], [0.7], [0.04]], [[1.9], [0.13], [1.3], [0.28]]
    *values, size = np.random.default_rng(0).uniform(low, high, (4, 64))
    tissue = Tissue.of(*values).with_pool(central, size)
    expected = simulate_echoes(sequence, tissue)[:, 0]
    before, after = (
        relative(each.coefficients(tissue)[:, 0] @ each.basis.T, expected)
        for each in (wrong, true_in_brain(wrong, sequence, central))
    )
    assert after < 1e-3 < before / 9


@given(st.floats(0.05, 6), st.floats(0, LARGEST_POOL))
def test_a_fitted_pool_reaches_the_same_size_at_any_t1(t1, size):
    tissue = Tissue.of(t1, 0.05).with_pool(Semisolid.central(3), size)
    assert POOL_RANGE[0] < tissue.values("pool")[0] < POOL_RANGE[1] + 1e-9
    assert tissue.pool_size[0] == pytest.approx(size, abs=1e-12)


@pytest.mark.parametrize(("duration", "offset"), [(3e-4, 0), (2e-3, 0), (10e-3, 0), (2e-3, 4e3)])
def test_absorption_follows_the_spectrum(duration, offset):
    """A Gaussian pulse has a Gaussian spectrum, whose variance adds to each orientation's."""
    times, width = (np.arange(400) + 0.5 - 200) / 400 * duration, duration / 10
    envelope = np.exp(-((times / width) ** 2) / 2 + 2j * np.pi * offset * times)
    pulse = Pulse(envelope / np.abs(envelope).sum(), duration)

    def line(cosine):
        variance = ((3 * cosine**2 - 1) / (2 * 12e-6)) ** 2 + 1 / (2 * width**2)  # of rad/s
        return np.exp(-((2 * np.pi * offset) ** 2) / variance / 2) / np.sqrt(2 * np.pi * variance)

    expected = quad(line, 0, 1, points=[3**-0.5], limit=200)[0]
    flat, half, whole = (absorbed(pulse, weight) for weight in (0, 0.5, 1))
    assert whole / flat * absorption(offset) == pytest.approx(expected, rel=0.01)
    assert half == pytest.approx(np.sqrt(flat * whole))


@pytest.mark.parametrize("duration", [2.3e-4, 1e-3, 2.1e-3])
def test_a_balanced_steady_state_follows_the_published_curve(duration):
    """Gloor et al., MRM 60:691 (2008), in its white matter: F 0.157, kf 4.45/s and G 14 us."""
    t1, t2, size, forward, tr = 0.733, 0.04, 0.157, 4.45, 2.7e-3 + duration
    rate, degrees = forward / size, np.array([5, 10, 20, 30, 40])
    flip, water = np.radians(degrees), water_rate(t1, size, rate, 1)
    e1, e2, own = np.exp(-tr * np.array([water, 1 / t2, 1]))
    left, exchanged = np.exp(-np.pi * 14e-6 * flip**2 / duration), np.exp(-(forward + rate) * tr)
    a = 1 + size - left * own * (size + exchanged)
    b = 1 + exchanged * (size - left * own * (size + 1))
    c = size * (1 - own) * (1 - exchanged)
    steady = (
        np.sin(flip) * ((1 - e1) * b + c) / (a - b * e1 * e2 - (b * e1 - a * e2) * np.cos(flip))
    )
    # The formula takes pulses as instant, so a short one with a taller line stands for each.
    tissue = Tissue.of(t1, t2).with_pool(Semisolid(rate, height=1e-5 / duration), size)
    scans = [Sequence.of([x] * 2000, tr=tr, te=tr / 2, pulse=Pulse(duration=1e-5)) for x in flip]
    found = [abs(simulate_echoes(each, tissue)[0, 0, -1]) for each in scans]
    assert found == pytest.approx(steady * np.sqrt(e2), rel=0.01)


@pytest.mark.parametrize(("size", "k", "r1"), [(0.14, 30, 1), (0.27, 11, 3)])
def test_echoes_match_blochsim(size, k, r1):
    if not os.environ.get("CI"):
        pytest.importorskip("blochsim")
    from blochsim.sequence._description import rf_definition
    from blochsim.sequence._lineshape import lineshape_table
    from blochsim.simulators import MRFSimulator

    t1, t2, duration, fraction = 1.0, 0.07, 3e-4, size / (1 + size)
    pulse = rf_definition(np.ones(301), dwell_s=duration / 300)
    theirs = MRFSimulator(flip=np.degrees(FLIPS), TR=7.0, states=60, pulse=pulse)
    pool = {"bound_fraction": fraction, "bound_exchange": k * (1 + size), "bound_T1": 1e3 / r1}
    expected = theirs.simulate(
        T1=1e3 / water_rate(t1, size, k, r1), T2=1e3 * t2, inv_efficiency=-1.0, **pool
    )
    expected = np.abs(expected.ravel()) / (1 - fraction)
    # Its pulses are instant, and it fills in the line on resonance in a way of its own.
    height = float(lineshape_table().values[0]) / absorption(0) * 1e-3 / duration
    tissue = Tissue.of([t1, t1], t2).with_pool(Semisolid(k, r1, height=height), np.array([size, 0]))
    found, plain = np.abs(simulate_echoes(Sequence.of(FLIPS, tr=7e-3, te=0, spoiled=True), tissue))
    assert relative(found[0], expected) < 1e-3 < 0.05 < relative(plain[0], expected)
