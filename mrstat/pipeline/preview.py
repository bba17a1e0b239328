"""A preview of a slice: the readouts that are in while the rest is still being scanned.

The first has most of the k-spaces. A late one follows once the last has passed its centre. Both
pass through the same gadgets as the slice will. Each gadget remembers what it made of a preview,
and builds on that if what follows goes on from it. Otherwise, as when a gadget in between has
changed the data, it starts afresh. Previews are cut by pulse and not by the clock, so a replay
gives the same maps as the scanner got.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from mrstat.compute.arrays import Integer
from mrstat.compute.parallel import in_background
from mrstat.data.messages import Estimate, KSpace, Protocol
from mrstat.errors import InputError
from mrstat.pipeline.continuation import Seen
from mrstat.pipeline.gadget import Run
from mrstat.start.identifiability import central_lines
from mrstat.volume.gathering import Volume

_LEAST_LEAD, _LEAST_LATE_LEAD = 2.0, 0.3  # s of scanning to come; with less, too little is saved
_CENTRE = 1 / 4  # of the way to the edge of k-space; the lines beyond hold about 1 % of the energy
# Of the sum of squared flip angles: what a preview waits for, and below which it gives worse maps.
_WANTED_SHARE, _LEAST_SHARE = 3 / 4, 2 / 3

Content = TypeVar("Content", KSpace, Estimate)
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Preview:
    """Wrapped, so that a gadget that does not know previews passes them on."""

    content: KSpace | Estimate | Volume


def preview_length(protocol: Protocol, least: int) -> int:
    """Readouts in `least` or more whole k-spaces, or 0 if a preview would come too late.

    Compression, mask and coils are kept from it, so it must hold most of what the scan can tell.
    """
    sequence, lines = protocol.train.expected, protocol.layout.matrix[0]
    pulses = np.flatnonzero(sequence.sampled)
    power = np.cumsum(sequence.flip[pulses] ** 2)
    found = 0
    for count in range(least * lines, pulses.size, lines):
        if sequence.tr[pulses[count] :].sum() < _LEAST_LEAD:
            break
        found = count if power[count - 1] >= _LEAST_SHARE * power[-1] else 0
        if power[count - 1] >= _WANTED_SHARE * power[-1]:
            break
    return found


def late_preview_length(protocol: Protocol, ky: Integer) -> int:
    """Readouts up to the last near the centre, if the lines go on as the first preview's `ky`."""
    sequence = protocol.train.expected
    pulses = np.flatnonzero(sequence.sampled)
    count = int(np.flatnonzero(central_lines(np.resize(ky, pulses.size), _CENTRE))[-1]) + 1
    return count if sequence.tr[pulses[count:]].sum() >= _LEAST_LATE_LEAD else 0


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
    advance: Callable[[Content, Result, Run], Result | None] = lambda _content, found, _run: found,
) -> Iterator[object]:
    """`apply` what is found in each message of a `kind`, or was found in its preview.

    `find_early` takes the place of `find` for previews, and gives None to drop one. For a
    preview that goes on from another, `advance` does, and is given what was found in that.
    """
    kept: tuple[Seen, Result] | None = None

    def made_of(message: object) -> list[object]:
        """A function, so that no variable holds a preview's samples once they have served."""
        nonlocal kept
        if isinstance(message, kind):
            found = kept[1] if kept and Seen.of(message).continues(kept[0]) else find(message, run)
            kept = None
            return [apply(message, found, run)]
        if isinstance(message, Preview) and isinstance(early := message.content, kind):
            seen, work = Seen.of(early), partial(find_early or find, early)
            if kept and seen.continues(kept[0]):
                work = partial(advance, early, kept[1])
            result = tentatively(work, run)
            kept = None if result is None else (seen, result)
            made = kept and tentatively(partial(apply, early, kept[1]), run)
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
