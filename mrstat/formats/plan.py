"""What a sequence file says about each line that will arrive. It wins over the raw data's own."""

from dataclasses import dataclass, field

from mrstat.arrays import Real
from mrstat.formats.layout import Layout
from mrstat.physics.sequence import Sequence


@dataclass(frozen=True)
class PlannedLine:
    slice: int
    ky: int
    centre: int
    """The sample at the echo, in order of rising kx."""
    dwell: float
    """s. Negative if kx falls."""
    turn: complex
    """Takes the samples from the receiver's phase to the pulse's."""
    pulses_before: int
    """With no readout, since the last line."""
    counter: int | None
    """The line label, if the file has labels."""
    path: Real | None = field(default=None, compare=False)
    """(sample, 2) cycles per metre, if it is no Cartesian line."""


@dataclass(frozen=True, eq=False)
class Plan:
    name: str
    sequence: Sequence
    """Of each slice."""
    layout: Layout
    axes: tuple[int, int, int]
    """Which of the raw data's read, phase and slice directions are really read, phase and slice."""
    samples: int
    noise_lines: int
    """That open the scan."""
    noise_dwell: float
    lines: list[PlannedLine | None]
    """All that follow them. None is a line that is not for imaging."""
    slice_offsets: list[float]
    """m along the slice direction."""
