"""Raw ISMRMRD into the pipeline's own messages."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ismrmrd import Acquisition

from mrstat.data.header import Header
from mrstat.data.messages import Noise, Protocol, Readout
from mrstat.data.train import Train
from mrstat.errors import InputError
from mrstat.pipeline.gadget import Gadget, Run, require
from mrstat.reading.description import describe
from mrstat.reading.readouts.axes import axes_matrix, in_words, usual_axes
from mrstat.reading.readouts.by_header import LineReader
from mrstat.reading.readouts.by_plan import PlannedLineReader


@dataclass(frozen=True)
class Receive(Gadget):
    diffusivity_um2_ms: float = 0.0
    """Of all tissue, under the spoiler of a gradient-spoiled sequence. Brain has about 0.8."""
    spoiler_cycles_per_mm: float = 0.0
    """For diffusion. 0: as in the Pulseq file."""
    axes: str = "auto"
    """Along which directions the Pulseq file's x, y and z were played. auto: as is usual."""

    consumes = (Header, Acquisition)
    produces = (Protocol, Noise, Readout)

    def __post_init__(self) -> None:
        require(0 <= self.diffusivity_um2_ms <= 10, "diffusivity_um2_ms must be 0 to 10.")
        require(0 <= self.spoiler_cycles_per_mm <= 100, "spoiler_cycles_per_mm must be 0 to 100.")
        if self.axes != "auto":
            axes_matrix(self.axes)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        reader = None
        for message in messages:
            if isinstance(message, Header):
                require(not reader, "The data has a second header. Give one scan at a time.")
                reader = self._reader(message, run)
                yield reader.protocol
            elif not isinstance(message, Acquisition):
                yield message
            elif reader is None:
                raise InputError("An acquisition came before the header. Send the header first.")
            else:
                yield from reader.read(message)
        if reader is None:
            raise InputError("The data has no header and no readouts. Convert the scan again.")
        reader.end()
        if isinstance(reader, PlannedLineReader):
            yield from reader.held()

    def _reader(self, header: Header, run: Run) -> LineReader:
        options = run.options
        found = describe(header, options.sequence, run.warn, options.soft_delays, options.scan_name)
        run.record["sequence_source"] = found.source
        if found.plan and found.plan.soft_delays:
            run.record["soft_delays_ms"] = {k: v * 1e3 for k, v in found.plan.soft_delays.items()}
        train = self._with_diffusion(found.train)
        protocol = Protocol(header=header, layout=found.layout, train=train, plan=found.plan)
        if found.plan:
            axes = axes_matrix(usual_axes(header) if self.axes == "auto" else self.axes)
            run.record["axes"] = in_words(axes)
            return PlannedLineReader(protocol, found.plan, axes, run.warn)
        return LineReader(protocol, run.warn)

    def _with_diffusion(self, train: Train) -> Train:
        spoiler = train.expected.spoiler
        if not (spoiler and self.diffusivity_um2_ms):
            return train
        moment = self.spoiler_cycles_per_mm * 1e3 or spoiler.moment
        require(
            moment > 0,
            "Diffusion needs the size of the spoiler. Set receive.spoiler_cycles_per_mm, or give "
            "the Pulseq file.",
        )
        diffusivity = self.diffusivity_um2_ms * 1e-9
        if train.expected.timeline:  # its gradients stand, so another size acts as this does
            diffusivity, moment = diffusivity * (moment / spoiler.moment) ** 2, spoiler.moment
        spoiler = replace(spoiler, moment=moment, diffusivity=diffusivity)
        return replace(train, expected=replace(train.expected, spoiler=spoiler))
