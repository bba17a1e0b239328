"""A look at a scan's slices before its reconstruction, and field maps on their grid."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.geometry import Geometry
from mrstat.data.messages import KSpace
from mrstat.errors import InputError
from mrstat.pipeline.chain import Pipeline
from mrstat.pipeline.gadget import Run, chained
from mrstat.reading.fields.field_map import FieldMap
from mrstat.volume.gathering import Volume


def slices_of(raw: Iterator[object], pipeline: Pipeline, run: Run) -> Iterator[KSpace | Volume]:
    made = chained((gadget for _, gadget in pipeline.up_to(KSpace)), raw, run)
    return (each for each in made if isinstance(each, KSpace | Volume))


def grids_of(slices: Iterator[KSpace | Volume]) -> list[Geometry]:
    """Of the maps of each slice or plane, in the order of the result. Repeats are left out."""
    grids = []
    for each in slices:
        if isinstance(each, Volume):
            count = each.partitions.exported
            return [each.centre.exported.plane(at - count // 2) for at in range(count)]
        grids += [each.exported] * (not each.repeat)
    return grids


def placed(
    values: Real, kind: Literal["b1", "b0"], grids: list[Geometry], nominal: float | None
) -> FieldMap:
    """`values` broadcast to (slice, phase, read)."""
    shape = (len(grids), *grids[0].shape)
    if values.ndim == 1 or any(grid.shape != shape[1:] for grid in grids):
        values = values[None, None, None]  # which is refused, since it could run along any axis
    try:
        images = np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{kind} has shape {np.squeeze(values).shape}, and the scan's maps {shape}. Give "
            "(phase, read) or (slice, phase, read) on that grid, or a file to be resampled."
        ) from None
    return FieldMap.on_grids(images, kind, grids, nominal)
