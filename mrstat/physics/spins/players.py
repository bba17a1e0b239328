"""The kernels that can play a scan, behind one call.

Regular trains have kernels of their own, which are faster. The general one is their test.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mrstat.compute import simd
from mrstat.compute.arrays import Real
from mrstat.compute.parallel import threaded_each
from mrstat.physics.sequence import Sequence, Spoiler
from mrstat.physics.spins import graph_kernels
from mrstat.physics.spins.bloch import balanced_train
from mrstat.physics.spins.epg import diffusion, spoiled_train, state_count
from mrstat.physics.spins.excitation import sub_slices
from mrstat.physics.spins.graph import Graph, seen_weights
from mrstat.physics.spins.steps import Group, Steps
from mrstat.physics.timeline import Timeline
from mrstat.physics.tissue import LIMITS, Tissue

_TOLERANCE = 5e-3  # on one pathway. Those that are cut carry so little that echoes keep 1e-4.
_T2_STEP, _LEAST_T2 = 1.6, 0.02  # tissues within that ratio share a graph; s
_LONGEST_T2 = 1.001 * LIMITS["t2"][1]  # so that no table pays for a graph beyond its range
_MIRRORED = 3e-4  # of the echoes
# Times the tolerances, where echoes may be coarse: of a regular train, and of a timeline's graphs.
# Echoes then keep 1e-3, or 5e-3 in fluid.
_SLACK, _TISSUE_SLACK, _FLUID_SLACK, _FLUID_T2 = 10, 2, 30, 0.4
_TRIAL_T2 = 0.2  # s

# Graphs are shared by all simulations of a scan, and end with it.
_FOUND = weakref.WeakKeyDictionary[Timeline, dict[object, Any]]()


class RegularPlayer:
    def __init__(
        self, sequence: Sequence, steps: Steps, precision: DTypeLike, states: int, coarse: bool
    ) -> None:
        self._sequence, self._steps, self._states = sequence, steps, states
        self._tolerance = _TOLERANCE * (_SLACK if coarse else 1)
        self._train, self._precision = steps.train(precision), precision
        spoiler, times = sequence.spoiler or Spoiler(), steps.distinct_intervals[0][:, 0]
        self._damping = functools.cache(lambda n: diffusion(spoiler, times, n).astype(precision))
        on_axis = np.abs(self._train[3].imag[1:]).max(initial=0) < 1e-9
        self._about_x = bool(on_axis and np.isrealobj(sequence.pulse.envelope))

    def is_mirrored(self) -> bool:
        """Whether depth -z gives the conjugate echo of +z on resonance: all RF is on one axis."""
        return self._about_x

    def _is_planar(self, group: Group) -> bool:
        """Neither a slice's gradient nor off-resonance turns the spins about z."""
        selects = self._sequence.pulse.time_bandwidth
        return self._about_x and not (selects or group.evolution[:, :, 1].any())

    def is_smooth_in_depth(self) -> bool:
        """Whether a sub-slice's echoes hang on its flip angles alone, and not on its phase."""
        return bool(self._sequence.spoiler)

    def remembered(self, _what: object, make: Callable[[], Any]) -> Any:
        """What `make` gives. Only a timeline's trials are costly enough to keep."""
        return make()

    def play(self, group: Group, _depths: Real, t2: float, out: Real) -> None:
        """Add Mx and My to `out` (step, row, 2, lane), for a group whose longest T2 is `t2`."""
        sequence, rows, precision = self._sequence, out.shape[1], self._precision
        if sequence.spoiler:
            count = self._states or state_count(sequence, t2, self._tolerance)
            # A ninth part, never used, keeps the orders from falling into the same cache sets.
            states, planar = simd.zeros((rows, count, 9), precision), self._is_planar(group)
            spoiled_train(*group, self._train, self._damping(count), planar, states, out)
        else:
            states = simd.zeros((rows, 1, 6), precision)
            balanced_train(*group, self._train, states, states.reshape(rows, 6, -1), out)


