import numpy as np
import pytest
from scipy.sparse.linalg import lsqr

from mrstat.start.least_squares import _lsqr


@pytest.mark.parametrize("rows", [30, 8], ids=["overdetermined", "underdetermined"])
@pytest.mark.parametrize("iterations", [1, 3, 500])
def test_lsqr_takes_scipys_steps_and_stops_with_it(rows, iterations):
    random = np.random.default_rng(0).standard_normal((rows, 13, 2)).view(complex)[..., 0]
    matrix, data, products = random[:, 1:], random[:, 0], []

    def forward(x):
        products.append(x)
        return matrix @ x

    found = _lsqr(forward, lambda y: matrix.conj().T @ y, data, iterations, 1e-3)
    expected, _, count, *_ = lsqr(matrix, data, atol=1e-3, btol=1e-3, iter_lim=iterations)
    assert np.allclose(found, expected) and len(products) == count


def test_data_that_the_model_cannot_make_give_zero():
    def half(x):
        return x * [1, 0]

    assert not _lsqr(half, half, np.array([0, 1j]), 5, 1e-6).any()
