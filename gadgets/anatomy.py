"""Adds a brain's mask, the shares of its tissues and its water content to its maps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from mrstat.anatomy.head import NEEDED, is_trunk
from mrstat.anatomy.summary import headline, summary
from mrstat.anatomy.tissues import Tissues
from mrstat.data.maps import Maps
from mrstat.pipeline.gadget import Gadget, Run, logger


@dataclass(frozen=True)
class Anatomy(Gadget):
    """A slice passes at once. The planes of a 3D scan wait for each other."""

    consumes = (Maps,)
    produces = (Maps,)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        waiting: list[Maps] = []
        repeats: dict[int, list[Maps]] = {}

        def completed() -> list[Maps]:
            planes, waiting[:] = waiting[:], []
            if not planes or is_trunk(planes):
                return planes
            tissues, first = Tissues.of(planes), planes[0]
            for finding in tissues.findings:
                run.find(finding if first.planes else replace(finding, slices=(first.slice,)))
            planes = tissues.added_to(planes)
            repeats.setdefault(first.repeat, []).extend(replace(m, signals=None) for m in planes)
            return planes

        try:
            for message in messages:
                if not (isinstance(message, Maps) and message.images.keys() >= NEEDED):
                    yield message
                    continue
                waiting.append(message)
                if message.slice + 1 >= message.planes:
                    yield from completed()
        except Exception:
            yield from waiting  # the server keeps a failed scan's whole planes
            raise
        yield from completed()
        for repeat, slices in sorted(repeats.items()):
            classes = summary(slices)
            run.record.setdefault("tissues", []).append({"repeat": repeat, "classes": classes})
            logger.info(headline(classes))
