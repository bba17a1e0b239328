"""A vector-valued cubic B-spline on a uniform grid in five dimensions.

    f(x) = sum over knots (a, ..., e) of B_a(x0) ... B_e(x4) values[a, ..., e]

An axis with a single knot is constant. Points outside the box take the value at its face.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.compute import simd
from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lanes import LANES
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import Vector, filled, load, store

AXES = 5
_CELLS_PER_NODE = 2
# The four B-splines that overlap a cell, as polynomials in the position within it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6

Axes = tuple[Integer, Integer, Integer, Integer, Real]
"""From the outermost sum on: the axis, its knots, their stride, the row that takes its slope or 0
for none, and its ends."""


@dataclass(frozen=True, eq=False)
class Spline:
    values: Real
    """(group, knot, ..., knot, lane) float32: the components, in whole vectors."""
    components: int
    box: Real
    """(axis, 2) the ends of each axis."""
    _ways: dict[tuple[int, ...], tuple[Real, Real, Axes]] = field(default_factory=dict, init=False)

    @classmethod
    def from_chebyshev(cls, coefficients: Real, box: Real) -> Self:
        """Fit the tensor Chebyshev series (degree, ..., degree, component)."""
        components, lanes = coefficients.shape[AXES], simd.lanes(np.float32)
        padded = np.pad(coefficients, [*[(0, 0)] * AXES, (0, -components % lanes)])
        values = simd.grouped(padded, np.float32)
        # From the last axis, so that the largest products have the longest rows.
        for axis, count in reversed([*enumerate(coefficients.shape[:AXES])]):
            if count > 1:
                cells = _CELLS_PER_NODE * count if count > 4 else 1  # which holds a cubic exactly
                x, design = _sampled(cells)
                change = np.linalg.lstsq(design, chebyshev.chebvander(2 * x - 1, count - 1))[0]
                values = _along(axis, change, values)
        return cls(values, components, box)

    @property
    def knots(self) -> tuple[int, ...]:
        """Along each axis."""
        return tuple(self.values.shape[1:-1])

    def leading(self, components: int) -> Self:
        return replace(self, components=components)

    def turned(self, axes: Real) -> Self:
        """With the components times `axes` (component, new component)."""
        lanes = self.values.shape[-1]
        padded = np.pad(axes, [(0, -size % lanes) for size in axes.shape])
        matrix = simd.grouped(padded, np.float32)
        values = simd.empty((len(matrix), *self.knots), np.float32)
        old, new = (each.reshape(len(each), -1, lanes) for each in (self.values, values))
        parts = blocks(old.shape[1], 8192)
        threaded_each(lambda part: _turn(old, matrix, part.start, part.stop, new), parts)
        return replace(self, values=values, components=axes.shape[1])

    def plus(self, other: "Spline") -> Self:
        """The sum, on this spline's knots and with its components."""
        groups = -(-self.components // self.values.shape[-1])
        values = other.values[:groups]
        for axis, knots in reversed([*enumerate(self.knots)]):
            if knots > 1:
                x, design = _sampled(knots - 3)
                (low, high), (first, last) = self.box[axis], other.box[axis]
                x = np.clip((low + x * (high - low) - first) / (last - first or 1), 0, 1)
                change = np.linalg.lstsq(design, _design(x, values.shape[1 + axis]))[0]
                values = _along(axis, change, values)
        total = simd.empty(values.shape[:-1], np.float32)
        return replace(self, values=np.add(values, self.values[:groups], out=total))

    def smoothed(self, axis: int, width: float) -> Self:
        """Waves of 2 pi `width` along `axis` are halved, and shorter ones all but removed.

        The third derivative is penalised, so a parabola stays as it is.
        """
        knots, groups = self.values.shape[1 + axis], -(-self.components // self.values.shape[-1])
        reach = width * (knots - 3) / (np.ptp(self.box[axis]) or 1)
        if reach < 0.5:  # the knots hold no wave that short
            return self
        design, differences = _sampled(knots - 3)[1], np.diff(np.eye(knots), 3, axis=0)
        gram = design.T @ design / 4
        change = np.linalg.solve(gram + reach**6 * differences.T @ differences, gram)
        return replace(self, values=_along(axis, change, self.values[:groups]))

    def evaluate(self, points: Real, along: tuple[int, ...]) -> Real:
        """(point, row, component): f at `points` (axis, point), then its slopes `along` axes.

        Zeros fill the components up to whole vectors.
        """
        if along not in self._ways:
            self._ways[along] = self._way(along)
        values, kept, axes = self._ways[along]
        out = simd.empty((points.shape[1], 1 + len(along), len(kept)), np.float32)
        points = np.ascontiguousarray(points, float)

        def fill(block: slice) -> None:
            weights = np.zeros((AXES, 2, 4), np.float32)
            _evaluate(values, kept, axes, points, block.start, weights, out[block])

        threaded_each(fill, blocks(len(out), 4096))
        return out.reshape(*out.shape[:2], kept.size)

    def _way(self, along: tuple[int, ...]) -> tuple[Real, Real, Axes]:
        knots, lanes = np.array(self.knots), self.values.shape[-1]
        groups = -(-self.components // lanes)
        kept = simd.grouped(np.arange(groups * lanes) < self.components, np.float32)
        rows = np.array([1 + along.index(axis) if axis in along else 0 for axis in range(AXES)])
        strides = np.array(self.values.strides[1:-1]) // simd.BYTES * (knots > 1)
        # The innermost sum is the most frequent, so it takes an axis that needs no slope.
        order = np.lexsort((rows == 0, knots > 1))
        axes = order, knots[order], strides[order], rows[order], self.box[order]
        return self.values.reshape(len(self.values), -1, lanes), kept, axes


def interpolant(values: Real, points: list[Real]) -> Real:
    """The tensor Chebyshev series through `values` (node, ..., node, component) at `points`."""
    for axis, x in enumerate(points):
        inverse = np.linalg.inv(chebyshev.chebvander(x, x.size - 1))
        values = np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
    return values


def _sampled(cells: int) -> tuple[Real, Real]:
    """Four points in each cell, from 0 to 1, and the B-splines (point, knot) there."""
    x = np.linspace(0, 1, 4 * cells + 1)
    return x, _design(x, cells + 3)


def _design(x: Real, knots: int) -> Real:
    """(point, knot) the B-splines at `x` from 0 to 1."""
    if knots == 1:
        return np.ones((x.size, 1))
    cells = knots - 3
    first = np.minimum((x * cells).astype(int), cells - 1)
    weights = np.vander(x * cells - first, 4, increasing=True) @ _CUBIC
    design = np.zeros((x.size, cells + 3))
    np.put_along_axis(design, first[:, None] + np.arange(4), weights, axis=1)
    return design


def _along(axis: int, change: Real, values: Real) -> Real:
    """A spline's `values`, with the matrix `change` applied along one of its axes."""
    before, after = values.shape[: axis + 1], values.shape[axis + 2 :]
    changed = simd.empty((*before, len(change), *after[:-1]), np.float32)
    source, target = (a.reshape(math.prod(before), -1, math.prod(after)) for a in (values, changed))
    np.matmul(change.astype(np.float32), source, out=target)
    return changed


@kernel
def _turn(old: Real, matrix: Real, start: int, stop: int, new: Real) -> None:
    """For those knots of (group, knot, lane). `matrix` is (new group, old component, lane)."""
    lanes = old.shape[2]
    for first in range(start, stop, 4):
        knots = first, min(first + 1, stop - 1), min(first + 2, stop - 1), min(first + 3, stop - 1)
        for group in range(len(new)):
            a = b = c = d = filled(new, 0)
            for k in range(np.uint64(matrix.shape[1] // lanes)):
                own = old[k, knots[0]], old[k, knots[1]], old[k, knots[2]], old[k, knots[3]]
                for i in range(np.uint64(LANES)):
                    row = load(matrix, (group, k * lanes + i))
                    a, b = a + row * own[0][i], b + row * own[1][i]
                    c, d = c + row * own[2][i], d + row * own[3][i]
            for at, total in enumerate((a, b, c, d)):
                store(new, (group, knots[at]), total)


@kernel
def _evaluate(
    values: Real, kept: Real, axes: Axes, points: Real, first: int, w: Real, out: Real
) -> None:
    """For the `points` from `first` on. `w` (axis, 2, 4) is zeroed scratch."""
    _, knots, strides, rows, _ = axes
    zero = filled(values, 0)
    for point in range(len(out)):
        corner = _weigh(axes, points, first + point, w)
        for group in range(out.shape[2]):
            value = along_0 = along_1 = along_2 = along_3 = along_4 = zero
            for a in range(min(knots[0], 4)):
                for b in range(min(knots[1], 4)):
                    for c in range(min(knots[2], 4)):
                        start = corner + a * strides[0] + b * strides[1] + c * strides[2]
                        plain = by_3 = by_4 = zero
                        for d in range(4):
                            at = start + d * strides[3]
                            line = _line(values, group, at, strides[4], w, 0)
                            plain, by_3 = plain + line * w[3, 0, d], by_3 + line * w[3, 1, d]
                            if rows[4]:
                                by_4 += _line(values, group, at, strides[4], w, 1) * w[3, 0, d]
                        outer = w[0, 0, a] * w[1, 0, b] * w[2, 0, c]
                        value += plain * outer
                        along_0 += plain * (w[0, 1, a] * w[1, 0, b] * w[2, 0, c])
                        along_1 += plain * (w[0, 0, a] * w[1, 1, b] * w[2, 0, c])
                        along_2 += plain * (w[0, 0, a] * w[1, 0, b] * w[2, 1, c])
                        along_3 += by_3 * outer
                        along_4 += by_4 * outer
            mask = load(kept, (group,))
            for axis, total in enumerate((along_0, along_1, along_2, along_3, along_4)):
                store(out, (point, rows[axis], group), total * mask)
            store(out, (point, 0, group), value * mask)  # last, over the slopes that are not wanted


@inlined
def _weigh(axes: Axes, points: Real, point: int, w: Real) -> int:
    """Fills `w` with the B-splines and their slopes, and returns the place of the first knot."""
    (order, knots, strides, _, box), corner = axes, 0
    for axis in range(AXES):
        w[axis, 0, 0], cells = 1, knots[axis] - 3
        if cells > 0:
            density = cells / (box[axis, 1] - box[axis, 0])
            position = min(max((points[order[axis], point] - box[axis, 0]) * density, 0), cells)
            first = max(min(int(position), cells - 1), 0)
            corner, t = corner + first * strides[axis], position - first
            for i in range(4):
                constant, linear, square, cube = (
                    _CUBIC[0, i],
                    _CUBIC[1, i],
                    _CUBIC[2, i],
                    _CUBIC[3, i],
                )
                w[axis, 0, i] = constant + t * (linear + t * (square + t * cube))
                w[axis, 1, i] = density * (linear + t * (2 * square + 3 * t * cube))
    return corner


@inlined
def _line(values: Real, group: int, at: int, step: int, w: Real, slope: int) -> Vector:
    """The sum along the last axis."""
    return (
        load(values, (group, at)) * w[4, slope, 0]
        + load(values, (group, at + step)) * w[4, slope, 1]
        + load(values, (group, at + 2 * step)) * w[4, slope, 2]
        + load(values, (group, at + 3 * step)) * w[4, slope, 3]
    )
