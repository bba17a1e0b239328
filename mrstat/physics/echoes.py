"""Echo trains by direct simulation.

The echo is -i (Mx + i My), summed over the slice profile and demodulated by the RF phase, so that
an instant 90 degree pulse from equilibrium gives 1.
"""

import numpy as np

from mrstat.arrays import Complex, Real
from mrstat.parallel import blocks, threaded_each
from mrstat.physics.bloch import add_balanced_train
from mrstat.physics.excitation import AngleNodes, Excitation, sub_slices
from mrstat.physics.relaxation import free_evolution, transverse_decay
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Parameter, Tissue

_BLOCK = 64  # voxels: enough to fill vector lanes, few enough that a pulse's maps stay in cache


def simulate_echoes(
    sequence: Sequence, tissue: Tissue, free: tuple[Parameter, ...] = ()
) -> Complex:
    """(voxel, row, readout): the echoes, then their derivative for each of `free`. Threaded."""
    simulator = Simulator(sequence, tissue, free)
    echoes = np.empty((len(tissue), 1 + len(free), int(sequence.sampled.sum())), complex)

    def fill(block: slice) -> None:
        echoes[block] = simulator.echoes(block)

    threaded_each(fill, blocks(len(tissue), _BLOCK))
    return echoes


class Simulator:
    """Simulates any part of `tissue` on the calling thread."""

    def __init__(self, sequence: Sequence, tissue: Tissue, free: tuple[Parameter, ...]) -> None:
        self._sequence, self._tissue, self._free = sequence, tissue, free
        self._nodes = AngleNodes.covering(sequence.flip, float(tissue.values("b1").max()))
        self._turns = np.exp(-1j * np.diff(sequence.phase, prepend=0))
        self._intervals, interval = np.unique(_intervals(sequence), axis=0, return_inverse=True)
        self._interval = interval.ravel()
        waits = sequence.te[sequence.sampled] - sequence.pulse.times[-1]
        self._waits, self._wait = np.unique(waits, return_inverse=True)
        # On resonance and with all RF along one axis, depth -z gives the conjugate of +z:
        # the echoes are real, and half of the sub-slices need no simulating.
        self.is_real = bool(
            "b0" not in free
            and not tissue.values("b0").any()
            and np.abs(np.sin(np.diff(sequence.phase))).max(initial=0) < 1e-9
            and np.isrealobj(sequence.pulse.envelope)
        )

    def echoes(self, voxels: slice) -> Complex:
        """(voxel, row, readout). Equal voxels are simulated once."""
        distinct, index = np.unique(
            self._tissue.coordinates[:, voxels], axis=1, return_inverse=True
        )
        parts = [self._block(Tissue(distinct[:, b])) for b in blocks(distinct.shape[1], _BLOCK)]
        return np.concatenate(parts)[index.ravel()]

    def _block(self, tissue: Tissue) -> Complex:
        sequence, free, nodes = self._sequence, self._free, self._nodes
        depths, weight = sub_slices(sequence.pulse)
        if self.is_real and depths.size > 1:
            depths, weight = depths[depths > 0], 2 * weight
        excitation = Excitation(sequence.pulse, nodes, tissue, free)
        evolution = free_evolution(tissue, free, self._intervals)
        total = np.zeros((len(sequence), 1 + len(free), 2, len(tissue)))
        for depth in depths:
            add_balanced_train(
                excitation.maps(depth),
                nodes.piece,
                nodes.weights,
                evolution,
                self._interval,
                self._turns,
                total,
            )
        total = total[sequence.sampled]
        decay = weight * transverse_decay(tissue, free, self._waits)
        if self.is_real:
            excited, decay = total[:, :, 1], decay.real[self._wait]
        else:
            excited, decay = total[:, :, 1] - 1j * total[:, :, 0], decay[self._wait]
        echoes = excited * decay[:, :1]
        echoes[:, 1:] += excited[:, :1] * decay[:, 1:]
        return echoes.transpose(2, 1, 0)


def _intervals(sequence: Sequence) -> Real:
    """(pulse, 4) the free evolution before each pulse, as `free_evolution` takes it."""
    first, last = sequence.pulse.times[[0, -1]]
    intervals = np.tile([0.0, 0.0, 1.0, 1.0], (len(sequence), 1))
    intervals[1:, 0] = sequence.tr[:-1] - (last - first)
    for event in sequence.preparations:
        lead = event.lead + first
        time = intervals[event.before_pulse, 0] if event.before_pulse else lead
        intervals[event.before_pulse] = time, lead, event.factor, 0.0
    return intervals
