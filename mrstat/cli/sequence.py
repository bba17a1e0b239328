"""`mrstat sequence`."""

import math
import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mrstat.cli.console import logger
from mrstat.cli.echo_rows import echo_rows
from mrstat.cli.tissues import noise_rows, show_rows, values_of
from mrstat.compute.arrays import Integer
from mrstat.data import limits
from mrstat.design import tailored
from mrstat.design.blocks import Design
from mrstat.design.brain import protocol as brain
from mrstat.design.brain.errors import Errors
from mrstat.design.safety import HEAD_SAR, USUAL, Exposure, head_sar
from mrstat.design.vendors import ANY, VENDORS, Vendor
from mrstat.design.writer import Written, write_pulseq
from mrstat.errors import InputError
from mrstat.physics.field_strength import USUAL_FIELD, checked
from mrstat.physics.flip_angles import constant_per_sweep, sine_squared_lobes
from mrstat.physics.sequence import MAX_PULSES
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.tables.typed_table import read_table
from mrstat.start.bounds import SNR
from mrstat.start.freedom import planned_sampling
from mrstat.start.identifiability import Determination
from mrstat.writing.results import result_file

_PAUSE, _SCATTERED_PAUSE = 0.5, 0.01  # s between a volume's trains. Weak pulses rest spins as well.
_CENTRE = 4  # partitions on either side of kz = 0 that are never skipped, for the coils
_OTHERS, _BODY = {"fov": [224], "echoes": 1}, {"fov": [384], "echoes": 4, "thickness": 8}
_BREATH_HOLD = 15  # s
_HEAD = 0.16  # m from ear to ear
# A scanner's own times by their options, in us: the `Vendor`'s name for each, and its range.
_TIMES = {
    "rf_dead_time": ("rf_dead_time", (0, 2000)),
    "rf_ringdown": ("rf_ringdown", (0, 2000)),
    "adc_dead_time": ("adc_dead_time", (0, 2000)),
    "gradient_raster": ("raster", (1, 50)),
    "rf_raster": ("rf_raster", (1, 20)),
    "adc_raster": ("adc_raster", (0.001, 20)),
}
# Each figure of an exposure: its name, its unit here, and how many of those make the one inside.
_FIGURES = {
    "b1": ("Peak B1", "uT", 1e6),
    "b1_rms": ("B1 rms", "uT", 1e6),
    "stimulation": ("Nerve stimulation", "%", 100),
}


def run(arguments: Namespace) -> None:
    is_body = arguments.protocol == "body"
    for name, value in (_BODY if is_body else _OTHERS).items():
        if getattr(arguments, name) is None:
            setattr(arguments, name, value)
    _check(arguments)
    design, path = _design(arguments), arguments.output
    design = _volume(design, arguments) if arguments.matrix[2:] else design
    if path.suffix != ".seq":
        raise InputError(f"{path} must end in .seq, as scanners expect. Rename it.")
    picture, errors = path.with_suffix(".png"), None
    with (
        result_file(path, arguments.overwrite) as sequence_file,
        result_file(picture, arguments.overwrite) as picture_file,
    ):
        if _is_scattered(arguments):
            seconds = arguments.minutes and 60 * arguments.minutes
            design, errors = brain.scattered_design(design, arguments.kspaces, seconds)
        elif arguments.protocol != "paper":
            design, errors = brain.brain_design(design, arguments.kspaces)
        elif arguments.tissues:
            tissues = values_of(arguments.tissues, design.field_strength or USUAL_FIELD)
            design = tailored.tailored_design(design, tissues)
        written = write_pulseq(design, sequence_file, re.sub(r"[^A-Za-z0-9_.-]", "_", path.stem))
        if is_body and (held := written.ti + written.tr.sum()) > _BREATH_HOLD:
            raise InputError(
                f"A slice would take {held:.1f} s, and a breath-hold is {_BREATH_HOLD} s. Choose "
                "fewer lines or echoes, or --protocol brain with --echoes for a longer scan."
            )
        _draw(picture_file, design, written)
    print(f"Scan time: {written.duration:.1f} s, with TR {written.tr.mean() * 1e3:.2f} ms.")
    if design.echoes > 1:
        show_rows(echo_rows(read_pulseq(path, lambda _: None).sequence).items())
    if design.steps is not None:
        _print_sampling(design.steps, design.matrix[0] * design.partitions)
    _print_exposure(design, written)
    if errors:
        _print_precision(errors)
    elif arguments.tissues:
        plan = read_pulseq(path, lambda _: None)
        found = Determination.of(plan.sequence, planned_sampling(plan))
        show_rows(noise_rows(arguments.tissues, plan.sequence, found))
    print(f"Sequence: {path}\nTrain:    {picture}")
    _warn(design, written)


