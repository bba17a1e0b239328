"""A whole fit, from a starting estimate to tissue and density.

A smooth B1 field is held until the voxels have taken up the coarse misfit. Set free any earlier,
it would slide far along the valley that it shares with T2.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mrstat.arrays import Complex
from mrstat.solver.gauss_newton import Solution, minimise
from mrstat.solver.problem import Fit, Problem

_COARSE_ITERATIONS = 5
_COARSE_TOLERANCE = 0.5


@dataclass(frozen=True)
class Effort:
    iterations: int
    inner_iterations: int
    tolerance: float


def fit(
    problem: Problem, density: Complex, effort: Effort, report: Callable[[int, Fit], None]
) -> Solution[Fit]:
    """`report` is called after every iteration, which it counts from 1."""
    unknowns = problem.unknowns
    if unknowns.smooth_b1 is None or effort.iterations < 2:
        return _run(problem, density, effort, report)
    coarse = _run(
        replace(problem, unknowns=replace(unknowns, smooth_b1=None)),
        density,
        Effort(
            min(_COARSE_ITERATIONS, effort.iterations // 2),
            effort.inner_iterations,
            _COARSE_TOLERANCE,
        ),
        report,
    )
    done = len(coarse.history) - 1
    fine = _run(
        replace(problem, unknowns=replace(unknowns, start=coarse.point.tissue)),
        coarse.point.density,
        replace(effort, iterations=effort.iterations - done),
        lambda iteration, point: report(done + iteration, point),
    )
    return replace(fine, history=coarse.history + fine.history[1:])


def _run(
    problem: Problem, density: Complex, effort: Effort, report: Callable[[int, Fit], None]
) -> Solution[Fit]:
    return minimise(
        problem.evaluate,
        problem.start(density),
        iterations=effort.iterations,
        inner_iterations=effort.inner_iterations,
        tolerance=effort.tolerance,
        report=report,
    )
