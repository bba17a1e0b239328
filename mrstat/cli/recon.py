"""`mrstat recon`."""

from argparse import Namespace

from mrstat.api import reconstruct
from mrstat.cli.console import ProgressDisplay, logger
from mrstat.errors import InputError
from mrstat.fit.ranks import Cluster
from mrstat.warm import rehearse


def run(arguments: Namespace) -> None:
    cluster = Cluster.join()
    if cluster.rank:
        cluster.follow(rehearse)  # which loads the kernels while rank 0 reads the scan
        return
    with cluster.leading(), ProgressDisplay() as progress:
        if len(arguments.scan) > 1 and not arguments.together:
            raise InputError(
                "Several scans are given. Add --together for one fit of them all, or give one."
            )
        result = reconstruct(
            arguments.scan,
            output=arguments.output,
            overwrite=arguments.overwrite,
            pipeline=arguments.pipeline,
            settings=dict(arguments.settings),
            sequence=arguments.sequence,
            noise=arguments.noise,
            b1=arguments.b1,
            b0=arguments.b0,
            b1_nominal=arguments.b1_nominal,
            soft_delays=dict(arguments.soft_delays),
            progress=progress,
            _cluster=cluster,
        )
    logger.info(f"Done in {result.record['seconds']['total']:.1f} s. See {arguments.output}")
