"""mrstat against BART's `pics` with a subspace and a locally low-rank penalty, and a dictionary.

Both get the same scan and its true B1. `pics` is tuned against the true maps, and mrstat is not.
"""

import functools
import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel
import numpy as np
from common import Played, fill_in, recon, table
from ismrmrd import ACQ_IS_NOISE_MEASUREMENT
from matplotlib.figure import Figure

from mrstat.compute.arrays import Complex, Real
from mrstat.compute.parallel import thread_count
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import Tissue
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.raw import read_raw

PAGE = Path(__file__).resolve().parents[1] / "docs/performance.md"
DESIGNS = {
    "2D": "--protocol brain --matrix 128",
    "3D": "--protocol brain --matrix 40 40 24 --fov 224 224 140 --minutes 0.7",
}
HEAD = "--coils 8 --snr 20 --without pool fat b0 pulsation"  # which a dictionary lacks
TIMES = np.geomspace(0.3, 5, 96), np.geomspace(0.02, 2.5, 128)  # s of T1 and T2
B1_STEP = 0.02
TUNED = {"penalty": (1e-4, 1e-3, 1e-2), "rank": (4, 8), "block": (4,)}
ITERATIONS = {"pics": (10, 40, 100), "mrstat": (2, 4, 40)}


@dataclass(frozen=True)
class Settings:
    penalty: float = 1e-3
    rank: int = 6
    block: int = 8
    iterations: int = 40


@dataclass(frozen=True)
class Lap:
    seconds: float
    t1: float
    """The mean absolute error in %, as is `t2`."""
    t2: float

    @property
    def error(self) -> float:
        return (self.t1 + self.t2) / 2


