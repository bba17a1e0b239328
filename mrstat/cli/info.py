"""`mrstat info`. Reads a scan with the default pipeline's own gadgets, up to whole slices."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrstat.cli.echo_rows import echo_rows
from mrstat.cli.tissues import Named, noise_rows, show_rows, values_of
from mrstat.cli.volume_rows import planned_rows, volume_rows
from mrstat.data.layout import Layout
from mrstat.data.messages import KSpace, Protocol
from mrstat.data.plan import Plan
from mrstat.physics.field_strength import USUAL_FIELD, checked
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import PARAMETERS
from mrstat.pipeline.chain import Pipeline
from mrstat.pipeline.gadget import Run, chained
from mrstat.pipeline.summary import sequence_record, slice_record
from mrstat.reading.options import Options, soft_delays_by_scan
from mrstat.reading.pulseq.file import opens_as_pulseq
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.raw import read_raw
from mrstat.start import freedom
from mrstat.start.identifiability import TYPICAL_T1, TYPICAL_T2, Determination, Sampling
from mrstat.volume.gathering import Volume

_LISTED = 4


def run(arguments: Namespace) -> None:
    (delays,) = soft_delays_by_scan(dict(arguments.soft_delays), 1)
    path = Path(arguments.scan)
    options = replace(Options.of(arguments.sequence), soft_delays=delays, scan_name=path.stem)
    options = replace(options, field_strength=checked(arguments.field))
    reading, tissues = Run(options=options), arguments.tissues
    values_of(tissues, USUAL_FIELD)  # so that a faulty one is refused before the scan is read
    if arguments.scan != "-" and opens_as_pulseq(path):
        plan = read_pulseq(path, reading.warn, None, delays, options.field_strength)
        sampling = freedom.planned_sampling(plan)
        _show(_file(plan, sampling) | _encoding(plan.layout))
        _show(_sequence(plan.sequence) | _waits(plan))
        found = Determination.of(plan.sequence, sampling)
        _show_maps(plan.sequence, found, tissues)
        return
    with closing(read_raw(arguments.scan, reading.warn)) as messages:
        _show_scan(messages, reading, tissues)


def _show_scan(messages: Iterator[object], reading: Run, tissues: Named) -> None:
    gadgets = (gadget for _, gadget in Pipeline.load("default").up_to(KSpace))
    for message in chained(gadgets, messages, reading):
        if isinstance(message, Protocol):
            _show(_protocol(message) | (_waits(message.plan) if message.plan else {}))
        elif isinstance(message, KSpace | Volume):
            if isinstance(message, Volume):
                sampling = freedom.volume_sampling(message.trajectory, len(message.centre.samples))
                rows, message = volume_rows(message, sampling), message.centre
            else:
                rows, sampling = {}, Sampling.of(message.trajectory)
            entry = slice_record(reading, message)
            found = Determination.of(message.sequence, sampling)
            if len(reading.record["slices"]) == 1:
                axes = reading.record.get("axes")
                _show(({"Axes": axes} if axes else {}) | _sequence(message.sequence))
                _show_maps(message.sequence, found, tissues)
            _show(rows | _slice(message, entry, found, bool(rows)))


def _show_maps(sequence: Sequence, found: Determination, tissues: Named) -> None:
    _show(_maps(found) | echo_rows(sequence))
    show_rows(noise_rows(tissues, sequence, found))


def _show(rows: dict[str, str]) -> None:
    show_rows(rows.items())


def _listed(items: list[str]) -> str:
    rest = [f"and {len(items) - _LISTED} more"] * (len(items) > _LISTED)
    return "; ".join(items[:_LISTED] + rest) or "none"


def _protocol(protocol: Protocol) -> dict[str, str]:
    header = protocol.header
    system = (header.text(f"acquisitionSystemInformation/system{n}") for n in ("Vendor", "Model"))
    return {
        "Scanner": " ".join(system).strip() or "not given",
        "Protocol": header.text("measurementInformation/protocolName") or "not given",
        **_encoding(protocol.layout),
    }


def _encoding(layout: Layout) -> dict[str, str]:
    height, width = (length * 1e3 for length in layout.field_of_view)
    kind = "" if layout.cartesian else ", not Cartesian"
    return {
        "Encoded": f"{layout.matrix[1]} x {layout.matrix[0]} over {width:.5g} x {height:.5g} mm "
        f"(read x phase){kind}"
    }


def _file(plan: Plan, sampling: Sampling) -> dict[str, str]:
    if plan.layout.partitions:
        return {
            "File": f"{plan.name}, {plan.duration:.1f} s",
            **planned_rows(plan, sampling),
        }
    offsets = ", ".join(f"{offset * 1e3:.1f}" for offset in plan.slice_offsets)
    return {
        "File": f"{plan.name}, {plan.duration:.1f} s",
        "Slices": f"{plan.layout.thickness * 1e3:.3g} mm thick, at {offsets} mm",
        "Readouts": f"{plan.sequence.sampled.sum()} for each slice, of {plan.samples} samples; "
        f"{plan.noise_lines} noise lines",
    }


def _waits(plan: Plan) -> dict[str, str]:
    rows = {}
    if plan.triggers.size:
        rows["Triggers"] = f"{plan.triggers.size} waits, which the scan's time stamps must tell"
    if plan.soft_delays:
        delays = [f"{name} = {value * 1e3:g} ms" for name, value in plan.soft_delays.items()]
        rows["Soft delays"] = _listed(delays)
    return rows


def _sequence(sequence: Sequence) -> dict[str, str]:
    record, timeline = sequence_record(sequence), sequence.timeline

    def span(values: Any) -> str:
        low, high = (f"{value:.4g}" for value in (min(values), max(values)))
        return low if low == high else f"{low} to {high}"

    played = (
        Counter(timeline.shapes[at] for at in timeline.shape) if timeline else {sequence.pulse: 0}
    )
    pulses = [
        (f"{count} of " if count else f"{pulse.shape}, " if pulse.duration else pulse.shape)
        + f"{pulse.duration * 1e3:.3g} ms" * bool(pulse.duration)
        + f", time-bandwidth product {pulse.time_bandwidth:.3g}" * bool(pulse.time_bandwidth)
        + ", not selective" * (bool(pulse.duration) and not pulse.time_bandwidth)
        for pulse, count in played.items()
    ]
    timing = f"TR {span(record['tr_ms'])} ms, TE {span(sequence.te[sequence.sampled] * 1e3)} ms"
    if sequence.has_spin_echoes:
        timing = "TR {:.5g} ms, first TE {:.4g} ms".format(*np.multiply(sequence.first_echo, 1e3))
    kind = record["type"] + (" with spin echoes" if sequence.has_spin_echoes else "")
    return {
        "Sequence": f"{kind}, {record['pulses']} pulses, {record['duration_s']:.1f} s",
        "Field": f"{sequence.tesla:.3g} T{'' if sequence.field_strength else ', assumed'}; "
        f"fat at {sequence.fat_shift:.0f} Hz",
        "Flip angles": f"{span(record['flip_deg'])} degrees",
        "Timing": timing,
        "RF pulse": _listed(pulses),
        "Preparation": _listed(_preparations(sequence)),
    }


def _preparations(sequence: Sequence) -> list[str]:
    """Those that follow each other are told as one."""
    texts = []
    for pulse in sorted({event.before_pulse for event in sequence.preparations}):
        events = [event for event in sequence.preparations if event.before_pulse == pulse]
        what = f"Mz x {events[0].factor:.3g},"
        if len(events) > 1:
            angles = np.degrees(np.arccos(np.clip([each.factor for each in events], -1, 1)))
            what = f"{len(events)} pulses ({', '.join(f'{angle:.0f}' for angle in angles[:6])}"
            what += f"{', ...' * (len(events) > 6)} degrees) from"
        texts.append(f"{what} {events[0].lead * 1e3:.5g} ms before pulse {pulse + 1}")
    return texts


def _maps(found: Determination) -> dict[str, str]:
    rows = {"Judged for": f"T1 {TYPICAL_T1 * 1e3:g} ms and T2 {TYPICAL_T2 * 1e3:g} ms; see --for"}
    for name in PARAMETERS[:3]:
        text = "not determined"
        if name in found:
            text = f"{'poorly ' * (name in found.poor)}determined; a voxel's noise is "
            text += f"{found.amplification[name]:.1f} times that of an image"
        if name == "t1" and name in found:
            text += f"; down to {found.t1_range[0] * 1e3:.0f} ms"
        rows[f"{name.upper()} map"] = text
    rows["Semisolid pool"] = "determined" if "pool" in found else "not determined; see --tissue"
    return rows


def _slice(
    kspace: KSpace, entry: dict[str, Any], found: Determination, is_plane: bool
) -> dict[str, str]:
    name = "Middle plane" if is_plane else f"Slice {kspace.slice + 1}"
    name += f" ({kspace.repeat + 1})" if kspace.repeat else ""
    (rows, columns), (height, width) = entry["matrix"], entry["voxel_mm"]
    determined = " and ".join(map(str.upper, found.relaxation)) or "T1 and T2 not"
    return {
        name: f"{entry['readouts']} readouts, {entry['coils']} coils, "
        + ("with a" if kspace.noise else "no")
        + " noise scan",
        "  Maps": f"{columns} x {rows} voxels of {width:.4g} x {height:.4g} x "
        f"{entry['thickness_mm']:g} mm; {determined} determined",
        "  Position": ", ".join(f"{value:.1f}" for value in entry["position_mm"]) + " mm (LPS)",
    }
