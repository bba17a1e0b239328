"""What a sequence file says about each line that will arrive. It wins over the raw data's own."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mrstat.compute.arrays import Complex, Real
from mrstat.data.layout import Layout
from mrstat.physics.sequence import Sequence


@dataclass(frozen=True)
class PlannedLine:
    slice: int
    ky: int
    centre: int
    """The sample at the echo, in order of rising kx."""
    dwell: float
    """s. Negative if kx falls."""
    pulses_before: int
    """With no readout, since the last line."""
    counter: int | None
    """The line label, if the file has labels."""
    course: Callable[..., tuple[Real, Complex]] = field(compare=False)
    """Gives its path (sample, 2) in cycles per metre, and the factors (sample,) that take it from
    the receiver's phase to the pulse's. Both are in order of time, and too large to keep. The
    path is costly, and may be empty `with_path=False`."""
    train: int = 0
    """Which of a 3D plan's `repeats` it belongs to."""
    kz: int = 0
    echo: int = 0
    """Of its pulse."""


@dataclass(frozen=True, eq=False)
class Repeat:
    """One sampled train of a 3D scan."""

    kz: int
    """Of its first readout."""
    sequence: Sequence
    """The train, after as much of the scan before it as the spins remember, unsampled. Repeats
    with the same past share one object."""


@dataclass(frozen=True, eq=False)
class Plan:
    name: str
    sequence: Sequence
    """Of the first slice, or of most repeats of a 3D scan in the middle of its slab."""
    layout: Layout
    frame: Real
    """(3, 3) read, phase and slice as rows, along the file's x, y and z."""
    samples: int
    noise_lines: int
    """That open the scan."""
    noise_dwell: float
    lines: list[PlannedLine | None]
    """All that follow them. None is a line that is not for imaging."""
    slice_offsets: list[float]
    """m along the slice direction."""
    shift: Real
    """(2,) m along read and phase, by which the receiver moves the field of view."""
    segment: int
    """The most samples that the scanner may be asked to store as one line, or 0."""
    triggers: Real
    """(trigger,) s from the centre of the train's first pulse to each wait for a trigger."""
    soft_delays: dict[str, float]
    """s"""
    duration: float
    """s of the whole file, without those waits."""
    declared_size: Real | None = None
    """(3,) m along the file's x, y and z: its FOV definition."""
    orientation: str = ""
    """Its definition OrientationMapping, such as SAG, which is meant for Siemens' interpreter."""
    slices: tuple[Sequence, ...] = ()
    """Of a 2D scan: each one's sequence, with what it has felt of the others' preparations."""
    repeats: tuple[Repeat, ...] = ()
    """Of a 3D scan, in the order of time."""
    starts: Real | None = None
    """(repeat,) s, when each of those is first read."""

    @property
    def first_echoes(self) -> list[PlannedLine]:
        """The lines that are for imaging, with one for each pulse."""
        return [line for line in self.lines if line and not line.echo]
