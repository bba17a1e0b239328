"""The train that a header gives, or a typed table in its place."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data import limits
from mrstat.data.header import Header
from mrstat.data.layout import Layout
from mrstat.data.train import Train
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.pulse import Pulse
from mrstat.physics.sequence import MAX_PULSES, Sequence
from mrstat.reading.tables.typed_table import Table

_STEPS = 24  # of a rectangular pulse
# SSFP and Flash are the words of Siemens' converter for TrueFISP and for any other gradient echo.
_BALANCED = "truefisp", "trufi", "bssfp", "balanced", "ssfp"
_SPOILED = "fisp", "spoiled", "flash"


def read_train(
    header: Header, lines: int, warn: Warn, table: Mapping[str, Real] | None = None
) -> Train:
    """`lines` is the matrix size along phase. What `table` gives (rad, s) wins."""
    given = dict(table or {})
    if "flip" not in given:
        given["flip"] = np.radians(_required(header, "flipAngle_deg"))
    last = header.number("encoding/encodingLimits/repetition/maximum")
    sweeps = int(last) + 1 if last else 0
    doubtful, rest = isinstance(table, Table) and table.may_have_heading, given["flip"].size - 1
    if doubtful and (rest % lines == 0 or rest == sweeps):
        warn(
            Doubt(
                "train_heading",
                "The train table has one row too many. Its first, 0, is taken as a heading. If "
                "it is a pulse, check the table's length.",
            )
        )
        given["flip"], doubtful = given["flip"][1:], False
    flips, later = given["flip"], _later_echoes(header)
    if later:
        given.setdefault("te", np.array(_required(header, "TE")[:1]) / 1e3)
    for name in ("tr", "te"):
        if name not in given:
            given[name] = _times(header, name.upper(), flips.size, lines, warn)
    coarse = flips if flips.size < lines or flips.size == sweeps else None
    varies = any(given[name].size == flips.size and np.ptp(given[name]) for name in ("tr", "te"))
    if varies and Layout.from_header(header, lambda _: None).partitions:
        coarse = None  # a 3D scan's train may be shorter than a sweep
    if coarse is not None:
        count = max(values.size for values in given.values())
        if count <= flips.size:
            count = min(lines * (flips.size if flips.size > 1 else sweeps or 1), MAX_PULSES)
        for name, values in given.items():
            if values.size == flips.size:
                if name != "flip" and np.ptp(values):
                    raise InputError(
                        f"The train has {flips.size} flip angles for {lines} lines, so each is "
                        f"taken for a whole k-space, and its {name} may not vary. Give one "
                        "row for each pulse."
                    )
                given[name] = values[np.arange(count) * flips.size // count]
    ti = header.number("sequenceParameters/TI")
    efficiency = header.user_number("inversion_efficiency")
    sequence = Sequence.of(
        given["flip"],
        tr=given["tr"],
        te=given["te"],
        phase=given.get("phase"),
        ti=ti / 1e3 if ti else None,
        inversion_efficiency=1.0 if efficiency is None else efficiency,
        pulse=_pulse(header, warn),
        spoiled=_is_spoiled(header, "phase" in given, warn),
    )
    return Train(replace(sequence, later_echoes=later), coarse, sweeps, doubtful)


def _later_echoes(header: Header) -> tuple[float, ...]:
    """s after the first, if each of the header's contrasts has a longer TE than the last."""
    count = 1 + int(header.number("encoding/encodingLimits/contrast/maximum") or 0)
    times = np.array(header.numbers("sequenceParameters/TE")[: max(count, 0)]) / 1e3
    are_echoes = 1 < count == times.size <= limits.ECHOES and np.all(np.diff(times) > 0)
    return tuple(np.round(times[1:] - times[0], 9).tolist()) if are_echoes else ()


