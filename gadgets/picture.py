"""Writes maps.png when the scan has ended."""

from collections.abc import Iterator
from dataclasses import dataclass

from mrstat.formats.maps import Maps
from mrstat.formats.picture import write_picture
from mrstat.stream.gadget import Gadget, Run


@dataclass(frozen=True)
class Picture(Gadget):
    consumes = (Maps,)
    produces = (Maps,)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        slices = []
        for message in messages:
            if isinstance(message, Maps):
                slices.append(message)
            yield message
        if slices:
            slices.sort(key=lambda maps: (maps.repeat, maps.slice))
            run.write(lambda folder: write_picture(folder / "maps.png", slices))
