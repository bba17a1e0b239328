"""What a Pulseq file may hold beside pulses and gradients, and how it moves the maps."""

import re

import numpy as np
import pypulseq as pp
import pytest
import spins
from helpers import copied, load, renumbered, run, save
from hypothesis import given
from hypothesis import strategies as st
from spins import gradient_echoes, read, write

import mrstat
from mrstat import InputError
from mrstat.data.header import Header
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.reading.pulseq.file import SequenceFile
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.readouts.clock import timed

FLIPS = np.full(16, 20.0)


def extended(path, by_block, sections, definitions=""):
    """Gives the blocks, by their number, one extension each: (kind, row)."""
    head, rest = path.read_text().split("[BLOCKS]\n")
    table, rest = rest.split("\n\n", 1)
    rows = [line.split() for line in table.splitlines()]
    for entry, block in enumerate(by_block, 1):
        rows[block][-1] = str(entry)
    entries = "".join(f"{n} {kind} {row} 0\n" for n, (kind, row) in enumerate(by_block.values(), 1))
    rest = rest.replace("[SHAPES]", f"[EXTENSIONS]\n{entries}\n{sections}\n[SHAPES]")
    head = head.replace("[DEFINITIONS]\n", f"[DEFINITIONS]\n{definitions}")
    path.write_text(head + "[BLOCKS]\n" + "\n".join(map(" ".join, rows)) + "\n\n" + rest)
    return path


@pytest.fixture
def plain(tmp_path):
    write(tmp_path / "a.seq", gradient_echoes(FLIPS))
    return tmp_path / "a.seq"


def test_rotations_turn_the_gradients(tmp_path):
    angles = 0.3 + np.arange(16) * np.radians(111.25)
    blocks = (block for _ in angles for block in (spins.hard(10), *spins.line(8, 0, after=1600)))
    write(tmp_path / "a.seq", blocks)
    rows = "".join(f"{n} {np.cos(a / 2)} 0 0 {np.sin(a / 2)}\n" for n, a in enumerate(angles, 1))
    turned = {4 * n + part: (7, n + 1) for n in range(16) for part in (1, 2, 3)}
    path = extended(
        tmp_path / "a.seq",
        turned,
        f"extension ROTATIONS 7\n{rows}",
        "RequiredExtensions ROTATIONS\n",
    )
    paths = np.array([line.course()[0] for line in read(path).lines]) * spins.FIELD_OF_VIEW
    expected = np.outer(np.exp(1j * angles), np.arange(8) - 4)
    np.testing.assert_allclose(paths[..., 0] + 1j * paths[..., 1], expected, atol=1e-3)


def test_unknown_labels_and_extensions_are_passed_over(plain):
    before, said = read(plain), []
    sections = "extension LABELSET 1\n1 3 MINE\n\nextension NOVEL 2\n1 a b\n\n"
    sections += "extension RF_SHIMS 3\n1 1 1 0\n"
    extended(plain, {0: (1, 1), 1: (2, 1), 2: (9, 4), 4: (3, 1)}, sections)
    after = read_pulseq(plain, said.append)
    assert after.lines == before.lines and after.sequence.starts_with(before.sequence)
    assert len(said) == 1 and "RF shims" in said[0]


def test_an_unknown_extension_that_is_required_is_refused(plain):
    with pytest.raises(InputError, match="requires the extension NOVEL"):
        read(extended(plain, {}, "", "RequiredExtensions NOVEL\n"))


@pytest.fixture
def waiting(tmp_path):
    """An inversion, a delay of 10 ms and a train, three times over. Blocks 2, 69 and 136 wait."""
    once = [spins.adiabatic(), spins.lobes(z=2500), [pp.make_delay(0.01)], *gradient_echoes(FLIPS)]
    write(tmp_path / "a.seq", 3 * once)
    return tmp_path / "a.seq"


def test_soft_delays_are_set_or_warned_of(waiting):
    extended(waiting, {2: (1, 1)}, "extension DELAYS 1\n1 0 -5000 2 TI\n")
    said = []
    default = read_pulseq(waiting, said.append)
    assert default.soft_delays == {"TI": pytest.approx(0.03)} and "--soft-delay TI=MS" in said[0]
    longer = read_pulseq(waiting, pytest.fail, soft_delays={"ti": 0.11})
    leads = [plan.sequence.preparations[0].lead for plan in (default, longer)]
    assert leads[1] - leads[0] == pytest.approx(0.04)
    for wrong, cause in (({"TE": 0.1}, "soft delays: TI"), ({"TI": 0.002}, "cannot be 2 ms")):
        with pytest.raises(InputError, match=cause):
            read(waiting, soft_delays=wrong)


