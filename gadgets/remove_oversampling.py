"""Crops each readout to the exported field of view."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Protocol, Readout


@dataclass(frozen=True)
class RemoveOversampling(Gadget):
    """An asymmetric echo is left as it is: cropping would smear its cut edge into the data."""

    consumes = (Protocol, Readout)
    produces = (Protocol, Readout)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        wanted = np.inf
        for message in messages:
            if isinstance(message, Protocol):
                wanted = message.layout.exported_field_of_view[1]
            yield _cropped(message, wanted) if isinstance(message, Readout) else message


def _cropped(line: Readout, field_of_view: float) -> Readout:
    count = line.samples.shape[1]
    keep = round(count * field_of_view / line.field_of_view)
    if not 2 <= keep < count or line.centre != count // 2:
        return line
    profile = scipy.fft.ifft(scipy.fft.ifftshift(line.samples, 1))
    middle = np.concatenate([profile[:, : keep - keep // 2], profile[:, -(keep // 2) :]], axis=1)
    return replace(
        line,
        samples=scipy.fft.fftshift(scipy.fft.fft(middle), 1),
        centre=keep // 2,
        field_of_view=line.field_of_view * keep / count,
        dwell=line.dwell * count / keep,
        noise=line.noise and line.noise * (keep / count) ** 0.5,
    )
