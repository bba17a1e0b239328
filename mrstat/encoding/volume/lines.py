"""Cartesian lines of a volume, in any order and at any ky and kz.

    h[n, c, x] = sum_k U[n, k] FFT_yz( S_c image_k )[ky(n), kz(n)]

Each position x along the readout is a problem of its own, so the vector lanes hold 16 of them.
"""

import copy
from typing import Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import FftPlan, fft, pair_at, plus, positions, put_pair, streamed_pair
from mrstat.compute.lanes import LANES, clear
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.queue import claim, queued
from mrstat.compute.simd import filled
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian.readouts import ReadoutEncoding
from mrstat.encoding.volume import transform
from mrstat.encoding.volume.encoding import Images, Normal, by_image
from mrstat.encoding.volume.transform import Plans, Rows, Workspace, along_z, back_along_z

Sampling = tuple[Real, Integer, Integer]
"""For readouts in the order of the spectrum: U (rank, readout, 1 or 2) by its real and imaginary
part, the first (position + 1,) at each position along y, and each one's position along z."""


class LineEncoding:
    def __init__(
        self, voxels: Voxels, sensitivities: Complex, basis: Complex, trajectory: Trajectory
    ) -> None:
        """`sensitivities` is (voxel, coil), and `basis` (readout, rank)."""
        assert trajectory.kz is not None
        self._voxels, self._rows, lines = voxels, transform.rows_of(voxels), voxels.grid[1]
        kx, ky, kz = (
            np.round(k).astype(np.int64).ravel()
            for k in (trajectory.kx, trajectory.ky, trajectory.kz)
        )
        self._kx, self._plans = kx, transform.plans_of(voxels)
        down, deep = positions(self._plans[0], ky), positions(self._plans[1], kz)
        self._order = order = np.lexsort((deep, down))
        firsts = np.searchsorted(down[order], np.arange(lines + 1))
        self._sampling = _by_parts(basis[order]), firsts, deep[order]
        self._coils = by_image(voxels, sensitivities)

    def with_coils(self, sensitivities: Complex) -> Self:
        other = copy.copy(self)
        other._coils = by_image(self._voxels, sensitivities)
        return other

    def forward(self, images: list[Images], polynomials: list[Real], out: Complex) -> None:
        hybrids = self._hybrids(len(images), len(self._rows[0]), len(self._coils))
        for own, hybrid in zip(images, hybrids, strict=True):
            self._run(own, hybrid, own[:0], 1)
        self._readouts(polynomials).forward(hybrids, out)

    def adjoint(self, samples: Complex, ranks: list[int], polynomials: list[Real]) -> list[Images]:
        hybrids = self._hybrids(len(ranks), len(self._rows[0]), len(self._coils))
        self._readouts(polynomials).adjoint(samples, hybrids)
        images = [simd.empty((rank, self._coils.shape[1], 2), np.float32) for rank in ranks]
        for own, hybrid in zip(images, hybrids, strict=True):
            self._run(own[:0], hybrid, own, 1)
        return images

    def normal(self, basis: Complex, count: int) -> Normal:
        """As if the lines were whole, which they are unless the echo is asymmetric."""
        other = copy.copy(self)
        other._sampling = _by_parts(basis[self._order]), *self._sampling[1:]
        other._coils = self._coils[:count]

        def product(images: Images) -> Images:
            out = simd.empty(images.shape[:-1], np.float32)
            other._run(images, None, out, self._voxels.shape[1])
            return out

        return product

    def _readouts(self, polynomials: list[Real]) -> ReadoutEncoding:
        return ReadoutEncoding(self._voxels, self._kx, polynomials, self._order)

    def _hybrids(self, *shape: int) -> Real:
        """(*shape, readout, 2, lane) with spare readouts of 0, which fill whole vectors."""
        count = self._order.size
        room = simd.empty((*shape, count + -count % LANES, 2), np.float32)
        room[..., count:, :, :] = 0
        return room

    def _run(self, given: Images, hybrid: Real | None, out: Images, scale: float) -> None:
        """The threads share out the blocks of columns, or the coils if there is only one."""
        if len(self._rows[0]) > 1 or len(self._coils) == 1:
            self._through(self._coils, given, hybrid, out, scale)
            return
        halves = blocks(len(self._coils), -(-len(self._coils) // 2))
        other = simd.empty(out.shape[:-1], np.float32)

        def work(part: tuple[slice, Images]) -> None:
            coils, own = part
            room = None if hybrid is None else hybrid[0, coils][None]
            self._through(self._coils[coils], given, room, own, scale)

        threaded_each(work, zip(halves, (out, other), strict=True))
        out += other

    def _through(
        self, coils: Images, given: Images, hybrid: Real | None, out: Images, scale: float
    ) -> None:
        def work(queue: Integer) -> None:
            fixed = self._rows, self._sampling, self._plans, transform.workspace_of(self._voxels)
            own = self._hybrids(1, 1) if hybrid is None else hybrid
            _encode(queue, *fixed, coils, float(scale), given, own, out)

        queued(work, self._voxels.frame().order)


def _by_parts(basis: Complex) -> Real:
    parts = [basis.real.T, basis.imag.T] if basis.imag.any() else [basis.real.T]
    return np.ascontiguousarray(np.stack(parts, 2), np.float32)


@kernel
def _encode(
    queue: Integer,
    rows: Rows,
    sampling: Sampling,
    plans: Plans,
    workspace: Workspace,
    coils: Real,
    scale: float,
    given: Images,
    hybrid: Real,
    out: Images,
) -> None:
    """From `given` to `hybrid` (block, coil, readout, 2, lane), and from that to `out`.

    Either may be empty, which leaves its half out. With both, `hybrid` is scratch for one coil.
    """
    (starts, places, depths), (basis, firsts, deep) = rows, sampling
    while True:
        block = claim(queue)
        if block < 0:
            return
        own = starts[block], places, depths
        for coil in range(len(coils)):
            readouts = hybrid[0, 0] if len(given) and len(out) else hybrid[block, coil]
            for k in range(len(given)):
                _along_y(given[k], coils[coil], own, plans[0], workspace)
                _sample(workspace, own, plans[1], (basis[k], firsts, deep), k > 0, readouts)
            for k in range(len(out)):
                _unsample(readouts, (basis[k], firsts, deep), own, plans[1], workspace)
                _back_along_y(workspace, own, plans[0], coils[coil], scale, coil > 0, out[k])


@inlined
def _along_y(image: Real, coil: Real, rows: Rows, plan: FftPlan, workspace: Workspace) -> None:
    (starts, places, _), (planes, _line, spare) = rows, workspace
    for z in range(len(planes)):
        if starts[z] < starts[z + 1]:
            clear(planes[z])
            for row in range(starts[z], starts[z + 1]):
                (re, im), (s_re, s_im) = streamed_pair(image, row), streamed_pair(coil, row)
                seen = re * s_re - im * s_im, re * s_im + im * s_re
                put_pair(planes[z], places[row], seen, False)
            fft(planes[z], spare, plan, False)


@inlined
def _back_along_y(
    workspace: Workspace, rows: Rows, plan: FftPlan, coil: Real, scale: float, add: bool, out: Real
) -> None:
    (starts, places, _), (planes, _line, spare) = rows, workspace
    zero, factor = filled(out, 0), filled(out, scale)
    for z in range(len(planes)):
        if starts[z] < starts[z + 1]:
            fft(planes[z], spare, plan, True)
            for row in range(starts[z], starts[z + 1]):
                re, im = pair_at(planes[z], places[row], False)
                (s_re, s_im), old = streamed_pair(coil, row), streamed_pair(out, row)
                seen = re * s_re + im * s_im, im * s_re - re * s_im
                put_pair(out, row, plus(old if add else (zero, zero), seen, factor), False)


@inlined
def _sample(
    workspace: Workspace, rows: Rows, plan: FftPlan, sampling: Sampling, add: bool, out: Real
) -> None:
    (basis, firsts, deep), line, zero = sampling, workspace[1], filled(out, 0)
    for y in range(firsts.size - 1):
        if firsts[y] < firsts[y + 1]:
            along_z(workspace, rows, plan, y)
        for n in range(firsts[y], firsts[y + 1]):
            (re, im), old = pair_at(line, deep[n], False), streamed_pair(out, n)
            total = plus(old if add else (zero, zero), (re, im), basis[n, 0])
            if basis.shape[1] > 1:
                total = plus(total, (0 - im, re), basis[n, 1])
            put_pair(out, n, total, False)


@inlined
def _unsample(
    readouts: Real, sampling: Sampling, rows: Rows, plan: FftPlan, workspace: Workspace
) -> None:
    (basis, firsts, deep), line = sampling, workspace[1]
    for y in range(firsts.size - 1):
        clear(line)
        for n in range(firsts[y], firsts[y + 1]):
            re, im = streamed_pair(readouts, n)
            total = plus(pair_at(line, deep[n], False), (re, im), basis[n, 0])
            if basis.shape[1] > 1:
                total = plus(total, (im, 0 - re), basis[n, 1])
            put_pair(line, deep[n], total, False)
        back_along_z(workspace, rows, plan, y, firsts[y] == firsts[y + 1])
