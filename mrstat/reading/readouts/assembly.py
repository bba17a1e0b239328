"""One slice's readouts as arrays, with their trajectory, sequence and geometry."""

from dataclasses import replace

import numpy as np

from mrstat.compute.arrays import Complex, Integer
from mrstat.data import limits
from mrstat.data.geometry import Geometry
from mrstat.data.layout import Layout, extent
from mrstat.data.messages import KSpace, Protocol, Readout
from mrstat.data.rows import Rows
from mrstat.data.train import Train
from mrstat.data.trajectory import Trajectory
from mrstat.errors import InputError, Warn
from mrstat.physics.sequence import MAX_PULSES, Sequence
from mrstat.reading.header_train import check_later_echoes
from mrstat.reading.readouts.by_header import HeaderReadout
from mrstat.reading.readouts.centring import centre_offsets, steady_powers
from mrstat.reading.readouts.clock import timed
from mrstat.reading.readouts.path_units import path_unit
from mrstat.reading.readouts.sweeps import pulse_numbers, sweep_numbers

_MAX_UNDERSAMPLING = 8


def assemble(
    protocol: Protocol, lines: list[Readout], repeat: int, warn: Warn, rows: Rows | None = None
) -> KSpace:
    """`rows` has the samples of `lines`, if they have been put together already."""
    return assemble_part(protocol, lines, lines, 0, repeat, warn, rows)[0]


def assemble_part(
    protocol: Protocol,
    lines: list[Readout],
    scan: list[Readout],
    start: int,
    repeat: int,
    warn: Warn,
    rows: Rows | None = None,
) -> tuple[KSpace, Trajectory]:
    """`lines` are those of `scan` from `start` on. Also gives the trajectory of all of `scan`.

    That settles the matrix, and its samples are not looked at.
    """
    first, layout = lines[0], protocol.layout
    _check_alike(lines)
    ky = None
    if first.path is None:
        _check_lines(np.array([line.ky for line in scan]), layout.matrix[0])
        ky = np.array([line.ky for line in lines]) if covers_plane(lines, scan) else None
    sequence = _played(protocol.train, lines, ky, warn)
    sequence = replace(sequence, later_echoes=sequence.later_echoes[: len(first.backwards) - 1])
    check_later_echoes(sequence)
    samples = rows.samples if rows else np.stack([line.samples for line in lines])
    if not any(line.samples.any() for line in lines):
        raise InputError("Every sample of the slice is zero. Check the receiver and the converter.")
    if first.path is None:
        trajectory, geometry = _cartesian(scan, samples, ky, sequence, layout, warn)
    else:
        trajectory, geometry = _free(scan, layout, warn)
    if np.ptp(trajectory.time) > sequence.tr.max():
        raise InputError(
            f"A readout lasts {np.ptp(trajectory.time) * 1e3:g} ms, which is longer than TR. Check "
            "sample_time_us, TR and their units."
        )
    if protocol.plan and ky is not None:
        _check_centred(samples, ky, geometry.shape[0], protocol.plan.name)
    stamps = np.array([line.placement.stamp for line in lines])
    own = (
        each[start : start + len(lines)] if len(each) > 1 else each
        for each in (trajectory.kx, trajectory.ky, trajectory.time)
    )
    coils = samples.shape[1] // len(first.backwards)
    kspace = KSpace(
        samples=samples,
        trajectory=Trajectory(*own),
        sequence=timed(sequence, stamps, protocol.plan, warn),
        geometry=geometry,
        exported=geometry.cropped(layout.exported_field_of_view),
        noise=first.noise,
        unmixing=(np.eye(coils) if first.unmixing is None else first.unmixing)[None],
        slice=first.placement.slice,
        repeat=repeat,
        backwards=first.backwards,
    )
    return kspace, trajectory


def covers_plane(lines: list[Readout], scan: list[Readout]) -> bool:
    """Whether `lines` stay at one kz, and read every ky that the whole `scan` does."""
    one_partition = len({line.kz for line in lines}) == 1
    return one_partition and {line.ky for line in lines} == {line.ky for line in scan}


def _cartesian(
    lines: list[Readout],
    samples: Complex,
    own: Integer | None,
    sequence: Sequence,
    layout: Layout,
    warn: Warn,
) -> tuple[Trajectory, Geometry]:
    """`own` (readout,) is the ky of `samples`, if they can tell the centre line."""
    first, ky = lines[0], np.array([line.ky for line in lines])
    kx = np.arange(first.samples.shape[1]) - first.centre
    rows = layout.matrix[0]
    columns = round(layout.matrix[1] * first.field_of_view / layout.field_of_view[1])
    if isinstance(first, HeaderReadout):
        row, column = centre_offsets(samples, own, kx, sequence, (rows, columns))
        ky, kx = ky - row, kx - column
        for offset, what in ((row, "line"), (column, "sample")):
            if offset:
                warn(
                    f"The file's centre {what} is not where the signal is strongest. The centre of "
                    f"k-space was moved there, by {offset:+d} {what}s. If the maps look wrong, "
                    "correct the centre in the raw data."
                )
        _check_matrix(ky, kx, rows, columns, warn)
        rows = max(rows, extent(ky)) if row else rows
    shape = _rows(ky, rows), _columns(kx, columns)
    dwell = np.array([line.dwell for line in lines])
    time = (dwell if np.ptp(dwell) else dwell[:1])[:, None] * kx
    spacing = layout.field_of_view[0] / shape[0], first.field_of_view / shape[1]
    place = first.placement.position, first.placement.directions, first.placement.oriented
    return Trajectory(kx[None], ky[:, None], time), Geometry(
        shape, spacing, layout.thickness, *place
    )


