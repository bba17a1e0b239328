"""The MRD streaming protocol. Every message is a little-endian 16-bit id and then its payload.

There is no overall length, so an unknown id cannot be skipped and ends the stream. The `ismrmrd`
package's own reader is not used: it allocates whatever a header claims, accepts some cut messages,
and knows neither queries nor compression.
"""

import ctypes
import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ismrmrd import Acquisition, AcquisitionHeader, ImageHeader, WaveformHeader
from numpy.typing import NDArray

from mrstat.compute.arrays import Real
from mrstat.data import limits
from mrstat.errors import InputError

Read = Callable[[int], bytes]
"""Returns at most that many bytes, and none only at the end of the stream."""

PIXEL_TYPES = {1: "<u2", 2: "<i2", 3: "<u4", 4: "<i4", 5: "<f4", 6: "<f8", 7: "<c8", 8: "<c16"}
_ZFP, _NHLBI = 1 << 52, 1 << 53  # acquisition flags 53 and 54
_NAME_BYTES = 1024


class CutStreamError(InputError):
    """The stream ended inside a message."""


@dataclass(frozen=True)
class ConfigName:
    text: str


@dataclass(frozen=True)
class ConfigText:
    text: str


@dataclass(frozen=True)
class HeaderXml:
    xml: bytes


@dataclass(frozen=True)
class Close:
    pass


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Query:
    correlation: int
    text: str


@dataclass(frozen=True)
class Response:
    correlation: int
    text: str


@dataclass(frozen=True)
class Failure:
    """An external gadget's error, which only Gadgetron understands."""

    text: str


@dataclass(frozen=True)
class DicomFile:
    content: bytes
    name: str


@dataclass(frozen=True, eq=False)
class Image:
    head: ImageHeader
    meta: str
    pixels: NDArray[Any]
    """(channel, z, y, x)"""


@dataclass(frozen=True)
class Ignored:
    """A waveform or an array."""


@dataclass(frozen=True)
class Undecodable:
    """An acquisition that cannot be read, though the stream goes on."""

    reason: str


def read_messages(read: Read) -> Iterator[tuple[object, bytes]]:
    """Each message with the bytes that held it, up to `Close` or the end of the stream."""
    while first := read(1):
        source = _Source(read, first)
        kind = first[0] + 256 * source.take(1)[0]
        if kind not in _READERS:
            raise InputError(
                f"The stream has a message of the unknown id {kind}. Send plain ISMRMRD "
                "acquisitions, not buffers or buckets."
            )
        message = _READERS[kind](source)
        yield message, b"".join(source.taken)
        if isinstance(message, Close):
            return


def encode(message: object) -> bytes:
    match message:
        case ConfigName(text):
            return struct.pack(f"<H{_NAME_BYTES}s", 1, text.encode()[: _NAME_BYTES - 1])
        case ConfigText(text):
            return b"\2\0" + _sized("<I", text)
        case HeaderXml(xml):
            return b"\3\0" + _sized("<I", xml)
        case Close():
            return b"\4\0"
        case Text(text):
            return b"\5\0" + _sized("<I", text)
        case Query(correlation, text):
            return struct.pack("<HQQ", 6, 0, correlation) + _sized("<Q", text)
        case Response(correlation, text):
            return struct.pack("<HQ", 7, correlation) + _sized("<Q", text)
        case Failure(text):
            return b"\10\0" + _sized("<Q", text)
        case DicomFile(content, name):
            sizes = _sized("<I", content) + _sized("<Q", name) + _sized("<Q", "")
            return struct.pack("<H", 1018) + sizes
        case Image(head, meta, pixels):
            head.attribute_string_len = len(meta.encode(errors="replace"))
            return struct.pack("<H", 1022) + bytes(head) + _sized("<Q", meta) + pixels.tobytes()
        case Acquisition():
            return struct.pack("<H", 1008) + bytes(message.to_bytes())
    raise TypeError(f"{type(message).__name__} is not an MRD message")


def _sized(length: str, content: str | bytes) -> bytes:
    data = content.encode(errors="replace") if isinstance(content, str) else content
    return struct.pack(length, len(data)) + data


