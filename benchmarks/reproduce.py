"""Reproduces the paper on simulated data, and writes docs/validation.md's tables and figures."""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import nibabel
import numpy as np
from common import fill_in, hardware, quick_scan, recon, table
from matplotlib.figure import Figure
from scipy import ndimage, optimize

import mrstat
from mrstat import Maps, Pulse, Scan, Sequence
from mrstat.compute.arrays import Real
from mrstat.data.geometry import Geometry
from mrstat.fit import steps
from mrstat.physics.flip_angles import constant_per_sweep, sine_squared_lobes
from mrstat.simulation.accuracy import percentage_errors
from mrstat.solver.problem import Iterate

NAMES = ("t1", "t2", "pd")
# The paper's algorithm on the fast model. The exact one would take hours.
PAPER = {"pipeline": "paper", "b1": "nominal"}
ON_FAST = {"fit.model": "fast", "fit.inner_iterations": 20}
IN_ONE_GO = {"accumulate.preview": 0, "fit.uncertainty": False}
# NRMSE, MAPE and HFEN of T1, T2 and density, from the paper's table of errors.
PUBLISHED = {
    "MR-STAT": ((0.0025, 0.4, 15.7), (0.0048, 0.9, 2.5), (0.083, 1.8, 5.4)),
    "cartesian": ((0.2302, 65.6, 18.1), (0.2486, 56.1, 3.2), (1.0979, 15.8, 8.5)),
    "radial": ((0.0432, 8.5, 15.6), (0.0756, 8.1, 2.5), (0.2626, 4.8, 5.6)),
    "spiral": ((0.011, 2.5, 15.7), (0.0492, 4.9, 2.4), (0.1129, 2.7, 5.5)),
}
INVERSION_TIMES = np.array([50, 100, 150, 350, 550, 850, 1250]) / 1e3
ECHO_TIMES = np.array([8, 28, 48, 88, 138, 188]) / 1e3


def train(flips: Real, tr: float) -> Sequence:
    return Sequence.of(flips, tr=tr, te=tr / 2, ti=0.02, pulse=Pulse.shaped(0.76e-3))


def metrics(found: Maps, truth: Maps, name: str) -> tuple[float, float, float]:
    """NRMSE, MAPE and HFEN over all tissue. HFEN is relative to the truth's own fine detail."""
    inside = truth.images["pd"] > 0
    ours, true = (np.nan_to_num(maps.images[name]) * inside for maps in (found, truth))
    if name == "pd":
        ours = ours / np.median(ours[inside] / true[inside])
    error, detail = (ndimage.gaussian_laplace(image, 1.5) for image in (ours - true, true))
    nrmse, hfen = (
        np.linalg.norm(ours - true) / np.linalg.norm(true),
        np.linalg.norm(error) / np.linalg.norm(detail),
    )
    return float(nrmse), percentage_errors(found, truth)[name], float(hfen)


def watched(scan: Scan, truth: Maps, options: dict[str, Any]) -> Real:
    """(iteration, 4) the relative residual, and the errors of T1, T2 and density."""
    rows, fit = [], steps.fit

    def note(_iteration: int, point: Iterate) -> None:
        values = (point.tissue.values("t1"), point.tissue.values("t2"), np.abs(point.density))
        images = dict(zip(NAMES, map(point.problem.model.voxels.image, values), strict=True))
        residual = np.linalg.norm(point.residual) / np.linalg.norm(point.problem.samples)
        rows.append([residual, *percentage_errors(replace(truth, images=images), truth).values()])

    def noted(course: steps.Steps, state: steps.State) -> steps.State:
        state.schedule.report = note
        return fit(course, state)

    with mock.patch.object(steps, "fit", noted):
        mrstat.reconstruct(scan, **options)
    return np.array(rows)


