"""Replays raw data into an MRD server, as a scanner would."""

import contextlib
import json
import logging
import socket
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ismrmrd
from ismrmrd import Acquisition

from mrstat.data.header import Header
from mrstat.errors import InputError
from mrstat.inline.job import INTERNAL
from mrstat.reading.mrd import wire
from mrstat.reading.mrd.flags import uses_pulse

logger = logging.getLogger("mrstat")

_CONNECT_TIMEOUT = 10.0  # s


def send_scan(
    scan: Iterator[Header | Acquisition],
    address: tuple[str, int],
    folder: Path,
    *,
    config: str,
    parameters: Mapping[str, str],
    real_time: bool,
) -> int:
    """Writes what comes back into `folder`, and returns the number of images."""
    header = next(scan, None)
    if not isinstance(header, Header):
        raise InputError("The scan does not start with a header. Convert it again.")
    waits = [tr / 1e3 for tr in header.numbers("sequenceParameters/TR")] if real_time else [0.0]
    if not waits:
        raise InputError("--real-time needs a TR in the header. Leave the option out.")
    opening = (
        wire.ConfigName(config),
        wire.HeaderXml(header.xml),
        wire.Text(json.dumps({"version": "1.1.0", "parameters": dict(parameters)})),
    )
    with _connected(address) as connection, ThreadPoolExecutor(1) as receiver:
        replies = receiver.submit(_receive, connection, folder)
        try:
            # If the server hangs up, its replies say why.
            with contextlib.suppress(ConnectionError):
                connection.sendall(b"".join(map(wire.encode, opening)))
                _send_lines(connection, scan, waits)
            return replies.result()
        finally:
            _hang_up(connection)


def _connected(address: tuple[str, int]) -> socket.socket:
    try:
        connection = socket.create_connection(address, _CONNECT_TIMEOUT)
    except (OSError, OverflowError) as error:
        raise ConnectionError(
            f"Cannot reach {address[0]} port {address[1]} ({error}). Start mrstat serve there."
        ) from None
    connection.settimeout(None)
    return connection


def _hang_up(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _send_lines(connection: socket.socket, scan: Iterator[object], waits: list[float]) -> None:
    due, pulses = time.monotonic(), 0
    for line in scan:
        if isinstance(line, Acquisition):
            if uses_pulse(line):
                due, pulses = due + waits[pulses % len(waits)], pulses + 1
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            connection.sendall(wire.encode(line))
    connection.sendall(wire.encode(wire.Close()))


def _receive(connection: socket.socket, folder: Path) -> int:
    errors, images, files, message = [], 0, 0, None
    try:
        with connection.makefile("rb") as stream:
            for message, _ in wire.read_messages(stream.read):
                if isinstance(message, wire.Image):
                    _store(message, folder / "images.h5")
                    images += 1
                elif isinstance(message, wire.DicomFile):
                    files += 1  # the server's own name for the file is not trusted as a path
                    (folder / "dicom").mkdir(exist_ok=True)
                    (folder / "dicom" / f"{files:05d}.dcm").write_bytes(message.content)
                elif isinstance(message, wire.Text | wire.Failure):
                    errors += _relay(message)
    except (InputError, ConnectionError):
        message = None
    finally:
        _hang_up(connection)  # so that the sending ends too
    if errors:
        raise (OSError if errors[0].startswith(INTERNAL) else InputError)(f"Server: {errors[0]}")
    if not isinstance(message, wire.Close):
        raise ConnectionError("The server's reply broke off before its end. See the server's log.")
    return images


def _relay(message: wire.Text | wire.Failure) -> list[str]:
    """Logs the server's text, or returns it if it is an error."""
    text = "".join(letter if letter.isprintable() else " " for letter in message.text).strip()
    severity, _, rest = text.partition(" ")
    if severity in ("ERROR", "CRITICAL"):
        return [rest.strip()]
    if isinstance(message, wire.Failure) or "] ERROR:" in text:  # Gadgetron's forms
        return [text]
    if severity == "WARNING":
        logger.warning(rest.strip())
    else:
        logger.info(rest.strip() if severity == "INFO" else text)
    return []


def _store(message: wire.Image, path: Path) -> None:
    image = ismrmrd.Image(message.head, message.meta)
    image.data[:] = message.pixels
    with ismrmrd.Dataset(str(path)) as file:
        file.append_image(f"image_{message.head.image_series_index}", image)