def check_later_echoes(sequence: Sequence) -> None:
    """B0 and T2* are a factor on each echo only if every pulse starts them anew."""
    if not sequence.later_echoes:
        return
    if not sequence.is_spoiled_gradient_echo:
        kind = "spin echoes" if sequence.has_spin_echoes else "a balanced sequence"
        raise InputError(
            f"Several echoes for each pulse are not supported with {kind}. Give gradient echoes "
            "with a spoiler."
        )
    read = sequence.sampled
    if np.ptp(sequence.te[read]) > 1e-5 or sequence.echo_times[-1] > sequence.tr[read].max():
        raise InputError(
            "With several echoes for each pulse, TE may not vary, and the last echo must come "
            "within TR. Check these times and their units."
        )


def stated_pause(header: Header) -> float | None:
    """s from the end of one train to the next one's first event."""
    told = header.user_number("train_pause_ms")
    if told is not None and not 0 <= told < 1e6:
        raise InputError(f"The header's train_pause_ms is {told:g}. Give 0 to 1000000.")
    return None if told is None else told / 1e3


def _required(header: Header, name: str) -> list[float]:
    values = header.numbers(f"sequenceParameters/{name}")
    if not values:
        raise InputError(
            f"The header has no sequenceParameters/{name}. Add it, or give --sequence."
        )
    return values


def _times(header: Header, name: str, flips: int, lines: int, warn: Warn) -> Real:
    """s. Converters also list the unused values of a protocol."""
    values = np.array(_required(header, name)) / 1e3
    if 1 < values.size < min(lines, 16) and (values.size != flips or not values[1:].all()):
        warn(
            Doubt(
                "several_times",
                f"The header lists {values.size} values of {name}. The first is assumed. If they "
                "differ, describe the scan with --sequence.",
            )
        )
        return np.asarray(values[:1])
    return np.asarray(values)


def _is_spoiled(header: Header, has_phases: bool, warn: Warn) -> bool:
    given = header.text("sequenceParameters/sequence_type")
    kind, doubt = given.lower(), ""
    if kind in ("", "unknown"):
        doubt = (
            "The header has no sequence_type. A balanced sequence is assumed. If it is spoiled, "
            "set sequence_type to FISP."
        )
    elif kind not in _BALANCED + _SPOILED:
        raise InputError(
            f"The sequence_type {given[:40]!r} is not supported. Use TrueFISP or FISP, or give the "
            "Pulseq file with --sequence."
        )
    elif kind == "ssfp" and not header.is_siemens:
        doubt = (
            "The sequence_type SSFP does not say whether the gradients are balanced. They are "
            "taken to be. If they are not, set sequence_type to FISP."
        )
    elif kind == "flash" and not has_phases:
        doubt = (
            "The sequence_type Flash does not say whether the RF phase is spoiled. It is taken as "
            "constant. Give the phases in the column phase_deg of a table, with --sequence."
        )
    if doubt:
        warn(Doubt("sequence_type", doubt))
    return kind in _SPOILED


def _pulse(header: Header, warn: Warn) -> Pulse:
    duration = header.user_number("rf_duration_ms")
    if not duration:
        warn(
            Doubt(
                "slice_profile",
                "The header has no rf_duration_ms. Pulses are taken as instant, with no slice "
                "profile, which biases T2 if they were slice-selective. Add that user parameter, "
                "or give the Pulseq file with --sequence.",
            )
        )
        return Pulse()
    shapes: dict[str, Literal["gaussian", "sinc"]] = {"gaussian": "gaussian", "sinc": "sinc"}
    shape = header.user_text("rf_shape").lower() or "gaussian"
    if shape not in shapes:
        raise InputError(f"The header's rf_shape is {shape[:40]!r}. Use gaussian or sinc.")
    product = header.user_number("rf_time_bandwidth")
    if product == 0 and Layout.from_header(header, lambda _: None).partitions:
        return Pulse(np.full(_STEPS, 1 / _STEPS), abs(duration) / 1e3, shape="hard")
    return Pulse.shaped(duration / 1e3, 2.0 if product is None else product, shapes[shape])
