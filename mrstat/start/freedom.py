"""Which parameters a slice's fit leaves free, and over what ranges."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.messages import KSpace, Protocol
from mrstat.data.plan import Plan
from mrstat.data.trajectory import Trajectory
from mrstat.findings import Finding
from mrstat.physics.field_strength import b1_limits
from mrstat.physics.semisolid import POOL_RANGE
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import Ranges
from mrstat.physics.tissue import LIMITS, RELAXATION, Parameter, Tissue
from mrstat.reading.options import Options
from mrstat.start.identifiability import Determination, Sampling, central_lines

_B0_SPOILED = 100.0  # Hz; a spoiled train has no stop bands, but the table grows with the range
_B0_BALANCED = 0.35  # of 1 / TR; nearer the stop bands the signal is too irregular to tabulate
_SHELLS = 8  # of k-space, from its centre to its edge
_SPARSE = 1 / 8  # of a sweep: with less, coils cannot bridge the gaps between readouts


@dataclass(frozen=True, eq=False)
class _Scattered(Sampling):
    """Of trains that each take another way through a volume's k-space.

    Over all trains, the moments of a train that read equally far out cover the same part of it.
    """

    passes: float = 1.0

    @property
    def sweeps(self) -> float:
        """Over the whole volume."""
        return self.passes


def determination(kspace: KSpace, options: Options) -> Determination:
    if kspace.planes > 1:
        sampling = Sampling.of_volume(kspace.trajectory, kspace.first_echo.shape[1])
    else:
        sampling = Sampling.of(kspace.trajectory, kspace.is_plane)
    return Determination.of(kspace.sequence, sampling, _by_train(kspace.sequence, options))


def _by_train(sequence: Sequence, options: Options) -> bool:
    """Whether B0 is to be told from the train. Several echoes tell it far better."""
    return options.b0 == "fit" and not sequence.later_echoes


def planned_sampling(plan: Plan) -> Sampling:
    readouts = int(plan.sequence.sampled.sum())
    lines = plan.first_echoes[: readouts * max(1, len(plan.repeats))]
    ky, kz = np.array([(line.ky, line.kz) for line in lines]).T
    if plan.layout.cartesian:
        trajectory = Trajectory(np.zeros((1, 1)), ky[:, None], np.zeros((1, 1)), kz[:, None])
        if plan.repeats:
            return volume_sampling(trajectory, readouts)
        return Sampling.cartesian(ky)
    some = np.array([line.course()[0] for line in lines[:: 1 + len(lines) // 32]])
    kx, ky = np.moveaxis(some * plan.layout.field_of_view[::-1], 2, 0)
    sweeps = Trajectory(kx, ky, np.zeros((1, 1))).sweeps * len(lines) / len(some)
    if plan.repeats:
        return _scattered(0 * kz, kz, readouts, sweeps / np.unique(kz).size)
    return Sampling.crossing(len(lines), sweeps)


def volume_sampling(trajectory: Trajectory, readouts: int) -> Sampling:
    """Of one train of that many `readouts`, from the `trajectory` of all."""
    assert trajectory.kz is not None
    ky, kz = trajectory.ky, trajectory.kz
    if not trajectory.is_lines:
        return _scattered(0 * kz, kz, readouts, trajectory.sweeps)
    ky, kz = ky.reshape(-1, readouts), kz.reshape(-1, readouts)
    if not (np.ptp(ky, axis=0).any() or np.ptp(kz, axis=1).any()):
        return Sampling.cartesian(ky[0], in_volume=True)
    return _scattered(ky, kz, readouts, ky.size / np.unique(ky + 1j * kz).size)


def _scattered(ky: Real, kz: Real, readouts: int, sweeps: float) -> Sampling:
    """`ky` and `kz` are of all readouts, train after train."""
    out = np.hypot(*(k / (np.abs(k).max() or 1) for k in (ky, kz))).reshape(-1, readouts)
    shells = np.unique(np.floor(_SHELLS * out.mean(axis=0)), return_inverse=True)[1]
    if sweeps < _SPARSE:
        shells = np.arange(readouts)
    central = central_lines(out, 1 / _SHELLS).any(axis=0)
    return _Scattered(shells, np.asarray(central), in_volume=True, passes=sweeps)


def expected_ranges(protocol: Protocol, options: Options) -> Ranges | None:
    """Those of a fit of both T1 and T2, if that is what the header leads to expect."""
    sequence, plan, lines = protocol.train.expected, protocol.plan, protocol.layout.matrix[0]
    if not protocol.has_several_sweeps or (plan and plan.triggers.size):
        return None
    if protocol.layout.partitions and not plan:  # the train's past is not known yet
        return None
    readouts = int(sequence.sampled.sum())
    if plan:
        sampling = planned_sampling(plan)
    elif protocol.layout.cartesian:
        sampling = Sampling.cartesian(np.arange(readouts) % lines - lines // 2)
    else:
        sampling = Sampling.crossing(readouts, readouts / lines)
    found = Determination.of(sequence, sampling, _by_train(sequence, options))
    both = found.relaxation == RELAXATION
    start = Tissue.of(1, 1, pool=first_pool(found, options))
    return ranges(sequence, found, fitted(found, options), start) if both else None


def first_pool(found: Determination, options: Options) -> float:
    """A scan that can measure a pool was made for one, and starts from the typical one."""
    return float(options.tissue == "brain" or "pool" in fitted(found, options))


def fitted(found: Determination, options: Options) -> tuple[Parameter, ...]:
    """Of what is asked for, all that the scan can tell."""
    asked: dict[Parameter, object] = {"b0": options.b0, "b1": options.b1}
    fields = (name for name, how in asked.items() if how == "fit" and name in found)
    pool: list[Parameter] = ["pool"] if "pool" in found and options.tissue != "plain" else []
    return (*found.relaxation, *fields, *pool)


def ranges(
    sequence: Sequence, found: Determination, free: tuple[Parameter, ...], start: Tissue
) -> Ranges:
    """What a signal table must cover. What is not `free` stays at the first of `start`."""
    reach = _B0_SPOILED if sequence.spoiler else _B0_BALANCED / float(np.median(sequence.tr))
    wide: Ranges = {
        **LIMITS,
        "t1": found.t1_range,
        "b1": b1_limits(sequence.tesla),
        "b0": (-reach, reach),
        "pool": POOL_RANGE,
    }
    t1, t2, pool = (round(float(start[:1].values(name)[0]), 9) for name in (*RELAXATION, "pool"))
    held: Ranges = {
        "t1": (t1, t1),
        "t2": (t2, t2),
        "b1": (1, 1),
        "b0": (0, 0),
        "pool": (pool, pool),
    }
    return {name: (wide if name in free else held)[name] for name in held}


def findings(sequence: Sequence, found: Determination, options: Options) -> Iterator[Finding]:
    """Those that need no fit."""
    # With fewer sweeps to spare than about two, no residual shows an error.
    if found.relaxation and found.sampling.sweeps < (needed := len(found.relaxation) + 2) - 0.5:
        yield Finding("few_kspaces", "doubtful", {"needed": needed, "read": found.sampling.sweeps})
    if found.relaxation and _by_train(sequence, options) and "b0" not in found:
        yield Finding("b0_not_determined", "warning")
