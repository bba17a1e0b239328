"""report.html in a real browser, and the synthetic contrasts that it shows."""

import html
import re
from dataclasses import asdict, replace

import numpy as np
import pytest
from helpers import copied, load, renumbered, save, with_section
from mrstat.gadgets.synthesise import Synthesise

import mrstat
from mrstat.anatomy.summary import summary
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps, Signals, quantities
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.tissue import Tissue
from mrstat.pipeline.chain import installed_pipelines
from mrstat.writing.colours import coloured
from mrstat.writing.contrasts import with_contrasts
from mrstat.writing.report import page as report

NAME = "</script><img src=x onerror=document.title=1><!--/*data*/"
SHORT, LONG = (8, 5), (16, 19)  # tubes with T1 250 and 1500 ms, and T2 45 and 200 ms


@pytest.fixture(scope="module")
def result(tubes_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    xml, lines = load(tubes_file)
    patient = (
        f"<subjectInformation><patientName>{html.escape(NAME)}</patientName></subjectInformation>"
    )
    second = [copied(line) for line in lines]
    for line in second:
        line.idx.slice, line.position[2] = 1, 6
    scan = save(
        folder / "scan.h5",
        with_section(xml, patient).replace("TrueFISP", ""),
        renumbered(lines + second),
    )
    pipeline = installed_pipelines()["default"].read_text()
    (folder / "p.toml").write_text(
        pipeline.replace('"dicom"', '"synthesise"\n[[gadget]]\nname = "dicom"')
    )
    return folder, mrstat.reconstruct(
        scan, output=folder / "out", pipeline=folder / "p.toml", b1="nominal"
    )


class Report:
    """Works the page with the mouse. Places are (row, column) in voxels of an unzoomed cut."""

    def __init__(self, page, path, shape):
        self.page, self.shape = page, shape
        page.goto(path.as_uri())
        self.texts("h1")

    def texts(self, selector):
        self.page.wait_for_selector("#viewer[aria-busy=false]")
        return self.page.locator(selector).all_text_contents()

    def canvas(self, name, view):
        return self.page.locator(f"[data-name={name}] [data-view={view}] canvas")

    def point(self, place, name="t1", view="transverse"):
        self.canvas(name, view).scroll_into_view_if_needed()
        box = self.canvas(name, view).bounding_box()
        down, across = (np.add(place, 0.5) / self.shape).tolist()
        self.page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])

    def drag(self, tool, *places, **where):
        self.page.locator("[role=radiogroup]").get_by_text(tool).click()
        self.point(places[0], **where)
        self.page.mouse.down()
        for place in places[1:]:
            self.point(place, **where)
        self.page.mouse.up()

    def value(self, name):
        return float(self.texts(f"[data-name={name}] output")[0].split()[0])

    def colour(self, place):
        self.texts("h1")
        read = """(canvas, [y, x]) => [...canvas.getContext("2d")
            .getImageData(x * canvas.width, y * canvas.height, 1, 1).data]"""
        shares = (np.add(place, 0.5) / self.shape).tolist()
        return self.canvas("t1", "transverse").evaluate(read, shares)[:3]

    def region(self):
        """Label -> mean, SD, median and count."""
        cells = np.reshape(self.texts("#region td"), (-1, 5))
        return {row[0].split()[0]: [float(cell) for cell in row[1:]] for row in cells}

    def signal(self):
        """As it is drawn, in the units of its axis."""
        top = float(self.texts("#signal text")[2])
        points = self.page.locator("#signal polyline").first.get_attribute("points")
        return np.array([(180 - float(p.split(",")[1])) / 158 * top for p in points.split()])


@pytest.fixture
def tubes_report(result, page):
    return Report(page, result[0] / "out/report.html", (24, 24))


@pytest.fixture
def made_up(result, tubes, page, tmp_path):
    """Opens the report of any maps."""

    def opened(slices, /, **record):
        text = report.report_page(next(tubes[0].messages()), slices, result[1].record | record)
        (tmp_path / "report.html").write_text(text)
        return Report(page, tmp_path / "report.html", slices[0].geometry.shape)

    return opened