@pytest.mark.parametrize("tick", [2.5e-3, 1e-6, None])
def test_triggered_waits_come_from_the_time_stamps(waiting, tick):
    """One comes before the second inversion, and one between the third and its train."""
    extended(
        waiting,
        {66: (1, 1), 136: (1, 1), 4: (1, 2)},
        "extension TRIGGERS 1\n1 2 1 0 10\n2 1 1 0 10\n",
    )
    plan, said = read(waiting), []
    sequence, waits = plan.sequence, np.zeros(48)
    waits[[15, 31]] = 0.4, 0.73
    times = np.cumsum(sequence.tr + waits) - sequence.tr - waits + sequence.te
    stamps = np.floor((86399.5 + times) % 86400 / tick) if tick else 0 * times  # over midnight
    found = timed(sequence, stamps.astype(int), plan, said.append)
    np.testing.assert_allclose(found.tr - sequence.tr, waits * bool(tick), atol=1e-3)
    longer = [
        a.lead - b.lead for a, b in zip(found.preparations, sequence.preparations, strict=True)
    ]
    np.testing.assert_allclose(longer, [0, 0, 0.73 * bool(tick)], atol=1e-3)
    assert bool(said) == (tick is None)


def test_time_stamps_of_another_tr_refuse_the_file(waiting):
    plan = read(waiting)
    times = np.cumsum(plan.sequence.tr) - plan.sequence.tr
    with pytest.raises(InputError, match=r"does not match a.seq.*1\.6\d times"):
        timed(plan.sequence, (1.62 * times / 2.5e-3).astype(int), plan, print)


def test_offsets_in_ppm_follow_the_field_strength(tmp_path):
    pulse = spins.fat_saturation()[0]
    pulse.freq_offset, pulse.freq_ppm = 0, -3.4
    write(tmp_path / "a.seq", gradient_echoes(FLIPS, preparations={0: [[pulse]]}))

    def water(tesla):
        field = f"<systemFieldStrength_T>{tesla}</systemFieldStrength_T>"
        header = Header(
            f"<h><acquisitionSystemInformation>{field}</acquisitionSystemInformation></h>"
        )
        return read(tmp_path / "a.seq", header=header).sequence.preparations[0].factor

    assert water(3) > 0.99 and water(0.3) < 0.2


@given(st.lists(st.tuples(st.integers(-8, 8), st.integers(1, 6)), min_size=1, max_size=12))
def test_shapes_unpack_as_pypulseq_packs_them(runs):
    values = np.cumsum(np.repeat(*np.transpose(runs))) / 512
    packed = pp.compress_shape.compress_shape(values)
    rows = "\n".join(map(str, packed.data))
    text = f"[VERSION]\nmajor 1\nminor 4\n[SHAPES]\nshape_id 1\nnum_samples {values.size}\n{rows}"
    np.testing.assert_allclose(SequenceFile.parse(text).shape(1), values, atol=1e-6)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    path = tmp_path_factory.mktemp("sample") / "a.seq"
    write(path, gradient_echoes(FLIPS[:8], size=4, preparations={0: [spins.hard(180)]}))
    return path, path.read_text()


@given(st.data(), st.sampled_from(["", "0", "-1", "99", "1e12", "nan", "x"]))
def test_a_damaged_number_is_read_or_refused_clearly(sample, data, word):
    path, text = sample
    number = data.draw(
        st.sampled_from([*re.finditer(r"-?[\d.]+", text[: text.index("[SHAPES]") + 99])])
    )
    path.write_text(text[: number.start()] + word + text[number.end() :])
    try:
        assert len(read(path).sequence) > 0
    except InputError as error:
        assert "a.seq" in str(error)


def slices_and_shift(shift, offsets, baked=False):
    """Two slices whose receiver follows the point `shift` (x, y) in m."""
    flips = 3 + np.degrees(sine_squared_lobes(16, 6))
    for offset in offsets:
        yield from ([pp.make_delay(12)], spins.adiabatic(), spins.lobes(z=2500))
        for n, flip in enumerate(flips):
            (rf, gz), half = spins.sinc(flip, offset=offset)
            if baked:
                rf.signal = rf.signal * np.exp(2j * np.pi * rf.freq_offset * (rf.t - 5e-4))
                rf.freq_offset = rf.phase_offset = 0
            ky = n % 16 - 8
            before, (gx, adc), after = spins.line(16, ky, before=-half, after=2400 - half)
            adc.freq_offset = gx.amplitude * shift[0]
            adc.phase_offset = 2 * np.pi * (ky / spins.FIELD_OF_VIEW * shift[1] % 1)
            yield from ([rf, gz], before, [gx, adc], after)


@pytest.fixture(scope="module")
def two_slices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slices")
    write(folder / "a.seq", slices_and_shift((0, 0), (-0.006, 0.009)))
    options = "--phantom", "tubes", "--coils", 1, "--snr", "inf", "--b1-swing", 0
    assert run("simulate", "-o", folder / "a.h5", "--sequence", folder / "a.seq", *options) == 0
    return folder, *load(folder / "a.h5"), np.load(folder / "a.truth.npz")["t1"]


def placed(folder, xml, lines, sequence, truth, **settings):
    path = save(folder / "scan.h5", xml, lines)
    maps = mrstat.reconstruct(path, sequence=sequence, b1="nominal", settings=settings).maps
    assert all(np.nanmedian(np.abs(each.images["t1"] / truth - 1)) < 0.01 for each in maps)
    return np.array([each.geometry.position for each in maps]), maps[0].geometry.directions


