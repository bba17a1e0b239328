"""Which states of magnetisation matter on a timeline.

Irregular gradients triple the number of states with every pulse. So a few probes, which span T1,
B1, B0 and the depth in the slice, go ahead. They drop the states that are tiny, and on the way back
those that never reach a readout.

A readout sees the states on its trajectory. Across the slice each counts with its own phase,
exp(-2 pi i kz z), as far out in kz as the sub-slices resolve. During a time t, diffusion damps F(q)
by exp(-D (2 pi)^2 t mean |q + moment so far|^2), and Z(q) by exp(-D (2 pi)^2 t |q|^2).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mrstat.compute import simd
from mrstat.compute.arrays import Boolean, Complex, Integer, Real
from mrstat.physics.spins import graph_kernels
from mrstat.physics.spins.bloch import Train
from mrstat.physics.spins.excitation import SPAN
from mrstat.physics.spins.graph_kernels import SAME, Links, Seen
from mrstat.physics.spins.steps import Steps
from mrstat.physics.timeline import Timeline
from mrstat.physics.tissue import Tissue

ON_TRAJECTORY = 0.5  # cycles across the field of view: less than that only tilts a state's phase
_REACH = 1.9  # in kz, times the time-bandwidth product: just short of the sub-slices' Nyquist limit
_FLAT = 0.7  # slice thicknesses from the middle
_NEGLIGIBLE = 5e-5  # of the equilibrium
_TOLERANCE = 2e-4  # of the typical echo, for one state in one step
_MOST_TRIPLES, _MOST_IN_ALL = 1024, 2**22  # in one step; in the whole scan
_PROBE_B1 = np.resize([1.0, 0.8, 1.2, 0.9, 1.1, 0.65, 1.35], 16)
_PROBE_T1 = np.resize([1.0, 4.0, 0.3], 16)  # s
_PROBE_B0 = np.resize([0.0, 0.0, 40.0, 0.0, -70.0], 16)  # Hz
_PROBE_DEPTHS = np.array([0.05, -0.15, 0.25, -0.35, 0.45, -0.55, 0.7, -0.02])  # thicknesses


class States(NamedTuple):
    """Transverse states, in the order of time."""

    step: Integer
    slot: Integer
    apart: Real
    """(state, 3) from the moment that was asked for."""
    size: Real


@dataclass(frozen=True, eq=False)
class Graph:
    """Moments are in cycles across the timeline's extent."""

    timeline: Timeline
    links: Links
    labels: Real
    """(triple, 3) q"""
    sizes: Real
    """(triple, 3) of F(q), F(-q) and Z(q) after the pulse, in the probes."""
    reach: float
    """The largest kz that a readout sees."""

    @classmethod
    def grown(cls, steps: Steps, timeline: Timeline, t2: float, least: float = _NEGLIGIBLE) -> Self:
        """Every state that is larger than `least`, for tissue whose T2 is at most `t2` in s."""
        most = min(_MOST_TRIPLES, _MOST_IN_ALL // len(steps))
        room = 2 * most * len(steps) + 1  # only what is used of it takes memory
        starts, sources = np.empty(len(steps) + 1, np.int64), np.empty((room, 3), np.uint16)
        labels, sizes = np.empty((2, room, 3), np.float32)
        scratch = _states(2 * most + 1), np.empty((2, 6 * most + 2, 6))
        graph_kernels.grow(
            _probes(steps, t2),
            np.ascontiguousarray(timeline.moment * timeline.extent),
            (least, most),
            (*scratch, np.empty((6 * most + 2, 3), np.int64)),
            ((starts, sources), labels, sizes),
        )
        used = slice(starts[-1])
        reach = _REACH * max(2.0, steps.time_bandwidth) if steps.time_bandwidth else ON_TRAJECTORY
        return cls(timeline, (starts, sources[used]), labels[used], sizes[used], reach)

    @classmethod
    def pruned(cls, steps: Steps, timeline: Timeline, t2: float, slack: float = 1) -> Self:
        """The states that the echoes of such tissue need, with `slack` times the usual error."""
        whole = cls.grown(steps, timeline, t2, slack * _NEGLIGIBLE)
        (starts, slots), kz, sizes = whole.seen()
        weights = profile_overlap(kz).astype(np.float32)
        strength = float(np.sum((weights * sizes) ** 2))
        typical = np.sqrt(strength / max(1, int(np.count_nonzero(np.diff(starts)))))
        signs = simd.empty((len(steps), 2), np.float32)
        signs[:] = np.random.default_rng(0).choice([-(0.5**0.5), 0.5**0.5], signs.shape)
        keep = np.empty(len(whole.labels), bool)
        graph_kernels.prune(
            _probes(steps, t2),
            (whole.links, whole.sizes, (starts, slots), weights),
            slack * _TOLERANCE * float(typical),
            (_states(whole.width), signs),
            keep,
        )
        return whole._only(keep)

    @property
    def steps(self) -> int:
        return len(self.links[0]) - 1

    @property
    def width(self) -> int:
        """The most triples in one step."""
        return int(np.diff(self.links[0]).max())

    def near(self, moments: Real, reach: ArrayLike) -> States:
        """The F that lie within `reach` (3,) of `moments` (step, 3), which are NaN for none."""
        starts, reach = self.links[0], np.broadcast_to(reach, 3)
        # One axis, whatever the sign, rules nearly all of them out.
        axis = np.argmax(np.ptp(self.labels[:: 1 + len(self.labels) // 1000], axis=0) / reach)
        gaps = np.abs(self.labels[:, axis]) - np.repeat(np.abs(moments[:, axis]), np.diff(starts))
        triple = np.flatnonzero(np.abs(gaps, out=gaps) < reach[axis])
        step = np.searchsorted(starts, triple, side="right") - 1
        labels, place = self.labels.take(triple, axis=0), triple - starts[step]
        apart = np.stack([labels, -labels]) - moments[step]
        member, at = np.nonzero((np.abs(apart) < reach).all(axis=2) & (place >= [[0], [1]]))
        order = np.argsort(step[at], kind="stable")
        member, at = member[order], at[order]
        slot, size = 3 * place[at] + 3 + member, self.sizes[triple[at], member]
        return States(step[at], slot, apart[member, at], size)

    def seen(self) -> tuple[Seen, Real, Real]:
        """The states that the readouts see, and the kz and the size (entry,) of each."""
        reach = ON_TRAJECTORY, ON_TRAJECTORY, self.reach - SAME
        states = self.near(self.timeline.echo * self.timeline.extent, reach)
        starts, kz = np.searchsorted(states.step, np.arange(self.steps + 1)), states.apart[:, 2]
        return (starts, states.slot), np.where(np.abs(kz) < SAME / 5, 0, kz), states.size

    def damping(self, times: Real, diffusivity: float) -> Real:
        """(triple, 3) what is left of each source after `times` (step,) in s, or (0, 3) for all."""
        if not diffusivity:
            return np.empty((0, 3))
        timeline, step = self.timeline, np.repeat(np.arange(self.steps), np.diff(self.links[0]))
        q, mean = self.labels / timeline.extent, timeline.course[step, :3]
        came_from = (sign * q - timeline.moment[step] for sign in (1, -1))
        squares = [np.vecdot(p, p + 2 * mean) + timeline.course[step, 3] for p in came_from]
        rates = diffusivity * (2 * np.pi) ** 2 * np.stack([*squares, np.vecdot(q, q)], axis=1)
        return np.asarray(np.exp(-rates * times[step, None]))

    def _only(self, keep: Boolean) -> Self:
        (starts, sources), kept = self.links, np.flatnonzero(keep)
        counts = np.diff(np.searchsorted(kept, starts))
        new_starts = np.append(0, np.cumsum(counts))
        # Where each slot goes, with the empty ones that open every step.
        moved = np.zeros((3, len(keep) + self.steps), np.uint16)
        step = np.repeat(np.arange(self.steps), counts)
        for member, own in enumerate(moved):
            own[kept + step + 1] = 3 * (np.arange(kept.size) - new_starts[step] + 1) + member
        before = np.maximum(step - 1, 0)
        sources, labels, sizes = (a.take(kept, axis=0) for a in (sources, self.labels, self.sizes))
        slots = moved.T.ravel().take(np.add(sources.T, 3 * (starts[before] + before), order="C"))
        return replace(self, links=(new_starts, slots.T.copy()), labels=labels, sizes=sizes)


def seen_weights(depths: Real, kz: Real, timeline: Timeline) -> Complex:
    """(sub-slice, state) for `depths` in slice thicknesses, and states with `kz` cycles in one.

    What a pulse that selects no slice has tipped goes on beyond the sub-slices. A sharp end would
    leave a part of it that the gradient in fact winds up, so such states fade out.
    """
    fading = np.cos(np.pi / 2 * np.clip((np.abs(depths) - _FLAT) / (SPAN / 2 - _FLAT), 0, 1)) ** 2
    phases = np.outer(depths + timeline.offset / timeline.extent[2], kz)
    return np.asarray(np.exp(-2j * np.pi * phases) * np.where(np.abs(kz) > 0.5, fading[:, None], 1))


def profile_overlap(kz: Real) -> Real:
    """Roughly how much of a state is left in a slice across which it makes `kz` cycles."""
    return np.asarray(1 / (1 + (2 * kz) ** 2))


def _states(triples: int) -> Real:
    return simd.zeros((2, 1, 3 * triples + 3, 2), np.float32)


def _probes(steps: Steps, t2: float) -> tuple[Real, Real, Train]:
    """One probe in each lane, at a depth of its own."""
    steps = replace(steps, largest_b1=float(_PROBE_B1.max()))
    tissue = Tissue.of(np.maximum(_PROBE_T1, t2), t2, _PROBE_B1, _PROBE_B0)
    every = steps.maps(_PROBE_DEPTHS, tissue, (), np.float32)[0]
    maps = simd.empty(every.shape[1:-1], np.float32)
    for lane in range(len(tissue)):
        maps[..., lane] = every[lane % len(every), ..., lane]
    return maps, steps.evolution(tissue, (), np.float32)[0], steps.train(np.float32)
