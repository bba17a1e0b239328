"""Crops each readout to the exported field of view."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.arrays import Complex
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Protocol, Readout


@dataclass(frozen=True)
class RemoveOversampling(Gadget):
    """An asymmetric echo is left as it is: cropping would smear its cut edge into the data.

    So is a readout with fewer samples than the matrix, which may be one with a wrong centre.
    """

    consumes = (Protocol, Readout)
    produces = (Protocol, Readout)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        wanted, matrix = np.inf, 0
        for message in messages:
            if isinstance(message, Protocol):
                wanted, matrix = message.layout.exported_field_of_view[1], message.layout.matrix[1]
            if isinstance(message, Readout) and message.samples.shape[1] >= matrix - 2:
                message = _cropped(message, wanted)
            yield message


@functools.lru_cache(4)
def _recentring(count: int, keep: int) -> Complex:
    """(keep,) moves kx = 0 from sample count // 2 to keep // 2, in place of shifting arrays."""
    positions = np.fft.fftfreq(keep, 1 / keep)
    return np.exp(2j * np.pi * positions * (keep // 2 / keep - count // 2 / count)).astype(
        np.complex64
    )


def _cropped(line: Readout, field_of_view: float) -> Readout:
    count = line.samples.shape[1]
    keep = round(count * field_of_view / line.field_of_view)
    if line.path is not None or not 2 <= keep < count or line.centre != count // 2:
        return line
    profile = np.fft.ifft(line.samples)
    middle = np.concatenate([profile[:, : keep - keep // 2], profile[:, -(keep // 2) :]], axis=1)
    middle *= _recentring(count, keep)
    return replace(
        line,
        samples=np.fft.fft(middle),
        centre=keep // 2,
        field_of_view=line.field_of_view * keep / count,
        dwell=line.dwell * count / keep,
        noise=line.noise and line.noise * (keep / count) ** 0.5,
    )
