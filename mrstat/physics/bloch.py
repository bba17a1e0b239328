"""The Bloch recursion of a balanced train for one sub-slice, with forward-mode derivatives.

Each repetition is free evolution and then the pulse's affine map. With ' for a derivative:

    M -> A M + b,        M' -> A M' + A' M + b'

The frame follows the RF phase, as the receiver does.
"""

import numpy as np

from mrstat.arrays import Complex, Integer, Real
from mrstat.parallel import kernel
from mrstat.physics.excitation import interpolate
from mrstat.physics.relaxation import evolve


@kernel
def add_balanced_train(
    maps: Real,
    piece: Integer,
    weights: Real,
    evolution: Real,
    interval: Integer,
    turns: Complex,
    out: Real,
) -> None:
    """Add Mx and My at the end of every pulse to `out` (pulse, row, 2, voxel).

    Before pulse n come `evolution[interval[n]]` and the change of frame `turns[n]`.
    """
    pulses, rows, _, voxels = out.shape
    state, result = np.zeros((rows, 3, voxels)), np.zeros((rows, 3, voxels))
    state[0, 2] = 1.0
    pulse = np.empty((2, rows, 6, voxels))
    for n in range(pulses):
        evolve(state, evolution[interval[n]], turns[n], 1.0)
        interpolate(maps[piece[n]], weights[n], pulse)
        for row in range(rows):
            for v in range(voxels):
                x, y, z = _product(pulse, row, state, 0, v)
                result[row, 0, v] = x + pulse[1, row, 4, v]
                result[row, 1, v] = y + pulse[1, row, 5, v]
                result[row, 2, v] = z + pulse[0, row, 5, v]
            if row:
                for v in range(voxels):
                    x, y, z = _product(pulse, 0, state, row, v)
                    result[row, 0, v] += x
                    result[row, 1, v] += y
                    result[row, 2, v] += z
            for axis in range(2):
                for v in range(voxels):
                    out[n, row, axis, v] += result[row, axis, v]
        state, result = result, state


@kernel
def _product(pulse: Real, of: int, state: Real, row: int, v: int) -> tuple[float, float, float]:
    """Row `of` of the matrix A times row `row` of the state."""
    x, y, z = state[row, 0, v], state[row, 1, v], state[row, 2, v]
    return (
        pulse[0, of, 0, v] * x + pulse[0, of, 1, v] * y + pulse[1, of, 0, v] * z,
        pulse[0, of, 2, v] * x + pulse[0, of, 3, v] * y + pulse[1, of, 1, v] * z,
        pulse[1, of, 2, v] * x + pulse[1, of, 3, v] * y + pulse[0, of, 4, v] * z,
    )
