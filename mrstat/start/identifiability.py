"""What a scan can tell apart, judged at typical tissue before any fit.

An image's k-space lines are independent, so tissue shows only in how the readouts of one line
differ from each other. One sweep through k-space tells nothing, whatever the angles. With m the
echoes of a line and m_p their derivatives, the information that is left after its density is

    I_pq = sum over lines of Re(m_p^H m_q - m_p^H m m^H m_q / m^H m) / sum of m^H m

A parameter's *amplification*, the root of its entry of I^-1, is its relative error over that which
the density would have if it alone were unknown.
"""

import threading
import weakref
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.data.trajectory import Trajectory
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.sequence import Sequence
from mrstat.physics.tissue import LIMITS, PARAMETERS, RELAXATION, SHORTEST_T1, Parameter, Tissue

# Typical tissue; that of a short T1; the first at a low and at a high B1; and with a pool.
_PROBES = Tissue.of(
    [0.8, 0.02, 0.8, 0.8, 0.8], [0.08, 0.015, *[0.08] * 3], [1, 1, 0.8, 1.2, 1], pool=np.eye(5)[4]
)
_POOLED = 4
# The paper's protocol amplifies 4 times in T1 and 9 times in T2. B1 is shared by many voxels.
_POOR: dict[Parameter, float] = {"t1": 9, "t2": 30}
_MOST: dict[Parameter, float] = {"t1": 150, "t2": 150, "b1": 600, "b0": 300}
# With B1 unknown. In a slice, two pulse lengths give about 17, and one gives 33 or more. A plane of
# a volume has the signal of all trains, which is two to four times that of a slice.
_MOST_FOR_POOL, _MOST_FOR_POOL_IN_VOLUME = 25, 60
_MOST_FOR_SHORT = 15  # at the centre of k-space; beyond it a fit finds no slope back from short T1
_B0_UNIT = 2.0  # Hz, in place of a relative error
_MOST_DEPENDENCE = 0.35  # slope against a parameter that is held, and may be off by a factor of two
_CENTRE = 1 / 8  # of the way to the edge of k-space: the lines that tell a region's mean

_ROWS, _LOCK = weakref.WeakKeyDictionary[Sequence, Complex](), threading.Lock()


