import re
from dataclasses import replace

import numpy as np
import peers
import pypulseq as pp
import pytest
from helpers import copied, relative, renumbered, run, save, with_flips
from scipy.spatial.transform import Rotation

import mrstat
from mrstat import InputError
from mrstat.data.header import Header
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.tissue import Tissue
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.sequence_folder import matching_sequence
from mrstat.simulation import scanner
from mrstat.simulation.accuracy import percentage_errors


def read(path):
    return read_pulseq(path, lambda _: None)


@pytest.fixture(scope="module", params=["balanced", "spoiled"])
def played(request, tmp_path_factory):
    """Our own sequence, and its scan under a header that describes some other protocol."""
    path = tmp_path_factory.mktemp("played") / "own.seq"
    assert run("sequence", "-o", path, "--type", request.param, "--matrix", 24, "--tr", 12) == 0
    plan = read(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanner, "_READOUT", plan.lines[0].dwell * plan.samples)
        scan, truth = mrstat.simulate(
            "tubes", size=24, coils=2, snr=1e4, b1_swing=0, sequence=plan.sequence
        )
    header, *lines = scan.messages()
    xml = (
        with_flips(header.xml.decode(), [15])
        .replace("<y>24<", "<y>64<")
        .replace("<TR>12", "<TR>50")
    )
    for line in lines:
        line.sample_time_us = 10
    return path, xml, lines, truth


def test_written_file_reads_back_as_designed(played):
    plan = read(played[0])
    sequence, spoiled = plan.sequence, plan.sequence.spoiler is not None
    np.testing.assert_allclose(sequence.flip, sine_squared_lobes(24, 8), atol=1e-5)
    np.testing.assert_allclose(sequence.tr, 0.012)
    assert spoiled or sequence.te == pytest.approx(0.006, abs=1e-5)
    assert np.cos(np.diff(sequence.phase[1:24])) == pytest.approx(1 if spoiled else -1)
    assert [(event.lead, event.factor) for event in sequence.preparations] == [
        (pytest.approx(0.02, abs=1e-5), pytest.approx(-0.996, abs=1e-3))
    ]
    assert plan.layout.field_of_view == pytest.approx((0.224, 0.448), rel=1e-4)
    assert (plan.layout.thickness, plan.layout.matrix, plan.noise_lines) == (0.005, (24, 48), 32)
    assert [(line.ky + 12, line.centre) for line in plan.lines] == [
        (n % 24, 24) for n in range(192)
    ]
    other = pp.Sequence()
    other.read(str(played[0]))
    assert other.check_timing()[0] and played[0].with_suffix(".png").stat().st_size > 5000


def test_spins_relax_during_the_adiabatic_inversion(played):
    """Against the Bloch equations, stepped through the file's own waveform."""
    written = pp.Sequence()
    written.read(str(played[0]))
    rf = next(b.rf for b in map(written.get_block, written.block_events) if b.rf is not None)
    t1, t2 = np.array([0.3, 0.8, 3]), np.array([0.03, 0.06, 1])
    m, step = np.tile([0.0, 0, 1], (3, 1)), rf.t[1] - rf.t[0]
    for turn in 2 * np.pi * step * rf.signal:
        m = Rotation.from_rotvec([turn.real, turn.imag, 0]).apply(m)
        m = (m - [0, 0, 1]) * np.exp(-step / np.c_[t2, t2, t1]) + [0, 0, 1]
    expected = 1 + (m[:, 2] - 1) * np.exp(-(0.02 - rf.shape_dur / 2) / t1)
    # The first pulse becomes an instant one of 90 degrees, which reads Mz.
    probe = read(played[0]).sequence.first(1)
    timeline = replace(probe.timeline, shapes=(mrstat.Pulse(), *probe.timeline.shapes[1:]))
    probe = replace(probe, flip=np.full(1, np.pi / 2), te=np.zeros(1), timeline=timeline)
    echoes = simulate_echoes(probe, Tissue.of(t1, t2), ("t1", "t2"))[..., 0]
    np.testing.assert_allclose(echoes[:, 0], expected, atol=2e-3)
    for row, (a, b) in enumerate(np.exp(1e-6 * np.eye(2)), 1):
        moved = simulate_echoes(probe, Tissue.of(a * t1, b * t2))[:, 0, 0]
        np.testing.assert_allclose(echoes[:, row], (moved - echoes[:, 0]) / 1e-6, rtol=1e-4)


