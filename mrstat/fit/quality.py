"""Checks of a finished fit. Each one that fails is a warning, because its maps may look fine."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mrstat.compute.arrays import Boolean
from mrstat.errors import Warn
from mrstat.fit.departures.misfit import Misfit
from mrstat.fit.explanations import better_explanation
from mrstat.fit.steps import State
from mrstat.fit.task import Task
from mrstat.physics.tissue import RELAXATION
from mrstat.solver.gauss_newton import Iteration, Stop
from mrstat.solver.problem import Iterate, energy

# Shares of the signal and of the noise. Neither the model nor the noise's size is exact.
_EXCESS, _OVER_NOISE = 0.012, 1.15
_MIXTURES = 0.025  # of the signal, which the trusted voxels of several tissues leave in a head
_FEW = 0.02  # of the voxels: some fluid or rim is out of the fit's reach in a good scan too
_STILL_FALLING, _LAST_STEPS = 0.01, 5  # twice the default tolerance for each of these steps
_RECOVERED = 6  # times T1, which leaves a quarter of a percent of a preparation's effect
_SHIFT = 0.05  # of T1 or T2, which an error of 2.5 % in B1 causes
_USUAL_B1 = (0.8, 1.2)  # a scanner sets the median near 1, so beyond this the angles are suspect
_COURSE_POINTS = 256  # enough for the report's plot, and keeps run.json small


def assess(state: State, task: Task, left: Misfit, visible: Boolean, warn: Warn) -> dict[str, Any]:
    """The `fit` entry of a slice in run.json."""
    point, total, kspace = state.point, energy(state.point.problem.samples), task.estimate.kspace
    noise, signal = state.noise, np.sqrt(total / point.residual.size)
    excess = unexplained_share(state)
    untrusted = float(np.mean(point.team.joined(left.trust[visible]) < 0.5))
    if unexplained(state):
        # Only the first rank's warnings are told.
        everywhere = is_widespread(state, left)
        cause = better_explanation(kspace) if everywhere and not point.team.rank else None
        told = kspace.sequence.timeline or kspace.sequence.scans
        check = "that this sequence was played" if told else "the flip-angle train and the timing"
        warn(
            f"the residual is above the noise, and leaves {excess:.1%} of the signal unexplained. "
            + (
                f"The maps may be wrong. {cause or f'Check {check}, and for motion.'}"
                if everywhere
                else f"It lies in {untrusted:.0%} of the voxels, as with fat, pulsing fluid or "
                "bands. The quality map marks them: keep regions clear of them."
            )
        )
    at_bound = float(np.mean(point.team.joined(point.at_bound[visible])))
    if at_bound > _FEW:
        warn(
            f"{at_bound:.0%} of the voxels are at a bound of the fit. Unless they are fluid, "
            "check TR and the train."
        )
    converged = state.schedule.stop != Stop.ITERATIONS or _levelled_off(state.schedule.history)
    if not converged:
        warn("the fit has not converged. Raise fit.iterations.")
    return {
        "voxels": len(point.problem.model.voxels.whole),
        "stop": state.schedule.stop.name.lower(),
        "converged": converged,
        "seconds": round(state.seconds, 4),
        "relative_residual": point.misfit / signal,
        "residual_over_noise": point.misfit / noise if noise else None,
        "unexplained": excess,
        "prior": round(float(state.schedule.strength), 4),
        "share_at_bound": at_bound,
        "share_untrusted": untrusted,
        "b1": _b1(state, b1_uncertainty(state, task, left), visible, warn),
        "iterations": [
            asdict(step) | {"cost": 2 * step.cost / total} for step in state.schedule.history
        ],
        **_course(point, noise, signal),
    }


def is_widespread(state: State, left: Misfit) -> bool:
    """Whether an unexplained signal lies all over the slice, and not just in fat or fluid."""
    return not left.is_local or unexplained_share(state) * left.trusted_share**0.5 > _MIXTURES


def unexplained(state: State) -> bool:
    """Whether the centre of k-space holds signal that the fit leaves, clearly above the noise."""
    misfit, strength, _ = state.point.central_powers
    excess = misfit - state.noise**2
    return excess > max(_EXCESS**2 * strength, (_OVER_NOISE**2 - 1) * state.noise**2)


def unexplained_share(state: State) -> float:
    """Of the signal in the centre of k-space."""
    misfit, strength, _ = state.point.central_powers
    return float(np.sqrt(max(misfit - state.noise**2, 0) / strength))


def b1_uncertainty(state: State, task: Task, left: Misfit) -> float:
    """Of the smooth field's logarithm, or 0 if there is none."""
    if not state.transmit:
        return 0.0
    excess = unexplained_share(state) * left.trusted_share**0.5
    return state.transmit.uncertainty(excess, task.amplification["b1"])


