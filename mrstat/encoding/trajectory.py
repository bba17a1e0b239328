"""Where in k-space, and when, each sample was taken."""

from dataclasses import dataclass

import numpy as np

from mrstat.arrays import Boolean, Real


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Each array broadcasts to (readout, sample); an axis of length 1 marks what does not vary."""

    kx: Real
    """Cycles per field of view along read."""
    ky: Real
    """Cycles per field of view along phase."""
    time: Real
    """s from the echo."""

    @property
    def shape(self) -> tuple[int, int]:
        readouts, samples = np.broadcast_shapes(self.kx.shape, self.ky.shape, self.time.shape)
        return readouts, samples

    @property
    def is_lines(self) -> bool:
        """Whether every readout is the same line along kx, moved along ky."""
        return bool(self.kx.shape[0] == 1 and self.ky.shape[1] == 1)

    @property
    def is_cartesian(self) -> bool:
        """Whether those lines lie on the grid of an FFT."""
        return self.is_lines and all(np.all(k == np.round(k)) for k in (self.kx, self.ky))

    def within(self, share: float, shape: tuple[int, int]) -> Boolean:
        """(readout, sample) in the central `share` of each axis of a matrix (phase, read)."""
        inside = (np.abs(self.ky) <= share * shape[0] / 2) & (
            np.abs(self.kx) <= share * shape[1] / 2
        )
        return np.broadcast_to(inside, self.shape)

    def instantaneous(self) -> "Trajectory":
        return Trajectory(self.kx, self.ky, np.zeros((1, self.shape[1])))

    def line_spacing(self, rows: int) -> int:
        """The widest step between the lines that each sweep reads: 1 if none is skipped."""
        if not self.is_cartesian:
            return 1
        return max(1, round(float(np.diff(np.unique(self.ky)).max(initial=1))))
