"""Compiles every kernel of the usual pipelines, by reconstructing tiny scans."""

import logging
import tempfile

from mrstat.api import reconstruct
from mrstat.physics.sequence import Sequence
from mrstat.physics.trains import sine_squared_lobes
from mrstat.simulation.scanner import simulate


def warm_up() -> None:
    logger = logging.getLogger("mrstat")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory() as folder:
            for spoiled in (False, True):
                flips = sine_squared_lobes(16, 6)
                sequence = Sequence.of(flips, tr=0.03, te=0.015, ti=0.02, spoiled=spoiled)
                scan, _ = simulate("tubes", size=16, coils=4, sequence=sequence)
                reconstruct(scan, output=folder, overwrite=True, settings={"fit.iterations": 6})
    except OSError:  # no room for temporary files; the first scan then loads the exporters
        pass
    finally:
        logger.setLevel(level)
