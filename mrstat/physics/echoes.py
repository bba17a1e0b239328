"""Echo trains by direct simulation.

The echo is -i (Mx + i My), summed over the slice profile and demodulated by the RF phase, so that
an instant 90 degree pulse from equilibrium gives 1.
"""

import numpy as np
from numpy.typing import DTypeLike

from mrstat.compute import simd
from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.compute.compiling import inlined, kernel
from mrstat.compute.lane_fft import Pair, pair_at
from mrstat.compute.parallel import blocks, threaded_each
from mrstat.compute.simd import store, transpose
from mrstat.physics.sequence import Sequence
from mrstat.physics.spins.excitation import sub_slices
from mrstat.physics.spins.players import player_for
from mrstat.physics.spins.relaxation import transverse_decay
from mrstat.physics.spins.steps import Steps
from mrstat.physics.tissue import Parameter, Tissue

BLOCK = 128  # voxels
_FEW = 4 * BLOCK  # so few go in halves, or one thread would be left with most of them
_FEW_ERROR = 2e-3  # of the echoes of grey matter, that fewer sub-slices may cost
_PIECES = 8  # of the pulses' maps; with more, blocks are smaller to bound the memory


def simulate_echoes(
    sequence: Sequence,
    tissue: Tissue,
    free: tuple[Parameter, ...] = (),
    *,
    dtype: DTypeLike = np.float64,
    states: int = 0,
    coarse: bool = False,
    fine: bool = False,
) -> Complex:
    """(voxel, row, readout): the echoes, then their derivative for each of `free`. Threaded.

    The result is real if the echoes are. `states` fixes the number of a regular train's EPG orders,
    which otherwise follows from a tolerance. `coarse` echoes have fewer states, and fewer
    sub-slices if those will do. They have an error of about 1e-3 in tissue and 2 % in fluid.
    `fine` ones have twice the sub-slices, which tells where strong pulses start abruptly.
    """
    simulator = Simulator(sequence, tissue, free, dtype, states, coarse, fine)
    echoes = np.empty((len(tissue), 1 + len(free), int(sequence.sampled.sum())), simulator.dtype)

    def fill(block: Integer) -> None:
        echoes[block] = simulator.echoes(block)

    threaded_each(fill, simulator.blocks())
    return echoes if sequence.order is None else echoes[..., sequence.order]