def _is_scattered(arguments: Namespace) -> bool:
    """By default, if the volume can be fitted at once: only then are rotations corrected."""
    if arguments.skip or len(arguments.matrix) < 3:
        return False
    return bool(arguments.minutes) or math.prod(arguments.matrix) <= limits.VOXELS_AT_ONCE


def _print_exposure(design: Design, written: Written) -> None:
    exposure, pulses = written.exposure, f"{written.pulse * 1e3:.2f} ms"
    if design.preparations is None:
        pulses += f" and TI {written.ti * 1e3:.1f} ms"
    field = design.field_strength or USUAL_FIELD
    turned = "in the worst orientation"
    turned = turned if design.oblique else "with read, phase and slice along its x, y and z"
    print(
        f"Peak B1: {exposure.b1 * 1e6:.1f} uT. B1 rms: {exposure.b1_rms * 1e6:.2f} uT, with "
        f"pulses of {'' if design.short is None else 'up to '}{pulses}.\n"
        f"Head SAR: roughly {head_sar(exposure.b1_rms, field):.2f} W/kg at {field:g} T, as in a "
        "uniform sphere.\n"
        f"Nerve stimulation: {exposure.stimulation * 100:.0f} %, with ramps of up to "
        f"{written.slew:.0f} T/m/s.\n"
        f"  This is an estimate from {design.vendor.nerves.description},\n"
        f"  {turned}. Your scanner's own checks decide."
    )
    if not design.oblique:
        print("The gradients' limits hold on each axis. For a slice that is tilted, add --oblique.")


def _print_sampling(steps: Integer, points: int) -> None:
    (trains, pulses, _), read = steps.shape, len(np.unique(steps.reshape(-1, 2), axis=0))
    print(
        f"Sampling: {trains} trains of {pulses} pulses, which make {trains * pulses / points:.2f} "
        f"k-spaces and read {read / points:.0%} of the lines."
    )


def _print_precision(errors: Errors) -> None:
    print(
        f"Noise to expect in one voxel before the prior, if water has an SNR of {SNR} per k-space:"
    )
    for tissue, (t1, t2, pool) in zip(("White", "Grey"), 100 * errors.noise, strict=True):
        print(f"  {tissue} matter: T1 {t1:.1f} %, T2 {t2:.1f} %, semisolid pool {pool:.0f} %.")


def _warn(design: Design, written: Written) -> None:
    if design.is_volume and (depth := design.partitions * design.thickness) < _HEAD:
        logger.warning(
            f"The pulses select no slab, so whatever reaches beyond the {depth * 1e3:.0f} mm of "
            f"the partitions folds in. A head needs {_HEAD * 1e3:.0f} mm from ear to ear."
        )
    for name in written.exposure.above(USUAL):
        if math.isinf(getattr(design.limits, name)):
            title, unit, scale = _FIGURES[name]
            value, usual = getattr(written.exposure, name) * scale, getattr(USUAL, name) * scale
            logger.warning(
                f"{title} reaches {value:.1f} {unit}, above the usual limit of {usual:g} {unit}, "
                f"so a scanner may refuse the file. Add --max-{name.replace('_', '-')} {usual:g}."
            )
    b1_rms = written.exposure.b1_rms
    if (sar := head_sar(b1_rms, design.field_strength or USUAL_FIELD)) > HEAD_SAR:
        logger.warning(
            f"A head's SAR may reach {sar:.1f} W/kg, above the limit of {HEAD_SAR} W/kg, so a "
            "scanner may refuse the file. Add --max-b1-rms "
            f"{math.floor(b1_rms * 1e8 * math.sqrt(HEAD_SAR / sar)) / 100:g}."
        )
    if added := design.vendor.segment_dead_time:
        logger.warning(
            f"This vendor's interpreter adds {added * 1e6:.0f} us to TI and to every TR, so it "
            f"will play a TR of {(written.tr.mean() + added) * 1e3:.2f} ms."
        )


