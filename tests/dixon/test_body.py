"""Our own sequences with several echoes, from the design to the region table."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import peers
import pypulseq as pp
import pytest
from helpers import load, read_series, run, values

import mrstat
from mrstat.simulation.abdomen import ORGANS


@pytest.fixture(scope="module")
def body(tmp_path_factory):
    folder = tmp_path_factory.mktemp("body")
    played = "--sequence", folder / "body.seq"
    assert run("sequence", "--protocol", "body", "--matrix", 48, "-o", played[1]) == 0
    made = "--phantom", "abdomen", "--coils", 4, "--snr", 200, "-o", folder / "body.h5"
    assert run("simulate", *played, *made) == 0
    assert run("recon", folder / "body.h5", *played, "-o", folder / "maps") == 0
    return folder


def test_the_organs_come_out_right(body):
    truth, series = np.load(body / "body.truth.npz"), read_series(body / "maps")
    found = {name: values(own[0]) + float(own[0].RescaleIntercept) for name, own in series.items()}
    for organ in ORGANS:
        inside = truth[organ] == 1
        own = {name: np.median(image[inside]) for name, image in found.items()}
        assert own["FF"] == pytest.approx(100 * ORGANS[organ].fat, abs=1.5), organ
        assert own["B0"] == pytest.approx(np.median(truth["b0"][inside]), abs=2), organ
    for name, share in ("T1", 0.03), ("T2", 0.06), ("T2STAR", 0.05):
        errors = (found[name] / 1e3 / truth[name.lower()])[truth["liver"] == 1]
        assert np.median(errors) == pytest.approx(1, abs=share), name
    assert np.nanmax(np.abs(found["FF"] - 100 * truth["ff"])) < 30  # nothing is swapped
    assert json.loads((body / "maps/run.json").read_text())["verdict"] == "good"


def test_the_maps_have_their_bids_names_and_reach_the_table(body, tmp_path):
    names = {path.name.split("_")[-1].split(".")[0] for path in body.glob("maps/**/*.nii.gz")}
    assert {"FFmap", "T2starmap", "fieldmap", "FFsd", "T2starsd", "B0sd"} <= names
    like = nibabel.load(next(body.glob("maps/**/*FFmap.nii.gz")))
    liver = np.load(body / "body.truth.npz")["liver"].T[..., None].astype(np.int16)
    nibabel.Nifti1Image(liver, like.affine).to_filename(tmp_path / "liver.nii.gz")
    table = tmp_path / "table.csv"
    assert run("regions", body / "maps", "--labels", tmp_path / "liver.nii.gz", "-o", table) == 0
    (row,) = csv.DictReader(table.read_text("utf-8-sig").splitlines())
    assert float(row["ff_median_percent"]) == pytest.approx(15, abs=1)
    assert float(row["t2star_median_ms"]) == pytest.approx(18.2, abs=1)


def test_a_trunk_is_not_taken_for_a_head(body):
    options = {"sequence": body / "body.seq", "tissue": "brain", "settings": {"fit.iterations": 1}}
    images = mrstat.reconstruct(body / "body.h5", **options).maps[0].images
    assert "pool" in images and "gm" not in images


def test_the_report_shows_them(body):
    page = (body / "maps/report.html").read_text("utf-8")
    assert "Fat fraction" in page and "T2* map" in page


def test_inline_gives_the_same_maps(body, tmp_path):
    xml, lines = load(body / "body.h5")
    with peers.serving(tmp_path, sequence=body / "body.seq") as port:
        reply = peers.exchange(
            port, peers.name("default"), peers.sized(3, xml), peers.data(lines), peers.CLOSE
        )
    image = next(each for each in reply.images if each.image_series_index == 81)
    found = np.squeeze(image.data) * float(image.meta["RescaleSlope"])
    offline = mrstat.reconstruct(body / "body.h5", sequence=body / "body.seq", b1="nominal")
    np.testing.assert_allclose(found, 100 * np.nan_to_num(offline.maps[0].images["ff"]), atol=0.02)


def test_two_ranks_give_the_same_maps(body, tmp_path):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m", "mrstat"]
    command += ["recon", body / "body.h5", "--sequence", body / "body.seq", "-o", tmp_path / "two"]
    subprocess.run(command, check=True, timeout=200)
    one, two = read_series(body / "maps"), read_series(tmp_path / "two")
    for name, most in ("FF", 0.1), ("B0", 0.2), ("T1", 5):
        assert np.abs(values(one[name][0]) - values(two[name][0])).mean() < most


def test_the_protocol_is_sound_and_no_longer_than_a_breath_hold(
    body, tmp_path, capsys, monkeypatch
):
    (written := pp.Sequence()).read(str(body / "body.seq"))
    assert written.check_timing()[0]
    capsys.readouterr()
    assert run("info", body / "body.seq") == 0
    assert "fat's noise is" in capsys.readouterr().out
    monkeypatch.setattr("mrstat.cli.sequence._BREATH_HOLD", 0.5)
    assert run("sequence", "--protocol", "body", "--matrix", 16, "-o", tmp_path / "long.seq") != 0
    assert "breath-hold" in capsys.readouterr().err


def test_a_volume_with_echoes(tmp_path):
    played = "--sequence", tmp_path / "volume.seq"
    design = "--protocol", "brain", "--echoes", 3, "--matrix", 24, 24, 8, "--fov", 224, 224, 80
    assert run("sequence", *design, "-o", played[1]) == 0
    assert (
        run("simulate", *played, "--phantom", "head", "--coils", 6, "-o", tmp_path / "scan.h5") == 0
    )
    result = mrstat.reconstruct(tmp_path / "scan.h5", sequence=played[1])
    truth = np.load(tmp_path / "scan.truth.npz")
    found = {name: np.array([m.images[name] for m in result.maps]) for name in ("t1", "b0", "ff")}
    white = truth["white_matter"] > 0.8
    assert np.median((found["t1"] / truth["t1"])[white]) == pytest.approx(1, abs=0.05)
    assert np.median(np.abs(found["b0"] - truth["b0"])[white]) < 3
    assert np.median(found["ff"][white]) < 0.02 and np.median(found["ff"][truth["fat"] > 0.5]) > 0.5