class Paper:
    def __init__(self, phantom: str | Maps, page: Path) -> None:
        self._phantom, self._page = phantom, page
        self._size = 192 if isinstance(phantom, str) else len(phantom.images["pd"])

    def _simulate(self, **options: Any) -> tuple[Scan, Maps]:
        sequence = train(sine_squared_lobes(self._size, 8), 7.88e-3)
        plain = {"size": self._size, "coils": 1, "snr": np.inf, "b1_swing": 0, "oversampling": 1}
        return mrstat.simulate(self._phantom, **plain | {"sequence": sequence} | options)

    def _save(self, figure: Figure, name: str) -> None:
        figure.savefig(self._page.parent / "images" / f"{name}.png", dpi=80)

    def accuracy(self) -> None:
        rows, times, shown = [], {}, {}
        for path in ("cartesian", "radial", "spiral"):
            scan, truth = self._simulate(trajectory=path)
            runs = {
                "default": mrstat.reconstruct(scan, b1="nominal"),
                "mrf": mrstat.reconstruct(scan, pipeline="mrf"),
            }
            if path == "cartesian":
                runs["paper"] = mrstat.reconstruct(
                    scan, **PAPER, settings=ON_FAST | {"fit.iterations": 40}
                )
                brief = {"fingerprint.iterations": 3}
                stopped = percentage_errors(
                    mrstat.reconstruct(scan, pipeline="mrf", settings=brief).maps[0], truth
                )
            times[path] = [_best_seconds(scan, b1) for b1 in ("nominal", "fit")]
            for pipeline, run in runs.items():
                shown[f"{pipeline}, {path}"] = run.maps[0]
                known = PUBLISHED.get({"paper": "MR-STAT", "mrf": path}.get(pipeline, ""))
                for at, name in enumerate(NAMES):
                    ours = metrics(run.maps[0], truth, name)
                    cells = [
                        f"{value:.2g}" + (f" ({known[at][i]})" if known else "")
                        for i, value in enumerate(ours)
                    ]
                    rows.append([f"`{pipeline}`", path, name.upper(), *cells])
        fill_in(
            self._page,
            "accuracy",
            table(["Pipeline", "Data", "Map", "NRMSE", "MAPE, %", "HFEN"], sorted(rows))
            + f"\n\nAfter 3 LSQR iterations instead of 40, Cartesian `mrf` has a MAPE of "
            f"{stopped['t1']:.0f} % in T1 and {stopped['t2']:.0f} % in T2.",
        )
        took = [
            [
                path,
                *(
                    f"{s:.1f} s ({s / base:.1f}x)"
                    for s, base in zip(own, times["cartesian"], strict=True)
                ),
            ]
            for path, own in times.items()
        ]
        fill_in(
            self._page,
            "times",
            f"On {hardware()}:\n\n" + table(["Data", "Nominal B1", "Fitted B1"], took),
        )
        self._gallery({"truth": truth} | dict(sorted(shown.items())), "accuracy")

    def _gallery(self, columns: dict[str, Maps], name: str) -> None:
        figure = Figure((2 * len(columns), 6.2), layout="constrained")
        for axes, (title, maps) in zip(
            figure.subplots(3, len(columns)).T, columns.items(), strict=True
        ):
            tops = {"t1": 3, "t2": 0.3, "pd": np.percentile(maps.images["pd"], 99)}
            for axis, (key, top) in zip(axes, tops.items(), strict=True):
                axis.imshow(np.nan_to_num(maps.images[key]), "gray", vmin=0, vmax=top)
                axis.set(xticks=[], yticks=[], ylabel=key.upper())
            axes[0].set_title(title)
        self._save(figure, name)

    def convergence(self) -> None:
        methods = {
            "`paper`": PAPER | {"settings": ON_FAST | {"fit.iterations": 12}},
            "`paper`, L-BFGS": PAPER
            | {"settings": ON_FAST | {"fit.iterations": 12, "fit.solver": "lbfgs"}},
            "`default`, no prior": {
                "b1": "nominal",
                "settings": IN_ONE_GO | {"fit.prior": 0},
            },
            "`default`": {"b1": "nominal", "settings": IN_ONE_GO},
        }
        figure, rows = Figure((13, 8), layout="constrained"), []
        for axes, snr in zip(figure.subplots(3, 4), (50, 25, 10), strict=True):
            scan, truth = self._simulate(snr=snr)
            for label, options in methods.items():
                course = watched(scan, truth, options)
                for axis, values, title in zip(
                    axes, course.T, ("Residual", "T1, %", "T2, %", "PD, %"), strict=True
                ):
                    axis.semilogy(
                        np.arange(1, len(values) + 1), values, label=label.replace("`", "")
                    )
                    axis.set(title=f"SNR {snr}: {title}", xlabel="Iteration")
                best = course[:, 1:3].sum(axis=1).argmin()
                rows.append(
                    [
                        snr,
                        label,
                        len(course),
                        course[-1, 0] * snr,
                        *course[-1, 1:],
                        f"{course[best, 1]:.3g} / {course[best, 2]:.3g} at {best + 1}",
                    ]
                )
            axes[0].legend()
        titles = [
            "SNR",
            "Method",
            "Iterations",
            "Residual over noise",
            "T1, %",
            "T2, %",
            "PD, %",
            "Best T1 / T2",
        ]
        fill_in(self._page, "convergence", table(titles, rows))
        self._save(figure, "convergence")

    def tubes(self) -> None:
        options = {
            "size": 96,
            "coils": 13,
            "b1_swing": 0.05,
            "sequence": train(sine_squared_lobes(96, 8), 7.4e-3),
        }
        scans = [mrstat.simulate("tubes", seed=seed, **options) for seed in range(4)]
        runs, truth = [mrstat.reconstruct(scan) for scan, _ in scans], scans[0][1].images
        rows, rng = [], np.random.default_rng(0)
        for t1 in np.unique(truth["t1"][truth["pd"] > 0]):
            tube = truth["t1"] == t1
            references = _reference_fits(t1, truth["t2"][tube][0], int(tube.sum()), rng)
            rows.append([])
            for name, reference in zip(("t1", "t2"), references, strict=True):
                means = [1e3 * np.nanmean(run.maps[0].images[name][tube]) for run in runs]
                rows[-1] += [
                    f"{1e3 * truth[name][tube][0]:.0f}",
                    f"{1e3 * reference:.1f}",
                    f"{np.mean(means):.1f} ± {np.std(means, ddof=1):.1f}",
                ]
        titles = [
            f"{name} {kind}" for name in ("T1", "T2") for kind in ("true", "reference", "MR-STAT")
        ]
        fit = runs[0].record["slices"][0]["fit"]
        fill_in(
            self._page,
            "tubes",
            table(titles, rows)
            + f"\n\nThe residual is {fit['residual_over_noise']:.3f} times the noise.",
        )
        figure = Figure((11, 3.5), layout="constrained")
        course, histogram = figure.subplots(1, 2)
        for name in ("signal", "residual"):
            course.semilogy(
                np.linspace(0, 5.7, len(fit["course"][name])), fit["course"][name], label=name
            )
        edges, noise = np.linspace(-6, 6, 49), scans[0][0].noise[:, 0].real
        histogram.stairs(fit["histogram"]["density"], edges, label="residual")
        histogram.hist(
            noise.ravel() / noise.std(), edges, density=True, histtype="step", label="noise scan"
        )
        course.set(xlabel="Time (s)"), histogram.set(xlabel="Standard deviations of the noise")
        course.legend(), histogram.legend()
        self._save(figure, "tubes")

    def shorter_scans(self) -> None:
        size = 224 if isinstance(self._phantom, str) else self._size
        options = {"size": size, "coils": 4, "snr": 50, "b1_swing": 0.1}
        whole, truth = self._simulate(
            sequence=train(sine_squared_lobes(size, 8), 7.6e-3), **options
        )
        scans = {
            f"{count * 7.6e-3:.1f} s": replace(
                whole,
                samples=whole.samples[:count],
                ky=whole.ky[:count],
                sequence=whole.sequence.first(count),
            )
            for count in (8 * size, 4 * size, 2 * size)
        }
        scans["constant angles"] = self._simulate(
            sequence=train(constant_per_sweep(size, 8), 7.6e-3), **options
        )[0]
        runs = {name: mrstat.reconstruct(scan) for name, scan in scans.items()}
        errors = {name: percentage_errors(run.maps[0], truth) for name, run in runs.items()}
        rows = [
            [name, *(errors[name].get(key, "held") for key in (*NAMES, "b1")), len(run.warnings)]
            for name, run in runs.items()
        ]
        fill_in(
            self._page,
            "shorter",
            table(["Scan", "T1, %", "T2, %", "PD, %", "B1, %", "Warnings"], rows),
        )
        self._gallery(
            {"truth": truth} | {name: run.maps[0] for name, run in runs.items()}, "shorter"
        )

    def memory(self) -> None:
        rows = []
        with tempfile.TemporaryDirectory() as folder:
            for size, gigabytes in ((64, 1), (128, 16), (256, 256), (512, 4096)):
                scan = quick_scan(Path(folder, "scan.h5"), size, 1)
                used = recon(scan, "--b1", "nominal", "--set", "fit.iterations=2").gigabytes
                rows.append([f"{size} x {size}", gigabytes, 4 * gigabytes, 2 * gigabytes, used])
        fill_in(
            self._page,
            "memory",
            table(["Image", "M, GB", "J, GB", "H, GB", "`default`, whole process, GB"], rows),
        )


