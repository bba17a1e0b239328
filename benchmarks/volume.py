"""Measures a whole brain, and writes the figures into docs/volumes.md. Run nothing else meanwhile.

It takes half an hour, and 6 GB of disk. `--small` only tries the script, and writes nothing.
"""

import argparse
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from common import Played, Process, fill_in, hardware, recon, table

PAGE = Path(__file__).resolve().parents[1] / "docs/volumes.md"
COILS, SKIP = 16, 2
MAPS = (("t1", "T1map", 1), ("t2", "T2map", 1), ("b1", "TB1map", 100))


def brain(folder: Path, matrix: tuple[int, int, int], skip: int = 1) -> Played:
    sizes = [str(size) for size in matrix]
    design = (
        f"--matrix {' '.join(sizes)} --fov 224 224 168 --skip {skip} --kspaces 6 --recovery 0.3"
    )
    return Played.made(
        folder / f"{'x'.join(sizes)}.h5", f"--protocol brain {design}", f"--coils {COILS}"
    )


def reconstructed(scan: Played, ranks: int = 0, threads: int = 2) -> Process:
    return recon(scan.scan, *scan.options, ranks=ranks, MRSTAT_THREADS=str(threads))


def errors(scan: Path) -> str:
    """Of the last result, in voxels of one tissue. A blank voxel counts as 100 %."""
    truth, rows = np.load(scan.with_suffix(".truth.npz")), []
    white, grey = truth["white_matter"] == 1, truth["grey_matter"] == 1
    for name, ending, unit in MAPS:
        (path,) = scan.with_suffix(".out").rglob(f"*_{ending}.nii.gz")
        error = 100 * (nibabel.load(path).get_fdata().T / unit / truth[name] - 1)
        planes = [
            np.median(plane[own]) for plane, own in zip(error, white, strict=True) if own.any()
        ]
        rows.append(
            [
                name.upper(),
                f"{np.abs(error[white | grey]).mean():.1f} %",
                *(f"{np.median(error[own]):+.1f} %" for own in (white, grey)),
                f"{np.median(np.abs(np.diff(planes))):.2f} %",
            ]
        )
    medians = "Median error, white matter", "Median error, grey matter"
    return table(["Map", "Mean absolute error", *medians, "Step between planes"], rows)


def main(folder: Path, small: bool) -> None:
    matrix, few = ((24, 24, 8), (12, 12, 4)) if small else ((192, 192, 96), (64, 64, 8))
    thin, thick = (brain(folder, (*few[:2], times * few[2])) for times in (1, 10))
    reconstructed(thin)  # compiles the kernels
    before, more, after = (reconstructed(each).seconds for each in (thin, thick, thin))
    whole = brain(folder, matrix, SKIP)
    usual, accuracy = reconstructed(whole), errors(whole.scan)
    one, two = (reconstructed(whole, ranks, threads=1) for ranks in (0, 2))
    planes = one.record["seconds"]["planes"] / two.record["seconds"]["planes"]
    rows: list[list[object]] = [
        ["Scan time", f"{whole.seconds:.0f} s"],
        [
            "Whole process on two threads, over scan time",
            f"{usual.seconds / whole.seconds:.2f} ({usual.seconds:.0f} s)",
        ],
        ["Peak memory", f"{usual.gigabytes:.1f} GB"],
        [
            "Two ranks of one thread against one: whole process / separating and fitting",
            f"{one.seconds / two.seconds:.2f}x ({one.seconds:.0f} s against {two.seconds:.0f} s) "
            f"/ {planes:.2f}x",
        ],
        [
            f"Time for {10 * few[2]} planes of {few[0]} x {few[1]}, over that for {few[2]}",
            f"{2 * more / (before + after):.1f}x",
        ],
    ]
    title = f"{' x '.join(map(str, matrix))}, {COILS} coils, `--skip {SKIP}`"
    text = f"{table([title, hardware()], rows)}\n\n{accuracy}"
    if small:
        print(text)
    else:
        fill_in(PAGE, "brain", text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep the scans, and use them again"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.keep or Path(scratch), arguments.small)
