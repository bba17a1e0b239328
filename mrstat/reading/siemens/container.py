"""The bytes of a .dat file. They are read forwards only, so a pipe serves as well as a file.

A measurement is a protocol and then packets, the last of which is marked as the end. A VB file is
one measurement, and repeats a line's 128-byte head before each channel. A VD file (also VE and XA)
opens with a directory of measurements; a line has one 192-byte head, and 32 bytes for each channel.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from mrstat.compute.arrays import Complex
from mrstat.data import limits
from mrstat.errors import InputError
from mrstat.reading.siemens.protocol import Protocol

START_BYTES = 12
"""That tell a .dat file from others."""

_FIELDS: dict[str, tuple[Any, int, int]] = {  # type, offset in VB, offset in VD
    "length": ("<u4", 0, 0),
    "measurement": ("<u4", 4, 4),
    "counter": ("<u4", 8, 8),
    "stamp": ("<u4", 12, 12),
    "physiology_stamp": ("<u4", 16, 16),
    "mask": ("<u8", 20, 40),
    "samples": ("<u2", 28, 48),
    "channels": ("<u2", 30, 50),
    "loops": (("<u2", 14), 32, 52),
    "discard": (("<u2", 2), 60, 80),
    "centre_sample": ("<u2", 64, 84),
    "coil_selection": ("<u2", 66, 86),
    "since_pulse": ("<i4", 72, 92),
    "centre_lines": (("<u2", 2), 76, 96),
    "free": (("<u2", 4), 80, 128),
    "position": (("<f4", 3), 96, 100),
    "quaternion": (("<f4", 4), 108, 112),
}
_END, _SYNC = 1 << 0, 1 << 5
_LENGTH = 2**25 - 1  # the higher bits are flags
_END_SAMPLES = 16  # at most, in the packet that ends a measurement
_MEASUREMENTS = _BUFFERS = 64
_ENTRY = struct.Struct("<8xQ136x")  # its length field is 0 in files that were caught as a stream
_BUFFER = re.compile(rb"(\w{1,64})\0(.{4})", re.DOTALL)
_ALIGNMENT = 512  # of a measurement's end
_BLOCK = 2**20


@dataclass(frozen=True)
class _Layout:
    head: np.dtype[np.void]
    shared_bytes: int
    """Of a line, before its channels."""
    channel_bytes: int
    """Before a channel's samples."""
    channel_id: int
    """The offset within those."""


def _head(column: int, size: int, table: tuple[Any, int]) -> np.dtype[np.void]:
    fields = {name: (kind, offsets[column]) for name, (kind, *offsets) in _FIELDS.items()}
    kinds, offsets = zip(*fields.values(), table, strict=True)
    names = [*fields, "table"]
    return np.dtype({"names": names, "formats": kinds, "offsets": offsets, "itemsize": size})


_VB = _Layout(_head(0, 128, (("<u2", 1), 126)), 0, 128, 124)
_VD = _Layout(_head(1, 192, (("<i4", 3), 24)), 192, 32, 24)


@dataclass(frozen=True, eq=False)
class Line:
    head: np.void
    """`_FIELDS`, and the `table` position, which ends with z."""
    channels: list[int]
    samples: Complex
    """(channel, sample)"""


def looks_like_siemens(start: bytes) -> bool:
    return _layout(start) is not None


def _layout(start: bytes) -> _Layout | None:
    if len(start) < START_BYTES:
        return None
    size, count, name = struct.unpack_from("<II4s", start)
    if name.isalpha():
        return _VB if 0 < count <= _BUFFERS else None
    return _VD if size < 10000 and 0 < count <= _MEASUREMENTS else None


