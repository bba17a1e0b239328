"""Writes maps.png when the scan has ended."""

from dataclasses import dataclass
from pathlib import Path

from mrstat.formats.header import Header
from mrstat.formats.maps import Maps
from mrstat.formats.picture import write_picture
from mrstat.stream.collector import Collector
from mrstat.stream.gadget import Run


@dataclass(frozen=True)
class Picture(Collector):
    def write(self, folder: Path, header: Header, slices: list[Maps], run: Run) -> None:
        write_picture(folder / "maps.png", slices)
