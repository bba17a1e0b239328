"""Compiles the kernels that a fit needs last, on a core that a first run would leave idle.

Numba compiles on one thread, so this is a process of its own. The run finds the kernels on disk.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from mrstat.compute import simd
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian.readouts import ReadoutEncoding
from mrstat.encoding.model import packed_band
from mrstat.physics.tissue import LIMITS, RELAXATION, Tissue
from mrstat.solver.chain_rule import Chain
from mrstat.solver.preconditioner import Preconditioner
from mrstat.solver.prior import Prior
from mrstat.solver.unknowns import Unknowns


def compile_kernels() -> None:
    """Each is called once as a fit calls it, in the order in which a fit comes to them."""
    voxels, ones = Voxels.everywhere((2, 2)), np.ones(4)
    readouts = ReadoutEncoding(voxels, np.arange(2), [np.ones((1, 2))])
    hybrids, samples = simd.zeros((1, 1, 1, 16, 2), np.float32), np.zeros((1, 1, 2), np.complex64)
    readouts.adjoint(samples, hybrids)
    readouts.forward(hybrids, samples)

    unknowns, fields = Unknowns(Tissue.of(ones, ones), RELAXATION, LIMITS), np.ones((4, 4))
    prior, chain = Prior.for_noise(voxels, RELAXATION, 1, 1, 1), _chain(2)
    band = packed_band(voxels, np.zeros((4, 1, 3, 3), np.complex64))
    atoms: Any = SimpleNamespace(band=lambda _width: band, spectrum=lambda: None)
    smoothing = prior.smoothing(fields)
    Preconditioner(atoms, chain, voxels, unknowns, fields.ravel(), smoothing)(fields.ravel())
    smoothing.product(fields)
    for each in (chain, _chain(4)):  # the second is for a step of B1
        each.adjoint(each.forward(np.ones((4, 2 + len(each.shear)))))
    prior.overestimate(fields)(fields)


def _chain(parameters: int) -> Chain:
    overlaps = np.ones((4, 1 + parameters))
    return Chain.of(np.ones(4, complex), np.eye(parameters), overlaps, np.complex64)


if __name__ == "__main__":
    compile_kernels()
