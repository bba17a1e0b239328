"""MRD byte streams as files, the server's saved raw data among them.

Saved raw data is the client's own bytes, with one text message added after the header that gives
the format version. Such a file may end anywhere, because the link or the server may have died.
"""

import json
from collections.abc import Iterator

from ismrmrd import Acquisition

from mrstat.errors import InputError, Warn
from mrstat.formats import wire
from mrstat.formats.header import Header

FORMAT_VERSION = 1
_KEY = "mrstat_raw_format"
MARKER = wire.encode(wire.Text(json.dumps({_KEY: FORMAT_VERSION})))


def looks_like_stream(start: bytes) -> bool:
    """By its first two bytes: a config, a header or a text."""
    return start[:2] in (b"\1\0", b"\2\0", b"\3\0", b"\5\0")


def read_stream(read: wire.Read, warn: Warn) -> Iterator[Header | Acquisition]:
    saved_by_server, message = False, None
    try:
        for message, _ in wire.read_messages(read):
            if isinstance(message, wire.HeaderXml):
                yield Header(message.xml)
            elif isinstance(message, Acquisition):
                yield message
            elif isinstance(message, wire.Undecodable):
                raise InputError(message.reason)
            elif isinstance(message, wire.Text) and message.text.startswith(f'{{"{_KEY}"'):
                saved_by_server = True
                if wire.encode(message) != MARKER:
                    raise InputError("A later mrstat saved this raw data. Upgrade mrstat.")
    except wire.CutStreamError:
        if not saved_by_server:
            raise
    if not isinstance(message, wire.Close):
        warn("The stream ends with no close message, so the scan may be incomplete.")
