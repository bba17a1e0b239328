"""`mrstat send`."""

from argparse import Namespace

from mrstat.cli.console import logger
from mrstat.formats.raw import read_raw
from mrstat.formats.results import result_folder
from mrstat.inline.client import send_scan

_EXPECTED = ("images.h5", "dicom/00001.dcm")


def run(arguments: Namespace) -> None:
    parameters = {"dicom": "true", **dict(arguments.settings)}
    with result_folder(arguments.output, arguments.overwrite, _EXPECTED) as folder:
        images = send_scan(
            read_raw(arguments.scan, logger.warning),
            (arguments.host, arguments.port),
            folder,
            config=arguments.pipeline,
            parameters=parameters,
            real_time=arguments.real_time,
        )
        if not images:
            raise OSError("The server sent no images. Check that the scan holds more than noise.")
    logger.info(f"Received {images} images. See {arguments.output}")
