"""The fast model of a volume: the voxels' weights make basis images, which an `Encoding` samples.

Trains that have not settled are only further rows of the table's basis, and skipped lines, shutters
and partial Fourier only readouts that are not there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.tabulated import Rows, TabulatedJacobian, TabulatedModel
from mrstat.encoding.volume.coefficients import Coefficients
from mrstat.encoding.volume.encoding import Encoding
from mrstat.encoding.volume.hessian import Hessian
from mrstat.encoding.volume.lines import LineEncoding
from mrstat.encoding.volume.stack import StackEncoding
from mrstat.physics.tissue import Parameter, Tissue

_SPARSE, _OF_REST_IF_SPARSE = 3, 4  # k-spaces, and b of `hessian.py`
_FLAT = 10  # times the unread share, added to a density of mean 1.


def encoding_of(voxels: Voxels, coils: Complex, basis: Complex, path: Trajectory) -> Encoding:
    return (LineEncoding if path.is_cartesian else StackEncoding)(voxels, coils, basis, path)


@dataclass(frozen=True, eq=False)
class VolumeModel(TabulatedModel):
    _shared: list[Encoding] = field(default_factory=list)
    """The sampling, which copies of this model have in common."""

    @cached_property
    def encoding(self) -> Encoding:
        if not self._shared:
            one = np.ones((len(self.voxels), 1))
            self._shared.append(encoding_of(self.voxels, one, self.table.basis, self.trajectory))
        return self._shared[0].with_coils(self.sensitivities)

    def with_encoding(self, encoding: Encoding) -> Self:
        return replace(self, _shared=[encoding])

    @cached_property
    def density(self) -> Real:
        """(plane, phase, read) of samples in k-space, as the leading images see it.

        It is the same along an axis of length 1.
        """
        path, (planes, lines, columns) = self.trajectory, self.voxels.grid
        weights = np.sum(np.abs(self.table.basis[:, :3]) ** 2, axis=1)
        if path.is_cartesian:
            return path.line_density((planes, lines), weights)[..., None]
        return path.density((lines, columns), weights)[None]

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: list[Tissue] | None = None
    ) -> "VolumeJacobian":
        return VolumeJacobian(self, tissue, free, partners)


class VolumeJacobian(TabulatedJacobian):
    _base: VolumeModel

    def _keep(self, coefficients: Rows) -> None:
        count, rank = self._overlaps.shape[1], self._base.table.rank
        self._coefficients = Coefficients.of(self.frame, coefficients, count, rank)

    def _encode(self, weights: list[Complex], out: Complex) -> None:
        pairs = zip(map(self.frame.packed, weights), self._terms, strict=True)
        images = [self._coefficients.images(own, term.rank) for own, term in pairs]
        self._base.encoding.forward(images, [term.polynomial for term in self._terms], out)

    def _decode(self, samples: Complex) -> list[Complex]:
        ranks, polynomials = [t.rank for t in self._terms], [t.polynomial for t in self._terms]
        return [
            self.frame.unpacked_complex(self._coefficients.weights(images, self._overlaps.shape[1]))
            for images in self._base.encoding.adjoint(samples, ranks, polynomials)
        ]

    @cached_property
    def _hessian(self) -> Hessian:
        model = self._base
        path = model.trajectory
        is_sparse = path.is_cartesian and path.kspaces(model.voxels.shape[0]) < _SPARSE
        density = model.density * path.shape[1] * (_OF_REST_IF_SPARSE if is_sparse else 1)
        return Hessian(self._coefficients, model, model.encoding, density)

    def normal(self, weights: Real) -> Real:
        model, frame = self._base, self.frame
        is_cut = model.trajectory.is_cartesian and model.trajectory.shape[1] < model.voxels.shape[1]
        if model.noisy and self.decays_slightly and not is_cut:
            return self._hessian(weights)
        return frame.packed(self.adjoint(self.forward(frame.unpacked_complex(weights))))

    def band(self, width: int) -> Callable[[slice], Real]:
        """Only each voxel with itself: here neighbours interact through `spectrum`."""

        def of_block(rows: slice) -> Real:
            gram = self._coefficients.gram(rows)
            band = simd.zeros((len(gram), 1, *gram.shape[1:3], 2), np.float32)
            np.multiply(gram, self._base.trajectory.shape[1], out=band[:, 0, :, :, 0])
            return band

        return of_block

    def spectrum(self) -> Real:
        """Where lines are unread, the coils and the regulariser count, not the density."""
        path, lines = self._base.trajectory, self._base.voxels.shape[0]
        return self._base.density + _FLAT * (1 - path.kspaces(lines) / path.sweeps)
