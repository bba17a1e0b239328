"""The server's side of one connection."""

import contextlib
import socket
import threading
import time
from collections.abc import Iterator

from mrstat.formats import wire

_QUIET, _LONGEST_DRAIN = 1.0, 60.0  # s


class Link:
    """Several threads may send. Once a send has failed, further ones are dropped."""

    def __init__(self, connection: socket.socket, timeout: float) -> None:
        connection.settimeout(timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._lock = connection, threading.Lock()
        self.broken = False
        self.gadgetron = False

    def messages(self) -> Iterator[tuple[object, bytes]]:
        with self._socket.makefile("rb") as file:
            yield from wire.read_messages(file.read)

    def send(self, message: object) -> None:
        with self._lock:
            try:
                if not self.broken:
                    self._socket.sendall(wire.encode(message))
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
        deadline = time.monotonic() + _LONGEST_DRAIN
        with contextlib.suppress(OSError):
            self._socket.settimeout(_QUIET)
            while self._socket.recv(2**20) and time.monotonic() < deadline:
                pass

    def stop_reading(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RD)
