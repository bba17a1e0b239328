"""What the kernels of a Cartesian volume share: an FFT along y and z, of 16 images at once.

Each plane goes along y in place. The transform along z is taken one ky at a time, so that it can be
used while it is in cache. Planes with no voxel are left out.
"""

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import inlined
from mrstat.compute.lane_fft import FftPlan, fft, fft_plan, pair_at, put_pair
from mrstat.compute.simd import filled
from mrstat.data.voxels import Voxels

Plans = tuple[FftPlan, FftPlan]
"""Along y and along z."""
Rows = tuple[Integer, Integer, Integer]
"""The first row (block, plane + 1) of each plane, each row's place in the FFT along y, and each
plane's in that along z. Within a kernel, the first is that of one block."""
Workspace = tuple[Real, Real, Real]
"""An image (plane, line + 1, 2, lane), one line of it along z, and the FFT's spare."""


def plans_of(voxels: Voxels) -> Plans:
    planes, lines, _ = voxels.grid
    return fft_plan(lines), fft_plan(planes)


def rows_of(voxels: Voxels) -> Rows:
    frame, (planes, lines, _) = voxels.frame(), voxels.grid
    edges = lines * np.arange(planes + 1)
    return (
        np.array([rows.start + np.searchsorted(frame.y[rows], edges) for rows in frame.blocks]),
        # The FFT has its origin at point 0, the model at voxel N // 2.
        (frame.y - lines // 2) % lines,
        (np.arange(planes) - planes // 2) % planes,
    )


def workspace_of(voxels: Voxels) -> Workspace:
    planes, lines, _ = voxels.grid
    line, spare = simd.empty((2, max(planes, lines), 2), np.float32)
    # One spare point keeps the planes from falling into the same cache sets.
    return simd.empty((planes, lines + 1, 2), np.float32), line[:planes], spare


@inlined
def along_z(workspace: Workspace, rows: Rows, plan: FftPlan, y: int) -> None:
    """The line gets the spectrum at position `y` of the planes."""
    (starts, _places, depths), (planes, line, spare) = rows, workspace
    zero = filled(line, 0)
    for z in range(len(planes)):
        value = pair_at(planes[z], y, False) if starts[z] < starts[z + 1] else (zero, zero)
        put_pair(line, depths[z], value, False)
    fft(line, spare, plan, False)


@inlined
def back_along_z(workspace: Workspace, rows: Rows, plan: FftPlan, y: int, is_empty: bool) -> None:
    """The adjoint of `along_z`. A line that `is_empty` holds zeros, and needs no transform."""
    (starts, _places, depths), (planes, line, spare) = rows, workspace
    if not is_empty:
        fft(line, spare, plan, True)
    for z in range(len(planes)):
        if starts[z] < starts[z + 1]:
            put_pair(planes[z], y, pair_at(line, depths[z], False), False)
