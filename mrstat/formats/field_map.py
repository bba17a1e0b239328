"""Measured B1 and B0 maps from NIfTI files, resampled onto a slice through their affine."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from scipy import ndimage

from mrstat.arrays import Boolean, Real
from mrstat.errors import InputError
from mrstat.formats.geometry import Geometry

_MAX_VOXELS = 2**26
_MAX_HERTZ = 2000.0
_METRES = {"meter": 1.0, "micron": 1e-6}


@dataclass(frozen=True, eq=False)
class FieldMap:
    name: str
    values: Real
    """(i, j, k) a factor, or Hz. Gaps hold the nearest measured value."""
    measured: Boolean
    to_index: Real
    """(4, 4) from metres in patient axes (LPS)."""
    doubt: str = ""
    """A warning for the user."""

    @classmethod
    def load(cls, path: Path, kind: Literal["b1", "b0"]) -> Self:
        values, affine = _read(path)
        measured = np.isfinite(values) & (values != 0)
        if not measured.any():
            alternative = "--b1 nominal" if kind == "b1" else "--b0 zero"
            raise InputError(f"The map {path} is empty. Give a measured one, or {alternative}.")
        if kind == "b1":
            values, doubt = values / _b1_unit(path, float(np.median(values[measured]))), ""
        else:
            doubt = _b0_doubt(path, float(np.percentile(np.abs(values[measured]), 95)))
            # An exact 0 beside small values was measured; a wide region of them is a mask.
            small = ndimage.maximum_filter(np.abs(np.nan_to_num(values)), 3) <= 5
            measured |= np.isfinite(values) & small & ndimage.binary_fill_holes(_closed(measured))
        spacing = np.linalg.norm(affine[:3, :3], axis=0)
        nearest = ndimage.distance_transform_edt(~measured, spacing, False, True)
        return cls(path.name, values[tuple(nearest)], measured, np.linalg.inv(affine), doubt)

    def on(self, geometry: Geometry) -> tuple[Real, Boolean]:
        """The values (phase, read), and where the map has a measurement."""
        index = np.tensordot(self.to_index[:3, :3], geometry.centres, (1, 2))
        index += self.to_index[:3, 3, None, None]
        values = ndimage.map_coordinates(self.values, index, order=1, mode="nearest")
        near = ndimage.map_coordinates(1.0 * self.measured, index, order=1, mode="nearest") > 0
        ends = np.reshape(self.values.shape, (3, 1, 1))
        return values, near & np.all((index > -1) & (index < ends), axis=0)


def _closed(mask: Boolean) -> Boolean:
    return np.asarray(ndimage.minimum_filter(ndimage.maximum_filter(mask, 9), 9))


def _read(path: Path) -> tuple[Real, Real]:
    """The volume, and its affine to metres in LPS."""
    import nibabel

    try:
        image: Any = nibabel.load(path)
        header, shape = image.header, (*image.shape, 1, 1)
        placed = header["sform_code"] or header["qform_code"]
        usable = np.prod(shape[3:]) == 1 and np.prod(shape) <= _MAX_VOXELS
        usable = usable and header.get_data_dtype().kind in "iuf"
        values = image.get_fdata().reshape(shape[:3]) if usable else None
    except Exception as error:  # nibabel and gzip fail in many ways
        raise InputError(f"Cannot read the map {path} ({error}). Give a NIfTI file.") from None
    if values is None:
        raise InputError(f"The map {path} has shape {image.shape}. Give one real-valued volume.")
    affine = np.diag([-1, -1, 1, 1.0]) @ image.affine
    if not placed or not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e6:
        raise InputError(f"The map {path} has no position in space. Convert it with its affine.")
    affine[:3] *= _METRES.get(header.get_xyzt_units()[0], 1e-3)
    return values, affine


def _b1_unit(path: Path, median: float) -> float:
    for unit in (1, 100):
        if 0.4 <= median / unit <= 2:
            return unit
    raise InputError(
        f"The B1 map {path} has a median of {median:.4g}, which is in unknown units. Give a factor "
        "(1 is nominal) or a percentage."
    )


def _b0_doubt(path: Path, large: float) -> str:
    if large > _MAX_HERTZ:
        raise InputError(f"The B0 map {path} reaches {large:.4g}, in unknown units. Give it in Hz.")
    if large <= np.pi:
        return f"The B0 map stays within {large:.2g}. It is taken as Hz, not as radians or ppm."
    return ""