class TimelinePlayer:
    """As `RegularPlayer`."""

    def __init__(
        self,
        timeline: Timeline,
        steps: Steps,
        precision: DTypeLike,
        spoiler: Spoiler | None,
        coarse: bool,
    ) -> None:
        self._spoiler, self._coarse = spoiler, coarse
        self._timeline, self._steps, self._precision = timeline, steps, precision
        self._train, self._diffusivity = (
            steps.train(precision),
            spoiler.diffusivity if spoiler else 0,
        )
        self._key = hash(b"".join(a.tobytes() for a in (steps.flip, steps.phase, steps.intervals)))

    def is_mirrored(self) -> bool:
        """By trial, since a pulse off the axis does no harm if what it tips is crushed."""

        def trial() -> bool:
            steps, lanes = replace(self._steps, largest_b1=1.3), simd.lanes(np.float32)
            player = TimelinePlayer(self._timeline, steps, np.float32, None, coarse=True)
            tissue = Tissue.of(1.0, _TRIAL_T2, np.linspace(0.7, 1.3, lanes))
            depths = sub_slices(steps.time_bandwidth, coarse=True)[0]
            upper = depths[depths >= 0]
            halves = simd.zeros((2, len(steps), 1, 2), np.float32)

            def play(side: int) -> None:
                own = (-1) ** side * upper
                group = steps.groups(own, tissue, (), np.float32)[0]
                player.play(group, own, _TRIAL_T2, halves[side])

            threaded_each(play, range(2))
            halves[1, :, :, 0] *= -1
            return bool(
                np.linalg.norm(np.diff(halves, axis=0)) < _MIRRORED * np.linalg.norm(halves)
            )

        return bool(self.remembered("mirrored", trial))

    def is_smooth_in_depth(self) -> bool:
        return bool(self._spoiler) and not self._graph_for(_TRIAL_T2)[3].any()

    def play(self, group: Group, depths: Real, t2: float, out: Real) -> None:
        links, width, seen, kz, damping = self._graph_for(t2)
        weights = seen_weights(depths, kz, self._timeline) if kz.any() else 1
        weights = np.full((depths.size, kz.size), weights, self._train[3].dtype)
        graph = links, damping.astype(self._precision), seen, weights
        parts = 4 if len(group.pool[1]) else 2
        states = simd.zeros((2, out.shape[1], 3 * width + 3, parts), self._precision)
        graph_kernels.play(*group, self._train, graph, states, out)

    def _graph_for(self, t2: float) -> Any:
        step = _T2_STEP ** (1 + self._coarse)
        top = _LEAST_T2 * step ** np.ceil(np.log(max(t2 / _LEAST_T2, 1)) / np.log(step))
        top = min(top, _LONGEST_T2) if t2 <= _LONGEST_T2 else top
        slack = 1 if not self._coarse else _TISSUE_SLACK if top < _FLUID_T2 else _FLUID_SLACK
        return self.remembered((top, slack, self._diffusivity), lambda: self._graph(top, slack))

    def _graph(self, t2: float, slack: float) -> tuple[object, ...]:
        graph = Graph.pruned(self._steps, self._timeline, t2, slack)
        damping = graph.damping(self._steps.intervals[:, 0], self._diffusivity)
        return graph.links, graph.width, *graph.seen()[:2], damping

    def remembered(self, what: object, make: Callable[[], Any]) -> Any:
        known = _FOUND.setdefault(self._timeline, {})
        with known.setdefault((self._key, what, "lock"), threading.Lock()):
            if (self._key, what) not in known:
                known[self._key, what] = make()
        return known[self._key, what]


def player_for(
    sequence: Sequence, steps: Steps, precision: DTypeLike, states: int, coarse: bool
) -> RegularPlayer | TimelinePlayer:
    if not sequence.timeline:
        return RegularPlayer(sequence, steps, precision, states, coarse)
    return TimelinePlayer(sequence.timeline, steps, precision, sequence.spoiler, coarse)
