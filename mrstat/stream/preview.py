"""A head start on a slice, from the k-spaces that are in while the rest is still being scanned.

A preview passes through the same gadgets as the slice will. Each remembers what it made of it, and
builds on that if the slice turns out to go on from the preview. Otherwise, as when a gadget in
between has changed the data, it starts afresh. Previews are cut by pulse and not by the clock, so a
replay gives the same maps as the scanner got.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from mrstat.errors import InputError
from mrstat.stream.gadget import Run
from mrstat.stream.messages import Estimate, KSpace, Protocol

_LEAST_LEAD = 2.0  # s of scanning still to come; with less, a preview saves too little
_LEAST_SHARE = 0.75  # of the sum of squared flip angles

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


class Memory(Generic[Content, Result]):
    """What one gadget made of the latest preview."""

    def __init__(self) -> None:
        self._kept: tuple[Content, Result] | None = None

    def make(
        self, content: Content, work: Callable[[Content, Run], Result | None], run: Run
    ) -> Result | None:
        result = tentatively(lambda quiet: work(content, quiet), run)
        self._kept = None if result is None else (content, result)
        return result

    def take(self, whole: Content) -> Result | None:
        """The result, if `whole` is the preview's slice with more readouts. It is forgotten."""
        kept, self._kept = self._kept, None
        return kept[1] if kept and _continues(whole, kept[0]) else None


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
                (whole.samples[:count], early.samples),
            )
        )
    )