def _check(arguments: Namespace) -> None:
    ranges = {
        "matrix": (8, limits.MATRIX),
        "fov": (10, 1000),
        "thickness": (0.1, 100),
        "slices": (1, 256),
        "slice_gap": (0, 100),
        "recovery": (0, 600),
        "skip": (1, 4),
        "minutes": (0.1, 60),
        "kspaces": (1, 256),
        "echoes": (1, limits.ECHOES),
        "tr": (1, 1000),
        "te": (0.1, 1000),
        "ti": (1, 10000),
        "max_gradient": (1, 1000),
        "max_slew": (1, 10000),
        "max_b1": (1, 1000),
        "max_b1_rms": (0.1, 1000),
        "max_stimulation": (1, 1000),
    } | {option: span for option, (_, span) in _TIMES.items()}
    for name, (low, high) in ranges.items():
        values = np.ravel(getattr(arguments, name) if getattr(arguments, name) is not None else low)
        values = values[:2] if values.size == 3 else values
        if values.size > 2 or not all(low <= value <= high for value in values):
            raise InputError(f"--{name.replace('_', '-')} must be {low} to {high}.")
    _check_volume(arguments)
    if arguments.tissues:
        _check_tissues(arguments)
    if arguments.echoes > 1 and arguments.type == "balanced":
        raise InputError("Several echoes need a spoiled train. Leave out --type balanced.")
    if (protocol := arguments.protocol) != "paper":
        for name in ("train", "ti", *(["type"] if arguments.type == "balanced" else [])):
            if getattr(arguments, name):
                raise InputError(
                    f"--protocol {protocol} designs its own train. Leave out --{name}."
                )
        if not brain.FEWEST_SWEEPS <= (arguments.kspaces or 8) <= brain.MOST_ASKED:
            raise InputError(
                f"--protocol {protocol} needs --kspaces of {brain.FEWEST_SWEEPS} to "
                f"{brain.MOST_ASKED}."
            )


def _check_tissues(arguments: Namespace) -> None:
    if arguments.protocol != "paper" or arguments.train:
        other = "--train" if arguments.train else f"--protocol {arguments.protocol}"
        raise InputError(f"--for and {other} both choose the flip angles. Leave one out.")
    if not tailored.FEWEST_SWEEPS <= (arguments.kspaces or 8) <= tailored.MOST_SWEEPS:
        raise InputError(
            f"--for needs --kspaces of {tailored.FEWEST_SWEEPS} to {tailored.MOST_SWEEPS}."
        )


def _check_volume(arguments: Namespace) -> None:
    if len(arguments.matrix) < 3:
        if len(arguments.fov) == 3 or (arguments.skip or 1) > 1 or arguments.minutes:
            raise InputError(
                "--minutes, --skip and a third value of --fov are for 3D. Give --matrix three."
            )
        return
    if arguments.minutes and arguments.skip:
        raise InputError("--minutes and --skip both choose the sampling. Leave one out.")
    if arguments.protocol != "brain":
        raise InputError("Only the brain protocol comes in 3D. Add --protocol brain.")
    if arguments.slices > 1 or arguments.thickness:
        raise InputError(
            "In 3D, --matrix and --fov set the planes. Leave out --slices and --thickness."
        )
    if not 4 <= arguments.matrix[2] <= limits.PARTITIONS:
        raise InputError(f"The third value of --matrix must be 4 to {limits.PARTITIONS}.")
    if not all(10 <= depth <= 1000 for depth in arguments.fov[2:]):
        raise InputError("--fov must be 10 to 1000.")


