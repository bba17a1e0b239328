"""report.html in a real browser, and the synthetic contrasts that it shows."""

import html
import json
import os
import re
import subprocess

import numpy as np
import pytest
from helpers import copied, load, renumbered, save, with_section

import mrstat
from mrstat.pipeline.chain import installed_pipelines

NAME = "</script><img src=x onerror=document.title=1><!--/*data*/"
PROBE = """<script>
const select = document.getElementById("slice");
select.value = 1;
select.dispatchEvent(new Event("change"));
const canvas = document.querySelector("[data-name=t1] canvas");
const box = canvas.getBoundingClientRect();
const at = {clientX: box.left + box.width * 5.5 / 24,
            clientY: box.top + box.height * 8.5 / 24};
canvas.dispatchEvent(new MouseEvent("mousemove", at));
const text = (selector) => [...document.querySelectorAll(selector)].map((node) => node.textContent);
document.body.textContent = JSON.stringify({
  title: document.title, header: text("#header")[0], options: text("option"), warnings: text("li"),
  values: text("output"), plots: text("#plots figcaption"), images: document.images.length,
  colour: [...canvas.getContext("2d").getImageData(5, 8, 1, 1).data],
  broken: /NaN|undefined/.test(document.getElementById("plots").innerHTML + text("td")),
});
</script></body>"""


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


def test_report_in_a_browser(result, tool):
    folder = result[0]
    page = (folder / "out/report.html").read_text()
    assert not re.search(r'(src|href)="', page)
    (folder / "probe.html").write_text(page.replace("</body>", PROBE))
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", *(f"--disable-{what}" for what in quiet)]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={folder / 'profile'}"]
    command = [tool("chromium"), *flags, "--dump-dom", (folder / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert NAME in seen["header"] and (seen["title"], seen["images"]) == ("MR-STAT report", 0)
    assert (
        seen["options"] == ["Slice 1", "Slice 2"] and seen["warnings"] == result[1].warnings != []
    )
    assert [float(text.removesuffix(" ms")) for text in seen["values"][:2]] == pytest.approx(
        [250, 45], rel=0.005
    )
    assert len(seen["plots"]) == 4 and not seen["broken"]
    assert seen["colour"][2] > seen["colour"][0] > 0  # Lipari's dark blue


def test_synthetic_contrasts(result):
    images = result[1].maps[0].images
    short, long = (8, 5), (16, 19)  # T1 250 and 1500 ms, T2 45 and 200 ms
    assert images["t2w"][short] == pytest.approx(np.exp(-100 / 45), rel=0.01)
    assert images["t1w"][long] == pytest.approx((1 - np.exp(-1 / 3)) * np.exp(-0.05), rel=0.01)
    assert images["pdw"][long] == pytest.approx((1 - np.exp(-3)) * np.exp(-0.05), rel=0.01)
    assert 0 < images["flair"][long] < images["t2w"][long] and images["flair"][0, 0] == 0
