"""Writes report.html when the scan has ended."""

from dataclasses import dataclass
from pathlib import Path

from mrstat.formats.header import Header
from mrstat.formats.maps import Maps
from mrstat.formats.report import report_page
from mrstat.stream.collector import Collector
from mrstat.stream.gadget import Run


@dataclass(frozen=True)
class Report(Collector):
    def write(self, folder: Path, header: Header, slices: list[Maps], run: Run) -> None:
        (folder / "report.html").write_text(report_page(header, slices, run.record), "utf-8")
