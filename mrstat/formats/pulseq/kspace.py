"""Where a Pulseq file's readouts lie in k-space, and the matrix and field of view that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrstat.arrays import Integer, Real
from mrstat.errors import InputError
from mrstat.formats.header import Header
from mrstat.formats.layout import Layout, extent

_ON_GRID = 0.05  # of a step in k


@dataclass(frozen=True, eq=False)
class Lines:
    layout: Layout
    axes: tuple[int, int, int]
    """Which of the file's x, y and z are read, phase and slice."""
    ky: Integer
    """(readout,)"""
    centre: Integer
    """(readout,) the sample at the echo, in the order of time."""
    reverse: Real
    """(readout,) whether kx falls."""
    paths: Real | None = None
    """(readout, sample, 2) along read and phase, if they are no Cartesian lines."""


def imaging_lines(
    paths: Real,
    slice_axis: int | None,
    thickness: float,
    definitions: dict[str, Any],
    header: Header | None,
) -> Lines:
    """`paths` is (readout, sample, 3) in cycles per metre. `thickness` is 0 if unknown.

    A constant shift of less than a step is dropped: it only tilts the phase of the image.
    """
    read = int(np.ptp(paths[0], axis=0).argmax())
    others = [axis for axis in range(3) if axis != read]
    if slice_axis not in others:
        slice_axis = min(others[::-1], key=lambda axis: float(np.ptp(paths[:, 0, axis])))
    (phase,) = (axis for axis in others if axis != slice_axis)
    declared = _declared(definitions)
    # The pulse's half-maximum width is within a few per cent of the nominal thickness.
    if declared and (not thickness or abs(declared[slice_axis] / thickness - 1) < 0.05):
        thickness = declared[slice_axis]
    steps = np.diff(paths[:, :, read])
    step_x = float(np.abs(steps).mean())
    kx = np.sort(paths[:, :, read]) / step_x
    straight = np.ptp(paths[:, :, others], axis=1).max() < _ON_GRID * step_x
    if not straight or np.abs(kx - kx[0, 0] - np.arange(kx.shape[1])).max() > _ON_GRID:
        return _free_lines(paths, slice_axis, thickness, declared, header)
    check_slice_refocused(paths[:, 0, slice_axis], thickness)
    step_y, ky = _line_numbers(paths[:, 0, phase], declared[phase] if declared else 0)
    centre = int(np.floor(0.5 + _ON_GRID - kx[0, 0]))
    reverse = steps[:, 0] < 0
    field_of_view = 1 / step_y, 1 / step_x
    wanted = (declared[phase], declared[read]) if declared else field_of_view
    exported = [
        want if 0.2 < want / have < 1 else have
        for want, have in zip(wanted, field_of_view, strict=True)
    ]
    matrix = extent(ky), extent(np.arange(kx.shape[1]) - centre)
    layout = Layout(matrix, field_of_view, (exported[0], exported[1]), thickness, 0)
    in_time = np.where(reverse, kx.shape[1] - 1 - centre, centre)
    return Lines(layout, (read, phase, slice_axis), ky, in_time, reverse)


def _free_lines(
    paths: Real,
    slice_axis: int,
    thickness: float,
    declared: list[float] | None,
    header: Header | None,
) -> Lines:
    """Such gradients imply no field of view, so it comes from the definitions or the header."""
    check_slice_refocused(paths[..., slice_axis], thickness)
    read, phase = (axis for axis in range(3) if axis != slice_axis)
    planar = paths[..., [read, phase]]
    told = Layout.from_header(header, lambda _: None) if header else None
    if not (declared or told):
        raise InputError("It is not Cartesian and has no FOV definition. Add one.")
    size = (declared[phase], declared[read]) if declared else told.exported_field_of_view  # type: ignore[union-attr]
    reach = 2 * np.linalg.norm(planar, axis=2).max() * np.array(size)
    matrix = 2 * np.round(reach / 2)
    if told:  # the paths may go on into the corners of the header's matrix
        announced = np.round(np.multiply(told.matrix, size) / told.field_of_view)
        matrix = (
            announced if np.all((reach / announced > 0.95) & (reach / announced < 1.6)) else matrix
        )
    layout = Layout((int(matrix[0]), int(matrix[1])), size, size, thickness, 0, cartesian=False)
    echo = np.full(len(paths), np.linalg.norm(planar, axis=2).mean(axis=0).argmin())
    none = np.zeros(len(paths), int)
    return Lines(layout, (read, phase, slice_axis), none, echo, none, planar)


def check_slice_refocused(kz: Real, thickness: float) -> None:
    if np.ptp(kz) * (thickness or 0.1) > 0.25:
        raise InputError("3D encoding is not supported. Give a 2D or multi-slice sequence.")
    if np.abs(kz).max() * thickness > 0.25:
        raise InputError(
            "The slice gradient is not refocused at the readout, which is outside the signal "
            "model. Correct the rephasing lobe."
        )


def _declared(definitions: dict[str, Any]) -> list[float] | None:
    """Pulseq's own optional FOV, in m. Old files give millimetres."""
    try:
        lengths = np.asarray(definitions["FOV"], float).reshape(3)
    except (KeyError, ValueError):
        return None
    return list((lengths / 1e3 if lengths.max() > 5 else lengths).tolist())


def _line_numbers(k: Real, declared: float) -> tuple[float, Integer]:
    """The step in cycles per metre, and each line's number."""
    gaps = np.diff(np.sort(k))
    gaps = gaps[gaps > max(1e-4 * np.ptp(k), 1e-3)]
    if not gaps.size:
        raise InputError("The sequence has no phase encoding. Give an imaging sequence.")
    step = float(gaps.min())
    if (skip := round(step * declared)) > 1 and abs(step * declared - skip) < _ON_GRID:
        step /= skip  # every line of a regular pattern is skipped alike
    numbers = np.round((k - k.min()) / step)
    step, first = np.polyfit(numbers, k, 1)
    if np.abs(first + numbers * step - k).max() > _ON_GRID * step:
        raise InputError("The phase-encoding steps do not lie on a grid, which is not supported.")
    return float(step), (numbers - np.floor(0.5 + _ON_GRID - first / step)).astype(int)