@pytest.mark.parametrize("form", ["plain", "no labels", "no noise", "lost lines"])
def test_scan_gives_the_phantom(played, tmp_path, form):
    path, xml, lines, truth = played
    lines = [copied(line) for line in lines]
    if form == "no labels":
        for line in lines:
            line.flags = line.idx.kspace_encode_step_1 = 0
    lines = {"no noise": lines[32:], "lost lines": lines[:99] + lines[103:]}.get(form, lines)
    result = mrstat.reconstruct(save(tmp_path / "scan.h5", xml, lines), sequence=path, b1="nominal")
    assert max(percentage_errors(result.maps[0], truth).values()) < 0.3
    assert bool(result.warnings) == (form in ("no noise", "lost lines"))


@pytest.mark.parametrize("fault", ["samples", "counters", "lost", "shifted", "longer"])
def test_other_data_is_refused(played, tmp_path, fault):
    path, xml, lines, _ = played
    lines = [copied(line) for line in lines]
    for line in lines[32:]:
        if fault == "samples":
            line.resize(40, 2)
        line.idx.kspace_encode_step_1 *= 2 * (fault == "counters")
    lines = {
        "lost": lines[:99] + lines[100:],
        "shifted": renumbered(lines[:32] + lines[40:]),
        "longer": renumbered(lines + [copied(line) for line in lines[80:140]]),
    }.get(fault, lines)
    with pytest.raises(InputError, match=r"does not match own\.seq|do not repeat"):
        mrstat.reconstruct(save(tmp_path / "scan.h5", xml, lines), sequence=path, b1="nominal")


def test_folder_of_sequences(played, tmp_path):
    path, xml, lines, _ = played
    signature = re.search(r"Hash (\w+)", path.read_text())[1]
    for name, found in (("OWN", path), (f"x {signature}", path), ("../own", None)):
        assert matching_sequence(path.parent, Header(xml.replace("MR-STAT", name))) == found
    with peers.serving(tmp_path, sequence=path.parent) as port:
        reply = peers.exchange(
            port, peers.sized(3, xml.replace("MR-STAT", "own")), peers.data(lines), peers.CLOSE
        )
    assert reply.values(1).max() == pytest.approx(1500, rel=0.01)


def test_slices_and_a_train_from_a_file(tmp_path):
    rows = [f"{10 + n},{n * n * 7},{20 + n % 3},{4 + n % 2}" for n in range(16)]
    (tmp_path / "train.csv").write_text("\n".join(["flip_deg,phase_deg,tr_ms,te_ms", *rows]))
    options = [
        "--matrix",
        16,
        8,
        "--slices",
        3,
        "--train",
        tmp_path / "train.csv",
        "--type",
        "spoiled",
    ]
    assert run("sequence", "-o", tmp_path / "a.seq", *options) == 0
    plan, n = read(tmp_path / "a.seq"), np.arange(16)
    assert plan.slice_offsets == pytest.approx([-7.5e-3, 0, 7.5e-3])
    assert [line.slice for line in plan.lines] == [0] * 16 + [1] * 16 + [2] * 16
    np.testing.assert_allclose(
        np.exp(1j * plan.sequence.phase), np.exp(1j * np.radians(n * n * 7)), atol=1e-4
    )
    np.testing.assert_allclose([line.course()[1] for line in plan.lines], 1, atol=1e-4)
    np.testing.assert_allclose(plan.sequence.te, (4 + n % 2) / 1e3, atol=1e-5)
    np.testing.assert_allclose(plan.sequence.tr[:-1], (20 + n[:-1] % 3) / 1e3)


def test_slices_whose_train_opens_at_zero(tmp_path):
    assert (
        run("sequence", "-o", tmp_path / "a.seq", "--matrix", 8, "--kspaces", 2, "--slices", 2) == 0
    )
    assert [line.slice for line in read(tmp_path / "a.seq").lines] == [0] * 16 + [1] * 16


