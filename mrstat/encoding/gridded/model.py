"""The fast model for radial, spiral and other trajectories off the Cartesian grid.

`forward` and `adjoint` take a NUFFT of every decay term's images for each coil. While
decay during the readout is slight, `normal` drops it and becomes a convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import pair_at, plus, put_pair
from mrstat.compute.lanes import LANES
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import filled, load, streamed, summed_lanes
from mrstat.encoding.gridded.convolution import Convolution
from mrstat.encoding.gridded.gridding import Mixing
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.encoding.gridded.stacks import Stack
from mrstat.encoding.tabulated import Rows, TabulatedJacobian, TabulatedModel
from mrstat.physics.subspace import LEADING
from mrstat.physics.tissue import Parameter, Tissue

_VOXELS = 4096  # that one thread takes at a time


@dataclass(frozen=True, eq=False)
class GriddedModel(TabulatedModel):
    _shared: list[SubspaceNufft] = field(default_factory=list)
    """The transform, which copies of this model have in common."""

    @property
    def transform(self) -> SubspaceNufft:
        if not self._shared:
            self._shared.append(SubspaceNufft(self.table.basis, self.trajectory, self.voxels.shape))
        return self._shared[0]

    @cached_property
    def coils(self) -> list[Real]:
        """Each (row, 2, lane) in the frame."""
        return [self.voxels.frame().packed(coil + 0j) for coil in self.sensitivities.T]

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "GriddedJacobian":
        return GriddedJacobian(self, tissue, free, partners)


class _Pass(NamedTuple):
    """Decay terms whose basis images share the lanes of one NUFFT."""

    terms: slice
    mixing: Mixing
    coefficients: list[Real]
    """For each run of voxels, (voxel, row, group, lane)."""


class GriddedJacobian(TabulatedJacobian):
    _base: GriddedModel

    def _keep(self, coefficients: Rows) -> None:
        self._runs = blocks(len(self._base.voxels), _VOXELS)
        self._coefficients = threaded_each(coefficients, self._runs)

    @cached_property
    def _passes(self) -> list[_Pass]:
        """The later terms have low ranks, so they fill the lanes that the earlier leave."""
        ranks, first, passes = [term.rank for term in self._terms], 0, []
        for stop in range(1, len(ranks) + 1):
            taken = sum(ranks[first:stop])
            if stop == len(ranks) or ranks[stop] > -taken % LANES:
                passes.append(self._pass(slice(first, stop)))
                first = stop
        return passes

    def _pass(self, terms: slice) -> _Pass:
        ranks, polynomials = zip(
            *((term.rank, term.polynomial) for term in self._terms[terms]), strict=True
        )
        functions = np.concatenate([np.arange(rank) for rank in ranks])
        mixing = Mixing.of(self._base.table.basis[:, functions], list(polynomials), list(ranks))
        own = self._coefficients
        if len(ranks) > 1:
            lanes = np.pad(functions, (0, -functions.size % LANES))
            own = threaded_each(lambda run: run.take(lanes, axis=2), own)
        return _Pass(terms, mixing, [run.reshape(*run.shape[:2], -1, LANES) for run in own])

    def _by_runs(
        self, work: Callable[..., None], part: _Pass, weights: Complex, images: Stack
    ) -> None:
        """`weights` are (voxel, term, row)."""
        voxels = self._base.voxels

        def of_run(at: int) -> None:
            run, lanes = self._runs[at], (part.coefficients[at], part.mixing.terms)
            work(*lanes, voxels.row[run], voxels.column[run], weights[run], images)

        threaded_each(of_run, range(len(self._runs)))

    def _encode(self, weights: list[Complex], out: Complex) -> None:
        out.fill(0)
        model, stacked = self._base, np.stack(weights, axis=1)
        for (number, coil), part in product(enumerate(model.sensitivities.T), self._passes):
            images = simd.zeros((len(part.mixing.basis), *model.voxels.shape, 2), np.float32)
            seen = stacked[:, part.terms] * coil[:, None, None]
            self._by_runs(_expand, part, np.ascontiguousarray(seen, np.complex64), images)
            out[:, number] += model.transform.gridding.forward(images, part.mixing)

    def _decode(self, samples: Complex) -> list[Complex]:
        model, (voxels, rows) = self._base, self._overlaps.shape
        total = np.zeros((voxels, len(self._terms), rows), np.complex64)
        for (number, coil), part in product(enumerate(model.sensitivities.T), self._passes):
            images = model.transform.gridding.adjoint(samples[:, number], part.mixing)
            weights = np.empty(total[:, part.terms].shape, np.complex64)
            self._by_runs(_contract, part, weights, images)
            total[:, part.terms] += weights * coil.conj()[:, None, None].astype(np.complex64)
        return list(total.swapaxes(0, 1))

    @cached_property
    def _hessian(self) -> tuple[Convolution, Real]:
        """With its images' coefficients, as (row of the frame, row, rank, lane)."""
        model = self._base
        convolution, rank = model.transform.convolution(model.voxels, self._normal_rank(LEADING))
        leading = np.concatenate([run[..., :rank] for run in self._coefficients])
        return convolution, self.frame.packed(leading)

    def normal(self, weights: Real) -> Real:
        frame = self.frame
        if not self.decays_slightly:
            return frame.packed(self.adjoint(self.forward(frame.unpacked_complex(weights))))
        convolution, leading = self._hessian
        images = frame.empty(leading.shape[2], 2)
        out = simd.zeros(weights.shape[:-1], np.float32)

        def mix(coil: Real, given: Real, result: Real, adjoint: bool) -> None:
            def work(rows: slice) -> None:
                _mix(leading[rows], coil[rows], given[rows], result[rows], adjoint)

            threaded_each(work, blocks(len(frame), _VOXELS * 2 // LANES))

        for coil in self._base.coils:
            mix(coil, weights, images, False)
            convolution.apply(images)
            mix(coil, images, out, True)
        return out

    def band(self, width: int) -> Callable[[slice], Real]:
        """Only each voxel with itself: here neighbours interact through `spectrum`."""
        model = self._base
        own = np.concatenate(threaded_each(_gram, self._coefficients))
        return self.frame.packed(own[:, None] * np.complex64(model.trajectory.shape[1])).__getitem__

    def spectrum(self) -> Real | None:
        return self._base.transform.density


def _gram(rows: Real) -> Real:
    return np.asarray(np.einsum("vrk,vsk->vrs", rows, rows))


@kernel
def _expand(
    coefficients: Real, terms: Real, row: Integer, column: Integer, weights: Complex, out: Stack
) -> None:
    zero = filled(out, 0)
    for v, group in np.ndindex(len(weights), len(out)):
        total = zero, zero
        for term, r in np.ndindex(weights.shape[1:]):
            weight, factor = weights[v, term, r], load(coefficients, (v, r, group))
            total = plus(total, (weight.real, weight.imag), factor * load(terms, (term, group)))
        put_pair(out[group, row[v]], int(column[v]), total, False)


@kernel
def _contract(
    coefficients: Real, terms: Real, row: Integer, column: Integer, out: Complex, images: Stack
) -> None:
    zero = filled(images, 0)
    for v, term, r in np.ndindex(out.shape):
        total = zero, zero
        for group in range(len(images)):
            factor = load(coefficients, (v, r, group)) * load(terms, (term, group))
            total = plus(total, pair_at(images[group, row[v]], int(column[v]), False), factor)
        out[v, term, r] = complex(summed_lanes(total[0]), summed_lanes(total[1]))


@kernel
def _mix(coefficients: Real, coil: Real, given: Real, out: Real, adjoint: bool) -> None:
    """From weights to the images that `coil` sees. The `adjoint` adds to `out`."""
    zero = filled(out, 0)
    for row in range(len(out)):
        own, (s_re, s_im) = out[row], pair_at(coil, row, False)
        s_im = 0 - s_im if adjoint else s_im
        for to in range(len(own)):
            re, im = zero, zero
            for at in range(given.shape[1]):
                factor = streamed(coefficients, (row, to, at) if adjoint else (row, at, to))
                re, im = plus((re, im), pair_at(given[row], at, False), factor)
            old = pair_at(own, to, False) if adjoint else (zero, zero)
            new = old[0] + re * s_re - im * s_im, old[1] + re * s_im + im * s_re
            put_pair(own, to, new, False)
