"""`mrstat info`. Reads the file with the default pipeline's own gadgets, up to whole slices."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from mrstat.formats.raw import read_raw
from mrstat.solver.identifiability import determines
from mrstat.stream.gadget import Run
from mrstat.stream.messages import KSpace, Protocol
from mrstat.stream.options import Options
from mrstat.stream.pipeline import Pipeline
from mrstat.stream.summary import slice_record


def run(arguments: Namespace) -> None:
    reading = Run(options=Options.of(arguments.sequence))
    messages: Iterator[object] = read_raw(arguments.scan, reading.warn)
    for _, gadget in Pipeline.load("default").stages:
        messages = gadget.process(messages, reading)
        if KSpace in gadget.produces:
            break
    for message in messages:
        if isinstance(message, Protocol):
            _show(_protocol(message))
        elif isinstance(message, KSpace):
            entry = slice_record(reading, message)
            if len(reading.record["slices"]) == 1:
                _show(_sequence(reading.record["sequence"]))
            _show(_slice(message, entry))


def _show(rows: dict[str, str]) -> None:
    for name, value in rows.items():
        printable = "".join(letter if letter.isprintable() else "?" for letter in value)
        print(f"{name + ':':16}{printable}")


def _protocol(protocol: Protocol) -> dict[str, str]:
    header, layout = protocol.header, protocol.layout
    system = (header.text(f"acquisitionSystemInformation/system{n}") for n in ("Vendor", "Model"))
    height, width = (length * 1e3 for length in layout.field_of_view)
    return {
        "Scanner": " ".join(system).strip() or "not given",
        "Protocol": header.text("measurementInformation/protocolName") or "not given",
        "Encoded": f"{layout.matrix[1]} x {layout.matrix[0]} over {width:g} x {height:g} mm "
        "(read x phase)",
    }


def _sequence(sequence: dict[str, Any]) -> dict[str, str]:
    def span(key: str) -> str:
        low, high = min(sequence[key]), max(sequence[key])
        return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"

    pulse = sequence["rf_shape"]
    if duration := sequence["rf_duration_ms"]:
        pulse += f", {duration:g} ms, time-bandwidth product {sequence['rf_time_bandwidth']:.3g}"
    events = [
        f"Mz x {event['factor']:.3g}, {event['lead_ms']:g} ms "
        f"before pulse {event['before_pulse'] + 1}"
        for event in sequence["preparations"]
    ]
    return {
        "Sequence": f"{sequence['type']}, {sequence['pulses']} pulses, "
        f"{sequence['duration_s']:.1f} s",
        "Flip angles": f"{span('flip_deg')} degrees",
        "Timing": f"TR {span('tr_ms')} ms, TE {span('te_ms')} ms",
        "RF pulse": pulse,
        "Preparation": "; ".join(events[:4] + ["..."] * (len(events) > 4)) or "none",
    }


def _slice(kspace: KSpace, entry: dict[str, Any]) -> dict[str, str]:
    name = f"Slice {kspace.slice + 1}" + (f" ({kspace.repeat + 1})" if kspace.repeat else "")
    (rows, columns), (height, width) = entry["matrix"], entry["voxel_mm"]
    determined = determines(kspace.sequence, kspace.trajectory)
    return {
        name: f"{entry['readouts']} readouts, {entry['coils']} coils, "
        + ("with a" if kspace.noise else "no")
        + " noise scan",
        "  Maps": f"{columns} x {rows} voxels of {width:.4g} x {height:.4g} x "
        f"{entry['thickness_mm']:g} mm; T1 and T2 {'' if determined else 'not '}determined",
        "  Position": ", ".join(f"{value:.1f}" for value in entry["position_mm"]) + " mm (LPS)",
    }
