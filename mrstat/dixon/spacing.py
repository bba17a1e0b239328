"""What the times of a pulse's echoes can tell, whatever the train.

A voxel's echoes are (water + fat F(t)) exp(-lambda t). Fat's *amplification* is the Cramér-Rao
bound on it, with water and lambda unknown, over that of the echoes' plain mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.physics.fat import Spectrum
from mrstat.physics.sequence import Sequence

_POOR, _MOST = 3.0, 6.0  # amplifications. Echoes that are well spaced have 1.1 to 2.


@dataclass(frozen=True)
class Spacing:
    count: int
    amplification: float
    """Of fat."""

    @classmethod
    def of(cls, times: Real, field: float, spectrum: Spectrum | None = None) -> Self:
        """For echoes at `times` (echo,) in s after the pulse, at `field` T."""
        if times.size < 3:
            return cls(times.size, np.inf)
        fat = (spectrum or Spectrum()).course(times, field)
        others = np.linalg.qr(np.vander(times / times.max(), 2))[0]
        left = np.linalg.norm(fat - others @ (others.T @ fat))
        return cls(times.size, float(np.sqrt(times.size) / (left + 1e-12)))

    @classmethod
    def under(cls, sequence: Sequence, spectrum: Spectrum | None = None) -> Self:
        return cls.of(sequence.echo_times, sequence.tesla, spectrum)

    @property
    def tells_fat(self) -> bool:
        return self.amplification < _MOST

    @property
    def is_poor(self) -> bool:
        return self.amplification > _POOR

    @property
    def tells_decay(self) -> bool:
        """Any two echoes seem to, but the least fat would spoil that unseen."""
        return self.count > 2
