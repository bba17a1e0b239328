"""The base of gadgets that write one file for the whole scan."""

from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path

from mrstat.data.header import Header
from mrstat.data.maps import Maps
from mrstat.data.messages import Protocol
from mrstat.pipeline.gadget import Gadget, Run


class Collector(Gadget):
    consumes = (Protocol, Maps)
    produces = (Protocol, Maps)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        slices, header = [], None
        for message in messages:
            if isinstance(message, Protocol):
                header = message.header
            elif isinstance(message, Maps) and run.folder:
                slices.append(message)
            yield message
        if slices and (known := header):
            slices.sort(key=lambda maps: (maps.repeat, maps.slice))
            run.write(lambda folder: self.write(folder, known, slices, run))

    @abstractmethod
    def write(self, folder: Path, header: Header, slices: list[Maps], run: Run) -> None:
        """Called once, when the scan has ended."""
