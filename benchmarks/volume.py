"""Measures 3D scans of a head, and prints the tables. Run it alone.

Without a flag for a part, all are run, which takes hours and 15 GB of disk.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from common import Played, Process, hardware, inline_latency, recon, table

COILS, SNR = 16, 15
FIELD_OF_VIEW = np.array([224, 224, 168])  # mm
MAPS = {"t1": ("T1map", 1), "t2": ("T2map", 1), "b1": ("TB1map", 100)}
MOST_BIAS = {"t1": 3, "t2": 5}  # %
TISSUES = "white_matter", "grey_matter"


@dataclass(frozen=True)
class Bench:
    folder: Path
    labels: Path | None
    voxel: float
    """mm, of the whole head. Times shrink with the number of lines."""

    def scan(self, minutes: float, coarser: float = 1, share: float = 1) -> Played:
        """Of that `share` of the head's planes. `minutes` are those at 1 mm, with all planes."""
        voxel, size = self.voxel * coarser, FIELD_OF_VIEW * [1, 1, share]
        matrix = np.round(size / voxel).astype(int).clip(4)
        minutes = max(0.3, minutes * share / voxel**2)
        design = "--protocol brain --matrix {} {} {} --fov {:g} {:g} {:g}".format(*matrix, *size)
        name = f"{'x'.join(map(str, matrix))}-{minutes * 60:.0f}s{'-labelled' * bool(self.labels)}"
        return Played.made(
            self.folder / f"{name}.h5",
            f"{design} --minutes {minutes:g}",
            f"--coils {COILS} --snr {SNR}",
            *(["--labels", self.labels] if self.labels else []),
        )


@dataclass(frozen=True)
class Accuracy:
    """In percent, over the voxels that hold only white or only grey matter."""

    bias: dict[str, list[float]]
    """The median error in each of `TISSUES`."""
    mean: dict[str, float]
    snr: float
    """Of white matter, in the image from one whole k-space."""

    @classmethod
    def of(cls, scan: Path) -> "Accuracy":
        """Of its last result. A blank voxel, or a missing map, is 100 % off."""
        truth, bias, mean = np.load(scan.with_suffix(".truth.npz")), {}, {}
        white, grey = (truth[name] == 1 for name in TISSUES)
        for name, (ending, unit) in MAPS.items():
            path = next(scan.with_suffix(".out").rglob(f"*_{ending}.nii.gz"), None)
            found = np.nan_to_num(nibabel.load(path).get_fdata().T) / unit if path else 0
            error = 100 * (found / truth[name] - 1)
            bias[name] = [float(np.median(error[own])) for own in (white, grey)]
            mean[name] = float(np.abs(error[white | grey]).mean())
        return cls(bias, mean, float(np.median(truth["snr"][white])))

    def cells(self, name: str) -> list[str]:
        return [" / ".join(f"{each:+.1f}" for each in self.bias[name]), f"{self.mean[name]:.1f}"]

    @property
    def is_unbiased(self) -> bool:
        return all(max(map(abs, self.bias[name])) <= most for name, most in MOST_BIAS.items())


def reconstructed(scan: Played, ranks: int = 0, threads: int = 2) -> Process:
    return recon(scan.scan, *scan.options, ranks=ranks, MRSTAT_THREADS=str(threads))


def brain(bench: Bench) -> str:
    """the whole head from a scan of 5 minutes"""
    return _figures(bench.scan(5), f"A head at {bench.voxel:g} mm")


def planes(bench: Bench) -> str:
    """a head that is fitted plane by plane, with every other partition skipped"""
    side, depth = round(192 / bench.voxel), round(96 / bench.voxel)
    design = f"--protocol brain --matrix {side} {side} {depth} --fov 224 224 168"
    scan = Played.made(
        bench.folder / f"planes-{side}.h5",
        f"{design} --skip 2 --kspaces 6 --recovery 0.3",
        f"--coils {COILS} --snr {SNR}",
    )
    return _figures(scan, f"{side} x {side} x {depth}")


