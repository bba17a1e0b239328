"""Each interpreter's published rules, and the limits on exposure, checked on the written file."""

import contextlib
import hashlib
import io
import re
from types import SimpleNamespace

import numpy as np
import pypulseq as pp
import pytest
from helpers import run
from pypulseq.utils.safe_pns_prediction import safe_example_hw
from scipy.signal import fftconvolve

from mrstat.design import safety
from mrstat.reading.pulseq.reader import read_pulseq

GAMMA = 42.576e6
LINES, PULSES = 8, 16
N = np.arange(PULSES)
# A first pulse of 0 degrees, and waits that differ from pulse to pulse.
FLIP, TR, TE = 4.0 * N, 12 + N % 3, 5 + N % 2


def write(folder, options):
    path, out, error = folder / "a.seq", io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(error):
        status = run("sequence", "-o", path, "--overwrite", *options.split())
    result = SimpleNamespace(path=path, status=status, out=out.getvalue(), error=error.getvalue())
    if not status:
        result.file = pp.Sequence()
        result.file.read(str(path))
        result.blocks = [result.file.get_block(number) for number in result.file.block_events]
    return result


def small(folder, options):
    """The default's voxels and gradients, in a short train."""
    return write(folder, f"--matrix 224 10 --fov 224 10 --kspaces 2 {options}")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    table = tmp_path_factory.mktemp("table") / "train.csv"
    rows = np.stack([FLIP, TR, TE], axis=1)
    np.savetxt(table, rows, delimiter=",", header="flip_deg,tr_ms,te_ms", comments="")
    options = f"--matrix 63 {LINES} --fov 252 16 --slices 3 --recovery 11 --train {table}"
    return {
        vendor: write(tmp_path_factory.mktemp(vendor), f"{options} --vendor {vendor}")
        for vendor in ("siemens", "ge", "philips")
    } | {"any": write(tmp_path_factory.mktemp("any"), options)}


@pytest.fixture(scope="module", params=["table", "balanced", "spoiled", "coarse", "slowed"])
def ge(request, files, tmp_path_factory):
    options = {
        "balanced": "",
        "spoiled": "--type spoiled --slices 2 --recovery 0",
        "coarse": "--matrix 8 --fov 900 --thickness 100 --max-slew 900 --max-stimulation 1000",
        "slowed": "--max-b1 7.3 --max-b1-rms 1.9",
    }
    if request.param == "table":
        return files["ge"]
    return small(tmp_path_factory.mktemp("ge"), f"--vendor ge {options[request.param]}")


def labels(block):
    return {label.label: label.value for label in (block.label or {}).values()}


def gradients(block):
    return [each for each in (block.gx, block.gy, block.gz) if each is not None]


def events(written, kind):
    return [getattr(b, kind) for b in written.blocks if getattr(b, kind) is not None]


def on_raster(times, raster):
    steps = np.array(times) / raster
    return np.abs(steps - np.round(steps)).max() < 1e-4


def check_rasters(written, gradient, rf, adc):
    assert on_raster([block.block_duration for block in written.blocks], gradient)
    for lobe in (lobe for block in written.blocks for lobe in gradients(block)):
        assert on_raster([lobe.delay, lobe.rise_time, lobe.flat_time, lobe.fall_time], gradient)
    for pulse in events(written, "rf"):
        assert on_raster([pulse.delay, *np.diff(pulse.t)], rf)
    for window in events(written, "adc"):
        assert on_raster(window.dwell, adc) and on_raster(window.delay, 1e-6)


def rasters(written):
    names = "Gradient", "BlockDuration", "Radiofrequency", "Adc"
    keys = [name + ("Raster" if name == "BlockDuration" else "RasterTime") for name in names]
    return [written.file.definitions[key] for key in keys]


def segments(written):
    found = []
    for block in written.blocks:
        if "TRID" in labels(block):
            found.append((labels(block)["TRID"], []))
        found[-1][1].append(block)
    return found


def is_wait(block):
    return block.rf is None and block.adc is None and not gradients(block)


def printed(written, name):
    return float(re.search(rf"{name}:? ([\d.]+)", written.out)[1])


def radio(written):
    """Peak and rms over the whole scan, in uT."""
    fields = [(np.abs(rf.signal) / GAMMA * 1e6, rf.t[1] - rf.t[0]) for rf in events(written, "rf")]
    energy = sum(field @ field * step for field, step in fields)
    return max(field.max() for field, _ in fields), np.sqrt(energy / written.file.duration()[0])


