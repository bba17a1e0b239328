"""What a shaped pulse does to one sub-slice: an affine map M -> A M + b, relaxation included.

The pulse is stepped through as hard rotations with relaxation and precession between them. Every
pulse of a train has the same shape, so (A, b) is a smooth function of the flip angle alone: six of
its entries are even in the angle and six are odd. Each is stepped through at a few angles only,
and interpolated in the squared angle to about 1e-8.

Entries are ordered (xx, xy, yx, yy, zz, z0) for the even and (xz, yz, zx, zy, x0, y0) for the odd.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.arrays import Complex, Integer, Real
from mrstat.parallel import kernel
from mrstat.physics.relaxation import evolve, free_evolution
from mrstat.physics.sequence import Pulse
from mrstat.physics.tissue import Parameter, Tissue

NODES = 6
_PIECE = 2.2**2  # rad^2 that one polynomial spans
_SPAN = 3.0  # slice thicknesses over which sub-slices are spread


@dataclass(frozen=True, eq=False)
class AngleNodes:
    """The flip angles that are stepped through, and how each pulse follows from them."""

    angles: Real
    """(piece, NODES) rad"""
    piece: Integer
    """(pulse,)"""
    weights: Real
    """(pulse, parity, NODES)"""

    @classmethod
    def covering(cls, flip: Real, largest_b1: float) -> Self:
        """Nodes for `flip` (pulse,) in rad."""
        top = max(float(np.max(flip**2)), 1e-6)
        count = int(np.ceil(top * largest_b1**2 / _PIECE))
        position = flip**2 / top * count
        piece = np.minimum(position.astype(np.int64), count - 1)
        nodes = np.polynomial.chebyshev.chebpts1(NODES)
        angles = np.sqrt((np.arange(count)[:, None] + (nodes + 1) / 2) * top / count)
        vander = np.polynomial.chebyshev.chebvander
        even = vander(2 * (position - piece) - 1, NODES - 1)
        even = even @ np.linalg.inv(vander(nodes, NODES - 1))
        odd = even * flip[:, None] / angles[piece]
        return cls(angles, piece, np.ascontiguousarray(np.stack([even, odd], axis=1)))


def sub_slices(pulse: Pulse) -> tuple[Real, float]:
    """Depths (sub-slice,) in slice thicknesses, symmetric about 0, and the weight of each."""
    if pulse.time_bandwidth == 0:
        return np.zeros(1), 1.0
    count = 2 * int(np.ceil(6 * max(2, pulse.time_bandwidth)))
    return _SPAN * ((np.arange(count) + 0.5) / count - 0.5), _SPAN / count


class Excitation:
    """The maps of one pulse shape for a block of voxels."""

    def __init__(
        self, pulse: Pulse, nodes: AngleNodes, tissue: Tissue, free: tuple[Parameter, ...]
    ) -> None:
        self._pulse = pulse
        step = pulse.duration / pulse.envelope.size
        self._evolution = free_evolution(tissue, free, np.array([[0, 0, 1, 1], [step, 0, 1, 1.0]]))
        self._b1_row = 1 + free.index("b1") if "b1" in free else 0
        angle = nodes.angles[..., None, None] * np.abs(pulse.envelope)[:, None]
        angle = angle * tissue.values("b1")
        self._rotations = np.stack([angle, np.cos(angle), np.sin(angle)], axis=3)

    def maps(self, depth: float) -> Real:
        """(piece, parity, NODES, row, 6, voxel), from the first rotation to the last."""
        pulse = self._pulse
        # The frame follows the RF axis, which the slice gradient turns as seen by these spins.
        axis = np.angle(pulse.envelope)
        if depth:
            axis = axis + 2 * np.pi * pulse.time_bandwidth * depth * pulse.times / pulse.duration
        turns = np.exp(-1j * np.diff(axis, prepend=0, append=0))
        _, rows, _, voxels = self._evolution.shape
        maps = np.empty((len(self._rotations), 2, NODES, rows, 6, voxels))
        _step_through(self._rotations, self._evolution, turns, self._b1_row, maps)
        return maps


# For the start vectors x, y, z and 0: the parity and entry that each component of the end fills.
_PARITY = np.array([[0, 0, 1], [0, 0, 1], [1, 1, 0], [1, 1, 0]])
_ENTRY = np.array([[0, 2, 2], [1, 3, 3], [0, 1, 4], [4, 5, 5]])


@kernel
def _step_through(
    rotations: Real, evolution: Real, turns: Complex, b1_row: int, maps: Real
) -> None:
    pieces, _, steps, _, voxels = rotations.shape
    rows = evolution.shape[1]
    for piece in range(pieces):
        for node in range(NODES):
            for start in range(4):
                state = np.zeros((rows, 3, voxels))
                if start < 3:
                    state[0, start] = 1.0
                for step in range(steps):
                    evolve(state, evolution[min(step, 1)], turns[step], 1.0 * (start == 3))
                    _rotate(state, rotations[piece, node, step], b1_row)
                evolve(state, evolution[0], complex(turns[steps]), 0.0)
                for row in range(rows):
                    for axis in range(3):
                        entry = maps[piece, _PARITY[start, axis], node, row, _ENTRY[start, axis]]
                        for v in range(voxels):
                            entry[v] = state[row, axis, v]


@kernel
def _rotate(state: Real, rotation: Real, b1_row: int) -> None:
    """Turn z towards y. `rotation` is (3, voxel): the angle, its cosine and its sine."""
    for row in range(state.shape[0]):
        for v in range(state.shape[2]):
            y, z = state[row, 1, v], state[row, 2, v]
            state[row, 1, v] = rotation[1, v] * y + rotation[2, v] * z
            state[row, 2, v] = rotation[1, v] * z - rotation[2, v] * y
    if b1_row:
        for v in range(state.shape[2]):
            state[b1_row, 1, v] += rotation[0, v] * state[0, 2, v]
            state[b1_row, 2, v] -= rotation[0, v] * state[0, 1, v]


@kernel
def interpolate(maps: Real, weights: Real, out: Real) -> None:
    """One pulse's map `out` (parity, row, 6, voxel) from one piece of `maps`."""
    for parity in range(2):
        known, weight = maps[parity].reshape(NODES, -1), weights[parity]
        w0, w1, w2, w3, w4, w5 = weight[0], weight[1], weight[2], weight[3], weight[4], weight[5]
        entries = out[parity].reshape(-1)
        for i in range(entries.size):
            entries[i] = (
                (w0 * known[0, i] + w1 * known[1, i] + w2 * known[2, i])
                + (w3 * known[3, i] + w4 * known[4, i] + w5 * known[5, i])
            )  # fmt: skip
