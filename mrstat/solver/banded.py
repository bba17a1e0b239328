"""Cholesky factors of a symmetric banded matrix that is made of independent blocks.

Storage is by upper rows: entry (i, i + j) of the matrix is `band[i, j]`. With A = R^T R, the factor
replaces it in place, its diagonal inverted. LAPACK would do each block as well, but holds the
interpreter lock and fails on a pivot that rounding has made negative.
"""

import numpy as np

from mrstat.arrays import Real
from mrstat.parallel import kernel, threaded_each

_SMALLEST_PIVOT = 1e-6  # of the diagonal entry


class BandedCholesky:
    def __init__(self, band: Real, blocks: list[slice]) -> None:
        """Factor `band` (unknown, width) in place. No entry may link two of `blocks`."""
        self._factor, self._blocks = band, blocks
        threaded_each(lambda block: _factor(band[block]), blocks)

    def solve(self, right: Real) -> Real:
        """A^-1 `right` (unknown,)."""
        result = np.array(right, self._factor.dtype)
        threaded_each(lambda block: _solve(self._factor[block], result[block]), self._blocks)
        return result


@kernel
def _factor(band: Real) -> None:
    count, width = band.shape
    floor = _SMALLEST_PIVOT * band[:, 0]
    for i in range(count):
        row = band[i]
        row[0] = 1 / np.sqrt(max(row[0], floor[i], 1e-30))
        for j in range(1, width):
            row[j] *= row[0]
        for j in range(1, min(width, count - i)):
            below, rest, factor = band[i + j], row[j:], row[j]
            for k in range(width - j):
                below[k] -= factor * rest[k]


@kernel
def _solve(factor: Real, x: Real) -> None:
    count, width = factor.shape
    for i in range(count):
        x[i] *= factor[i, 0]
        row, rest, known = factor[i, 1:], x[i + 1 :], x[i]
        for j in range(min(width - 1, rest.size)):
            rest[j] -= known * row[j]
    for i in range(count - 1, -1, -1):
        row, rest, total = factor[i, 1:], x[i + 1 :], x[i]
        for j in range(min(width - 1, rest.size)):
            total -= row[j] * rest[j]
        x[i] = total * factor[i, 0]
