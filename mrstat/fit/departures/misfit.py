"""How far the model explains each voxel, and so how far that may steer the fields that all share.

Each sweep of the residual is made into an image. Their energy above the noise, e, is what the
voxel's own unknowns could not take up: fat, a band, pulsing fluid or a mixture of tissues.

    trust = 1 / (1 + (e / c)^4)

c is above the usual e, the noise and a sound model's error, so most voxels are trusted fully.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.compute.parallel import threaded_each
from mrstat.compute.row_fft import fourier_sums, transformed
from mrstat.solver.problem import Iterate, typical_magnitude

_OVER_USUAL = 3.0  # times the median e, or the energy of the noise
_SOUND = 0.02  # of the typical amplitude
_LEAST_OVER_NOISE = 1.02  # below it the residual is taken for noise, at no cost


@dataclass(frozen=True, eq=False)
class Misfit:
    excess: Real
    """(voxel,) e, in the units of the squared amplitude."""
    trust: Real
    """(voxel,) 0 to 1."""
    trusted_share: float
    """Of all e, that which lies in trusted voxels."""

    @property
    def is_local(self) -> bool:
        """Whether most of it lies in the voxels that are not trusted."""
        return self.trusted_share < 0.5

    @classmethod
    def of(cls, point: Iterate, noise: float) -> Self:
        """Off the Cartesian grid a voxel's residual is not its own, so all are trusted."""
        model, team = point.problem.model, point.team
        if not model.trajectory.is_cartesian or point.misfit <= _LEAST_OVER_NOISE * noise:
            return cls(np.zeros(len(model.voxels)), np.ones(len(model.voxels)), 1.0)
        energy, of_noise = _residual_energy(point)
        excess, size = energy - of_noise * noise**2, np.abs(point.amplitude)
        typical = typical_magnitude(size, team)
        usual = np.median(team.joined(excess[size > typical / 2]))
        scale = max(_OVER_USUAL * usual, (_SOUND * typical) ** 2, _OVER_USUAL * of_noise * noise**2)
        trust = 1 / (1 + (np.maximum(excess, 0) / scale) ** 4)
        lost, total = team.add(float((1 - trust) @ excess)), team.add(excess.sum())
        return cls(excess, trust, 1 - lost / total if total > lost > 0 else 1.0)


def _residual_energy(point: Iterate) -> tuple[Real, float]:
    """(voxel,) in the units of the squared amplitude, and what noise of unit size gives."""
    model = point.problem.model
    voxels, (rows, columns) = model.voxels, model.voxels.shape
    kx, ky = (np.round(k).astype(int).ravel() for k in (model.trajectory.kx, model.trajectory.ky))
    order = np.argsort(ky, kind="stable")
    sweep = np.empty_like(order)
    sweep[order] = np.arange(ky.size) - np.searchsorted(ky[order], ky[order])
    used = np.arange(voxels.column[0], voxels.column[-1] + 1)
    along_read = fourier_sums(columns, columns // 2 - used, 1 / columns)
    along_phase = fourier_sums(rows, rows // 2 - np.arange(rows), 1 / rows)
    coils = model.sensitivities.conj().T.astype(np.complex64)
    places = (voxels.column - used[0]) * rows + voxels.row

    def of_sweep(number: int) -> Real:
        lines = np.zeros((rows, len(coils), columns), np.complex64)
        own = sweep == number
        lines[np.ix_(ky[own] % rows, np.arange(len(coils)), kx % columns)] = point.residual[own]
        hybrid = transformed(lines, along_read).transpose(1, 2, 0)
        images = transformed(hybrid, along_phase).reshape(len(coils), -1)
        return np.asarray(np.abs(np.sum(coils * images.take(places, axis=1), axis=0)) ** 2)

    energy = rows * np.sum(threaded_each(of_sweep, range(sweep.max() + 1)), axis=0, dtype=float)
    return energy, ky.size * kx.size / (rows * columns**2)
