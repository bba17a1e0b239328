import io
import struct

import ismrmrd
import numpy as np
import peers
import pytest
from helpers import random_complex
from hypothesis import given
from hypothesis import strategies as st

from mrstat import InputError
from mrstat.reading.mrd import wire

LINE = ismrmrd.Acquisition.from_array(
    random_complex(np.random.default_rng(0), 2, 6), np.ones((6, 2), np.float32)
)
IMAGE = ismrmrd.Image.from_array(np.arange(6, dtype=np.uint16).reshape(2, 3), transpose=False)
PARTS = [
    peers.name("paper\0rubbish"),
    peers.sized(2, "<a/>\0"),
    peers.sized(3, "<header/>"),
    peers.sized(5, "grüß\0"),
    struct.pack("<HQQQ", 6, 0, 9, 2) + b"hi",
    peers.data([LINE]),
    peers.waveform(),
    struct.pack("<H", 1022) + IMAGE.to_bytes(),
    struct.pack("<4H2Q", 1030, 5, 1, 2, 2, 3) + bytes(24),
    peers.CLOSE,
]
STREAM, ENDS = b"".join(PARTS), np.cumsum([0, *map(len, PARTS)]).tolist()


def read(data):
    return [message for message, _ in wire.read_messages(io.BytesIO(data).read)]


def test_every_kind_of_message():
    name, config, header, text, query, line, wave, image, array, close = read(STREAM + b"after")
    assert (name.text, config.text, header.xml, text.text) == (
        "paper",
        "<a/>",
        b"<header/>",
        "grüß",
    )
    assert (query, wave, array, close) == (wire.Query(9, "hi"), *[wire.Ignored()] * 2, wire.Close())
    assert line == LINE and np.array_equal(image.pixels, IMAGE.data)


@given(st.lists(st.integers(1, 400), min_size=1))
def test_any_split_gives_the_same_messages(sizes):
    stream, turn = io.BytesIO(STREAM), iter(sizes * len(STREAM))
    found = list(wire.read_messages(lambda count: stream.read(min(count, next(turn)))))
    assert [raw for _, raw in found] == PARTS
    assert found[5][0] == LINE and found[3][0] == wire.Text("grüß")


def test_any_cut_is_a_clear_error_or_ends_between_messages():
    for cut in range(len(STREAM)):
        if cut in ENDS:
            assert len(read(STREAM[:cut])) == ENDS.index(cut)
        else:
            with pytest.raises(InputError, match="truncated"):
                read(STREAM[:cut])


@given(st.integers(1026, len(STREAM) - 1), st.binary(min_size=1, max_size=8))
def test_any_damage_is_read_or_refused(at, damage):
    try:
        assert read(STREAM[:at] + damage + STREAM[at + len(damage) :])[0].text == "paper"
    except InputError as error:
        assert str(error).endswith(".")


@pytest.mark.parametrize(
    "claim",
    [
        struct.pack("<HI", 3, 2**31),
        struct.pack("<HQQQ", 6, 0, 0, 2**60),
        struct.pack("<4H2Q", 1030, 5, 1, 2, 2**40, 2**40),
        struct.pack("<H", 1008)
        + bytes(ismrmrd.AcquisitionHeader(number_of_samples=65535, active_channels=65535)),
    ],
)
def test_limits_are_checked_before_reading(claim):
    with pytest.raises(InputError, match="limit"):
        read(claim)


def compressed(flag, blob):
    head = LINE.getHead()
    head.set_flag(flag)
    return struct.pack("<H", 1008) + bytes(head) + LINE.traj.tobytes() + peers.sized(0, blob)[2:]


@pytest.mark.parametrize("width", [5, 12, 31])
def test_nhlbi_compression_is_decoded(width):
    values = LINE.data.view(np.float32).ravel()
    scale = (2 ** (width - 1) - 1) / float(np.abs(values).max()) / 1.01
    packed = sum(round(v * scale) % 2**width << i * width for i, v in enumerate(values.tolist()))
    blob = struct.pack("<QfB", values.size, scale, width) + packed.to_bytes(3 * width, "little")
    (line,) = read(compressed(54, blob))
    np.testing.assert_allclose(line.data, LINE.data, atol=1 / scale, rtol=1e-6)
    assert isinstance(read(compressed(54, blob[:-1]))[0], wire.Undecodable)


def test_zfp_is_refused_without_losing_the_framing():
    refusal, close = read(compressed(53, b"anything") + peers.CLOSE)
    assert "ZFP" in refusal.reason and close == wire.Close()
