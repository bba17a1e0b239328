"""A penalty on the amplitude a where k-space was not measured, as in the corners beyond a spiral.

    P(a) = w |Q Fourier(a)|^2 / 2

Q keeps the frequencies outside the convex hull of all k and -k. Within it, coils and the smooth
phase fill the gaps. Outside it nothing does, and any misfit grows a checkerboard there.

The spectrum is expected to be no larger there than at the rim of what was measured, whose samples
have the power p. So w is the misfit's power over p, in units of the data's own curvature, and it
vanishes as the model explains the data.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.choice import Filter, filter_of
from mrstat.solver.linear.space import Space

_DIRECTIONS = 32  # in which the hull is probed
_RIM = 0.1  # of the samples, the farthest out


@dataclass(frozen=True, eq=False)
class Unmeasured:
    outside: Filter
    """Q"""
    rim: float
    """p, over the data's curvature."""
    weight: float = 0.0

    @classmethod
    def of(cls, trajectory: Trajectory, voxels: Voxels, samples: Complex) -> Self | None:
        """None if all of the voxels' k-space lies within the hull."""
        (planes, lines, columns), kx, ky = voxels.grid, trajectory.kx, trajectory.ky
        across = kx / columns
        if planes > 1 and trajectory.is_cartesian and (kz := trajectory.kz) is not None:
            gains = _beyond_hull(kz, ky, (planes, lines))[..., None]
            across = kz / planes
        else:
            gains = _beyond_hull(
                ky, kx[:, [0, -1]] if trajectory.is_lines else kx, (lines, columns)
            )
            gains = gains[None] if planes > 1 else gains
        if not gains.any():
            return None
        out = np.broadcast_to(np.hypot(across, ky / lines), trajectory.shape)
        rim = np.mean(np.abs(samples.mT[out >= np.quantile(out, 1 - _RIM)]) ** 2, dtype=float)
        return cls(filter_of(voxels, gains), float(rim) / samples.shape[2])

    def for_misfit(self, misfit: float) -> Self:
        return replace(self, weight=misfit**2 / self.rim)

    def product(self, space: Space, vector: Real) -> Real:
        """The Hessian times a `vector` of that `space`. For the unknowns, that is the gradient."""
        out = space.zeros()
        amplitude = space.filtered(space.split(vector)[0][:, :2], self.outside)
        space.split(out)[0][:, :2] = self.weight * amplitude
        return out


def _beyond_hull(down: Real, across: Real, shape: tuple[int, int]) -> Real:
    """1 or 0 for each frequency of an FFT of that `shape`. A step beyond a sample is within."""
    grid = np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij")
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    points, beyond = np.ravel(down - 1j * across), np.zeros(shape, bool)

    def reaches(some: Complex) -> Real:
        return np.array([np.abs((some * turn).real).max() for turn in turns])

    # A few of them show a disc that the hull holds, and only those outside that can widen it.
    outer = points[np.abs(points) >= 0.99 * reaches(points[::61]).min()]
    for turn, reach in zip(turns, reaches(outer), strict=True):
        beyond |= np.abs(grid[0] * turn.real + grid[1] * turn.imag) > reach + 1
    return beyond.astype(float)
