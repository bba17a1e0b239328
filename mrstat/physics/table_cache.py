"""Signal tables for one scan, built in the background while its readouts arrive."""

import threading
from collections import deque
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mrstat.compute.parallel import in_background
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import Ranges, SignalTable

_KEPT = 4


class _Entry(NamedTuple):
    sequence: Sequence
    asked: tuple[Ranges, bool]
    table: Future[SignalTable]


class TableCache:
    """Slices of one scan share their tables, and so do the scans of a batch."""

    def __init__(self) -> None:
        self._entries: deque[_Entry] = deque(maxlen=_KEPT)
        self._lock = threading.Lock()

    def prepare(
        self, sequence: Sequence, ranges: Ranges, noisy: bool = True
    ) -> Future[SignalTable]:
        """Start building, unless a table in hand will serve. Most data are `noisy`."""
        return self._entry(sequence, ranges, noisy).table

    def get(self, sequence: Sequence, ranges: Ranges, noisy: bool = True) -> SignalTable:
        """The table for the sampled pulses of `sequence`."""
        whole, _, table = self._entry(sequence, ranges, noisy)
        wanted = np.pad(sequence.sampled, (0, len(whole) - len(sequence)))
        return table.result().of_readouts(wanted[whole.sampled])

    def _entry(self, sequence: Sequence, ranges: Ranges, noisy: bool) -> _Entry:
        asked = ranges, _is_coarse(sequence, ranges, noisy)
        first = int(sequence.sampled.argmax())  # what only leads up to it needs no basis functions
        with self._lock:
            for at, entry in enumerate(self._entries):
                fits = entry.asked == asked and entry.sequence.sampled.argmax() <= first
                if fits and entry.sequence.starts_with(sequence):
                    del self._entries[at]
                    break
            else:
                whole = replace(sequence, sampled=np.arange(len(sequence)) >= first)
                table = in_background(partial(SignalTable.build, whole, *asked), "table")
                entry = _Entry(whole, asked, table)
            self._entries.append(entry)
        return entry


def _is_coarse(sequence: Sequence, ranges: Ranges, noisy: bool) -> bool:
    """A pool's own constants are no better known. Without one, only spoiled trains are costly."""
    return any(ranges.get("pool", ())) or (noisy and sequence.is_spoiled_gradient_echo)
