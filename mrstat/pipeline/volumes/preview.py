"""A 3D scan's first trains, which are fitted while the others are still being scanned.

This is done inline only, since a preview of a volume adds to its work.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from mrstat.data.messages import KSpace, Protocol
from mrstat.pipeline.gadget import Gadget, Run, chained
from mrstat.pipeline.preview import Preview


@dataclass(frozen=True, eq=False)
class Begun:
    """Gadgets that have had a preview, and wait for the k-space that goes on from it."""

    run: Run
    _given: deque[object]
    _made: Iterator[object]

    @classmethod
    def on(
        cls, preview: KSpace, protocol: Protocol, gadgets: list[Gadget], run: Run
    ) -> "Begun | None":
        """None if a gadget has asked for more before it passed the preview on."""
        pause, end = object(), object()
        given = deque([protocol, Preview(preview), pause, end])
        made = chained(gadgets, iter(given.popleft, end), run)
        return cls(run, given, made) if any(each is pause for each in made) and given else None

    def finished(self, kspace: KSpace) -> Iterator[object]:
        self._given.appendleft(kspace)
        return self._made
