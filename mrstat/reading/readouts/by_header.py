"""Acquisitions into readouts. A converter's habits end here."""

from collections import Counter
from dataclasses import dataclass

import ismrmrd
import numpy as np
from ismrmrd import Acquisition

from mrstat.compute.arrays import Complex, Real
from mrstat.data.messages import Noise, Placement, Protocol, Readout
from mrstat.errors import InputError, Warn
from mrstat.reading.mrd.flags import is_dummy, is_noise, may_use_pulse, uses_pulse
from mrstat.reading.readouts.arrivals import Arrival, ReferenceSieve, SegmentJoiner
from mrstat.reading.readouts.path_units import likely_unit
from mrstat.reading.readouts.table_position import check_table_known, table_offset

_SAME_PLACE = 1e-4  # m


@dataclass(frozen=True, eq=False, kw_only=True)
class HeaderReadout(Readout):
    """One whose place in k-space rests on the header, and is checked once its slice is whole."""

    path_unit: Real | None
    """(2,) the cycles per metre that a stored 1 of its trajectory was taken for."""


class LineReader:
    """Takes each line's place in k-space from its own counters."""

    def __init__(self, protocol: Protocol, warn: Warn) -> None:
        self.protocol, self._warn = protocol, warn
        self.readouts = 0
        self._number = self._skipped = self._centre = 0
        self._unread = Counter[int]()  # pulses since each slice's last readout
        self._in_turns = False
        self._counter: int | None = None
        self._arrived = self._lost = 0
        self._unit: Real | None = None
        self._partition: int | None = None
        self._geometry: dict[bytes, tuple[Real, Real, bool, float]] = {}
        self._positions: list[float] = []
        self._siemens = protocol.header.is_siemens
        self._encodings = len(protocol.header.texts("encoding/encodedSpace/matrixSize/x"))
        mode = protocol.header.text("encoding/parallelImaging/calibrationMode")
        self._segments = SegmentJoiner(protocol.layout, warn)
        self._echoes = 1 + len(protocol.train.expected.later_echoes)
        lines = protocol.train.pulses and protocol.train.pulses * self._echoes
        self._references = ReferenceSieve(mode, lines, warn)

    def read(self, line: Acquisition) -> list[Noise | Readout]:
        self._number = self._arrived = self._arrived + 1
        if is_noise(line):
            if self._counter is not None:  # before that, it may be from another measurement
                self._count(line)
            return [self._noise(line)]
        self._count(line)
        if not (uses_pulse(line) or self._is_misflagged(line)) or self._is_foreign(line):
            return []
        arrival, self._skipped = Arrival(line, self._number, self._skipped), 0
        readouts: list[Noise | Readout] = []
        for whole in self._segments.add(arrival):
            for each in self._references.add(whole):
                self._number, self._lost = each.number, self._lost + each.skipped
                if is_dummy(each.line):
                    is_later = self._echoes > 1 and each.line.idx.contrast
                    self._unread[each.line.idx.slice] += not is_later
                    continue
                readouts.append(self._readout(each.line))
                self._lost = 0
        self.readouts += len(readouts)
        return readouts

    def end(self) -> None:
        if not self.readouts:
            raise InputError(
                "The scan has no imaging readouts. If it is only the noise scan or an adjustment, "
                "convert the other measurement."
            )
        self._references.end()

    def _is_misflagged(self, line: Acquisition) -> bool:
        """Whether it is an imaging line with the flag of a coil correction scan.

        A true one has a small matrix of its own, and does not interrupt a train.
        """
        if not may_use_pulse(line):
            return False
        layout = self.protocol.layout
        whole = layout.matrix[1] < 2 * line.number_of_samples <= 4 * layout.matrix[1]
        fits = whole if layout.cartesian else line.trajectory_dimensions > 1
        if fits and (self._siemens or self._references.is_under_way(line)):
            return True
        self._warn(
            "Lines that are flagged as a coil correction scan were left out. If they are part of "
            "the train, clear that flag."
        )
        return False

    def _is_foreign(self, line: Acquisition) -> bool:
        """Whether it belongs to another of the header's encodings, or only marks the end."""
        if 0 < line.encoding_space_ref < self._encodings:
            self._warn(
                "Lines of the header's other encodings were left out. The first is used. If the "
                "scan is in another, make that the first."
            )
            return True
        return not line.number_of_samples and line.is_flag_set(ismrmrd.ACQ_LAST_IN_MEASUREMENT)

    def _count(self, line: Acquisition) -> None:
        if self._counter is not None:
            self._skipped += max(0, line.scan_counter - self._counter - 1)
        self._counter = line.scan_counter

    def _noise(self, line: Acquisition) -> Noise:
        return Noise(samples=self._samples(line), dwell=self._dwell(line))

    def _readout(self, line: Acquisition) -> Readout:
        layout, index = self.protocol.layout, line.idx
        if self._partition not in (None, index.kspace_encode_step_2) and not layout.partitions:
            raise InputError(
                "The partition counter moves, but the header describes no 3D encoding. "
                "Correct encodedSpace/matrixSize/z, or give the Pulseq file with --sequence."
            )
        self._partition = index.kspace_encode_step_2
        samples, centre = self._samples(line), line.center_sample - line.discard_pre
        dwell, count = self._dwell(line), samples.shape[1]
        if not dwell:
            self._warn(
                "The readouts have no dwell time. Decay during them is left out. Set "
                "sample_time_us, or edges of short T2 are blurred."
            )
        path = None if layout.cartesian else self._path(line)
        if path is not None:
            self._unit = likely_unit(path, layout) if self._unit is None else self._unit
            path = path * self._unit
            centre = int(np.linalg.norm(path, axis=1).argmin())
        elif not 0 < centre < count:
            self._warn(
                "The readouts have no center_sample. The middle one is assumed. Set it if the echo "
                "is asymmetric."
            )
            centre = count // 2
        if path is None and line.is_flag_set(ismrmrd.ACQ_IS_REVERSE):
            samples, dwell = samples[:, ::-1], -dwell
            # Converters count center_sample from either end. An early echo comes late in kx.
            centre = centre if centre in (count // 2, self._centre) else count - 1 - centre
        self._centre = centre
        return HeaderReadout(
            samples=samples,
            ky=index.kspace_encode_step_1 - layout.centre_line,
            centre=centre,
            field_of_view=layout.field_of_view[1],
            dwell=dwell,
            path=path,
            placement=self._placement(line),
            dummies_before=self._dummies(index.slice),
            skipped_before=self._lost,
            path_unit=self._unit,
            kz=self._partition - layout.partitions.centre if layout.partitions else 0,
            echo=index.contrast,
        )

    def _dummies(self, counter: int) -> int:
        """The slice counter of a dummy line is trusted only once several slices have had them."""
        self._in_turns |= len(self._unread) > 1
        return sum(
            self._unread.pop(n, 0) for n in ([counter] if self._in_turns else [*self._unread])
        )

    def _path(self, line: Acquisition) -> Real:
        """(sample, 2) as stored."""
        stop = line.number_of_samples - line.discard_post
        path: Real = line.traj[line.discard_pre : stop, :2].astype(float)
        if path.shape[1] < 2 or not np.isfinite(path).all() or not path.any():
            raise InputError(
                f"The scan is not Cartesian, but acquisition {self._number} has no valid "
                "trajectory. Attach one, or give the Pulseq file with --sequence."
            )
        # A third column that is never negative may be a weight for gridding.
        third = line.traj[line.discard_pre : stop, 2:3]
        if self.protocol.layout.partitions and third.size and third.min() < min(0, third.max()):
            raise InputError(
                "The readouts run across the partitions, as those of 3D radial scans and cones do. "
                "Give lines, spokes or spirals that each stay at one kz."
            )
        return path

    def _samples(self, line: Acquisition, discard: bool = True) -> Complex:
        """(coil, sample) in the signal model's Fourier sign."""
        stop = max(0, line.number_of_samples - line.discard_post)
        samples: Complex = line.data[:, line.discard_pre : stop] if discard else line.data
        if not samples.size:
            raise InputError(f"Acquisition {self._number} has no samples. Convert the scan again.")
        # The sum is far quicker, but large samples can overflow it.
        if not (np.vdot(samples, samples).real < np.inf or np.isfinite(samples).all()):
            raise InputError(
                f"Acquisition {self._number} has samples that are not finite (NaN or infinity). "
                "Convert the scan again."
            )
        return samples.conj() if self._siemens else samples

    def _dwell(self, line: Acquisition) -> float:
        if not 0 <= line.sample_time_us < 1e5:
            raise InputError(
                f"Acquisition {self._number} has a dwell time of {line.sample_time_us:g} us. "
                "Correct sample_time_us."
            )
        return float(line.sample_time_us) / 1e6

    def _placement(self, line: Acquisition) -> Placement:
        vectors = line.position, line.read_dir, line.phase_dir, line.slice_dir
        if (key := b"".join(map(bytes, vectors))) not in self._geometry:
            given = np.array([vector[:] for vector in vectors])
            if not np.isfinite(given).all():
                raise InputError(
                    f"The position or orientation of acquisition {self._number} is not finite. "
                    "Convert the scan again."
                )
            check_table_known(self.protocol.header, line, self._warn)
            place = given[0] / 1e3 + table_offset(self.protocol.header)
            valid = np.allclose(given[1:3] @ given[1:3].T, np.eye(2), atol=0.02)
            axes = self._orthonormal(given[1:], valid)
            self._geometry = {key: (place, axes, valid, float(place @ axes[2]))}
        (position, directions, oriented, depth), index = self._geometry[key], line.idx
        return Placement(
            slice=index.slice or self._slice_at(depth),
            position=position,
            directions=directions,
            counters=(index.average, index.contrast, index.phase, index.repetition, index.set),
            stamp=line.acquisition_time_stamp,
            oriented=oriented,
        )

    def _slice_at(self, depth: float) -> int:
        """Where every slice is counted as 0, their positions tell them apart."""
        for number, known in enumerate(self._positions):
            if abs(known - depth) < max(_SAME_PLACE, self.protocol.layout.thickness / 2):
                return number
        if self._positions:
            self._warn(
                "The slice counter stands still. Slices are told apart by their positions. Check "
                "that the number of slices is right."
            )
        self._positions.append(depth)
        return len(self._positions) - 1

    def _orthonormal(self, directions: Real, valid: bool) -> Real:
        if not valid:
            self._warn(
                "The readouts have no valid orientation. A transverse slice is assumed, so left, "
                "right, anterior and posterior cannot be trusted. Set read_dir and phase_dir in "
                "the readouts."
            )
            return np.eye(3)
        left, _, right = np.linalg.svd(directions[:2], full_matrices=False)
        read, phase = left @ right
        normal = np.cross(read, phase)
        return np.array([read, phase, -normal if normal @ directions[2] < 0 else normal])
