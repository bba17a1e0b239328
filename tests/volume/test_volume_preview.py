"""Inline, a volume is fitted on its first trains while the others arrive."""

import json
import threading

import numpy as np
import peers
import pytest
from helpers import load, run

import mrstat
from mrstat.design.brain import search
from mrstat.fit import solve
from mrstat.pipeline.volumes.preview import Begun
from mrstat.plugin import Gadget, Run

PLANES = 6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("volume")
    design = f"--protocol brain --matrix 20 20 {PLANES} --minutes 0.5 --tr 14"
    head = "--phantom head --coils 4 --b1-swing 0 --without b0 partial-volume pool"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_PULSES_TO_TRY", 2e4)
        assert run("sequence", "-o", folder / "a.seq", *design.split()) == 0
    files = "--sequence", folder / "a.seq", "-o", folder / "a.h5"
    assert run("simulate", *files, *head.split()) == 0
    return folder


def test_the_fit_starts_before_the_scan_ends_and_gives_a_replays_maps(folder, monkeypatch):
    choices = {"b1": "nominal", "tissue": "plain"}
    replayed = mrstat.reconstruct(folder / "a.h5", sequence=folder / "a.seq", **choices)
    (xml, lines), started, fit = load(folder / "a.h5"), threading.Event(), solve._approach
    monkeypatch.setattr(solve, "_approach", lambda *given: started.set() or fit(*given))
    with peers.serving(folder / "scans", sequence=folder / "a.seq") as port:
        link, most = peers.connect(port), 3 * len(lines) // 4
        link.sendall(peers.sized(3, xml) + peers.parameters(**choices) + peers.data(lines[:most]))
        assert started.wait(120)
        reply = peers.finish(link, peers.data(lines[most:]), peers.CLOSE)
    (inline,) = json.loads(next(folder.rglob("run.json")).read_text())["slices"]
    (offline,) = replayed.record["slices"]
    assert not reply.errors and "preview" not in offline
    assert 3 * inline["preview"]["readouts"] == 2 * inline["readouts"]
    assert len(inline["fit"]["iterations"]) < len(offline["fit"]["iterations"])
    assert inline["fat_factor"] == pytest.approx(offline["fat_factor"], abs=0.15)
    for series, name in enumerate(("t1", "t2"), 1):
        images = [each for each in reply.images if each.image_series_index == series]
        found = [each.data[0, 0] * float(each.meta["RescaleSlope"]) for each in images]
        ratios = np.divide(found, [1e3 * maps.images[name] for maps in replayed.maps])
        assert np.nanmedian(np.abs(ratios - 1)) < 0.01


def test_a_gadget_that_holds_messages_back_gets_the_volume_afresh():
    class Holding(Gadget):
        def process(self, messages, run):
            yield from list(messages)

    assert Begun.on("preview", "protocol", [Holding()], Run()) is None
    assert list(Begun.on("preview", "protocol", [], Run()).finished("whole")) == ["whole"]
