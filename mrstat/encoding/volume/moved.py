"""The signal of a volume that moves rigidly among coils that stay where they are.

A pose is a shift t and a rotation vector w. Readouts with about the same pose form a group, for
which the basis images are moved before the coils see them. What a readout's own shift has beyond
its group's is a phase.

The move exp(r -> w x r + t) is split into shears along read, phase, slice, phase and read, which
is exact to the second order in w. Each shear is a phase between two FFTs, so the move is unitary.
As in a slice, the still volume serves as the approximate Hessian.
"""

import copy
from typing import Self

import numpy as np
import scipy

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.parallel import thread_count
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.volume.encoding import Encoding, Images, Normal, by_image, by_voxel
from mrstat.encoding.volume.model import VolumeModel, encoding_of

_SHEARS = (0, 0.5), (1, 0.5), (2, 1), (1, 0.5), (0, 0.5)  # the direction, and its share


def moved(model: VolumeModel, poses: Real, group: Integer, extent: Real) -> VolumeModel:
    """`poses` (readout, 6) are t in m and w in rad, each along read, phase and slice.

    Those of one `group` (readout,) have the same w. `extent` (3,) is what is encoded, in m. Any
    earlier motion of `model` is replaced.
    """
    still = model.encoding
    still = still.still if isinstance(still, MovedEncoding) else still
    return model.with_encoding(MovedEncoding(model, still, poses, group, extent))


def wave_numbers(path: Trajectory, extent: Real) -> list[Real]:
    """Each (readout, sample) along read, phase and slice, in cycles per metre."""
    assert path.kz is not None
    pairs = zip((path.kx, path.ky, path.kz), extent, strict=True)
    return [np.broadcast_to(k / length, path.shape).astype(np.float32) for k, length in pairs]


class MovedEncoding:
    def __init__(
        self, model: VolumeModel, still: Encoding, poses: Real, group: Integer, extent: Real
    ) -> None:
        self.still, self._voxels, path = still, model.voxels, model.trajectory
        self._room = Voxels.everywhere(model.voxels.grid[1:], model.voxels.planes)
        self._readouts = [np.flatnonzero(group == each) for each in np.unique(group)]
        middles = np.array([poses[own].mean(axis=0) for own in self._readouts])
        self._moves = [_Move(self._room.grid, extent, pose) for pose in middles]
        beyond = (poses - middles[np.unique(group, return_inverse=True)[1]])[:, :3].T[..., None]
        turns = np.sum(np.array(wave_numbers(path, extent)) * beyond, axis=0)
        self._phases = np.exp(-2j * np.pi * turns).astype(np.complex64)[:, None]
        one = np.ones((len(self._room), 1))
        self._parts = [
            encoding_of(self._room, one, model.table.basis[own], path.of_readouts(own))
            for own in self._readouts
        ]
        whole = model.voxels.whole
        outside = ~whole.mask.reshape(whole.grid)
        nearest = scipy.ndimage.distance_transform_edt(outside, None, False, True)
        nearest = whole.numbers.reshape(whole.grid)[tuple(nearest)].reshape(whole.shape)
        self._nearest = self._room.pick(nearest)
        """(voxel of the whole grid,) whose sensitivities serve there."""

    def with_coils(self, sensitivities: Complex) -> Self:
        other, fields = copy.copy(self), self._voxels.team.joined(sensitivities)[self._nearest]
        other.still = self.still.with_coils(sensitivities)
        other._parts = [part.with_coils(fields) for part in self._parts]
        return other

    def forward(self, images: list[Images], polynomials: list[Real], out: Complex) -> None:
        ends, volumes = np.cumsum([*map(len, images)]), _dense(self._voxels, np.concatenate(images))
        for own, move, part in zip(self._readouts, self._moves, self._parts, strict=True):
            seen = np.split(_in_frame(self._room, move.applied(volumes)), ends[:-1])
            samples = np.empty((own.size, *out.shape[1:]), np.complex64)
            part.forward(seen, _of_readouts(polynomials, own), samples)
            out[own] = samples * self._phases[own]

    def adjoint(self, samples: Complex, ranks: list[int], polynomials: list[Real]) -> list[Images]:
        total = np.zeros((*self._room.grid, sum(ranks)), np.complex64)
        for own, move, part in zip(self._readouts, self._moves, self._parts, strict=True):
            given = samples[own] * self._phases[own].conj()
            seen = part.adjoint(given, ranks, _of_readouts(polynomials, own))
            total += move.applied(_dense(self._room, np.concatenate(seen)), back=True)
        return np.split(_in_frame(self._voxels, total), np.cumsum(ranks)[:-1])

    def normal(self, basis: Complex, count: int) -> Normal:
        return self.still.normal(basis, count)


class _Move:
    def __init__(self, grid: tuple[int, int, int], extent: Real, pose: Real) -> None:
        sizes, self._shears = grid[::-1], []
        places = np.ix_(*((np.arange(n) - n // 2) / n for n in grid))[::-1]
        turning = np.cross(pose[3:], np.diag(extent)).T
        for direction, share in _SHEARS if pose.any() else ():
            others = sum(turning[direction, at] * places[at] for at in range(3) if at != direction)
            k = np.fft.fftfreq(sizes[direction], 1 / sizes[direction]) / extent[direction]
            turns = share * (pose[direction] + others) * k.reshape(places[direction].shape)
            phases = np.exp(-2j * np.pi * turns).astype(np.complex64)[..., None]
            self._shears.append((2 - direction, phases))

    def applied(self, volumes: Complex, back: bool = False) -> Complex:
        """To (plane, phase, read, image). The order of the shears is its own reverse."""
        for axis, phases in self._shears:
            volumes = scipy.fft.fft(volumes, axis=axis, workers=thread_count())
            volumes *= phases.conj() if back else phases
            volumes = scipy.fft.ifft(volumes, axis=axis, overwrite_x=True, workers=thread_count())
        return volumes


def _of_readouts(polynomials: list[Real], own: Integer) -> list[Real]:
    return [each if len(each) == 1 else each[own] for each in polynomials]


def _dense(voxels: Voxels, images: Images) -> Complex:
    """(plane, phase, read, image)"""
    return voxels.image(by_voxel(voxels, images)).reshape(*voxels.grid, -1)


def _in_frame(voxels: Voxels, volumes: Complex) -> Images:
    return by_image(voxels, voxels.pick(volumes.reshape(*voxels.shape, -1)))
