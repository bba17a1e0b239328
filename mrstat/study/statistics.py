"""Statistics of each map in each region."""

import math
import re
from typing import Any

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.study.stored import Volume

Statistics = dict[str, int | float]
"""By the name of the column."""

# Apart from a region's spread.
_NAMES = {f"{name}_sd": f"{name}_uncertainty" for name in ("t1", "t2", "t2star", "ff", "b0")}
_MEASURES = ("median", "mean", "std", "iqr")


def statistics(
    volumes: list[Volume],
    labels: list[Integer],
    regions: list[int],
    min_quality: float | None = None,
) -> list[Statistics]:
    """One for each region. `labels` has the (i, j, k) regions of each volume.

    Voxels below `min_quality`, in percent, count only for the volume.
    """
    owners = np.concatenate([each[each != 0] for each in labels])
    order = np.argsort(owners, kind="stable")
    starts, ends = (np.searchsorted(owners[order], regions, side) for side in ("left", "right"))

    def by_region(images: list[Any]) -> list[Any]:
        parts = [image[own != 0] for image, own in zip(images, labels, strict=True)]
        values = np.concatenate(parts)[order]
        return [values[start:end] for start, end in zip(starts, ends, strict=True)]

    kept = [v.maps["quality"] >= min_quality if min_quality else v.tissue for v in volumes]
    chosen, filled = by_region(kept), by_region([volume.tissue for volume in volumes])
    rows: list[Statistics] = [
        {"voxels": int(own.sum()), "blank_voxels": int(np.sum(~tissue))}
        | ({} if min_quality is None else {"low_quality_voxels": int(np.sum(tissue & ~own))})
        for own, tissue in zip(chosen, filled, strict=True)
    ]
    units = {"t1": "ms", "t2": "ms"} | {k: v for each in volumes for k, v in each.units.items()}
    for name, unit in units.items():
        images = [v.maps.get(name, np.broadcast_to(np.nan, v.tissue.shape)) for v in volumes]
        columns = [_column(name, measure, unit) for measure in _MEASURES]
        for row, values, own in zip(rows, by_region(images), chosen, strict=True):
            row.update(zip(columns, _measures(values[own]), strict=True))
    sizes = by_region([np.broadcast_to(v.voxel_ml, v.tissue.shape) for v in volumes])
    for row, own in zip(rows, sizes, strict=True):
        row["volume_ml"] = float(own.sum())
    return rows


def _column(name: str, measure: str, unit: str) -> str:
    unit = re.sub(r"^1?/", "per_", unit).replace("/", "_per_").replace("%", "percent")
    return "_".join(re.findall(r"\w+", f"{_NAMES.get(name, name)} {measure} {unit}".lower()))


def _measures(values: Real) -> list[float]:
    values = values[np.isfinite(values)].astype(float)
    if not values.size:
        return [math.nan] * len(_MEASURES)
    low, median, high = np.percentile(values, [25, 50, 75])
    spread = values.std(ddof=1) if values.size > 1 else math.nan
    return [float(each) for each in (median, values.mean(), spread, high - low)]
