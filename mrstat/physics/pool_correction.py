"""A signal table for other constants of the pool, without building it again.

    c(theta; phi) = c(theta; phi_0) + delta(theta; phi)

delta is a few percent of c, vanishes with the pool, and is smooth. So a few nodes over the tissues
that have a pool give it, and beyond those it keeps its last value.
"""

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.compute.spline import Spline, interpolant
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.field_strength import t1_factor
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import Tissue

_T1, _T2 = (0.55, 2.8), (0.03, 0.2)  # s at 3 T, from muscle and white matter to a lesion
_NODES = 4, 3, 0, 0, 4  # which keep delta to 0.1 % of c. B1 and B0 follow the table.


def pool_correction(table: SignalTable, sequence: Sequence, semisolid: Semisolid) -> Spline:
    """delta. The table's basis must be whole."""
    box = table.spline.box.copy()
    brain = np.log(np.array([_T1, _T2]) * [[t1_factor(semisolid.field)], [1]])
    box[:2] = np.clip(brain, box[:2, :1], box[:2, 1:])
    fields = np.maximum(np.array(table.spline.knots) // 5, max(2 * table.ripple_nodes // 3 + 1, 4))
    counts = np.where(_NODES, _NODES, fields)
    points = [chebyshev.chebpts1(n) for n in np.where(np.ptp(box, axis=1), counts, 1)]
    if width := np.ptp(box[-1]):  # its first node moves to no pool, which needs no simulation
        points[-1][0] = -box[-1].sum() / width
    axes = [low + (high - low) * (x + 1) / 2 for (low, high), x in zip(box, points, strict=True)]
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    has_pool, delta = grid[-1] > 1e-9, np.zeros((*grid.shape[1:], table.rank))
    nodes = Tissue(grid[:, has_pool], semisolid)
    echoes = simulate_echoes(sequence, nodes, dtype=np.float32, coarse=True)[:, 0]
    delta[has_pool] = (echoes @ table.basis.conj()).real - table.coefficients(nodes)[:, 0]
    return Spline.from_chebyshev(interpolant(delta, points), box)
