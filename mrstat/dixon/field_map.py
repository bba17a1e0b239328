"""B0 for a whole slice or volume at once, so that water and fat do not swap.

A block of voxels explains its echoes about as well with water and fat exchanged and B0 moved by
their difference. Only the field's smoothness tells which is right, so it minimises

    sum over blocks of c(f)  +  sum over neighbours of w (f - f')^2

over a grid of frequencies, by passing messages (min-sum belief propagation). c is the share of the
block's energy that the best water, fat and decay leave at f (Hernando et al., MRM 59, 2008).
"""

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Real
from mrstat.compute.filters import blurred
from mrstat.data.messages import KSpace
from mrstat.physics.fat import Spectrum

_BLOCK = 7e-3  # m
_DECAYS = 20.0, 80.0, 200.0  # 1/s
_STEP, _STEPS_PER_CYCLE, _MOST_STEPS = 20.0, 12, 40  # Hz; over all echoes; on either side of 0
_REACH, _LEAST_REACH = 1.2, 300.0  # of fat's shift; Hz
_SMOOTHNESS = 0.05 / 100**2  # w per Hz^2: a swap costs a third of a block's energy on each side
_SHIMMED = 0.01  # c at fat's shift, which only decides between fields that are as good
_FAINT = 0.1  # of the typical energy
_SWEEPS = 3


def eddy_phase(images: Complex, backwards: Boolean) -> Real:
    """(2,) as in `Species`, from `images` (plane, phase, read, channel, echo).

    Over three echoes that turn twice, B0 and one species' own frequency cancel.
    """
    total = np.zeros(images.shape[2], complex)
    for at in np.flatnonzero(np.abs(np.diff(backwards.astype(int), 2)) == 2):
        before, own, after = np.moveaxis(images[..., at : at + 3], 4, 0)
        product = own**2 * (before * after).conj()
        product = np.sum(product / (np.sqrt(np.abs(product)) + 1e-30), axis=(0, 1, 3))
        total += product if backwards[at + 1] else product.conj()
    x = (np.arange(total.size) - total.size // 2) / total.size
    slope = np.angle(np.vdot(total[:-1], total[1:])) * total.size
    return np.array([np.angle(total @ np.exp(-1j * slope * x)), slope]) / 2


def smooth_field(images: Complex, kspace: KSpace, spectrum: Spectrum | None) -> Real:
    """(plane, phase, read) B0 in Hz, from `images` as for `eddy_phase`, without that phase."""
    sequence, geometry, grid = kspace.sequence, kspace.geometry, images.shape[:3]
    spacing = np.array([geometry.thickness or _BLOCK, *geometry.spacing])
    sides = np.clip(np.round(_BLOCK / spacing), 1, grid).astype(int)
    # Fat lies elsewhere in an echo that is read backwards, which must not show at its edges.
    apart = 2 * abs(sequence.fat_shift) * np.ptp(kspace.trajectory.time) * any(kspace.backwards)
    images = blurred(images, apart, (2,)) if apart else images
    covariance = np.einsum("...ce,...cf->...ef", images, images.conj())
    for axis, side in enumerate(sides):
        covariance = np.add.reduceat(covariance, np.arange(0, grid[axis], side), axis)

    times, shift = sequence.echo_times, abs(sequence.fat_shift)
    step = min(_STEP, 1 / _STEPS_PER_CYCLE / np.ptp(times))
    count = min(int(max(_REACH * shift, _LEAST_REACH) / step), _MOST_STEPS)
    frequencies = step * np.arange(-count, count + 1)
    shapes = [np.ones(times.size), *([spectrum.course(times, sequence.tesla)] if spectrum else [])]
    rates = np.add.outer(_DECAYS, 2j * np.pi * frequencies)
    units = np.linalg.qr(np.exp(-rates[..., None] * times)[..., None] * np.transpose(shapes))[0]
    explained = np.tensordot(covariance, units.conj() @ units.mT, ((3, 4), (2, 3))).real.max(axis=3)
    energy = np.trace(covariance, axis1=3, axis2=4).real[..., None]
    costs = energy * (1 + _SHIMMED * (frequencies / shift) ** 2) - explained
    costs /= energy + _FAINT * np.sum(energy**2) / np.sum(energy)

    links = _SMOOTHNESS * np.subtract.outer(frequencies, frequencies) ** 2
    field = frequencies[_beliefs(costs.astype(np.float32), links.astype(np.float32)).argmin(axis=3)]
    for axis, side in enumerate(sides):
        field = blurred(field.take(np.arange(grid[axis]) // side, axis), side / 2, (axis,))
    return np.asarray(field)


def _beliefs(costs: Real, links: Real) -> Real:
    """(z, y, x, f) about the least total with that block at f. `links` are (f, f')."""
    beliefs = costs.copy()
    ways = [(axis, way) for axis in range(3) for way in (1, -1) if costs.shape[axis] > 1]
    messages = {each: np.zeros_like(costs) for each in ways}
    for axis, way in ways * _SWEEPS:
        own, onward, opposed = (
            np.moveaxis(each, axis, 0)[::way]
            for each in (beliefs, messages[axis, way], messages[axis, -way])
        )
        for at in range(1, len(own)):
            message = np.min((own[at - 1] - opposed[at - 1])[..., None] + links, axis=-2)
            message -= message.min(axis=-1, keepdims=True)
            own[at] += message - onward[at]
            onward[at] = message
    return beliefs
