"""The fit's starting point: rough tissue and coil sensitivities, and a density to suit them."""

import numpy as np

from mrstat.data.messages import Estimate, KSpace, Protocol
from mrstat.encoding.choice import fast_model
from mrstat.errors import InputError
from mrstat.physics.signal_table import Ranges, SignalTable
from mrstat.physics.table_cache import TableCache
from mrstat.physics.tissue import RELAXATION, Tissue
from mrstat.preprocessing.alignment.centre import Centre
from mrstat.reading.options import Options
from mrstat.start import coils, freedom
from mrstat.start.identifiability import time_to_centre
from mrstat.start.joint_survey import joint_survey
from mrstat.start.least_squares import least_squares_density
from mrstat.start.survey import survey, tissue_grid

_TRUNCATION = 0.02  # of the table, whose error hardly adds to that of the rough tissue
_OFF_GRID_RANK = 2  # each basis function costs a NUFFT


def first_estimate(
    kspace: KSpace,
    options: Options,
    tables: TableCache,
    *,
    t1: float,
    t2: float,
    search: bool,
    iterations: int,
) -> tuple[Estimate, SignalTable]:
    """Of one echo, with the table that it used.

    `t1` and `t2` (s) hold where there is no `search`, or the scan does not tell them.
    """
    sequence, trajectory, samples = kspace.sequence, kspace.trajectory, kspace.samples
    if not sequence.flip[sequence.sampled].any():
        raise InputError("Every flip angle is zero, so there is no signal. Check the train.")
    voxels = kspace.voxels
    tissue, sensitivities = Tissue.of(np.full(len(voxels), t1), t2), np.ones((len(voxels), 1))
    found = freedom.determination(kspace, options)
    free = freedom.fitted(found, options) if search else ()
    if search and not (free or trajectory.is_lines) and kspace.planes == 1:
        # Readouts that all cross the centre would disagree under the wrong T1.
        best = Centre.of(samples, trajectory.points).best_tissue(sequence, t2)
        tissue = best[np.zeros(len(voxels), int)] if best else tissue
    tissue = tissue.with_values("pool", freedom.first_pool(found, options))
    ranges = _to_search(freedom.ranges(sequence, found, free, tissue))
    table = tables.get(sequence, ranges)
    if free or samples.shape[1] > 1:
        grid = tissue_grid(ranges, time_to_centre(sequence, trajectory))
        if kspace.planes > 1 or not trajectory.is_cartesian:
            tissue, sensitivities = joint_survey(table, grid, kspace)
        else:
            seen = survey(table, grid, trajectory, samples, voxels.shape)
            tissue, sensitivities = seen.tissue, coils.from_images(seen.coil_images, voxels)
    table = (
        table.truncated(_TRUNCATION) if trajectory.is_cartesian else table.leading(_OFF_GRID_RANK)
    )
    model = fast_model(table, trajectory, voxels, sensitivities)
    estimate = Estimate(
        kspace=kspace,
        voxels=voxels,
        density=least_squares_density(model, tissue, samples, iterations),
        tissue=tissue,
        sensitivities=sensitivities,
        assumed={"t1": t1, "t2": t2},
    )
    return estimate, table


def prepare_search(protocol: Protocol, options: Options, tables: TableCache) -> None:
    """Starts the table in the background, while the readouts are still to come."""
    if ranges := freedom.expected_ranges(protocol, options):
        tables.prepare(protocol.train.expected, _to_search(ranges))


def tells_enough(preview: KSpace, options: Options) -> bool:
    """False if the train keeps some of what is asked for until later."""
    wanted = (*RELAXATION, "b0") if options.b0 == "fit" else RELAXATION
    return set(wanted) <= freedom.determination(preview, options).amplification.keys()


def _to_search(ranges: Ranges) -> Ranges:
    """The search is at the nominal B1, and with the typical pool or none."""
    pool = min(ranges["pool"][1], 1)
    return {**ranges, "b1": (1, 1), "pool": (pool, pool)}