class Race:
    """Images are (plane, phase, read)."""

    def __init__(self, played: Played) -> None:
        self._played, self._folder = played, played.scan.parent
        stored = np.load(played.scan.with_suffix(".truth.npz"))
        self._truth = {name: np.array(stored[name], ndmin=3) for name in stored}
        self._pure = (self._truth["white_matter"] == 1) | (self._truth["grey_matter"] == 1)
        self._b1 = np.nan_to_num(self._truth["b1"], nan=1)
        self._plan = read_pulseq(Path(played.options[1]), print)
        self._write_samples()

    def _lap(self, seconds: float, t1: Real, t2: Real) -> Lap:
        ratios = np.nan_to_num(t1) / self._truth["t1"], np.nan_to_num(t2) / self._truth["t2"]
        return Lap(seconds, *(100 * float(np.abs(each[self._pure] - 1).mean()) for each in ratios))

    def ours(self, iterations: int) -> Lap:
        options = "--b1", self._b1_file, "--tissue", "plain", f"--set=fit.iterations={iterations}"
        seconds = recon(self._played.scan, *self._played.options, *options).seconds
        return self._lap(seconds, *(self._map(name).get_fdata().T for name in ("T1", "T2")))

    def _map(self, name: str) -> nibabel.Nifti1Image:
        return nibabel.load(
            next(self._played.scan.with_suffix(".out").rglob(f"*_{name}map.nii.gz"))
        )

    @functools.cached_property
    def _b1_file(self) -> str:
        """A first run gives the grid, and loads the files into memory."""
        recon(self._played.scan, *self._played.options, "--tissue=plain", "--set=fit.iterations=1")
        path = self._folder / "true_TB1map.nii.gz"
        nibabel.Nifti1Image(100 * self._b1.T, self._map("T1").affine).to_filename(path)
        return str(path)

    def _write_samples(self) -> None:
        """Without oversampling, and without a volume's first train, which has not settled."""
        plan, columns = self._plan, self._b1.shape[2]
        _, *lines = read_raw(self._played.scan, print)
        samples = np.array([n.data for n in lines if not n.is_flag_set(ACQ_IS_NOISE_MEASUREMENT)])
        samples = samples * np.array([line.course(False)[1] for line in plan.lines])[:, None]
        profiles = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(samples, 2)), 2)
        profiles = profiles[..., (plan.samples - columns) // 2 :][..., :columns]
        samples = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(profiles, 2)), 2)
        pulses, kept = int(plan.sequence.sampled.sum()), slice(bool(plan.repeats), None)
        steps = np.array([[line.ky, line.kz] for line in plan.lines]).reshape(-1, pulses, 2)[kept]
        samples = samples.reshape(-1, pulses, *samples.shape[1:])[kept]
        paths = np.zeros((pulses, 1, 1, len(steps), columns, 3))
        paths[..., 0] = np.arange(columns) - columns // 2
        paths[..., 1:] = steps.swapaxes(0, 1)[:, None, None, :, None]
        # Weighting by the density of the sampling makes `pics` converge far sooner.
        _, place, counts = np.unique(paths[..., 0, 1:] @ [1, 1j], False, True, True)
        weights = (counts[place].reshape(paths.shape[:4]) / counts.mean()) ** -0.5
        self._steps, self._samples = steps, samples * weights[:, 0, 0].T[..., None, None] ** 2
        self._write("paths", paths)
        self._write("weights", np.broadcast_to(weights[..., None, None], (*paths.shape[:5], 1)))
        self._write("samples", samples.transpose(1, 2, 0, 3)[:, None, ..., None])

    @functools.cached_property
    def _dictionary(self) -> tuple[Real, Complex, Complex]:
        """T1 and T2 (2, entry), the basis (rank, pulse), and the entries (B1, entry, rank)."""
        times = np.array([each.ravel() for each in np.meshgrid(*TIMES)])
        times = times[:, times[1] < times[0]]
        ranges = {"t1": (0.3, 5), "t2": (0.02, 2.5), "b1": (0.6, 1.4), "b0": (0, 0), "pool": (0, 0)}
        found = SignalTable.build(self._plan.sequence, ranges).truncated(1e-4)
        levels = np.arange(0.6, 1.4, B1_STEP)
        entries = np.array([found.coefficients(Tissue.of(*times, b1), ())[:, 0] for b1 in levels])
        # The subspace serves this head's own B1.
        own = entries[(levels >= self._b1.min()) & (levels <= self._b1.max()), ::17] @ found.basis.T
        own = (own / np.linalg.norm(own, axis=2, keepdims=True)).reshape(-1, own.shape[2])
        basis = np.linalg.svd(own, full_matrices=False)[2][: max(TUNED["rank"])]
        return times, basis, (entries @ (found.basis.T @ basis.conj().T)).astype(np.complex64)

    @functools.cached_property
    def _coil_seconds(self) -> float:
        """ESPIRiT, on the k-space of the first basis function."""
        planes, lines, columns = self._b1.shape
        kspace = np.zeros((planes, lines, self._samples.shape[2], columns), complex)
        places = self._steps[..., 1] + planes // 2, self._steps[..., 0] + lines // 2
        np.add.at(kspace, places, self._samples * self._dictionary[1][0].conj()[:, None, None])
        self._write("first", kspace.transpose(2, 0, 1, 3))
        return self._bart("ecalib -m 1 -c 0.6 -r 16 -k 4 first coils")

    def theirs(self, settings: Settings) -> Lap:
        (times, basis, entries), rank, seconds = self._dictionary, settings.rank, self._coil_seconds
        self._write("basis", basis[:rank, :, None, None, None, None, None])
        files = f"psf{rank} -p weights -t paths -B basis samples coils images"
        if not (self._folder / f"psf{rank}.cfl").exists():  # it serves every scan of a protocol
            self._bart(f"pics -i 1 --psf_export {files}")
        seconds += self._bart(
            f"pics -e -i {settings.iterations} -R L:7:7:{settings.penalty} -b {settings.block} "
            f"--psf_import {files}"
        )
        start = time.perf_counter()
        images = np.fromfile(self._folder / "images.cfl", np.complex64).reshape(rank, -1)
        levels, found = np.round((self._b1.ravel() - 0.6) / B1_STEP), np.zeros((2, self._b1.size))
        levels = np.where(self._truth["pd"].ravel() > 0, levels.astype(int), -1)
        for level in np.unique(levels[levels >= 0]):
            own = entries[level, :, :rank]
            own = own.conj() / np.linalg.norm(own, axis=1, keepdims=True)
            found[:, levels == level] = times[
                :, np.abs(images.T[levels == level] @ own.T).argmax(1)
            ]
        return self._lap(seconds + time.perf_counter() - start, *found.reshape(2, *self._b1.shape))

    def _write(self, name: str, array: Complex) -> None:
        """As BART's pair of files, whose first dimension is our last."""
        sizes = " ".join(map(str, array.shape[::-1]))
        (self._folder / f"{name}.hdr").write_text(f"# Dimensions\n{sizes}\n")
        np.ascontiguousarray(array, np.complex64).tofile(self._folder / f"{name}.cfl")

    def _bart(self, command: str) -> float:
        # Its freed memory is kept, as mrstat's is. Otherwise page faults take a third of its time.
        settings = dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**30))
        settings |= {"OMP_NUM_THREADS": str(thread_count()), "OPENBLAS_NUM_THREADS": "1"}
        words, start = ["bart", *command.split()], time.perf_counter()
        own = os.environ | settings
        subprocess.run(words, cwd=self._folder, env=own, check=True, capture_output=True)
        return time.perf_counter() - start


