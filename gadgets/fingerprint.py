"""MR fingerprinting, as the baseline that the paper compares with."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.data.maps import Maps
from mrstat.data.messages import KSpace
from mrstat.findings import Finding, verdict_of
from mrstat.physics.tissue import Tissue
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.start.fingerprint import fingerprinted


@dataclass(frozen=True)
class Fingerprint(Gadget):
    entries: int = 100
    """Along each of T1 and T2."""
    t1_first_ms: float = 100.0
    t1_step: float = 0.04
    t2_first_ms: float = 10.0
    t2_step: float = 0.055
    rank: int = 5
    iterations: int = 40
    """Of LSQR."""
    threshold: float = 0.1
    """Voxels with less than this share of the typical density are left blank."""

    consumes = (KSpace,)
    produces = (Maps,)
    takes_volumes = False

    def __post_init__(self) -> None:
        require(2 <= self.entries <= 300, "entries must be 2 to 300.")
        require(
            1 <= self.rank <= min(32, self.entries), "rank must be 1 to 32, and at most entries."
        )
        require(1 <= self.iterations <= 1000, "iterations must be 1 to 1000.")
        require(0 <= self.threshold < 1, "threshold must be at least 0 and below 1.")
        require(min(self.t1_first_ms, self.t2_first_ms) >= 1, "times must be at least 1 ms.")
        require(0 < self.t1_step <= 1 and 0 < self.t2_step <= 1, "steps must be above 0, up to 1.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        require(
            isinstance(run.options.b1, str) and run.options.b0 == "zero",
            "Fingerprinting uses no B1 or B0 map, and fits neither. Leave out --b1 and --b0.",
        )
        steps = np.arange(self.entries)
        t1, t2 = np.meshgrid(
            self.t1_first_ms * (1 + self.t1_step) ** steps,
            self.t2_first_ms * (1 + self.t2_step) ** steps,
        )
        grid = Tissue.of(t1.ravel() / 1e3, t2.ravel() / 1e3)
        for message in messages:
            if not isinstance(message, KSpace):
                yield message
                continue
            require(not message.backwards[1:], "Fingerprinting takes one echo for each pulse.")
            is_cartesian = message.trajectory.is_cartesian
            run.find(
                Finding("cartesian_fingerprinting" if is_cartesian else "unchecked", "doubtful")
            )
            maps = fingerprinted(message, grid, self.rank, self.iterations, self.threshold)
            yield replace(maps, verdict=verdict_of(run.findings, maps.slice))
