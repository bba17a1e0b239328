"""The plan of a Pulseq file that scans one slice or several."""

from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.data.plan import Plan
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.sequence import Sequence
from mrstat.reading.pulseq import repetitions
from mrstat.reading.pulseq.kspace import (
    Lines,
    check_slice_refocused,
    imaging_lines,
)
from mrstat.reading.pulseq.pathways import Courses, check_strays, echo_moments
from mrstat.reading.pulseq.planning.scan import (
    Readouts,
    Scan,
    are_alike,
    assembled,
    planned_lines,
)
from mrstat.reading.pulseq.played import placed, to_sequence
from mrstat.reading.pulseq.radio import Selection
from mrstat.reading.pulseq.receiver import centre_shift
from mrstat.reading.pulseq.repetitions import Repetition

_USUAL_THICKNESS = 0.005  # m


def plan_slices(name: str, scan: Scan, sought: Boolean, warn: Warn) -> Plan:
    gradients, selection = scan.events.gradients, scan.selection
    slices = _with_what_they_feel(scan, warn)
    number = {window: at for at, window in enumerate(scan.windows)}
    order = [number[each.window] for _, part in slices for each in part if each.window]
    windows, sought = [scan.windows[at] for at in order], sought[order]  # slice by slice
    scan = replace(scan, windows=windows, centres=scan.centres[order], points=scan.points[order])
    if not sought.any() and selection.thickness:
        thickness = selection.thickness
        check_slice_refocused(scan.points @ selection.normal, thickness, thickness)
    sequences = [to_sequence(gradients, part, selection, at, scan.size) for at, part in slices]
    if not all(are_alike(sequences[0], other, prepared=False) for other in sequences[1:]):
        raise InputError("Its slices have different trains. Give every slice the same one.")

    count = int(sequences[0].sampled.sum())
    moments = echo_moments(sequences[0], Courses(scan.points[:count], selection), sought[:count])
    moments = np.tile(moments, (len(slices), 1))
    readouts = Readouts(gradients, scan.windows, gradients.moment(scan.centres) - moments)
    points = scan.points + moments[:, None]
    lines = imaging_lines(
        points, scan.samples, readouts.path, selection, scan.events.file, scan.header
    )
    echoes = scan.echoes(lines)
    across = (gradients.moment(echoes) - readouts.origins) @ lines.frame[2]
    echo = moments - np.outer(across, lines.frame[2])
    extent, voxel = _sizes(lines, selection)
    te, field = (echoes - scan.centres)[:count], scan.events.field_strength
    played: list[Sequence] = []
    for each in sequences:  # slices that are alike share one, and so their tables
        if (known := next((one for one in played if are_alike(one, each)), None)) is None:
            known = placed(each, te, echo[:count], lines.frame, extent, field)
            assert known.timeline
            filling = float(extent[2] / (lines.layout.thickness or extent[2]))
            timeline = replace(known.timeline, filling=filling)
            known = replace(known, timeline=timeline, later_echoes=scan.delays(lines))
        played.append(known)
    for each in dict.fromkeys([played[0], played[-1]]):
        check_strays(each, voxel, lines.layout.cartesian, warn)

    phases = np.concatenate([each.phase[each.sampled] for each in sequences])
    shift = centre_shift(
        scan.receiver(slice(None)),
        points @ lines.frame[:2].T,
        np.concatenate([_echo_phases(each, sought[:count]) for each in sequences]),
        lines.layout.field_of_view[0] * lines.layout.cartesian,
    )
    planned = planned_lines([part for _, part in slices], readouts, lines, shift, phases)
    return replace(assembled(name, scan, played[0], lines, shift, planned), slices=tuple(played))


def _echo_phases(sequence: Sequence, echoes: Boolean) -> Real:
    """(readout,) rad in the file's sign, if every pulse since the excitation refocuses an echo."""
    if not echoes.any():
        return np.asarray(-sequence.phase[sequence.sampled])
    phases, phase = [], np.nan
    for flip, own in zip(sequence.flip.tolist(), sequence.phase.tolist(), strict=True):
        phase = 2 * own - phase if flip > 1.2 * np.pi / 2 else own
        phases.append(-phase)
    return np.asarray(np.array(phases)[sequence.sampled])


def _with_what_they_feel(scan: Scan, warn: Warn) -> list[tuple[float, list[Repetition]]]:
    """A preparation that selects no slice, or a thick one, also reaches those of other times."""
    pulses = [p for _, part in scan.slices for each in part for p in each.preparations]
    if len(scan.slices) == 1 or not pulses:
        return scan.slices
    pulses.sort(key=lambda pulse: pulse.centre)
    low, high = scan.selection.reaches(scan.events.gradients, pulses).T
    if scan.events.triggers.size:
        if scan.slices[1][1][0].pulse.centre < scan.slices[0][1][-1].pulse.centre:
            raise InputError("Interleaved slices with triggers are not supported. Leave one out.")
        if np.isinf(high).any():
            warn(
                Doubt(
                    "triggered_slices",
                    "With triggers, every slice is taken to start from equilibrium. Long T1 will "
                    "be wrong after the first, unless 10 s or more pass between slices.",
                )
            )
        return scan.slices
    return [
        (place, repetitions.prepared(part, [pulses[at] for at in np.flatnonzero(felt)]))
        for place, part in scan.slices
        for felt in [(low < place) & (place < high)]
    ]


def _sizes(lines: Lines, selection: Selection) -> tuple[Real, Real]:
    """The excited region and a voxel, each (3,) in m along read, phase and slice."""
    layout = lines.layout
    (height, width), depth = layout.field_of_view, selection.thickness or layout.thickness
    voxel = [width / layout.matrix[1], height / layout.matrix[0], depth or _USUAL_THICKNESS]
    return np.array([layout.exported_field_of_view[1], height, voxel[2]]), np.array(voxel)