def _figures(scan: Played, name: str) -> str:
    process, accuracy = reconstructed(scan), Accuracy.of(scan.scan)
    times = f"{process.seconds / scan.seconds:.2f} ({process.seconds:.0f} s)"
    rows: list[list[object]] = [
        ["Scan time", f"{scan.seconds:.0f} s"],
        ["SNR of white matter in the image from one whole k-space", f"{accuracy.snr:.0f}"],
        ["Whole process on two threads, over scan time", times],
        ["Peak memory", f"{process.gigabytes:.1f} GB"],
        ["Verdict", process.record["verdict"]],
    ]
    errors = table(
        ["Map", "Bias in white / grey matter, %", "Mean absolute error, %"],
        [[name.upper(), *accuracy.cells(name)] for name in MAPS],
    )
    title = f"{name}, {COILS} coils, `--snr {SNR}`"
    return f"{table([title, hardware()], rows)}\n\n{errors}"


def shorter(bench: Bench) -> str:
    """the same head from shorter scans, until the bias is too large"""
    rows: list[list[object]] = []
    for minutes in (4, 3, 2, 1.5, 1):
        scan = bench.scan(minutes)
        process, accuracy = reconstructed(scan), Accuracy.of(scan.scan)
        errors = *accuracy.cells("t1"), *accuracy.cells("t2")
        rows.append([f"{scan.seconds:.0f} s", *errors, process.record["verdict"]])
        if not accuracy.is_unbiased:
            break
    kinds = "bias in white / grey matter, %", "mean error, %"
    return table(
        ["Scan", *(f"{name} {k}" for name in ("T1", "T2") for k in kinds), "Verdict"], rows
    )


def growth(bench: Bench) -> str:
    """time and memory at ten times a small volume"""
    # Ten times the planes and the scan time, which is ten times the voxels and the samples.
    # The sides have only small prime factors, as a protocol's would.
    scans = [bench.scan(25, 2.8, share) for share in (0.1, 1)]
    small, large = map(reconstructed, scans)
    rows: list[list[object]] = [
        [
            scan.scan.stem.split("-")[0],
            f"{scan.seconds:.0f} s",
            f"{run.seconds:.0f} s",
            f"{run.gigabytes:.2f} GB",
        ]
        for scan, run in zip(scans, (small, large), strict=True)
    ]
    ratios = (
        scans[1].seconds / scans[0].seconds,
        large.seconds / small.seconds,
        large.gigabytes / small.gigabytes,
    )
    rows.append(["Ratio", *(f"{ratio:.1f}" for ratio in ratios)])
    return table(["Matrix", "Scan time", "Whole process", "Peak memory"], rows)


def ranks(bench: Bench) -> str:
    """two ranks against one, on the whole head"""
    scan = bench.scan(5)
    one, two = (reconstructed(scan, count, threads=1).seconds for count in (0, 2))
    titles = ["Matrix", "One rank of one thread", "Two ranks of one thread", "Speed-up"]
    matrix = scan.scan.stem.split("-")[0]
    return table(titles, [[matrix, f"{one:.0f} s", f"{two:.0f} s", f"{one / two:.2f}"]])


def inline(bench: Bench) -> str:
    """the wait after the last readout, on voxels of 3.5 times the size"""
    scan = bench.scan(20, 3.5, 1 / 2)
    waits = [
        inline_latency(scan.scan, scan.seconds, *scan.options, *more)
        for more in ([], ["--set", "accumulate.preview=0"])
    ]
    times = scan.seconds, reconstructed(scan).seconds, *waits
    titles = ["Matrix", "Scan time", "Offline", "Wait inline", "The same with no preview"]
    return table(titles, [[scan.scan.stem.split("-")[0], *(f"{each:.1f} s" for each in times)]])


PARTS = {part.__name__: part for part in (planes, brain, shorter, growth, ranks, inline)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, part in PARTS.items():
        parser.add_argument(f"--{flag}", action="store_true", help=part.__doc__)
    parser.add_argument("--labels", type=Path, metavar="FILE.nii", help="as in mrstat simulate")
    parser.add_argument("--small", action="store_true", help="try it at 4 mm")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the scans, and reuse them")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := arguments.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        reconstructed(Bench(folder, arguments.labels, 7).scan(5))  # compiles the kernels
        bench = Bench(folder, arguments.labels, 4 if arguments.small else 1)
        for flag in [flag for flag in PARTS if getattr(arguments, flag)] or PARTS:
            print(PARTS[flag](bench), end="\n\n", flush=True)