class Simulator:
    """Simulates any part of `tissue`."""

    def __init__(
        self,
        sequence: Sequence,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        precision: DTypeLike = np.float64,
        states: int = 0,
        coarse: bool = False,
        fine: bool = False,
    ) -> None:
        self._tissue, self._precision = tissue, np.dtype(precision)
        self._scans = [
            _Scan(scan, tissue, free, self._precision, states, coarse, fine)
            for scan in sequence.separately()
        ]
        self.dtype = np.result_type(*(scan.dtype for scan in self._scans))

    def blocks(self) -> list[Integer]:
        """Voxels that need about as many states as each other, the costliest first."""
        order = np.argsort(-self._tissue.values("t2"), kind="stable")
        return [order[block] for block in blocks(order.size, BLOCK // (1 + (order.size < _FEW)))]

    def echoes(self, voxels: slice | Integer) -> Complex:
        """(voxel, row, readout). Equal voxels are simulated once."""
        # Sorted by T2, since voxels that share a vector also share their states.
        order = [1, 0, 2, 3, 4]
        distinct, index = np.unique(
            self._tissue[voxels].coordinates[order], axis=1, return_inverse=True
        )
        padding = ((0, 0), (0, -distinct.shape[1] % simd.lanes(self._precision)))
        tissue = Tissue(np.pad(distinct[order], padding, mode="edge"), self._tissue.semisolid)
        parts = [
            _joined([scan.echoes(tissue[block]) for block in blocks(len(tissue), scan.block)], 0)
            for scan in self._scans
        ]
        return np.asarray(_joined(parts, 2)[index.ravel()])


def _joined(parts: list[Complex], axis: int) -> Complex:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


class _Scan:
    def __init__(
        self,
        sequence: Sequence,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        precision: DTypeLike,
        states: int,
        coarse: bool,
        fine: bool,
    ) -> None:
        self._free, self._precision, self._fine = free, precision, fine
        self._steps = steps = Steps.of(sequence, float(tissue.values("b1").max()))
        self._player = player_for(sequence, steps, precision, states, coarse)
        self._read = steps.of_pulse[sequence.sampled]
        ends = np.array([pulse.times[-1] for pulse in steps.shapes])[steps.shape[self._read]]
        self._waits, self._wait = np.unique(
            sequence.te[sequence.sampled] - ends, return_inverse=True
        )
        # Then the echoes are real, and half of the sub-slices need no simulating.
        on_resonance = "b0" not in free and not tissue.values("b0").any()
        self._is_real = on_resonance and self._player.is_mirrored()
        self.dtype = np.result_type(precision, np.float32 if self._is_real else np.complex64)
        self.block = BLOCK if steps.pieces <= _PIECES else simd.lanes(precision)
        # Few sub-slices would move a fitted B1 by 3 %, unless the scan is made for a pool.
        harmless = tissue.values("pool").any() or not np.ptp(tissue.values("b1"))
        few = coarse and harmless and self._player.is_smooth_in_depth() and self._needs_few()
        self._divide(bool(few))

    def _divide(self, few: bool) -> None:
        self._depths, self._weight = sub_slices(self._steps.time_bandwidth, few, self._fine)
        if self._is_real and self._depths.size > 1:
            self._depths, self._weight = self._depths[self._depths > 0], 2 * self._weight

    def _needs_few(self) -> bool:
        """Whether few sub-slices will do. Strong pulses from equilibrium ring across the slice."""
        b1 = min(1.2, self._steps.largest_b1) * np.linspace(0.7, 1, simd.lanes(self._precision))

        def tried(few: bool) -> Complex:
            self._divide(few)
            return self.echoes(Tissue.of(1.2, 0.1, b1))[:, 0]

        def trial() -> bool:
            few, all_ = tried(True), tried(False)
            return bool(np.linalg.norm(few - all_) < _FEW_ERROR * np.linalg.norm(all_))

        asked = "few", b1[-1], self._read.tobytes(), self._waits.tobytes()
        return bool(self._player.remembered(asked, trial))

    def echoes(self, tissue: Tissue) -> Complex:
        """(voxel, row, readout) for whole groups of voxels."""
        steps, free, precision = self._steps, self._free, self._precision
        groups = steps.groups(self._depths, tissue, free, precision)
        decay = self._weight * transverse_decay(tissue, free, self._waits)
        decays = simd.grouped(np.stack([decay.real, decay.imag], axis=2), precision)
        lanes, rows, numbers = (
            simd.lanes(precision),
            1 + len(free),
            self._wait.size * (2 - self._is_real),
        )
        echoes = simd.empty((len(tissue), rows, -(-numbers // lanes)), precision)
        longest = tissue.values("t2").reshape(-1, lanes).max(axis=1).tolist()

        def play(at: int) -> None:
            total = simd.zeros((len(steps), rows, 2), precision)
            self._player.play(groups[at], self._depths, longest[at], total)
            tile, out = simd.zeros((lanes,), precision), echoes[at * lanes :][:lanes]
            _at_echoes(total, (self._read, self._wait), decays[at], 2 - self._is_real, tile, out)

        threaded_each(play, range(len(groups)))
        return echoes.reshape(len(tissue), rows, -1)[..., :numbers].view(self.dtype)


@kernel
def _at_echoes(
    total: Real, readouts: tuple[Integer, Integer], decay: Real, parts: int, tile: Real, out: Real
) -> None:
    """`out` (voxel, row, vector, lane) gets the echoes, as 1 real or 2 `parts` of a complex number.

    `total` (step, row, 2, lane) is Mx and My after each pulse. `readouts` has each one's step, and
    its entry of `decay` (wait, row, 2, lane). `tile` (lane, lane) is scratch.
    """
    (steps, waits), (rows, vectors), count = readouts, out.shape[1:3], len(tile) // parts
    for row, vector in np.ndindex(rows, vectors):
        for at in range(min(count, steps.size - vector * count)):
            n, wait = steps[vector * count + at], waits[vector * count + at]
            re, im = _echo(total[n], row, decay[wait], 0)
            if row:
                more = _echo(total[n], 0, decay[wait], row)
                re, im = re + more[0], im + more[1]
            store(tile, (parts * at + parts - 1,), im)
            store(tile, (parts * at,), re)
        transpose(tile, 0, 1, out, row * vectors + vector, rows * vectors)


@inlined
def _echo(magnetisation: Real, row: int, decay: Real, decay_row: int) -> Pair:
    (x, y), (re, im) = pair_at(magnetisation, row, False), pair_at(decay, decay_row, False)
    return y * re + x * im, y * im - x * re
