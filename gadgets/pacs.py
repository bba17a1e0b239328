"""Sends the scan's DICOM images to a PACS by C-STORE, once they are saved."""

import importlib.util
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydicom import Dataset
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage

from mrstat.pipeline.gadget import Gadget, Run, require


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
        run.record["pacs"] = {"sent": 0, "unsent": len(images)}
        run.after_saving(partial(self._deliver, images, run))

    def _deliver(self, images: list[Dataset], run: Run) -> None:
        unsent, failure = self.send(images)
        run.record["pacs"] = {"sent": len(images) - unsent, "unsent": unsent}
        if unsent:
            kept = "They are kept in the result's dicom folder. Send them with mrstat resend."
            run.warn(f"{failure} {kept if run.folder else 'None is saved.'}")

    def send(self, images: list[Dataset]) -> tuple[int, str]:
        """How many were not stored, and a sentence on why."""
        unsent, cause = images, ""
        for attempt in range(self.attempts):
            if unsent:
                time.sleep(self.wait_s * 2 ** (attempt - 1) if attempt else 0)
                unsent, cause = self._store(unsent)
        return len(unsent), (
            f"The PACS at {self.host} port {self.port} did not take {len(unsent)} of "
            f"{len(images)} images: {cause}."
        )

    def _store(self, images: list[Dataset]) -> tuple[list[Dataset], str]:
        """Returns those that were not stored, and why the first was not."""
        from pynetdicom import AE, evt

        entity = AE(self.calling_ae)
        entity.add_requested_context(
            MRImageStorage, [ExplicitVRLittleEndian, ImplicitVRLittleEndian]
        )
        entity.connection_timeout = entity.acse_timeout = self.timeout_s
        entity.dimse_timeout = entity.network_timeout = self.timeout_s
        opened: list[object] = []
        start = time.monotonic()
        try:
            association = entity.associate(
                self.host,
                self.port,
                ae_title=self.called_ae,
                evt_handlers=[(evt.EVT_CONN_OPEN, opened.append)],
            )
        except (OSError, ValueError) as error:
            return images, f"its host name cannot be resolved ({error})"
        if not opened:
            return images, "it cannot be reached, so it is down or its address is wrong"
        if association.is_rejected:
            return images, (
                f"it rejected the call from {self.calling_ae} to {self.called_ae} "
                f"({association.acceptor.primitive.reason_str})"  # type: ignore[union-attr]
            )
        if not association.is_established:
            refused = association.rejected_contexts
            return images, "it takes no MR images" if refused else self._silence(start)
        try:
            faults = [self._fault(association, image) for image in images]
        finally:
            association.release()
        unsent = [image for image, fault in zip(images, faults, strict=True) if fault]
        return unsent, next(filter(None, faults), "")

    def _fault(self, association: Any, image: Dataset) -> str:
        """Sends one image. Empty if it was stored."""
        from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS, code_to_category

        start = time.monotonic()
        try:
            status = association.send_c_store(image).get("Status")
        except RuntimeError:  # the association was lost
            status = None
        except (ValueError, AttributeError) as error:
            return f"an image cannot be sent ({error})"
        if status is None:
            return self._silence(start)
        if code_to_category(status) in ("Success", "Warning"):
            return ""
        meaning = STORAGE_SERVICE_CLASS_STATUS.get(status, ("", "unknown"))[1]
        return f"it answered with status {status:04X} ({meaning})"

    def _silence(self, start: float) -> str:
        if time.monotonic() - start < 0.9 * self.timeout_s:
            return "it broke off the connection"
        return f"it gave no answer within {self.timeout_s:g} s"
