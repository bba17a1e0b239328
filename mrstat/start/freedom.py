"""Which parameters a slice's fit leaves free, over what ranges, and what the user is told of it."""

import itertools

import numpy as np

from mrstat.data.messages import KSpace, Protocol
from mrstat.data.plan import Plan
from mrstat.data.trajectory import Trajectory
from mrstat.errors import Warn
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import Ranges
from mrstat.physics.tissue import LIMITS, POOL_RANGE, RELAXATION, Parameter, Tissue
from mrstat.reading.options import Options
from mrstat.start.identifiability import Determination, Sampling

_B0_SPOILED = 100.0  # Hz; a spoiled train has no stop bands, but the table grows with the range
_B0_BALANCED = 0.35  # of 1 / TR; nearer the stop bands the signal is too irregular to tabulate
_SPARE_SWEEPS = 1.5  # beyond one for each of T1 and T2; with fewer, no residual shows an error
_DEPENDENT = 0.05  # slope; below it, a held time that is off twofold costs the other under 4 %


def determination(kspace: KSpace, options: Options) -> Determination:
    sampling = Sampling.of(kspace.trajectory, kspace.is_plane)
    return Determination.of(kspace.sequence, sampling, options.b0 == "fit")


def planned_sampling(plan: Plan) -> Sampling:
    lines = list(itertools.islice(filter(None, plan.lines), int(plan.sequence.sampled.sum())))
    if plan.layout.cartesian:
        return Sampling.cartesian(np.array([line.ky for line in lines]), bool(plan.repeats))
    some = np.array([line.course()[0] for line in lines[:: 1 + len(lines) // 32]])
    kx, ky = np.moveaxis(some * plan.layout.field_of_view[::-1], 2, 0)
    sweeps = Trajectory(kx, ky, np.zeros((1, 1))).sweeps * len(lines) / len(some)
    return Sampling.crossing(len(lines), sweeps)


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
    found = Determination.of(sequence, sampling, options.b0 == "fit")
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
    wide: Ranges = {**LIMITS, "t1": found.t1_range, "b0": (-reach, reach), "pool": POOL_RANGE}
    t1, t2, pool = (round(float(start[:1].values(name)[0]), 9) for name in (*RELAXATION, "pool"))
    held: Ranges = {
        "t1": (t1, t1),
        "t2": (t2, t2),
        "b1": (1, 1),
        "b0": (0, 0),
        "pool": (pool, pool),
    }
    return {name: (wide if name in free else held)[name] for name in held}


def tell(found: Determination, sweeps: float, options: Options, start: Tissue, warn: Warn) -> None:
    if not found.relaxation:
        warn(
            "T1 and T2 are not determined by this sequence. They were held fixed, and only the "
            "proton density is exported, with their weighting still in it. To map them, play a "
            "sequence from mrstat sequence."
        )
        return
    own = " and ".join(found.relaxation).upper()
    for name in set(RELAXATION) - set(found.relaxation):
        effect = ""
        if abs(found.dependence) > _DEPENDENT:
            effect = (
                f" Where it is twice that, {own} is off by {2 ** abs(found.dependence) - 1:.0%}."
            )
        warn(
            f"{name.upper()} is not determined by this sequence, and was held at "
            f"{start[:1].values(name)[0] * 1e3:.0f} ms. {own} is exported, and the proton density "
            f"has some {name.upper()} weighting.{effect} If you know it, give it with --set "
            f"initialise.{name}_ms=VALUE."
        )
    for name in found.poor:
        cure = "An inversion" if name == "t1" else "Larger flip angles or a T2 preparation"
        warn(
            f"{name.upper()} is poorly determined by this sequence: its noise is "
            f"{found.amplification[name]:.0f} times that of an image, and small errors of the "
            f"model grow as much. {cure} would help."
        )
    if sweeps < len(found.relaxation) + _SPARE_SWEEPS:
        warn(
            f"The scan reads each k-space line only {sweeps:.2g} times, so {own} and a fitted B1 "
            f"can be far off although the residual is small. Use {len(found.relaxation) + 2} "
            "k-spaces or more."
        )
    if options.b0 == "fit" and "b0" not in found:
        warn(
            "B0 is not determined by this sequence, and was held at zero. Give a measured map with "
            "--b0."
        )
    if options.b1 == "fit" and "b1" not in found:
        warn(
            "B1 is not determined by this scan, and was held at nominal. If it varies, give a "
            "measured map with --b1."
        )
