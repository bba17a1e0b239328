"""The fast model for radial, spiral and other trajectories off the Cartesian grid.

`forward` and `adjoint` take a `SubspaceNufft` for each decay term and coil. While
decay during the readout is slight, `normal` drops it and becomes a convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.parallel import blocks, kernel, threaded_each
from mrstat.encoding.decay import Term
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.encoding.model import packed_band
from mrstat.encoding.tabulated import TabulatedAtoms, TabulatedModel
from mrstat.physics.tissue import Parameter, Tissue

ROUGH_RANK = 8  # in a rough Hessian, whose cost grows with the square of the rank


@dataclass(frozen=True, eq=False)
class GriddedModel(TabulatedModel):
    _shared: list[SubspaceNufft] = field(default_factory=list)
    """The transform, which copies of this model have in common."""

    @property
    def transform(self) -> SubspaceNufft:
        if not self._shared:
            table, whole = self.table, self.voxels.whole
            box = ndimage.find_objects(whole.mask.astype(int))[0]
            self._shared.append(
                SubspaceNufft(table.basis, self.trajectory, whole.shape, table.truncation, box)
            )
        return self._shared[0]

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "GriddedAtoms":
        return GriddedAtoms(self, tissue, free, partners)


class GriddedAtoms(TabulatedAtoms):
    _base: GriddedModel

    def _keep(self, coefficients: Callable[[slice], Real]) -> None:
        runs = blocks(len(self._base.voxels), 2048)
        self.coefficients = np.concatenate(threaded_each(coefficients, runs))

    def _images(self, weights: Complex, coil: Complex, rank: int) -> Complex:
        """(rank, phase, read) as `coil` (voxel,) sees them."""
        voxels = self._base.voxels
        images = np.zeros((rank, *voxels.shape), np.complex64)
        seen = (weights * coil[:, None]).astype(np.complex64)
        _expand(self.coefficients, voxels.row, voxels.column, seen, images)
        return images

    def _weights(self, images: Complex, coil: Complex) -> Complex:
        """The adjoint of `_images`."""
        voxels, weights = self._base.voxels, np.empty(self.coefficients.shape[:2], np.complex64)
        _contract(self.coefficients, voxels.row, voxels.column, images, weights)
        weights *= coil.conj()[:, None]
        return weights

    def _encode(self, weights: list[Complex], out: Complex) -> None:
        out.fill(0)
        for number, coil in enumerate(self._base.sensitivities.T):
            for term, own in zip(self._terms, weights, strict=True):
                samples = self._base.transform.forward(self._images(own, coil, term.rank))
                samples *= term.course
                out[:, number] += samples

    def _decode(self, samples: Complex) -> list[Complex]:
        model = self._base

        def part(term: Term, number: int) -> Complex:
            images = model.transform.adjoint(term.course * samples[:, number], term.rank)
            return self._weights(images, model.sensitivities[:, number])

        coils = range(samples.shape[1])
        return [np.sum([part(term, number) for number in coils], axis=0) for term in self._terms]

    def normal(self, weights: Complex) -> Complex:
        if not self.decays_slightly:
            return self.adjoint(self.forward(weights))
        model, rank = self._base, self._normal_rank(ROUGH_RANK)

        def through(coil: Complex) -> Complex:
            images = model.voxels.team.total(self._images(weights, coil, rank))
            return self._weights(model.transform.normal(images), coil)

        return np.asarray(sum(map(through, model.sensitivities.T)))

    def band(self, width: int) -> Callable[[int], Real]:
        """Only each voxel with itself: here neighbours interact through `spectrum`."""
        model = self._base
        own = np.zeros(
            (len(model.voxels), width + 1, *[self.coefficients.shape[1]] * 2), np.complex64
        )
        own[:, 0] = self.coefficients @ self.coefficients.mT * model.trajectory.shape[1]
        return packed_band(model.voxels, own)

    def spectrum(self) -> Real | None:
        return self._base.transform.density


@kernel
def _expand(
    coefficients: Real, row: Integer, column: Integer, weights: Complex, out: Complex
) -> None:
    for v in range(len(weights)):
        for k in range(len(out)):
            total = np.complex64(0)
            for r in range(weights.shape[1]):
                total += weights[v, r] * coefficients[v, r, k]
            out[k, row[v], column[v]] = total


@kernel
def _contract(
    coefficients: Real, row: Integer, column: Integer, images: Complex, out: Complex
) -> None:
    for v in range(len(out)):
        for r in range(out.shape[1]):
            total = np.complex64(0)
            for k in range(len(images)):
                total += images[k, row[v], column[v]] * coefficients[v, r, k]
            out[v, r] = total
