"""mrstat as an external gadget: `python -m gadgetron PORT mrstat.gadgetron reconstruct`.

The `gadgetron` package connects, and reads the configuration and the header. From there its socket
is read with mrstat's own reader, because the package's spins for ever if Gadgetron vanishes, takes
an unknown message for the end of the scan, and has no way to report an error.
"""

import os
from pathlib import Path
from typing import Any

from mrstat.inline.archive import Archive
from mrstat.inline.link import Link
from mrstat.inline.request import Defaults
from mrstat.inline.session import Service, Session
from mrstat.reading.mrd import wire
from mrstat.reading.options import Options

__all__ = ["reconstruct"]

_IDLE_TIMEOUT = 3600.0  # s


def reconstruct(connection: Any) -> None:
    """Serve one `gadgetron.external.Connection`. The package sends the close when this returns."""
    link = Link(connection.socket.socket, _IDLE_TIMEOUT)
    link.gadgetron = True
    try:
        root = Path(os.environ.get("MRSTAT_OUTPUT") or Path.home() / "mrstat-scans")
        archive = Archive(root, float(os.environ.get("MRSTAT_KEEP_DAYS") or Archive.keep_days))
        defaults = Defaults(options=Options.of(os.environ.get("MRSTAT_SEQUENCE") or None))
        session = Session(link, Service(archive, defaults))
        config = connection.raw_bytes.config.decode(errors="replace")
        session.serve([wire.ConfigText(config), wire.HeaderXml(connection.raw_bytes.header)])
    except Exception as error:
        link.say("ERROR", f"{type(error).__name__}: {error}")
        link.drain()
        raise
    finally:
        link.finish()
    archive.prune()
    if not session.done or link.broken:
        raise SystemExit(1)
