"""A preview of a slice: the k-spaces that are in while the rest is still being scanned.

A preview passes through the same gadgets as the slice will. Each remembers what it made of it, and
builds on that if the slice turns out to go on from the preview. Otherwise, as when a gadget in
between has changed the data, it starts afresh. Previews are cut by pulse and not by the clock, so a
replay gives the same maps as the scanner got.
"""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from mrstat.compute.lanes import as_parts
from mrstat.compute.parallel import in_background
from mrstat.data.messages import Estimate, KSpace, Protocol
from mrstat.errors import InputError
from mrstat.pipeline.gadget import Run

_LEAST_LEAD = 2.0  # s of scanning still to come; with less, a preview saves too little
_LEAST_SHARE = 0.75  # of the sum of squared flip angles; previews with less gave worse maps

Content = TypeVar("Content", KSpace, Estimate)
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Preview:
    """Wrapped, so that a gadget that does not know previews passes them on."""

    content: KSpace | Estimate


def preview_length(protocol: Protocol, least: int) -> int:
    """Readouts in `least` or more whole k-spaces, or 0 if a preview would come too late.

    Compression, mask and coils are kept from it, so it must hold most of what the scan can tell.
    """
    sequence, lines = protocol.train.expected, protocol.layout.matrix[0]
    pulses = np.flatnonzero(sequence.sampled)
    power = np.cumsum(sequence.flip[pulses] ** 2)
    for count in range(least * lines, pulses.size, lines):
        if power[count - 1] >= _LEAST_SHARE * power[-1]:
            return count if sequence.tr[pulses[count] :].sum() >= _LEAST_LEAD else 0
    return 0


def tentatively(work: Callable[[Run], Result], run: Run) -> Result | None:
    """Whatever is wrong or doubtful in a preview is left for the whole slice to report."""
    try:
        return work(replace(run, record={}, silent=True))
    except InputError:
        return None


def previewed(
    messages: Iterator[object],
    run: Run,
    kind: type[Content],
    find: Callable[[Content, Run], Result],
    apply: Callable[[Content, Result, Run], object],
    find_early: Callable[[Content, Run], Result | None] | None = None,
) -> Iterator[object]:
    """`apply` what is found in each message of a `kind`, or was found in its preview.

    `find_early` takes the place of `find` for previews, and gives None to drop one.
    """
    kept: tuple[Content, Result] | None = None

    def made_of(message: object) -> list[object]:
        """A function, so that no variable holds a preview's samples once they have served."""
        nonlocal kept
        if isinstance(message, kind):
            found = kept[1] if kept and _continues(message, kept[0]) else find(message, run)
            kept = None
            return [apply(message, found, run)]
        if isinstance(message, Preview) and isinstance(early := message.content, kind):
            first = tentatively(partial(find_early or find, early), run)
            kept = None if first is None else (early, first)
            made = kept and tentatively(partial(apply, *kept), run)
            return [Preview(made)] if isinstance(made, KSpace | Estimate) else []
        return [message]

    for message in messages:
        yield from made_of(message)


def on_protocol(messages: Iterator[object], action: Callable[[Protocol], None]) -> Iterator[object]:
    """`messages`, with `action`, such as starting a table, begun as the protocol passes.

    It runs while the readouts are read, and has ended before the next message goes on.
    """
    begun = None
    for message in messages:
        if begun:
            begun.result()
        if isinstance(message, Protocol):
            begun = in_background(partial(action, message), "protocol")
        yield message


def _continues(whole: KSpace | Estimate, early: KSpace | Estimate) -> bool:
    if isinstance(whole, Estimate) and isinstance(early, Estimate):
        return _continues(whole.kspace, early.kspace) and all(
            np.array_equal(*pair)
            for pair in (
                (whole.voxels.mask, early.voxels.mask),
                (whole.density, early.density),
                (whole.tissue.coordinates, early.tissue.coordinates),
                (whole.sensitivities, early.sensitivities),
            )
        )
    assert isinstance(whole, KSpace) and isinstance(early, KSpace)
    count = len(early.samples)
    return bool(
        (whole.slice, whole.repeat, whole.noise) == (early.slice, early.repeat, early.noise)
        and all(map(np.array_equal, astuple(whole.geometry), astuple(early.geometry)))
        and whole.sequence.starts_with(early.sequence)
        and np.isin(whole.trajectory.ky, early.trajectory.ky).all()  # else it saw a blurred slice
        and all(
            np.array_equal(*pair)
            for pair in (
                (whole.sequence.sampled[: len(early.sequence)], early.sequence.sampled),
                (whole.trajectory.kx, early.trajectory.kx),
                (whole.trajectory.ky[:count], early.trajectory.ky),
                (as_parts(whole.samples[:count]), as_parts(early.samples)),
            )
        )
    )
