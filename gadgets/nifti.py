"""Writes the folder nifti when the scan has ended."""

from dataclasses import dataclass
from pathlib import Path

from mrstat.formats.header import Header
from mrstat.formats.maps import Maps
from mrstat.formats.nifti import write_bids
from mrstat.stream.collector import Collector
from mrstat.stream.gadget import Run


@dataclass(frozen=True)
class Nifti(Collector):
    def write(self, folder: Path, header: Header, slices: list[Maps], run: Run) -> None:
        write_bids(folder / "nifti", slices)
