"""What a fit leaves of the data beyond the noise: the model's error, in each voxel and by region.

Each sweep j of the residual is made into an image r_j. Its energy above the noise, e, is what a
voxel's own unknowns could not take up: fat, a band, pulsing fluid or a mixture of tissues. The
robust loss counts it with the slope

    w = 1 / (1 + (e / c)^4)

c is above the usual e, the noise and a sound model's error, so most voxels have the full weight.

Noise and the ringing of edges differ from voxel to voxel. A wrong sequence or a missing effect does
not, and no smoothing averages it out. So the *regional* misfit is the residual's mean over a block
of voxels, relative to their amplitudes a, in the median block and less what noise gives:

    epsilon^2 = sum over j of |sum of w conj(a) r_j|^2 / (sum of w |a|^2)^2

Off the Cartesian grid a voxel's residual is not its own. All then have the full weight, and epsilon
is the share of the signal that is left in the centre of k-space.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.parallel import threaded_each
from mrstat.compute.row_fft import fourier_sums, transformed
from mrstat.encoding.volume.encoding import by_voxel
from mrstat.encoding.volume.lines import LineEncoding
from mrstat.solver.problem import Iterate, typical_magnitude
from mrstat.start.identifiability import central_lines

BLOCK = 6  # voxels along each side: an even number, and enough for ringing to cancel
_OUTLIER = 3.0  # times the median e, or the energy of the noise
_STANDS_OUT = 2.0  # times the way from the tenth percentile to the median: 2.6 deviations
_SOUND = 0.02  # of the typical amplitude, which the edges of an exact model's voxels can leave
_STRETCHES = 5, 16  # the fewest and the most into which the train of a volume is cut


@dataclass(frozen=True, eq=False)
class Misfit:
    excess: Real
    """(voxel,) e, in the units of the squared amplitude."""
    weights: Real
    """(voxel,) w"""
    regional: float
    """epsilon, as far as it stands out from the noise."""
    resolution: float
    """The smallest epsilon that would."""

    @classmethod
    def of(cls, point: Iterate, noise: float, model_error: float) -> Self:
        """`noise` is that of one sample, and `model_error` half of what a table is cut at."""
        model, team, size = point.problem.model, point.team, np.abs(point.amplitude)
        if not model.trajectory.is_cartesian:
            left, signal, count = point.central_powers
            # The noise's own estimate rests on about as many samples.
            scatter = 2 * noise**2 * np.sqrt(2 / count) + (2 * model_error) ** 2
            shares = np.sqrt([max(left - noise**2 - scatter, 0) / signal, scatter / signal])
            return cls(np.zeros(size.size), np.ones(size.size), *shares.tolist())
        images, gain, central = (_volume_images if model.voxels.planes > 1 else _sweep_images)(
            point
        )
        energy, typical = (
            np.sum(images.real**2 + images.imag**2, 0, float),
            typical_magnitude(size, team),
        )
        excess = energy - gain * noise**2
        usual = np.median(team.joined(excess[size > typical / 2]))
        scale = max(_OUTLIER * max(usual, gain * noise**2), (_SOUND * typical) ** 2)
        weights = 1 / (1 + (np.maximum(excess, 0) / scale) ** 4)
        regional, resolution = _regional(point, images, gain * noise**2, weights)
        return cls(excess, weights, regional / central, resolution / central)

    def regional_weights(self, point: Iterate) -> Real:
        """(voxel,) as w, for the mean e around each: it shows a ghost that is below the noise."""
        voxels, size = point.problem.model.voxels, np.abs(point.amplitude)
        sums, total = (
            voxels.smoothed(each, BLOCK / 2) for each in (self.weights * self.excess, self.weights)
        )
        means, in_tissue = sums / (total + 1e-6), size > typical_magnitude(size, point.team) / 2
        low, usual = np.percentile(point.team.joined(means[in_tissue]), (10, 50))
        beyond = np.maximum(means - usual, 0) / (_STANDS_OUT * (usual - low) + 1e-30)
        return np.asarray(1 / (1 + np.minimum(beyond, 1e3) ** 4))


def _regional(point: Iterate, images: Complex, noise: float, weights: Real) -> tuple[float, float]:
    """epsilon and its resolution. `noise` is its energy in one voxel of all `images`."""
    voxels, power = point.problem.model.voxels, weights * np.abs(point.amplitude) ** 2
    across = voxels.shape[1] // BLOCK + 1
    block = voxels.row // BLOCK * across + voxels.column // BLOCK

    def sums(values: Real) -> Real:
        return point.team.total(np.bincount(block, values, across * (voxels.shape[0] // BLOCK + 1)))

    parts = images * (weights * point.amplitude.conj()).astype(np.complex64)
    together = sum(sums(part.real) ** 2 + sums(part.imag) ** 2 for part in parts)
    apart, signal = noise * sums(weights * power), sums(power) + 1e-30
    common, scatter = (
        np.quantile(each / signal**2, 0.5, weights=np.sqrt(signal), method="inverted_cdf")
        for each in (together - apart, apart)
    )
    blocks = np.sqrt(signal).sum() ** 2 / signal.sum()
    scatter *= 2 / np.sqrt(len(images) * blocks)  # about twice the median's standard error
    return float(np.sqrt(max(common - scatter, 0))), float(np.sqrt(scatter))


def _volume_images(point: Iterate) -> tuple[Complex, float, float]:
    """As `_sweep_images`, for stretches of the train. Their weights keep the noise white."""
    model = point.problem.model
    path, voxels = model.trajectory, model.voxels
    assert path.in_train is not None
    count = int(np.clip(round(path.sweeps), *_STRETCHES))
    own, density = (
        np.floor(path.in_train * count) == np.arange(count),
        path.density_at_samples(voxels.grid)[:, 0],
    )
    functions = own / np.sqrt(density[:, None] * np.maximum(own.sum(axis=0), 1)) / path.shape[1]
    encoding = LineEncoding(voxels, model.sensitivities, functions, path)
    (images,) = encoding.adjoint(point.residual, [count], [np.ones((1, path.shape[1]))])
    central = np.sqrt(np.mean(density[central_lines(path.distance, 1 / BLOCK)]))
    return by_voxel(voxels, images).T, float(np.sum(functions**2) * path.shape[1]), central


def _sweep_images(point: Iterate) -> tuple[Complex, float, float]:
    """(sweep, voxel) in the units of the amplitude, the energy that unit noise has in all, and the
    factor by which they overstate what is smooth."""
    model = point.problem.model
    voxels, (rows, columns) = model.voxels, model.voxels.shape
    kx, ky = (np.round(k).astype(int).ravel() for k in (model.trajectory.kx, model.trajectory.ky))
    order = np.argsort(ky, kind="stable")
    sweep = np.empty_like(order)
    sweep[order] = np.arange(ky.size) - np.searchsorted(ky[order], ky[order])
    used = np.arange(voxels.column[0], voxels.column[-1] + 1)
    sample = np.full(columns, -1)  # of each frequency
    sample[kx % columns] = np.arange(kx.size)
    along_read = fourier_sums(columns, columns // 2 - used, 1 / columns)
    along_phase = fourier_sums(rows, rows // 2 - np.arange(rows), rows**-0.5)
    coils = model.sensitivities.conj().T.astype(np.complex64)
    places = (voxels.column - used[0]) * rows + voxels.row

    def of_sweep(number: int) -> Complex:
        own, hybrid = sweep == number, np.zeros((rows, len(coils), used.size), np.complex64)
        lines = point.residual[own].take(sample, axis=2) * (sample >= 0)
        hybrid[ky[own] % rows] = transformed(lines, along_read)
        images = transformed(hybrid.transpose(1, 2, 0), along_phase).reshape(len(coils), -1)
        return np.asarray(np.sum(coils * images.take(places, axis=1), axis=0))

    images = np.array(threaded_each(of_sweep, range(sweep.max() + 1)))
    return images, ky.size * kx.size / (rows * columns**2), 1.0
