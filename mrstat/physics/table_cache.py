"""Signal tables for one scan, built in the background while its readouts arrive."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from mrstat.compute.arrays import Integer
from mrstat.compute.parallel import in_background
from mrstat.compute.spline import Spline
from mrstat.physics.fat_correction import with_fat
from mrstat.physics.pool_correction import PoolCorrection, true_in_brain
from mrstat.physics.semisolid import Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.signal_table import Ranges, SignalTable, has_ripple, pool_of

_KEPT, _KEPT_CORRECTIONS = 6, 32
# Noise, of the signal, that is several times what a coarse table's error has beyond a fine one's.
_HIDES_COARSE, _HIDES_WITH_RIPPLE = 0.03, 0.01


class _Entry(NamedTuple):
    sequence: Sequence
    asked: tuple[Ranges, bool]
    table: Future[SignalTable]
    corrections: Callable[[Semisolid], Spline]


class TableCache:
    """Slices of one scan share their tables, and so do the scans of a batch."""

    def __init__(self) -> None:
        self._entries: deque[_Entry] = deque(maxlen=_KEPT)
        self._lock = threading.Lock()

    def prepare(
        self, sequence: Sequence, ranges: Ranges, noise: float = np.inf
    ) -> Future[SignalTable]:
        """Start building, unless a table in hand will serve. `noise` is over the signal."""
        return self._entry(sequence, ranges, noise).table

    def get(self, sequence: Sequence, ranges: Ranges, noise: float = np.inf) -> SignalTable:
        """The table for the sampled pulses of `sequence`."""
        whole, _, table, _ = self._entry(sequence, ranges, noise)
        if sequence.order is not None:
            return table.result().of_readouts(np.arange(whole.readouts.size) < sequence.order.size)
        wanted = np.pad(sequence.sampled, (0, len(whole) - len(sequence)))
        return table.result().of_readouts(wanted[whole.sampled])

    def correction(
        self, sequence: Sequence, ranges: Ranges, noise: float, semisolid: Semisolid
    ) -> Spline:
        """What that table's spline lacks for a pool with other constants."""
        return self._entry(sequence, ranges, noise).corrections(semisolid)

    def _entry(self, sequence: Sequence, ranges: Ranges, noise: float) -> _Entry:
        asked = ranges, _is_coarse(sequence, ranges, noise)
        first = int(sequence.sampled.argmax())  # what only leads up to it needs no basis functions
        with self._lock:
            for at, entry in enumerate(self._entries):
                fits = entry.asked == asked and entry.sequence.sampled.argmax() <= first
                goes_on = _goes_on(entry.sequence.order, sequence.order)
                if fits and goes_on and entry.sequence.starts_with(sequence):
                    del self._entries[at]
                    break
            else:
                whole = replace(sequence, sampled=np.arange(len(sequence)) >= first)
                whole = whole if sequence.order is None else sequence
                table = in_background(partial(_built, whole, *asked), "table")
                entry = _Entry(whole, asked, table, _corrections(table, whole, ranges))
            self._entries.append(entry)
        return entry


def _goes_on(order: Integer | None, first: Integer | None) -> bool:
    if order is None or first is None:
        return order is first
    return np.array_equal(order[: first.size], first)


def _built(sequence: Sequence, ranges: Ranges, coarse: bool) -> SignalTable:
    """Only a volume's trains have an `order`."""
    table = SignalTable.build(sequence, ranges, coarse)
    if np.ptp(ranges.get("pool", 0)):
        table = true_in_brain(table, sequence, pool_of(sequence, ranges))
    return table if sequence.order is None else with_fat(table, sequence)


def _corrections(
    table: Future[SignalTable], sequence: Sequence, ranges: Ranges
) -> Callable[[Semisolid], Spline]:
    correction = cache(lambda: PoolCorrection(table.result(), sequence, pool_of(sequence, ranges)))
    return lru_cache(_KEPT_CORRECTIONS)(lambda semisolid: correction()(semisolid))


def _is_coarse(sequence: Sequence, ranges: Ranges, noise: float) -> bool:
    """With a pool it is within 0.1 % in brain. Without one, only spoiled trains are costly."""
    hidden = noise > (_HIDES_WITH_RIPPLE if has_ripple(sequence, ranges) else _HIDES_COARSE)
    return any(ranges.get("pool", ())) or (hidden and sequence.is_spoiled_gradient_echo)
