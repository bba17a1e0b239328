"""A vector-valued cubic B-spline on a uniform grid in four dimensions.

    f(x) = sum over knots (a, b, c, d) of B_a(x0) B_b(x1) B_c(x2) B_d(x3) values[a, b, c, d]

An axis with a single knot is constant. Points outside the box take the value at its face.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.arrays import Integer, Real
from mrstat.parallel import blocks, kernel, threaded_each

_CELLS_PER_NODE = 2
# The four B-splines that overlap a cell, as polynomials in the position within it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@dataclass(frozen=True, eq=False)
class Spline:
    values: Real
    """(knot, knot, knot, knot, component) float32"""
    box: Real
    """(4, 2) the ends of each axis."""

    @classmethod
    def from_chebyshev(cls, coefficients: Real, box: Real) -> Self:
        """Fit the tensor Chebyshev series (degree, degree, degree, degree, component)."""
        values = coefficients
        for axis, count in enumerate(coefficients.shape[:4]):
            if count > 1:
                cells = _CELLS_PER_NODE * count
                x = np.linspace(0, 1, 4 * cells + 1)
                first, weights = _weights(x, 0, 1, cells + 3)
                design = np.zeros((x.size, cells + 3))
                np.put_along_axis(design, first[:, None] + np.arange(4), weights[:, 0], axis=1)
                change = np.linalg.lstsq(design, chebyshev.chebvander(2 * x - 1, count - 1))[0]
                values = np.moveaxis(np.tensordot(change, values, (1, axis)), 0, axis)
        return cls(np.ascontiguousarray(values, np.float32), box)

    def leading(self, components: int) -> Self:
        return replace(self, values=np.ascontiguousarray(self.values[..., :components]))

    def evaluate(self, points: Real, along: tuple[int, ...]) -> Real:
        """(point, row, component): f at `points` (4, point), then its derivative `along` axes."""
        out = np.empty((points.shape[1], 1 + len(along), self.values.shape[4]), np.float32)
        orders = np.zeros((1 + len(along), 4), np.int64)
        orders[np.arange(1, len(orders)), list(along)] = 1

        def fill(block: slice) -> None:
            axes = [
                _weights(x, low, high, knots)
                for x, (low, high), knots in zip(
                    points[:, block], self.box, self.values.shape[:4], strict=True
                )
            ]
            first, weights = (np.stack(part, axis=1) for part in zip(*axes, strict=True))
            _evaluate(self.values, first, weights.astype(np.float32), orders, out[block])

        threaded_each(fill, blocks(len(out), 2048))
        return out


def _weights(x: Real, low: float, high: float, knots: int) -> tuple[Integer, Real]:
    """The first knot (point,), and the weights (point, 2, 4) for the value and the derivative."""
    if knots == 1:
        return np.zeros(x.size, np.int64), np.tile([[1.0, 0, 0, 0], [0, 0, 0, 0]], (x.size, 1, 1))
    cells = knots - 3
    position = np.clip((x - low) / (high - low), 0, 1) * cells
    first = np.minimum(position.astype(np.int64), cells - 1)
    powers = np.vander(position - first, 4, increasing=True)
    slopes = powers[:, :3] * [1, 2, 3] @ _CUBIC[1:] * (cells / (high - low))
    return first, np.stack([powers @ _CUBIC, slopes], axis=1)


@kernel
def _evaluate(values: Real, first: Integer, weights: Real, orders: Integer, out: Real) -> None:
    components = values.shape[4]
    span_c, span_d = min(values.shape[2], 4), min(values.shape[3], 4)
    length = span_d * components
    lines = values.reshape(values.shape[0], values.shape[1], values.shape[2], -1)
    # The first two axes are summed once for each of: the value, d/dx0 and d/dx1.
    partial = np.empty((3, span_c, length), np.float32)
    for point in range(len(out)):
        at, w = first[point], weights[point]
        partial[:] = 0
        for a in range(min(values.shape[0], 4)):
            for b in range(min(values.shape[1], 4)):
                plain = w[0, 0, a] * w[1, 0, b]
                along_a, along_b = w[0, 1, a] * w[1, 0, b], w[0, 0, a] * w[1, 1, b]
                for c in range(span_c):
                    line = lines[at[0] + a, at[1] + b, at[2] + c, at[3] * components :]
                    for i in range(length):
                        partial[0, c, i] += plain * line[i]
                        partial[1, c, i] += along_a * line[i]
                        partial[2, c, i] += along_b * line[i]
        out[point] = 0
        for row in range(len(orders)):
            order = orders[row]
            for c in range(span_c):
                for d in range(span_d):
                    weight = w[2, order[2], c] * w[3, order[3], d]
                    line = partial[order[0] + 2 * order[1], c, d * components :]
                    for i in range(components):
                        out[point, row, i] += weight * line[i]
