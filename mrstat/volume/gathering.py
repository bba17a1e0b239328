"""A 3D scan's readouts, gathered train by train. Only two trains' samples are in memory."""

import copy
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mrstat.compute.arrays import Integer, Real
from mrstat.compute.powers import sample_powers
from mrstat.data import limits
from mrstat.data.layout import Partitions
from mrstat.data.messages import KSpace, Protocol, Readout, changed
from mrstat.data.plan import Plan, Repeat
from mrstat.data.trajectory import Trajectory
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt
from mrstat.physics.sequence import MAX_PULSES
from mrstat.reading.readouts.assembly import assemble_part, covers_plane
from mrstat.reading.readouts.clock import seconds_per_tick
from mrstat.volume.centre import centre_offset, scattered_offset
from mrstat.volume.counted import Counted, counted_repeats
from mrstat.volume.store import Store
from mrstat.volume.succession import LATE, in_succession

_MOST_IN_TURNS = 16  # repetitions, each of which keeps samples in memory
_MOSTLY = 2 / 3  # of the trains: the last third lasts about as long as a fit of the others
_STRONG = 0.9  # the quantile of a train's readouts that stands for it, and that no spike reaches


@dataclass(frozen=True, eq=False)
class Volume:
    """Every train of a 3D scan. Gadgets pass it on, and are given its planes one by one."""

    protocol: Protocol
    partitions: Partitions
    repeats: list[Repeat]
    """Their samples are in the first slots of `store`."""
    store: Store
    centre: KSpace
    """The strongest train, with the geometry of the middle plane."""
    trajectory: Trajectory
    """Of all readouts, train after train, in cycles per field of view of `centre.geometry`."""
    starts: Real
    """(train,) s from the scan's first readout to the first of each."""

    @cached_property
    def repeats_lines(self) -> bool:
        """Whether every train reads the same Cartesian lines, each at one kz."""
        path, trains = self.trajectory, len(self.repeats)
        assert path.kz is not None
        if not path.is_cartesian or np.ptp(path.kz.reshape(trains, -1), axis=1).any():
            return False
        ends = np.broadcast_to(path.time[:, :1], path.ky.shape)  # which way each line runs
        return not np.ptp(np.hstack([path.ky, ends]).reshape(trains, -1), axis=0).any()


@dataclass(frozen=True, eq=False)
class _Train:
    lines: list[Readout]
    """With the shape of their samples only."""
    pulses: Integer
    """(readout,) counted through the scan."""
    powers: Real
    """(readout,)"""

    @cached_property
    def power(self) -> float:
        """Of a strong readout."""
        return float(np.quantile(self.powers, _STRONG))

    @cached_property
    def course(self) -> int:
        """The same for trains that go the same way through k-space."""
        paths = (b"" if line.path is None else line.path.tobytes() for line in self.lines)
        return hash((np.array([(line.ky, line.kz) for line in self.lines]).tobytes(), *paths))

    @property
    def stamp(self) -> int:
        return self.lines[0].placement.stamp

    @property
    def repetition(self) -> int:
        return self.lines[0].placement.counters[3]


@dataclass(eq=False)
class _Repetition:
    """The trains of one volume, so far."""

    trains: list[_Train] = field(default_factory=list)
    central: list[Readout] = field(default_factory=list)
    """Those of the strongest train."""
    strongest: int = 0
    store: Store | None = None


