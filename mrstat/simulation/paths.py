"""Readouts off the Cartesian grid, each turned from the last by the golden angle.

Both reach the corners of k-space. Paths are (readout, sample, 2): kx and ky in cycles per field
of view.
"""

import numpy as np

from mrstat.compute.arrays import Complex, Real

_GOLDEN = (np.sqrt(5) - 1) / 2
_INNER_ARMS, _OUTER_ARMS = 24, 48  # that would sample the centre and the edge fully


def radial(size: int, readouts: int) -> tuple[Real, int]:
    """The paths, and the sample at the echo."""
    half = int(np.ceil(size / np.sqrt(2)))
    return _turned(np.arange(-half, half) + 0j, np.pi * _GOLDEN, readouts), half


def spiral(size: int, readouts: int) -> tuple[Real, int]:
    """A variable-density spiral outwards from the echo, with one step of k between samples."""
    radius = np.linspace(0, size / np.sqrt(2), 4096)
    pitch = np.interp(radius, radius[[1024, 2048]], [_INNER_ARMS, _OUTER_ARMS])
    arm = radius * np.exp(2j * np.pi * np.cumsum(radius[1] / pitch))
    length = np.append(0, np.cumsum(np.abs(np.diff(arm))))
    samples = np.interp(np.arange(length[-1]), length, arm)
    return _turned(samples, 2 * np.pi * (1 - _GOLDEN), readouts), 0


def _turned(first: Complex, step: float, readouts: int) -> Real:
    paths = np.outer(np.exp(1j * step * np.arange(readouts)), first)
    return np.stack([paths.real, paths.imag], axis=-1)
