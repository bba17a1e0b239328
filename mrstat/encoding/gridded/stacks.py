"""Stacks of images with one image in each vector lane, and their FFT along one axis."""

from typing import NamedTuple, Self, TypeAlias

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import FftPlan, fft, fft_plan, pair_at, plus, put_pair
from mrstat.compute.lanes import LANES, clear
from mrstat.compute.parallel import blocks, threaded_each

Stack: TypeAlias = Real
"""(group, phase, read, 2, lane) by real and imaginary part."""

_LINES = 48  # that one thread transforms at a time


def in_lanes(values: Complex) -> Real:
    """(group, ..., 2, lane) from (image, ...), with zeros in the spare lanes."""
    lanes = simd.zeros((-(-len(values) // LANES), *values.shape[1:], 2), np.float32)
    for group, part in zip(lanes, blocks(len(values), LANES), strict=True):
        own, count = np.moveaxis(values[part], 0, -1), part.stop - part.start
        group[..., 0, :count], group[..., 1, :count] = own.real, own.imag
    return lanes


def from_lanes(lanes: Real, count: int) -> Complex:
    """The first `count` images, as `in_lanes` takes them."""
    values = np.empty((count, *lanes.shape[1:-2]), np.complex64)
    for group, part in zip(lanes, blocks(count, LANES), strict=False):
        own = np.moveaxis(group[..., : part.stop - part.start], -1, 0)
        values[part].real, values[part].imag = own[..., 0], own[..., 1]
    return values


class Side(NamedTuple):
    """The points of a stack before or after a transform."""

    places: Integer
    """(point,) in the FFT's line. Several may share one."""
    factors: Real
    """(point,) float32"""

    @classmethod
    def plain(cls, places: Integer) -> Self:
        return cls(places, np.ones(places.size, np.float32))


class Axis(NamedTuple):
    plan: FftPlan
    image: Side
    spectrum: Side

    def applied(self, stack: Stack, axis: int, adjoint: bool = False) -> Stack:
        """Along phase for `axis` 1, and along read for 2."""
        source, target = (self.spectrum, self.image) if adjoint else (self.image, self.spectrum)
        shape = list(stack.shape[:-1])
        shape[axis] = target.places.size
        result = simd.empty(tuple(shape), np.float32)

        def work(task: tuple[int, slice]) -> None:
            (group, lines), scratch = task, simd.empty((2, self.plan[1].size, 2), np.float32)
            arrays, sides = (stack[group], result[group]), (*source, *target)
            _along(arrays, sides, self.plan, scratch, lines.start, lines.stop, axis == 2, adjoint)

        runs = blocks(shape[3 - axis], _LINES)
        threaded_each(work, [(group, lines) for group in range(len(stack)) for lines in runs])
        return result


def quick_plan(least: float, step: int = 1) -> FftPlan:
    """For the first multiple of `step` from `least` on that has no prime factor above 7."""
    length = step * int(np.ceil(least / step))
    while (plan := fft_plan(length))[0].max() > 8:
        length += step
    return plan


@kernel
def _along(
    arrays: tuple[Real, Real],
    sides: tuple[Integer, Real, Integer, Real],
    plan: FftPlan,
    scratch: Real,
    first: int,
    stop: int,
    along_read: bool,
    adjoint: bool,
) -> None:
    (source, target), (into, before, out_of, after), line = arrays, sides, scratch[0]
    for number in range(first, stop):
        clear(line)
        for at in range(into.size):
            y, x = (number, at) if along_read else (at, number)
            total = plus(pair_at(line, into[at], False), pair_at(source[y], x, False), before[at])
            put_pair(line, into[at], total, False)
        fft(line, scratch[1], plan, adjoint)
        for at in range(out_of.size):
            y, x = (number, at) if along_read else (at, number)
            re, im = pair_at(line, out_of[at], False)
            put_pair(target[y], x, (re * after[at], im * after[at]), False)
