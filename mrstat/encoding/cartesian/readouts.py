"""Frequency encoding: from columns in hybrid space to the samples of each readout, by FFT.

    s[n, c, i] = sum_j f_j[n, i] sum_x h_j[n, c, x] exp(-2 pi i kx[i] (x - W // 2) / W)

f_j is the real polynomial of decay term j. Here the vector lanes hold 16 readouts, not 16 columns.
"""

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import (
    FftPlan,
    fft,
    fft_plan,
    pair_at,
    plus,
    positions,
    put_pair,
    times,
)
from mrstat.compute.lanes import LANES, clear, copy
from mrstat.compute.queue import claim, queued
from mrstat.compute.simd import AHEAD, load, look_ahead, transpose
from mrstat.data.voxels import Voxels

Places = tuple[Integer, Integer, Complex]
"""Each block's first column; and for each sample, its position in the spectrum and its phase."""
Scratch = tuple[Real, Real, Real, Real]
"""A line and the FFT's spare; the samples (sample, 2, lane); and the same as (readout, part)."""


class ReadoutEncoding:
    def __init__(
        self, voxels: Voxels, kx: Integer, polynomials: list[Real], order: Integer
    ) -> None:
        """`kx` is (sample,), and each of `polynomials` (1 or readout, sample).

        `order` (readout,) is that of the readouts in hybrid space.
        """
        width, self._order = voxels.shape[1], order
        self._plan = fft_plan(width)
        self._places = (
            voxels.frame().columns[:, 0].copy(),
            positions(self._plan, kx),
            # The FFT has its origin at voxel 0, the model at voxel N // 2.
            np.exp(2j * np.pi * kx * (width // 2) / width).astype(np.complex64),
        )
        stacked = np.array([each[order] if len(each) > 1 else each for each in polynomials]).mT
        padded = np.pad(stacked, ((0, 0), (0, 0), (0, -stacked.shape[2] % LANES)), "edge")
        self._courses = simd.grouped(padded, np.float32)

    def forward(self, hybrids: Real, samples: Complex) -> None:
        """Into `samples` (readout, coil, sample), from one `Hybrid` for each term."""
        self._run(hybrids, samples, adjoint=False)

    def adjoint(self, samples: Complex, hybrids: Real) -> None:
        self._run(hybrids, samples, adjoint=True)

    def _run(self, hybrids: Real, samples: Complex, adjoint: bool) -> None:
        transform, parts = _decode if adjoint else _encode, samples.view(np.float32)
        vectors = -(-parts.shape[2] // LANES)

        def work(queue: Integer) -> None:
            line, spare = simd.scratch("lines", (2, self._plan[1].size + LANES, 2))
            values, rows = simd.scratch("samples", (2, vectors * LANES))
            scratch = line, spare, values.reshape(-1, 2, LANES), rows.reshape(LANES, -1)
            fixed = self._places, self._plan, self._courses, scratch, self._order
            transform(queue, hybrids, *fixed, parts)

        queued(work, np.arange(0, len(samples), LANES))


@kernel
def _encode(
    queue: Integer,
    hybrids: Real,
    places: Places,
    plan: FftPlan,
    polynomials: Real,
    scratch: Scratch,
    order: Integer,
    samples: Real,
) -> None:
    """The `queue` has the first of each vector of readouts, in the `order` of `hybrids`."""
    (lefts, spectrum, phases), (line, spare, values, rows) = places, scratch
    vectors = rows.shape[1] // LANES
    while True:
        first = claim(queue)
        if first < 0:
            return
        polynomial, readouts = polynomials[first // LANES % len(polynomials)], order[first:][:LANES]
        for coil in range(samples.shape[1]):
            for readout in readouts:
                _fetch(samples[readout, coil], 0, vectors)
            clear(values)
            for term in range(len(hybrids)):
                clear(line)
                for block, left in enumerate(lefts):
                    _fetch(
                        hybrids[term, min(block + 2, len(lefts) - 1), coil], 2 * first, 2 * LANES
                    )
                    own = hybrids[term, block, coil]
                    for part in range(2):
                        transpose(own, 2 * first + part, 2, line, 2 * left + part, 2)
                fft(line, spare, plan, False)
                for i in range(spectrum.size):
                    value = times(pair_at(line, spectrum[i], False), phases[i])
                    factor, total = load(polynomial, (term, i)), pair_at(values, i, False)
                    put_pair(values, i, plus(total, value, factor), False)
            for vector in range(vectors):
                transpose(values, vector * LANES, 1, rows, vector, vectors)
            for n, readout in enumerate(readouts):
                copy(rows[n], samples[readout, coil], samples.shape[2])


@inlined
def _fetch(array: Real, first: int, count: int) -> None:
    """Those vectors, which the processor would not see coming."""
    for at in range(first, first + count):
        look_ahead(array, (at - AHEAD,))


@kernel
def _decode(
    queue: Integer,
    hybrids: Real,
    places: Places,
    plan: FftPlan,
    polynomials: Real,
    scratch: Scratch,
    order: Integer,
    samples: Real,
) -> None:
    """The adjoint of `_encode`."""
    (lefts, spectrum, phases), (line, spare, values, rows) = places, scratch
    vectors = rows.shape[1] // LANES
    while True:
        first = claim(queue)
        if first < 0:
            return
        polynomial, readouts = polynomials[first // LANES % len(polynomials)], order[first:][:LANES]
        rows[len(readouts) :] = 0
        for coil in range(samples.shape[1]):
            for n, readout in enumerate(readouts):
                copy(samples[readout, coil], rows[n], samples.shape[2])
            for vector in range(vectors):
                transpose(rows, vector, vectors, values, vector * LANES, 1)
            for term in range(len(hybrids)):
                clear(line)
                for i in range(spectrum.size):
                    value = times(pair_at(values, i, False), phases[i].conjugate())
                    factor, total = load(polynomial, (term, i)), pair_at(line, spectrum[i], False)
                    put_pair(line, spectrum[i], plus(total, value, factor), False)
                fft(line, spare, plan, True)
                for block, left in enumerate(lefts):
                    own = hybrids[term, block, coil]
                    for part in range(2):
                        transpose(line, 2 * left + part, 2, own, 2 * first + part, 2)