def _free(lines: list[Readout], layout: Layout, warn: Warn) -> tuple[Trajectory, Geometry]:
    """The fit covers only the exported field of view: a NUFFT costs too much for more."""
    first, (height, width) = lines[0], np.divide(layout.field_of_view, layout.matrix)
    place = first.placement.position, first.placement.directions, first.placement.oriented
    geometry = Geometry(layout.matrix, (height, width), layout.thickness, *place)
    geometry = geometry.cropped(layout.exported_field_of_view)
    paths = np.array([line.path for line in lines], float)
    if isinstance(first, HeaderReadout) and first.path_unit is not None:
        paths *= path_unit(paths / first.path_unit, layout, warn) / first.path_unit
    kx, ky = np.moveaxis(paths, 2, 0)
    time = (np.arange(kx.shape[1])[None] - first.centre) * first.dwell
    return Trajectory(
        kx * width * geometry.shape[1], ky * height * geometry.shape[0], time
    ), geometry


def _check_alike(lines: list[Readout]) -> None:
    first, second = lines[0], lines[min(1, len(lines) - 1)]
    if first.ky == second.ky and first.placement.counters[1] != second.placement.counters[1]:
        raise InputError(
            "The contrast counter shows a multi-echo scan, but the header does not describe it. "
            "Give it one rising TE for each contrast and their limits, or give the Pulseq file."
        )
    if len({(line.samples.shape, line.path is None and line.centre) for line in lines}) > 1:
        raise InputError(
            "The readouts of one slice differ in their coils, samples or echo position. Flag the "
            "lines that are not for imaging, or convert each scan alone."
        )


def _check_centred(samples: Complex, ky: Integer, rows: int, name: str) -> None:
    """Lines that were matched with the wrong part of a sequence file put the peak elsewhere."""
    peaks = np.sqrt(steady_powers(samples, ky).max(axis=1))
    if peaks[np.abs(ky) <= max(2, rows // 32)].max(initial=0) < 0.5 * peaks.max():
        raise InputError(
            f"The raw data does not match {name}: its strongest line would be at ky = "
            f"{ky[peaks.argmax()]}. Give the sequence file that was played, and the whole scan."
        )


def _check_lines(ky: Integer, announced: int) -> None:
    if np.unique(ky).size < max(2, announced / _MAX_UNDERSAMPLING):
        raise _too_few(ky, announced)


def _too_few(ky: Integer, announced: int) -> InputError:
    return InputError(
        f"The readouts cover only {np.unique(ky).size} lines, from ky = {ky.min()} to {ky.max()}, "
        f"of a matrix of {announced}. Check the matrix size and the line counters, and that the "
        "scan is complete."
    )


def _check_matrix(ky: Integer, kx: Integer, rows: int, columns: int, warn: Warn) -> None:
    """Nothing in the samples says what field of view they span, so that stays the header's."""
    if abs(extent(kx) - columns) > 2 and kx.size != columns:
        warn(
            f"The header's matrix of {columns} along read disagrees with the samples, which need "
            f"{extent(kx)}. The samples decide. Check the encoded field of view, which must "
            "include any oversampling: if it is wrong, so is the maps' width."
        )
    if rows - extent(ky) > 2 * np.diff(np.unique(ky)).max():
        warn(
            f"The header's matrix has {rows} lines, but those that were read fill only "
            f"{extent(ky)}. The maps are less sharp along phase than their voxels. Check the "
            "matrix, if that was not meant."
        )


def _rows(ky: Integer, announced: int) -> int:
    if extent(ky) > announced + 2 or np.ptp(ky) >= announced:
        raise InputError(
            f"The lines run from ky = {ky.min()} to {ky.max()}, outside the header's matrix of "
            f"{announced}. Correct the matrix size or the centre in encodingLimits."
        )
    if not ky.min() <= 0 <= ky.max():
        raise _too_few(ky, announced)
    return announced


def _columns(kx: Integer, announced: int) -> int:
    """The samples decide this, because converters' matrix sizes can disagree with them."""
    if not 2 <= extent(kx) <= 2 * limits.MATRIX:
        raise InputError(
            f"The readouts need a matrix of {extent(kx)} along read, and the limit is "
            f"{2 * limits.MATRIX}. Check their samples and center_sample."
        )
    return (
        announced
        if extent(kx) != kx.size and abs(announced - extent(kx)) <= 2 and announced > kx.size
        else extent(kx)
    )


def _played(train: Train, lines: list[Readout], ky: Integer | None, warn: Warn) -> Sequence:
    arrival = np.cumsum([1 + line.dummies_before for line in lines]) - 1
    skipped = np.cumsum([0] + [line.skipped_before for line in lines[1:]])
    pulse = arrival
    if arrival[-1] < (train.pulses or MAX_PULSES):
        pulse = pulse_numbers(ky, arrival, skipped, train.pulses)
    if pulse[-1] >= MAX_PULSES:
        raise InputError("The scan counters say that most readouts are missing. Convert it again.")
    if lost := int(pulse[-1] - arrival[-1]):
        warn(
            f"{lost} readouts are missing. Their pulses are kept in the train. Check the transfer "
            "or the conversion of the raw data."
        )
    # A pulse with no readout belongs to the sweep of the next readout.
    sweeps = np.zeros(len(lines), int) if ky is None else sweep_numbers(ky)
    sweep = sweeps[np.searchsorted(pulse, np.arange(pulse[-1] + 1))]
    return replace(train.played(sweep, warn), sampled=np.isin(np.arange(sweep.size), pulse))
