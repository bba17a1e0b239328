"""Sends the scan's DICOM images to a PACS by C-STORE, once the scan has ended."""

import importlib.util
import time
from collections.abc import Iterator
from dataclasses import dataclass

from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage

from mrstat.stream.gadget import Gadget, Run, require


@dataclass(frozen=True)
class Pacs(Gadget):
    """A PACS that is down is a warning, not an error: the files of the gadget `dicom` remain."""

    host: str
    port: int = 104
    called_ae: str = "ANY-SCP"
    calling_ae: str = "MRSTAT"
    attempts: int = 3
    wait_s: float = 2.0
    """Before the second attempt. It doubles after each."""
    timeout_s: float = 10.0

    consumes = (Dataset,)
    produces = (Dataset,)

    def __post_init__(self) -> None:
        require(bool(importlib.util.find_spec("pynetdicom")), "install mrstat with its extra pacs.")
        require(bool(self.host) and 0 < self.port < 65536, "give a host, and a port of 1 to 65535.")
        for title in (self.called_ae, self.calling_ae):
            valid = title.isascii() and title.isprintable() and "\\" not in title
            require(
                valid and bool(title.strip()) and len(title) <= 16, f"{title!r} is no AE title."
            )
        require(1 <= self.attempts <= 10, "attempts must be 1 to 10.")
        require(self.wait_s >= 0 and self.timeout_s > 0, "wait_s and timeout_s must be positive.")

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        images = []
        for message in messages:
            if isinstance(message, Dataset):
                images.append(message)
            yield message
        unsent = images
        with run.waiting():
            for attempt in range(self.attempts):
                if unsent:
                    time.sleep(self.wait_s * 2 ** (attempt - 1) if attempt else 0)
                    unsent = self._store(unsent)
        run.record["pacs"] = {"sent": len(images) - len(unsent), "unsent": len(unsent)}
        if unsent:
            kept = "They are kept in the result's dicom folder." if run.folder else "None is saved."
            run.warn(
                f"The PACS at {self.host} port {self.port} did not take {len(unsent)} of "
                f"{len(images)} images. {kept}"
            )

    def _store(self, images: list[Dataset]) -> list[Dataset]:
        """Returns those that were not stored."""
        from pynetdicom import AE
        from pynetdicom.status import code_to_category

        entity = AE(self.calling_ae)
        entity.add_requested_context(
            MRImageStorage, [ExplicitVRLittleEndian, ImplicitVRLittleEndian]
        )
        entity.connection_timeout = entity.acse_timeout = self.timeout_s
        entity.dimse_timeout = entity.network_timeout = self.timeout_s
        try:
            association = entity.associate(self.host, self.port, ae_title=self.called_ae)
        except OSError:  # the host name does not resolve
            return images

        def stored(image: Dataset) -> bool:
            try:
                status = association.send_c_store(image).get("Status")
            except (RuntimeError, ValueError):  # no association, or it was lost
                return False
            return status is not None and code_to_category(status) in ("Success", "Warning")

        try:
            return [image for image in images if not stored(image)]
        finally:
            association.release()