def test_offsets_in_the_pulses_and_the_receiver_move_the_maps(two_slices, tmp_path):
    _, xml, lines, truth = two_slices  # the receiver follows the phantom, so its samples stay
    write(tmp_path / "b.seq", slices_and_shift((0.03, -0.07), (-0.006, 0.009), baked=True))
    positions, _ = placed(tmp_path, xml, lines, tmp_path / "b.seq", truth)
    np.testing.assert_allclose(positions, [[0.03, -0.07, -0.006], [0.03, -0.07, 0.009]], atol=1e-5)


@pytest.mark.parametrize(
    ("axes", "directions"),
    [("auto", -np.eye(3)), ("phase,-read,slice", [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])],
)
def test_siemens_axes(two_slices, tmp_path, axes, directions):
    folder, xml, lines, truth = two_slices
    xml = xml.replace(
        "<receiverChannels>", "<systemVendor>Siemens</systemVendor><receiverChannels>"
    )
    lines = [copied(line) for line in lines]
    for line in lines:
        line.data[:] = line.data.conj()
    positions, found = placed(
        tmp_path, xml, lines, folder / "a.seq", truth, **{"receive.axes": axes}
    )
    np.testing.assert_allclose(found, directions)
    np.testing.assert_allclose(positions, np.outer([-0.006, 0.009], directions[2]), atol=1e-6)


@pytest.mark.parametrize(("given", "expected"), [((4, 4), (-2, 13)), ((20, 35), (20, 35))])
def test_slices_that_the_header_counts_are_placed_by_what_the_lines_say(
    two_slices, tmp_path, given, expected
):
    folder, xml, lines, truth = two_slices
    xml = xml.replace(
        "<encodingLimits />", "<encodingLimits><slice><maximum>1</maximum></slice></encodingLimits>"
    )
    lines = [copied(line) for line in lines]
    for line in lines:
        line.position[2] = given[line.idx.slice]
    positions, _ = placed(tmp_path, xml, lines, folder / "a.seq", truth)
    np.testing.assert_allclose(positions[:, 2] * 1e3, expected, atol=1e-3)


def test_readouts_in_segments_are_joined(two_slices, tmp_path):
    folder, xml, lines, truth = two_slices
    halves = [copied(line) for line in lines for _ in range(2)]
    for number, half in enumerate(halves):
        half.resize(8, 1)
        half.data[:] = np.split(lines[number // 2].data, 2, axis=1)[number % 2]
    with pytest.raises(InputError, match="or segments have 8 samples"):
        placed(tmp_path, xml, renumbered(halves), folder / "a.seq", truth)
    text = (folder / "a.seq").read_text()
    (tmp_path / "b.seq").write_text(text.replace("FOV ", "MaxAdcSegmentLength 8\nFOV "))
    assert len(placed(tmp_path, xml, halves, tmp_path / "b.seq", truth)[0]) == 2


def test_oversampling_that_the_scanner_has_removed(tmp_path):
    assert run("sequence", "-o", tmp_path / "a.seq", "--matrix", 16, "--tr", 20) == 0
    options = "--phantom", "tubes", "--coils", 1, "--snr", "inf", "--b1-swing", 0
    assert run("simulate", "-o", tmp_path / "a.h5", "--sequence", tmp_path / "a.seq", *options) == 0
    xml, lines = load(tmp_path / "a.h5")
    for line in lines:  # nothing lies outside the field of view, so every other sample is enough
        kept = line.data[:, ::2].copy()
        line.resize(16, 1)
        line.data[:] = kept
    truth = np.load(tmp_path / "a.truth.npz")["t1"]
    assert len(placed(tmp_path, xml, lines, tmp_path / "a.seq", truth)[0]) == 1


def test_rf_spoiling_may_run_on_from_slice_to_slice(tmp_path):
    def blocks(late):
        for n in range(32):
            phase = np.radians(58.5) * (n**2 + late * (n > 24)) % (2 * np.pi)
            pulse, half = spins.sinc(15, phase, offset=0.01 * (n // 16))
            yield from (pulse, *spins.line(8, n % 8 - 4, phase, before=-half, after=1600))

    write(tmp_path / "a.seq", blocks(0))
    assert read(tmp_path / "a.seq").slice_offsets == pytest.approx([0, 0.01], abs=1e-6)
    write(tmp_path / "a.seq", blocks(1))
    with pytest.raises(InputError, match="different trains"):
        read(tmp_path / "a.seq")


@pytest.mark.parametrize("same", [True, False])
def test_another_signature_than_the_scanners_is_a_warning(plain, same):
    played = re.search(r"Hash (\w+)", plain.read_text())[1] if same else "0" * 32
    value, said = f"<name>pulseq_signature</name><value>{played}</value>", []
    read_pulseq(
        plain, said.append, Header(f"<h><userParameters><p>{value}</p></userParameters></h>")
    )
    assert ["another signature" in text for text in said] == [True] * (not same)
