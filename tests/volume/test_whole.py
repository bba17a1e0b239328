"""3D scans with a ky and a kz for every pulse, which are fitted whole or in slabs."""

import os
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
from helpers import random_complex, read_series, run, values
from volumes import PLANES, SIZE, Scan

import mrstat
from mrstat.fit.terms.volume_motion import TRACES
from mrstat.volume import whole

QUICK = {"b1": "nominal", "tissue": "plain", "settings": {"fit.uncertainty": False}}


@dataclass(frozen=True)
class Scattered(Scan):
    """In the later half of the trains the body lies `shift` fields of view further along phase."""

    order: tuple = (0,) * PLANES
    coils: int = 4
    shift: float = 0.0

    def xml(self, **user):
        return super().xml(unsampled_trains=0, **user)

    @cached_property
    def steps(self):
        rng, count = np.random.default_rng(1), len(self.order) * self.flips.size
        cells = rng.permutation(np.resize(rng.permutation(SIZE * PLANES), count))
        return cells % SIZE - SIZE // 2, cells // SIZE - PLANES // 2

    @cached_property
    def samples(self):
        ky = self.steps[0].reshape(len(self.order), -1, 1, 1)
        later = np.arange(len(ky))[:, None, None, None] >= len(ky) / 2
        return super().samples * np.exp(-2j * np.pi * ky * self.shift * later)


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    scan = Scattered()
    return scan, scan.save(tmp_path_factory.mktemp("scattered") / "scan.h5")


def test_scattered_lines_give_right_maps(scattered):
    result = mrstat.reconstruct(scattered[1], **QUICK)
    assert result.record["volume"]["fitted"] == "whole" and result.verdict == "good"
    assert max(scattered[0].errors(result.maps).values()) < 1.5


def test_two_ranks_share_a_whole_volume_and_give_the_same_maps(scattered, tmp_path):
    options = ["recon", scattered[1], "--b1", "nominal", "--tissue", "plain", "-o"]
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable]
    subprocess.run([*launcher, "-m", "mrstat", *options, tmp_path / "two"], check=True, timeout=200)
    assert run(*options, tmp_path / "one") == 0
    one, two = (np.array([*map(values, read_series(tmp_path / n)["T1"])]) for n in ("one", "two"))
    assert np.abs(one - two).mean() < 1e-3 * one.mean()


def test_slabs_give_right_maps_and_resume(scattered, tmp_path, monkeypatch):
    monkeypatch.setattr(whole.Whole, "goes_in_slabs", True)
    monkeypatch.setattr(whole, "_OVERLAP", 4)  # so that even 16 columns make two
    result = mrstat.reconstruct(scattered[1], **QUICK)
    assert len(result.record["volume"]["slabs"]) == 2
    assert max(scattered[0].errors(result.maps).values()) < 1.5
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("mrstat.pipeline.volumes.whole._planes", lambda *_: 1 / 0)
        mrstat.reconstruct(scattered[1], output=tmp_path / "out", **QUICK)
    resumed = mrstat.reconstruct(scattered[1], output=tmp_path / "out", **QUICK)
    assert resumed.record["volume"]["planes_resumed"] == 2 + len(result.record["volume"]["slabs"])
    for found, expected in zip(resumed.maps, result.maps, strict=True):
        np.testing.assert_array_equal(found.images["t2"], expected.images["t2"])


def test_a_slab_of_noise_is_not_fitted(scattered, monkeypatch):
    own, rng, known = whole.Whole.slab, np.random.default_rng(0), []

    def emptied(self, slab):
        known.append(kspace := own(self, slab))
        noise = 0.01 * kspace.samples.std() * random_complex(rng, *kspace.samples.shape)
        return replace(kspace, samples=noise.astype(np.complex64)) if known[1:] else kspace

    monkeypatch.setattr(whole.Whole, "goes_in_slabs", True)
    monkeypatch.setattr(whole.Whole, "slab", emptied)
    monkeypatch.setattr(whole, "_OVERLAP", 4)
    result = mrstat.reconstruct(scattered[1], **QUICK)
    full, empty = result.record["volume"]["slabs"]
    assert full["converged"] and list(empty) == ["columns"]
    assert result.verdict == "good" and not any("blank" in text for text in result.warnings)


def test_a_shift_is_found_and_corrected(tmp_path):
    scan = Scattered(coils=1, shift=0.015)  # 3 mm
    result = mrstat.reconstruct(scan.save(tmp_path / "scan.h5"), **QUICK)
    motion = result.record["slices"][0]["motion"]
    moves = [motion[name][-1] - motion[name][0] for name in TRACES]
    np.testing.assert_allclose(moves, [0, 3, 0, 0, 0, 0], atol=0.4)
    assert any("motion" in text for text in result.warnings)


def test_what_cannot_be_fitted_whole_is_refused(scattered, monkeypatch):
    with pytest.raises(mrstat.InputError, match="exact model"):
        mrstat.reconstruct(scattered[1], pipeline="paper")
    sysconf = os.sysconf
    monkeypatch.setattr(os, "sysconf", lambda n: 100 if n == "SC_PHYS_PAGES" else sysconf(n))
    with pytest.raises(mrstat.InputError, match="GB of memory"):
        mrstat.reconstruct(scattered[1], **QUICK)


def test_a_misfit_that_sparse_lines_spread_is_told(tmp_path):
    scan = Scattered(order=(0, 0), coils=8)
    scan.samples[:, ::2] *= 1.3  # as if every other pulse tipped the spins further
    result = mrstat.reconstruct(scan.save(tmp_path / "scan.h5"), **QUICK)
    assert "aliased_misfit" in {finding["code"] for finding in result.record["findings"]}
    assert result.verdict != "good"


def test_gaps_at_the_centre_are_told(tmp_path):
    scan = Scan(order=(None, -4, -2, 0, 2), coils=8)
    result = mrstat.reconstruct(scan.save(tmp_path / "scan.h5"), **QUICK)
    assert "folded_planes" in {finding["code"] for finding in result.record["findings"]}
