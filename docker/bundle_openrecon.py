"""Builds the zip that Siemens OpenRecon installs: the labelled image, and a PDF of the same name.

Run it with mrstat's Python, from anywhere. Arguments that it does not know go to the build.
"""

import argparse
import base64
import datetime
import json
import re
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from PIL import Image, ImageDraw

from mrstat import __version__
from mrstat.errors import InputError
from mrstat.writing.results import result_file

HERE = Path(__file__).resolve().parent
LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
TOO_NEW = (
    "OpenRecon takes no image that Docker 25 or later saved. Use --engine buildah, or Docker 24."
)


def check_docker() -> None:
    said = subprocess.run(["docker", "--version"], capture_output=True, text=True).stdout
    if (version := re.match(r"Docker version (\d+)", said)) and int(version[1]) >= 25:
        raise InputError(TOO_NEW)


def check_layout(image: Path) -> None:
    """The engine may be newer than its client. From version 25 it saves in the OCI layout."""
    with tarfile.open(image) as archive:
        if "oci-layout" in archive.getnames():
            raise InputError(TOO_NEW)


def metadata() -> str:
    document = json.loads((HERE / "openrecon.json").read_text())
    general = document["general"]
    general["version"] = general["regulatory_information"]["production_identifier"] = __version__
    general["regulatory_information"]["manufacture_date"] = f"{datetime.date.today():%Y/%m/%d}"
    return base64.b64encode(json.dumps(document).encode()).decode()


def write_leaflet(path: Path) -> None:
    page = Image.new("L", (1240, 1754), "white")
    text = (
        f"mrstat {__version__}\n\nT1, T2, proton-density and B1 maps from an MR-STAT scan.\n"
        "Research use only. Not for diagnosis.\n\nThe manual is the folder docs of the source."
    )
    ImageDraw.Draw(page).multiline_text((120, 120), text, "black", font_size=32, spacing=14)
    page.save(path, resolution=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--engine", choices=("docker", "buildah"), default="docker")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="folder for the zip")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier zip")
    arguments, build_options = parser.parse_known_args()
    name, engine = f"OpenRecon_mrstat_mrstat_V{__version__}", arguments.engine
    tag = f"openrecon_mrstat_mrstat:v{__version__}"
    options = ["--platform=linux/amd64", "--build-arg=RUN_AS=0", f"--label={LABEL}={metadata()}"]
    build = [engine, "build", *options, *build_options, "-f", HERE / "Dockerfile", "-t", tag]
    if engine == "docker":
        check_docker()
    with (
        result_file(arguments.output / f"{name}.zip", arguments.overwrite) as staging,
        tempfile.TemporaryDirectory() as scratch,
    ):
        subprocess.run([*build, HERE.parent], check=True)
        image, leaflet = Path(scratch, f"{name}.tar"), Path(scratch, f"{name}.pdf")
        save = {
            "docker": ["save", "-o", image, tag],
            "buildah": ["push", tag, f"docker-archive:{image}:{tag}"],
        }
        subprocess.run([engine, *save[engine]], check=True)
        check_layout(image)
        write_leaflet(leaflet)
        with zipfile.ZipFile(staging, "w", zipfile.ZIP_DEFLATED) as bundle:
            for path in (image, leaflet):
                bundle.write(path, path.name)
    print(f"Wrote {arguments.output / name}.zip")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
