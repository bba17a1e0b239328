"""Colours for maps. T1 and T2 follow the consensus of Fuderer et al. (doi:10.1002/mrm.30290)."""

import functools

import numpy as np
from cmap import Colormap

from mrstat.compute.arrays import Integer, Real
from mrstat.data.maps import Quantity

_WARPED = ("crameri:lipari", "crameri:navia")


def palette(quantity: Quantity) -> Integer:
    """(256, 3) uint8 colours for values spaced evenly over the display range.

    For relaxation times the colours are warped, not the values: they advance linearly up to 1 / e
    of the range and logarithmically above.
    """
    return _palette(quantity.colours)


@functools.cache
def _palette(name: str) -> Integer:
    position = np.linspace(0, 1, 256)
    if name in _WARPED:
        scaled = np.e * position
        position = np.where(scaled < 1, scaled, 1 + np.log(np.maximum(scaled, 1))) / 2
    shares = Colormap(name)(position)[:, :3]
    colours: Integer = np.round(255 * shares).astype(np.uint8)
    return colours


def coloured(quantity: Quantity, image: Real, window: tuple[float, float]) -> Integer:
    """(phase, read, 3) uint8. Voxels with no value are black."""
    position = (quantity.exported(image) - window[0]) / (window[1] - window[0])
    colours = palette(quantity).take(np.round(255 * np.clip(position, 0, 1)).astype(int), axis=0)
    colours[~np.isfinite(image)] = 0
    return colours
