"""What the user is told of right scans and of wrong ones, wherever a result shows."""

import csv
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import copied, load, random_complex, read_series, renumbered, run, save

import mrstat
from mrstat import InputError, Pulse, Sequence
from mrstat.findings import Doubt, Finding, verdict_of
from mrstat.simulation.accuracy import percentage_errors
from mrstat.writing import sentences


@pytest.fixture(scope="module")
def right():
    return mrstat.simulate(size=48, coils=2)


def described(scan, **changes):
    return replace(scan, sequence=replace(scan.sequence, **changes))


def codes(result, level=None):
    return {each["code"] for each in result.record["findings"] if level in (None, each["level"])}


def test_a_right_scan_is_good_after_one_fit(right):
    result = mrstat.reconstruct(right[0])
    assert (result.verdict, result.maps[0].verdict, result.warnings) == ("good", "good", [])
    assert [(each["name"], each["kept"]) for each in result.record["slices"][0]["fits"]] == [
        ("first", True)
    ]


@pytest.mark.parametrize(
    ("fault", "verdicts"),
    [
        ("reversed", {"bad"}),
        ("no inversion", {"bad"}),
        ("a weak lobe", {"doubtful", "bad"}),
        ("four pulses late", {"doubtful", "bad"}),
    ],
)
def test_a_wrong_train_is_never_good(right, fault, verdicts):
    flip = right[0].sequence.flip
    changes = {
        "reversed": {"flip": flip[::-1].copy()},
        "no inversion": {"preparations": ()},
        "a weak lobe": {"flip": flip * np.where(np.arange(flip.size) // 48 == 1, 0.92, 1)},
        "four pulses late": {"flip": np.roll(flip, 4)},
    }
    assert mrstat.reconstruct(described(right[0], **changes[fault])).verdict in verdicts


def test_a_nominal_b1_that_the_data_speak_against_is_doubtful():
    scans = [mrstat.simulate(size=48, coils=2, b1_swing=swing)[0] for swing in (0, 0.2)]
    flat, uneven = (mrstat.reconstruct(scan, b1="nominal") for scan in scans)
    assert flat.verdict == "good" and codes(uneven, "doubtful") == {"b1_assumed"}


@pytest.mark.parametrize("noise_scan", [True, False])
@pytest.mark.parametrize(
    ("trajectory", "coils"), [("cartesian", 1), ("cartesian", 4), ("radial", 2)]
)
def test_pure_noise_is_refused(tmp_path, trajectory, coils, noise_scan):
    scan, rng = (
        mrstat.simulate(size=32, coils=coils, trajectory=trajectory)[0],
        np.random.default_rng(0),
    )
    mixing = np.eye(coils) + 0.7  # so that the coils' noise is correlated
    samples, noise = (
        mixing @ random_complex(rng, *each.shape) for each in (scan.samples, scan.noise)
    )
    with pytest.raises(InputError, match="no signal"):
        scan = replace(scan, samples=samples, noise=noise if noise_scan else None)
        mrstat.reconstruct(scan, output=tmp_path / "maps")
    assert not list(tmp_path.iterdir())


def test_a_slice_of_noise_does_not_cost_the_scan_its_others(tubes_file, tmp_path):
    xml, first = load(tubes_file)
    second, rng = [copied(line) for line in first], np.random.default_rng(0)
    for line in second:
        line.idx.slice = line.position[2] = 1
        line.data[:] = random_complex(rng, *line.data.shape)
    result = mrstat.reconstruct(save(tmp_path / "a.h5", xml, renumbered(first + second)))
    finding = result.record["findings"][-1]
    assert (finding["code"], finding["slices"], result.verdict) == ("no_signal", [1], "good")
    assert [maps.slice for maps in result.maps] == [0]


@pytest.mark.parametrize(("error", "has_t2"), [(0, True), (0.04, False)])
def test_t2_is_held_where_the_misfit_leaves_it_undetermined(error, has_t2):
    """Small angles tell little of T2. The signal's `error` is one that no tissue has."""
    flips, pulse = np.full(32 * 12, np.radians(7)), Pulse.shaped(1e-3)
    sequence = Sequence.of(flips, tr=0.008, te=0.003, ti=0.02, pulse=pulse, spoiled=True)
    scan, truth = mrstat.simulate(
        "tubes", size=32, coils=1, snr=2000, b1_swing=0, sequence=sequence
    )
    gains = 1 + error * np.cos(np.arange(flips.size) // 32 * 2.2)
    result = mrstat.reconstruct(
        replace(scan, samples=scan.samples * gains[:, None, None]), b1="nominal"
    )
    assert ("t2" in result.maps[0].images) == ("t2_sd" in result.maps[0].images) == has_t2
    assert ("not_determined" in codes(result)) != has_t2
    assert percentage_errors(result.maps[0], truth)["t1"] < 8


def test_voxels_beyond_a_bound_are_marked_until_it_is_widened():
    inside = np.hypot(*np.indices((24, 24)) - 12) < 9
    is_long = inside & (np.arange(24) < 8)
    images = {"t1": np.where(is_long, 2.0, 0.8), "t2": np.full((24, 24), 0.08), "pd": 1.0 * inside}
    scan, _ = mrstat.simulate(mrstat.Maps(images, None), coils=1, snr=300, b1_swing=0)
    tight, wide = (
        mrstat.reconstruct(scan, b1="nominal", settings={"fit.t1_max_ms": most})
        for most in (1700, 9000)
    )
    found = tight.maps[0].images
    assert np.nanmax(found["t1"]) < 1.701 and "at_bound" in codes(tight)
    assert np.mean(found["quality"][is_long] == 0) > 0.9 and "at_bound" not in codes(wide)
    assert np.median(wide.maps[0].images["t1"][is_long]) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    "settings", [{"t2_min_ms": 0}, {"t1_max_ms": 1e6}, {"t2_min_ms": 2000}, {"t1_max_ms": 10}]
)
def test_bounds_that_leave_no_room_are_refused(tubes_file, settings):
    with pytest.raises(InputError, match=r"_m(in|ax)_ms"):
        mrstat.reconstruct(tubes_file, settings={f"fit.{k}": v for k, v in settings.items()})


def test_the_preconditioner_changes_only_the_way_to_the_same_maps(right):
    settings = {"fit.precondition": False, "fit.inner_iterations": 200}
    converged = {"fit.tolerance": 1e-5}  # or a few voxels of fluid are still on their way
    usual, plain = (mrstat.reconstruct(right[0], settings=s | converged) for s in ({}, settings))
    assert plain.maps[0].images.keys() == usual.maps[0].images.keys()
    apart = percentage_errors(plain.maps[0], usual.maps[0])
    assert apart["t1"] < 0.1 and apart["t2"] < 1
    steps = [each.record["slices"][0]["fit"]["iterations"] for each in (usual, plain)]
    few, many = (sum(step["inner_iterations"] for step in each) for each in steps)
    assert many > 2 * few


def test_the_verdict_leads_the_log_the_report_the_images_and_a_batch(right, tmp_path, capsys):
    scans = {"good": right[0], "bad": described(right[0], preparations=())}
    for verdict, scan in scans.items():
        scan.save(path := tmp_path / f"{verdict}.h5")
        folder = tmp_path / verdict
        assert run("recon", path, "-o", folder) == 0
        assert capsys.readouterr().err.splitlines()[-1].startswith(f"Verdict: {verdict}.")
        record = json.loads((folder / "run.json").read_text())
        told = [each["text"] for each in record["findings"] if each["level"] != "note"]
        assert record["verdict"] == verdict and told == record["warnings"]
        assert f"<b>Verdict: {verdict}.</b>" in (folder / "report.html").read_text()
        assert read_series(folder)["PD"][0].ImageComments.startswith(f"Verdict: {verdict}.")
    assert run("recon", *(tmp_path / f"{name}.h5" for name in scans), "-o", tmp_path / "all") == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:3]] == [*scans]
    with (tmp_path / "all/mrstat-batch.csv").open(encoding="utf-8-sig") as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == [*scans]


def test_a_readers_assumption_is_a_finding_too(right):
    result = mrstat.reconstruct(replace(described(right[0]), noise=None))
    assert result.verdict == "good" and codes(result) == {"remark"}
    findings = [Finding.of_remark("A name was changed."), Finding.of_remark(Doubt("tr", "TR?"))]
    assert [verdict_of(findings[:count]) for count in (1, 2)] == ["good", "doubtful"]


def test_a_slice_is_judged_by_its_own_findings_and_those_of_the_scan():
    findings = [Finding("misfit", "bad", slices=(2,)), Finding("few_kspaces", "doubtful")]
    assert [verdict_of(findings, number) for number in (None, 1, 2)] == ["bad", "doubtful", "bad"]


def test_the_manual_explains_every_code():
    root = Path(mrstat.__file__).parent
    source = "".join(path.read_text("utf-8") for path in root.rglob("*.py"))
    doubts = set(re.findall(r'Doubt\(\s*"(\w+)"', source))
    manual = (Path(__file__).parents[2] / "docs/maps.md").read_text("utf-8")
    known = {key.split()[0] for key in sentences._SENTENCES} | doubts
    assert len(doubts) > 10 and not {code for code in known if f"`{code}`" not in manual}