class _Source:
    def __init__(self, read: Read, first: bytes) -> None:
        self._read, self.taken = read, [first]

    def take(self, count: int, limit: int = limits.MESSAGE_BYTES) -> bytes:
        if count > limit:
            raise InputError(
                f"A message claims {count} bytes, and the limit is {limit}. The stream is "
                "damaged or not MRD: send it again."
            )
        parts = []
        while count:
            parts.append(self._read(min(count, 2**20)))
            if not parts[-1]:
                raise CutStreamError(
                    "The stream is truncated in the middle of a message. Copy or send it again."
                )
            count -= len(parts[-1])
        self.taken.append(b"".join(parts))
        return self.taken[-1]

    def number(self, form: str) -> int:
        return int(struct.unpack(form, self.take(struct.calcsize(form)))[0])

    def sized(self, length: str, limit: int = limits.TEXT_BYTES) -> bytes:
        return self.take(self.number(length), limit)

    def text(self, length: str) -> str:
        return _text(self.sized(length))

    def structure(self, kind: Any) -> Any:
        return kind.from_buffer_copy(self.take(ctypes.sizeof(kind)))


def _text(raw: bytes) -> str:
    """Some clients count a trailing NUL in the length, and leave rubbish after it."""
    return raw.partition(b"\0")[0].decode(errors="replace")


def _query(source: _Source) -> Query:
    source.take(8)
    return Query(source.number("<Q"), source.text("<Q"))


def _acquisition(source: _Source) -> Acquisition | Undecodable:
    head = source.structure(AcquisitionHeader)
    channels, samples = head.active_channels, head.number_of_samples
    dimensions = head.trajectory_dimensions
    limits.check_readout(channels, samples, dimensions)
    path = np.frombuffer(source.take(4 * samples * dimensions), "<f4").reshape(samples, dimensions)
    if head.flags & _ZFP:
        source.sized("<I", limits.MESSAGE_BYTES)
        return Undecodable("ZFP-compressed samples are not supported. Send them uncompressed.")
    if head.flags & _NHLBI:
        values = _decompressed(source.sized("<I", limits.MESSAGE_BYTES), 2 * channels * samples)
        if values is None:
            return Undecodable("Compressed samples are damaged. Send them uncompressed.")
        head.flags &= ~_NHLBI
    else:
        values = np.frombuffer(source.take(8 * channels * samples), "<f4")
    return Acquisition(head, values.view(np.complex64).reshape(channels, samples), path)


def _decompressed(blob: bytes, expected: int) -> Real | None:
    """A count, a scale and a width, then two's-complement integers packed low bit first."""
    start = struct.calcsize("<QfB")
    count, scale, width = struct.unpack_from("<QfB", blob.ljust(start, b"\0"))
    if count != expected or not 0 < width <= 32 or 8 * (len(blob) - start) < count * width:
        return None
    if not scale > 0:
        return None
    packed = np.frombuffer(blob, np.uint8, offset=start)
    bits = np.unpackbits(packed, count=count * width, bitorder="little").reshape(count, width)
    worth = 2.0 ** np.arange(width)
    worth[-1] *= -1
    with np.errstate(over="ignore"):
        return np.asarray(bits @ worth / scale, np.float32)


def _dicom(source: _Source) -> DicomFile:
    file = DicomFile(source.sized("<I", limits.MESSAGE_BYTES), source.text("<Q"))
    source.text("<Q")
    return file


def _pixel_type(code: int) -> np.dtype[Any]:
    if code not in PIXEL_TYPES:
        raise InputError(f"The stream has the unknown data type {code}. Send it again.")
    return np.dtype(PIXEL_TYPES[code])


def _image(source: _Source) -> Image:
    head, meta = source.structure(ImageHeader), source.text("<Q")
    kind, shape = _pixel_type(head.data_type), (head.channels, *head.matrix_size[::-1])
    pixels = np.frombuffer(source.take(kind.itemsize * math.prod(shape)), kind)
    return Image(head, meta, pixels.reshape(shape))


def _waveform(source: _Source) -> Ignored:
    head = source.structure(WaveformHeader)
    source.take(4 * head.channels * head.number_of_samples)
    return Ignored()


def _array(source: _Source) -> Ignored:
    code, _, rank = struct.unpack("<3H", source.take(6))
    shape = struct.unpack(f"<{rank}Q", source.take(8 * rank, 8 * 16))
    source.take(_pixel_type(code).itemsize * math.prod(shape))
    return Ignored()


_READERS: dict[int, Callable[[_Source], object]] = {
    1: lambda source: ConfigName(_text(source.take(_NAME_BYTES))),
    2: lambda source: ConfigText(source.text("<I")),
    3: lambda source: HeaderXml(source.sized("<I")),
    4: lambda _: Close(),
    5: lambda source: Text(source.text("<I")),
    6: _query,
    7: lambda source: Response(source.number("<Q"), source.text("<Q")),
    8: lambda source: Failure(source.text("<Q")),
    1008: _acquisition,
    1018: _dicom,
    1022: _image,
    1026: _waveform,
    1030: _array,
}
