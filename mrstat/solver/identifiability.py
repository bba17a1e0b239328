"""What a sequence can tell apart, judged at one typical tissue before any fit."""

import numpy as np

from mrstat.arrays import Real
from mrstat.encoding.trajectory import Trajectory
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Parameter, Tissue

_TYPICAL = Tissue.of(0.8, 0.08)
_MAX_AMPLIFICATION = 300.0
_B0_UNIT = 2.0  # Hz, in place of a relative error


def valley_slopes(sequence: Sequence, per_voxel: tuple[Parameter, ...]) -> Real:
    """(len(per_voxel),) the change of each coordinate that best hides a unit change of log B1."""
    rows = simulate_echoes(sequence, _TYPICAL, (*per_voxel, "b1"), dtype=np.float32)[0]
    return np.asarray(-np.linalg.lstsq(rows[:-1].T, rows[-1])[0][1:].real)


def noise_amplification(
    sequence: Sequence, trajectory: Trajectory, free: tuple[Parameter, ...]
) -> Real:
    """(len(free),) the relative error of each parameter over that of the density alone.

    An image's k-space lines are independent, so relaxation shows only in how the readouts of one
    line differ from each other. One sweep through k-space tells nothing, whatever the angles.
    """
    rows = simulate_echoes(sequence, _TYPICAL, free, dtype=np.float32)[0].T.astype(complex)
    rows[:, 1:] *= [_B0_UNIT if name == "b0" else 1 for name in free]
    line = trajectory.ky[:, 0] if trajectory.is_lines else np.zeros(len(rows))
    lines, index = np.unique(line, return_inverse=True)
    gram = np.zeros((lines.size, rows.shape[1], rows.shape[1]), complex)
    np.add.at(gram, index, rows.conj()[:, :, None] * rows[:, None, :])
    power = gram[:, :1, :1].real + 1e-300
    information = (gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / power).real.sum(axis=0)
    return np.asarray(
        np.sqrt(np.diag(np.linalg.inv(information / power.sum() + 1e-12 * np.eye(len(free)))))
    )


def determines(
    sequence: Sequence, trajectory: Trajectory, free: tuple[Parameter, ...] = ("t1", "t2")
) -> bool:
    return bool(noise_amplification(sequence, trajectory, free).max() < _MAX_AMPLIFICATION)


def time_to_centre(sequence: Sequence, trajectory: Trajectory) -> float:
    """s: the shortest wait from the train's start or a preparation to the centre of k-space.

    Only the centre tells a region's mean, so a T1 that has recovered by then hardly shows.
    """
    if not trajectory.is_lines:
        return 0.0
    distance, starts = np.abs(trajectory.ky[:, 0]), np.cumsum(sequence.tr) - sequence.tr
    events = [0, *(event.before_pulse for event in sequence.preparations)]
    waits = starts[sequence.sampled][distance == distance.min(), None] - starts[events]
    return float(waits[waits >= 0].min())