@pytest.mark.parametrize("options", ["--tr 2", "--ti 3", "--matrix 1024 --fov 20", "--slices 0"])
def test_impossible_designs_are_refused(tmp_path, options):
    assert run("sequence", "-o", tmp_path / "a.seq", *options.split()) == 2
    assert not list(tmp_path.iterdir())


def foreign(path, change=lambda n, blocks: blocks, spoiler=1200):
    """Someone else's RF-spoiled sequence: read along -y, block pulses, no labels or definitions."""
    sequence = pp.Sequence()
    read_lobe = pp.make_trapezoid("y", flat_area=-8 / 0.2, flat_time=8e-4)
    for n in range(26):
        phase, ky = np.radians(58.5 * n * n) % (2 * np.pi), (n - 2) % 8 - 4
        pulse = pp.make_block_pulse(0.3 + 0.02 * n, duration=2e-5, phase_offset=phase)
        adc = pp.make_adc(8, duration=8e-4, delay=read_lobe.rise_time, phase_offset=0.4 * n)

        def lobes(step, area):
            areas = {"x": step / 0.24, "y": -read_lobe.area / 2, "z": area}
            return [
                pp.make_trapezoid(axis, area=a, duration=2e-3) for axis, a in areas.items() if a
            ]

        blocks = [[pulse], lobes(ky, 0), [read_lobe, adc][: 1 + (n >= 2)], lobes(-ky, spoiler)]
        if n == 10:
            crusher = pp.make_trapezoid("z", area=1200 * 37)
            blocks[:0] = (
                [pp.make_delay(0.1)],
                [pp.make_block_pulse(np.pi, duration=1e-4)],
                [crusher],
            )
        for block in change(n, blocks):
            sequence.add_block(*block)
    sequence.write(str(path))
    return sequence


def play(sequence, position, t1, t2, b0):
    """One voxel's samples, spin by spin, in Pulseq's own sense of rotation."""
    z = (np.arange(101) / 101) / 1200
    transverse, longitudinal, now, lines = np.zeros(101, complex), np.ones(101), 0.0, []
    waves = [wave.integrate for wave in sequence.get_gradients()]

    def advance(until):
        nonlocal transverse, longitudinal, now
        k = [wave(now, until) for wave in waves]
        turns = k[0] * position[0] + k[1] * position[1] + k[2] * z + b0 * (until - now)
        transverse = transverse * np.exp(2j * np.pi * turns - (until - now) / t2)
        longitudinal, now = 1 + (longitudinal - 1) * np.exp((now - until) / t1), until

    start = 0.0
    for number, duration in sequence.block_durations.items():
        block = sequence.get_block(number)
        if block.rf:
            advance(start + block.rf.delay + block.rf.center)
            flip = 2 * np.pi * abs(block.rf.signal[0]) * block.rf.shape_dur
            axis = np.exp(1j * block.rf.phase_offset)
            along, across = (transverse / axis).real, (transverse / axis).imag
            transverse = axis * (along * np.cos(flip) + longitudinal * np.sin(flip) + 1j * across)
            longitudinal = longitudinal * np.cos(flip) - along * np.sin(flip)
            transverse *= flip < 3
        if block.adc:
            lines.append([])
            for sample in range(8):
                advance(start + block.adc.delay + (sample + 0.5) * block.adc.dwell)
                lines[-1].append(transverse.mean() * np.exp(-1j * block.adc.phase_offset))
        start += duration
    return np.array(lines)


def test_foreign_file_matches_its_own_spin_by_spin_signal(tmp_path):
    sequence = foreign(tmp_path / "a.seq")
    plan = read(tmp_path / "a.seq")
    np.testing.assert_array_equal(plan.frame, np.eye(3)[[1, 0, 2]])
    assert plan.layout.field_of_view == pytest.approx((0.24, 0.2), rel=1e-4)
    measured = play(sequence, (0.03, 0.05), 0.3, 0.1, 20).conj()  # as for Siemens data
    measured = np.array(
        [(line.course()[1] * row)[::-1] for line, row in zip(plan.lines, measured, strict=True)]
    )
    kx, ky = np.arange(8) - plan.lines[0].centre, np.array([[line.ky] for line in plan.lines])
    decay = np.exp(-kx * plan.lines[0].dwell * (10 + 2j * np.pi * 20))
    expected = simulate_echoes(plan.sequence, Tissue.of(0.3, 0.1, 1, 20))[0].T * decay
    expected = expected * np.exp(-2j * np.pi * (kx * 0.05 / 0.2 + ky * 0.03 / 0.24))
    phase = np.vdot(expected, measured)
    assert relative(measured, expected * phase / abs(phase)) < 1e-3


