"""What fat's echoes have that no water's do, under pulses that select no slice.

Such pulses tip fat by another angle and about another axis than water, and long ones more so than
short ones. Most of that passes for another density, T1 and T2. The rest is delta, and

    c(theta; a) = c(theta) + a w(T1) delta(B1)

gives it to the voxels whose T1 is as short as fat's. a is 1 if those are fat, and 0 if water.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.spline import Spline, interpolant
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.fat import fat_tissue
from mrstat.physics.field_strength import t1_factor
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import PARAMETERS, RELAXATION

_T1 = 0.5, 0.68  # s at 3 T, between which w falls from 1 to 0: above fat, and below white matter
_AFTER, _ADDED = 8, 4  # basis functions. The new ones come early, so that no truncation drops them.
_B1 = PARAMETERS.index("b1")


def seeming_fat(log_t1: Real, field: float) -> Real:
    """w, at `field` T."""
    return np.asarray(np.interp(log_t1, np.log(np.multiply(_T1, t1_factor(field))), (1, 0)))


def with_fat(table: SignalTable, sequence: Sequence) -> SignalTable:
    """With w delta as its `fat`, and with the basis functions that this needs."""
    box, knots = table.spline.box, table.spline.knots
    nodes = chebyshev.chebpts1(max(knots[_B1] // 2, 1))
    delta = _new_in_fat(sequence, np.exp(box[_B1].mean() + np.ptp(box[_B1]) * nodes / 2))
    rest = delta - (delta @ table.basis.conj()).real @ table.basis.T
    # With real and imaginary parts stacked, as the table has them.
    added = np.linalg.svd(rest.view(rest.real.dtype), full_matrices=False)[2][:_ADDED]
    places = [min(_AFTER, table.rank - 1)] * len(added)
    basis = np.insert(table.basis, places, np.ascontiguousarray(added).view(rest.dtype).T, axis=1)
    components = np.moveaxis(table.spline.values, 0, -2).reshape(*knots, -1)[..., : table.rank]
    values = np.insert(components, places, 0, axis=-1)

    coefficients = (delta @ basis.conj()).real.reshape(1, 1, nodes.size, 1, 1, -1)
    points = [nodes if axis == _B1 else np.zeros(1) for axis in range(len(box))]
    along_b1 = Spline.from_chebyshev(interpolant(coefficients, points), box)
    cells = max(knots[0] - 3, 1)
    t1 = box[0, 0] + np.ptp(box[0]) * (np.arange(knots[0]) - 1) / cells
    w = seeming_fat(t1, sequence.tesla)
    fat = simd.empty((len(along_b1.values), w.size, *along_b1.knots[1:]), np.float32)
    np.multiply(along_b1.values, w.reshape(-1, 1, 1, 1, 1, 1), out=fat)
    return SignalTable(
        basis,
        Spline(_in_groups(values), basis.shape[1], box),
        np.insert(table.truncation, places, table.truncation[places[0] - 1]),
        table.error,
        replace(along_b1, values=fat),
    )


def _new_in_fat(sequence: Sequence, b1: Real) -> Complex:
    """(b1, readout) delta, for a unit density."""
    tissue = fat_tissue(sequence, b1)
    fat = simulate_echoes(sequence, tissue, dtype=np.float32)[:, 0]
    water = simulate_echoes(sequence, tissue.with_values("b0", 0), RELAXATION, dtype=np.float32)
    fat *= (np.vecdot(water[:, 0], water[:, 0]) / np.vecdot(water[:, 0], fat))[:, None]
    fat, water = (np.ascontiguousarray(each, np.complex64) for each in (fat, water))
    units = np.linalg.qr(water.view(np.float32).mT)[0]
    stacked = fat.view(np.float32)
    return np.asarray(stacked - np.matvec(units, np.vecmat(stacked, units))).view(np.complex64)


def _in_groups(components: Real) -> Real:
    padding = (0, -components.shape[-1] % simd.lanes(np.float32))
    return simd.grouped(
        np.pad(components, [(0, 0)] * (components.ndim - 1) + [padding]), np.float32
    )
