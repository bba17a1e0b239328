"""Echo trains by direct simulation.

The echo is -i (Mx + i My), summed over the slice profile and demodulated by the RF phase, so that
an instant 90 degree pulse from equilibrium gives 1.
"""

import numpy as np
from numpy.typing import DTypeLike

from mrstat import simd
from mrstat.arrays import Complex, Real
from mrstat.parallel import blocks, threaded_each
from mrstat.physics.bloch import balanced_train
from mrstat.physics.epg import diffusion, spoiled_train, state_count
from mrstat.physics.excitation import AngleNodes, pulse_maps, sub_slices
from mrstat.physics.relaxation import free_evolution, transverse_decay
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Parameter, Tissue

BLOCK = 128  # voxels
_TOLERANCE = 5e-3  # on one pathway. Those that are cut carry so little that echoes keep 1e-4.


def simulate_echoes(
    sequence: Sequence,
    tissue: Tissue,
    free: tuple[Parameter, ...] = (),
    *,
    dtype: DTypeLike = np.float64,
    states: int = 0,
) -> Complex:
    """(voxel, row, readout): the echoes, then their derivative for each of `free`. Threaded.

    The result is real if the echoes are. `states` fixes the number of EPG orders, which otherwise
    follows from a tolerance.
    """
    simulator = Simulator(sequence, tissue, free, dtype, states)
    echoes = np.empty((len(tissue), 1 + len(free), int(sequence.sampled.sum())), simulator.dtype)

    def fill(block: slice) -> None:
        echoes[block] = simulator.echoes(block)

    threaded_each(fill, blocks(len(tissue), BLOCK))
    return echoes


class Simulator:
    """Simulates any part of `tissue` on the calling thread."""

    def __init__(
        self,
        sequence: Sequence,
        tissue: Tissue,
        free: tuple[Parameter, ...],
        precision: DTypeLike = np.float64,
        states: int = 0,
    ) -> None:
        self._sequence, self._tissue, self._free = sequence, tissue, free
        self._precision, self._states = np.dtype(precision), states
        self._nodes = AngleNodes.covering(sequence.flip, float(tissue.values("b1").max()))
        self._intervals, interval = np.unique(_intervals(sequence), axis=0, return_inverse=True)
        turns = np.exp(-1j * np.diff(sequence.phase, prepend=0))
        self._train = (
            self._nodes.piece,
            self._nodes.weights.astype(precision),
            interval.ravel(),
            turns.astype(np.result_type(precision, np.complex64)),
        )
        waits = sequence.te[sequence.sampled] - sequence.pulse.times[-1]
        self._waits, self._wait = np.unique(waits, return_inverse=True)
        # On resonance and with all RF along one axis, depth -z gives the conjugate of +z:
        # the echoes are real, and half of the sub-slices need no simulating.
        self._is_real = bool(
            "b0" not in free
            and not tissue.values("b0").any()
            and np.abs(turns.imag[1:]).max(initial=0) < 1e-9
            and np.isrealobj(sequence.pulse.envelope)
        )
        self.dtype = self._precision if self._is_real else self._train[3].dtype

    def echoes(self, voxels: slice) -> Complex:
        """(voxel, row, readout). Equal voxels are simulated once."""
        # Sorted by T2, since voxels that share a vector also share their number of EPG orders.
        order = [1, 0, 2, 3]
        distinct, index = np.unique(
            self._tissue.coordinates[order, voxels], axis=1, return_inverse=True
        )
        padding = ((0, 0), (0, -distinct.shape[1] % simd.lanes(self._precision)))
        tissue = Tissue(np.pad(distinct[order], padding, mode="edge"))
        parts = [self._block(tissue[block]) for block in blocks(len(tissue), BLOCK)]
        return np.asarray((parts[0] if len(parts) == 1 else np.concatenate(parts))[index.ravel()])

    def _block(self, tissue: Tissue) -> Complex:
        sequence, free, precision = self._sequence, self._free, self._precision
        depths, weight = sub_slices(sequence.pulse)
        if self._is_real and depths.size > 1:
            depths, weight = depths[depths > 0], 2 * weight
        maps = pulse_maps(sequence.pulse, self._nodes, depths, tissue, free, precision)
        evolution = simd.grouped(free_evolution(tissue, free, self._intervals), precision)
        decay = weight * transverse_decay(tissue, free, self._waits).T
        decay = (decay.real if self._is_real else decay).astype(self.dtype)
        echoes = np.empty((len(tissue), 1 + len(free), self._wait.size), self.dtype)
        for group, voxels in enumerate(blocks(len(tissue), simd.lanes(precision))):
            total = self._excited(maps[group], evolution[group], tissue[voxels])
            total = total[sequence.sampled].T
            excited = total[:, 1] if self._is_real else total[:, 1] - 1j * total[:, 0]
            own = decay[voxels] if self._waits.size == 1 else decay[voxels][..., self._wait]
            np.multiply(excited, own[:, :1], out=echoes[voxels])
            echoes[voxels, 1:] += excited[:, :1] * own[:, 1:]
        return echoes

    def _excited(self, maps: Real, evolution: Real, tissue: Tissue) -> Real:
        """(pulse, row, 2, lane) Mx and My at the end of each pulse, summed over the slice."""
        sequence, rows, precision = self._sequence, 1 + len(self._free), self._precision
        total = simd.zeros((len(sequence), rows, 2), precision)
        if sequence.spoiler:
            count = self._states or state_count(sequence, tissue.values("t2").max(), _TOLERANCE)
            damping = diffusion(sequence.spoiler, self._intervals[:, 0], count).astype(precision)
            states = simd.zeros((rows, count, 6), precision)
            spoiled_train(maps, evolution, self._train, damping, states, total)
        else:
            balanced_train(maps, evolution, self._train, simd.zeros((rows, 3), precision), total)
        return total


def _intervals(sequence: Sequence) -> Real:
    """(pulse, 5) the free evolution before each pulse, as `free_evolution` takes it."""
    first, last = sequence.pulse.times[[0, -1]]
    intervals = np.tile([0.0, 0.0, 1.0, 0.0, 1.0], (len(sequence), 1))
    intervals[1:, 0] = sequence.tr[:-1] - (last - first)
    for event in sequence.preparations:
        lead = event.lead + first
        time = intervals[event.before_pulse, 0] if event.before_pulse else lead
        intervals[event.before_pulse] = time, lead, event.factor, event.transverse, 0.0
    return intervals
