"""The general spin model, against the regular kernels, single spins and another simulator."""

import itertools
import os
from dataclasses import replace

import numpy as np
import pypulseq as pp
import pytest
import spins
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from spins import gradient_echoes, read, spin_echoes, write

from mrstat import Pulse, Sequence
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.sequence import Spoiler
from mrstat.physics.spins.graph import Graph
from mrstat.physics.spins.steps import Steps
from mrstat.physics.timeline import Timeline
from mrstat.physics.tissue import PARAMETERS, Tissue

FLIPS = 15 + 45 * np.sin(np.arange(24) / 4) ** 2
PREPARATIONS = {
    0: [spins.adiabatic()],
    8: spins.t2_preparation(0.03),
    13: [spins.fat_saturation()],
    18: [spins.hard(130, duration=6e-4)],
}
FILES = {
    "prepared": lambda: gradient_echoes(FLIPS, preparations=PREPARATIONS),
    "weak spoiler": lambda: gradient_echoes(FLIPS, spoiler=300),
    "varying spoiler": lambda: gradient_echoes(
        FLIPS, spoiler=lambda n: 800 * (1 + n * n % 3), phases=0.9 * np.arange(24) ** 2
    ),
    "echo train": lambda: spin_echoes(size=4, echoes=5),
    "inverted spin echo": lambda: spin_echoes(size=4, echoes=1, ti=0.08, refocusing=180),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("timelines")
    written = {name: write(folder / f"{name}.seq", blocks()) for name, blocks in FILES.items()}
    return {name: (written[name], read(folder / f"{name}.seq")) for name in FILES}


def error_against_spins(written, plan, tissue, **options):
    """The model counts spins per half-maximum width, which is not quite the nominal thickness."""
    found = spins.expected_samples(plan, simulate_echoes(plan.sequence, Tissue.of(*tissue))[0, 0])
    found *= plan.sequence.timeline.extent[2] / spins.THICKNESS
    return relative(found, spins.middle_samples(written, *tissue, **options))


def on_timeline(sequence):
    """A regular train with no preparation, whose spoiler acts in the second half of each TR."""
    count, moment = len(sequence), sequence.spoiler.moment if sequence.spoiler else 0
    moments, course = np.tile([moment, 0, 0], (count, 1)), [moment / 4, 0, 0, moment**2 / 6]
    events = np.zeros(count, int), moments, np.tile(course, (count, 1)), np.zeros((count, 3))
    return replace(sequence, timeline=Timeline((sequence.pulse,), *events, np.full(3, 0.2)))


@pytest.mark.parametrize("spoiler", [None, Spoiler(2e3), Spoiler(8e3, 2e-9)])
@pytest.mark.parametrize("increment", [None, 117])
def test_regular_kernels_agree_with_the_general_one(spoiler, increment):
    phase = increment and np.radians(increment) * np.arange(256) ** 2 / 2
    options = {"phase": phase, "spoiled": bool(spoiler), "pulse": Pulse.shaped(1e-3)}
    train = Sequence.of(sine_squared_lobes(32, 8), tr=0.008, te=0.003, **options)
    train = replace(train, spoiler=spoiler)
    for tissue in (Tissue.of(0.8, 0.06, 0.9, 20), Tissue.of(4, 1.5, 1.2)):
        found = simulate_echoes(on_timeline(train), tissue, PARAMETERS[:3])
        expected = simulate_echoes(train, tissue, PARAMETERS[:3], states=129)
        assert relative(found[:, 0], expected[:, 0]) < 5e-4
        assert relative(found[:, 1:], expected[:, 1:]) < 2e-3


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("tissue", [(0.7, 0.07, 0.85, 0), (0.35, 0.1, 1.1, -430)], ids=["", "fat"])
def test_echoes_match_single_spins(files, name, tissue):
    written, plan = files[name]
    # Fat's slice is displaced, and reaches where the sub-slices fade out.
    assert error_against_spins(written, plan, tissue) < (12e-3 if tissue[3] else 6e-3)


def test_a_slice_off_centre_gives_the_same_echoes(tmp_path):
    written = write(tmp_path / "a.seq", spin_echoes(size=4, ti=0.1, offset=0.012))
    plan = read(tmp_path / "a.seq")
    assert plan.slice_offsets == pytest.approx([0.012], rel=1e-4)
    assert error_against_spins(written, plan, (0.5, 0.05), offset=0.012) < 6e-3


@given(
    st.sampled_from(["prepared", "echo train"]),
    st.floats(0.05, 3),
    st.sampled_from([0.025, 0.07, 0.4]),
    st.floats(0.6, 1.4),
    st.floats(-60, 60),
)
def test_derivatives_are_exact(files, name, t1, t2, b1, b0):
    sequence, tissue = files[name][1].sequence, Tissue.of(t1, t2, b1, b0, 0.5)
    exact, steps = (
        simulate_echoes(sequence, tissue, PARAMETERS)[0, 1:],
        np.diag([1e-5] * 3 + [1e-3] * 2),
    )
    moved = simulate_echoes(sequence, Tissue(tissue.coordinates + np.hstack([steps, -steps])))[:, 0]
    for row, difference in zip(
        exact, (moved[:5] - moved[5:]) / 2 / steps.sum(0)[:, None], strict=True
    ):
        assert np.linalg.norm(row - difference) < 1e-5 * np.linalg.norm(row) + 1e-8


@given(st.integers(0, 1000), st.floats(0.3, 50))
def test_the_states_near_a_moment_are_those_of_a_plain_search(files, seed, reach):
    sequence, rng = files["varying spoiler"][1].sequence, np.random.default_rng(seed)
    graph = Graph.grown(Steps.of(sequence, 1), sequence.timeline, 0.1)
    ends = list(itertools.pairwise(graph.links[0]))
    moments = np.array([graph.labels[rng.integers(*own)] * rng.choice([-1, 1]) for own in ends])
    moments = moments + rng.uniform(-0.2, 0.2, moments.shape)
    moments[::5] = np.nan
    expected = [
        (step, 3 * (triple - first) + 3 + member)
        for step, (first, stop) in enumerate(ends)
        for member in (0, 1)
        for triple in range(first + member, stop)
        if np.all(np.abs((-1) ** member * graph.labels[triple] - moments[step]) < reach)
    ]
    assert expected
    assert list(zip(*graph.near(moments, reach)[:2], strict=True)) == expected


def test_an_adiabatic_inversion_fails_at_low_b1(files):
    sequence = files["prepared"][1].sequence
    first = simulate_echoes(sequence, Tissue.of(4, 2, [0.2, 0.8, 1.2]))[:, 0, 0].real
    plain = simulate_echoes(sequence, Tissue.of(1e-4, 2, [0.2, 0.8, 1.2]))[:, 0, 0].real
    efficiency = -first / plain
    assert efficiency[0] < 0.3 and np.all(efficiency[1:] > 0.9)


def test_scans_together_each_start_from_equilibrium(files):
    scans = [files["echo train"][1].sequence, Sequence.of([0.5] * 5, tr=0.01, te=0.005, ti=0.1)]
    tissue, joined = Tissue.of([0.5, 2], 0.1), Sequence.joined(scans)
    expected = np.concatenate([simulate_echoes(scan, tissue, ("t1",)) for scan in scans], axis=2)
    np.testing.assert_allclose(simulate_echoes(joined, tissue, ("t1",)), expected)
    assert joined.starts_with(scans[0].first(9)) and not joined.starts_with(scans[1])


def hard_echo_train():
    yield from (spins.hard(90, np.pi / 2, 2e-5), spins.lobes(z=2400), [pp.make_delay(2e-4)])
    for n in range(16):
        yield spins.hard(140, 0, 2e-5)
        yield from spins.line(8, n % 8 - 4, np.pi / 2, before=2400, after=2400)


@pytest.mark.parametrize("kind", ["prepared", "echo train"])
def test_echoes_match_mrzero(tmp_path, kind):
    """Its pulses are instant, so these are short."""
    mr0 = __import__("MRzeroCore") if os.environ.get("CI") else pytest.importorskip("MRzeroCore")
    preparations = {0: [spins.hard(180, 0, 2e-5)], 12: spins.t2_preparation(0.04, 2e-5)}
    train = gradient_echoes(
        FLIPS,
        preparations=preparations,
        spoiler=lambda n: 1472 * (1 + n * n % 3),
        phases=np.radians(58.5) * np.arange(24) ** 2,
        selective=False,
    )
    write(tmp_path / "a.seq", train if kind == "prepared" else hard_echo_train())
    theirs = mr0.Sequence.import_file(str(tmp_path / "a.seq"))
    tissue = {"T1": 0.6, "T2": 0.09, "T2dash": 1e6, "D": 0, "B0": 0, "B1": 0.85}
    voxel = {"voxel_size": [1e-3, 1e-3, spins.THICKNESS], "voxel_shape": "sinc"}
    data = mr0.CustomVoxelPhantom([[0.0, 0, 0]], **tissue, **voxel).build()
    graph = mr0.compute_graph(theirs, data, 5000, 1e-7)
    signal = mr0.execute_graph(graph, theirs, data, 1e-6, 1e-6, print_progress=False)
    expected, plan = signal.numpy().reshape(-1, 8)[:, 4].conj(), read(tmp_path / "a.seq")
    found = simulate_echoes(plan.sequence, Tissue.of(0.6, 0.09, 0.85))[0, 0]
    found = spins.expected_samples(plan, found)
    phase = np.exp(1j * np.angle(np.vdot(found, expected)))
    assert relative(found * phase, expected) < 2e-3
