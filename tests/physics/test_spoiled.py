from dataclasses import replace

import numpy as np
import pytest
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

import mrstat
from mrstat import Pulse, Sequence
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.sequence import Spoiler
from mrstat.physics.tissue import PARAMETERS, Tissue
from mrstat.simulation.accuracy import percentage_errors

RNG = np.random.default_rng(0)
VARIED = Sequence.of(
    RNG.uniform(0.1, 1.3, 40),
    tr=RNG.uniform(0.008, 0.014, 40),
    te=RNG.uniform(0.002, 0.005, 40),
    phase=np.radians(117) * np.arange(40) ** 2 / 2,
    ti=0.05,
    spoiled=True,
)


@pytest.mark.parametrize("degrees", [15, 70])
def test_steady_state(degrees):
    t1, t2, tr, flip = 0.4, 0.1, 0.01, np.radians(degrees)
    sequence = Sequence.of(np.full(900, flip), tr=tr, te=0, spoiled=True)
    e1, e2, cosine = np.exp(-tr / t1), np.exp(-tr / t2), np.cos(flip)
    p, q = 1 - e1 * cosine - e2**2 * (e1 - cosine), e2 * (1 - e1) * (1 + cosine)
    expected = np.tan(flip / 2) * (1 - (e1 - cosine) * (1 - e2**2) / np.sqrt(p**2 - q**2))
    assert simulate_echoes(sequence, Tissue.of(t1, t2))[0, 0, -1] == pytest.approx(
        expected, rel=1e-4
    )


@pytest.mark.parametrize("pulse", [Pulse(), Pulse.shaped(1e-3)], ids=["instant", "shaped"])
def test_phase_graph_is_the_mean_of_evenly_dephased_spins(pulse):
    """A spoiler's angle for one spin is a balanced sequence's step in RF phase."""
    sequence, tissue = replace(VARIED, pulse=pulse), Tissue.of(0.9, 0.3, 1.1, 12)
    spins = [
        simulate_echoes(
            replace(sequence, spoiler=None, phase=sequence.phase + step * np.arange(40)), tissue
        )
        for step in np.arange(41) * 2 * np.pi / 41
    ]
    assert relative(simulate_echoes(sequence, tissue), np.mean(spins, axis=0)) < 1e-7


def test_diffusion_damps_spin_and_stimulated_echoes_by_their_b_values():
    tissue, tr, spoiler = Tissue.of(1e6, 1e6), 0.02, Spoiler(2e4, 1e-9, 1 / 2, 1 / 3)
    for degrees, b_factor in (([90, 180, 0, 0, 0, 0], 2 / 3), ([90, 90, 0, 0, 90, 0], 2 / 3 + 3)):
        sequence = Sequence.of(np.radians(degrees), tr=tr, te=0, spoiled=True)
        at = 2 if degrees[1] == 180 else 5
        free, damped = (
            simulate_echoes(each, tissue)[0, 0, at]
            for each in (sequence, replace(sequence, spoiler=spoiler))
        )
        assert damped / free == pytest.approx(
            np.exp(-b_factor * spoiler.damping_rate * tr), rel=1e-5
        )


@given(st.floats(0.2, 3), st.floats(0.02, 0.5), st.floats(0.7, 1.3), st.floats(-40, 40))
def test_derivatives_match_finite_differences(t1, t2, b1, b0):
    sequence = replace(VARIED, pulse=Pulse.shaped(1e-3), spoiler=Spoiler(2e3, 2e-9))
    tissue = Tissue.of(t1, t2, b1, b0)
    exact = simulate_echoes(sequence, tissue, PARAMETERS, states=12)[0, 1:]
    steps = np.diag([1e-5, 1e-5, 1e-5, 1e-3, 1e-3])
    above, below = (
        simulate_echoes(sequence, Tissue(tissue.coordinates + sign * steps), states=12)[:, 0]
        for sign in (1, -1)
    )
    for row, difference in zip(
        exact, (above - below) / (2 * steps.sum(axis=0)[:, None]), strict=True
    ):
        assert relative(row, difference) < 1e-5


@pytest.mark.parametrize("t2", [0.01, 0.06, 0.3])
def test_chosen_number_of_orders_is_enough(t2):
    sequence = Sequence.of(sine_squared_lobes(64, 8), tr=0.01, te=0.004, ti=0.02, spoiled=True)
    tissue = Tissue.of(2, t2)
    every = simulate_echoes(sequence, tissue, states=257)
    assert relative(simulate_echoes(sequence, tissue), every) < 1e-4
    assert relative(simulate_echoes(sequence, tissue, dtype=np.float32), every) < 2e-4


@pytest.mark.parametrize("model", ["fast", "exact"])
def test_spoiled_scan_with_diffusion(tmp_path, model):
    sequence = Sequence.of(sine_squared_lobes(24, 8), tr=0.015, te=0.004, ti=0.02, spoiled=True)
    sequence = replace(sequence, spoiler=Spoiler(2e3, 2e-9))
    scan, truth = mrstat.simulate(
        "tubes", size=24, coils=1, snr=np.inf, b1_swing=0, sequence=sequence
    )
    scan.save(tmp_path / "scan.h5")
    settings = {
        "receive.diffusivity_um2_ms": 2,
        "receive.spoiler_cycles_per_mm": 2,
        "fit.model": model,
    }
    result = mrstat.reconstruct(tmp_path / "scan.h5", b1="nominal", settings=settings)
    assert max(percentage_errors(result.maps[0], truth).values()) < 0.2


@pytest.mark.parametrize("opening", [3, 65], ids=["gentle", "strong"])
def test_coarse_echoes_stay_right_in_tissue(opening):
    flips = np.radians(np.interp(np.arange(400), [0, 60, 200, 400], [opening, opening, 30, 50]))
    sequence = Sequence.of(flips, tr=7e-3, te=3e-3, pulse=Pulse.shaped(1e-3), spoiled=True)
    tissue = Tissue.of([0.9, 1.4], [0.06, 0.1], 1.05)
    coarse, fine = (simulate_echoes(sequence, tissue, coarse=flag) for flag in (True, False))
    assert relative(coarse, fine) < 3e-3


@pytest.mark.parametrize("pool", [0, 1])
def test_states_in_a_plane_give_the_echoes_of_the_whole_graph(pool):
    """The least off-resonance takes them out of it."""
    sequence = replace(VARIED, phase=np.pi * RNG.integers(0, 2, 40), spoiler=Spoiler(2e3, 2e-9))
    planar, whole = (
        simulate_echoes(sequence, Tissue.of(0.9, 0.2, 1.1, b0, pool), PARAMETERS[:3])
        for b0 in (0, 1e-9)
    )
    assert np.isrealobj(planar) and relative(planar, whole) < 1e-9


def test_coarse_echoes_keep_all_sub_slices_over_a_range_of_b1():
    flips = np.radians(np.interp(np.arange(400), [0, 60, 200, 400], [3, 3, 30, 50]))
    sequence = Sequence.of(flips, tr=7e-3, te=3e-3, pulse=Pulse.shaped(1e-3), spoiled=True)
    errors = [
        relative(*(simulate_echoes(sequence, tissue, coarse=flag)[:1] for flag in (True, False)))
        for tissue in (Tissue.of(1.4, 0.1, [1.05, other]) for other in (1.05, 1.0))
    ]
    assert errors[1] < errors[0] / 2
