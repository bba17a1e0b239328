"""A slice as it was understood, in the units of run.json."""

from typing import Any

import numpy as np

from mrstat.compute.arrays import Real
from mrstat.data.messages import KSpace
from mrstat.physics.sequence import Sequence, Spoiler
from mrstat.pipeline.gadget import Run


def slice_record(run: Run, kspace: KSpace) -> dict[str, Any]:
    """The entry for this slice in `run.record`, which gadgets add to."""
    entries: list[dict[str, Any]] = run.record.setdefault("slices", [])
    known = [(entry["slice"], entry["repeat"]) for entry in entries]
    if (kspace.slice, kspace.repeat) in known:
        return entries[known.index((kspace.slice, kspace.repeat))]
    readouts, coils, samples = kspace.samples.shape
    entries.append(
        {
            "slice": kspace.slice,
            "repeat": kspace.repeat,
            "readouts": readouts,
            "coils": coils // len(kspace.backwards),
            "samples": samples,
            "pulses": len(kspace.sequence),
            "matrix": list(kspace.exported.shape),
            "voxel_mm": _rounded(np.multiply(kspace.exported.spacing, 1e3)),
            "thickness_mm": round(kspace.exported.thickness * 1e3, 6),
            "position_mm": _rounded(kspace.exported.position * 1e3),
            "readout_ms": round(float(np.ptp(kspace.trajectory.time, axis=1).max()) * 1e3, 6),
            "noise": kspace.noise,
        }
    )
    if "sequence" not in run.record:
        run.record["sequence"] = sequence_record(kspace.sequence)
    return entries[-1]


def sequence_record(sequence: Sequence) -> dict[str, Any]:
    pulse, spoiler = sequence.pulse, sequence.spoiler or Spoiler()
    return {
        "type": "spoiled" if sequence.spoiler else "balanced",
        "field_strength_t": sequence.field_strength and round(sequence.field_strength, 3),
        "spoiler_cycles_per_mm": spoiler.moment / 1e3,
        "diffusivity_um2_ms": spoiler.diffusivity * 1e9,
        "pulses": len(sequence),
        "duration_s": round(sequence.duration, 6),
        "rf_shape": pulse.shape,
        "rf_duration_ms": round(pulse.duration * 1e3, 6),
        "rf_time_bandwidth": round(pulse.time_bandwidth, 6),
        "preparations": [
            {
                "before_pulse": p.before_pulse,
                "lead_ms": round(p.lead * 1e3, 6),
                "factor": p.factor,
                "transverse_ms": round(p.transverse * 1e3, 6),
            }
            for p in sequence.preparations
        ],
        "flip_deg": _rounded(np.degrees(sequence.flip)),
        "phase_deg": _rounded(np.degrees(sequence.phase)),
        "tr_ms": _rounded(sequence.tr * 1e3),
        "te_ms": _rounded(sequence.te * 1e3),
        "unsampled_pulses": np.flatnonzero(~sequence.sampled).tolist(),
    }


def _rounded(values: Real) -> list[float]:
    return list(np.round(values.astype(float), 6).tolist())
