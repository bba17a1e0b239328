"""Compiles or loads kernels ahead of their use, by reconstructing tiny scans."""

import contextlib
import logging
import tempfile

from mrstat.api import reconstruct
from mrstat.physics.sequence import Sequence
from mrstat.physics.trains import sine_squared_lobes
from mrstat.simulation.scanner import simulate


def warm_up() -> None:
    """Every kernel of the usual pipelines, and the exporters."""
    # With no room for temporary files, the first scan loads the exporters.
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as folder:
        for spoiled in (False, True):
            rehearse(spoiled, folder)


def rehearse(spoiled: bool = False, folder: str | None = None) -> None:
    logger = logging.getLogger("mrstat")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        flips = sine_squared_lobes(16, 6)
        sequence = Sequence.of(flips, tr=0.03, te=0.015, ti=0.02, spoiled=spoiled)
        scan, _ = simulate("tubes", size=16, coils=4, sequence=sequence)
        reconstruct(scan, output=folder, overwrite=True, settings={"fit.iterations": 4})
    finally:
        logger.setLevel(level)
