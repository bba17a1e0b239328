"""Squared sizes of raw samples, whose squares can leave the range of single precision."""

import numpy as np

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.parallel import blocks, threaded_each

_READOUTS = 256  # that one thread takes at a time


def sample_powers(samples: Complex) -> Real:
    """(readout, sample) the sum over coils, from (readout, coil, sample)."""
    powers = np.zeros(samples.shape[::2])

    def add(part: slice) -> None:
        _add_squares(np.require(samples[part], requirements=["C", "W"]), powers[part])

    threaded_each(add, blocks(len(samples), _READOUTS))
    return powers


@kernel
def _add_squares(samples: Complex, out: Real) -> None:
    for n in range(len(samples)):
        for coil in range(samples.shape[1]):
            for i in range(samples.shape[2]):
                value = samples[n, coil, i]
                out[n, i] += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