def stimulation(sequence):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np, "convolve", fftconvolve)  # the same result, in far less time
        return 100 * sequence.calculate_pns(safe_example_hw(), do_plots=False)[1].max()


@pytest.mark.parametrize("vendor", ["any", "siemens", "ge", "philips"])
def test_reads_back_as_designed(files, vendor):
    plan = read_pulseq(files[vendor].path, lambda _: None)
    np.testing.assert_allclose(plan.sequence.flip, np.radians(FLIP), atol=1e-5)
    added = 117e-6 * (vendor == "ge")  # by its interpreter, after each segment
    np.testing.assert_allclose(plan.sequence.tr[:-1], TR[:-1] / 1e3 + added, atol=1e-8)
    np.testing.assert_allclose(plan.sequence.te, TE / 1e3, atol=5.1e-6)
    leads = [each.lead for each in plan.sequence.preparations]
    assert leads == pytest.approx([0.02 + added], abs=5.1e-6)
    assert [line.ky for line in plan.lines] == [*(N % LINES - LINES // 2)] * 3
    assert plan.slice_offsets == pytest.approx([-7.5e-3, 0, 7.5e-3])
    layout = plan.layout
    assert layout.exported_field_of_view == pytest.approx((0.016, 0.252), rel=1e-4)
    voxel = np.divide(layout.field_of_view, layout.matrix)
    assert voxel == pytest.approx([2e-3, 4e-3], rel=1e-4)


@pytest.mark.parametrize("vendor", ["any", "siemens", "ge", "philips"])
def test_slices_are_defined(files, vendor):
    definitions = files[vendor].file.definitions
    assert definitions["SlicePositions"] == pytest.approx([-7.5e-3, 0, 7.5e-3])
    assert (definitions["SliceThickness"], definitions["SliceGap"]) == (5e-3, 2.5e-3)


def test_default_timing_stays_and_is_warned_of(tmp_path):
    written = small(tmp_path, "")
    assert written.file.duration()[0] == pytest.approx(9.8655 - (1792 - 20) * 5.44e-3)
    assert "Add --max-stimulation 80" in written.error and "--max-b1" not in written.error
    assert "Add --max-b1 20" in small(tmp_path, f"--train {steep(tmp_path)}").error


def steep(folder):
    (folder / "steep.csv").write_text("flip_deg\n170\n-170\n")
    return folder / "steep.csv"


@pytest.mark.parametrize("vendor", ["any", "siemens"])
def test_siemens_rasters_and_dead_times(files, vendor):
    written = files[vendor]
    assert rasters(written) == [1e-5, 1e-5, 1e-6, 1e-7]
    check_rasters(written, 1e-5, 1e-6, 1e-7)
    file = pp.Sequence(pp.Opts(rf_dead_time=1e-4, rf_ringdown_time=3e-5, adc_dead_time=1e-5))
    file.read(str(written.path))
    assert file.check_timing()[0]


@pytest.mark.parametrize("columns", [9, 63, 1023])
def test_siemens_sample_counts(tmp_path, columns):
    written = small(tmp_path, f"--matrix {columns} 8 --fov 900 200 --max-gradient 40")
    (count,) = {window.num_samples for window in events(written, "adc")}
    assert count == 2 * columns + 2 and count % 4 == 0 and count <= 8192


def test_siemens_pulses_stay_short_of_8192_samples(tmp_path):
    written = small(tmp_path, f"--vendor siemens --max-b1 6.7 --train {steep(tmp_path)}")
    assert max(pulse.signal.size for pulse in events(written, "rf")) <= 8192


@pytest.mark.parametrize("vendor", ["any", "siemens"])
def test_siemens_labels_are_set_before_the_first_readout(files, vendor):
    first, *others = files[vendor].blocks
    assert first.adc is None
    assert labels(first) == {"NOISE": 1, "SLC": 0, "REP": 0, "LIN": 0}
    assert {name for block in others for name in labels(block)} == set(labels(first))
    values = files[vendor].file.evaluate_labels(evolution="adc")
    assert list(values["NOISE"]) == [1] * 32 + [0] * 3 * PULSES
    assert list(values["SLC"][32:]) == list(np.repeat([0, 1, 2], PULSES))
    assert list(values["LIN"][32:] + LINES * values["REP"][32:]) == [*N] * 3


def test_siemens_frequency_offsets(tmp_path):
    written = small(tmp_path, "--vendor siemens --slices 7 --thickness 2 --slice-gap 100")
    assert written.status == 2 and "250 kHz" in written.error


def test_philips_signature_is_valid(files):
    body, signature = files["philips"].path.read_bytes().split(b"\n[SIGNATURE]")
    assert f"Hash {hashlib.md5(body).hexdigest()}" in signature.decode()


def test_ge_rasters(ge):
    assert on_raster(np.divide(rasters(ge), [4e-6, 4e-6, 2e-6, 2e-6]), 1)
    check_rasters(ge, 4e-6, 2e-6, 2e-6)


def test_ge_segments_repeat_their_first_instance(ge):
    def structure(block):
        if is_wait(block):
            return "wait" if block.block_duration else "labels"
        lobes = [(g.channel, g.delay, g.rise_time, g.flat_time) for g in gradients(block)]
        rf, adc = block.rf, block.adc
        shape = rf and (rf.delay, *np.round(rf.signal / np.abs(rf.signal).max(), 3))
        return block.block_duration, lobes, shape, adc and (adc.num_samples, adc.dwell, adc.delay)

    assert "TRID" in labels(ge.blocks[0])
    first = {}
    for number, blocks in segments(ge):
        found = [structure(block) for block in blocks]
        assert found == first.setdefault(number, found)
    assert len(first) <= 4 and max(map(len, first.values())) <= 6


def test_ge_amplitudes_are_never_zero(ge):
    assert all(lobe.amplitude for block in ge.blocks for lobe in gradients(block))
    assert all(pulse.signal.any() for pulse in events(ge, "rf"))


@pytest.mark.parametrize("lag", [0, 200e-6])
def test_ge_dead_times_are_clear_of_each_other_and_of_varying_waits(ge, lag):
    lengths = {}
    for number, blocks in segments(ge):
        for place, block in enumerate(blocks):
            lengths.setdefault((number, place), set()).add(block.block_duration)
    for number, blocks in segments(ge):
        busy, now = [], 0
        for place, block in enumerate(blocks):
            if (rf := block.rf) is not None:
                start = now + lag + rf.delay
                busy.append((start - 72e-6, start + rf.shape_dur + 56e-6))
            if (adc := block.adc) is not None:
                start = now + lag + adc.delay
                busy.append((start - 40e-6, start + adc.num_samples * adc.dwell))
            if len(lengths[number, place]) > 1:
                busy.append((now, now))
            now += block.block_duration
        assert np.diff([0, *np.ravel(busy), now]).min() > -1e-9


def test_ge_stimulation_is_in_the_normal_mode(tmp_path):
    """As pge2 computes it, segment by segment, on each of its whole-body coils."""
    coils = [(360, 20, 0.324), (334, 23.4, 0.333), (370, 23.7, 0.344), (354, 29.1, 0.309)]
    coils += [(359, 26.5, 0.37), (642.4, 17.9, 0.31)]
    written, worst = small(tmp_path, "--vendor ge --kspaces 1"), 0
    for _, blocks in segments(written)[32:]:
        slews = []
        for block in blocks:
            slews.append(np.zeros((3, round(block.block_duration / 4e-6))))
            for lobe in gradients(block):
                times = np.cumsum([lobe.delay, lobe.rise_time, lobe.flat_time, lobe.fall_time])
                a, b, c, d = np.round(times / 4e-6).astype(int)
                row = slews[-1]["xyz".index(lobe.channel)]
                row[a:b] = lobe.amplitude / GAMMA / lobe.rise_time
                row[c:d] = -lobe.amplitude / GAMMA / lobe.fall_time
        for chronaxie, rheobase, length in coils:
            time = np.arange(4, 20 * chronaxie, 4)
            impulse = 4 * length / rheobase * chronaxie / (chronaxie + time) ** 2
            axes = [fftconvolve(row, impulse) for row in np.concatenate(slews, axis=1)]
            worst = max(worst, 100 * np.linalg.norm(axes, axis=0).max())
    assert 70 < worst <= 80
    assert printed(written, "Nerve stimulation") == pytest.approx(worst, abs=2)
    assert "IEC 60601-2-33" in written.out


def test_ge_dead_time_of_segments_is_told(files):
    assert files["ge"].file.definitions["SegmentDeadTime"] == 117e-6
    assert "adds 117 us" in files["ge"].error
    assert not files["siemens"].error and "SegmentDeadTime" not in files["any"].file.definitions


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ("", (14, 9, 110)),
        ("--vendor siemens", (20, 9, 80)),
        ("--vendor philips --max-stimulation 50 --type spoiled", (20, 9, 50)),
        ("--max-b1 7", (7, 9, 110)),
        ("--max-b1-rms 1.2 --tr 30", (14, 1.2, 110)),
        ("--max-b1-rms 0.8 --te 3 --slices 2 --recovery 0", (14, 0.8, 110)),
        ("--max-b1 9 --max-b1-rms 1 --max-stimulation 40", (9, 1, 40)),
    ],
)
def test_figures_are_true_and_within_the_limits(tmp_path, options, limits):
    written = small(tmp_path, options)
    found = *radio(written), stimulation(written.file)
    told = [printed(written, name) for name in ("Peak B1", "B1 rms", "Nerve stimulation")]
    assert np.all(np.abs(np.subtract(told, found)) <= [0.051, 0.006, 0.51])
    assert np.all(np.less_equal(found, limits)) and np.divide(found, limits).max() > 0.9
    assert "SAFE" in written.out
    sequence = read_pulseq(written.path, lambda _: None).sequence
    assert np.degrees(sequence.flip.max()) == pytest.approx(65, abs=1e-2)
    assert sequence.preparations[0].lead == pytest.approx(printed(written, "TI") / 1e3, abs=6e-5)
    assert "--tr" not in options or sequence.tr == pytest.approx(0.03)
    assert "--te" not in options or sequence.te == pytest.approx(0.003, abs=1e-5)


