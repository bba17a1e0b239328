"""The samples of many readouts in one array."""

import numpy as np
import pytest

from mrstat.data.messages import Readout
from mrstat.data.rows import Batch, Rows, batched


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


def readout(centre=1):
    samples = np.ones((1, 2), np.complex64)
    return Readout(samples=samples, ky=0, centre=centre, field_of_view=1, dwell=1, placement=None)


def test_batches_keep_the_order_and_hold_only_alike_readouts():
    messages = ["header", *(readout() for _ in range(20)), readout(0), "noise", "noise", readout()]
    found = list(batched(iter(messages), may_wait=True))
    assert [len(each) for each in found if isinstance(each, Batch)] == [16, 4, 1, 1]
    assert [m for each in found for m in (each if isinstance(each, Batch) else [each])] == messages


def test_inline_a_readout_does_not_wait_for_the_next():
    source = iter(lines := [readout(), readout()])
    assert next(batched(source, may_wait=False)) == lines[:1]
    assert next(source) is lines[1]
