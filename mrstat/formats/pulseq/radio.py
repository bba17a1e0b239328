"""What a Pulseq file's RF pulses do: which excite, with what shape, and which prepare.

Pulseq's phases advance with frequency as exp(+i w t), and the signal model's spins as exp(-i w t),
so every phase changes sign on the way in.
"""

import math

import numpy as np

from mrstat.arrays import Complex
from mrstat.errors import InputError, Warn
from mrstat.formats.pulseq.events import RadioPulse, Timeline
from mrstat.physics.sequence import MAX_TIME_BANDWIDTH, Pulse, time_steps

_FAT_OFFSET = 100.0  # Hz


def flip_angle(pulse: RadioPulse) -> float:
    return float(2 * np.pi * np.abs(pulse.area.sum(dtype=complex)))


def rf_phase(pulse: RadioPulse) -> float:
    """rad, in the model's sign."""
    return -float(pulse.phase + np.angle(pulse.area.sum(dtype=complex)))


def same_shape(pulse: RadioPulse, model: RadioPulse) -> bool:
    if pulse.area.size != model.area.size or not np.isclose(pulse.duration, model.duration):
        return False
    overlap = np.abs(np.vdot(pulse.area, model.area))
    return bool(overlap >= 0.9999 * np.linalg.norm(pulse.area) * np.linalg.norm(model.area))


def excitation(timeline: Timeline, model: RadioPulse) -> tuple[Pulse, float]:
    """The pulse shape, and the slice thickness in m, which is 0 if it is not selective."""
    gradient = timeline.gradient(model.start + model.duration * np.linspace(0.02, 0.98, 9))
    strength = float(np.linalg.norm(gradient[4]))
    if np.ptp(gradient, axis=0).max() > 0.01 * strength + 1:
        raise InputError(
            "The slice gradient changes during the RF pulse, which is outside the signal model. "
            "Use a constant one."
        )
    shape = np.conj(model.area / model.area.sum(dtype=complex))
    product = _half_maximum_width(shape) if strength > 1 else 0.0
    if product > MAX_TIME_BANDWIDTH:
        raise InputError(f"The RF pulse's time-bandwidth product is above {MAX_TIME_BANDWIDTH}.")
    edges = np.linspace(0, shape.size, time_steps(product) + 1)
    envelope = np.diff(np.interp(edges, np.arange(shape.size + 1), np.append(0, shape.cumsum())))
    if np.abs(envelope.imag).max() < 1e-3 * np.abs(envelope).max():
        envelope = envelope.real
    centre = (model.centre - model.start) / model.duration
    pulse = Pulse(envelope / envelope.sum(), model.duration, product, centre, "pulseq")
    return pulse, product / model.duration / strength if product else 0.0


def _half_maximum_width(shape: Complex) -> float:
    """Of the spectrum, times the duration."""
    spectrum = np.abs(np.fft.fftshift(np.fft.fft(shape, 64 * shape.size)))
    above = spectrum - spectrum[spectrum.size // 2] / 2
    first, last = np.flatnonzero(above > 0)[[0, -1]]
    if first == 0:
        return np.inf
    ends = sum(
        above[at] / (above[at] - above[out]) for at, out in ((first, first - 1), (last, last + 1))
    )
    return float((last - first + ends) / 64)


def preparation_factor(timeline: Timeline, pulse: RadioPulse, warn: Warn) -> float:
    """What a preparation pulse leaves of water's longitudinal magnetisation."""
    selective = np.abs(timeline.gradient(pulse.centre)).max() > 1
    if pulse.off_water or (abs(pulse.frequency) > _FAT_OFFSET and not selective):
        warn("An off-resonant pulse is taken to leave water alone. Values in fat will be wrong.")
        return 1.0
    if selective:
        warn("A slice-selective preparation pulse is taken to act on the whole slice.")
    aligned = pulse.area * np.conj(pulse.area[np.abs(pulse.area).argmax()])
    swept = np.abs(aligned.imag).max() > 0.05 * np.abs(aligned).max()
    if swept and pulse.use in ("inversion", "undefined", "preparation"):  # adiabatic
        return stepped_through(pulse)[0]
    if swept:
        raise InputError(
            "A phase-modulated pulse that does not invert is outside the signal model. Remove it."
        )
    return float(np.cos(flip_angle(pulse)))


def stepped_through(pulse: RadioPulse) -> tuple[float, float]:
    """What is left of Mz = 1, and the integral of Mx^2 + My^2 in s. On resonance, at nominal B1."""
    across, along, total = 0j, 1.0, 0.0
    for area in pulse.area.astype(complex).tolist():
        angle, axis = 2 * math.pi * abs(area), area / abs(area) if area else 1
        own, cosine, sine = across / axis, math.cos(angle), math.sin(angle)
        across = complex(own.real, own.imag * cosine + along * sine) * axis
        along = along * cosine - own.imag * sine
        total += 1 - along**2
    return along, total * pulse.duration / pulse.area.size
