"""The fast model for radial, spiral and other trajectories off the Cartesian grid.

`forward` and `adjoint` take a `SubspaceNufft` for each decay term and coil. While
decay during the readout is slight, `normal` drops it and becomes a convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import pair_at, plus, put_pair
from mrstat.compute.lanes import LANES
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import filled, load, summed_lanes
from mrstat.data.voxels import Voxels
from mrstat.encoding.decay import Term
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.encoding.gridded.stacks import Stack
from mrstat.encoding.tabulated import TabulatedAtoms, TabulatedModel
from mrstat.physics.tissue import Parameter, Tissue

ROUGH_RANK = 8  # in a rough Hessian, whose cost grows with the square of the rank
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
    def boxed(self) -> Voxels:
        """The voxels, in the smallest image that holds those of every rank."""
        whole = self.voxels.whole
        rows, columns = (slice(index.min(), index.max() + 1) for index in (whole.row, whole.column))
        return Voxels(self.voxels.mask[rows, columns])

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "GriddedAtoms":
        return GriddedAtoms(self, tissue, free, partners)


class GriddedAtoms(TabulatedAtoms):
    _base: GriddedModel

    def _keep(self, coefficients: Callable[[slice], Real]) -> None:
        self._runs = blocks(len(self._base.voxels), _VOXELS)
        self._coefficients = threaded_each(coefficients, self._runs)

    def _images(self, weights: Complex, coil: Complex, rank: int, voxels: Voxels) -> Stack:
        """As `coil` (voxel,) sees them."""
        images = simd.zeros((-(-rank // LANES), *voxels.shape, 2), np.float32)
        seen = np.multiply(weights, coil[:, None], dtype=np.complex64, order="C")
        self._by_runs(_expand, voxels, seen, images)
        return images

    def _weights(self, images: Stack, coil: Complex, voxels: Voxels) -> Complex:
        """The adjoint of `_images`."""
        weights = np.empty(self._overlaps.shape, np.complex64)
        self._by_runs(_contract, voxels, weights, images)
        weights *= coil.conj()[:, None].astype(np.complex64)
        return weights

    def _by_runs(
        self, work: Callable[..., None], voxels: Voxels, weights: Complex, images: Stack
    ) -> None:
        def of_run(at: int) -> None:
            run, own = self._runs[at], self._coefficients[at]
            by_group = own.reshape(*own.shape[:2], -1, LANES)
            work(by_group, voxels.row[run], voxels.column[run], weights[run], images)

        threaded_each(of_run, range(len(self._runs)))

    def _encode(self, weights: list[Complex], out: Complex) -> None:
        out.fill(0)
        model = self._base
        for number, coil in enumerate(model.sensitivities.T):
            for term, own in zip(self._terms, weights, strict=True):
                images = self._images(own, coil, term.rank, model.voxels)
                samples = model.transform.encoded(images, term.rank)
                samples *= term.course
                out[:, number] += samples

    def _decode(self, samples: Complex) -> list[Complex]:
        model = self._base

        def part(term: Term, number: int) -> Complex:
            images = model.transform.decoded(term.course * samples[:, number], term.rank)
            return self._weights(images, model.sensitivities[:, number], model.voxels)

        coils = range(samples.shape[1])
        return [np.sum([part(term, number) for number in coils], axis=0) for term in self._terms]

    def normal(self, weights: Real) -> Real:
        return self.frame.packed(self._normal(self.frame.unpacked_complex(weights)))

    def _normal(self, weights: Complex) -> Complex:
        if not self.decays_slightly:
            return self.adjoint(self.forward(weights))
        model, rank = self._base, self._normal_rank(ROUGH_RANK)

        def through(coil: Complex) -> Complex:
            images = model.voxels.team.total(self._images(weights, coil, rank, model.boxed))
            return self._weights(model.transform.convolved(images, rank), coil, model.boxed)

        return np.asarray(sum(map(through, model.sensitivities.T)))

    def band(self, width: int) -> Callable[[slice], Real]:
        """Only each voxel with itself: here neighbours interact through `spectrum`."""
        model = self._base
        own = np.concatenate([np.vecdot(c[:, :, None], c[:, None]) for c in self._coefficients])
        return self.frame.packed(own[:, None] * np.complex64(model.trajectory.shape[1])).__getitem__

    def spectrum(self) -> Real | None:
        return self._base.transform.density


@kernel
def _expand(
    coefficients: Real, row: Integer, column: Integer, weights: Complex, out: Stack
) -> None:
    zero = filled(out, 0)
    for v in range(len(weights)):
        for group in range(len(out)):
            total = zero, zero
            for r in range(weights.shape[1]):
                weight = weights[v, r]
                total = plus(total, (weight.real, weight.imag), load(coefficients, (v, r, group)))
            put_pair(out[group, row[v]], column[v], total, False)


@kernel
def _contract(
    coefficients: Real, row: Integer, column: Integer, out: Complex, images: Stack
) -> None:
    zero = filled(images, 0)
    for v in range(len(out)):
        for r in range(out.shape[1]):
            total = zero, zero
            for group in range(len(images)):
                value = pair_at(images[group, row[v]], column[v], False)
                total = plus(total, value, load(coefficients, (v, r, group)))
            out[v, r] = complex(summed_lanes(total[0]), summed_lanes(total[1]))
