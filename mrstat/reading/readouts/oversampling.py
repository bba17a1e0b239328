"""Readouts cropped to a smaller field of view."""

import functools

import numpy as np

from mrstat.compute.row_fft import Sums, fourier_sums, transformed
from mrstat.data.messages import Readout, changed
from mrstat.data.rows import Batch


@functools.lru_cache(4)
def _there_and_back(count: int, keep: int) -> tuple[Sums, Sums]:
    """To the `keep` middle voxels and back, which moves kx = 0 from count // 2 to keep // 2."""
    positions = np.fft.ifftshift(np.arange(keep) - keep // 2)
    recentring = np.exp(2j * np.pi * positions * (keep // 2 / keep - count // 2 / count))
    return fourier_sums(count, -positions, recentring / count), fourier_sums(keep, np.arange(keep))


def cropped(lines: Batch, field_of_view: float) -> list[Readout]:
    first, count = lines[0], lines[0].samples.shape[1]
    keep = round(count * field_of_view / first.field_of_view)
    if first.path is not None or not 2 <= keep < count or first.centre != count // 2:
        return lines
    samples = transformed(lines.samples, *_there_and_back(count, keep))
    return [
        changed(
            line,
            samples=own,
            centre=keep // 2,
            field_of_view=line.field_of_view * keep / count,
            dwell=line.dwell * count / keep,
            noise=line.noise and line.noise * (keep / count) ** 0.5,
        )
        for line, own in zip(lines, samples, strict=True)
    ]