def _laps(race: Race, best: Settings, tuned: list[str]) -> tuple[Settings, dict[str, list[Lap]]]:
    theirs = functools.cache(race.theirs)
    for name in tuned:
        tried = [best, *(replace(best, **{name: value}) for value in TUNED[name])]
        best = min(tried, key=lambda settings: theirs(settings).error)
    return best, {
        "pics": [theirs(replace(best, iterations=count)) for count in ITERATIONS["pics"]],
        "mrstat": [race.ours(count) for count in ITERATIONS["mrstat"]],
    }


def run(folder: Path) -> None:
    """Fills in the table and the picture of docs/performance.md."""
    if not shutil.which("bart"):
        print("The race is not run: install Debian's bart.")
        return
    figure, rows = Figure((9, 3.4), layout="constrained"), list[list[object]]()
    settings = Settings()
    for (name, design), axes in zip(DESIGNS.items(), figure.subplots(1, 2), strict=True):
        (own := folder / name).mkdir(exist_ok=True)
        labels = ("--labels", _fine_head(own)) if name == "3D" else ()
        race = Race(Played.made(own / "scan.h5", design, HEAD, *labels))
        # A run in 3D takes over a minute, so it keeps the rank and the blocks of 2D.
        settings, laps = _laps(race, settings, ["penalty"] if labels else [*TUNED])
        best = min(laps["pics"], key=lambda lap: lap.error)
        equal = [lap for lap in laps["mrstat"] if lap.t1 <= best.t1 and lap.t2 <= best.t2]
        tuned = f"rank {settings.rank}, blocks of {settings.block}, penalty {settings.penalty:g}"
        shown = {f"`pics` at its best: {tuned}": best, "mrstat, by default": laps["mrstat"][-1]}
        shown |= {"mrstat, stopped once as good": equal[0]} if equal else {}
        for program, lap in shown.items():
            speed = f"{best.seconds / lap.seconds:.1f}x"
            rows.append([name, program, f"{lap.seconds:.1f} s", speed, lap.t1, lap.t2])
        for program, each in laps.items():
            for kind, line in ("t1", "o-"), ("t2", "s--"):
                points = np.array([(lap.seconds, getattr(lap, kind)) for lap in each]).T
                colour = "C0" if program == "mrstat" else "C1"
                axes.semilogy(*points, line, color=colour, label=f"{program}, {kind.upper()}")
        axes.set(title=name, xlabel="Time (s)", ylabel="Mean error (%)", xlim=0)
        axes.legend()
    figure.savefig(PAGE.parent / "images/bart.png", dpi=90)
    titles = ["Scan", "Program", "Time", "Speed", "Error of T1, %", "Error of T2, %"]
    fill_in(PAGE, "bart", table(titles, rows))


def _fine_head(folder: Path) -> Path:
    """Labels at 1.5 mm, so that voxels mix tissues: a folded cortex and a ventricle."""
    x, y, z = np.meshgrid(*[np.arange(-96, 96, 1.5)] * 3, indexing="ij")  # mm
    radius = np.sqrt((x / 60) ** 2 + (y / 85) ** 2 + (z / 70) ** 2)
    folded = radius + 0.07 * np.sin(x / 9) * np.sin(y / 9) * np.sin(z / 9)
    labels = np.array([1, 3, 2, 1])[np.digitize(folded, [0.2, 0.68, 0.95])] * (radius < 1)
    image = nibabel.Nifti1Image(labels.astype(np.uint8), np.diag([1.5, 1.5, 1.5, 1]))
    image.to_filename(path := folder / "labels.nii.gz")
    return path


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
