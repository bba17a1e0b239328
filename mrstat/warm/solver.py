"""Compiles the kernels that a fit needs last, on a core that a first run would leave idle.

Numba compiles on one thread, so this is a process of its own. The run finds the kernels on disk.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from mrstat.compute import simd
from mrstat.compute.filters import blurred
from mrstat.compute.spline import AXES, Spline
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian.columns import ColumnEncoding
from mrstat.encoding.cartesian.readouts import ReadoutEncoding
from mrstat.encoding.mixture import with_mixture
from mrstat.physics.tissue import RELAXATION
from mrstat.solver.linear.chain_rule import Chain
from mrstat.solver.linear.preconditioner import Preconditioner
from mrstat.solver.linear.space import Space
from mrstat.solver.regularisation import Regulariser
from mrstat.solver.smooth import SmoothField


def compile_kernels() -> None:
    """Each is called once as a fit calls it. The last come first, so that both meet half way."""
    voxels, ones = Voxels.everywhere((2, 2)), np.ones((4, 4))
    frame, rows = voxels.frame(), simd.zeros((4, 4), np.float32)
    blurred(rows, 1)
    with_mixture(rows, rows[:, 0], RELAXATION)
    Spline(simd.zeros((1,) * (1 + AXES), np.float32), 1, np.zeros((AXES, 2))).turned(np.eye(1))

    columns = ColumnEncoding(voxels, ones[:, :1], ones, np.arange(4))
    packed = columns.packed(rows.__getitem__, 4)
    space = Space(voxels, frame, 4, SmoothField.over(voxels, 1))
    chain, vector = Chain.of(space, ones[0] + 0j, np.eye(3), ones), space.into(np.ones(17))
    smoothing = Regulariser.for_noise(voxels, RELAXATION, 1, 1, 1).smoothing(ones, frame)
    band = partial(columns.band, packed, scale=1)
    jacobian: Any = SimpleNamespace(band=band, spectrum=lambda: None)
    product = Preconditioner(jacobian, chain, vector, smoothing)(vector)
    chain.add_adjoint(chain.forward(vector), product)
    smoothing.add_product(space.split(vector)[0], space.split(product)[0])

    readouts = ReadoutEncoding(voxels, np.arange(2), [np.ones((1, 2))], columns.order)
    hybrids, samples = columns.hybrids(1), np.zeros((4, 1, 2), np.complex64)
    readouts.forward(hybrids, samples)
    columns.adjoint(packed, hybrids[0])
    readouts.adjoint(samples, hybrids)


if __name__ == "__main__":
    compile_kernels()
