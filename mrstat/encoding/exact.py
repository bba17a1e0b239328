"""The paper's matrix-free model (its Algorithms 2 to 6): Bloch simulation and direct sums.

Blocks of voxels are shared among threads. A product with M or J adds up the blocks' signals; a
product with J^H joins their parts of the result. Echo trains are kept between products as far as
the memory budget allows, and simulated again beyond it.
"""

from dataclasses import dataclass, replace

import numpy as np

from mrstat.arrays import Complex, Integer, Real
from mrstat.encoding.direct_sums import FreeSums, LineSums
from mrstat.encoding.model import band_taper, coil_overlap, with_mixture
from mrstat.encoding.trajectory import Trajectory
from mrstat.encoding.voxels import Voxels
from mrstat.parallel import threaded_map
from mrstat.physics.echoes import Simulator
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Parameter, Tissue

_BLOCK = 256  # voxels, roughly: blocks are whole columns


@dataclass(frozen=True, eq=False)
class ExactModel:
    sequence: Sequence
    trajectory: Trajectory
    voxels: Voxels
    sensitivities: Complex
    """(voxel, coil)"""
    memory: float = 0
    """Bytes of echo trains to keep."""

    def with_coils(self, sensitivities: Complex) -> "ExactModel":
        return replace(self, sensitivities=sensitivities)

    def without_decay(self) -> "ExactModel":
        return replace(self, trajectory=self.trajectory.instantaneous())

    def at(
        self, tissue: Tissue, free: tuple[Parameter, ...] = (), partners: Integer | None = None
    ) -> "ExactAtoms":
        return ExactAtoms(self, tissue, free, partners)


class ExactAtoms:
    def __init__(
        self,
        model: ExactModel,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        partners: Integer | None,
    ) -> None:
        self._model = model
        self._simulator = Simulator(model.sequence, tissue, free)
        self._rate, self._slopes = tissue.decay_rate, tissue.decay_rate_slopes(free).T
        self._free, self._partners = free, []
        if partners is not None:
            self._partners = [Simulator(model.sequence, tissue[index], ()) for index in partners]
            self._slopes = np.pad(self._slopes, ((0, 0), (0, 1)))
        voxels = model.voxels
        columns = max(1, _BLOCK // int(np.diff(voxels.column_starts).max()))
        spans = map(voxels.within, voxels.column_blocks(columns))
        self._blocks = [block for block in spans if block.stop > block.start]
        self._kept: dict[int, Complex] = {}
        voxel_bytes = self._simulator.dtype.itemsize * model.trajectory.shape[0]
        self._voxels_to_keep = model.memory / (voxel_bytes * (1 + self._slopes.shape[1]))

    def forward(self, weights: Complex) -> Complex:
        rows = weights.shape[1]

        def signal(block: slice) -> Complex:
            echoes, weight = self._echoes(block), weights[block]
            amplitude = np.einsum("vr,vrn->vn", weight, echoes[:, :rows])
            change = -np.sum(weight[:, 1:] * self._slopes[block, : rows - 1], axis=1)
            ramp = change[:, None] * echoes[:, 0] if change.any() else None
            return self._sums(block).forward(amplitude, ramp)

        signals = threaded_map(signal, self._blocks)
        total = next(signals)
        for part in signals:
            total += part
        return total

    def adjoint(self, samples: Complex) -> Complex:
        def part(block: slice) -> Complex:
            echoes = self._echoes(block)
            amplitude, ramp = self._sums(block).adjoint(samples)
            weights: Complex = np.vecdot(echoes, amplitude[:, None])
            weights[:, 1:] -= self._slopes[block].conj() * np.vecdot(echoes[:, :1], ramp[:, None])
            return weights

        return np.concatenate(list(threaded_map(part, self._blocks)))

    def normal(self, weights: Complex) -> Complex:
        return self.adjoint(self.forward(weights))

    def overlaps(self) -> Real:
        def part(block: slice) -> Real:
            echoes = self._echoes(block)
            return np.asarray(np.real(np.vecdot(echoes[:, :1], echoes)))

        return np.concatenate(list(threaded_map(part, self._blocks)))

    def band(self, width: int) -> Complex:
        """Decay during the readout is left out."""
        voxels, trajectory = self._model.voxels, self._model.trajectory
        distances = np.arange(width + 1) / voxels.shape[0]
        ky = np.broadcast_to(trajectory.ky, trajectory.shape)
        # (distance, readout) overlap of the encodings of two voxels in one column.
        overlap = np.stack([np.exp(-2j * np.pi * ky * d).sum(axis=1) for d in distances])

        def part(block: slice) -> Complex:
            echoes, row = self._echoes(block), voxels.row[block]
            count, rows, _ = echoes.shape
            band = np.zeros((count, width + 1, rows, rows), complex)
            for offset in range(min(width + 1, count)):
                left = slice(count - offset)
                distance = np.clip(row[offset:] - row[left], 0, width)
                right = echoes[offset:] * overlap[distance, None]
                band[left, offset] = np.vecdot(echoes[left, :, None], right[:, None])
            return band

        scale = band_taper(voxels, width) * coil_overlap(self._model.sensitivities, width)
        return np.asarray(
            np.concatenate(list(threaded_map(part, self._blocks))) * scale[..., None, None]
        )

    def _echoes(self, block: slice) -> Complex:
        """(voxel, row, readout)"""
        echoes = self._kept.get(block.start)
        if echoes is None:
            echoes = np.ascontiguousarray(self._simulator.echoes(block))
            if self._partners:
                first, second = (partner.echoes(block)[:, 0] for partner in self._partners)
                echoes = with_mixture(echoes, first + second, self._free)
            if block.stop <= self._voxels_to_keep:
                self._kept[block.start] = echoes
        return echoes

    def _sums(self, block: slice) -> LineSums | FreeSums:
        model, trajectory = self._model, self._model.trajectory
        kind = LineSums if trajectory.is_lines and len(trajectory.time) == 1 else FreeSums
        x, y = model.voxels.x[block], model.voxels.y[block]
        return kind(trajectory, x, y, self._rate[block], model.sensitivities[block])