def test_a_lengthened_inversion_still_inverts_off_resonance(tmp_path):
    rf = events(small(tmp_path, "--max-b1 7"), "rf")[0]
    step, offsets = rf.t[1] - rf.t[0], np.array([-440, 0, 440])
    spinor = np.array([np.ones(3), np.zeros(3)], complex)
    for field in rf.signal:
        rate = np.hypot(abs(field), offsets)
        sine = -1j * np.sin(np.pi * rate * step) / rate
        a, b = np.cos(np.pi * rate * step) + sine * offsets, sine * field
        spinor = np.array(
            [a * spinor[0] - b.conj() * spinor[1], b * spinor[0] + a.conj() * spinor[1]]
        )
    assert np.all(1 - 2 * np.abs(spinor[1]) ** 2 < -0.95)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--max-stimulation 40 --tr 5.5", "--max-stimulation needs"),
        ("--vendor siemens --tr 5.5", "--max-stimulation needs"),
        ("--max-b1 7 --ti 12", "--max-b1 needs"),
        ("--max-b1 5", "inversion needs a peak B1 of at least 6.7"),
        ("--max-b1-rms 0.5 --tr 12", "Raise --max-b1-rms, or lengthen TR"),
        ("--max-b1-rms 0.1", "Raise --max-b1-rms, or lower the flip angles"),
        ("--max-stimulation 1", "slowest ramps"),
        ("--max-b1 15 --tr 2", "TR at least"),
        ("--max-b1 nan", "--max-b1 must be"),
        ("--max-stimulation 0", "--max-stimulation must be"),
    ],
)
def test_limits_that_cannot_be_kept_are_refused_with_the_cause(tmp_path, options, cause):
    written = small(tmp_path, options)
    assert written.status == 2 and cause in written.error
    assert not list(tmp_path.iterdir())


