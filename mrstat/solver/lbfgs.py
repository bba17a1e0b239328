"""SciPy's L-BFGS-B on the same problem, for comparison with Gauss-Newton."""

from collections.abc import Callable
from typing import Any

from mrstat.compute.arrays import Real
from mrstat.solver.gauss_newton import Iteration, Solution, Stop
from mrstat.solver.problem import Iterate


def minimise_lbfgs(
    start: Iterate, *, iterations: int, tolerance: float, report: Callable[[Iterate], None]
) -> Solution[Iterate]:
    """The cost function stays as it is at `start`."""
    from scipy import optimize

    latest, accepted, history, evaluations = start, start, list[Iteration](), 0

    def cost_and_gradient(x: Real) -> tuple[float, Real]:
        nonlocal latest, evaluations
        latest, evaluations = start.moved(x.copy()), evaluations + 1
        return latest.cost, latest.gradient()

    def step_taken(_x: Any) -> None:
        nonlocal accepted, evaluations
        history.append(Iteration(latest.cost, evaluations, evaluations - 1))
        accepted, evaluations = latest, 0
        report(latest)

    result = optimize.minimize(
        cost_and_gradient,
        start.x,
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(*start.problem.unknowns.bounds),
        callback=step_taken,
        options={"maxiter": iterations, "ftol": tolerance, "gtol": 0},
    )
    stop = {0: Stop.CONVERGED, 1: Stop.ITERATIONS}.get(result.status, Stop.NO_DESCENT)
    return Solution(accepted, history, stop)
