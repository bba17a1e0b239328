"""The server's side of one connection."""

import contextlib
import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from mrstat.reading.mrd import wire

_QUIET, _LONGEST_DRAIN = 1.0, 60.0  # s


class Link:
    """Sends from a thread of its own, so that a client who does not read holds up no saving.

    Once a send has failed, further ones are dropped.
    """

    def __init__(self, connection: socket.socket, timeout: float) -> None:
        connection.settimeout(timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._sender = connection, ThreadPoolExecutor(1, "mrstat-link")
        self.broken = False
        self.gadgetron = False

    def messages(self) -> Iterator[tuple[object, bytes]]:
        with self._socket.makefile("rb") as file:
            yield from wire.read_messages(file.read)

    def send(self, message: object) -> None:
        self._sender.submit(self._write, wire.encode(message))

    def flush(self) -> None:
        self._sender.submit(lambda: None).result()

    def finish(self) -> None:
        """Waits for what is still to be sent."""
        self._sender.shutdown()

    def _write(self, data: bytes) -> None:
        try:
            if not self.broken:
                self._socket.sendall(data)
        except OSError:
            self.broken = True

    def say(self, severity: str, text: str) -> None:
        """In the convention of python-ismrmrd-server. Gadgetron's client adds no newline."""
        if not self.gadgetron:
            self.send(wire.Text(f"{severity:8} {text}\n"))
        elif severity == "ERROR":
            self.send(wire.Failure(f"mrstat: {text}"))

    def drain(self) -> None:
        """Read until the client falls quiet: closing on unread input would lose our reply."""
        self.flush()  # under the usual timeout
        deadline = time.monotonic() + _LONGEST_DRAIN
        with contextlib.suppress(OSError):
            self._socket.settimeout(_QUIET)
            while self._socket.recv(2**20) and time.monotonic() < deadline:
                pass

    def stop_reading(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RD)