class Gathering:
    def __init__(self, protocol: Protocol, folder: Path | None, warn: Warn) -> None:
        """`folder` is where the samples may wait."""
        assert protocol.layout.partitions
        self._protocol, self._folder, self._warn = protocol, folder, warn
        self._partitions = protocol.layout.partitions
        self._partitions.check()
        self._repeat, self._offset = 0, (0, 0)
        self._counted = Counted(protocol)
        self._lines: list[Readout] = []
        self._repetitions = [_Repetition()]
        """More than one if they take turns, partition by partition."""
        self._before: _Train | None = None
        """The last of the repetitions that are finished."""
        self._pulse, self._first_pulse, self._latest = -1, 0, -1

    def add(self, line: Readout) -> Iterator[Volume]:
        plan, pulse = self._protocol.plan, self._pulse + 1 + line.dummies_before
        if self._lines and self._opens_train(line, pulse):
            yield from self._end_train(last=False)
        if line.train < self._latest:
            yield from self.end()
        whole = self._repetitions[0]
        first = (whole.central or self._lines or [line])[0]
        if line.placement.slice != first.placement.slice:
            raise InputError("3D encoding of several slabs is not supported. Scan each slab alone.")
        moved = line.path is None and line.centre != first.centre
        if moved or line.samples.shape != first.samples.shape:
            raise InputError(
                "The readouts of the 3D scan differ in their coils, samples or echo position. Flag "
                "the lines that are not for imaging, or convert each scan alone."
            )
        self._first_pulse = self._first_pulse if self._lines else pulse
        self._pulse, self._latest = pulse, line.train
        self._lines.append(line)
        count = len(self._lines)
        if count > MAX_PULSES or count * line.samples.nbytes > limits.SLICE_BYTES:
            raise InputError(
                f"A train has more than {MAX_PULSES} readouts or "
                f"{limits.SLICE_BYTES // 2**30} GiB of samples. Split the scan."
            )
        if plan and not whole.store:  # so that a scan that has no room is refused at once
            self._open(whole, line, _length(plan), len(plan.repeats))
        if plan and line.train == len(plan.repeats) - 1 and count == _length(plan):
            yield from self.end()

    @property
    def is_mostly_in(self) -> bool:
        """Whether the first repetition has enough of its planned trains for a preview."""
        plan, count = self._protocol.plan, len(self._repetitions[0].trains)
        return bool(plan and not self._repeat and count >= _MOSTLY * len(plan.repeats))

    def so_far(self, warn: Warn) -> Volume:
        """The trains that have ended, in the store that the others will join."""
        other, whole = copy.copy(self), self._repetitions[0]
        other._warn = warn
        assert whole.store
        return other._volume(whole, whole.store, other._centred(whole))

    def _opens_train(self, line: Readout, pulse: int) -> bool:
        if self._protocol.plan:
            return line.train != self._lines[0].train
        return self._counted.opens_train(self._lines, line, self._pulse, pulse)

    def _open(self, whole: _Repetition, line: Readout, length: int, trains: int) -> Store:
        slots = max(trains, self._partitions.exported)
        coils, samples = line.samples.shape
        whole.store = Store((length, coils, samples), slots, self._folder, len(line.backwards))
        return whole.store

    def _end_train(self, last: bool) -> Iterator[Volume]:
        lines, self._lines, plan = self._lines, [], self._protocol.plan
        pulses = self._first_pulse + np.cumsum([0] + [1 + n.dummies_before for n in lines[1:]])
        model = next(iter(self._repetitions[0].trains), self._before)
        usual = _length(plan) if plan else len(model.lines) if model else len(lines)
        incomplete = len(lines) < usual and bool(plan or last)
        if not plan:
            self._counted.check(lines, model.lines if model else lines, incomplete)
        if incomplete:
            self._warn(f"The train at kz = {lines[0].kz} is incomplete, and was left out.")
            return
        samples = np.stack([line.samples for line in lines])
        blank = np.broadcast_to(np.complex64(0), samples.shape[1:])
        train = _Train(
            [changed(line, samples=blank) for line in lines],
            pulses,
            sample_powers(samples).sum(axis=1),
        )
        whole = yield from self._repetition_for(train)
        (whole.store or self._open(whole, lines[0], len(lines), 0)).put(len(whole.trains), samples)
        if train.power >= max((each.power for each in whole.trains), default=0):
            whole.central, whole.strongest = lines, len(whole.trains)
        whole.trains.append(train)

    def _repetition_for(self, train: _Train) -> Generator[Volume, None, _Repetition]:
        """The first that lacks its lines, since the counter may also count other things."""
        if self._protocol.plan:
            return self._repetitions[0]
        for each in self._repetitions:
            counters = {other.repetition for other in each.trains if other.course == train.course}
            if counters <= {train.repetition}:
                return each
        earlier = self._repetitions[0].trains
        if len({each.repetition for each in earlier}) == 1 < len({e.course for e in earlier}):
            yield from self._finished()  # they follow one another, and do not take turns
        elif len(self._repetitions) < _MOST_IN_TURNS:
            self._repetitions.append(_Repetition())
        else:
            raise InputError(
                f"More than {_MOST_IN_TURNS} repetitions of the 3D scan take turns. Split the scan."
            )
        return self._repetitions[-1]

    def end(self) -> Iterator[Volume]:
        if self._lines:
            yield from self._end_train(last=True)
        if self._latest >= 0:
            yield from self._finished()
        self._latest = -1

    def _finished(self) -> Iterator[Volume]:
        repetitions, self._repetitions = self._repetitions, [_Repetition()]
        for each in repetitions:
            lines = self._centred(each)
            kz = {line.kz for line in lines}
            if each.store and 0 in kz and len(kz) > 1:
                yield self._volume(each, each.store, lines)
            elif self._repeat:
                self._warn("The last repeat of the 3D scan stopped early, and was left out.")
            else:
                raise InputError(
                    "The 3D scan lacks the partitions at the centre of k-space. Check that it is "
                    "complete, and the centre of kspace_encoding_step_2."
                )
            self._repeat += 1
        ends = (each.trains[-1] for each in repetitions if each.trains)
        self._before = max(ends, key=lambda train: train.pulses[0], default=None)

    def _centred(self, whole: _Repetition) -> list[Readout]:
        """All its lines. The first repetition settles the centre of k-space for all."""
        lines = [line for train in whole.trains for line in train.lines]
        if lines and not self._repeat:
            self._offset = self._centre(whole, lines)
        for offset, what in zip(self._offset, ("line", "partition"), strict=True):
            if offset:
                self._warn(
                    f"The file's centre {what} is not where the signal is strongest. The centre of "
                    f"k-space was moved there, by {offset:+d} {what}s. If the maps look wrong, "
                    "correct the centre in the raw data."
                )
        ky, kz = self._offset
        return [changed(line, ky=line.ky - ky, kz=line.kz - kz) for line in lines]

    def _centre(self, whole: _Repetition, lines: list[Readout]) -> tuple[int, int]:
        """Its ky and kz. A train that covers the plane finds its own centre line later."""
        trains, plan = whole.trains, self._protocol.plan
        if all(covers_plane(train.lines, whole.central) for train in trains):
            kz, power = np.array([(train.lines[0].kz, train.power) for train in trains]).T
            return 0, 0 if plan else centre_offset(kz.astype(int), power, self._partitions.count)
        k = np.array([(line.ky * (line.path is None), line.kz) for line in lines])
        row, plane = scattered_offset(k, np.concatenate([each.powers for each in trains])).tolist()
        if plan and (row or plane):
            raise InputError(
                f"The raw data does not match {plan.name}: its strongest lines would be around ky "
                f"= {row} and kz = {plane}. Give the sequence file that was played, and the whole "
                "scan."
            )
        return row, plane

    def _volume(self, whole: _Repetition, store: Store, scan: list[Readout]) -> Volume:
        protocol, trains, before = self._protocol, whole.trains, self._before
        kz, count = np.array([line.kz for line in scan]), self._partitions.count
        if np.ptp(kz) >= count:
            raise InputError(
                f"The partitions run from kz = {kz.min()} to {kz.max()}, outside the header's "
                f"matrix of {count}. Correct the matrix size."
            )
        start = whole.strongest * len(whole.central)
        pairs = zip(scan[start:], whole.central, strict=False)
        central = [changed(line, samples=own.samples) for line, own in pairs]

        def assembled(protocol: Protocol, lines: list[Readout]) -> tuple[KSpace, Trajectory]:
            return assemble_part(protocol, lines, scan, start, self._repeat, self._warn)

        pulses, stamps = np.array([(each.pulses[0], each.stamp) for each in trains]).T
        if plan := protocol.plan:
            first = changed(central[0], dummies_before=int(plan.sequence.sampled.argmax()))
            centre, trajectory = assembled(protocol, [first, *central[1:]])
            repeats, starts = self._planned(whole, plan)
        else:
            protocol = self._counted.protocol
            if before:  # count from the end of its train
                length = protocol.train.pulses or 1
                pulses = pulses - (before.pulses[-1] // length + 1) * length
            firsts = kz[:: len(central)].tolist()
            centre, trajectory, repeats, starts = counted_repeats(
                protocol, central, assembled, firsts, pulses, stamps, not before, self._warn
            )
        if before:
            repeats = self._after(before, whole, centre, repeats)
        spacing = self._partitions.spacing
        centre = replace(
            centre,
            geometry=replace(centre.geometry, thickness=spacing),
            exported=replace(centre.exported, thickness=spacing),
            repeat=self._repeat,
        )
        trajectory, starts = replace(trajectory, kz=kz[:, None]), starts - starts[0]
        return Volume(protocol, self._partitions, repeats, store, centre, trajectory, starts)

    def _after(
        self, before: _Train, whole: _Repetition, centre: KSpace, repeats: list[Repeat]
    ) -> list[Repeat]:
        """`repeats` are as if from equilibrium, but follow the train `before`."""
        if len(repeats) == 1:
            self._warn(
                Doubt(
                    "first_train",
                    "A later repetition of the 3D scan is taken to start from equilibrium. T1 is "
                    "off if the spins had not recovered. Wait 16 s between repetitions.",
                )
            )
            return repeats
        own = np.array([line.placement.stamp for line in whole.central])
        stamps = [each.stamp for each in (before, *whole.trains)]
        gaps = seconds_per_tick(centre.sequence, own) * np.diff(stamps)
        power = np.array([each.power for each in whole.trains])
        return in_succession(repeats, power, gaps[0], float(np.median(gaps[1:])), self._warn)

    def _planned(self, whole: _Repetition, plan: Plan) -> tuple[list[Repeat], Real]:
        """With their starts in s."""
        lines, numbers = whole.central, [train.lines[0].train for train in whole.trains]
        if len(numbers) < len(plan.repeats):
            self._warn(f"The scan has only {len(numbers)} of its {len(plan.repeats)} trains.")
        tick = seconds_per_tick(plan.sequence, np.array([line.placement.stamp for line in lines]))
        assert plan.starts is not None
        expected: Real = np.diff(plan.starts[numbers])
        found = tick * np.diff([train.stamp for train in whole.trains])
        if tick and np.all(found > 0) and np.any(np.abs(found - expected) > LATE * expected + tick):
            raise InputError(
                f"The raw data does not match {plan.name}: by its time stamps, the pauses between "
                f"its trains differ from the file's by up to {np.abs(found - expected).max():.2f} "
                "s. Give the sequence file that was played, and any soft delays."
            )
        return [plan.repeats[number] for number in numbers], plan.starts[numbers]


def _length(plan: Plan) -> int:
    return int(plan.sequence.sampled.sum())
