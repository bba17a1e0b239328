"""`mrstat.signals` and `mrstat.bounds`."""

import contextlib
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from mrstat.arguments import Numbers, checking
from mrstat.compute.arrays import Real
from mrstat.compute.parallel import blocks
from mrstat.data.messages import KSpace
from mrstat.errors import InputError
from mrstat.physics.semisolid import CONSTANTS, Semisolid
from mrstat.physics.sequence import Sequence
from mrstat.physics.signals import NAMES, Name, Values, given_values
from mrstat.pipeline.ahead import slices_of
from mrstat.pipeline.chain import Pipeline
from mrstat.pipeline.gadget import Run, logger, require
from mrstat.reading.options import Options
from mrstat.reading.pulseq.file import opens_as_pulseq
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.raw import read_raw
from mrstat.reading.sequence_file import holds_raw_data, read_sequence
from mrstat.scan import Scan
from mrstat.start.bounds import SNR, deviations, line_variances
from mrstat.start.freedom import planned_sampling
from mrstat.start.identifiability import Sampling

Constants = Mapping[Literal["exchange_rate", "r1", "spectral_weight"], float]
_POOL_LIMITS = (0.1, 1e4), (0.01, 100), (-1, 2)  # of `CONSTANTS`
_MOST_BYTES = 16 * 2**30
_BLOCK = 1024  # tissues whose echoes are held at a time


@checking
def signals(
    sequence: Sequence | Scan | str | Path,
    t1: Numbers,
    t2: Numbers,
    b1: Numbers = 1,
    b0: Numbers = 0,
    mpf: Numbers = 0,
    *,
    derivatives: Collection[Name] | None = None,
    pool: Constants | None = None,
) -> Any:
    """Each readout's echo, complex, of shape (..., readout), for unit density.

    If a pulse has several echoes, they follow one another, and decay with T2.

    `sequence` may be a Pulseq file, a table, or a scan and its file. `t1` and `t2` are in s, `b1`
    is a factor, `b0` is in Hz, and `mpf` is the semisolid pool's share of all protons. They
    broadcast, and NaN in any gives NaN. With `derivatives`, such as ("t1", "t2"), the result is
    the echoes and a dict of their derivatives by those arguments. `pool` replaces the pool's
    "exchange_rate" or "r1" in 1/s, or its "spectral_weight".
    """
    train, names = _read(sequence)[0], tuple(derivatives or ())
    rows = given_values(t1, t2, b1, b0, mpf)
    shape = (1 + len(names), rows[0].size, int(train.sampled.sum()) * len(train.echo_times))
    require(16 * math.prod(shape) < _MOST_BYTES, "The signals would be too large. Ask for fewer.")
    found = np.full(shape, np.nan, complex)
    with threadpool_limits(1):
        for places, values in _in_blocks(rows, train, pool):
            found[:, places] = values.of_all_echoes(train, names).swapaxes(0, 1)
    found *= train.timeline.filling if train.timeline else 1
    echoes, *slopes = found.reshape(shape[0], *rows.shape[1:], shape[2])
    return echoes if derivatives is None else (echoes, dict(zip(names, slopes, strict=True)))


@checking
def bounds(
    sequence: Sequence | Scan | str | Path,
    t1: Numbers,
    t2: Numbers,
    b1: Numbers = 1,
    b0: Numbers = 0,
    mpf: Numbers = 0,
    *,
    unknown: Collection[Name] = ("t1", "t2"),
    snr: float = SNR,
    lines: int | None = None,
    central: float = 1.0,
    pool: Constants | None = None,
) -> dict[str, Real]:
    """The Cramér-Rao bound on the standard deviation of each `unknown` in one voxel, in its unit.

    The voxel lies within uniform tissue, which is given as for `signals`. Its complex density is
    always unknown. `snr` is that of its fully tipped magnetisation in the image from one k-space.
    A `Sequence` or a table needs the number of `lines`, which it reads in linear order. Only those
    within the `central` share of k-space are judged. What the scan cannot tell is infinite.
    """
    (train, sampling), names = _read(sequence), tuple(dict.fromkeys(unknown))
    require(bool(names), f"unknown is empty. Name some of {', '.join(NAMES)}.")
    require(0 < snr < math.inf and 0 < central <= 1, "snr must be above 0, and central 0 to 1.")
    if sampling is None:
        count = int(train.sampled.sum())
        if lines is None or not 1 <= lines <= count:
            raise InputError(f"This sequence does not tell its k-space. Give lines, 1 to {count}.")
        sampling = Sampling.cartesian(np.arange(count) % lines - lines // 2)
    else:
        require(lines is None, "This scan or file tells its own k-space. Leave out lines.")
    rows = given_values(t1, t2, b1, b0, mpf)
    found = np.full((len(names), rows[0].size), np.nan)
    with threadpool_limits(1):
        for places, values in _in_blocks(rows, train, pool):
            variances = line_variances(values.echoes(train, names), sampling)
            found[:, places] = deviations(variances, sampling, central).T / snr
    return dict(zip(names, found.reshape(len(names), *rows.shape[1:]), strict=True))


def _in_blocks(rows: Real, train: Sequence, pool: Constants | None) -> list[tuple[Real, Values]]:
    """Those of `rows` (5, ...) that have no NaN, with their flat places."""
    given: dict[str, float] = {str(name): value for name, value in (pool or {}).items()}
    for name, (low, high) in zip(CONSTANTS, _POOL_LIMITS, strict=True):
        require(
            low <= given.get(name, low) <= high, f"The pool's {name} must be {low} to {high:g}."
        )
    semisolid, rows = Semisolid.central(train.tesla).fixed(given), rows.reshape(len(NAMES), -1)
    known = np.flatnonzero(~np.isnan(rows).any(axis=0))
    return [(known[at], Values(rows[:, known[at]], semisolid)) for at in blocks(known.size, _BLOCK)]


def _read(source: Sequence | Scan | str | Path) -> tuple[Sequence, Sampling | None]:
    """Of the first slice. The sampling is None if `source` does not tell it."""
    if isinstance(source, Sequence):
        return source, None
    if isinstance(source, Scan):
        return _first_slice(source.messages(), Options(sequence=source.sequence))
    if holds_raw_data(path := Path(source)):
        return _first_slice(read_raw(path, logger.warning), Options())
    if opens_as_pulseq(path):
        plan = read_pulseq(path, logger.warning)
        return plan.sequence, planned_sampling(plan)
    return read_sequence(path, logger.warning), None


def _first_slice(raw: Any, options: Options) -> tuple[Sequence, Sampling]:
    with contextlib.closing(raw):
        first = next(slices_of(raw, Pipeline.load("default"), Run(options=options)))
    kspace = first if isinstance(first, KSpace) else first.centre
    return kspace.sequence, Sampling.of(kspace.trajectory)
