"""The bundle for OpenRecon, with a script in Docker's place."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

BUNDLE = Path(__file__).parents[2] / "docker/bundle_openrecon.py"


@pytest.mark.parametrize(
    ("client", "entry", "status"),
    [(24, "manifest.json", 0), (27, "manifest.json", 2), (24, "oci-layout", 2)],
)
def test_image_that_openrecon_would_refuse_is_not_bundled(tmp_path, client, entry, status):
    (tmp_path / entry).touch()
    (tmp_path / "docker").write_text(
        f'#!/bin/sh\ncase "$1" in --version) echo "Docker version {client}.0.7, build a";;\n'
        f'save) tar cf "$3" {entry};; esac\n'
    )
    (tmp_path / "docker").chmod(0o755)
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, BUNDLE, "-o", "out"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | path, capture_output=True)
    assert done.returncode == status and (b"--engine buildah" in done.stderr) == bool(status)
    bundles = [zipfile.is_zipfile(path) for path in tmp_path.glob("out/*")]
    assert bundles == ([] if status else [True])