def test_any_sequence_is_measured(monkeypatch):
    """Pulses of several lengths, free gradient shapes, and pauses that dilute the power."""
    monkeypatch.setattr(safety, "_STRETCH", 50)
    sequence, wave = pp.Sequence(), 2e5 * np.sin(np.pi * (np.arange(100) + 0.5) / 100)
    sequence.add_block(pp.make_arbitrary_grad("y", wave, first=0, last=0, delay=1e-4))
    sequence.add_block(pp.make_extended_trapezoid("y", [0, -3e5, 0], times=[0, 2e-4, 5e-4]))
    sequence.add_block(pp.make_trapezoid("x", area=100), pp.make_trapezoid("y", area=300))
    expected = stimulation(sequence) / 100
    for duration, pause in ((2e-3, 12), (1e-3, 5), (4e-3, 12)):
        sequence.add_block(pp.make_block_pulse(np.pi, duration=duration))
        sequence.add_block(pp.make_delay(pause))
    exposure = safety.measure(sequence, safety.SAFE)
    assert exposure.stimulation == pytest.approx(expected, rel=1e-3)
    assert exposure.b1 * GAMMA == pytest.approx(500)
    assert exposure.b1_rms * GAMMA == pytest.approx(np.sqrt((500**2 * 1e-3 + 125**2 * 4e-3) / 10))
