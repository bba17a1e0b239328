"""Writes maps.png when the scan has ended."""

from dataclasses import dataclass
from pathlib import Path

from mrstat.data.header import Header
from mrstat.data.maps import Maps
from mrstat.pipeline.collector import Collector
from mrstat.pipeline.gadget import Run
from mrstat.writing.picture import write_picture


@dataclass(frozen=True)
class Picture(Collector):
    def write(self, folder: Path, header: Header, slices: list[Maps], run: Run) -> None:
        write_picture(folder / "maps.png", slices)
