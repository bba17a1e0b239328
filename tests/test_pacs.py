import contextlib
import socket
import subprocess
import time

import pydicom
import pytest
from helpers import read_series

import mrstat
from mrstat.stream.pipeline import installed_pipelines


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def reconstruct(tubes_file, tmp_path, port):
    pacs = f'[[gadget]]\nname = "pacs"\nhost = "127.0.0.1"\nport = {port}\nwait_s = 0.01\n'
    (tmp_path / "pacs.toml").write_text(
        installed_pipelines()["default"].read_text() + pacs + "timeout_s = 2"
    )
    options = {"pipeline": tmp_path / "pacs.toml", "output": tmp_path / "out", "b1": "nominal"}
    return lambda: mrstat.reconstruct(tubes_file, **options)


@contextlib.contextmanager
def storescp(program, port, folder, *options):
    folder.mkdir()
    with subprocess.Popen([program, *options, "-od", folder, str(port)]) as process:
        try:
            for _ in range(500):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.02)
            yield
        finally:
            process.kill()


def pixels(images):
    return {image.SOPInstanceUID: image.PixelData for image in images}


def test_pacs_that_comes_up_late_gets_every_image(reconstruct, tool, port, tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:

        def wait(seconds):
            if seconds:
                stack.enter_context(storescp(tool("storescp"), port, tmp_path / "pacs"))

        monkeypatch.setattr("mrstat.gadgets.pacs.time", type("Clock", (), {"sleep": wait}))
        result = reconstruct()
    written = [image for series in read_series(tmp_path / "out").values() for image in series]
    assert pixels(map(pydicom.dcmread, (tmp_path / "pacs").iterdir())) == pixels(written)
    assert result.record["pacs"] == {"sent": len(written), "unsent": 0} and not result.warnings


@pytest.mark.parametrize("behaviour", [None, "--refuse", "--abort-after"])
def test_files_are_kept_when_the_pacs_fails(reconstruct, tool, port, tmp_path, behaviour):
    with contextlib.ExitStack() as stack:
        if behaviour:
            stack.enter_context(storescp(tool("storescp"), port, tmp_path / "pacs", behaviour))
        result = reconstruct()
    assert "did not take" in result.warnings[0] and result.record["pacs"]["sent"] == 0
    assert len(list(tmp_path.glob("out/dicom/*/*.dcm"))) == result.record["pacs"]["unsent"] > 0
