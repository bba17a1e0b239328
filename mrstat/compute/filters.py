"""Filters on images, as SciPy's `ndimage` has them.

Importing any part of SciPy takes a tenth of a Cartesian slice's whole time, and these are all that
such a slice needs of it, unless it is of a brain.
"""

import functools
import math
from typing import Literal

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.compute.compiling import kernel

Edge = Literal["symmetric", "wrap", "constant"]
"""How an image goes on beyond its ends, as for `np.pad`."""

_REACH = 4  # standard deviations
_RUN = 1024  # sums that stay in the first cache


def blurred(
    image: Complex, width: float, axes: tuple[int, ...] = (0, 1), edge: Edge = "symmetric"
) -> Complex:
    """By a Gaussian whose standard deviation is `width` voxels."""
    radius = int(_REACH * width + 0.5)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return _convolved(image, weights / weights.sum(), axes, edge)


def averaged(image: Real) -> Real:
    """The mean of each 3 x 3 voxels, along the last two axes."""
    return _convolved(image, np.full(3, 1 / 3), (-2, -1), "symmetric")


def _convolved(image: Complex, weights: Real, axes: tuple[int, ...], edge: Edge) -> Complex:
    for axis in axes:
        size = image.shape[axis]
        lines = np.ascontiguousarray(image).reshape(math.prod(image.shape[:axis]), size, -1)
        lines, out = lines.view(image.real.dtype), np.empty_like(lines)
        sources = np.pad(np.arange(1, size + 1), weights.size // 2, edge) - 1
        padded = np.zeros((sources.size, lines.shape[2]), lines.dtype)
        sums = out.view(lines.dtype).reshape(len(lines), -1)
        _convolve(lines, sources, weights.astype(lines.dtype), padded.ravel(), sums)
        image = out.reshape(image.shape)
    return image


@kernel
def _convolve(lines: Real, sources: Integer, weights: Real, padded: Real, out: Real) -> None:
    """Along the places of `lines` (line, place, item). `out` has its last two axes as one.

    `padded` is zeroed room for one line at the places `sources`, in which -1 is outside.
    """
    items = lines.shape[2]
    for n in range(len(lines)):
        for at, source in enumerate(sources):
            own, given = padded[at * items :], lines[n, max(source, 0)]
            for i in range(items * (source >= 0)):
                own[i] = given[i]
        for first in range(0, out.shape[1], _RUN):
            sums = out[n, first : first + _RUN]
            for i in range(sums.size):
                sums[i] = 0
            for at, weight in enumerate(weights):
                shifted = padded[first + at * items :]
                for i in range(sums.size):
                    sums[i] += weight * shifted[i]


def largest_near(values: Real, reach: int) -> Real:
    """Within `reach` places along the last axis."""
    padded = np.pad(values, [*[(0, 0)] * (values.ndim - 1), (reach, reach)], "edge")
    shifts = (padded[..., at : at + values.shape[-1]] for at in range(2 * reach + 1))
    return functools.reduce(np.maximum, shifts)


def dilated(mask: Boolean, steps: int) -> Boolean:
    """With every voxel that is within that many `steps` along rows and columns."""
    for _ in range(steps):
        mask = largest_near(mask, 1) | largest_near(mask.T, 1).T
    return mask


def without_holes(mask: Boolean) -> Boolean:
    """With every voxel that `mask` cuts off from the border, along rows and columns."""
    gaps = np.pad(~mask, 1, constant_values=True)
    runs = [np.cumsum(~gaps).reshape(gaps.shape), np.cumsum(~gaps.T).reshape(gaps.T.shape).T]
    outside, count = np.zeros_like(gaps), 0
    outside[0] = True
    while count < (count := int(outside.sum())):
        for run in runs:  # the border joins each row to the next, and is outside anyway
            reached = np.zeros(run.max() + 1, bool)
            reached[run[outside]] = True
            outside = reached[run] & gaps
    return ~outside[1:-1, 1:-1]
