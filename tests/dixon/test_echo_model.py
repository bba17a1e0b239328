import numpy as np
import pytest
from helpers import relative, run
from hypothesis import given
from hypothesis import strategies as st

import mrstat
from mrstat.dixon.spacing import Spacing
from mrstat.physics.fat import Spectrum

PEAK = st.tuples(st.floats(-9, 9), st.floats(1e-3, 1))


@given(st.lists(PEAK, max_size=8), st.sampled_from([" ", ", "]))
def test_a_spectrum_reads_back_with_shares_that_add_up(others, between):
    peaks = [(-3.4, 2.0), *others]
    spectrum = Spectrum.read(between.join(f"{ppm}:{size}" for ppm, size in peaks))
    ppm, sizes = np.array(peaks).T
    assert spectrum.ppm == tuple(ppm) and spectrum.shares == pytest.approx(sizes / sizes.sum())


@given(st.text("-.:, 0134einaf", max_size=14))
def test_any_other_text_is_a_spectrum_or_refused(text):
    try:
        spectrum = Spectrum.read(text)
    except mrstat.InputError as error:
        assert "fat_spectrum" in str(error)
    else:
        assert spectrum.course(np.zeros(1), 3) == pytest.approx(1)


@pytest.mark.parametrize("field", [1.5, 3])
def test_the_spacing_is_judged_by_how_far_fat_turns(field):
    cycle = -1 / Spectrum().frequencies(field)[1]
    thirds, whole = (Spacing.of(cycle * step * np.arange(1, 5), field) for step in (1 / 3, 1))
    assert thirds.tells_fat and not thirds.is_poor and whole.is_poor
    assert not Spacing.of(cycle * np.array([0.5, 1]), field).tells_fat


def test_signals_has_every_echo_and_its_derivatives(tmp_path):
    path = tmp_path / "three.seq"
    assert run("sequence", "--echoes", 3, "--matrix", 16, "-o", path) == 0
    echoes, slopes = mrstat.signals(path, 1, 0.05, b0=20, derivatives=("t2", "b0"))
    steps = (echoes.reshape(-1, 3)[:, 2] / echoes.reshape(-1, 3)[:, 0])[5:]
    delay = -np.log(np.abs(steps)) * 0.05
    assert echoes.size == 3 * 8 * 16 and np.angle(steps) == pytest.approx(-2 * np.pi * 20 * delay)
    for name, step in ("t2", 1e-4), ("b0", 0.1):
        more, less = ({"t2": 0.05, "b0": 20} for _ in range(2))
        more[name], less[name] = more[name] + step, less[name] - step
        change = mrstat.signals(path, 1, **more) - mrstat.signals(path, 1, **less)
        assert relative(slopes[name], change / (2 * step)) < 0.01
