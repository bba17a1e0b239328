"""A slice's samples and trajectory, corrected for what the gradients really did."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.data.messages import KSpace
from mrstat.preprocessing.alignment.echo_shift import echo_shift, shifted
from mrstat.preprocessing.alignment.gradient_delay import delay_matrix, spokes

_SLIGHT = 1.0  # samples. The phase of the coils' sensitivities holds such a shift exactly.
_BY_CONTRAST = 0.2  # samples by which estimates differ anyway. The fit finds what is left.


@dataclass(frozen=True)
class EchoShift:
    found: float
    """Samples along rising kx."""
    corrected: float
    opposed: float
    """What is taken out of rising lines besides, and put into falling ones."""

    @classmethod
    def of(cls, kspace: KSpace) -> Self:
        trajectory, falling = kspace.trajectory, falling_lines(kspace)
        centre = int(np.abs(trajectory.kx[0]).argmin())
        parts = [falling == 0, falling == 1] if np.ptp(falling) else [slice(None)]
        shifts = [echo_shift(kspace.first_echo[part], centre) for part in parts]
        found, opposed = float(np.mean(shifts)), (shifts[0] - shifts[-1]) / 2
        # Shifting would smear the cut edge of an asymmetric echo.
        whole = trajectory.shape[1] == kspace.geometry.shape[1]
        corrected = found if whole and abs(found) > _SLIGHT else 0.0
        return cls(found, corrected, opposed if abs(opposed) > _BY_CONTRAST else 0.0)

    def applied(self, kspace: KSpace) -> KSpace:
        if not (self.corrected or self.opposed):
            return kspace
        time = kspace.trajectory.time  # each sample now holds what came that much later
        time = time + self.corrected * (time[:, 1:2] - time[:, :1])
        samples = shifted(
            kspace.samples, self.corrected + self.opposed * (1 - 2 * falling_lines(kspace))
        )
        return replace(kspace, samples=samples, trajectory=replace(kspace.trajectory, time=time))

    @property
    def record(self) -> dict[str, object]:
        return {
            "echo_shift_samples": round(self.found, 3),
            "opposed_shift_samples": round(self.opposed, 3),
            "resampled": bool(self.corrected or self.opposed),
        }


def falling_lines(kspace: KSpace) -> Integer:
    """(readout,) 1 if it was read towards falling kx, else 0."""
    steps = np.diff(kspace.trajectory.time[:, :2])[:, 0]
    return np.broadcast_to(steps < 0, len(kspace.samples)).astype(int)


@dataclass(frozen=True, eq=False)
class GradientDelay:
    moves: Real | None
    """(readout, 2) steps of k by which each spoke lies off its place, if any does."""
    record: dict[str, object]

    @classmethod
    def of(cls, kspace: KSpace) -> Self:
        if (steps := spokes(k := kspace.trajectory.points)) is None:
            return cls(None, {})
        samples, sequence, own = kspace.first_echo, kspace.sequence, np.arange(len(k))
        if (kz := kspace.trajectory.kz) is not None:  # the central partition is a slice of its own
            own = np.flatnonzero(kz == 0)
            samples, sequence = samples[own], replace(sequence, order=sequence.readouts[own])
        matrix = delay_matrix(samples, k[own], steps[own], sequence)
        late = 0 - matrix.ravel()[[0, 3, 1]]  # a gradient that is late has not come as far
        dwell = float(np.diff(kspace.trajectory.time[0, :2])[0])
        record: dict[str, object] = {
            f"gradient_delay_{unit}": dict(zip(("read", "phase", "cross"), values, strict=True))
            for unit, scale in (("samples", 1), ("us", dwell * 1e6))
            for values in [np.round(late * scale, 3).tolist()]
        }
        return cls(steps @ matrix if matrix.any() else None, record)

    def applied(self, kspace: KSpace) -> KSpace:
        if self.moves is None:
            return kspace
        given, (x, y) = kspace.trajectory, self.moves.T[..., None]
        return replace(kspace, trajectory=replace(given, kx=given.kx + x, ky=given.ky + y))


def correction_of(kspace: KSpace) -> EchoShift | GradientDelay:
    return (EchoShift if kspace.trajectory.is_cartesian else GradientDelay).of(kspace)
