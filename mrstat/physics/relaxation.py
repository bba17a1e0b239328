"""Relaxation and precession between pulses, with forward-mode derivatives.

Over a time t that may hold a preparation with factor f, a time `lead` before its end:

    Mx + i My  ->  a (Mx + i My),   a = exp(-t / T2 - 2 pi i B0 t), or 0 after a preparation
    Mz         ->  e Mz + o,        e = f exp(-t / T1),   o = 1 - (1 - f) exp(-lead / T1) - e

Arrays carry a `row` axis: the value first, then its derivative for each free parameter.
"""

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.parallel import kernel
from mrstat.physics.tissue import Parameter, Tissue


def transverse_decay(tissue: Tissue, free: tuple[Parameter, ...], times: Real) -> Complex:
    """(time, row, voxel) factor a for `times` (time,) in s."""
    time = times[:, None, None]
    value = np.exp(-time * tissue.decay_rate)
    return np.concatenate([value, -time * tissue.decay_rate_slopes(free) * value], axis=1)


def free_evolution(tissue: Tissue, free: tuple[Parameter, ...], intervals: Real) -> Real:
    """(interval, row, 4, voxel) Re a, Im a, e and o.

    `intervals` is (interval, 4): t (s), lead (s), f, and 0 if it holds a preparation, else 1.
    """
    time, lead, factor, keep = intervals.T[..., None]
    rate = 1 / tissue.values("t1")
    transverse = keep[..., None] * transverse_decay(tissue, free, time[:, 0])
    kept, prepared = factor * np.exp(-time * rate), (1 - factor) * np.exp(-lead * rate)
    evolution = np.zeros((len(intervals), 1 + len(free), 4, len(tissue)))
    evolution[:, :, 0], evolution[:, :, 1] = transverse.real, transverse.imag
    evolution[:, 0, 2], evolution[:, 0, 3] = kept, 1 - prepared - kept
    if "t1" in free:
        row = 1 + free.index("t1")
        evolution[:, row, 2] = kept * time * rate
        evolution[:, row, 3] = -(prepared * lead + kept * time) * rate
    return evolution


@kernel
def evolve(state: Real, evolution: Real, turn: complex, equilibrium: float) -> None:
    """Advance `state` (row, 3, voxel) by `evolution` (row, 4, voxel); multiply Mxy by `turn`."""
    cosine, sine = turn.real, turn.imag
    # Derivatives go first, because they need the value from before the step.
    for row in range(1, state.shape[0]):
        for v in range(state.shape[2]):
            a, b = evolution[0, 0, v], evolution[0, 1, v]
            da, db = evolution[row, 0, v], evolution[row, 1, v]
            dx, dy = state[row, 0, v], state[row, 1, v]
            x = a * dx - b * dy + da * state[0, 0, v] - db * state[0, 1, v]
            y = b * dx + a * dy + db * state[0, 0, v] + da * state[0, 1, v]
            state[row, 0, v], state[row, 1, v] = cosine * x - sine * y, sine * x + cosine * y
        for v in range(state.shape[2]):
            state[row, 2, v] = (
                evolution[0, 2, v] * state[row, 2, v]
                + evolution[row, 2, v] * state[0, 2, v]
                + evolution[row, 3, v] * equilibrium
            )
    for v in range(state.shape[2]):
        a, b = evolution[0, 0, v], evolution[0, 1, v]
        x, y = a * state[0, 0, v] - b * state[0, 1, v], b * state[0, 0, v] + a * state[0, 1, v]
        state[0, 0, v], state[0, 1, v] = cosine * x - sine * y, sine * x + cosine * y
        state[0, 2, v] = evolution[0, 2, v] * state[0, 2, v] + evolution[0, 3, v] * equilibrium
