"""The MRD server: a thread for each connection."""

import contextlib
import gc
import logging
import socket
import threading

from threadpoolctl import threadpool_limits

from mrstat import heap
from mrstat.errors import InputError
from mrstat.inline.job import INTERNAL
from mrstat.inline.link import Link
from mrstat.inline.session import Service, Session
from mrstat.reading.mrd import wire

logger = logging.getLogger("mrstat")

MAX_CONNECTIONS = 16
_POLL = 0.2  # s between looks at the stop flag


def bound_socket(host: str, port: int, options: str) -> socket.socket:
    """`options` names those that chose the address."""
    claimed = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        claimed.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        claimed.bind((host, port))
    except (OSError, OverflowError) as error:
        claimed.close()
        raise InputError(
            f"Cannot listen on {host} port {port} ({error}). Choose another {options}."
        ) from None
    return claimed


class Server:
    def __init__(self, service: Service, host: str, port: int, idle_timeout: float) -> None:
        """Claims the address, so that a mistake shows at once, but does not listen yet."""
        self._service, self._idle_timeout = service, idle_timeout
        self._open: dict[threading.Thread, tuple[Link, Session]] = {}
        self._stopping = False
        self._socket = bound_socket(host, port, "--host or --port")

    def listen(self) -> int:
        """Returns the port."""
        self._socket.listen(MAX_CONNECTIONS)
        self._socket.settimeout(_POLL)
        self._service.ledger.accepting = True
        return int(self._socket.getsockname()[1])

    def stop(self) -> None:
        """Safe in a signal handler. `serve` returns when the scans in hand are done."""
        self._stopping = True

    def serve(self) -> None:
        self._service.archive.prune()
        with threadpool_limits(1):
            with self._socket:
                while not self._stopping:
                    with contextlib.suppress(TimeoutError, ConnectionError):
                        self._admit(self._socket.accept()[0])
            self._service.ledger.accepting = False
            still_open = self._open.copy()
            for link, session in still_open.values():
                if not session.has_scan:
                    link.stop_reading()
            if scans := sum(session.has_scan for _, session in still_open.values()):
                logger.warning(
                    f"Stopping after the scans in hand ({scans}). Signal again to stop at once."
                )
            for thread in still_open:
                while thread.is_alive():
                    thread.join(_POLL)  # a signal that another thread took is handled in between

    def _admit(self, connection: socket.socket) -> None:
        if len(self._open) >= MAX_CONNECTIONS:
            logger.warning(f"A connection was refused: {MAX_CONNECTIONS} are open.")
            with connection:
                link = Link(connection, _POLL)
                link.say("ERROR", f"The server has {MAX_CONNECTIONS} connections. Try again later.")
                link.send(wire.Close())
                link.finish()
            return
        link = Link(connection, self._idle_timeout)
        thread = threading.Thread(target=self._attend, args=(connection,), name="mrstat-session")
        self._open[thread] = link, Session(link, self._service)
        thread.start()

    def _attend(self, connection: socket.socket) -> None:
        link, session = self._open[threading.current_thread()]
        try:
            session.serve()
        except Exception as error:
            logger.exception("A connection failed.")
            link.drain()
            link.say("ERROR", f"{INTERNAL} ({type(error).__name__}). See the server's log.")
        finally:
            link.send(wire.Close())
            link.finish()
            connection.close()
            del self._open[threading.current_thread()]
        if session.has_scan:
            self._service.archive.prune()
            gc.collect()  # a failed scan's arrays hang in the cycles of its traceback
            heap.give_back()
