"""The unit of an ISMRMRD trajectory. The format leaves it open, so the matrix has to tell."""

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.layout import Layout
from mrstat.errors import InputError, Warn

_HALF, _STEPS = "running from -0.5 to 0.5", "steps of the encoded matrix"
# Shares of the way to the edge of the matrix.
_SLACK = 0.06
_LIKELY, _POSSIBLE = (0.5, 1.5), (0.2, 2.0)


def path_unit(paths: Real, layout: Layout, warn: Warn) -> Real:
    """(2,) cycles per metre, along kx and ky, for a stored 1. `paths` is (..., 2) as stored."""
    if len(paths) > 1 and paths.min() >= 0:
        raise InputError(
            "The trajectory is never negative. Give it with 0 at the centre of k-space."
        )
    size = np.array([np.abs(paths[..., axis]).max() for axis in range(2)])
    name, unit, fits = _best(size, layout)
    reach = float(np.max(size * unit / _edge(layout)))
    if not _POSSIBLE[0] <= reach <= _POSSIBLE[1]:
        raise InputError(
            f"The trajectory reaches {size.max():.4g}, far inside or outside the matrix in every "
            "usual unit. Give it from -0.5 to 0.5, or in steps of the encoded matrix."
        )
    if not fits:
        warn(
            f"The trajectory's unit is uncertain. It is taken as {name}, so that it reaches "
            f"{reach:.0%} of the way to the matrix's edge. If not, the maps have the wrong size. "
            "Store it from -0.5 to 0.5."
        )
    elif name not in (_HALF, _STEPS):
        warn(
            f"The trajectory is taken as {name}, in which it fills the matrix. If the maps have "
            "the wrong size, store it from -0.5 to 0.5."
        )
    return unit


def likely_unit(path: Real, layout: Layout) -> Real:
    """As `path_unit`, but a guess from one readout (sample, 2)."""
    return _best(np.full(2, np.linalg.norm(path, axis=1).max()), layout)[1]


def _edge(layout: Layout) -> Real:
    """(2,) cycles per metre."""
    return np.asarray(np.divide(layout.matrix, layout.field_of_view)[::-1] / 2)


def _best(size: Real, layout: Layout) -> tuple[str, Real, bool]:
    """A unit's name and value, and whether `size` (2,) is just that of the matrix in it."""
    edge, same = _edge(layout), np.ones(2)
    usual = {
        _HALF: 2 * edge,
        _STEPS: 1 / np.array(layout.field_of_view[::-1]),
        "running from -1 to 1": edge,
        "radians, from -pi to pi": edge / np.pi,
        "1/m": same,
        "rad/m": same / (2 * np.pi),
        "steps of the reconstructed matrix": 1 / np.array(layout.exported_field_of_view[::-1]),
        "steps along the readout": same / layout.field_of_view[1],
    }
    # At common voxel sizes these look like the usual ones, which win.
    rare = {"1/mm": 1e3 * same, "rad/mm": 1e3 * same / (2 * np.pi)}
    slack = max(_SLACK, 3 / min(layout.matrix))
    for units, end in ((usual, 1), (usual, np.sqrt(2)), (rare, 1)):  # to the edge, or the corners
        misses = {name: np.abs(size * unit / edge / end - 1).max() for name, unit in units.items()}
        name = min(misses, key=lambda name: misses[name].round(3))
        if misses[name] <= slack:
            return name, units[name], units is usual
    for low, high in (_LIKELY, _POSSIBLE):
        for name, unit in usual.items():
            if low <= np.max(size * unit / edge) <= high:
                return name, unit, False
    return _HALF, usual[_HALF], False
