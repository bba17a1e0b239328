"""A volume's approximate Hessian against the adjoint of its samples."""

import numpy as np
import pytest
from helpers import random_complex

from mrstat import Sequence
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.choice import fast_model
from mrstat.encoding.model import normal_product
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import Tissue

PLANES, LINES, COLUMNS, KSPACES = 6, 12, 32, 8


@pytest.mark.parametrize("weak", [0.009, 0.3])
def test_the_curvature_holds_a_last_coil_however_weak(weak):
    rng, count = np.random.default_rng(0), PLANES * LINES
    sequence = Sequence.of(sine_squared_lobes(count, KSPACES), tr=8e-3, te=4e-3, ti=0.02)
    ranges = {"t1": (0.8, 1.4), "t2": (0.06, 0.1), "b1": (1, 1), "b0": (0, 0)}
    kz, ky = np.divmod(rng.permutation(KSPACES * count)[:, None] % count, LINES)
    kx = np.arange(COLUMNS)[None] - COLUMNS / 2
    path = Trajectory(kx, ky - LINES / 2, 0 * kx, kz - PLANES / 2)
    voxels = Voxels.everywhere((LINES, COLUMNS), PLANES)
    coils = np.sqrt([1 - weak, weak]) * np.exp(2j * np.pi * np.outer(voxels.y, [0, 1]))
    model = fast_model(SignalTable.build(sequence, ranges), path, voxels, coils, True)
    tissue = Tissue.of(rng.uniform(0.8, 1.4, len(voxels)), rng.uniform(0.06, 0.1, len(voxels)))
    jacobian, weights = (model.closer() or model).at(tissue), random_complex(rng, len(voxels), 1)
    found = np.vdot(weights, normal_product(jacobian, weights))
    # Without the weak coil, three times as much would be missing.
    assert found == pytest.approx(np.linalg.norm(jacobian.forward(weights)) ** 2, rel=3e-3)