def as_version(text, minor):
    """A file of version 1.5 with block pulses only, in the layout of an earlier one."""
    sections = dict(
        re.findall(r"^\[(\w+)\]\n(.*?)(?=^\[|\Z)", re.sub("(?m)^#.*\n", "", text), re.S | re.M)
    )
    rows = {
        name: [line.split() for line in sections[name].strip().splitlines()]
        for name in ("RF", "ADC", "BLOCKS")
    }
    rows["ADC"] = [row[:4] + row[6:8] for row in rows["ADC"]]
    rows["RF"] = [[*row[:5], row[6], *row[9:11]] for row in rows["RF"]]
    if minor < 4:  # durations become delay events, and pulses are sampled every microsecond
        rows["DELAYS"] = [[row[0], str(10 * int(row[1]))] for row in rows["BLOCKS"]]
        rows["BLOCKS"] = [[row[0], row[0], *row[2 : 5 + minor]] for row in rows["BLOCKS"]]
        rows["RF"] = [
            [*row[:2], *(("3", "4") if float(row[1]) == 5000 else ("1", "2")), *row[5:]]
            for row in rows["RF"]
        ]
        shapes = [(n, body) for n in (20, 100) for body in (f"1\n0\n0\n{n - 3}", f"0\n0\n{n - 2}")]
        sections["SHAPES"] = (
            "".join(
                f"\nshape_id {i}\nnum_samples {n}\n{body}\n"
                for i, (n, body) in enumerate(shapes, 1)
            )
            + "\n"
        )
    sections |= {
        name: "".join(" ".join(row) + "\n" for row in table) + "\n" for name, table in rows.items()
    }
    sections |= {"VERSION": f"major 1\nminor {minor}\nrevision 1\n\n", "SIGNATURE": ""}
    return "".join(f"[{name}]\n{body}" for name, body in sections.items() if body)


@pytest.mark.parametrize("minor", [2, 3, 4])
def test_older_versions_saved_on_windows(tmp_path, minor):
    foreign(tmp_path / "new.seq")
    old = as_version((tmp_path / "new.seq").read_text(), minor)
    (tmp_path / "old.seq").write_bytes(old.replace("\n", "\r\n").encode("utf-8-sig"))
    plans = [read(tmp_path / name) for name in ("old.seq", "new.seq")]
    assert relative(*(simulate_echoes(plan.sequence, Tissue.of(0.3, 0.1)) for plan in plans)) < 1e-3
    assert plans[0].lines == plans[1].lines


def band(n, blocks):
    lobe = pp.make_trapezoid("x", amplitude=1e5, flat_time=1e-3)
    return [[pp.make_block_pulse(1.5, duration=1e-3, delay=lobe.rise_time), lobe], *blocks]


def partitions(n, blocks):
    lobes = [[pp.make_trapezoid("z", area=sign * (1 + n) * 20, duration=1e-3)] for sign in (1, -1)]
    return [*blocks[:-2], lobes[0], blocks[-2], lobes[1], blocks[-1]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"change": lambda n, blocks: [*blocks[:-1], blocks[-1][-2:]]}, "not rewound"),
        ({"spoiler": 60}, "neither balanced nor spoiled"),
        ({"change": band}, "selects a part of the slice"),
        ({"change": partitions}, "3D encoding"),
        ({"change": lambda n, blocks: [*blocks[:-1], *blocks[-2:]]}, "as in EPI"),
    ],
)
def test_sequences_outside_the_model_are_refused(tmp_path, options, cause):
    foreign(tmp_path / "a.seq", **options)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.seq")


@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
def test_cut_file_is_refused(tmp_path, share):
    foreign(tmp_path / "a.seq")
    text = (tmp_path / "a.seq").read_text()
    (tmp_path / "a.seq").write_text(text[: int(share * len(text))])
    with pytest.raises(InputError, match=r"a\.seq"):
        read(tmp_path / "a.seq")
