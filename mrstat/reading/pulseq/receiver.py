"""What the receiver's phase and frequency do: follow the RF phase, and move the field of view.

A receiver phase of 2 pi k(t).r puts the point r in the middle of the image. That part of it is left
in the samples and moves the maps. All the rest is taken out again, whatever it was meant for.

The receiver applies only an ADC's phase and frequency. Its phase modulation, which holds the rest
of a shift under a changing gradient, is left to the reconstruction.
"""

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.reading.pulseq.events import Window

_FOLLOWS = 0.02  # rad by which the receiver may miss the phase of a shift
_SEARCH = 8  # trial shifts for each line


def applied_phases(window: Window) -> Real:
    """(sample,) rad in the file's sign, by which the receiver has turned the samples."""
    times = (np.arange(window.count) + 0.5) * window.dwell
    return window.phase + 2 * np.pi * window.frequency * times


def intended_phases(window: Window) -> Real:
    """(sample,) rad: those, and the modulation."""
    modulation = 0 if window.modulation is None else np.unwrap(window.modulation)
    return applied_phases(window) + modulation


def centre_shift(phases: Real, k: Real, echo_phases: Real, height: float) -> Real:
    """(2,) m along read and phase to the middle of the image.

    `phases` (readout, point) are the receiver's at `k` (readout, point, 2) in cycles per metre.
    `echo_phases` (readout,) are those that the pulses give, in the file's sign, or NaN if unknown.
    `height` is the field of view along phase for Cartesian lines, and else 0.
    """
    changes, steps = (phases - phases[:, :1]).ravel(), (k - k[:, :1]).reshape(-1, 2)
    steps = steps * [1, not height]
    shift = np.linalg.lstsq(2 * np.pi * steps, changes)[0]
    if np.abs(2 * np.pi * steps @ shift - changes).max() > _FOLLOWS:
        shift[:] = 0
    known = np.isfinite(echo_phases)
    if height and known.any():
        left = phases[:, 0] - 2 * np.pi * k[:, 0, 0] * shift[0] - echo_phases
        shift[1] = along_phase(np.exp(1j * left[known]), k[known, 0, 1:] * height)[0] * height
    return np.where(np.abs(shift) > 1e-6, shift, 0)


def along_phase(turns: Real, k: Real) -> Real:
    """(axis,) the shares of the field of view that explain `turns` (readout,), or 0.

    `k` (readout, axis) is in steps of phase encoding. Half the field of view is no shift but a
    receiver that does not follow an alternating RF phase.
    """
    none = np.zeros(k.shape[1])
    if np.abs(turns - turns[0]).max() < _FOLLOWS:
        return none
    lines = np.round(k - k.min(axis=0)).astype(int)
    sums = np.zeros(_SEARCH * lines.max(axis=0) + 1, complex)
    np.add.at(sums, tuple(lines.T), turns)
    trials = np.stack(np.meshgrid(*map(np.fft.fftfreq, sums.shape), indexing="ij"), axis=-1)
    # Where lines are skipped, several shifts fit alike, and the least is meant.
    merit = np.abs(np.fft.fftn(sums)) * (1 - 0.1 * np.abs(trials).sum(axis=-1))
    share = trials.reshape(-1, k.shape[1])[merit.argmax()]
    left = turns * np.exp(-2j * np.pi * k @ share)
    angles = np.angle(left * left.sum().conj())
    angles, phases = angles - angles.mean(), 2 * np.pi * (k - k.mean(axis=0))
    slope = np.linalg.lstsq(phases * lines.any(axis=0), angles)[0]
    follows = np.abs(angles - phases @ slope).max() < _FOLLOWS
    return np.where(follows & (np.abs(np.abs(share + slope) - 0.5) > 1e-4), share + slope, none)
