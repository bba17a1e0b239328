"""Compiles or loads kernels ahead of their use, by reconstructing tiny scans."""

import contextlib
import importlib
import logging
import tempfile
from dataclasses import replace

import numpy as np

from mrstat.api import reconstruct
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.sequence import Sequence
from mrstat.physics.timeline import Timeline
from mrstat.physics.tissue import Tissue


def warm_up() -> None:
    """Every kernel of the usual pipelines, the exporters, and the parts of SciPy that some use."""
    for part in "fft", "linalg", "ndimage", "sparse.linalg":
        importlib.import_module(f"scipy.{part}")
    # With no room for temporary files, the first scan loads the exporters.
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory() as folder:
        for spoiled in (False, True):
            rehearse(spoiled, folder)
    train = Sequence.of([1, 1], tr=0.01, te=0.005, spoiled=True)
    moments = np.full((2, 3), 1e3), np.zeros((2, 4)), np.zeros((2, 3)), np.ones(3)
    timeline = Timeline((train.pulse,), np.zeros(2, int), *moments)
    simulate_echoes(replace(train, timeline=timeline), Tissue.of(1, 0.1), dtype=np.float32)


def rehearse(spoiled: bool = False, folder: str | None = None) -> None:
    from mrstat.simulation.scanner import simulate  # every command imports this package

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
