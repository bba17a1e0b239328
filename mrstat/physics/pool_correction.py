"""What a signal table lacks in brain: its own error, and the effect of other constants of the pool.

    c(theta; phi) = c(theta; phi_0) + epsilon(theta) + delta(theta; phi)

A table that spans all tissue is off by a tenth of a percent in brain. Fitted constants would take
up the smooth part of that, epsilon, and shorten T2 by a few percent. So it is added to the table.

delta is a few percent of c, vanishes with the pool, and is smooth along all axes. So a few nodes
over the tissues of brain give each of the two, and beyond those they keep their last value.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.spline import Spline, interpolant
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.field_strength import t1_factor
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import Tissue

_T1, _T2 = (0.55, 2.8), (0.03, 0.2)  # s at 3 T, from muscle and white matter to a lesion
# Of epsilon, and of delta, which they keep to 0.1 % of c. B1 and B0 follow the table.
_ERROR_NODES, _CHANGE_NODES = (4, 3, 0, 0, 2), (4, 3, 0, 0, 4)


class _Nodes(NamedTuple):
    box: Real
    """(axis, 2) the part of the table's that holds brain."""
    points: list[Real]
    """Along each axis, from -1 to 1."""

    @classmethod
    def of(cls, table: SignalTable, field: float, counts: Integer) -> Self:
        box = table.spline.box.copy()
        brain = np.log(np.array([_T1, _T2]) * [[t1_factor(field)], [1]])
        box[:2] = np.clip(brain, box[:2, :1], box[:2, 1:])
        return cls(box, [chebyshev.chebpts1(n) for n in np.where(np.ptp(box, axis=1), counts, 1)])

    @property
    def coordinates(self) -> Real:
        """(axis, node)"""
        pairs = zip(self.box, self.points, strict=True)
        axes = [low + (high - low) * (x + 1) / 2 for (low, high), x in pairs]
        return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))

    def spline(self, values: Real) -> Spline:
        """Through `values` (node, rank)."""
        grid = values.reshape(*map(len, self.points), -1)
        return Spline.from_chebyshev(interpolant(grid, self.points), self.box)


def true_in_brain(table: SignalTable, sequence: Sequence, own: Semisolid) -> SignalTable:
    """With epsilon, for a table that was built with its `own` constants."""
    fields = np.maximum((np.array(table.spline.knots) - 3) // 2, 4)  # as many as it had
    nodes = _Nodes.of(table, own.field, np.where(_ERROR_NODES, _ERROR_NODES, fields))
    tissue = Tissue(nodes.coordinates, own)
    error = _simulated(table, sequence, tissue, coarse=False) - table.coefficients(tissue)[:, 0]
    return replace(table, spline=table.spline.plus(nodes.spline(error)))


class PoolCorrection:
    """Gives delta, for a table that was built with its `own` constants and has its whole basis."""

    def __init__(self, table: SignalTable, sequence: Sequence, own: Semisolid) -> None:
        self._table, self._sequence, self._own = table, sequence, own
        least = max(2 * table.ripple_nodes // 3 + 1, 4)
        fields = np.maximum(np.array(table.spline.knots) // 5, least)
        self._nodes = _Nodes.of(table, own.field, np.where(_CHANGE_NODES, _CHANGE_NODES, fields))
        box, points = self._nodes
        if width := np.ptp(box[-1]):  # its first node moves to no pool, which needs no simulation
            points[-1][0] = -box[-1].sum() / width

    def __call__(self, semisolid: Semisolid) -> Spline:
        changed = self._unchanged if semisolid == self._own else self._at(semisolid)
        return self._nodes.spline(changed - self._unchanged)

    @cached_property
    def _unchanged(self) -> Real:
        return self._at(self._own)

    def _at(self, semisolid: Semisolid) -> Real:
        """(node, rank) c, or 0 where there is no pool."""
        coordinates = self._nodes.coordinates
        has_pool, found = coordinates[-1] > 1e-9, np.zeros((coordinates.shape[1], self._table.rank))
        tissue = Tissue(coordinates[:, has_pool], semisolid)
        found[has_pool] = _simulated(self._table, self._sequence, tissue, coarse=True)
        return found


def _simulated(table: SignalTable, sequence: Sequence, tissue: Tissue, coarse: bool) -> Real:
    """(voxel, rank) c, by direct simulation."""
    echoes = simulate_echoes(sequence, tissue, dtype=np.float32, coarse=coarse)[:, 0]
    return np.asarray((echoes @ table.basis.conj()).real)
