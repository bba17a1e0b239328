"""Spikes: single samples that a spark or a loose contact has made far too large.

A true sample is never much larger than all that lie near it in k-space: in the readouts just
before and after, a little further along its own, and on the same line in other sweeps. Filtering
spreads a spike over its readout, so the whole readout is left out.
"""

import itertools
from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.powers import sample_powers
from mrstat.data.messages import KSpace
from mrstat.data.trajectory import Trajectory

_NEAR = 2  # readouts and samples
_IN_VOLUME = 64  # readouts, among which some are from the strong part of the train
_ALONG = np.r_[-8:-3, 4:9]  # samples, where a filtered spike has fallen to a seventh


def spiked_readouts(kspace: KSpace, factor: float) -> Integer:
    """Those with a sample that is `factor` times as large as any near it.

    A line that is read only once may hold a true peak, and is not searched.
    """
    samples, trajectory = kspace.samples, kspace.trajectory
    power, ratio, found = sample_powers(samples), factor**2, set()
    for readout, sample in _peaks(power, ratio):
        along = sample + _ALONG
        rivals = power[readout, along[(along >= 0) & (along < power.shape[1])]]
        if power[readout, sample] <= ratio * rivals.max(initial=0):
            continue
        if trajectory.is_lines or trajectory.kz is not None:
            repeats = _on_its_line(trajectory, readout)
            if repeats.size == 1:
                continue
            near = slice(max(sample - _NEAR, 0), sample + _NEAR + 1)
            rivals = power[repeats[repeats != readout], near]
        if power[readout, sample] > ratio * rivals.max(initial=0):
            found.add(readout)
    return np.array(sorted(found), int)


def _on_its_line(trajectory: Trajectory, readout: int) -> Integer:
    """In a volume, the readouts before and after lie anywhere, so the nearest lines stand in."""
    ky, kz = trajectory.ky[:, 0], trajectory.kz
    if kz is None:
        return np.flatnonzero(ky == ky[readout])
    squares = (trajectory.is_lines * (ky - ky[readout])) ** 2 + (kz[:, 0] - kz[readout, 0]) ** 2
    count = min(_IN_VOLUME, squares.size - 1)
    return np.flatnonzero(squares <= np.partition(squares, count)[count])


def _peaks(power: Real, ratio: float) -> Integer:
    """(peak, 2) the samples with `ratio` times the `power` of all near them in other readouts."""
    rises = np.append(power[:1] > 0, power[1:] > ratio * power[:-1], axis=0)  # few samples do
    readout, sample = np.divmod(np.flatnonzero(rises), power.shape[1])
    for down, across in itertools.product(range(-_NEAR, _NEAR + 1), repeat=2):
        other = readout + down
        rival = power[other % len(power), np.clip(sample + across, 0, power.shape[1] - 1)]
        counts = (other != readout) & (other >= 0) & (other < len(power))
        stays = power[readout, sample] > ratio * rival * counts
        readout, sample = readout[stays], sample[stays]
    return np.column_stack([readout, sample])


def without(kspace: KSpace, readouts: Integer) -> KSpace:
    """As if the pulses of `readouts` had not been sampled."""
    if not readouts.size:
        return kspace
    sequence, kept = kspace.sequence, np.delete(np.arange(len(kspace.samples)), readouts)
    if sequence.order is None:
        sampled = sequence.sampled.copy()
        sampled[np.flatnonzero(sampled)[readouts]] = False
        sequence = replace(sequence, sampled=sampled)
    else:
        sequence = replace(sequence, order=sequence.order[kept])
    trajectory = kspace.trajectory.of_readouts(kept)
    return replace(kspace, samples=kspace.samples[kept], trajectory=trajectory, sequence=sequence)
