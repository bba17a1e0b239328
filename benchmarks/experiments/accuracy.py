"""Errors on Cartesian, radial and spiral data, beside those of fingerprinting."""

import numpy as np
from common import fill_in, table
from scipy import ndimage

import mrstat
from experiments.paper import NAMES, ON_FAST, PAPER, Paper
from mrstat import Maps
from mrstat.simulation.accuracy import percentage_errors

# NRMSE, MAPE and HFEN of T1, T2 and density, from the paper's table of errors.
PUBLISHED = {
    "MR-STAT": ((0.0025, 0.4, 15.7), (0.0048, 0.9, 2.5), (0.083, 1.8, 5.4)),
    "cartesian": ((0.2302, 65.6, 18.1), (0.2486, 56.1, 3.2), (1.0979, 15.8, 8.5)),
    "radial": ((0.0432, 8.5, 15.6), (0.0756, 8.1, 2.5), (0.2626, 4.8, 5.6)),
    "spiral": ((0.011, 2.5, 15.7), (0.0492, 4.9, 2.4), (0.1129, 2.7, 5.5)),
}


def run(paper: Paper) -> None:
    rows, shown = [], {}
    for path in ("cartesian", "radial", "spiral"):
        scan, truth = paper.simulate(trajectory=path)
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
        paper.page,
        "accuracy",
        table(["Pipeline", "Data", "Map", "NRMSE", "MAPE, %", "HFEN"], sorted(rows))
        + f"\n\nAfter 3 LSQR iterations instead of 40, Cartesian `mrf` has a MAPE of "
        f"{stopped['t1']:.0f} % in T1 and {stopped['t2']:.0f} % in T2.",
    )
    paper.gallery({"truth": truth} | dict(sorted(shown.items())), "accuracy")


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
