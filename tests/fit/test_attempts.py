"""When a fit is attempted again."""

from types import SimpleNamespace

import numpy as np
import pytest

from mrstat.compute.team import ALONE
from mrstat.fit import attempts
from mrstat.fit.departures.misfit import Misfit


def test_only_explained_voxels_at_a_bound_speak_of_a_wrong_field():
    point = SimpleNamespace(
        team=ALONE, amplitude=np.array([3j, 1, 2, 1]), at_bound=np.array([0, 1, 1, 0], bool)
    )
    left = Misfit(np.zeros(4), np.array([1.0, 1, 0, 1]), 1.0)
    found = SimpleNamespace(state=SimpleNamespace(point=point), left=left)
    assert attempts._share_at_bound(found) == pytest.approx(1 / 15)
