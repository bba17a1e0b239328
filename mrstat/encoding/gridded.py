"""The fast model for radial, spiral and other trajectories off the Cartesian grid.

`forward` and `adjoint` take one non-uniform FFT per basis function, time segment and coil. While
decay during the readout is slight, `normal` drops it and becomes a convolution.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.encoding.nufft import SubspaceNufft
from mrstat.encoding.segments import Term
from mrstat.encoding.tabulated import TabulatedAtoms, TabulatedModel
from mrstat.physics.tissue import Parameter, Tissue


@dataclass(frozen=True, eq=False)
class GriddedModel(TabulatedModel):
    _shared: list[SubspaceNufft] = field(default_factory=list)
    """The transform, which copies of this model have in common."""

    @property
    def transform(self) -> SubspaceNufft:
        if not self._shared:
            self._shared.append(SubspaceNufft(self.table.basis, self.trajectory, self.voxels.shape))
        return self._shared[0]

    def closer(self) -> None:
        return None

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "GriddedAtoms":
        return GriddedAtoms(self, tissue, free, partners)


class GriddedAtoms(TabulatedAtoms):
    _base: GriddedModel

    def _images(self, weights: Complex) -> Complex:
        """(voxel, rank)"""
        return np.asarray(
            np.einsum("vr,vrk->vk", weights, self.coefficients[:, : weights.shape[1]])
        )

    def _stack(self, values: Complex, coil: Complex) -> Complex:
        return self._base.voxels.image((values * coil[:, None]).astype(np.complex64)).transpose(
            2, 0, 1
        )

    def _weights(self, images: list[Complex]) -> Complex:
        """(voxel, row) from each coil's (rank, phase, read)."""
        model = self._base
        values = sum(
            model.voxels.pick(stack.transpose(1, 2, 0)) * coil.conj().astype(np.complex64)[:, None]
            for stack, coil in zip(images, model.sensitivities.T, strict=True)
        )
        return np.asarray(np.einsum("vk,vrk->vr", values, self.coefficients[..., : len(images[0])]))

    def _encode(self, weights: Complex, term: Term, total: Complex) -> None:
        values = self._images(weights)[:, : term.rank]
        for number, coil in enumerate(self._base.sensitivities.T):
            total[:, number] += term.course * self._base.transform.forward(
                self._stack(values, coil)
            )

    def _decode(self, samples: Complex, term: Term) -> Complex:
        adjoint = self._base.transform.adjoint
        return self._weights(
            [adjoint(term.course * coil, term.rank) for coil in samples.transpose(1, 0, 2)]
        )

    def normal(self, weights: Complex) -> Complex:
        if not self.decays_slightly:
            return self.adjoint(self.forward(weights))
        model, values = self._base, self._images(weights)
        stacks = (
            model.voxels.team.total(self._stack(values, coil)) for coil in model.sensitivities.T
        )
        return self._weights([model.transform.normal(stack) for stack in stacks])

    def band(self, width: int) -> Callable[[int], Real]:
        """Only each voxel with itself: here neighbours interact through `spectrum`."""
        model = self._base
        own = np.zeros(
            (len(model.voxels), width + 1, *[self.coefficients.shape[1]] * 2), np.complex64
        )
        own[:, 0] = self.coefficients @ self.coefficients.mT * model.trajectory.shape[1]
        return lambda at: model.voxels.blocks[at].packed(own)

    def spectrum(self) -> Real | None:
        weights = np.sum(np.abs(self._base.table.basis[:, :3]) ** 2, axis=1)
        return self._base.trajectory.density(self._base.voxels.shape, weights)
