"""Measures mrstat, and writes the figures into docs/performance.md. Run nothing else meanwhile."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import logging
import tempfile
from pathlib import Path

import kernels
import numpy as np
from common import Played, Process, fill_in, hardware, inline_latency, quick_scan, recon, table

import mrstat
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.simulation.accuracy import percentage_errors
from mrstat.simulation.head import EFFECTS

PAGE = Path(__file__).resolve().parents[1] / "docs/performance.md"
SCAN_SECONDS = 1792 * 7.6e-3


def against_paper(size: int = 96) -> str:
    """The default pipeline is stopped at the first iteration that is as good in T1 and in T2."""
    scan, truth = mrstat.simulate(size=size, coils=1, b1_swing=0, oversampling=1)
    paper = mrstat.reconstruct(scan, pipeline="paper", b1="nominal")
    wanted = percentage_errors(paper.maps[0], truth)
    for iterations in range(1, 20):
        settings = {"fit.iterations": iterations, "fit.uncertainty": False}
        result = mrstat.reconstruct(scan, b1="nominal", settings=settings)
        found = percentage_errors(result.maps[0], truth)
        if all(found[name] <= wanted[name] for name in ("t1", "t2")):
            slow, fast = (each.record["seconds"]["total"] for each in (paper, result))
            return f"{slow / fast:.0f}x at {size} x {size} ({slow:.0f} s against {fast:.2f} s)"
    return "never as good"


def two_ranks(scan: Path, repeats: int, *options: str) -> tuple[float, float]:
    """The speed-up of the solver and of the whole gadget `fit`, from the best time of each."""

    def seconds(ranks: int) -> tuple[float, float]:
        record = recon(scan, *options, ranks=ranks, MRSTAT_THREADS="1").record
        stages = (record["slices"][0].get(name, {}) for name in ("preview", "late_preview", "fit"))
        return sum(stage.get("seconds", 0) for stage in stages), record["seconds"]["fit"]

    one, two = np.min([(seconds(0), seconds(2)) for _ in range(repeats)], axis=0)
    return one[0] / two[0], one[1] / two[1]


def against(scan: Path, larger: Path) -> str:
    """`scan` runs before and after, because a shared machine's speed drifts within minutes."""
    before, run, after = recon(scan), recon(larger), recon(scan)
    seconds = (before.seconds + after.seconds) / 2
    return f"{run.seconds / seconds:.1f}x / {run.gigabytes / before.gigabytes:.2f}x"


def median_run(scan: Path, *options: str) -> Process:
    return sorted((recon(scan, *options) for _ in range(3)), key=lambda run: run.seconds)[1]


def trajectories(size: int = 192) -> list[str]:
    """Radial and spiral over Cartesian, each the best of three, with B1 fitted."""
    plain = {"size": size, "coils": 1, "snr": np.inf, "b1_swing": 0, "oversampling": 1}
    flips, pulse = sine_squared_lobes(size, 8), mrstat.Pulse.shaped(0.76e-3)
    train = mrstat.Sequence.of(flips, tr=7.88e-3, te=3.94e-3, ti=0.02, pulse=pulse)
    paths = "cartesian", "radial", "spiral"
    scans = [mrstat.simulate(trajectory=path, sequence=train, **plain)[0] for path in paths]
    rounds = [
        [mrstat.reconstruct(scan).record["seconds"]["total"] for scan in scans] for _ in range(3)
    ]
    lines, *others = np.min(rounds, axis=0)
    return [f"{seconds / lines:.1f}x ({seconds:.1f} s against {lines:.1f} s)" for seconds in others]


def empty_cache(folder: Path) -> dict[str, str]:
    return {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder)}


def main(folder: Path) -> None:
    logging.getLogger("mrstat").setLevel(logging.ERROR)
    scan, small = quick_scan(folder / "in-vivo.h5", 224, 13), quick_scan(folder / "small.h5", 96, 1)
    first = recon(scan, **empty_cache(folder / "cache"))
    recon(
        small, "--pipeline", "paper", "--set", "fit.iterations=1", "--set", "fit.inner_iterations=1"
    )
    one = median_run(scan)
    rows: list[list[object]] = []

    def row(*cells: object) -> None:
        rows.append(list(cells))
        print(*cells, flush=True)

    row(
        "In-vivo protocol, whole process, over its scan time",
        f"{one.seconds / SCAN_SECONDS:.2f} ({one.seconds:.1f} s)",
    )
    plain = f"--without {' '.join(EFFECTS)}"
    spoiled, noisy = (
        Played.made(
            folder / f"spoiled{snr}.h5", "--type spoiled", f"--coils 13 --snr {snr} {plain}"
        )
        for snr in (20, 10)
    )
    brain = Played.made(folder / "brain.h5", "--protocol brain", "--coils 13 --snr 20")
    for name, played in (
        ("`--type spoiled`", spoiled),
        ("`--type spoiled` at an SNR of 10", noisy),
        ("`--protocol brain`, with the pool", brain),
    ):
        seconds = median_run(played.scan, *played.options).seconds
        row(f"{name}, the same", f"{seconds / played.seconds:.2f} ({seconds:.1f} s)")
    body = Played.made(folder / "body.h5", "--protocol body", "--coils 13 --phantom abdomen")
    run = median_run(body.scan, *body.options)
    row(
        "`--protocol body`, with four echoes, the same; peak memory",
        f"{run.seconds / body.seconds:.2f} ({run.seconds:.1f} s); {run.gigabytes:.2f} GB",
    )
    row(
        "Inline, last readout to last map: in-vivo protocol",
        f"{inline_latency(scan, SCAN_SECONDS):.1f} s",
    )
    row(
        "The same for `--protocol brain`",
        f"{inline_latency(brain.scan, brain.seconds, *brain.options):.1f} s",
    )
    for name, ratio in zip(("Radial", "Spiral"), trajectories(), strict=True):
        row(f"{name} over Cartesian, with B1 fitted", ratio)
    row("Peak memory for the in-vivo protocol", f"{one.gigabytes:.2f} GB")
    row("Default against `paper`, time to equal error", against_paper())
    row("Signals and derivatives against blochsim: direct / table", kernels.against_blochsim())
    brief = "--pipeline", "paper", "--b1", "nominal", "--set", "fit.iterations=1"
    pairs = zip(two_ranks(small, 3, *brief), two_ranks(scan, 7), strict=True)
    for part, (exact, fast) in zip(("solve", "whole gadget `fit`"), pairs, strict=True):
        row(
            f"Two ranks of one thread against one, {part}: exact / fast",
            f"{exact:.2f}x / {fast:.2f}x",
        )
    for name, other in (
        ("Ten slices against one", (224, 13, 10)),
        ("704 x 704 against 224 x 224", (704, 13, 1)),
    ):
        row(f"{name}: time / memory", against(scan, quick_scan(folder / "other.h5", *other)))
    first_brain = recon(brain.scan, *brain.options, **empty_cache(folder / "second cache"))
    row(
        "First run, with compilation: in-vivo / brain protocol",
        f"{first.seconds:.0f} s / {first_brain.seconds:.0f} s",
    )
    fill_in(PAGE, "figures", f"On {hardware()}:\n\n" + table(["Measure", "Result"], rows))
    fill_in(PAGE, "kernels", kernels.against_limits())
    fill_in(PAGE, "ranks", kernels.many_ranks())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