def _best_seconds(scan: Scan, b1: str) -> float:
    return min(mrstat.reconstruct(scan, b1=b1).record["seconds"]["total"] for _ in range(3))


def _reference_fits(
    t1: float, t2: float, voxels: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Inversion recovery and spin echo of one tube, as magnitudes at an SNR of 50 per voxel."""

    def recovery(time: Real, size: float, t1: float) -> Real:
        return np.abs(size * (1 - 2 * np.exp(-time / t1)))

    def decay(time: Real, size: float, t2: float) -> Real:
        return size * np.exp(-time / t2)

    found = []
    for model, times, true in ((recovery, INVERSION_TIMES, t1), (decay, ECHO_TIMES, t2)):
        noise = rng.normal(0, 0.02 / np.sqrt(2), (voxels, times.size, 2)).view(complex)[..., 0]
        mean = np.abs(model(times, 1, true) + noise).mean(axis=0)
        start = min(
            np.geomspace(0.02, 3, 60),
            key=lambda guess: np.linalg.norm(model(times, 1, guess) - mean),
        )
        found.append(optimize.curve_fit(model, times, mean, (1, start))[0][1])
    return found[0], found[1]


def own_phantom(paths: list[Path]) -> Maps:
    """The middle slice of each map, padded to a square."""
    images = {}
    for name, path in zip(NAMES, paths, strict=True):
        volume = np.atleast_3d(nibabel.load(path).get_fdata())
        image = volume[..., volume.shape[2] // 2].T
        images[name] = np.pad(
            image,
            [((max(image.shape) - n) // 2, (max(image.shape) - n + 1) // 2) for n in image.shape],
        )
    if np.nanmax(images["t1"]) > 20 or len({image.shape for image in images.values()}) > 1:
        raise SystemExit("Give T1 and T2 in seconds, and all three maps on one grid.")
    return Maps(images, Geometry(images["pd"].shape, (1e-3, 1e-3), 5e-3, np.zeros(3), np.eye(3)))


def main() -> None:
    parts = ("accuracy", "convergence", "tubes", "shorter_scans", "memory")
    page = Path(__file__).resolve().parents[1] / "docs/validation.md"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--phantom", nargs=3, type=Path, metavar=("T1", "T2", "PD"), help="NIfTI maps, in seconds"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=page.parent, help="folder for the page"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    logging.getLogger("mrstat").setLevel(logging.ERROR)
    (arguments.output / "images").mkdir(parents=True, exist_ok=True)
    (arguments.output / page.name).write_text(page.read_text())
    paper = Paper(
        own_phantom(arguments.phantom) if arguments.phantom else "brain",
        arguments.output / page.name,
    )
    for part in arguments.only:
        getattr(paper, part)()


if __name__ == "__main__":
    main()