def volume(size):
    """Sagittal planes of random maps with 2 mm voxels, and their T1 as an upright cube."""
    rng, directions = np.random.default_rng(0), np.array([[0, 0, 1.0], [0, 1, 0], [-1, 0, 0]])
    t1, slices = rng.uniform(0.3, 3, (size,) * 3), []
    for plane in range(size):
        place = 0.002 * (plane - size // 2) * directions[2]
        own = t1[::-1, :, size - 1 - plane].T
        basis = np.roll([np.linspace(0, 0.1, 50), np.full(50, 0.1j)], plane, 0)
        signals = Signals(basis, np.roll(np.stack([own, own**0], -1), plane, -1).astype("f2"))
        images = {"t1": own, "pd": rng.uniform(1, 2, own.shape), "b0": 20 * (1 - own)}
        geometry = Geometry(own.shape, (0.002, 0.002), 0.002, place, directions)
        slices.append(Maps(images, geometry, plane, signals=signals))
    return slices, t1


def test_text_stays_text_and_nothing_is_fetched(result, tubes_report, page):
    assert not re.search(r'(src|href)="', (result[0] / "out/report.html").read_text())
    assert NAME in tubes_report.texts("#header")[0] and page.title() == "MR-STAT report"
    assert not page.query_selector("img") and tubes_report.texts("li") == result[1].warnings != []
    assert tubes_report.texts("#slice option") == ["Slice 1", "Slice 2"]
    assert tubes_report.texts("[data-name=t1] .cut span") == ["A", "P", "R", "L"]
    page.select_option("#slice", index=1)
    assert tubes_report.texts("#fitted") == ["Slice 2"]
    assert len(tubes_report.texts("#plots figure")) == 4
    assert not re.search("NaN|undefined", page.inner_html("#plots") + page.inner_text("body"))


def test_values_and_signal_under_the_pointer(tubes, tubes_report):
    for place, t1, t2 in ((SHORT, 250, 45), (LONG, 1500, 200)):
        tubes_report.point(place)
        assert [*map(tubes_report.value, ("t1", "t2"))] == pytest.approx([t1, t2], rel=0.005)
        true = np.abs(simulate_echoes(tubes[0].sequence, Tissue.of(t1 / 1e3, t2 / 1e3))[0, 0])
        assert np.abs(tubes_report.signal() - true).max() < 0.015 * true.max()
    tubes_report.page.fill("#span", "0.5")
    tubes_report.point(LONG)
    np.testing.assert_allclose(tubes_report.signal(), true[:14], atol=0.015 * true.max())
    tubes_report.point((0, 0))
    assert tubes_report.texts("output")[:3] == ["no signal"] * 3
    assert not tubes_report.texts("#signal polyline")


def test_window_and_level(result, tubes_report, page):
    _, kind, t1 = quantities(result[1].maps[0])[0]
    ends = page.locator("[data-name=t1] input")

    def is_shown_in(window):
        return tubes_report.colour(LONG) == pytest.approx(coloured(kind, t1, window)[LONG], abs=3)

    assert is_shown_in((0, 3000))
    for typed, refusal in {"1700": "", "-5": "bottom (0) must be below", "": "a number"}.items():
        ends.last.fill(typed)
        ends.last.press("Enter")
        assert is_shown_in((0, 1700)) and ends.last.input_value() == "1700"
        (said,) = tubes_report.texts("[data-name=t1] [role=alert]")
        assert refusal in said and bool(said) == bool(refusal)
    tubes_report.drag("Window", (4, 4), (10, 16))
    assert tubes_report.texts("[data-name=t1] [role=alert]") == [""]
    low, high = (float(end.input_value()) for end in ends.all())
    assert (high - low, (low + high) / 2) == pytest.approx((3400, 1275), rel=0.02)
    page.select_option("#slice", index=1)
    assert is_shown_in((low, high))
    page.click("#reset")
    assert is_shown_in((0, 3000))


def test_zoom_keeps_the_voxel_under_the_pointer_and_a_drag_moves_it(tubes_report, page):
    colour = tubes_report.colour(LONG)
    tubes_report.point(LONG)
    page.keyboard.down("Control")
    for _ in range(4):
        page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
    page.wait_for_selector("#viewer[aria-busy=false]")
    assert float(page.input_value("#zoom")) == pytest.approx(2)
    assert tubes_report.colour(LONG) == colour != tubes_report.colour((5, 5))
    tubes_report.drag("Move", LONG, (5, 5))
    assert tubes_report.colour((5, 5)) == colour
    assert tubes_report.value("t1") == pytest.approx(1500, rel=0.005)


def test_regions_give_the_statistics_of_their_voxels(made_up):
    maps = volume(24)[0][0]
    maps.images["t1"][8, 8] = np.nan
    shown = made_up([replace(maps, geometry=replace(maps.geometry, directions=np.eye(3)))])
    rows, columns = np.indices((24, 24))
    square = (abs(rows - 9) < 5) & (abs(columns - 8) < 4)
    regions = {
        "Outline": ([(4.5, 4.5), (4.5, 11.5), (13.5, 11.5), (13.5, 4.5)], square),
        "Ellipse": (
            [(4.5, 4.5), (13.5, 11.5)],
            np.hypot((rows - 9) / 4.5, (columns - 8) / 3.5) < 1,
        ),
    }
    for tool, (path, inside) in regions.items():
        shown.drag(tool, *path)
        assert shown.texts("#area") == [f"{inside.sum()} voxels, {4 * inside.sum()} mm²"]
        for label, image in (("T1", 1e3 * maps.images["t1"]), ("B0", maps.images["b0"])):
            own = image[inside & np.isfinite(image)]
            expected = [own.mean(), own.std(ddof=1), np.median(own), own.size]
            assert shown.region()[label] == pytest.approx(expected, rel=0.005)
    shown.drag("Ellipse", (2, 2))
    assert not shown.region()


@pytest.mark.parametrize("screen", [(1280, 640), (390, 800)])
def test_region_and_its_numbers_are_seen_where_it_is_drawn(result, made_up, page, screen):
    page.set_viewport_size(dict(zip(("width", "height"), screen, strict=True)))
    maps = result[1].maps[0]
    shown = made_up([replace(maps, images={**maps.images, "pool": np.full((24, 24), 0.12)})])
    shown.drag("Outline", (4, 4), (4, 16), (16, 16), (16, 4), name="pool")
    assert shown.texts("[data-name=pool] .summary") == ["12 ± 0 %"]
    seen = (
        ["[data-name=pool] .summary", "#region"]
        if screen[0] > 900
        else ["[data-name=pool] .summary"]
    )
    for box in (page.locator(each).bounding_box() for each in seen):
        assert 0 < box["y"] < screen[1] - box["height"]
    assert page.evaluate("document.documentElement.scrollWidth") <= screen[0]
    across = """canvas => [...canvas.getContext("2d")
        .getImageData(0, canvas.height * 0.4, canvas.width / 2, 1).data]"""
    pixels = np.reshape(shown.canvas("pool", "transverse").evaluate(across), (-1, 4))[:, :3]
    assert np.sum(pixels[:, 1] > 170) >= 2 and np.sum(pixels.max(axis=1) < 100) >= 1


def test_position_keeps_its_sign_without_an_orientation(made_up):
    maps = volume(12)[0][6]
    geometry = replace(maps.geometry, directions=np.eye(3), oriented=False)
    shown = made_up([replace(maps, geometry=geometry)])
    shown.point((9, 2))
    assert shown.texts("#place") == ["x -8.0, y 6.0, z 0.0 mm"]


def test_quality_pool_spikes_and_motion(result, made_up, page):
    maps = result[1].maps[0]
    quality = np.where(maps.images["pd"] > 0, 1.0, np.nan)
    quality[LONG] = 0.02
    motion = {"time_s": [0, 1, 4], "read_mm": [0, 2, -1], "phase_mm": [0] * 3, "turn_deg": [0] * 3}
    more = {"tissue": {"model": "brain", "pool": "assumed"}, "spikes": 3, "motion": motion}
    constant = {"value": 2.5, "sd": 0.25, "source": "fitted"}
    more["pool"] = dict.fromkeys(("exchange_rate", "r1", "spectral_weight"), constant)
    more["pool"] |= {"t1_shift": 0.01, "t2_shift": 0.02}
    findings = [
        {"code": code, "level": "doubtful", "slices": [n], "figures": {}, "text": f"Slice {n}."}
        for code, n in (("misfit", 1), ("misfit", 2), ("misfit", 3), ("motion", 1))
    ]
    shown = made_up(
        [replace(maps, images={**maps.images, "quality": quality, "pool": 0.12 * quality})],
        slices=[result[1].record["slices"][0] | more],
        findings=findings,
    )
    before = [shown.colour(place) for place in (SHORT, (0, 0))]
    page.check("#overlay")
    assert [shown.colour(place) for place in (SHORT, (0, 0))] == before
    red, green, blue = shown.colour(LONG)
    assert red > 200 and green < 40 and blue > 160
    shown.point(SHORT)
    assert (shown.value("quality"), shown.value("pool")) == (100, 12)
    checks = dict(np.reshape(shown.texts("#checks td"), (-1, 2)))
    assert (checks["Semisolid pool"], checks["Spikes left out"]) == ("assumed", "3")
    assert checks["Its R1 (1/s)"] == "2.5 ± 0.25 (fitted)"
    trace = page.locator("[aria-label^='Motion: shift'] polyline").first.get_attribute("points")
    assert trace == "48.00,101.00 114.00,22.00 312.00,140.50"
    assert shown.texts("summary") == ["2 more like it"] and len(shown.texts("li")) == 2
    assert "NaN" not in page.inner_html("#plots")


def test_several_echoes_give_their_times_and_the_field(result, made_up):
    entry = result[1].record["slices"][0] | {"echoes": {"te_ms": [1.2, 2.4, 3.6]}}
    shown = made_up(result[1].maps, slices=[entry])
    rows = dict(np.reshape(shown.texts("#sequence td"), (-1, 2)))
    assert rows["TR, TE"].endswith(" ms, 1.2 to 3.6 ms")
    assert rows["B1, B0"].endswith(", from the echoes")


def test_odd_results_are_still_shown(result, made_up, page):
    """A record with NaN, a slice with no signal, and a slice on another grid with other maps."""
    maps, entry = result[1].maps[0], result[1].record["slices"][0]
    blank = {"t1": np.full((24, 24), np.nan), "pd": np.zeros((24, 24))}
    narrow = replace(maps.geometry, shape=(24, 5))
    shown = made_up(
        [
            replace(maps, images=blank, signals=None),
            replace(maps, images={"own": np.full((24, 5), -3e-9)}, geometry=narrow, slice=1),
        ],
        slices=[entry | {"fit": entry["fit"] | {"unexplained": np.nan}}],
    )
    shown.point(LONG)
    assert shown.texts("output") == ["no signal"] * 2 and "NaN" not in page.inner_text("#checks")
    page.select_option("#slice", index=1)
    shown.point((12, 12), "own")
    assert shown.value("own") == pytest.approx(-3e-9, rel=0.001)


def test_volume_is_cut_through_the_mark(made_up):
    slices, t1 = volume(12)
    shown = made_up(slices)
    assert "".join(shown.texts("[data-name=t1] .cut span")) == "APRLHFRLHFAP"
    shown.drag("Mark", (3, 9))
    shown.drag("Mark", (2, 3), view="sagittal")
    assert shown.texts("#fitted") == ["Slice 3"] and shown.texts("#cuts b") == ["10", "4", "3"]
    assert shown.texts("#place") == ["L 8.0, A 6.0, H 6.0 mm"]
    for view, place in {
        "transverse": (2, 7, 1),
        "coronal": (7, 3, 1),
        "sagittal": (7, 1, 9),
    }.items():
        shown.point((7, 1), view=view)
        assert shown.value("t1") == pytest.approx(1e3 * t1[place], rel=0.001)
        expected = np.abs(t1[place] * np.linspace(0, 0.1, 50) + 0.1j)
        np.testing.assert_allclose(shown.signal(), expected, rtol=0.01)
    assert shown.page.is_hidden("#losses")


def test_zoomed_cuts_follow_the_mark(made_up, page):
    slices, t1 = volume(12)
    shown = made_up(slices)
    page.fill("#zoom", "2")
    page.get_by_label("transverse", exact=True).fill("1")
    page.get_by_label("sagittal", exact=True).fill("10")
    shown.point((1, 10), view="coronal")
    assert shown.value("t1") == pytest.approx(1e3 * t1[1, 6, 10], rel=0.001)
    shown.drag("Move", (11, 6), (0, 6), view="coronal")
    shown.drag("Move", (11, 6), (0, 6), view="coronal")  # the mark's plane is now out of sight
    shown.drag("Mark", (6, 10))
    shown.point((1, 10), view="coronal")
    assert shown.value("t1") == pytest.approx(1e3 * t1[1, 6, 10], rel=0.001)


@pytest.mark.parametrize(("limit", "stride"), [(0.8e6, 1), (0.25e6, 2)])
def test_large_scan_is_rounded_and_then_thinned_to_fit(
    made_up, monkeypatch, tmp_path, limit, stride
):
    monkeypatch.setattr(report, "MAX_BYTES", limit)
    slices, t1 = volume(48)
    shown = made_up(slices)
    assert limit / 3 < (tmp_path / "report.html").stat().st_size < limit
    assert shown.page.is_visible("#losses") and ("only" in shown.texts("#losses")[0]) == (
        stride > 1
    )
    shown.page.get_by_label("transverse", exact=True).fill("0")
    shown.point((10, 30))
    assert shown.value("t1") == pytest.approx(1e3 * t1[0, 10, 30], rel=0.011)


def test_synthetic_contrasts(result):
    images = result[1].maps[0].images
    assert images["t2w"][SHORT] == pytest.approx(np.exp(-100 / 45), rel=0.01)
    assert images["t1w"][LONG] == pytest.approx((1 - np.exp(-1 / 3)) * np.exp(-0.05), rel=0.01)
    assert images["pdw"][LONG] == pytest.approx((1 - np.exp(-3)) * np.exp(-0.05), rel=0.01)
    assert 0 < images["flair"][LONG] < images["t2w"][LONG] and images["flair"][0, 0] == 0


def test_synthetic_contrasts_hold_both_compartments(result):
    images = {"t1": [1.0, 1, 4.1, 4.1], "t2": [0.07, 0.07, 1.7, 1.7], "fluid": [0, 0.3, 0.6, 1]}
    images = {name: np.array([row]) for name, row in images.items()} | {"pd": np.ones((1, 4))}
    found = with_contrasts(replace(result[1].maps[0], images=images), asdict(Synthesise())).images
    for name in ("t1w", "t2w"):
        between = np.interp(images["fluid"], (0, 1), found[name][0, [0, -1]])
        assert found[name] == pytest.approx(between)


def test_tissues_are_tabled_plotted_and_laid_over_the_maps(made_up, result):
    maps = result[1].maps[0]
    mask = np.isfinite(maps.images["t1"]) * 1.0
    grey = mask * (maps.images["t1"] > 1)
    shares = {"gm": grey, "wm": mask - grey, "csf": 0 * mask, "other": 0 * mask, "mask": mask}
    maps = replace(maps, images={**maps.images, **shares})
    shown = made_up([maps], tissues=[{"repeat": 0, "classes": summary([maps])}])
    label, volume, t1 = shown.texts("#volumes td")[:3]
    size = 1e6 * np.prod(maps.geometry.spacing) * maps.geometry.thickness
    assert label == "GM" and float(volume) == pytest.approx(grey.sum() * size, rel=1e-3)
    assert float(t1) == pytest.approx(1e3 * np.median(maps.images["t1"][grey > 0]), rel=1e-3)
    fills = shown.page.locator("#histogram rect").evaluate_all(
        "all => all.map(r => r.getAttribute('fill'))"
    )
    assert set(fills) == {"rgb(230,159,0)", "rgb(0,190,140)"}
    before = shown.colour(SHORT), shown.colour(LONG)
    shown.page.select_option("#tint", "gm")
    assert shown.colour(SHORT) == before[0]
    tinted = 0.4 * np.array(before[1]) + 0.6 * np.array([230, 159, 0])
    assert shown.colour(LONG) == pytest.approx(tinted, abs=1)


def test_a_phantom_has_no_tissues(tubes_report):
    assert tubes_report.page.is_hidden("#tissues") and tubes_report.page.is_hidden("#tint")
