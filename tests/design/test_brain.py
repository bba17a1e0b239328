"""`mrstat sequence --protocol brain`."""

import re

import numpy as np
import pytest
from helpers import relative
from test_vendors import GAMMA, write

from mrstat.design import tipping
from mrstat.design.brain import search
from mrstat.design.brain.errors import Errors
from mrstat.design.brain.trial import Pattern, Probe, Trial
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.pulse import Pulse
from mrstat.physics.sequence import Preparation, Sequence
from mrstat.physics.timeline import Timeline
from mrstat.physics.tissue import Tissue
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.start.freedom import planned_sampling
from mrstat.start.identifiability import Determination

OPTIONS = "--protocol brain --matrix 16 48 --fov 224 224 --kspaces 10"


@pytest.fixture(scope="module", autouse=True)
def brief_search():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_PULSES_TO_TRY", 7e5)
        yield


@pytest.fixture(scope="module")
def brain(tmp_path_factory, brief_search):
    written = write(tmp_path_factory.mktemp("brain"), OPTIONS)
    written.plan = read_pulseq(written.path, pytest.fail)
    return written


def test_keeps_to_a_body_coil_without_being_asked(brain):
    pulses = [block.rf for block in brain.blocks if block.rf is not None]
    energy = sum(np.mean(np.abs(rf.signal) ** 2) * rf.shape_dur for rf in pulses)
    assert max(np.abs(rf.signal).max() for rf in pulses) / GAMMA <= 15e-6
    assert np.sqrt(energy / brain.file.duration()[0]) / GAMMA <= 2.2e-6
    assert brain.file.check_timing()[0] and not brain.error


def test_a_lower_limit_on_b1_rms_shapes_the_train(brain, tmp_path):
    rms = float(re.search(r"B1 rms: ([\d.]+)", brain.out)[1])
    gentle = write(tmp_path, f"{OPTIONS} --max-b1-rms {0.8 * rms:.2f}")
    assert float(re.search(r"B1 rms: ([\d.]+)", gentle.out)[1]) <= 0.8 * rms + 0.005
    assert gentle.file.duration()[0] < 1.05 * brain.file.duration()[0]


def test_both_pulse_lengths_share_one_timing_and_one_spoiler(brain):
    sequence = brain.plan.sequence
    shapes, own = sequence.timeline.shapes, sequence.events
    assert len({shapes[shape].duration for shape in sequence.timeline.shape[own]}) == 2
    assert np.ptp(sequence.te) < 1e-7
    unprepared = own[1:][np.diff(own) == 1]
    assert np.ptp(sequence.timeline.moment[unprepared], axis=0).max() < 1


def test_determines_b1_and_the_pool_and_prints_the_noise(brain):
    found = Determination.of(brain.plan.sequence, planned_sampling(brain.plan))
    assert found.amplification["b1"] < 8 and "pool" in found
    assert re.search(r"White matter: T1 [\d.]+ %, T2 [\d.]+ %", brain.out)


def test_the_same_options_give_the_same_file(brain, tmp_path):
    assert write(tmp_path, OPTIONS).path.read_text() == brain.path.read_text()


def test_reads_back_with_a_vendors_segments_and_several_slices(tmp_path):
    written = write(tmp_path, "--protocol brain --matrix 16 --kspaces 6 --vendor ge --slices 2")
    plan = read_pulseq(written.path, pytest.fail)
    assert len(plan.slice_offsets) == 2 and len(plan.sequence) == 96


@pytest.mark.parametrize("option", ["--type balanced", "--train lobes", "--ti 30", "--kspaces 3"])
def test_refuses_what_it_cannot_honour(tmp_path, option):
    written = write(tmp_path, f"--protocol brain {option}")
    assert written.status == 2 and option.split()[0] in written.error


@pytest.mark.parametrize("b1", [0.75, 1, 1.2])
def test_the_tipping_pulse_acts_alike_on_water_and_fat(b1):
    shapes = Pulse(tipping.envelope(200), 4e-3), Pulse()
    crushed = np.array([[0, 0, 0], [1e4, 0, 0.0]])
    timeline = Timeline(
        shapes, np.arange(2), crushed, np.zeros((2, 4)), np.zeros((2, 3)), np.ones(3)
    )
    probe = Sequence.of([0.1], tr=0.01, te=0, spoiled=True)
    tipped = (Preparation(0, 3e-3, flip=tipping.LARGEST),)
    sequence = Sequence(**vars(probe) | {"preparations": tipped, "timeline": timeline})
    echoes = simulate_echoes(sequence, Tissue.of(50, 20, b1, [0, 60, -400, -480]))[:, 0, 0]
    assert echoes / np.sin(0.1 * b1) == pytest.approx(np.cos(b1 * tipping.LARGEST), abs=0.04)


@pytest.fixture(scope="module")
def trial():
    pulses = Pulse.shaped(2e-3), Pulse.shaped(7e-4)
    return Trial(
        48, pulses, [(Pulse(np.full(48, 1 / 48), 6e-4), a) for a in (3.1, 2.0)], 7e-3, 3e-3
    )


def test_a_trial_gives_the_echoes_of_the_full_model(trial):
    pattern = Pattern(np.radians([5, 40, 10, 60, 20]), np.ones(2, int), np.full(2, -1))
    sequence = Sequence.of(
        pattern.flips(48), tr=7e-3, te=3e-3, pulse=Pulse.shaped(7e-4), spoiled=True
    )
    expected = simulate_echoes(sequence, Tissue.of(0.9, 0.06, pool=1))[0, 0]
    assert relative(trial.echoes(pattern)[..., Probe.WHITE].T.ravel(), expected) < 0.06


def test_the_search_beats_the_papers_lobes(trial):
    lobes = np.radians(np.append(np.stack([[3] * 8, [35, 65, 15, 55, 25, 70, 45, 20]], 1), 3))
    plain = Pattern(lobes, np.ones(8, int), np.array([0] + [-1] * 7))
    found, before = (
        Errors.of(trial.echoes(each)).total for each in (search.best_pattern(trial, 8, 1e3), plain)
    )
    assert found < before / 4


def test_a_train_measures_the_pool_even_if_the_least_error_would_not(trial, monkeypatch):
    monkeypatch.setattr(search, "_PULSES_TO_TRY", 4e5)

    def amplification(most):
        monkeypatch.setattr(search, "most_for_pool", lambda _in_volume: most)
        return Errors.of(trial.echoes(search.best_pattern(trial, 6, 1e3))).pool_amplification

    free = amplification(np.inf)
    assert amplification(0.9 * free) < 0.9 * free
