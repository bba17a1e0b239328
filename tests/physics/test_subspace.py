"""A table on a basis that is suited to some tissue."""

import numpy as np
import pytest

from mrstat import Sequence
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.subspace import Subspace
from mrstat.physics.tissue import RELAXATION, Tissue

RANGES = {"t1": (0.05, 6), "t2": (0.005, 3), "b1": (0.7, 1.3), "b0": (0, 0)}


@pytest.fixture(scope="module")
def table():
    train = Sequence.of(sine_squared_lobes(32, 8), tr=7.6e-3, te=3.8e-3, ti=0.02)
    return SignalTable.build(train, RANGES)


def brain(seed):
    random = np.random.default_rng(seed)
    times = random.choice([(0.9, 0.06), (1.4, 0.09), (4, 1.5)], 300).T
    return Tissue.of(*times * random.normal(1, 0.05, times.shape), random.uniform(0.8, 1.2, 300))


def error(cut, whole, tissue, row=0):
    found, true = (t.coefficients(tissue, RELAXATION)[:, row] @ t.basis.T for t in (cut, whole))
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.parametrize("tolerance", [1e-3, 3e-4])
def test_it_holds_like_tissue_better_than_the_table_does_at_its_rank(table, tolerance):
    subspace = Subspace.of(table.coefficients(brain(0), RELAXATION), table.truncation)
    suited, other = table.within(subspace, tolerance), brain(1)
    assert error(suited, table, other) < min(
        tolerance, error(table.leading(suited.rank), table, other)
    )
    assert max(error(suited, table, other, row) for row in (1, 2)) < 0.02
    seen = subspace.error(table.coefficients(other)[:, 0], suited.rank)
    assert seen == pytest.approx(error(suited, table, other), rel=0.02)


def test_tissue_that_was_not_looked_at_is_still_near(table):
    subspace = Subspace.of(table.coefficients(brain(0), RELAXATION), table.truncation)
    lesions = Tissue.of([0.3, 0.5, 2.0], [0.1, 0.02, 0.3])
    assert error(table.within(subspace, 1e-3), table, lesions) < 0.01
