"""What a sequence file tells beyond a regular train: each pulse's shape, and the gradients."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.physics.pulse import Pulse

_PER_EVENT = ("shape", "moment", "course", "echo")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The events are the pulses of a `Sequence` and its preparations, in the order of time.

    Vectors run along read, phase and slice. Moments are in cycles per metre.
    """

    shapes: tuple[Pulse, ...]
    shape: Integer
    """(event,) which of them is played."""
    moment: Real
    """(event, 3) from the centre of the event before to that of this one."""
    course: Real
    """(event, 4) for diffusion: over that time, the mean of the moment so far and of its square."""
    echo: Real
    """(event, 3) the moment that spins must have at the pulse's centre, for the readout after it
    to find them on its trajectory and refocused across the slice. NaN if there is no readout."""
    extent: Real
    """(3,) m: the field of view and the slice thickness."""
    offset: float = 0.0
    """m from where the slice gradient is zero to the middle of the slice."""
    filling: float = 1.0
    """The thickness that the pulses select, over that which the file states."""

    def first(self, events: int) -> Self:
        if events >= self.shape.size:
            return self
        return replace(self, **{name: getattr(self, name)[:events] for name in _PER_EVENT})

    def plays_as(self, other: "Timeline") -> bool:
        return (
            len(self.shapes) == len(other.shapes)
            and all(map(Pulse.plays_as, self.shapes, other.shapes))
            and all(
                np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
                for name in (*_PER_EVENT, "extent", "offset")
            )
        )
