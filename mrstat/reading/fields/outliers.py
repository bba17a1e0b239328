"""Tells a field map's measurements from what it holds in the air: a field is smooth."""

from dataclasses import dataclass

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.reading.fields.units import MAX_HERTZ

_WINDOW = np.arange(-2, 3)  # map voxels
_LEAST_NEIGHBOURS = 4  # in a window, to judge a voxel by
_DEVIATIONS = 5  # median absolute ones, beyond which a voxel is an outlier


@dataclass(frozen=True)
class Field:
    """What is known of any field of a kind, as a factor or in Hz."""

    bounds: tuple[float, float]
    close: float
    """A difference that never makes an outlier."""
    noisy: float
    """A scatter about the local median that no measured field has."""


FIELDS = {"b1": Field((0.2, 2.5), 0.01, 0.08), "b0": Field((-MAX_HERTZ, MAX_HERTZ), 2.0, 15.0)}


def is_smooth(image: Real, tissue: Boolean, stride: Real, field: Field) -> Boolean:
    """(phase, read) where `image` is no outlier among the tissue nearby, and that is no noise."""
    windows = _windows(np.where(tissue, image, np.nan), stride)
    median = _median(windows)
    deviation, spread = np.abs(image - median), _median(np.abs(windows - median[..., None]))
    scatter = _median(_windows(np.where(tissue, deviation, np.nan), stride))
    limit = field.close + _DEVIATIONS * np.minimum(spread, field.noisy)
    neighbours = np.sum(np.abs(windows - image[..., None]) <= limit[..., None], axis=2)
    return np.asarray(
        (deviation <= limit) & (scatter < field.noisy) & (neighbours >= _LEAST_NEIGHBOURS)
    )


def _windows(image: Real, stride: Real) -> Real:
    """(phase, read, neighbour) with NaN beyond the edge."""
    rows, columns = (
        np.clip(np.arange(size)[:, None] + int(step) * _WINDOW, -1, size)
        for size, step in zip(image.shape, stride, strict=True)
    )
    padded = np.pad(image.astype(np.float32), (0, 1), constant_values=np.nan)
    return padded[rows[:, None, :, None], columns[None, :, None, :]].reshape(*image.shape, -1)


def _median(windows: Real) -> Real:
    """Ignores NaN, which sorts last. Far quicker than `np.nanmedian`."""
    middle = np.isfinite(windows).sum(axis=2, keepdims=True) // 2
    return np.take_along_axis(np.sort(windows), middle, 2)[..., 0]
