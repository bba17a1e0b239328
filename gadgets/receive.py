"""Raw ISMRMRD into the pipeline's own messages. A converter's habits end here."""

from collections.abc import Iterator
from dataclasses import dataclass

import ismrmrd
import numpy as np
from ismrmrd import Acquisition

from mrstat.arrays import Complex, Real
from mrstat.errors import InputError
from mrstat.formats.header import Header
from mrstat.formats.layout import Layout
from mrstat.formats.lines import uses_pulse
from mrstat.formats.train import Train
from mrstat.stream.gadget import Gadget, Run
from mrstat.stream.messages import Noise, Placement, Protocol, Readout


@dataclass(frozen=True)
class Receive(Gadget):
    consumes = (Header, Acquisition)
    produces = (Protocol, Noise, Readout)

    def process(self, messages: Iterator[object], run: Run) -> Iterator[object]:
        reader = None
        for message in messages:
            if isinstance(message, Header):
                reader = _LineReader(_protocol(message, run), run)
                yield reader.protocol
            elif not isinstance(message, Acquisition):
                yield message
            elif reader is None:
                raise InputError("An acquisition came before the header. Send the header first.")
            elif line := reader.read(message):
                yield line
        if reader is None or not reader.readouts:
            raise InputError(
                "The scan has no imaging readouts. If it is only the noise scan or an adjustment, "
                "convert the other measurement."
            )


def _protocol(header: Header, run: Run) -> Protocol:
    path = header.text("encoding/trajectory").lower()
    if path not in ("", "cartesian"):
        raise InputError(f"The trajectory {path[:40]!r} is not supported. Give a Cartesian scan.")
    layout = Layout.from_header(header)
    sequence = run.options.sequence
    train = Train(sequence) if sequence else Train.from_header(header, layout.matrix[0], run.warn)
    return Protocol(header=header, layout=layout, train=train)


class _LineReader:
    def __init__(self, protocol: Protocol, run: Run) -> None:
        self.protocol, self._run = protocol, run
        self.readouts = 0
        self._number = self._dummies = self._skipped = 0
        self._counter: int | None = None
        self._directions: dict[bytes, Real] = {}
        vendor = protocol.header.text("acquisitionSystemInformation/systemVendor")
        self._conjugate = "siemens" in vendor.lower()

    def read(self, line: Acquisition) -> Noise | Readout | None:
        self._number += 1
        if line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
            return Noise(samples=self._samples(line), dwell=self._dwell(line))
        if self._counter is not None:
            self._skipped += max(0, line.scan_counter - self._counter - 1)
        self._counter = line.scan_counter
        if not uses_pulse(line):
            return None
        if line.is_flag_set(ismrmrd.ACQ_IS_DUMMYSCAN_DATA):
            self._dummies += 1
            return None
        readout = self._readout(line)
        self.readouts += 1
        self._dummies = self._skipped = 0
        return readout

    def _readout(self, line: Acquisition) -> Readout:
        layout, index = self.protocol.layout, line.idx
        if index.kspace_encode_step_2:
            raise InputError("3D encoding is not supported. Give a 2D or multi-slice scan.")
        samples, centre = self._samples(line), line.center_sample - line.discard_pre
        dwell = self._dwell(line)
        if not dwell:
            self._run.warn("The readouts have no dwell time. Decay during them is left out.")
        if not 0 < centre < samples.shape[1]:
            self._run.warn("The readouts have no center_sample. The middle one is assumed.")
            centre = samples.shape[1] // 2
        if line.is_flag_set(ismrmrd.ACQ_IS_REVERSE):
            samples, dwell = samples[:, ::-1], -dwell
        return Readout(
            samples=samples,
            ky=index.kspace_encode_step_1 - layout.centre_line,
            centre=centre,
            field_of_view=layout.field_of_view[1],
            dwell=dwell,
            placement=self._placement(line),
            dummies_before=self._dummies,
            skipped_before=self._skipped,
        )

    def _samples(self, line: Acquisition) -> Complex:
        """(coil, sample) in the signal model's Fourier sign."""
        stop = max(0, line.number_of_samples - line.discard_post)
        samples: Complex = line.data[:, line.discard_pre : stop]
        if not samples.size:
            raise InputError(f"Acquisition {self._number} has no samples. Convert the scan again.")
        if not np.isfinite(samples).all():
            raise InputError(
                f"Acquisition {self._number} has samples that are not finite (NaN or infinity). "
                "Convert the scan again."
            )
        return samples.conj() if self._conjugate else samples

    def _dwell(self, line: Acquisition) -> float:
        if not 0 <= line.sample_time_us < 1e5:
            raise InputError(
                f"Acquisition {self._number} has a dwell time of {line.sample_time_us:g} us. "
                "Correct sample_time_us."
            )
        return float(line.sample_time_us) / 1e6

    def _placement(self, line: Acquisition) -> Placement:
        given = np.array([line.read_dir[:], line.phase_dir[:], line.slice_dir[:]])
        position = np.array(line.position[:]) / 1e3
        if not np.isfinite([*given, position]).all():
            raise InputError(
                f"The position or orientation of acquisition {self._number} is not finite. "
                "Convert the scan again."
            )
        if (key := given.tobytes()) not in self._directions:
            self._directions = {key: self._orthonormal(given)}
        index = line.idx
        return Placement(
            slice=index.slice,
            position=position,
            directions=self._directions[key],
            counters=(index.average, index.contrast, index.phase, index.repetition, index.set),
        )

    def _orthonormal(self, directions: Real) -> Real:
        if not np.allclose(directions[:2] @ directions[:2].T, np.eye(2), atol=0.02):
            self._run.warn(
                "The readouts have no valid orientation. A transverse slice is assumed, so left, "
                "right, anterior and posterior cannot be trusted."
            )
            return np.eye(3)
        left, _, right = np.linalg.svd(directions[:2], full_matrices=False)
        read, phase = left @ right
        normal = np.cross(read, phase)
        return np.array([read, phase, -normal if normal @ directions[2] < 0 else normal])
