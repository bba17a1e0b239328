import numpy as np
import pytest
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from mrstat.compute.spline import Spline
from mrstat.physics import signal_table
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.sequence import Sequence
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import LIMITS, Tissue


def test_a_spoiled_trains_fine_table_is_built_once_and_holds_its_tolerance_in_tissue(monkeypatch):
    grids, decompose = [], signal_table._decompose
    monkeypatch.setattr(
        signal_table, "_decompose", lambda *given: grids.append(given[2]) or decompose(*given)
    )
    train = Sequence.of(sine_squared_lobes(32, 6), tr=0.03, te=0.015, ti=0.02, spoiled=True)
    table = signal_table.SignalTable.build(train, {**LIMITS, "b0": (0, 0)})
    t1, t2, b1 = np.random.default_rng(0).uniform((0.3, 0.03, 0.7), (1.6, 0.15, 1.3), (200, 3)).T
    expected = simulate_echoes(train, tissue := Tissue.of(t1, t2, b1))[:, 0]
    error = table.coefficients(tissue)[:, 0] @ table.basis.T - expected
    assert len(grids) == 1
    assert np.linalg.norm(error) < signal_table.TOLERANCE * np.linalg.norm(expected)


@given(st.integers(0, 1000), st.integers(1, 40), st.integers(1, 40))
def test_a_turned_spline_gives_the_turned_values_and_slopes(seed, old, new):
    rng = np.random.default_rng(seed)
    series, axes = rng.standard_normal((5, 1, 6, 1, 3, old)), rng.standard_normal((old, new))
    spline = Spline.from_chebyshev(series, np.array([[-1.0, 1]] * 5))
    points = rng.uniform(-1, 1, (5, 9))
    expected = spline.evaluate(points, (0, 4))[..., :old] @ axes
    assert relative(spline.turned(axes).evaluate(points, (0, 4))[..., :new], expected) < 1e-5


def test_smoothing_a_spline_keeps_a_parabola_and_removes_a_ripple():
    series = np.zeros((2, 1, 20, 1, 1, 2))
    series[1, 0, 2, 0, 0, 0] = series[0, 0, 19, 0, 0, 1] = 1
    spline = Spline.from_chebyshev(series, np.array([[-1.0, 1]] * 5))
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (5, 200))
    before, after = (s.evaluate(points, ())[:, 0] for s in (spline, spline.smoothed(2, 0.15)))
    np.testing.assert_allclose(after[:, 0], before[:, 0], atol=1e-4)
    assert np.abs(after[:, 1]).max() < 0.03 < 0.9 < np.abs(before[:, 1]).max()
    assert spline.smoothed(2, 0.01) is spline and spline.smoothed(1, 1) is spline


@pytest.mark.parametrize(
    ("spoiled", "b1", "noise", "coarse"),
    [
        (True, (0.5, 1.5), 0.02, True),
        (True, (0.5, 1.5), 0.005, False),
        (True, (1, 1), 0.02, False),
        (True, (1, 1), 0.04, True),
        (False, (0.5, 1.5), 0.04, False),
    ],
)
def test_a_table_is_coarse_where_the_noise_hides_that(monkeypatch, spoiled, b1, noise, coarse):
    monkeypatch.setattr(signal_table.SignalTable, "build", lambda *given: given[2])
    train = Sequence.of(np.ones(8), tr=0.01, te=0.005, spoiled=spoiled)
    assert TableCache().prepare(train, {"b1": b1}, noise).result() == coarse
