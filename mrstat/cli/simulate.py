"""`mrstat simulate`."""

from argparse import Namespace

import numpy as np

from mrstat.cli.console import logger
from mrstat.formats.results import result_file
from mrstat.simulation.scanner import simulate


def run(arguments: Namespace) -> None:
    with result_file(arguments.output, arguments.overwrite) as scan_file:
        truth_path = arguments.output.with_suffix(".truth.npz")
        with result_file(truth_path, arguments.overwrite) as truth_file:
            logger.info("Simulating with the exact model")
            scan, truth = simulate(
                arguments.phantom,
                trajectory=arguments.trajectory,
                size=arguments.size,
                coils=arguments.coils,
                snr=arguments.snr,
                b1_swing=arguments.b1_swing,
                oversampling=arguments.oversampling,
                seed=arguments.seed,
            )
            scan.save(scan_file, overwrite=True)
            np.savez_compressed(truth_file, allow_pickle=False, **truth.images)
    logger.info(f"Wrote {arguments.output} and {truth_path}")
