"""A living head, with much that the fit's model lacks. Positions are in fields of view."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrstat.compute.arrays import Complex, Integer, Real
from mrstat.data.geometry import Geometry
from mrstat.data.maps import Maps
from mrstat.data.trajectory import Trajectory
from mrstat.errors import InputError
from mrstat.physics.fat import Spectrum
from mrstat.physics.field_strength import USUAL_FIELD
from mrstat.physics.sequence import Sequence
from mrstat.simulation.fields import head_field, receive_fields, sloping_field, transmit_field
from mrstat.simulation.person import TISSUES, Person, Visit
from mrstat.simulation.phantoms import USUAL_ANATOMY, brain
from mrstat.simulation.spins import Matter, Spins

EFFECTS = ("partial-volume", "pool", "fat", "b0", "pulsation")
_B1_SWING, _MOST_B1_SWING = 0.2, 0.49  # the first at 3 T
_SPINS = 3  # along each side of a voxel
_HEARTBEAT, _FLOW_PHASE, _INFLOW = 0.92, 0.5, 0.15  # s; rad; a share of the ventricles' signal
_NOD_START, _NOD_TIME = 0.45, 0.3  # of the scan; s
_NOD_STEPS, _DRIFT_STEPS = 8, 32  # each costs time, since every spin is placed anew
_FARTHEST = 10  # mm and degrees, which keep the scalp in the field of view


@dataclass(frozen=True)
class Head:
    without: Collection[str] = ()
    """Some of `EFFECTS`."""
    nod: float = 0.0
    """mm along phase and degrees, just before the middle of the scan."""
    drift: float = 0.0
    """mm along read and degrees, from the start of the scan to its end."""
    subject: int | None = None
    """The number of a drawn one. None: the usual head, which always lies alike."""
    seed: int = 0
    """Of a subject's position and shim."""
    field: float = USUAL_FIELD
    """T"""

    def __post_init__(self) -> None:
        if isinstance(self.without, str):
            object.__setattr__(self, "without", (self.without,))
        if unknown := [effect for effect in self.without if effect not in EFFECTS]:
            raise InputError(
                f"The head has no effect {unknown[0]!r} to leave out. It has: {', '.join(EFFECTS)}."
            )
        if not (abs(self.nod) <= _FARTHEST and abs(self.drift) <= _FARTHEST):
            raise InputError(f"A nod or a drift must be -{_FARTHEST} to {_FARTHEST}.")
        if self.subject is not None and self.subject < 0:
            raise InputError("The subject's number must not be negative.")

    @cached_property
    def person(self) -> Person:
        usual = Person(TISSUES, USUAL_ANATOMY)
        return (usual if self.subject is None else Person.drawn(self.subject)).at(self.field)

    @cached_property
    def visit(self) -> Visit:
        return Visit() if self.subject is None else Visit.drawn(self.subject, self.seed)

    @property
    def usual_b1_swing(self) -> float:
        """The dome grows with the field, and at 7 T is three times as high as its rim."""
        return min(_B1_SWING * self.person.dome * self.field / USUAL_FIELD, _MOST_B1_SWING)

    @property
    def spins_per_side(self) -> int:
        """Of a voxel."""
        return 1 if "partial-volume" in self.without else _SPINS

    def scanned(
        self,
        sequence: Sequence,
        lines: Trajectory,
        geometry: Geometry,
        coils: int,
        swings: tuple[float, float],
    ) -> tuple[Complex, Maps]:
        """As `Subject.scanned`, for its swings of B1 and B0.

        B1 and B0 move with the head, which shapes them. The receive coils stay where they are.
        """
        if not lines.is_lines:
            raise InputError("The head can be scanned only along Cartesian lines.")
        count = self.spins_per_side
        x, y = places(geometry.shape, count)
        labels = self.labels(x, y)
        truth = self._truth(labels, geometry, coils, swings)
        owners = {name: labels == number for number, name in enumerate(TISSUES)}
        owners = {name: own for name, own in owners.items() if own.any()}
        spins = Spins.joined(
            [self.spins(n, sequence, *self.fields(x[o], y[o], swings)) for n, o in owners.items()]
        )
        x, y = (np.concatenate([axis[own] for own in owners.values()]) for axis in (x, y))
        height, width = np.multiply(geometry.shape, geometry.spacing)
        dwell = np.broadcast_to(np.diff(lines.time[:, :2]), (lines.shape[0], 1))
        states, state = np.unique(np.hstack([self.poses(sequence), dwell]), False, True, axis=0)
        samples = np.empty((lines.shape[0], coils, lines.shape[1]), complex)
        for number, (along_read, along_phase, rotation, _) in enumerate(states):
            moved = (x * width + 1j * y * height) * np.exp(1j * rotation)
            at = (moved.real + along_read) / width, (moved.imag + along_phase) / height
            fields, readouts = receive_fields(*at, coils), np.flatnonzero(state == number)
            samples[readouts] = spins.signal(*at, fields, lines, readouts) / count**2
        return samples, truth

    def labels(self, x: Real, y: Real) -> Integer:
        """The place in `TISSUES` of what lies at each position, or -1."""
        labels = np.full(x.shape, -1)
        for region in brain(*self.visit.within_head(x, y), self.person.anatomy):
            labels[region.inside] = self.number(region.name)
        return labels

    def number(self, name: str) -> int:
        """The place in `TISSUES` of what this head has for that tissue."""
        return list(TISSUES).index("muscle" if name == "fat" and name in self.without else name)

    def matter(self, name: str) -> Matter:
        matter = self.person.tissues[name]
        return replace(matter, pool=0.0) if "pool" in self.without else matter

    def fields(self, x: Real, y: Real, swings: tuple[float, float]) -> tuple[Real, Real]:
        """B1 as a factor, and B0 in Hz."""
        within, (offset, along_x, along_y) = self.visit.within_head(x, y), self.visit.shim
        own = head_field(*within, self.person.sinus) + offset + along_x * x + along_y * y
        own *= self.field / USUAL_FIELD * ("b0" not in self.without)
        return transmit_field(*within, swings[0]), sloping_field(x, y, swings[1]) + own

    def spins(self, name: str, sequence: Sequence, b1: Real, b0: Real) -> Spins:
        """Of one tissue, in the fields (spin,)."""
        if name == "fat":
            b0 = b0 + sequence.fat_shift
        spins = Spins.of(self.matter(name), sequence, b1, b0)
        if name == "fat" and sequence.later_echoes:  # only these tell its peaks from one
            te = sequence.echo_times[0]
            peaks = Spectrum().course(te, sequence.tesla) * np.exp(
                2j * np.pi * sequence.fat_shift * te
            )
            return replace(spins, weight=spins.weight * peaks)
        if name != "ventricles" or "pulsation" in self.without:
            return spins
        # Flow along the gradients turns the phase, and fluid that enters the slice is brighter.
        beat = 2 * np.pi * readout_times(sequence) / _HEARTBEAT
        flow = np.sin(beat) + 0.4 * np.sin(2 * beat)
        factor = (1 + _INFLOW * np.abs(flow)) * np.exp(1j * _FLOW_PHASE * flow)
        return replace(spins, echoes=spins.echoes * factor.astype(np.complex64))

    def poses(self, sequence: Sequence) -> Real:
        """(readout, 3) the shift along read and phase in m, and the rotation in rad."""
        nod, drift = self.moves(
            readout_times(sequence), sequence.duration, _NOD_STEPS, _DRIFT_STEPS
        )
        return np.column_stack([drift / 1e3, nod / 1e3, np.radians(nod + drift)])

    def moves(self, times: Real, duration: float, nods: int, drifts: int) -> tuple[Real, Real]:
        """How far the nod and the drift have come at `times` in s, each in that many steps."""
        nodding = np.clip((times - _NOD_START * duration) / _NOD_TIME, 0, 1)
        nod = self.nod * np.round(nods * np.sin(np.pi / 2 * nodding) ** 2) / nods
        return nod, self.drift * np.round(drifts * times / duration) / drifts

    def _truth(
        self, labels: Integer, geometry: Geometry, coils: int, swings: tuple[float, float]
    ) -> Maps:
        """Each tissue's share of a voxel, and the values of the one that has most."""
        (rows, columns), matters = geometry.shape, [self.matter(name) for name in TISSUES]
        owners = labels.reshape(rows, -1, columns, len(labels) // rows, 1)
        shares = np.mean(owners == np.arange(len(TISSUES)), axis=(1, 3))
        values = np.array([(m.t1, m.t2, m.pool / (1 + m.pool)) for m in matters])
        x, y = places(geometry.shape, 1)
        found = *np.moveaxis(values[shares.argmax(axis=2)], 2, 0), *self.fields(x, y, swings)
        inside = shares.any(axis=2)
        images = {
            name: np.where(inside, image, np.nan)
            for name, image in zip(("t1", "t2", "pool", "b1", "b0"), found, strict=True)
        }
        images["pd"] = shares @ [matter.density for matter in matters]
        images["pd"][inside] *= np.linalg.norm(receive_fields(x[inside], y[inside], coils), axis=1)
        images |= {name.replace(" ", "_"): shares[..., at] for at, name in enumerate(TISSUES)}
        return Maps(images, geometry)


def places(shape: tuple[int, int], count: int) -> tuple[Real, Real]:
    """x and y of `count` x `count` spins in each voxel, both (phase * count, read * count)."""
    y, x = (((np.arange(size * count) + 0.5) / count - 0.5 - size // 2) / size for size in shape)
    return np.meshgrid(x, y)


def readout_times(sequence: Sequence) -> Real:
    """(readout,) s"""
    return np.asarray((np.cumsum(sequence.tr) - sequence.tr)[sequence.sampled])
