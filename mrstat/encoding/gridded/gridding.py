"""The non-uniform FFT of a stack of images, whose results each readout mixes in its own way.

    s[n, i] = sum_k U[n, k] sum_r image_k(r) exp(-2 pi i k[n, i] . r)

The images are divided by the transform of a window, transformed on a finer grid, and interpolated
with that window, exp(beta sqrt(1 - t^2)) (Barnett et al., SIAM J. Sci. Comput. 41, 2019). All
images share their points, so one pass serves 16 of them. A library takes a pass for each.
"""

from typing import NamedTuple, Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import plus, positions
from mrstat.compute.parallel import threaded_each
from mrstat.compute.simd import filled, load, store, summed_lanes
from mrstat.encoding.gridded.stacks import Axis, Side, Stack, quick_plan

_TAPS, _FINER = 5, 1.5  # of the window and the grid, for an error below 1e-3
_BETA = 0.97 * np.pi * _TAPS * (1 - 1 / (2 * _FINER))
_STEPS = 4096  # between two grid points, at which the window is tabulated
_BAND = 8  # rows of the grid. Points of bands that are not neighbours touch no row in common.


def _window(distance: Real) -> Real:
    return np.asarray(np.exp(_BETA * (np.sqrt(np.maximum(1 - (2 * distance / _TAPS) ** 2, 0)) - 1)))


_DISTANCES = (np.arange(_STEPS)[:, None] + 0.5) / _STEPS + np.arange(_TAPS) - _TAPS / 2
_WEIGHTS = _window(_DISTANCES).astype(np.float32)


class Gridding(NamedTuple):
    axes: tuple[Axis, Axis]
    bands: list[Integer]
    """(point, 4) uint32 in the order of the grid: the first tap along phase and along read, in
    `_STEPS`, the readout and the sample."""
    shape: tuple[int, int]
    """(readout, sample)"""

    @classmethod
    def of(cls, turns: tuple[Real, Real], shape: tuple[int, int]) -> Self:
        """`turns` (readout, sample) are ky and kx in cycles per voxel, for images of `shape`."""
        axes, sampled = (_axis(shape[0]), _axis(shape[1])), turns[0].shape
        points = np.empty((*sampled, 4), np.uint32)
        points[..., 2], points[..., 3] = np.arange(sampled[0])[:, None], np.arange(sampled[1])
        rows, columns = (axis.plan[1].size for axis in axes)
        for at, size in enumerate((rows, columns)):
            first = np.ceil(turns[at] * (size * _STEPS) - _TAPS * _STEPS / 2).astype(np.int64)
            points[..., at] = (first + _STEPS - 1) % (size * _STEPS)
        points, tiles = points.reshape(-1, 4), columns // _BAND + 1
        band, tile = points[:, :2].T // (_STEPS * _BAND)
        keys = band * tiles + tile
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
        bands = np.split(points.take(order, axis=0), np.cumsum(np.bincount(band))[:-1])
        return cls(axes, bands, (sampled[0], sampled[1]))

    def forward(self, images: Stack, basis: Real) -> Complex:
        """(readout, sample). `basis` is U as (group, readout, 2, lane)."""
        grid = self.axes[0].applied(self.axes[1].applied(images, 2), 1)
        samples = np.empty(self.shape, np.complex64)
        threaded_each(lambda band: _interpolate(grid, band, _WEIGHTS, basis, samples), self.bands)
        return samples

    def adjoint(self, samples: Complex, basis: Real) -> Stack:
        sizes = (axis.spectrum.places.size for axis in self.axes)
        grid = simd.zeros((len(basis), *sizes, 2), np.float32)
        samples = np.ascontiguousarray(samples, np.complex64)
        for apart in (self.bands[::2], self.bands[1::2]):
            threaded_each(lambda band: _spread(grid, band, _WEIGHTS, basis, samples), apart)
        return self.axes[1].applied(self.axes[0].applied(grid, 1, True), 2, True)


def _axis(size: int) -> Axis:
    """Its spectrum goes on past the end of the grid, so that no window has to wrap around."""
    plan, place = quick_plan(max(_FINER * size, 2 * _TAPS)), np.arange(size) - size // 2
    length, distances = plan[1].size, _DISTANCES[32::64].ravel()
    transform = np.cos(2 * np.pi / length * np.outer(place, distances)) @ _window(distances)
    factors = (distances.size / _TAPS / transform).astype(np.float32)
    spectrum = Side.plain(positions(plan, np.arange(length + _TAPS - 1)))
    return Axis(plan, Side(place % length, factors), spectrum)


@kernel
def _interpolate(grid: Stack, points: Integer, weights: Real, basis: Real, out: Complex) -> None:
    zero = filled(grid, 0)
    for at in range(len(points)):
        (y, down), (x, across) = divmod(points[at, 0], _STEPS), divmod(points[at, 1], _STEPS)
        n, re, im = points[at, 2], zero, zero
        for group in range(len(grid)):
            value = zero, zero
            for i in range(_TAPS):
                row = zero, zero
                for j in range(_TAPS):
                    own = load(grid, (group, y + i, x + j, 0)), load(grid, (group, y + i, x + j, 1))
                    row = plus(row, own, weights[_STEPS - 1 - across, j])
                value = plus(value, row, weights[_STEPS - 1 - down, i])
            u_re, u_im = load(basis, (group, n, 0)), load(basis, (group, n, 1))
            re, im = re + value[0] * u_re - value[1] * u_im, im + value[0] * u_im + value[1] * u_re
        out[n, points[at, 3]] = complex(summed_lanes(re), summed_lanes(im))


@kernel
def _spread(grid: Stack, points: Integer, weights: Real, basis: Real, samples: Complex) -> None:
    for at in range(len(points)):
        (y, down), (x, across) = divmod(points[at, 0], _STEPS), divmod(points[at, 1], _STEPS)
        n, sample = points[at, 2], samples[points[at, 2], points[at, 3]]
        for group in range(len(grid)):
            u_re, u_im = load(basis, (group, n, 0)), load(basis, (group, n, 1))
            re = u_re * sample.real + u_im * sample.imag
            im = u_re * sample.imag - u_im * sample.real
            for i in range(_TAPS):
                weight = weights[_STEPS - 1 - down, i]
                row = re * weight, im * weight
                for j in range(_TAPS):
                    real, imaginary = (group, y + i, x + j, 0), (group, y + i, x + j, 1)
                    own = load(grid, real), load(grid, imaginary)
                    own = plus(own, row, weights[_STEPS - 1 - across, j])
                    store(grid, real, own[0])
                    store(grid, imaginary, own[1])
