"""A stack of images, mixed by a Hermitian matrix at each frequency of a periodic grid.

    result_k = sum_j IFFT( T[k, j] FFT(image_j) )

The images stay in their `Frame`, so the lanes hold 16 columns on the way along phase, and 16
frequencies of phase on the way along read. No lane is idle, whatever the number of images.
"""

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import FftPlan, fft, fft_plan, pair_at, plus, positions, put_pair
from mrstat.compute.lanes import LANES, clear
from mrstat.compute.queue import claim, queued
from mrstat.compute.simd import load, streamed, transpose
from mrstat.data.voxels import Voxels

Blocks = tuple[Integer, Integer, Integer, Real]
"""The frame's starts, each row's place along phase, each block's along read, and (row, lane) 1
where there is a voxel."""


class Convolution:
    def __init__(self, voxels: Voxels, plans: tuple[FftPlan, FftPlan], matrices: Real) -> None:
        """`matrices` (vector of phase, read, pair, 1 or 2, lane) are T in the order of the `plans`.

        That is its lower triangle, by real and imaginary part. A single pair serves every image.
        """
        frame, whole = voxels.frame(), voxels.whole
        self._team, self._order = voxels.team, frame.order
        self._plans, self._matrices = plans, matrices
        self._width = int(np.ptp(whole.column)) + 1
        lefts, present = frame.columns[:, 0] - whole.column[0], frame.slots >= 0
        self._blocks = frame.starts, frame.y % plans[0][1].size, lefts, present.astype(np.float32)

    @classmethod
    def by_gains(cls, voxels: Voxels, gains: Real) -> "Convolution":
        """Each image alone, on the voxels' own grid. `gains` are (phase, read), as for NumPy."""
        (rows, columns), plans = gains.shape, (fft_plan(len(gains)), fft_plan(gains.shape[1]))
        down, across = (positions(plan, np.arange(plan[1].size)) for plan in plans)
        shuffled = np.zeros((columns, 1, 1, rows + -rows % LANES))
        shuffled[across[:, None], 0, 0, down] = gains.T / gains.size
        return cls(voxels, plans, simd.grouped(shuffled, np.float32))

    def apply(self, images: Real) -> None:
        """In place, for (row, image, 2, lane) float32."""
        (vectors, columns), count = self._matrices.shape[:2], images.shape[1]
        half_way = simd.zeros((vectors, count, self._width + LANES, 2), np.float32)

        def down(adjoint: bool) -> None:
            def work(queue: Integer) -> None:
                lines = simd.empty((2, vectors * LANES, 2), np.float32)
                _down(queue, self._blocks, self._plans[0], lines, images, half_way, adjoint)

            queued(work, self._order)

        def across(queue: Integer) -> None:
            # One spare point keeps the lines from falling into the same cache sets.
            lines = simd.empty((count + 1, max(columns, 2 * count) + 1, 2), np.float32)
            _across(queue, self._matrices, self._plans[1], lines, half_way)

        down(False)
        self._team.summed_in_place(half_way)
        queued(across, np.arange(vectors))
        down(True)


@kernel
def _down(
    queue: Integer,
    blocks: Blocks,
    plan: FftPlan,
    lines: Real,
    images: Real,
    half_way: Real,
    adjoint: bool,
) -> None:
    """To `half_way` (vector of phase, image, column, 2, lane), or back. `lines` is scratch."""
    (starts, places, lefts, present), line = blocks, lines[0]
    while True:
        block = claim(queue)
        if block < 0:
            return
        rows = range(starts[block], starts[block + 1])
        for k in range(images.shape[1]):
            if not adjoint:
                clear(line)
                for row in rows:
                    put_pair(line, places[row], pair_at(images[row], k, False), False)
                fft(line, lines[1], plan, False)
            for vector in range(len(half_way)):
                for part in range(2):
                    here, there = 2 * LANES * vector + part, 2 * lefts[block] + part
                    if adjoint:
                        transpose(half_way[vector, k], there, 2, line, here, 2)
                    else:
                        transpose(line, here, 2, half_way[vector, k], there, 2)
            if adjoint:
                fft(line, lines[1], plan, True)
                for row in rows:
                    (re, im), kept = pair_at(line, places[row], False), load(present, (row,))
                    put_pair(images[row], k, (re * kept, im * kept), False)


@kernel
def _across(queue: Integer, matrices: Real, plan: FftPlan, lines: Real, half_way: Real) -> None:
    """In place. `lines` (image + 1, point, 2, lane) is scratch."""
    count, width = half_way.shape[1], half_way.shape[2] - LANES
    spare = lines[count]
    while True:
        vector = claim(queue)
        if vector < 0:
            return
        for k in range(count):
            own, line = half_way[vector, k], lines[k]
            for x in range(width):
                put_pair(line, x, pair_at(own, x, False), False)
            clear(line[width:])
            fft(line, spare, plan, False)
        for at in range(matrices.shape[1]):
            for k in range(count):
                put_pair(spare, k, pair_at(lines[k], at, False), False)
            _mix(matrices[vector, at], spare[:count], spare[count:])
            for k in range(count):
                put_pair(lines[k], at, pair_at(spare, count + k, False), False)
        for k in range(count):
            own, line = half_way[vector, k], lines[k]
            fft(line, spare, plan, True)
            for x in range(width):
                put_pair(own, x, pair_at(line, x, False), False)


@inlined
def _mix(matrix: Real, given: Real, out: Real) -> None:
    """Each entry below the diagonal also serves its mirror image."""
    (pairs, parts), at = matrix.shape[:2], 0
    for k in range(len(given)):
        own, earlier = pair_at(given, k, False), k * (pairs > 1)
        diagonal = streamed(matrix, ((at + earlier) * parts,))
        total = own[0] * diagonal, own[1] * diagonal
        for j in range(earlier):
            (re, im), real = pair_at(given, j, False), streamed(matrix, ((at + j) * parts,))
            total, other = plus(total, (re, im), real), plus(pair_at(out, j, False), own, real)
            if parts > 1:
                imaginary = streamed(matrix, (2 * (at + j) + 1,))
                total = plus(total, (0 - im, re), imaginary)
                other = plus(other, (own[1], 0 - own[0]), imaginary)
            put_pair(out, j, other, False)
        put_pair(out, k, total, False)
        at += earlier + (pairs > 1)
