"""The array that a slice's samples are gathered in."""

import numpy as np
import pytest

from mrstat.data.rows import Rows


@pytest.mark.parametrize("expected", [0, 2, 7, 9])
def test_it_holds_every_readout_however_many_were_expected(expected):
    given = np.arange(7 * 2 * 3).reshape(7, 2, 3).astype(np.complex64)
    rows, early = Rows(expected), []
    for line in given:
        early.append((rows.add(line), rows.samples))
    np.testing.assert_array_equal([row for row, _ in early], given)
    for count, (_, samples) in enumerate(early, 1):
        np.testing.assert_array_equal(samples, given[:count])


def test_a_readout_of_another_shape_is_left_for_the_caller_to_refuse():
    rows, other = Rows(4), np.ones((1, 3), np.complex64)
    rows.add(np.zeros((2, 3), np.complex64))
    assert rows.add(other) is other and len(rows.samples) == 1
