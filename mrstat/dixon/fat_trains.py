"""The echo trains of fat's peaks.

A pulse with a narrow band, such as an inversion, treats the peaks near water otherwise than the
main one, and the main one otherwise wherever B0 moves it. Each peak's train is then taken as a
mixture of two: m_a, of the main peak at B0 = 0, and m_b, of fat on resonance. So

    m_f F  =  (1 - u) m_a F_a  +  u m_b F_a  +  m_b F_b

where F_a and F_b share out the peaks, and u depends on the voxel's B0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.fat import Spectrum, fat_tissue
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import Tissue

_UNLIKE = 0.05  # of the train; few peaks or voxels have the other, so less leaves about a percent
_B0 = np.linspace(-200, 200, 11)  # Hz


@dataclass(frozen=True, eq=False)
class FatTrain:
    table: SignalTable
    offset: float
    """Hz at which that was simulated."""
    spectrum: Spectrum
    """With each peak's share that has this train."""
    by_b0: Real = field(default_factory=lambda: np.ones(_B0.size))
    """Its weight at each of a few values of B0."""

    def weights(self, b0: Real) -> Real:
        """(voxel,) for `b0` (voxel,) in Hz."""
        return np.interp(b0, _B0, self.by_b0).astype(np.float32)


def fat_trains(
    sequence: Sequence, spectrum: Spectrum, table_at: Callable[[float], SignalTable]
) -> tuple[FatTrain, ...]:
    """`table_at` gives fat's table at an offset in Hz."""
    fat, main = fat_tissue(sequence), sequence.fat_shift
    offsets = np.array([main, 0, *(main + _B0), *spectrum.frequencies(sequence.tesla)])
    tissue = Tissue.of(fat.values("t1"), fat.values("t2"), 1, offsets)
    trains = simulate_echoes(sequence, tissue, dtype=np.float32, coarse=True)[:, 0]
    trains = trains * np.exp(2j * np.pi * offsets * sequence.echo_times[0])[:, None]
    changes = trains - trains[0]
    unlike = np.linalg.norm(changes, axis=1) > _UNLIKE * np.linalg.norm(trains[0])
    if not unlike.any():
        return (FatTrain(table_at(main), main, spectrum),)
    if not unlike[1]:  # the band ends beyond the main peak, so m_b is the train there
        changes[1] = changes[far := np.linalg.norm(changes, axis=1).argmax()]
        offsets[1] = offsets[far]
    towards = np.vecdot(changes[1], changes[2:]).real / np.vdot(changes[1], changes[1]).real
    moved, near = np.split(towards, [_B0.size])
    first, second = (
        FatTrain(table_at(offset), offset, replace(spectrum, shares=(*(part * spectrum.shares),)))
        for offset, part in zip(offsets[:2].tolist(), (1 - near, near), strict=True)
    )
    return (
        replace(first, by_b0=1 - moved),
        replace(second, spectrum=first.spectrum, by_b0=moved),
        second,
    )
