"""Corrects the echo shift of Cartesian scans and the gradient delay of radial ones."""

from collections.abc import Iterator
from dataclasses import dataclass

from mrstat.stream.alignment import EchoShift, without_delays
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import KSpace
from mrstat.stream.preview import Memory, Preview
from mrstat.stream.summary import slice_record


@dataclass(frozen=True)
class Align(Gadget):
    consumes = (KSpace,)
    produces = (KSpace,)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        memory = Memory[KSpace, EchoShift]()
        for message in messages:
            match message:
                case Preview(KSpace() as early):
                    if shift := memory.make(early, lambda kspace, _: EchoShift.of(kspace), run):
                        yield Preview(shift.applied(early))
                case KSpace() if message.trajectory.is_cartesian:
                    shift = memory.take(message) or EchoShift.of(message)
                    slice_record(run, message)["trajectory"] = shift.record
                    yield shift.applied(message)
                case KSpace():
                    corrected, slice_record(run, message)["trajectory"] = without_delays(message)
                    yield corrected
                case _:
                    yield message
