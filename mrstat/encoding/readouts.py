"""Frequency encoding: from columns in hybrid space to the samples of each readout, by FFT.

    s[n, c, i] = f[n, i] sum_x h[n, c, x] exp(-2 pi i kx[i] (x - W // 2) / W)

The factor f is real. Here the vector lanes hold 16 readouts, where they held columns before.
"""

import numpy as np

from mrstat import simd
from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.columns import Hybrid
from mrstat.encoding.lane_fft import FftPlan, fft, fft_plan, positions
from mrstat.encoding.lanes import LANES, clear
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import blocks, kernel, threaded_each

_READOUTS = 8 * LANES  # that one thread transforms at a time

Places = tuple[Integer, Integer]
"""In the transform's line: (block, lane) each column, or -1, and (sample,) each frequency."""


class ReadoutEncoding:
    def __init__(self, voxels: Voxels, kx: Integer) -> None:
        """`kx` is (sample,)."""
        width = voxels.shape[1]
        self._plan = fft_plan(width)
        columns = np.array([block.first_column + np.arange(LANES) for block in voxels.blocks])
        self._places = (
            np.where(columns < width, (columns - width // 2) % width, -1),
            positions(self._plan, kx),
        )

    def add(self, hybrid: Hybrid, factor: Real, samples: Complex) -> None:
        """To `samples` (readout, coil, sample). `factor` is (1 or readout, sample)."""
        self._run(hybrid, factor, samples, adjoint=False)

    def adjoint(self, samples: Complex, factor: Real) -> Hybrid:
        readouts, coils = samples.shape[:2]
        hybrid = simd.empty((len(self._places[0]), coils, readouts + 1, 2), np.float32)
        hybrid[:, :, -1] = 0
        self._run(hybrid, factor, samples, adjoint=True)
        return hybrid

    def _run(self, hybrid: Hybrid, factor: Real, samples: Complex, adjoint: bool) -> None:
        factor, parts = np.ascontiguousarray(factor, np.float32), samples.view(np.float32)
        transform = _decode if adjoint else _encode

        def work(part: slice) -> None:
            line = simd.empty((2, self._plan[1].size, 2), np.float32)
            transform(hybrid, self._places, self._plan, line, factor, parts, part.start, part.stop)

        threaded_each(work, blocks(len(samples), _READOUTS))


@kernel
def _encode(
    hybrid: Hybrid,
    places: Places,
    plan: FftPlan,
    scratch: Real,
    factor: Real,
    samples: Real,
    start: int,
    stop: int,
) -> None:
    (columns, frequencies), line = places, scratch[0]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for coil in range(samples.shape[1]):
            clear(line)
            for block in range(len(columns)):
                for column in range(LANES):
                    x = columns[block, column]
                    for n in range(count if x >= 0 else 0):
                        line[x, 0, n] = hybrid[block, coil, first + n, 0, column]
                        line[x, 1, n] = hybrid[block, coil, first + n, 1, column]
            fft(line, scratch[1], plan, False)
            for n in range(count):
                weights, out = factor[(first + n) % len(factor)], samples[first + n, coil]
                for i in range(frequencies.size):
                    at = np.uint64(frequencies[i])
                    out[2 * i] += weights[i] * line[at, 0, n]
                    out[2 * i + 1] += weights[i] * line[at, 1, n]


@kernel
def _decode(
    hybrid: Hybrid,
    places: Places,
    plan: FftPlan,
    scratch: Real,
    factor: Real,
    samples: Real,
    start: int,
    stop: int,
) -> None:
    (columns, frequencies), line = places, scratch[0]
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for coil in range(samples.shape[1]):
            clear(line)
            for n in range(count):
                weights, given = factor[(first + n) % len(factor)], samples[first + n, coil]
                for i in range(frequencies.size):
                    at = np.uint64(frequencies[i])
                    line[at, 0, n] += weights[i] * given[2 * i]
                    line[at, 1, n] += weights[i] * given[2 * i + 1]
            fft(line, scratch[1], plan, True)
            for block in range(len(columns)):
                for column in range(LANES):
                    x = max(columns[block, column], 0)  # a lane past the edge holds no voxel
                    for n in range(count):
                        hybrid[block, coil, first + n, 0, column] = line[x, 0, n]
                        hybrid[block, coil, first + n, 1, column] = line[x, 1, n]
