"""T1 from one inversion-recovery radial scan, by mrstat and by BART's model-based `moba`."""

import os
import shutil
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
from common import recon
from scipy import ndimage

import mrstat
from mrstat import Pulse, Scan, Sequence
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.parallel import thread_count

SIZE, COILS, SPOKES, PER_FRAME = 64, 4, 1020, 51
TR, TI, FLIP = 4e-3, 0.02, np.radians(6)
MOBA = "-L -l1 -k -i 10 -C 100 -j 0.01 -B 0.0 -s 0.95"


def against_moba(folder: Path) -> list[list[object]]:
    """For each, the whole process's seconds and the error of T1 in tissue but for fluid."""
    if not shutil.which("bart"):
        return [["BART", "not run: install Debian's `bart`", "", ""]]
    # Instant pulses and RF spoiling, which is what the Look-Locker model of `moba` assumes.
    phase, flips = np.radians(117) * np.cumsum(np.arange(SPOKES)), np.full(SPOKES, FLIP)
    train = Sequence.of(flips, tr=TR, te=TR / 2, phase=phase, ti=TI, pulse=Pulse(), spoiled=True)
    scan, truth = mrstat.simulate(
        trajectory="radial", size=SIZE, coils=COILS, b1_swing=0, sequence=train
    )
    # The corners of k-space lie beyond the grid of `moba`, so neither gets them.
    inside = np.linalg.norm(scan.paths[0], axis=1) < SIZE / 2
    scan = replace(scan, samples=scan.samples[..., inside], paths=scan.paths[:, inside])
    true = truth.images["t1"]
    tissue = true < 2
    inner = tissue & (ndimage.maximum_filter(true, 3) == ndimage.minimum_filter(true, 3))
    rows = []
    for name, (seconds, t1) in (
        ("mrstat", _ours(scan, folder)),
        (f"BART {_version()}, `moba`", _theirs(scan, folder)),
    ):
        errors = 100 * np.abs(np.nan_to_num(t1) / true - 1)
        rows.append(
            [name, f"{seconds:.1f} s", *(f"{errors[own].mean():.1f} %" for own in (tissue, inner))]
        )
    return rows


def _ours(scan: Scan, folder: Path) -> tuple[float, Real]:
    path, train = folder / "look-locker.h5", folder / "train.csv"
    # A header has no RF phases, so a table gives them.
    replace(scan, sequence=replace(scan.sequence, phase=np.zeros(SPOKES))).save(
        path, overwrite=True
    )
    table = np.degrees([scan.sequence.flip, scan.sequence.phase % (2 * np.pi)]).T
    np.savetxt(train, table, "%.6f", ",", header="flip_deg,phase_deg", comments="")
    recon(path, "--sequence", str(train))  # loads the files into memory, and compiles
    seconds = recon(path, "--sequence", str(train)).seconds
    (image,) = path.with_suffix(".out").rglob("*_T1map.nii.gz")
    return seconds, nibabel.load(image).get_fdata()[..., 0].T


def _theirs(scan: Scan, folder: Path) -> tuple[float, Real]:
    frames, side = SPOKES // PER_FRAME, SIZE
    paths = np.pad(scan.paths, ((0, 0), (0, 0), (0, 1)))
    times = (TI + TR * np.arange(SPOKES)).reshape(frames, -1).mean(axis=1)
    _write(folder / "paths", paths.reshape(frames, 1, 1, PER_FRAME, -1, 3))
    samples = scan.samples.reshape(frames, 1, PER_FRAME, COILS, -1, 1)
    _write(folder / "samples", samples.swapaxes(2, 3))
    _write(folder / "times", times.reshape(frames, 1, 1, 1, 1, 1))
    command = f"bart moba {MOBA} --img_dims {side}:{side}:1 -t paths samples times maps"
    # Its freed memory is kept, as mrstat's is. Otherwise page faults take a third of its time.
    settings = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**30))
    settings["OMP_NUM_THREADS"], start = str(thread_count()), time.perf_counter()
    subprocess.run(
        command.split(), cwd=folder, env=os.environ | settings, check=True, capture_output=True
    )
    seconds = time.perf_counter() - start
    maps = np.fromfile(folder / "maps.cfl", np.complex64).reshape(3, -1)
    side = round(maps.shape[1] ** 0.5)
    first = side // 2 - SIZE // 2
    steady, relaxed, rate = np.abs(maps.reshape(3, side, side))[:, first:, first:][:, :SIZE, :SIZE]
    return seconds, _look_locker(steady, relaxed, rate)


def _look_locker(steady: Real, start: Real, rate: Real) -> Real:
    """T1 in s, from the curve steady - (steady + start) exp(-rate t).

    Before TI the spins recover freely, and the curve holds only from then on.
    """
    with np.errstate(all="ignore"):
        first = steady - (steady + start) * np.exp(-rate * TI)
        t1 = start / steady / rate
        for _ in range(20):
            t1 = -first / (2 * np.exp(-TI / t1) - 1) / steady / rate
    return t1


def _write(stem: Path, array: Complex) -> None:
    """As BART's pair of files, whose first dimension is our last."""
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
    np.ascontiguousarray(array, np.complex64).tofile(stem.with_suffix(".cfl"))


def _version() -> str:
    return subprocess.run(
        ["bart", "version"], capture_output=True, text=True, check=True
    ).stdout.strip()