@dataclass(frozen=True, eq=False)
class Sampling:
    """Which readouts cover the same part of k-space."""

    line: Integer
    """(readout,)"""
    central: Boolean
    """(readout,)"""
    in_volume: bool = False

    @classmethod
    def of(cls, trajectory: Trajectory, in_volume: bool = False) -> Self:
        if trajectory.is_lines:
            return cls.cartesian(trajectory.ky[:, 0], in_volume)
        return cls.crossing(trajectory.shape[0], trajectory.sweeps)

    @classmethod
    def cartesian(cls, ky: Real, in_volume: bool = False) -> Self:
        return cls(np.unique(ky, return_inverse=True)[1], central_lines(ky, _CENTRE), in_volume)

    @classmethod
    def crossing(cls, readouts: int, sweeps: float) -> Self:
        """Spokes and spirals all cross the centre, but cover the rest only `sweeps` times."""
        lines = -(-readouts // max(1, round(sweeps)))
        return cls(np.arange(readouts) % lines, np.ones(readouts, bool))

    @property
    def sweeps(self) -> float:
        return float(self.line.size / (self.line.max() + 1))


@dataclass(frozen=True, eq=False)
class Determination:
    relaxation: tuple[Parameter, ...]
    """Those of T1 and T2 that the scan determines."""
    amplification: dict[Parameter, float]
    """Of those, and of B1 and B0 if they are determined as well. And of the pool, if every voxel
    can have its own."""
    dependence: float
    """If only one of T1 and T2 is, the slope of its logarithm against that of the other."""
    t1_range: tuple[float, float]
    """s"""

    @classmethod
    def of(cls, sequence: Sequence, sampling: Sampling, with_b0: bool = False) -> Self:
        typical, short, *_, pooled = probe_echoes(sequence, with_b0)
        information = _information(typical, sampling.line)
        free, dependence = RELAXATION, 0.0
        both = _amplification(information, free)
        if max(both.values()) > _MOST["t1"]:
            own, held = (0, 1) if both["t1"] < both["t2"] else (1, 0)
            dependence = float(-information[own, held] / information[own, own])
            alone = information[own, own] ** -0.5 < _MOST["t1"]
            free = free[own : own + 1] * bool(alone and abs(dependence) < _MOST_DEPENDENCE)
        found = _amplification(information, free)
        # Each line has a density of its own, so B1 needs one more sweep than there are unknowns.
        for name, possible in (("b1", sampling.sweeps > len(free) + 0.5), ("b0", with_b0)):
            extra = PARAMETERS[PARAMETERS.index(name)]
            if free and possible:
                value = _amplification(information, (*free, extra))[extra]
                found |= {extra: value} if value < _MOST[extra] else {}
        if free == RELAXATION and "b1" in found and sampling.sweeps > 5.5:  # for five unknowns
            pool = _amplification(_information(pooled, sampling.line), (*free, "b1", "pool"))[
                "pool"
            ]
            found |= {"pool": pool} if pool < most_for_pool(sampling.in_volume) else {}
        near = _information(short[:, sampling.central], sampling.line[sampling.central])
        tells_short = _amplification(near, free).get("t1", np.inf) < _MOST_FOR_SHORT
        low, high = LIMITS["t1"]
        return cls(free, found, dependence, (SHORTEST_T1 if tells_short else low, high))

    def __contains__(self, name: Parameter) -> bool:
        return name in self.amplification

    @property
    def poor(self) -> list[Parameter]:
        return [name for name in self.relaxation if self.amplification[name] > _POOR[name]]


def central_lines(ky: Real, share: float) -> Boolean:
    """(readout,) those within that `share` of the way to k-space's edge, or else the nearest."""
    distance = np.abs(ky)
    return np.asarray(distance <= max(share * distance.max(), distance.min()))


def most_for_pool(in_volume: bool) -> float:
    """The largest amplification at which every voxel can have a pool of its own."""
    return _MOST_FOR_POOL_IN_VOLUME if in_volume else _MOST_FOR_POOL


def probe_echoes(sequence: Sequence, with_b0: bool = False) -> Complex:
    """(probe, row, readout): the echoes and their derivatives, in order. B0's may be left at 0.

    A preview and the scan as it was played are cut from those of the train that was expected.
    """
    with _LOCK:  # throughout, since several gadgets ask at the same moment
        return _probe_echoes(sequence, with_b0)


def _probe_echoes(sequence: Sequence, with_b0: bool) -> Complex:
    for whole, rows in list(_ROWS.items()):
        wanted = np.pad(sequence.sampled, (0, max(len(whole) - len(sequence), 0)))
        covers = wanted.size == len(whole) and whole.sampled[wanted].all()
        if covers and (rows[:, 4].any() or not with_b0) and whole.starts_with(sequence):
            return rows[..., wanted[whole.sampled]]
    free = tuple(name for name in PARAMETERS if with_b0 or name != "b0")
    # Not coarse: under RF spoiling, T2 shows only in the states that this would drop.
    rows = simulate_echoes(sequence, _PROBES, free, dtype=np.float32)
    rows = rows if with_b0 else np.insert(rows, 4, 0, axis=1)
    _ROWS[sequence] = rows
    return rows


def _information(rows: Complex, line: Integer) -> Real:
    order = np.argsort(line, kind="stable")
    rows = rows.T[order] * np.array([1, 1, 1, 1, _B0_UNIT, 1], complex)
    starts = np.unique(line[order], return_index=True)[1]
    along = np.add.reduceat(rows[:, :1].conj() * rows, starts)
    power, along, slopes = along[:, :1].real + 1e-300, along[:, 1:], rows[:, 1:]
    total = (slopes.conj().T @ slopes - along.conj().T @ (along / power)).real
    return np.asarray(total / power.sum() + 1e-12 * np.eye(len(total)))


def _amplification(information: Real, free: tuple[Parameter, ...]) -> dict[Parameter, float]:
    index = np.array([PARAMETERS.index(name) for name in free], int)
    variances = np.diag(np.linalg.inv(information[np.ix_(index, index)]))
    return dict(zip(free, np.sqrt(np.abs(variances)).tolist(), strict=True))


def valley_slopes(echoes: Complex, free: tuple[Parameter, ...], along: Parameter = "b1") -> Real:
    """(len(free),) the change of each coordinate that best hides a unit change of `along`.

    `echoes` are those of `probe_echoes`.
    """
    rows = echoes[_POOLED if "pool" in (*free, along) else 0]
    own = rows[[0, *(1 + PARAMETERS.index(name) for name in free)]]
    return np.asarray(-np.linalg.lstsq(own.T, rows[1 + PARAMETERS.index(along)])[0][1:].real)


def b1_folds(probes: Complex, per_voxel: tuple[Parameter, ...]) -> bool:
    """Whether too little B1 looks much like too much, as it does under pulses of 180 degrees.

    Then nominal B1 is a ridge, from which a fit may come down on the wrong side.
    """
    own = [0, *(1 + PARAMETERS.index(name) for name in per_voxel)]
    changes = []
    for rows in probes[2:4]:
        change = rows[3] - np.linalg.lstsq(rows[own].T, rows[3])[0] @ rows[own]
        changes.append(change * np.vdot(rows[0], probes[0, 0]))  # in the phase of the typical echo
    low, high = changes
    return bool(np.vdot(low, high).real < -0.5 * np.linalg.norm(low) * np.linalg.norm(high))


def time_to_centre(sequence: Sequence, trajectory: Trajectory) -> float:
    """s: the shortest wait from a scan's start or a preparation to the centre of k-space.

    Only the centre tells a region's mean, so a T1 that has recovered by then hardly shows.
    """
    if not trajectory.is_lines:
        return 0.0
    distance, starts = np.abs(trajectory.ky[:, 0]), np.cumsum(sequence.tr) - sequence.tr
    firsts = np.cumsum([0, *map(len, sequence.scans[:-1])])
    prepared = [starts[p.before_pulse] - p.lead for p in sequence.preparations if p.factor < 0.9]
    waits = starts[sequence.sampled][distance == distance.min(), None] - [
        *starts[firsts],
        *prepared,
    ]
    return float(waits[waits >= 0].min())
