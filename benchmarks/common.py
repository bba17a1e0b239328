"""What the benchmarks share: large scans made quickly, and whole processes measured."""

import json
import os
import platform
import re
import socket
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from ismrmrd import Acquisition

import mrstat
from mrstat.data.trajectory import Trajectory
from mrstat.encoding.cartesian.model import CartesianModel
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import LIMITS
from mrstat.reading.mrd import wire
from mrstat.reading.mrd.flags import uses_pulse
from mrstat.reading.mrd.hdf5 import write_hdf5
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.raw import read_raw
from mrstat.simulation import scanner

# A go-between, because a child's peak memory starts at its parent's.
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def quick_scan(path: Path, size: int, coils: int, slices: int = 1) -> Path:
    """The brain, simulated with the fast model. Good for timing, but not for judging accuracy."""

    def fast(sequence: Any, trajectory: Trajectory, voxels: Any, fields: Any) -> CartesianModel:
        wide = type(voxels)(np.pad(voxels.mask, ((0, 0), (size // 2, size // 2))))
        lines = Trajectory(2 * trajectory.kx, trajectory.ky, trajectory.time)
        table = SignalTable.build(sequence, {**LIMITS, "b0": (0, 0)}).truncated(2e-4)
        return CartesianModel(table, lines, wide, fields)

    with mock.patch.object(scanner, "ExactModel", fast):
        scan, _ = mrstat.simulate(size=size, coils=coils, b1_swing=0.12)
    header, *lines = scan.messages()
    for number in range(1, slices):
        for line in list(scan.messages())[1 + len(scan.noise) :]:
            line.idx.slice, line.position[2], line.scan_counter = number, 8 * number, len(lines) + 1
            lines.append(line)
    write_hdf5(path, header.xml, lines)
    return path


@dataclass(frozen=True)
class Played:
    """A sequence from `mrstat sequence`, and the head's scan under it."""

    scan: Path
    seconds: float

    @classmethod
    def made(cls, scan: Path, design: str, subject: str, *more: str | Path) -> "Played":
        """From the options of the two commands. Files that exist are used as they are."""
        sequence, head = scan.with_suffix(".seq"), ["--phantom", "head", *subject.split(), *more]
        for path, command in (
            (sequence, ["sequence", *design.split()]),
            (scan, ["simulate", "--sequence", sequence, *head]),
        ):
            if not path.exists():
                subprocess.run([sys.executable, "-m", "mrstat", *command, "-o", path], check=True)
        return cls(scan, read_pulseq(sequence, print).duration)

    @property
    def options(self) -> tuple[str, str]:
        return "--sequence", str(self.scan.with_suffix(".seq"))


@dataclass(frozen=True)
class Process:
    seconds: float
    gigabytes: float
    record: dict[str, Any]


def recon(scan: Path, *options: str, ranks: int = 0, **environment: str) -> Process:
    out = scan.with_suffix(".out")
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-m", "mrstat", "recon", scan, "-o", out, "--overwrite"]
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *command, "-q", *options],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    seconds = time.perf_counter() - start
    return Process(
        seconds, int(done.stdout) * 1024 / 1e9, json.loads((out / "run.json").read_text())
    )


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = " with AVX-512" if "avx512f" in text else " with AVX2" if "avx2" in text else ""
    return f"{name[1] if name else platform.processor()}{vectors}, {os.cpu_count()} cores"


def table(titles: list[str], rows: list[list[object]]) -> str:
    cells = [titles, ["---"] * len(titles)]
    cells += [
        [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    return "\n".join("| " + " | ".join(row) + " |" for row in cells)


def fill_in(page: Path, name: str, text: str) -> None:
    """Replace what stands between <!-- name --> and the next <!-- end --> of a page of the docs."""
    print(text, end="\n\n", flush=True)
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page.write_text(pattern.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text()))


def inline_latency(scan: Path, seconds: float, *options: str) -> float:
    """From the last readout to the last map, with the readouts spread over the scan's `seconds`."""
    header, *lines = read_raw(scan, print)
    interval = seconds / sum(isinstance(line, Acquisition) and uses_pulse(line) for line in lines)
    command = [
        sys.executable,
        "-m",
        "mrstat",
        "serve",
        "--port",
        "0",
        "-o",
        scan.with_name("served"),
        *options,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = int(
                re.search(r"port (\d+)", next(x for x in server.stderr if "Listening" in x))[1]
            )
            with (
                socket.create_connection(("127.0.0.1", port)) as link,
                link.makefile("rb") as reply,
            ):
                link.sendall(wire.encode(wire.HeaderXml(header.xml)))
                due = time.perf_counter()
                for line in lines:
                    due += interval * (isinstance(line, Acquisition) and uses_pulse(line))
                    time.sleep(max(0, due - time.perf_counter()))
                    link.sendall(wire.encode(line))
                link.sendall(wire.encode(wire.Close()))
                messages = wire.read_messages(reply.read)
                return (
                    max(time.perf_counter() for m, _ in messages if isinstance(m, wire.Image)) - due
                )
        finally:
            server.terminate()
