"""Spikes: single samples that a spark or a loose contact has made far too large.

A true sample is never much larger than all that lie near it in k-space: in the readouts just
before and after, a little further along its own, and on the same line in other sweeps. Filtering
spreads a spike over its readout, so the whole readout is left out.
"""

import functools
from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Integer
from mrstat.compute.filters import largest_near
from mrstat.compute.powers import sample_powers
from mrstat.data.messages import KSpace
from mrstat.data.trajectory import Trajectory

_NEAR = 2  # readouts and samples
_ALONG = np.r_[-8:-3, 4:9]  # samples, where a filtered spike has fallen to a seventh


def spiked_readouts(kspace: KSpace, factor: float) -> Integer:
    """Those with a sample that is `factor` times as large as any near it.

    A line that is read only once may hold a true peak, and is not searched.
    """
    samples, trajectory = kspace.samples, kspace.trajectory
    size = np.sqrt(sample_powers(samples))
    spread = np.pad(largest_near(size, _NEAR), ((_NEAR, _NEAR), (0, 0)))
    others = (spread[shift:][: len(size)] for shift in range(2 * _NEAR + 1) if shift != _NEAR)
    found = set()
    for readout, sample in np.argwhere(size > factor * functools.reduce(np.maximum, others)):
        along = sample + _ALONG
        rivals = [size[readout, along[(along >= 0) & (along < size.shape[1])]]]
        if trajectory.is_lines:
            repeats = np.flatnonzero(trajectory.ky[:, 0] == trajectory.ky[readout, 0])
            if repeats.size == 1:
                continue
            rivals.append(spread[_NEAR + repeats[repeats != readout], sample])
        if size[readout, sample] > factor * np.concatenate(rivals).max(initial=0):
            found.add(readout)
    return np.array(sorted(found), int)


def without(kspace: KSpace, readouts: Integer) -> KSpace:
    """As if the pulses of `readouts` had not been sampled."""
    if not readouts.size:
        return kspace
    sampled = kspace.sequence.sampled.copy()
    sampled[np.flatnonzero(sampled)[readouts]] = False
    axes = kspace.trajectory.kx, kspace.trajectory.ky, kspace.trajectory.time
    return replace(
        kspace,
        samples=np.delete(kspace.samples, readouts, axis=0),
        trajectory=Trajectory(*(a if len(a) == 1 else np.delete(a, readouts, 0) for a in axes)),
        sequence=replace(kspace.sequence, sampled=sampled),
    )
