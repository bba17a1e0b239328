import numpy as np
import pytest

from mrstat.data.voxels import Voxels


@pytest.mark.parametrize("by_lines", [False, True])
@pytest.mark.parametrize("count", [2, 3, 7])
def test_ranks_get_every_voxel_once_and_equal_work_to_within_a_column(count, by_lines):
    voxels = Voxels(np.hypot(*((np.mgrid[:224, :224] - 112) / [[[101]], [[109]]])) < 1)
    shares = voxels.shares(count, by_lines)
    work = [len(own) + by_lines * 224 * np.unique(own.column).size for own in shares]
    assert len(shares) == count and np.array_equal(sum(own.mask for own in shares), voxels.mask)
    assert np.abs(work - np.mean(work)).max() <= 224 * (1 + by_lines)