class Container:
    """`start` is what was already read of `file`."""

    def __init__(self, start: bytes, file: BinaryIO, name: str) -> None:
        self._waiting, self._file, self._name, self._position = start, file, name, 0
        self._layout = _layout(start) or _VD
        self.is_vb = self._layout is _VB
        self.offsets = [0]
        """Of the measurements."""
        if not self.is_vb:
            _, count = struct.unpack("<II", self._read(8))
            entries = _ENTRY.iter_unpack(self._read(count * _ENTRY.size))
            self.offsets = [offset for (offset,) in entries]

    def protocol(self, number: int) -> Protocol:
        """Go on to this measurement."""
        if self.offsets[number] < self._position:
            raise self._damaged("its measurements overlap")
        self._skip(self.offsets[number] - self._position)
        size, count = struct.unpack("<II", self._read(8))
        if not (8 <= size <= limits.SIEMENS_PROTOCOL_BYTES and 0 < count <= _BUFFERS):
            raise self._damaged(f"a protocol claims {size} bytes in {count} parts")
        text, buffers, stop = self._read(size - 8), {}, 0
        for _ in range(count):
            match = _BUFFER.match(text, stop)
            if not match or (stop := match.end() + int.from_bytes(match[2], "little")) > len(text):
                raise self._damaged("a protocol is broken")
            buffers[match[1]] = text[match.end() : stop]
        return Protocol(buffers)

    def lines(self, number: int) -> Iterator[Line]:
        """Of the measurement whose protocol was just read. Physiology is passed over."""
        size, following = self._layout.head.itemsize, self.offsets[number + 1 :]
        measurement = None
        # The last measurement must reach its end mark: nothing else shows a cut between lines.
        while not following or self._position + size <= following[0]:
            start = self._read(size)
            head = np.frombuffer(start, self._layout.head)[0]
            mask, length = int(head["mask"]), int(head["length"]) & _LENGTH
            if mask & _END:
                if head["samples"] > _END_SAMPLES and not following and self._goes_on(head):
                    raise self._damaged("it goes on after the mark of its end")
                return
            if mask & _SYNC:
                if length < size:
                    raise self._damaged(f"a packet claims {length} bytes")
                self._skip(length - size)
                continue
            if measurement not in (None, head["measurement"]):
                raise self._damaged("a line does not belong to its measurement")
            measurement = head["measurement"]
            yield self._line(head, start)

    def _line(self, head: np.void, start: bytes) -> Line:
        """Its size comes from the counts, because `length` may cover several lines."""
        layout, channels, samples = self._layout, int(head["channels"]), int(head["samples"])
        if not (0 < channels <= limits.CHANNELS and 0 < samples <= limits.SAMPLES):
            raise self._damaged(
                f"a line claims {channels} channels of {samples} samples, where the limits are "
                f"{limits.CHANNELS} and {limits.SAMPLES}"
            )
        body = start[layout.shared_bytes :]
        body += self._read(channels * (layout.channel_bytes + 8 * samples) - len(body))
        rows = np.frombuffer(body, np.uint8).reshape(channels, -1)
        numbers = rows.view("<u2")[:, layout.channel_id // 2].tolist()
        return Line(head, numbers, rows[:, layout.channel_bytes :].view("<c8").copy())

    def _goes_on(self, head: np.void) -> bool:
        """Whether more follows than this packet's own samples and the padding."""
        own = int(head["channels"]) * (self._layout.channel_bytes + 8 * int(head["samples"]))
        most = min(own, _BLOCK) + 2 * _ALIGNMENT
        return len(self._file.read(most + 1)) > most

    def _read(self, count: int) -> bytes:
        data, self._waiting = self._waiting[:count], self._waiting[count:]
        try:
            data += self._file.read(count - len(data))
        except OSError as error:
            raise self._damaged(str(error)) from None
        self._position += len(data)
        if len(data) < count:
            raise self._damaged("it stops before the end of the scan")
        return data

    def _skip(self, count: int) -> None:
        for done in range(0, count, _BLOCK):
            self._read(min(_BLOCK, count - done))

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self._name} is a truncated or damaged Siemens file: {cause} (at byte "
            f"{self._position}). Copy it again, or export it again from the scanner."
        )
