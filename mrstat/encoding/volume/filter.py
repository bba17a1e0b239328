"""A real gain on each spatial frequency of a volume's images."""

import numpy as np
import scipy

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.compiling import kernel
from mrstat.compute.lane_fft import fft, pair_at, positions, put_pair, streamed_pair
from mrstat.compute.lanes import clear
from mrstat.compute.queue import claim, queued
from mrstat.compute.simd import load
from mrstat.data.voxels import Voxels
from mrstat.encoding.volume import transform
from mrstat.encoding.volume.transform import Plans, Rows, Workspace, along_z, back_along_z


def volume_filter(voxels: Voxels, gains: Real) -> "AcrossColumns | WithinPlanes":
    return (WithinPlanes if len(gains) == 1 else AcrossColumns)(voxels, gains)


class AcrossColumns:
    """For gains (plane, phase, 1)."""

    def __init__(self, voxels: Voxels, gains: Real) -> None:
        self._voxels, self._rows = voxels, transform.rows_of(voxels)
        self._plans = transform.plans_of(voxels)
        places = (positions(plan, np.arange(plan[1].size)) for plan in self._plans)
        self._gains = np.empty(voxels.grid[1::-1], np.float32)
        self._gains[np.ix_(*places)] = gains[..., 0].T / gains.size
        self._inside = voxels.frame().packed(np.ones(len(voxels)))

    def apply(self, images: Real) -> None:
        """In place, for (row, image, 2, lane) float32."""

        def work(queue: Integer) -> None:
            workspace = transform.workspace_of(self._voxels)
            _filter(queue, self._rows, self._plans, workspace, self._gains, self._inside, images)

        queued(work, np.arange(len(self._rows[0]) * images.shape[1]))


class WithinPlanes:
    """For gains (1, phase, read)."""

    def __init__(self, voxels: Voxels, gains: Real) -> None:
        self._voxels, self._gains = voxels, gains[..., None].astype(np.float32)

    def apply(self, images: Real) -> None:
        voxels, frame = self._voxels, self._voxels.frame()
        whole = voxels.team.total(voxels.image(frame.unpacked_complex(images)))
        spectra = scipy.fft.fft2(whole.reshape(*voxels.grid, -1), axes=(1, 2)) * self._gains
        filtered = scipy.fft.ifft2(spectra, axes=(1, 2), overwrite_x=True)
        images[:] = frame.packed(voxels.pick(filtered.reshape(whole.shape)))


@kernel
def _filter(
    queue: Integer,
    rows: Rows,
    plans: Plans,
    workspace: Workspace,
    gains: Real,
    inside: Real,
    images: Real,
) -> None:
    """The `queue` counts the images of each block.

    `gains` (y, z) are in the order of the FFT. `inside` (row, lane) is 1 at a voxel, and else 0.
    """
    (planes, line, spare), places, count = workspace, rows[1], images.shape[1]
    while True:
        item = claim(queue)
        if item < 0:
            return
        starts, image = rows[0][item // count], item % count
        for z in range(len(planes)):
            if starts[z] < starts[z + 1]:
                clear(planes[z])
                for row in range(starts[z], starts[z + 1]):
                    value = streamed_pair(images, row * count + image)
                    put_pair(planes[z], places[row], value, False)
                fft(planes[z], spare, plans[0], False)
        for y in range(len(gains)):
            along_z(workspace, (starts, places, rows[2]), plans[1], y)
            for z in range(len(line)):
                re, im = pair_at(line, z, False)
                put_pair(line, z, (re * gains[y, z], im * gains[y, z]), False)
            back_along_z(workspace, (starts, places, rows[2]), plans[1], y, False)
        for z in range(len(planes)):
            if starts[z] < starts[z + 1]:
                fft(planes[z], spare, plans[0], True)
                for row in range(starts[z], starts[z + 1]):
                    (re, im), kept = pair_at(planes[z], places[row], False), load(inside, (row,))
                    put_pair(images, row * count + image, (re * kept, im * kept), False)
