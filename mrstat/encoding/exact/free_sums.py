"""The direct sums of `LineSums` for any trajectory, with samples in the vector lanes.

From one row of the image to the next, a sample's encoding turns by a fixed angle. So within a
column each term takes a multiplication, not an exponential.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import Pair, times
from mrstat.compute.simd import filled, load, store
from mrstat.data.trajectory import Trajectory

_LANES = simd.lanes(float)


@dataclass(frozen=True, eq=False)
class Paths:
    """A trajectory in whole vectors."""

    samples: int
    turns: Real
    """(readout, group, 2, 2, lane) the encoding of one step along read and along phase."""
    centre: tuple[int, int]
    """The column and the row at the origin."""
    timings: Real
    """(timing, sample) the distinct rows of times, padded."""
    timing: Integer
    """(readout,)"""

    @classmethod
    def of(cls, trajectory: Trajectory, shape: tuple[int, int]) -> Self:
        readouts, samples = trajectory.shape
        k = np.broadcast_arrays(trajectory.kx / shape[1], trajectory.ky / shape[0], trajectory.time)
        turns = _vectors(np.exp(-2j * np.pi * np.stack(k[:2], axis=1)))
        timings, timing = np.unique(
            np.broadcast_to(trajectory.time, (len(trajectory.time), samples)),
            axis=0,
            return_inverse=True,
        )
        timings = np.pad(timings, ((0, 0), (0, -samples % _LANES)))
        return cls(
            samples, turns, (shape[1] // 2, shape[0] // 2), timings, np.resize(timing, readouts)
        )


def _vectors(values: Complex) -> Real:
    """(a, group, b, 2, lane) from (a, b, sample)."""
    padded = np.pad(values, ((0, 0), (0, 0), (0, -values.shape[2] % _LANES)))
    groups = padded.reshape(*values.shape[:2], -1, _LANES).transpose(0, 2, 1, 3)
    return np.ascontiguousarray(np.stack([groups.real, groups.imag], axis=3), float)


class FreeSums:
    def __init__(
        self, paths: Paths, column: Integer, row: Integer, rate: Complex, coils: Complex
    ) -> None:
        self._paths, self._coils = paths, np.ascontiguousarray(coils, complex)
        self._places = np.stack([column - paths.centre[0], row - paths.centre[1]], axis=1)
        self._decay = _vectors(np.exp(-paths.timings[:, None] * rate[:, None]))

    def forward(self, amplitude: Complex, ramp: Complex | None) -> Complex:
        both = np.stack([amplitude, 0 * amplitude if ramp is None else ramp], axis=2, dtype=complex)
        out = simd.zeros((*self._paths.turns.shape[:2], self._coils.shape[1], 2), float)
        self._run(np.ascontiguousarray(both.transpose(1, 0, 2)), out, adjoint=False)
        samples = (out[..., 0, :] + 1j * out[..., 1, :]).transpose(0, 2, 1, 3)
        return np.ascontiguousarray(
            samples.reshape(*samples.shape[:2], -1)[..., : self._paths.samples]
        )

    def adjoint(self, samples: Complex) -> tuple[Complex, Complex]:
        both = np.zeros((len(samples), len(self._places), 2), complex)
        self._run(both, _vectors(samples), adjoint=True)
        return both[..., 0].T, both[..., 1].T

    def _run(self, both: Complex, samples: Real, adjoint: bool) -> None:
        paths, sums = self._paths, simd.zeros((len(self._places), 4), float)
        timing = paths.timing, paths.timings.reshape(len(paths.timings), -1, _LANES), self._decay
        _sums(paths.turns, timing, self._places, self._coils, both, samples, sums, adjoint)


@kernel
def _sums(
    turns: Real,
    timing: tuple[Integer, Real, Real],
    places: Integer,
    coils: Complex,
    both: Complex,
    samples: Real,
    sums: Real,
    adjoint: bool,
) -> None:
    """Between `both` (readout, voxel, 2) and `samples` (readout, group, coil, 2, lane)."""
    which, instants, decay = timing
    for n in range(len(turns)):
        for group in range(turns.shape[1]):
            across = load(turns, (n, group, 0, 0)), load(turns, (n, group, 0, 1))
            down = load(turns, (n, group, 1, 0)), load(turns, (n, group, 1, 1))
            time, phase = load(instants, (which[n], group)), down
            for v in range(len(places)):
                if v and places[v, 0] == places[v - 1, 0] and places[v, 1] == places[v - 1, 1] + 1:
                    phase = _product(phase, down)
                else:
                    phase = _product(_power(across, places[v, 0]), _power(down, places[v, 1]))
                left = load(decay, (which[n], group, v, 0)), load(decay, (which[n], group, v, 1))
                term = _product(phase, left)
                if adjoint:
                    _collect(samples, n, group, coils, v, term, time, sums)
                    continue
                size, slope = both[n, v, 0], both[n, v, 1]
                term = _product(
                    term, (size.real + time * slope.real, size.imag + time * slope.imag)
                )
                for coil in range(coils.shape[1]):
                    re, im = times(term, coils[v, coil])
                    store(samples, (n, group, coil, 0), load(samples, (n, group, coil, 0)) + re)
                    store(samples, (n, group, coil, 1), load(samples, (n, group, coil, 1)) + im)
        for v in range(len(places) * adjoint):
            for part in range(2):
                for lane in range(_LANES):
                    both[n, v, part] += complex(
                        sums[v, 2 * part, lane], sums[v, 2 * part + 1, lane]
                    )
                store(sums, (v, 2 * part), 0.0)
                store(sums, (v, 2 * part + 1), 0.0)


@inlined
def _collect(
    samples: Real, n: int, group: int, coils: Complex, v: int, term: Pair, time: Real, sums: Real
) -> None:
    re = im = filled(sums, 0)
    for coil in range(coils.shape[1]):
        value = load(samples, (n, group, coil, 0)), load(samples, (n, group, coil, 1))
        more = times(value, coils[v, coil].conjugate())
        re, im = re + more[0], im + more[1]
    re, im = _product((re, im), (term[0], 0 - term[1]))
    store(sums, (v, 0), load(sums, (v, 0)) + re)
    store(sums, (v, 1), load(sums, (v, 1)) + im)
    store(sums, (v, 2), load(sums, (v, 2)) + re * time)
    store(sums, (v, 3), load(sums, (v, 3)) + im * time)


@inlined
def _product(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _power(base: Pair, exponent: int) -> Pair:
    """Of a number on the unit circle."""
    result, left = (base[0] * 0 + 1, base[0] * 0), abs(exponent)
    base = base[0], base[1] * (1 if exponent > 0 else -1)
    while left:
        if left % 2:
            result = _product(result, base)
        base, left = _product(base, base), left // 2
    return result
