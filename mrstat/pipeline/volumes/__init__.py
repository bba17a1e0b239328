"""A 3D scan through the gadgets that make maps of k-space: whole, in slabs, or plane by plane."""

from collections.abc import Iterator
from functools import partial

from mrstat.pipeline.gadget import Gadget, Run
from mrstat.pipeline.preview import Preview, tentatively
from mrstat.pipeline.summary import sequence_record
from mrstat.pipeline.volumes.parts import Parts
from mrstat.pipeline.volumes.planes import PlaneByPlane
from mrstat.pipeline.volumes.whole import begun_on, whole_maps
from mrstat.volume.gathering import Volume
from mrstat.volume.planes import Planes, check_slab
from mrstat.volume.whole import Whole


def with_volumes(messages: Iterator[object], gadgets: list[Gadget], run: Run) -> Iterator[object]:
    """`messages`, with the `Maps` of each plane in place of a `Volume`."""
    begun = None
    for message in messages:
        if isinstance(message, Preview) and isinstance(message.content, Volume):
            begun = tentatively(partial(begun_on, message.content, gadgets), run)
            continue
        if not isinstance(message, Volume):
            yield message
            continue
        try:
            run.record.setdefault("sequence", sequence_record(message.centre.sequence))
            check_slab(message, run.warn)
            parts, whole = Parts(message, gadgets, run), Whole.of(message)
            planes = Planes.of(message, run.cluster, run.warn, whole.goes_in_slabs)
            if planes:
                yield from PlaneByPlane(planes, parts).maps()
            else:
                yield from whole_maps(whole, parts, begun)
        finally:
            begun = None
            message.store.close()
