"""What `mrstat info` says of a 3D scan's partitions, trains and path through k-space."""

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.layout import Partitions
from mrstat.data.plan import Plan, Repeat
from mrstat.physics.slab import is_selective
from mrstat.reading.repeats import usual
from mrstat.start.identifiability import Sampling
from mrstat.volume.gathering import Volume

_STRAIGHT = 0.01  # of a readout's length


def planned_rows(plan: Plan, sampling: Sampling) -> dict[str, str]:
    layout, lines = plan.layout, plan.first_echoes
    assert layout.partitions
    k = np.array([(line.ky, line.kz) for line in lines])
    path = None if layout.cartesian else lines[0].course()[0]
    return _rows(layout.partitions, list(plan.repeats), layout.matrix[0], k, path, sampling)


def volume_rows(volume: Volume, sampling: Sampling) -> dict[str, str]:
    whole, centre = volume.trajectory, volume.centre
    assert whole.kz is not None
    k = np.hstack([whole.ky[:, :1] * whole.is_lines, whole.kz])
    path = None if whole.is_lines else centre.trajectory.points[0]
    return _rows(volume.partitions, volume.repeats, centre.geometry.shape[0], k, path, sampling)


def _rows(
    partitions: Partitions,
    repeats: list[Repeat],
    lines: int,
    k: Real,
    path: Real | None,
    sampling: Sampling,
) -> dict[str, str]:
    """`k` (readout, 2) is ky and kz. `path` (sample, 2) is one readout's, unless they are lines."""
    sequence, read = usual(repeats), np.unique(k[:, 1]).size
    slab = f"a slab of {partitions.slab * 1e3:.4g} mm" if is_selective(sequence) else "no slab"
    trains = f"{len(repeats)} of {sequence.sampled.sum()} readouts"
    if len(repeats) > 1:
        early = sum(repeat.sequence is not sequence for repeat in repeats)
        trains += f", {early} of them before the spins settle"
    if earlier := sequence.sampled.argmax():
        trains += f". The sequence below starts with {earlier} earlier pulses that they remember"
    if path is None:
        share = len(np.unique(k, axis=0)) / (lines * partitions.count)
        whole = f"the {lines} x {partitions.count} lines"
    else:
        share = min(1, sampling.sweeps) * read / partitions.count
        whole = "the cylinder that the readouts reach"
    if sampling.sweeps > 1:
        whole += f", read {sampling.sweeps:.3g} times on average"
    return {
        "Partitions": f"{read} read of {partitions.count}; {partitions.exported} planes of "
        f"{partitions.spacing * 1e3:.4g} mm; {slab}",
        "Trains": trains,
        "Path": _path(k.reshape(len(repeats), -1, 2), path),
        "K-space": f"{100 * share:.3g} % of {whole}; acceleration {1 / share:.3g}",
    }


def _path(k: Real, path: Real | None) -> str:
    """`k` is (train, readout, 2)."""
    kind = "Cartesian lines"
    if path is not None:
        along, across = np.linalg.svd(path - path[0], compute_uv=False)
        kind = f"a stack of {'spokes' if across < _STRAIGHT * along else 'spirals or other curves'}"
    if np.ptp(k[..., 1], axis=1).any():
        return f"{kind}; kz changes within a train"
    same = "the same lines" if not np.ptp(k[..., 0], axis=0).any() else "lines of its own"
    return f"{kind}; each train reads {same if path is None else 'them'} at one kz"
