import numpy as np

from mrstat.physics import signal_table
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.sequence import Sequence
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
