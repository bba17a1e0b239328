"""Stacks of spokes, spirals or other paths: a DFT along z, and a NUFFT for each kz."""

import copy
from typing import Self

import numpy as np

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Real
from mrstat.compute.lanes import LANES
from mrstat.compute.parallel import threaded_each, threaded_map
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.gridded.convolution import Convolution
from mrstat.encoding.gridded.gridding import Gridding, Mixing
from mrstat.encoding.gridded.toeplitz import Toeplitz
from mrstat.encoding.volume.encoding import Images, Normal, by_image, by_voxel


class StackEncoding:
    def __init__(
        self, voxels: Voxels, sensitivities: Complex, basis: Complex, trajectory: Trajectory
    ) -> None:
        """`sensitivities` is (voxel, coil), and `basis` (readout, rank)."""
        assert trajectory.kz is not None
        self._voxels, self._basis = voxels, basis
        self._coils = sensitivities.astype(np.complex64)
        (planes, lines, columns), kz = voxels.grid, np.unique(trajectory.kz)
        depths = (np.arange(planes) - planes // 2) / planes
        self._along_z = np.exp(-2j * np.pi * np.outer(kz, depths)).astype(np.complex64)
        """(partition, plane)"""
        self._readouts = [np.flatnonzero(trajectory.kz == each) for each in kz]
        turns = np.broadcast_arrays(trajectory.ky / lines, trajectory.kx / columns)
        self._turns = [(turns[0][own], turns[1][own]) for own in self._readouts]
        self._griddings = [Gridding.of(own, (lines, columns)) for own in self._turns]

    def with_coils(self, sensitivities: Complex) -> Self:
        other = copy.copy(self)
        other._coils = sensitivities.astype(np.complex64)
        return other

    def forward(self, images: list[Images], polynomials: list[Real], out: Complex) -> None:
        mixings, values = self._mixings([*map(len, images)], polynomials), self._in_groups(images)

        def of_coil(coil: int) -> None:
            planes = self._voxels.image(values * self._coils[:, coil, None, None])
            partitions = self._along_z @ planes.reshape(self._voxels.planes, -1)
            for at, own in enumerate(partitions.reshape(-1, *self._plane_shape(values))):
                stack = simd.empty((values.shape[1], *own.shape[:2], 2), np.float32)
                own = np.moveaxis(own, 2, 0)
                stack[..., 0, :], stack[..., 1, :] = own.real, own.imag
                out[self._readouts[at], coil] = self._griddings[at].forward(stack, mixings[at])

        threaded_each(of_coil, range(self._coils.shape[1]))

    def adjoint(self, samples: Complex, ranks: list[int], polynomials: list[Real]) -> list[Images]:
        mixings, voxels = self._mixings(ranks, polynomials), self._voxels
        total = np.zeros((len(voxels), len(mixings[0].basis), LANES), np.complex64)
        for coil, field in enumerate(self._coils.T):
            partitions = np.empty((len(mixings), *self._plane_shape(total)), np.complex64)

            def of_partition(at: int, coil: int = coil, out: Complex = partitions) -> None:
                stack = self._griddings[at].adjoint(samples[self._readouts[at], coil], mixings[at])
                own = np.moveaxis(out[at], 2, 0)
                own.real, own.imag = stack[..., 0, :], stack[..., 1, :]

            threaded_each(of_partition, range(len(mixings)))
            planes = self._along_z.conj().T @ partitions.reshape(len(mixings), -1)
            total += (
                voxels.pick(planes.reshape(*voxels.shape, -1, LANES)) * field.conj()[:, None, None]
            )
        images = by_image(voxels, total.reshape(len(total), -1)[:, : sum(ranks)])
        return np.split(images, np.cumsum(ranks)[:-1])

    def normal(self, basis: Complex, count: int) -> Normal:
        """A convolution for each kz. Ranks share out the coils."""
        voxels, team = self._voxels, self._voxels.team
        outline = Voxels(voxels.whole.mask.reshape(voxels.grid).max(axis=0))
        frame, box = (
            outline.frame(),
            (int(np.ptp(outline.row)) + 1, int(np.ptp(outline.column)) + 1),
        )

        def convolution(at: int) -> Convolution:
            found = Toeplitz.of(basis[self._readouts[at]], self._turns[at], box, basis.shape[1])
            return Convolution(outline, found.plans, found.matrices)

        def in_planes(values: Complex) -> Complex:
            """(plane, row, image, lane) in the outline's frame, from (voxel, image)."""
            volume = team.total(voxels.image(values)).reshape(*voxels.grid, -1)
            parts = frame.packed(outline.pick(np.moveaxis(volume, 0, 2))).swapaxes(0, 1)
            return np.ascontiguousarray(parts[..., 0, :] + 1j * parts[..., 1, :])

        convolutions = threaded_each(convolution, range(len(self._readouts)))
        coils = np.moveaxis(in_planes(self._coils[:, :count]), 2, 0)
        coils = coils[team.rank :: team.size, :, :, None]

        def through(coil: Complex, planes: Complex) -> Complex:
            spectra = np.tensordot(self._along_z, planes * coil, 1)
            parts = frame.empty(basis.shape[1], 2)
            for own, each in zip(spectra, convolutions, strict=True):
                parts[..., 0, :], parts[..., 1, :] = own.real, own.imag
                each.apply(parts)
                own.real, own.imag = parts[..., 0, :], parts[..., 1, :]
            return np.asarray(np.tensordot(self._along_z.conj().T, spectra, 1) * coil.conj())

        def product(images: Images) -> Images:
            planes = in_planes(by_voxel(voxels, images))
            seen = threaded_map(lambda coil: through(coil, planes), coils)
            total = team.total(sum(seen, np.zeros_like(planes)))
            values = total[:, frame.places[0], :, frame.places[1]]
            volume = np.moveaxis(outline.image(values), 2, 0).reshape(*voxels.shape, -1)
            return by_image(voxels, voxels.pick(volume))

        return product

    def _plane_shape(self, values: Complex) -> tuple[int, ...]:
        return *self._voxels.grid[1:], *values.shape[1:]

    def _in_groups(self, images: list[Images]) -> Complex:
        """(voxel, group, lane) with one of the images in each lane."""
        values = by_voxel(self._voxels, np.concatenate(images))
        padded = np.pad(values, ((0, 0), (0, -values.shape[1] % LANES)))
        return padded.reshape(len(values), -1, LANES)

    def _mixings(self, ranks: list[int], polynomials: list[Real]) -> list[Mixing]:
        basis = self._basis[:, np.concatenate([np.arange(rank) for rank in ranks])]
        return [
            Mixing.of(basis[own], [f if len(f) == 1 else f[own] for f in polynomials], ranks)
            for own in self._readouts
        ]
