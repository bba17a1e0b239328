"""What a shaped pulse does to one sub-slice: an affine map M -> A M + b, relaxation included.

The pulse is stepped through as hard rotations with relaxation and precession between them. For
one shape, (A, b) is a smooth function of the flip angle alone: six of its entries are even in the
angle and six are odd. A shape that is played at many angles is stepped through at a few only, and
interpolated in the squared angle to about 1e-8.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.simd import filled, load, store
from mrstat.physics.pulse import Pulse
from mrstat.physics.spins.relaxation import (
    Triple,
    added,
    evolution_at,
    evolved,
    free_evolution,
    put_triple,
    triple_at,
)
from mrstat.physics.tissue import Parameter, Tissue

NODES = 6
_PIECE = 2.2**2  # rad^2 that one polynomial spans
SPAN = 3.0  # slice thicknesses over which sub-slices are spread


@dataclass(frozen=True, eq=False)
class AngleNodes:
    """The flip angles that are stepped through, and how each pulse follows from them."""

    angles: Real
    """(piece, at most NODES) rad"""
    piece: Integer
    """(pulse,)"""
    weights: Real
    """(pulse, 2, NODES) for the even and for the odd entries."""

    @classmethod
    def covering(cls, flip: Real, largest_b1: float) -> Self:
        """Nodes for `flip` (pulse,) in rad."""
        few, node = np.unique(flip, return_inverse=True)
        if few.size <= NODES:
            weights = np.repeat(np.eye(NODES)[node, None], 2, axis=1)
            return cls(few[None], np.zeros(flip.size, np.int64), weights)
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


def sub_slices(
    time_bandwidth: float, coarse: bool = False, fine: bool = False
) -> tuple[Real, float]:
    """Depths (sub-slice,) in slice thicknesses, symmetric about 0, and the weight of each."""
    if time_bandwidth == 0:
        return np.zeros(1), 1.0
    count = 2 * int(np.ceil((3.4 if coarse else 12 if fine else 6) * max(2, time_bandwidth)))
    return SPAN * ((np.arange(count) + 0.5) / count - 0.5), SPAN / count


def pulse_maps(
    pulse: Pulse,
    nodes: AngleNodes,
    depths: Real,
    tissue: Tissue,
    free: tuple[Parameter, ...],
    dtype: DTypeLike,
) -> Real:
    """(group, sub-slice, piece, row, column, 3, NODES, lane), from the first rotation to the last.

    The four columns are those of A, and b. `tissue` must fill whole groups.
    """
    if depths.size > 1 and not pulse.twist.any():
        maps = pulse_maps(pulse, nodes, depths[:1], tissue, free, dtype)
        return np.repeat(maps, depths.size, axis=1)
    step = pulse.duration / pulse.envelope.size
    evolution = free_evolution(tissue, free, np.array([[0, 0, 1, 1], [step, 0, 1, 1.0]]))
    b1, index = np.unique(tissue.values("b1"), return_inverse=True)  # a table's nodes share a few
    angle = nodes.angles[..., None, None] * np.abs(pulse.envelope)[:, None] * b1
    rotations = np.stack([angle, np.cos(angle), np.sin(angle)], axis=3)
    # The frame follows the RF axis, which the slice gradient turns as seen by each sub-slice.
    axis = np.angle(pulse.envelope) + 2 * np.pi * np.outer(depths, pulse.twist)
    turns = np.exp(-1j * np.diff(axis, prepend=0, append=0))
    # Always in double precision: a step relaxes so little that single would round it badly.
    groups, rows = len(tissue) // simd.lanes(float), 1 + len(free)
    maps = simd.zeros((groups, depths.size, len(nodes.angles), rows, 4, 3, NODES), float)
    _step_through(
        (rotations, index.reshape(groups, -1), simd.empty(rotations.shape[2:4], float)),
        simd.grouped(evolution, float),
        turns,
        1 + free.index("b1") if "b1" in free else 0,
        simd.zeros((4 * rows, 3), float),
        maps,
    )
    halves = simd.lanes(dtype) // simd.lanes(float)
    found = simd.empty((groups // halves, *maps.shape[1:-1]), dtype)
    for half, part in enumerate(np.split(found, halves, axis=-1)):
        part[...] = maps[half::halves]
    return found


@kernel
def _step_through(
    rotations: tuple[Real, Integer, Real],
    evolution: Real,
    turns: Complex,
    b1_row: int,
    state: Real,
    maps: Real,
) -> None:
    """`rotations` are (piece, node, step, 3, B1), each voxel's B1, and room (step, 3, lane)."""
    (groups, depths, pieces, rows), (by_b1, b1, rotation) = maps.shape[:4], rotations
    for group, piece, node, depth in np.ndindex(groups, pieces, by_b1.shape[1], depths):
        table = evolution[group]
        for step, part in np.ndindex(len(rotation) * (depth == 0), 3):
            for lane in range(b1.shape[1]):
                rotation[step, part, lane] = by_b1[piece, node, step, part, b1[group, lane]]
        for at, axis in np.ndindex(4 * rows, 3):
            store(state, (at, axis), 1.0 if at == axis else 0.0)
        for step in range(turns.shape[1]):
            last = step == len(rotation)  # only returns to the first frame
            interval, turn = int(step > 0 and not last), turns[depth, step]
            value = evolution_at(table, interval, 0, turn)
            angle, cosine, sine = triple_at(rotation, 0 if last else step)
            if last:
                angle, cosine, sine = angle * 0, cosine * 0 + 1, sine * 0
            for column in range(4):
                equilibrium, before = 1.0 * (column == 3), triple_at(state, column)
                x, y, z = evolved(value, before, equilibrium)
                y, z = cosine * y + sine * z, cosine * z - sine * y
                put_triple(state, column, (x, y, z))
                for row in range(1, rows):
                    own = evolved(value, triple_at(state, 4 * row + column), 0.0)
                    slope = evolution_at(table, interval, row, turn)
                    dx, dy, dz = added(own, evolved(slope, before, equilibrium))
                    more = angle * (1.0 * (row == b1_row))
                    dy, dz = cosine * dy + sine * dz + more * z, cosine * dz - sine * dy - more * y
                    put_triple(state, 4 * row + column, (dx, dy, dz))
        for at, axis in np.ndindex(4 * rows, 3):
            index = (group, depth, piece, at // 4, at % 4, axis, node)
            store(maps, index, load(state, (at, axis)))


Affine = tuple[Triple, Triple, Triple, Triple]
"""The columns of A, and b."""


@inlined
def pulse_at(maps: Real, piece: int, row: int, weights: Real, n: int) -> Affine:
    """Pulse n's map, from `maps` (piece, row, column, 3, NODES, lane)."""
    return (
        _column(maps, piece, row, 0, weights, n),
        _column(maps, piece, row, 1, weights, n),
        _column(maps, piece, row, 2, weights, n),
        _column(maps, piece, row, 3, weights, n),
    )


@inlined
def _column(maps: Real, piece: int, row: int, column: int, weights: Real, n: int) -> Triple:
    """Entries that link transverse with longitudinal magnetisation are the odd ones."""
    x = y = z = filled(maps, 0)
    odd = column // 2
    for node in range(NODES):
        x += weights[n, odd, node] * load(maps, (piece, row, column, 0, node))
        y += weights[n, odd, node] * load(maps, (piece, row, column, 1, node))
        z += weights[n, 1 - odd, node] * load(maps, (piece, row, column, 2, node))
    return x, y, z


@inlined
def product(a: Affine, m: Triple) -> Triple:
    """A m"""
    return (
        a[0][0] * m[0] + a[1][0] * m[1] + a[2][0] * m[2],
        a[0][1] * m[0] + a[1][1] * m[1] + a[2][1] * m[2],
        a[0][2] * m[0] + a[1][2] * m[1] + a[2][2] * m[2],
    )


@inlined
def product_after(a: Affine, m: Triple, start: Triple) -> Triple:
    """`start` + A m, which takes no more instructions than A m."""
    return (
        start[0] + a[0][0] * m[0] + a[1][0] * m[1] + a[2][0] * m[2],
        start[1] + a[0][1] * m[0] + a[1][1] * m[1] + a[2][1] * m[2],
        start[2] + a[0][2] * m[0] + a[1][2] * m[1] + a[2][2] * m[2],
    )
