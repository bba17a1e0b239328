"""Fat, as the models take it."""

from numpy.typing import ArrayLike

from mrstat.physics.field_strength import t1_factor
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import Tissue

T1, T2 = 0.37, 0.09  # s at 3 T


def fat_tissue(sequence: Sequence, b1: ArrayLike = 1.0) -> Tissue:
    """Its main peak, for B1 as a factor."""
    return Tissue.of(T1 * t1_factor(sequence.tesla), T2, b1, sequence.fat_shift)
