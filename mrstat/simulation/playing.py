"""A phantom scanned with a Pulseq file, as raw data that `--sequence` reads with that file."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import ismrmrd
import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps
from mrstat.data.plan import Plan
from mrstat.data.trajectory import Trajectory
from mrstat.errors import InputError
from mrstat.scan import acquisition, header_xml, space
from mrstat.simulation import paths, volume
from mrstat.simulation.body import Body
from mrstat.simulation.labels import LabelImage
from mrstat.simulation.scanner import NOISE_LINES, Subject, add_noise, add_spikes


def play(
    plan: Plan,
    subject: Subject,
    snr: float,
    seed: int,
    spikes: int = 0,
    labels: LabelImage | None = None,
) -> tuple[bytes, Iterator[ismrmrd.Acquisition], Maps]:
    """The header, the lines and the true maps. Every slice holds the same phantom.

    A 3D plan's true images are (plane, phase, read), and `labels` give its head's anatomy.
    """
    if labels and not (plan.repeats and subject.phantom == "head"):
        raise InputError("A label image needs a 3D sequence and the phantom head. Choose both.")
    if plan.repeats and subject.phantom == "abdomen":
        raise InputError("The abdomen is one slice. For a 3D sequence with fat, choose the head.")
    if plan.repeats:
        volume.check_room(plan, subject.coils)
    echoes = [_of_echo(plan, echo) for echo in range(1 + len(plan.sequence.later_echoes))]
    geometries, trajectories = zip(*map(paths.planned, echoes), strict=True)
    layout, geometry = plan.layout, geometries[0]
    played = list(zip(echoes, trajectories, strict=True))
    size_y, size_x = np.multiply(geometry.shape, geometry.spacing)
    oversampling, count = layout.field_of_view[1] / size_x, plan.noise_lines or NOISE_LINES
    if layout.partitions and plan.repeats:
        body = Body(subject, geometry, layout.partitions.exported, labels)
        made = [volume.scanned(each, body, path) for each, path in played]
        samples, (images, even) = _in_turns([each[0] for each in made]), made[0][1:]
        deviation = np.sqrt(oversampling) * even / snr
        noise = volume.add_noise_by_train(samples, len(plan.repeats), deviation, seed, count)
        in_voxel = deviation / np.sqrt(oversampling * images["pd"].size)
        with np.errstate(divide="ignore", invalid="ignore"):
            images["snr"] = images.pop("signal") / np.float32(in_voxel)
        truth = Maps(images, geometry := body.geometry)
    else:
        slices = [_of_slices(each, subject, path, geometry) for each, path in played]
        samples, truth = _in_turns([each[0] for each in slices]), slices[0][1]
        noise = add_noise(samples, snr, oversampling, seed, count)
    add_spikes(samples, spikes, seed)
    xml = header_xml(
        Path(plan.name).stem,
        samples.shape[1],
        plan.sequence.field_strength,
        encoding={
            "encodedSpace": space(layout.matrix, layout.field_of_view, layout.thickness),
            "reconSpace": space(geometry.shape, (size_y, size_x), layout.thickness),
            "encodingLimits": {},
            "trajectory": "cartesian" if layout.cartesian else "other",
        },
    )
    return xml, _acquisitions(plan, samples, noise, geometry), truth


def _of_echo(plan: Plan, echo: int) -> Plan:
    """As if only that one of each pulse's echoes were read."""
    delay = (0, *plan.sequence.later_echoes)[echo]
    later = functools.cache(lambda own: replace(own, te=own.te + delay * own.sampled))
    return replace(
        plan,
        sequence=later(plan.sequence),
        lines=[line for line in plan.lines if line and line.echo == echo],
        slices=tuple(map(later, plan.slices)),
        repeats=tuple(replace(each, sequence=later(each.sequence)) for each in plan.repeats),
    )


def _in_turns(echoes: list[Complex]) -> Complex:
    """(readout, coil, sample) from that of each echo."""
    return np.stack(echoes, 1).reshape(-1, *echoes[0].shape[1:]) if echoes[1:] else echoes[0]


def _of_slices(
    plan: Plan, subject: Subject, trajectory: Trajectory, geometry: Geometry
) -> tuple[Complex, Maps]:
    """The samples are in the order of time."""
    made = {each: subject.scanned(each, trajectory, geometry) for each in set(plan.slices)}
    left = [iter(made[each][0]) for each in plan.slices]
    return np.array([next(left[line.slice]) for line in plan.lines if line]), made[plan.sequence][1]


def _acquisitions(
    plan: Plan, samples: Complex, noise: Complex | None, geometry: Geometry
) -> Iterator[ismrmrd.Acquisition]:
    readouts, noise = iter(samples), samples[:0] if noise is None else noise
    dwell = abs(next(line for line in plan.lines if line).dwell)
    # The file's own noise lines have its dwell, and a shorter one lets in more noise.
    noise_dwell = plan.noise_dwell if plan.noise_lines else dwell
    for counter, line in enumerate(noise * np.sqrt(dwell / noise_dwell), 1):
        yield acquisition(line, counter, noise_dwell, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    for counter, planned in enumerate(plan.lines, len(noise) + 1):
        if planned is None:
            yield acquisition(0 * samples[0], counter, dwell, ismrmrd.ACQ_IS_NAVIGATION_DATA)
            continue
        line = next(readouts)[:, :: 1 if planned.dwell > 0 else -1] / planned.course(False)[1]
        made = acquisition(line, counter, abs(planned.dwell), 0)
        made.idx.kspace_encode_step_1, made.idx.slice = planned.counter or 0, planned.slice
        made.idx.contrast = planned.echo
        made.position[:] = 1e3 * geometry.position
        made.read_dir[:], made.phase_dir[:], made.slice_dir[:] = geometry.directions
        yield made
