"""Writes each slice's maps as DICOM, as soon as they arrive."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from mrstat.formats.dicom import Study
from mrstat.formats.maps import Maps
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Protocol


@dataclass(frozen=True)
class Dicom(Gadget):
    consumes = (Protocol, Maps)
    produces = (Protocol, Maps)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        study = None
        for message in messages:
            if isinstance(message, Protocol):
                study = Study(message.header, message.train.expected, run.warn)
            elif isinstance(message, Maps) and study and run.folder:
                for image in study.images(message):
                    label = re.sub(r"\W", "_", image.RealWorldValueMappingSequence[0].LUTLabel)
                    folder = run.folder / "dicom" / f"{image.SeriesNumber}_{label}"
                    folder.mkdir(parents=True, exist_ok=True)
                    path = folder / f"{image.InstanceNumber:04d}.dcm"
                    image.save_as(path, enforce_file_format=True)
            yield message
