"""The plan of a Pulseq file that scans a volume."""

from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.data.plan import Plan, Repeat
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.sequence import MAX_PULSES, Sequence
from mrstat.physics.slab import at_depth
from mrstat.physics.spins.graph_kernels import SAME
from mrstat.physics.tissue import Tissue
from mrstat.reading.pulseq.kspace import (
    Lines,
    declared_size,
    imaging_lines,
)
from mrstat.reading.pulseq.partitions import partition_numbers
from mrstat.reading.pulseq.pathways import check_strays
from mrstat.reading.pulseq.planning.scan import (
    Readouts,
    Scan,
    are_alike,
    assembled,
    planned_lines,
)
from mrstat.reading.pulseq.played import placed, to_sequence
from mrstat.reading.pulseq.radio import Selection
from mrstat.reading.pulseq.receiver import along_phase, centre_shift
from mrstat.reading.pulseq.repetitions import Repetition
from mrstat.reading.pulseq.trains import Trains
from mrstat.reading.repeats import remembered, usual

_PROBE = Tissue.of(0.8, 0.08)
_HARMLESS = 0.01  # of the signal


def plan_volume(name: str, scan: Scan, axis: Real, warn: Warn) -> Plan:
    events, selection, ((offset, train), *others) = scan.events, scan.selection, scan.slices
    if others:
        raise InputError("3D encoding of several slabs is not supported. Scan each slab alone.")
    if np.any(events.triggers > train[0].pulse.centre):
        raise InputError("3D encoding with triggers is not supported. Give it fixed pauses.")
    declared, k = declared_size(events.file), scan.points @ axis
    depth = 0.0 if declared is None else float(np.abs(axis) @ declared)
    partitions, kz = partition_numbers(k, depth, selection.thickness)
    readouts = Readouts(events.gradients, scan.windows, events.gradients.moment(scan.centres))
    flat = scan.points - k[..., None] * axis
    lines = imaging_lines(
        flat, scan.samples, readouts.path, Selection(axis, 0.0), events.file, scan.header
    )
    layout = replace(lines.layout, thickness=partitions.spacing, partitions=partitions)
    lines = replace(lines, layout=layout)
    voxel = np.append(np.divide(layout.field_of_view, layout.matrix)[::-1], partitions.spacing)
    depth, te = partitions.count * partitions.spacing, scan.echoes(lines) - scan.centres
    extent = np.array([layout.exported_field_of_view[1], layout.field_of_view[0], depth])

    delays = scan.delays(lines)

    def played(part: list[Repetition]) -> Sequence:
        sequence = to_sequence(events.gradients, part, selection, offset, scan.size)
        no_moment = np.zeros((length := int(sequence.sampled.sum()), 3))
        sequence = replace(sequence, later_echoes=delays)
        return placed(sequence, te[:length], no_moment, lines.frame, extent, events.field_strength)

    def central(part: list[Repetition]) -> Sequence:
        return at_depth(played(part), 0)

    for trains in Trains.candidates(train, kz, flat[:, [0, -1]]):
        own = [played(trains.own(repeat)) for repeat in range(len(trains.read))]
        if all(are_alike(own[0], other) for other in own[1:]):
            break
    else:
        raise InputError(
            f"Its pulses repeat no train, and are more than the {MAX_PULSES} that one train may "
            "have. Repeat the same angles, phases and times."
        )
    length, used = trains.read.shape[1], trains.read.size
    if used < kz.size:
        warn(f"The last {kz.size - used} readouts of {name} fill no train, and are left out.")
    _check_gradients(own, kz[:used], voxel, layout.cartesian, warn)
    available = -(-int(trains.read[-1, 0]) // trains.period)
    earlier = remembered(lambda n: central(trains.with_past(-1, n)), available, trains.period) or 1
    sequences = trains.shared(earlier, lambda repeat: played(trains.with_past(repeat, earlier)))
    repeats = tuple(map(Repeat, kz[:used:length].tolist(), sequences))

    phases = np.concatenate([each.phase[each.sampled] for each in own])
    shift, share = _shifts(scan, lines, kz, phases)
    if not selection.thickness:  # only the receiver can say where the volume is meant to lie
        offset = depth * share
    whole = train[: trains.read[-1, -1] + 1]
    planned = planned_lines([whole], replace(readouts, depth=offset), lines, shift, phases)
    planned = {
        window: replace(line, train=at // length, kz=int(kz[at]))
        for at, (window, line) in enumerate(planned.items())
    }
    return replace(
        assembled(name, scan, at_depth(usual(repeats), 0), lines, shift, planned),
        slice_offsets=[offset],
        triggers=np.zeros(0),
        repeats=repeats,
        starts=scan.centres[:used:length],
    )


def _check_gradients(
    trains: list[Sequence], kz: Integer, voxel: Real, cartesian: bool, warn: Warn
) -> None:
    """Trains with the same pulses share one model, so their gradients must act alike."""
    moments = np.array([t.timeline.moment * t.timeline.extent for t in trains if t.timeline])
    apart = np.abs(moments - moments[-1]).max(axis=(1, 2))
    # A partition's own gradient may be what is not rewound.
    reach = np.abs(kz).reshape(len(trains), -1).mean(axis=1)
    for repeat in {int(reach.argmin()), int(reach.argmax())}:
        check_strays(at_depth(trains[repeat], 0), voxel, cartesian, warn)
    if apart.max() <= SAME:
        return
    last, other = (
        simulate_echoes(at_depth(trains[at], 0), _PROBE, dtype=np.float32)[0, 0]
        for at in (-1, int(apart.argmax()))
    )
    if (change := np.linalg.norm(other - last) / np.linalg.norm(last)) > _HARMLESS:
        warn(
            Doubt(
                "echo_pathways",
                "The spoilers differ from train to train, which changes the signal by about "
                f"{change:.0%}. That is left out, so T2 may be wrong. Spoil every train alike.",
            )
        )


def _shifts(scan: Scan, lines: Lines, kz: Integer, phases: Real) -> tuple[Real, float]:
    """By which the receiver moves the volume: (2,) m within the planes, and a share of its depth.

    `phases` (readout,) are those of the pulses, in rad.
    """
    used, height = np.s_[: phases.size], lines.layout.field_of_view[0] * lines.layout.cartesian
    receiver, k = scan.receiver(used), scan.points[used] @ lines.frame[:2].T
    shift = centre_shift(receiver, k, np.full(phases.size, np.nan), height)
    turns = np.exp(1j * (receiver[:, 0] - 2 * np.pi * k[:, 0] @ shift + phases))
    shares = along_phase(turns, np.column_stack([lines.ky, kz])[used])
    shift[1] += shares[0] * height
    return np.where(np.abs(shift) > 1e-6, shift, 0), float(shares[1])
