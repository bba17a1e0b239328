"""Flip-angle trains."""

import numpy as np

from mrstat.compute.arrays import Real

_PEAKS = np.radians([35, 65, 15, 55, 25, 72, 45, 20, 60, 30, 10, 50, 70, 40, 18, 58])


def sine_squared_lobes(lines: int, sweeps: int) -> Real:
    """(lines * sweeps,) rad. As in the paper, each lobe peaks on the centre of its k-space."""
    return np.outer(
        np.resize(_PEAKS, sweeps), np.sin(np.pi * np.arange(lines) / lines) ** 2
    ).ravel()


def constant_per_sweep(lines: int, sweeps: int) -> Real:
    """(lines * sweeps,) rad. Needs almost no pulse programming."""
    return np.repeat(np.resize(_PEAKS, sweeps), lines)
