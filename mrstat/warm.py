"""Compiles every kernel of the usual pipelines, by reconstructing tiny scans."""

import logging
import tempfile

from mrstat.api import reconstruct
from mrstat.simulation.scanner import simulate


def warm_up() -> None:
    logger = logging.getLogger("mrstat")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory() as folder:
            scan, _ = simulate("tubes", size=16, coils=4)
            reconstruct(scan, output=folder, settings={"fit.iterations": 6})
    except OSError:  # no room for temporary files; the first scan then loads the exporters
        pass
    finally:
        logger.setLevel(level)
