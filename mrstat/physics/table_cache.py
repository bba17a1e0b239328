"""Signal tables for one scan, built in the background while its readouts arrive."""

import threading
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from mrstat.physics.sequence import Sequence
from mrstat.physics.table import Ranges, SignalTable


class TableCache:
    """Holds the latest table. Slices of one scan share it; nothing outlives the scan."""

    def __init__(self) -> None:
        self._key: tuple[Sequence, Ranges] | None = None
        self._table: Future[SignalTable] = Future()

    def prepare(self, sequence: Sequence, ranges: Ranges) -> None:
        """Start building, unless the table in hand will serve."""
        if self._key and self._key[0].starts_with(sequence) and self._key[1] == ranges:
            return
        whole = replace(sequence, sampled=np.ones(len(sequence), bool))
        table: Future[SignalTable] = Future()
        self._key, self._table = (whole, ranges), table

        def build() -> None:
            try:
                table.set_result(SignalTable.build(whole, ranges))
            except BaseException as error:
                table.set_exception(error)

        # A daemon, so that a scan that is refused does not wait for its table.
        threading.Thread(target=build, name="mrstat-table", daemon=True).start()

    def get(self, sequence: Sequence, ranges: Ranges) -> SignalTable:
        """The table for the sampled pulses of `sequence`."""
        self.prepare(sequence, ranges)
        table = self._table.result()
        return table.of_readouts(np.pad(sequence.sampled, (0, len(table.basis) - len(sequence))))