def median_b1(point: Iterate, visible: Boolean) -> float:
    return float(np.median(point.team.joined(point.tissue.values("b1")[visible])))


def check_short_t1(point: Iterate, visible: Boolean, wait: float, warn: Warn) -> None:
    """`wait` is `time_to_centre`. The prior hides this from the uncertainty maps."""
    limit = wait / _RECOVERED
    share = np.mean(point.team.joined(point.tissue.values("t1")[visible]) < limit)
    if share > _FEW:
        warn(
            f"{share:.0%} of the voxels have a T1 below {limit * 1e3:.0f} ms, where T1 and T2 can "
            f"be far off: the scan takes {wait:.1f} s to reach the centre of k-space. Shorten TR."
        )


def _levelled_off(history: list[Iteration]) -> bool:
    """One step says too little: a fit that crawls along a valley takes many small ones."""
    costs = [step.cost for step in history[-1 - _LAST_STEPS :]]
    return (
        len(costs) > 1 and not history[-1].held_back and costs[0] < (1 + _STILL_FALLING) * costs[-1]
    )


def _b1(state: State, uncertainty: float, visible: Boolean, warn: Warn) -> dict[str, float] | None:
    if not (transmit := state.transmit):
        return None
    slopes = dict(zip(state.point.problem.unknowns.per_voxel, transmit.valley, strict=True))
    shifts = {name: abs(float(slopes.get(name, 0))) * uncertainty for name in RELAXATION}
    if shifts[worst := max(shifts, key=shifts.__getitem__)] > _SHIFT:
        warn(
            f"B1 is poorly determined: within its uncertainty of {uncertainty:.0%}, "
            f"{worst.upper()} moves by {shifts[worst]:.0%}. A measured map (--b1) avoids this."
        )
    median = median_b1(state.point, visible)
    if not _USUAL_B1[0] < median < _USUAL_B1[1]:
        warn(f"the fitted B1 is {median:.0%} of nominal. Check the flip angles of the train.")
    return {
        "median": median,
        "uncertainty": uncertainty,
        "t1_shift": shifts["t1"],
        "t2_shift": shifts["t2"],
    }


def _course(point: Iterate, noise: float, signal: float) -> dict[str, Any]:
    """Signal and residual over time, relative to the mean signal, and the residual's histogram."""
    size = -(-len(point.residual) // _COURSE_POINTS)
    starts = np.arange(0, len(point.residual), size)

    def over_time(samples: Any) -> list[float]:
        power = np.mean(samples.real**2 + samples.imag**2, axis=(1, 2))
        means = np.add.reduceat(power, starts) / np.diff(starts, append=power.size)
        return [float(f"{value:.3g}") for value in np.sqrt(means) / signal]

    spread = max(noise, point.misfit / 3, 1e-30) / np.sqrt(2)
    values = point.residual.real[:: max(1, point.residual.size // 200_000)] / spread
    counts = np.histogram(values, 48, (-6, 6))[0]
    return {
        "course": {
            "readouts_per_point": size,
            "signal": over_time(point.problem.samples),
            "residual": over_time(point.residual),
            "noise": noise / signal,
        },
        "histogram": {
            "range": [-6, 6],
            "density": np.round(counts / values.size * 4, 5),
            "noise_deviation": noise / np.sqrt(2) / spread,
        },
    }
