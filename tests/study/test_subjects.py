"""A study of subjects and sessions: its tissues, its own labels and its BIDS dataset."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from helpers import run
from hypothesis import given
from hypothesis import strategies as st

from mrstat import Maps
from mrstat.data.geometry import Geometry
from mrstat.study.dataset import update_dataset
from mrstat.study.entities import entities_in
from mrstat.writing.nifti import write_bids
from mrstat.writing.results import result_folder, write_record

# Along a row: air, white matter three times, a border, grey matter, a lesion, fluid, and scalp.
BRAIN = {
    "t1": [np.nan, 0.8, 0.8, 1.1, 1.2, 1.5, 1.3, 4, 1.4],
    "quality": [np.nan, 1, 1, 0.2, 1, 1, 1, 1, 1],
    "wm": [0, 1, 1, 1, 0.5, 0, 0, 0, 0],
    "gm": [0, 0, 0, 0, 0.5, 1, 0, 0, 0],
    "other": [0, 0, 0, 0, 0, 0, 1, 0, 0],
    "csf": [0, 0, 0, 0, 0, 0, 0, 1, 0],
    "mask": [0, 1, 1, 1, 1, 1, 1, 1, 0],
    "water": [0, 0.7, 0.7, 0.7, 0.75, 0.8, 0.85, 1, 0],
}
QUICK = "--b1", "nominal", "--set", "fit.iterations=2"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def result(name, rows=BRAIN, heights=(0,), repeats=1, verdict="good", thickness=5):
    """In the folder s. Each column of a slice is 0.1 ml."""
    images = {key: np.tile(np.array(row, float), (2, 1)) for key, row in rows.items()}
    places = [
        Geometry((2, 9), (5e-3, 2e-3), 5e-3, np.array([0, 0, height]), np.eye(3))
        for height in heights
    ]
    slices = [Maps(images, at, n, r) for r in range(repeats) for n, at in enumerate(places)]
    with result_folder(Path("s", name), overwrite=True) as folder:
        write_bids(folder / "nifti", slices, 3.0)
        record = {"verdict": verdict, "slices": [{"thickness_mm": thickness}]}
        write_record(folder, {"mrstat_version": "1"} | record)


def table(*arguments):
    assert run("regions", *arguments, "-o", "t.csv", "--overwrite") == 0
    return list(csv.DictReader(Path("t.csv").read_text().splitlines()))


def cells(rows, *names):
    return [" ".join(row[name] for name in names) for row in rows]


def save_labels(name, row):
    grid = nibabel.load(next(Path("s").glob("*/nifti/*/anat/*T1map.nii.gz")))
    nibabel.Nifti1Image(np.tile(np.uint8(row), (1, 2, 1)).T, grid.affine).to_filename(name)


def dataset():
    """The names of its T1 maps, and the warnings."""
    said = []
    update_dataset(Path("s"), said.append)
    maps = sorted(Path("s/bids").rglob("*_T1map.nii.gz"))
    return [path.name.removesuffix("_T1map.nii.gz") for path in maps], " ".join(said)


def test_volumes_count_every_share_and_values_only_pure_voxels(capsys):
    result("sub-02_ses-1"), result("sub-03", heights=(0, 0.01), verdict="bad")
    result("phantom", {"t1": BRAIN["t1"]})
    rows = table("s", "--tissues")
    assert cells(rows, "subject", "session", "verdict")[::3] == ["02 1 good", "03  bad"]
    assert cells(rows, "region", "volume_ml", "voxels", "t1_mean_ms", "water_median_percent") == [
        *("GM 0.15 2 1500 80", "WM 0.35 6 900 70", "CSF 0.1 2 4000 100"),
        *("GM 0.3 4 1500 80", "WM 0.7 12 900 70", "CSF 0.2 4 4000 100"),
    ]
    assert rows[1]["volume_percent"] == "50"
    said = capsys.readouterr().err
    assert "no tissue maps in s/phantom" in said and "is bad: those of s/sub-03" in said


def test_a_slice_of_unknown_thickness_has_no_volume():
    result("a", thickness=0)
    assert cells(table("s", "--tissues"), "volume_ml", "volume_percent", "voxels")[1] == " 50 6"


def test_low_quality_leaves_the_values_but_not_the_volume():
    result("a"), save_labels("l.nii", [1, 1, 1, 1, 0, 0, 0, 0, 0])
    names = "voxels", "blank_voxels", "low_quality_voxels", "t1_mean_ms", "volume_ml"
    assert cells(table("s", "--tissues", "--min-quality=50"), *names)[1] == "4 0 2 800 0.35"
    assert cells(table("s", "--labels=l.nii", "--min-quality=50"), *names) == ["4 2 2 800 0.4"]


@pytest.mark.parametrize(
    "pattern", ["sub-{subject}_ses-{session}_dseg.nii", "{name}_dseg.nii", "{result}/l_dseg.nii"]
)
def test_each_result_has_its_own_labels_and_names(pattern, capsys):
    for subject, place in (("01", 1), ("02", 5)):
        result(name := f"sub-{subject}_ses-a")
        path = pattern.format(subject=subject, session="a", name=name, result=f"s/{name}")
        save_labels(path, 4 * np.eye(9)[place])
        Path(path).with_suffix(".tsv").write_text(f"index\tname\n4\tspot{subject}\n")
    rows = table("s", "--labels", pattern)
    assert cells(rows, "subject", "name", "t1_median_ms") == ["01 spot01 800", "02 spot02 1500"]
    assert "warning" not in capsys.readouterr().err
    assert len(table("s", "--labels", path)) == 2 and "2 subjects" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--tissues", "no tissue maps"),
        ("--labels=l.nii --min-quality=50", "no quality map"),
        ("--labels=l.nii --min-quality=nan", "0 to 100"),
        ("--labels={subject}.nii", "no label image 01.nii"),
        ("--labels={session}.nii", "names no session"),
        ("--labels={who}.nii", "Use {subject}"),
    ],
)
def test_bad_input_is_refused(options, cause, capsys):
    result("sub-01", {"t1": BRAIN["t1"]}), save_labels("l.nii", [1] * 9)
    assert run("regions", "s", *options.split(), "-o", "t.csv") == 2
    assert cause in capsys.readouterr().err and not Path("t.csv").exists()


@pytest.mark.parametrize(
    ("path", "labels"),
    [
        ("sub-02_ses-1.h5", "02 1"),
        ("sub-02_ses-pre_task-x_acq-fast_run-01_MRSTAT.mrd.h5", "02 pre fast 01"),
        ("sub-A/ses-2/anat/meas.dat", "A 2"),
        ("sub-A/sub-B.h5", "B"),
        ("sub-A/../b.h5", ""),
        ("sub-1.5_ses-1.h5", ""),
        ("resub-1.h5", ""),
    ],
)
def test_names_as_in_bids(path, labels):
    assert list(entities_in(Path("/data", path)).values()) == labels.split()


@given(st.lists(st.sampled_from(["sub-", "ses-", "_", "/", ".", "1"]) | st.text(max_size=2)))
def test_a_label_is_always_fit_for_a_path(words):
    labels = entities_in(Path("/sub-" + "".join(words))).values()
    assert all(label.isalnum() and label.isascii() for label in labels)


def test_the_validator_passes_a_study_with_every_kind_of_map():
    others = "t2", "pd", "b1", "b0", "t1_sd", "t2_sd", "pool", "t1w", "flair", "rate"
    others += "ff", "t2star", "ff_sd", "t2star_sd", "b0_sd"
    rows = BRAIN | dict.fromkeys(others, BRAIN["t1"])
    result("sub-01_ses-1", rows), result("sub-01_ses-2_acq-a_run-3", rows, repeats=2)
    result("sub-02_ses-1", rows, heights=(0, 0.01, 0.03)), result("sub-03_ses-1", repeats=2)
    assert dataset() == (
        [
            *("sub-01_ses-1", *(f"sub-01_ses-2_acq-arepeat{n}_run-3" for n in (1, 2))),
            *(f"sub-02_ses-1_chunk-{n}" for n in (1, 2, 3)),
            *(f"sub-03_ses-1_run-{n}" for n in (1, 2)),
        ],
        "",
    )
    command = [Path(sys.executable).with_name("bids-validator-deno"), "s/bids", "--format=json"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    )
    report = json.loads(done.stdout)
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []
    assert done.returncode == 0 and sorted(report["summary"]["subjects"]) == ["01", "02", "03"]


def test_the_dataset_follows_the_results_and_keeps_what_the_user_added():
    result("sub-01"), result("sub-02"), dataset()
    people, description = Path("s/bids/participants.tsv"), Path("s/bids/dataset_description.json")
    people.write_text("participant_id\tage\r\nsub-01\t31\r\nsub-02\t45")
    description.write_text(json.dumps(json.loads(description.read_text()) | {"Name": "Ours"}))
    Path("s/bids/sub-01/anat/sub-01_dseg.tsv").write_text("ours")
    shutil.rmtree("s/sub-02"), result("sub-03", verdict="doubtful")
    assert dataset() == (["sub-01", "sub-03"], "")
    assert people.read_text() == "participant_id\tage\nsub-01\t31\nsub-02\t45\nsub-03\tn/a\n"
    assert json.loads(description.read_text())["Name"] == "Ours"
    assert Path("s/bids/sub-01/anat/sub-01_dseg.tsv").read_text() == "ours"
    sidecar = json.loads(Path("s/bids/sub-03/anat/sub-03_T1map.json").read_text())
    assert (sidecar["Verdict"], sidecar["Units"]) == ("doubtful", "s")


def test_what_the_dataset_lacks_is_told():
    result("a")
    assert dataset() == ([], "") and not Path("s/bids").exists()
    result("sub-01"), result("sub-02_first"), result("sub-02_second")
    names, said = dataset()
    assert names == ["sub-01"] and "no subject: s/a." in said
    assert "same name: s/sub-02_first, s/sub-02_second." in said


def test_a_dataset_of_the_users_is_left_alone():
    result("sub-01"), Path("s/bids").mkdir(), Path("s/bids/participants.tsv").write_text("ours")
    assert "is in the way" in dataset()[1]
    assert [path.read_text() for path in Path("s/bids").iterdir()] == ["ours"]


def test_a_batch_becomes_a_dataset_beside_its_results(tubes_file, capsys):
    Path("sub-02").mkdir()
    scans = [shutil.copy(tubes_file, name) for name in ("sub-01_ses-1.h5", "sub-02/ses-2.h5")]
    assert run("recon", *scans, "-o", "s", *QUICK) == 0
    own = Path("s/ses-2/nifti/sub-01/anat/sub-01_T2map.nii.gz").read_bytes()
    assert Path("s/bids/sub-02/ses-2/anat/sub-02_ses-2_T2map.nii.gz").read_bytes() == own

    Path("sub-02").rename("sub-03")
    assert run("recon", scans[0], "sub-03/ses-2.h5", "-o", "s", *QUICK) == 0
    assert sorted(path.name for path in Path("s/bids").glob("sub-*")) == ["sub-01", "sub-03"]

    assert run("recon", scans[0], "-o", "alone", *QUICK) == 0
    nibabel.Nifti1Image(np.ones((2, 2, 2), "u1"), np.diag([99, 99, 99, 1])).to_filename("l.nii")
    rows = table("s", "alone", "--labels=l.nii")
    found = cells(rows, "result", "subject", "session")
    assert found == ["s/ses-2 03 2", "s/sub-01_ses-1 01 1", "alone 01 1"]
    assert "s/bids " not in capsys.readouterr().err
    assert table(*sorted(Path("s").glob("*/")), "--labels=l.nii") == rows[:2]
