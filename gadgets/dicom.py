"""Makes each slice's maps into DICOM images, writes them, and passes them on."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pydicom import Dataset

from mrstat.formats.dicom import Study
from mrstat.formats.maps import Maps
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Protocol


@dataclass(frozen=True)
class Dicom(Gadget):
    consumes = (Protocol, Maps)
    produces = (Protocol, Maps, Dataset)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        study = None
        for message in messages:
            yield message
            if isinstance(message, Protocol):
                study = Study(message.header, message.train.expected, run.warn)
            elif isinstance(message, Maps) and study:
                for image in study.images(message):
                    run.write(partial(_save, image))
                    yield image


def _save(image: Dataset, root: Path) -> None:
    label = re.sub(r"\W", "_", image.RealWorldValueMappingSequence[0].LUTLabel)
    folder = root / "dicom" / f"{image.SeriesNumber}_{label}"
    folder.mkdir(parents=True, exist_ok=True)
    image.save_as(folder / f"{image.InstanceNumber:04d}.dcm", enforce_file_format=True)
