"""A Siemens line as an ISMRMRD acquisition, with the conventions of siemens_to_ismrmrd."""

from functools import lru_cache

import ismrmrd
import numpy as np
from ismrmrd import Acquisition, AcquisitionHeader

from mrstat.reading.siemens.container import Line

_FLAGS = (  # the bit of Siemens' mask, and its flag
    (1, ismrmrd.ACQ_IS_NAVIGATION_DATA),
    (1, ismrmrd.ACQ_IS_RTFEEDBACK_DATA),
    (2, ismrmrd.ACQ_IS_HPFEEDBACK_DATA),
    (11, ismrmrd.ACQ_LAST_IN_REPETITION),
    (11, ismrmrd.ACQ_LAST_IN_MEASUREMENT),
    (14, ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE),
    (15, ismrmrd.ACQ_IS_PHASE_STABILIZATION),
    (21, ismrmrd.ACQ_IS_PHASECORR_DATA),
    (22, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION),
    (23, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING),
    (24, ismrmrd.ACQ_IS_REVERSE),
    (25, ismrmrd.ACQ_IS_NOISE_MEASUREMENT),
    (28, ismrmrd.ACQ_FIRST_IN_SLICE),
    (29, ismrmrd.ACQ_LAST_IN_SLICE),
    (46, ismrmrd.ACQ_LAST_IN_MEASUREMENT),
    (51, ismrmrd.ACQ_IS_DUMMYSCAN_DATA),
)
_REFERENCE, _REFERENCE_AND_IMAGE = 1 << 22, 1 << 23
_LOOPS = (
    "kspace_encode_step_1",
    "average",
    "slice",
    "kspace_encode_step_2",
    "contrast",
    "phase",
    "repetition",
    "set",
    "segment",
)


def acquisition(line: Line) -> Acquisition:
    """With no dwell time, which a line does not hold."""
    given, (channels, samples) = line.head, line.samples.shape
    head = AcquisitionHeader(
        version=1,
        flags=_flags(int(given["mask"])),
        measurement_uid=given["measurement"],
        scan_counter=given["counter"],
        acquisition_time_stamp=given["stamp"],
        number_of_samples=samples,
        available_channels=channels,
        active_channels=channels,
        center_sample=given["centre_sample"],
    )
    head.physiology_time_stamp[0] = given["physiology_stamp"]
    head.discard_pre, head.discard_post = given["discard"].tolist()
    head.position[:] = given["position"].tolist()
    head.phase_dir[:], head.read_dir[:], head.slice_dir[:] = _axes(*given["quaternion"].tolist())
    head.patient_table_position[:] = [0, 0, *given["table"].tolist()][-3:]
    loops = given["loops"].tolist()
    for name, value in zip(_LOOPS, loops, strict=False):
        setattr(head.idx, name, value)
    head.idx.user[:7] = loops[len(_LOOPS) :] + given["centre_lines"].tolist()
    head.user_int[:4], head.user_int[7] = given["free"].tolist(), given["since_pulse"]
    return Acquisition(head, line.samples, np.empty((samples, 0), np.float32))


@lru_cache(64)
def _flags(mask: int) -> int:
    if mask & _REFERENCE_AND_IMAGE:
        mask &= ~_REFERENCE
    return sum({1 << (flag - 1) for bit, flag in _FLAGS if mask >> bit & 1})


def _axes(w: float, x: float, y: float, z: float) -> list[list[float]]:
    """Phase, read and slice: the columns of a unit quaternion's rotation. Zeros for any other."""
    if not abs(w * w + x * x + y * y + z * z - 1) < 0.01:
        return [[0.0] * 3] * 3
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)],
        [2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)],
        [2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)],
    ]
