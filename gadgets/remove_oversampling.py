"""Crops each readout to the exported field of view."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrstat.data.messages import Protocol, Readout
from mrstat.data.rows import Batch, batched
from mrstat.pipeline.gadget import Gadget, Run
from mrstat.reading.readouts.oversampling import cropped


@dataclass(frozen=True)
class RemoveOversampling(Gadget):
    """An asymmetric echo is left as it is: cropping would smear its cut edge into the data.

    So is a readout with fewer samples than the matrix, which may be one with a wrong centre.
    """

    consumes = (Protocol, Readout)
    produces = (Protocol, Readout)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        wanted, matrix = np.inf, 0
        for message in batched(messages, run.needs_files):
            if isinstance(message, Protocol):
                wanted, matrix = message.layout.exported_field_of_view[1], message.layout.matrix[1]
            if isinstance(message, Batch):
                is_whole = message[0].samples.shape[1] >= matrix - 2
                yield from cropped(message, wanted) if is_whole else message
            else:
                yield message
