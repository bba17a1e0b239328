"""`mrstat demo`."""

import itertools
import tempfile
from argparse import Namespace
from pathlib import Path

from mrstat.api import reconstruct
from mrstat.cli.console import ProgressDisplay, logger
from mrstat.simulation.accuracy import percentage_errors
from mrstat.simulation.scanner import simulate
from mrstat.writing.results import result_folder


def run(arguments: Namespace) -> None:
    output = arguments.output or _unused_folder()
    with (
        result_folder(output, arguments.overwrite) as folder,
        tempfile.TemporaryDirectory() as scratch,
        ProgressDisplay() as progress,
    ):
        logger.info(f"Simulating a {arguments.size} x {arguments.size} brain scan: 8 coils, SNR 50")
        scan, truth = simulate(size=arguments.size, coils=8, snr=50)
        scan.save(Path(scratch, "scan.h5"))
        result = reconstruct(Path(scratch, "scan.h5"), output=folder, progress=progress)
    seconds = result.record["seconds"]["total"]
    print(f"Reconstructed a {scan.sequence.duration:.1f} s scan in {seconds:.1f} s.")
    print("Mean absolute error against the truth:")
    for name, error in percentage_errors(result.maps[0], truth).items():
        print(f"  {name.upper()}  {error:5.2f} %")
    print(
        f"Report:  {output / 'report.html'}\nPicture: {output / 'maps.png'}"
        f"\nDICOM:   {output / 'dicom'}"
    )


def _unused_folder() -> Path:
    names = ("mrstat-demo" + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    return next(Path(name) for name in names if not Path(name).exists())