def _volume(design: Design, arguments: Namespace) -> Design:
    """Unless it is scattered later, one train is not read, and then kz rises from the edge."""
    count, skip = arguments.matrix[2], arguments.skip or 1
    cubic = count * arguments.fov[0] / arguments.matrix[0]
    every = range(-(count // 2), count - count // 2)
    read = [kz for kz in every if kz % skip == 0 or abs(kz) <= min(_CENTRE, 1 + count // 8)]
    pause = _SCATTERED_PAUSE if _is_scattered(arguments) else _PAUSE
    return replace(
        design,
        thickness=(arguments.fov[2] if arguments.fov[2:] else cubic) / count / 1e3,
        partitions=count,
        trains=(None, *read),
        recovery=pause if arguments.recovery is None else arguments.recovery,
    )


def _design(arguments: Namespace) -> Design:
    lines, columns = arguments.matrix[:2][-1], arguments.matrix[0]
    shapes = {"lobes": sine_squared_lobes, "constant": constant_per_sweep}
    if (train := arguments.train or "lobes") in shapes:
        table = {"flip": shapes[train](lines, arguments.kspaces or 8)}
    else:
        table = read_table(Path(arguments.train), logger.warning)
        if table["flip"].size < lines:
            table = {name: np.repeat(values, lines) for name, values in table.items()}
    if table["flip"].size > MAX_PULSES or not np.abs(table["flip"]).max() < math.pi:
        raise InputError(
            f"The train must have at most {MAX_PULSES} pulses, each below 180 degrees."
        )
    for name in ("tr", "te"):
        if getattr(arguments, name):
            table[name] = np.array([getattr(arguments, name) / 1e3])
    width = arguments.fov[0] / 1e3
    return Design(
        flip=table["flip"],
        phase=table.get("phase"),
        tr=table.get("tr"),
        te=table.get("te"),
        ti=arguments.ti and arguments.ti / 1e3,
        spoiled=arguments.type == "spoiled" or arguments.echoes > 1,
        echoes=arguments.echoes,
        matrix=(lines, columns),
        field_of_view=(
            arguments.fov[1] / 1e3 if arguments.fov[1:] else width * lines / columns,
            width,
        ),
        thickness=(arguments.thickness or 5) / 1e3,
        slices=arguments.slices,
        slice_gap=arguments.slice_gap / 1e3,
        recovery=15 if arguments.recovery is None else arguments.recovery,
        max_gradient=arguments.max_gradient / 1e3,
        max_slew=arguments.max_slew,
        oblique=arguments.oblique,
        vendor=_vendor(arguments),
        limits=_limits(arguments),
        field_strength=checked(arguments.field),
    )


def _vendor(arguments: Namespace) -> Vendor:
    given = {
        name: value / 1e6
        for option, (name, _) in _TIMES.items()
        if (value := getattr(arguments, option)) is not None
    }
    return (VENDORS[arguments.vendor] if arguments.vendor else ANY).with_times(**given)


def _limits(arguments: Namespace) -> Exposure:
    given = {
        name: value / scale
        for name, (_, _, scale) in _FIGURES.items()
        if (value := getattr(arguments, f"max_{name}")) is not None
    }
    usual = USUAL if arguments.vendor else Exposure()
    return replace(usual if arguments.protocol == "paper" else brain.LIMITS, **given)


def _draw(path: Path, design: Design, written: Written) -> None:
    figure = Figure((9, 4.5), layout="constrained")
    flips, lines = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    tr, steps = written.tr, np.array(design.order[0], float)
    time = written.ti + np.cumsum(tr) - tr
    flips.plot(time, np.degrees(design.flip))
    if design.short is not None:
        flips.fill_between(time, np.degrees(design.flip), where=design.short, label="short pulses")
        flips.legend(loc="upper right")
    for pulse, angle in (design.preparations or {}).items():
        flips.axvline(time[pulse], color="black", linewidth=0.8)
        flips.text(time[pulse], 0, f" {np.degrees(angle):.0f}°", va="bottom", fontsize=8)
    flips.set(
        ylabel="Flip angle (degrees)", title="Spoiled train" if design.spoiled else "Balanced train"
    )
    lines.plot(time, steps[:, : 1 + design.is_scattered], ".", markersize=2)
    lines.set(xlabel="Time (s)", ylabel="ky and kz, first train" if design.is_scattered else "ky")
    figure.savefig(path, dpi=110)
