"""Gathers readouts into slices, and gives each readout its pulse of the train.

End flags are not trusted: converters set them early, late or never. A slice ends when its train is
used up, when another slice starts, or with the scan. Of interleaved slices, all but the first wait
for the end of the scan.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.compute.powers import sample_powers
from mrstat.data import limits
from mrstat.data.messages import KSpace, Protocol, Readout, changed
from mrstat.data.rows import Rows
from mrstat.data.train import Train
from mrstat.errors import InputError
from mrstat.findings import Doubt
from mrstat.physics.sequence import MAX_PULSES
from mrstat.pipeline.gadget import Run
from mrstat.pipeline.preview import Preview, late_preview_length, preview_length, tentatively
from mrstat.pipeline.summary import slice_record
from mrstat.reading.header_train import stated_pause
from mrstat.reading.readouts.assembly import assemble
from mrstat.reading.readouts.echoes import EchoJoiner
from mrstat.reading.readouts.past import Played
from mrstat.reading.readouts.sweeps import ends_on_whole_sweep
from mrstat.volume.gathering import Gathering

_ALIKE = 0.25  # relative difference in signal size between repeats of one train
_SAME = 0.02  # the same, if they start from one state
_RECOVERY = 16.0  # s, after which fluid keeps 2 % of what a pulse has done


@dataclass(frozen=True, eq=False)
class _Finished:
    repeat: int
    sizes: Real
    """(readout,) the norm of each."""
    counters: Real
    """(readout, counter)"""
    played: Played


class Gatherer:
    """Gathers a volume or slices. A header's partitions count once the lines' counter moves."""

    def __init__(self, protocol: Protocol, preview: int, run: Run) -> None:
        self._protocol, self._preview, self._run = protocol, preview, run
        self._echoes, self._held = EchoJoiner(protocol, run.warn), list[Readout]()
        self._way: Slices | Gathering | None = None
        self._previews_volume = bool(preview) and not run.needs_files
        if protocol.plan or not protocol.layout.partitions:
            self._choose(volume=bool(protocol.layout.partitions))

    def _choose(self, volume: bool) -> "Slices | Gathering":
        protocol, run = self._protocol, self._run
        if volume:
            self._way = Gathering(protocol, run.folder, run.warn)
        else:
            self._way = Slices(protocol, self._preview, run)
            if (claimed := protocol.layout.partitions) and self._held:
                run.warn(
                    Doubt(
                        "one_partition",
                        f"The header announces {claimed.count} partitions, but only one was read. "
                        "It is taken as a 2D scan. If a 3D scan stopped early, discard the maps.",
                    )
                )
        return self._way

    def add(self, line: Readout) -> Iterator[object]:
        for whole in self._echoes.add(line):
            yield from self._add(whole)

    def _add(self, line: Readout) -> Iterator[object]:
        self._held.append(line)
        first, count = self._held[0], len(self._held)
        full = count > MAX_PULSES or count * line.samples.nbytes > limits.SLICE_BYTES
        if (
            self._way
            or line.kz != first.kz
            or line.placement.slice != first.placement.slice
            or full
        ):
            yield from self._released(self._way or self._choose(volume=line.kz != first.kz))

    def end(self) -> Iterator[object]:
        way = self._way or self._choose(volume=False)
        yield from self._released(way)
        yield from way.end()

    def _released(self, way: "Slices | Gathering") -> Iterator[object]:
        held, self._held = self._held, []
        for line in held:
            yield from way.add(line)
            if isinstance(way, Gathering) and self._previews_volume and way.is_mostly_in:
                self._previews_volume = False
                if early := tentatively(lambda run: way.so_far(run.warn), self._run):
                    yield Preview(early)


class Slices:
    def __init__(self, protocol: Protocol, preview: int, run: Run) -> None:
        self._protocol, self._run = protocol, run
        self._preview_readouts = preview_length(protocol, preview) if preview else 0
        self._sweep_length = 0
        self._begin()
        self._leading: int | None = None
        self._waiting: dict[int, list[Readout]] = {}
        self._kz: dict[int, int] = {}
        self._finished: dict[int, _Finished] = {}

    def _begin(self) -> None:
        self.lines: list[Readout] = []
        self._rows = Rows(int(self._protocol.train.expected.sampled.sum()))
        self._pulses = self._late_readouts = 0

    def add(self, line: Readout) -> Iterator[KSpace | Preview]:
        number = line.placement.slice
        if self._leading is None and self._is_interleaved(line):
            self._leading = self.lines[0].placement.slice
        if self._leading in (None, number):
            yield from self._add(line)
            return
        self._waiting.setdefault(number, []).append(line)
        if sum(map(len, self._waiting.values())) * line.samples.nbytes > limits.INTERLEAVED_BYTES:
            raise InputError(
                f"The interleaved slices have more than {limits.INTERLEAVED_BYTES // 2**30} GiB of "
                "samples. Scan fewer at a time."
            )

    def _is_interleaved(self, line: Readout) -> bool:
        if not self.lines or line.placement.slice == self.lines[0].placement.slice:
            return False
        if plan := self._protocol.plan:
            numbers = [each.slice for each in plan.lines if each]
            return numbers != sorted(numbers)
        one_line = len({earlier.ky for earlier in self.lines}) == 1
        return one_line and (line.path is None or len(self.lines) < 3)

    def _of_slice(self, number: int) -> Protocol:
        protocol, train = self._protocol, self._protocol.train
        if protocol.plan and len(protocol.plan.slices) > 1:
            return replace(protocol, train=Train(protocol.plan.slices[number]))
        if protocol.plan or number not in self._waiting or not train.expected.preparations:
            return protocol
        self._run.warn(
            Doubt(
                "shared_inversion",
                "The interleaved slices are taken to share one inversion, and to be spread "
                "evenly over TR. If they are not, T1 is off in all but the first: give the "
                "Pulseq file.",
            )
        )
        turn = (1 + list(self._waiting).index(number)) / (1 + len(self._waiting))
        later = turn * float(train.expected.tr[0])
        events = tuple(
            replace(each, lead=each.lead + later) for each in train.expected.preparations
        )
        expected = replace(train.expected, preparations=events)
        return replace(protocol, train=replace(train, expected=expected))

    def _add(self, line: Readout) -> Iterator[KSpace | Preview]:
        if self.lines and line.placement.slice != self.lines[0].placement.slice:
            yield self.finish(followed=True)
        if self._kz.setdefault(line.placement.slice, line.kz) != line.kz:
            raise InputError("3D encoding of several slabs is not supported. Scan each slab alone.")
        self.lines.append(changed(line, samples=self._rows.add(line.samples)))
        self._pulses += 1 + line.dummies_before
        if self._pulses > MAX_PULSES or len(self.lines) * line.samples.nbytes > limits.SLICE_BYTES:
            raise InputError(
                f"A slice has more than {MAX_PULSES} readouts or {limits.SLICE_BYTES // 2**30} GiB "
                "of samples. Split the scan."
            )
        used_up = self._pulses == self._protocol.train.pulses
        ky = (each.ky for each in self.lines)
        if used_up and (line.path is not None or ends_on_whole_sweep(np.fromiter(ky, int))):
            yield self.finish()
        elif len(self.lines) == self._preview_readouts and (early := self._preview()):
            so_far = np.array([each.ky for each in self.lines])
            self._late_readouts = late_preview_length(self._protocol, so_far)
            yield Preview(early)
        elif len(self.lines) == self._late_readouts and (early := self._preview()):
            yield Preview(early)

    def _preview(self) -> KSpace | None:
        lines, protocol = self.lines, self._of_slice(self.lines[0].placement.slice)
        if lines[0].path is not None or lines[0].backwards[1:]:
            return None
        repeat = self._next_repeat(lines[0].placement.slice)

        def early(run: Run) -> KSpace:
            kspace = assemble(protocol, lines, repeat, run.warn, self._rows)
            return replace(kspace, sequence=self._played(kspace, lines).sequence())

        return tentatively(early, self._run)

    def _played(self, kspace: KSpace, lines: list[Readout]) -> Played:
        stamps = np.array([line.placement.stamp for line in lines])
        if earlier := self._finished.get(kspace.slice):
            return earlier.played.then(kspace.sequence, stamps, stated_pause(self._protocol.header))
        return Played(kspace.sequence, stamps)

    def _next_repeat(self, number: int) -> int:
        return self._finished[number].repeat + 1 if number in self._finished else 0

    def end(self) -> Iterator[KSpace | Preview]:
        yield from self._end_slice()
        for lines in self._waiting.values():
            lines.reverse()
            while lines:
                yield from self._add(lines.pop())
            yield from self._end_slice()

    def _end_slice(self) -> Iterator[KSpace]:
        """A last slice that barely began does not cost the scan its earlier ones."""
        if not self.lines:
            return
        number, count = self.lines[0].placement.slice, len(self.lines)
        pulses = self._protocol.train.pulses
        if self._finished and number not in self._finished and count < self._sweep_length:
            self._run.warn(
                f"Slice {number + 1} stopped after {count} readouts and was left out. Scan it "
                "again if you need it."
            )
        elif self._waiting and not self._protocol.plan and self._pulses < (pulses or 0):
            raise InputError(
                f"Interleaved slices each need the whole train, but slice {number + 1} has only "
                f"{self._pulses} of {pulses} readouts. Give one slice's train, and the whole scan."
            )
        else:
            yield self.finish()

    def finish(self, followed: bool = False) -> KSpace:
        lines, rows = self.lines, self._rows
        self._begin()
        number, train = lines[0].placement.slice, self._protocol.train
        earlier, repeat = self._finished.get(number), self._next_repeat(number)
        if earlier and not _is_repeat(earlier, lines):
            raise InputError(
                f"The train has {len(train.expected)} flip angles, but slice {number + 1} goes on "
                f"for {len(lines)} or more readouts that do not repeat the scan. Give one flip "
                "angle per readout."
            )
        self._sweep_length = len({line.ky for line in lines})
        kspace = assemble(self._of_slice(number), lines, repeat, self._run.warn, rows)
        sizes = np.sqrt(sample_powers(kspace.samples).sum(axis=1))
        counters = np.array([line.placement.counters for line in lines])
        played = self._played(kspace, lines)
        self._finished[number] = _Finished(repeat, sizes, counters, played)
        if followed and len(kspace.sequence) < (train.pulses or 0):
            raise InputError(
                f"Slice {number + 1} has only {len(kspace.sequence)} of {train.pulses} readouts "
                "before the next one starts, so some are missing. Convert or send the scan again."
            )
        if earlier:
            self._check_past(earlier, self._finished[number], kspace.noise or 0)
        kspace = replace(kspace, sequence=played.sequence())
        slice_record(self._run, kspace)
        return kspace

    def _check_past(self, earlier: _Finished, latest: _Finished, noise: float) -> None:
        """With no pause to go by, a repeat is right only if its signal is as the last one's."""
        plan, before = self._protocol.plan, latest.played.before
        if not before and not _are_alike(earlier.sizes, latest.sizes, _SAME, noise):
            self._run.warn(
                Doubt(
                    "repeat_pause",
                    "A repeat's signal differs from that of the one before, and no time stamps "
                    "give a pause that fits between them. It is fitted from equilibrium, so T1 and "
                    "T2 are wrong if the spins had not recovered. Convert the raw data with its "
                    "time stamps, or give the pause in the user parameter train_pause_ms.",
                )
            )
        feel_others = plan and len({len(each.preparations) for each in plan.slices}) > 1
        stamp = int(latest.played.stamps[0])
        later = (each.played for each in self._finished.values() if each.repeat < latest.repeat)
        if before and feel_others and any(each.seconds_until(stamp) < _RECOVERY for each in later):
            self._run.warn(
                Doubt(
                    "repeat_pause",
                    "The file is repeated before the spins recover from the preparations of its "
                    "later slices, which a repeat's model leaves out. Long T1 will be wrong in its "
                    f"first slices. Wait {_RECOVERY:g} s between repeats.",
                )
            )


def _is_repeat(earlier: _Finished, lines: list[Readout]) -> bool:
    """A counter that stood still has moved, the scanner has paused, or the signal repeats."""
    still, first = np.ptp(earlier.counters, axis=0) == 0, lines[0].placement
    if np.any(still & (earlier.counters[0] != first.counters)):
        return True
    if earlier.played.pauses_until(first.stamp):
        return True
    sizes = [np.linalg.norm(line.samples.astype(complex)) for line in lines[: earlier.sizes.size]]
    return _are_alike(earlier.sizes, np.array(sizes), _ALIKE)


def _are_alike(before: Real, sizes: Real, share: float, noise: float = 0.0) -> bool:
    """Whether two repeats' sizes (readout,) differ by less than `share`, beyond their `noise`."""
    count = min(before.size, sizes.size)
    allowed = share * np.linalg.norm(before[:count]) + 2 * noise * np.sqrt(count)
    return bool(np.linalg.norm(before[:count] - sizes[:count]) < allowed)
