"""An edge-preserving prior on the maps.

    R(x) = sum over neighbouring voxels of w k log(1 + (G - e) / k),     G^2 = e^2 + |difference|^2

The difference is joint over the amplitude, log T1 and log T2, so an edge in one frees the others.
Below the knee k this is total variation; above it the penalty saturates, so that thin layers of
fluid keep their contrast. The rounding e makes it smooth at zero. Both w and e are proportional to
the noise, so the prior is independent of the data's scale and vanishes with the noise.

Its quadratic model is that of reweighted least squares, which lies above R everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.arrays import Integer, Real
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import kernel
from mrstat.physics.tissue import Parameter

_WEIGHT, _ROUNDING = 0.16, 0.5  # in units of the noise
_KNEE = 0.12
# Each field counts roughly as far as the data determines it. B0 is per hertz.
_AMPLITUDE_SCALE = 1.3
_SCALES: dict[Parameter, float] = {"t1": 1.5, "t2": 0.7, "b1": 3.0, "b0": 0.01}


@dataclass(frozen=True, eq=False)
class Prior:
    neighbours: Integer
    """(voxel, 2) the next voxel along phase and along read, or the voxel itself."""
    scales: Real
    """(stride,) squared weight of each field in the difference."""
    weight: float
    rounding: float

    @classmethod
    def for_noise(
        cls,
        voxels: Voxels,
        per_voxel: tuple[Parameter, ...],
        amplitude: float,
        precision: float,
        noise: float,
    ) -> Self:
        """`amplitude` is a typical voxel's, and `noise` that of one sample.

        `precision` is the norm of the samples that a unit amplitude gives.
        """
        scales = [_AMPLITUDE_SCALE / amplitude] * 2 + [_SCALES[name] for name in per_voxel]
        signal = amplitude * precision
        weight, rounding = _WEIGHT * noise * signal, _ROUNDING * noise / signal
        return cls(voxels.neighbours, np.square(scales), weight, rounding)

    def with_free_field(self) -> Self:
        """For one more field, on which the prior has no say."""
        return replace(self, scales=np.append(self.scales, 0))

    def cost(self, fields: Real) -> float:
        """R for `fields` (voxel, stride)."""
        excess = self._sizes(fields) - self.rounding
        return self.weight * _KNEE * float(np.log1p(excess / _KNEE).sum())

    def smoothing(self, fields: Real) -> "Smoothing":
        sizes = self._sizes(fields)
        ties = self.weight / (sizes * (1 + (sizes - self.rounding) / _KNEE))
        return Smoothing(self.neighbours, self.scales, ties)

    def overestimate(self, fields: Real) -> Callable[[Real], Real]:
        """What `smoothing` has beyond the true Hessian, as an operator on (voxel, stride).

        Total variation has no curvature along a difference itself, only across it.
        """
        along = (fields[self.neighbours] - fields[:, None]) * self.scales
        weights = self.smoothing(fields).ties / self._sizes(fields) ** 2

        def apply(change: Real) -> Real:
            out = np.zeros_like(change)
            _add_projections(change, self.neighbours, along, weights, out)
            return out

        return apply

    def _sizes(self, fields: Real) -> Real:
        squares = np.empty(self.neighbours.shape)
        _squared_differences(fields, self.neighbours, self.scales, squares)
        return np.asarray(np.sqrt(squares + self.rounding**2))


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The prior's Hessian, a weighted Laplacian. Applied to the fields it gives the gradient."""

    neighbours: Integer
    scales: Real
    ties: Real
    """(voxel, 2) how strongly each voxel is tied to each neighbour."""

    def add_product(self, fields: Real, out: Real) -> None:
        _add_laplacian(fields, self.neighbours, self.scales, self.ties, out)

    @property
    def totals(self) -> Real:
        """(voxel, 2) the sum of each voxel's ties along phase, and along read."""
        pairs = zip(self.neighbours.T, self._real_ties.T, strict=True)
        return np.stack([own + np.bincount(other, own, own.size) for other, own in pairs], axis=1)

    @property
    def _real_ties(self) -> Real:
        return np.asarray(self.ties * (self.neighbours != np.arange(len(self.ties))[:, None]))

    def add_band(self, matrix: Real) -> None:
        """To `matrix` (voxel, stride, band). Ties between columns enter only the diagonal."""
        stride, ties = matrix.shape[1], self._real_ties
        matrix[:, :, 0] += np.outer(self.totals.sum(axis=1), self.scales)
        matrix[:, :, stride] -= np.outer(ties[:, 0], self.scales)


@kernel
def _squared_differences(fields: Real, neighbours: Integer, scales: Real, out: Real) -> None:
    for v in range(len(out)):
        for link, other in enumerate(neighbours[v]):
            total = 0.0
            for p in range(scales.size):
                total += scales[p] * (fields[other, p] - fields[v, p]) ** 2
            out[v, link] = total


@kernel
def _add_laplacian(fields: Real, neighbours: Integer, scales: Real, ties: Real, out: Real) -> None:
    for v in range(len(out)):
        for link, other in enumerate(neighbours[v]):
            for p in range(scales.size):
                pull = ties[v, link] * scales[p] * (fields[other, p] - fields[v, p])
                out[v, p] -= pull
                out[other, p] += pull


@kernel
def _add_projections(
    change: Real, neighbours: Integer, along: Real, weights: Real, out: Real
) -> None:
    for v in range(len(out)):
        for link, other in enumerate(neighbours[v]):
            size = 0.0
            for p in range(out.shape[1]):
                size += along[v, link, p] * (change[other, p] - change[v, p])
            for p in range(out.shape[1]):
                out[v, p] -= weights[v, link] * size * along[v, link, p]
                out[other, p] += weights[v, link] * size * along[v, link, p]
