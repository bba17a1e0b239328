"""`mrstat recon`."""

import contextlib
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from mrstat.api import reconstruct
from mrstat.cli.console import BatchDisplay, ProgressDisplay, logger, tell_verdict
from mrstat.cluster import Cluster
from mrstat.compute.parallel import in_background
from mrstat.errors import InputError
from mrstat.pipeline.gadget import Run
from mrstat.reading.options import soft_delays_by_scan
from mrstat.study.batch import Batch
from mrstat.study.dataset import update_dataset
from mrstat.study.entities import entities_in
from mrstat.study.origin import Origin, origin_of
from mrstat.warm import rehearse
from mrstat.writing.results import write_record


def run(arguments: Namespace) -> None:
    cluster = Cluster.join()
    if cluster.rank:
        cluster.follow(rehearse)  # which loads the kernels while rank 0 reads the scan
        return
    with cluster.leading():
        is_batch = len(arguments.scan) > 1 and not arguments.together
        (_batch if is_batch else _one_fit)(arguments, cluster)


def _choices(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `reconstruct` that bear on the maps."""
    return {
        "pipeline": arguments.pipeline,
        "settings": dict(arguments.settings),
        "sequence": arguments.sequence,
        "noise": arguments.noise,
        "b1": arguments.b1,
        "b0": arguments.b0,
        "tissue": arguments.tissue,
        "b1_nominal": arguments.b1_nominal,
        "soft_delays": dict(arguments.soft_delays),
    }


def _one_fit(arguments: Namespace, cluster: Cluster) -> None:
    first, *others = (entities_in(Path(scan)) for scan in arguments.scan)
    shared = {key: first[key] for key in first if all(o.get(key) == first[key] for o in others)}
    origin = in_background(partial(_origin, arguments), "origin")
    with ProgressDisplay() as progress:
        result = reconstruct(
            arguments.scan,
            output=arguments.output,
            overwrite=arguments.overwrite,
            progress=progress,
            _run=Run(cluster=cluster, record={"entities": shared}),
            **_choices(arguments),
        )
    with contextlib.suppress(InputError, OSError):  # a stream has none, and a result needs none
        if known := origin.result():
            write_record(arguments.output, result.record | {"origin": known})
    seconds = result.record["seconds"]["total"]
    tell_verdict(result.verdict, f"Done in {seconds:.1f} s. See {arguments.output}")


def _origin(arguments: Namespace) -> Origin | None:
    """A single scan may be the first of a study."""
    if len(arguments.scan) > 1:
        return None
    choices = _choices(arguments)
    (choices["soft_delays"],) = soft_delays_by_scan(choices["soft_delays"], 1)
    return origin_of(Path(arguments.scan[0]), choices, {})


def _batch(arguments: Namespace, cluster: Cluster) -> None:
    batch = Batch(arguments.scan, arguments.output, _choices(arguments))
    try:
        with BatchDisplay(len(batch.jobs)) as display:
            for job in batch.jobs:
                with display.scan(job.folder.name):
                    batch.do(job, arguments.overwrite, cluster, display)
    finally:
        batch.update_summary()
        if not arguments.quiet:
            _print_summary(batch)
    if dataset := update_dataset(arguments.output, logger.warning):
        logger.info(f"The BIDS dataset is in {dataset}")
    if bad := [job for job in batch.jobs if job.error]:
        kind = InputError if all(job.state == "refused" for job in bad) else OSError
        raise kind(f"{len(bad)} of {len(batch.jobs)} scans gave no new maps. See {batch.summary}")


def _print_summary(batch: Batch) -> None:
    width = max(len("Result"), *(len(job.folder.name) for job in batch.jobs))
    line = f"{{verdict:8}}  {{result:{width}}}  {{state:12}}  {{seconds:>7}}  {{warnings:>8}}"
    print(line.format(**{key: key.capitalize() for key in batch.jobs[0].row}))
    for job in batch.jobs:
        print(line.format(**job.row).rstrip().encode(errors="replace").decode())
    counts = Counter(job.state for job in batch.jobs)
    verdicts = Counter(job.row["verdict"] for job in batch.jobs if job.row["verdict"])
    if verdicts:
        print("Verdicts:", ", ".join(f"{n} {word}" for word, n in verdicts.items()), end=". ")
    print(", ".join(f"{count} {state}" for state, count in counts.items()) + ".")
