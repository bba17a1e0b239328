from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import random_complex, relative
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from mrstat import Sequence
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.exact.model import ExactModel
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.tissue import LIMITS, Tissue
from mrstat.solver.gauss_newton import Quadratic, Stop, _feasible, minimise, reflect
from mrstat.solver.linear.preconditioner import BAND_WIDTH
from mrstat.solver.linear.steihaug import steihaug
from mrstat.solver.problem import Iterate, Penalties, Problem
from mrstat.solver.regularisation import Regulariser
from mrstat.solver.smooth import SmoothField
from mrstat.solver.unknowns import Shared, Unknowns
from mrstat.start.identifiability import Determination, Sampling
from mrstat.start.mask import object_mask


def positive_definite(rng, size):
    root = rng.standard_normal((size, size))
    return root @ root.T + np.eye(size)


@given(st.integers(0, 1000), st.sampled_from([0.05, 0.5, np.inf]))
def test_steihaug_reports_its_step_truly(seed, radius):
    rng = np.random.default_rng(seed)
    hessian, metric = positive_definite(rng, 8), positive_definite(rng, 8)
    gradient = rng.standard_normal(8)
    inverse = np.linalg.inv(metric)
    step = steihaug(
        gradient, hessian.dot, inverse.dot, radius=radius, iterations=50, tolerance=1e-9
    )
    p = step.vector
    assert np.sqrt(p @ metric @ p) == pytest.approx(step.length, rel=1e-4)
    assert step.length <= radius
    assert step.gain == pytest.approx(-gradient @ p - p @ hessian @ p / 2, rel=1e-4)
    if not step.on_boundary:
        assert relative(hessian @ p, -gradient) < 1e-6


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@dataclass
class Valley:
    x: np.ndarray
    bounds: tuple
    flattening: float = 1

    @property
    def cost(self):
        return rosenbrock(self.x) @ rosenbrock(self.x) / 2

    def moved(self, x):
        return replace(self, x=x)

    def closer(self, _trial):
        return None if self.flattening == 1 else replace(self, flattening=1)

    def quadratic(self):
        jacobian = np.array([[-20 * self.x[0], 10], [-1, 0]])
        gram = jacobian.T @ jacobian * self.flattening
        return Quadratic(jacobian.T @ rosenbrock(self.x), gram.dot, np.copy, self.bounds)


def descend(bounds, iterations):
    start = Valley(np.array([-1.2, 1.0]), bounds)
    return minimise(start, iterations=iterations, inner_iterations=2, tolerance=1e-9)


@pytest.mark.parametrize("top", [np.inf, 0.5])
def test_gauss_newton_finds_the_bounded_minimum(top):
    bounds = (np.array([-2.0, -2.0]), np.array([top, np.inf]))
    solution = descend(bounds, 500)
    expected = least_squares(rosenbrock, [-1.2, 1], bounds=bounds, xtol=1e-14).x
    assert solution.point.x == pytest.approx(expected, abs=1e-3)
    assert solution.stop != Stop.ITERATIONS
    assert np.all(np.diff([step.cost for step in solution.history]) < 0)


def test_gauss_newton_says_when_it_ran_out_of_iterations():
    solution = descend((np.full(2, -np.inf), np.full(2, np.inf)), 2)
    assert (solution.stop, len(solution.history)) == (Stop.ITERATIONS, 2)


def test_a_model_that_misjudges_a_step_gives_way_to_a_closer_one():
    bounds = (np.full(2, -np.inf), np.full(2, np.inf))
    rough, close = (
        minimise(
            Valley(np.array([0.9, 0.7]), bounds, share),
            iterations=3,
            inner_iterations=2,
            tolerance=0,
        )
        for share in (0.1, 1)
    )
    assert rough.history[0].rejected_steps == 1
    assert rough.point.x == pytest.approx(close.point.x)


def test_reflection():
    bounds = (np.zeros(4), np.ones(4))
    assert reflect(np.array([-0.25, 0.5, 1.25, 9]), bounds).tolist() == [0.25, 0.5, 0.75, 0]


@given(st.integers(0, 1000), st.floats(0.01, 0.5), st.integers(1, 8))
def test_a_step_that_meets_a_bound_predicts_the_fall_to_where_it_ends(seed, room, iterations):
    rng = np.random.default_rng(seed)
    hessian, gradient, x = positive_definite(rng, 8), rng.standard_normal(8), rng.random(8)
    model = Quadratic(gradient, hessian.dot, np.copy, (x - room * rng.random(8), x + 99))
    end, predicted = _feasible(x, model.step(iterations, 1e-9), model)
    assert np.all(end >= model.bounds[0])
    assert predicted == pytest.approx(-(end - x) @ (gradient + hessian @ (end - x) / 2))


@given(st.integers(0, 1000), st.integers(1, 4))
def test_an_unfinished_step_is_improved_to_the_minimum_in_a_plane(seed, iterations):
    rng = np.random.default_rng(seed)
    hessian, (gradient, direction) = positive_definite(rng, 8), rng.standard_normal((2, 8))
    model = Quadratic(gradient, hessian.dot, np.copy, (np.full(8, -np.inf), np.full(8, np.inf)))
    step = model.step(iterations, 1e-9)
    plane, found = np.array([step.vector, direction]), model.improved(step, direction)
    expected = np.linalg.solve(plane @ hessian @ plane.T, -plane @ gradient) @ plane
    assert relative(found.vector, expected) < 1e-6
    assert found.gain == pytest.approx(-expected @ gradient / 2)


def operators(point):
    """Its Hessian and preconditioner, on vectors like x."""
    model = point.quadratic()
    return [
        lambda vector, apply=apply: model.out_of(apply(model.into(vector)))
        for apply in (model.hessian, model.precondition)
    ]


def small_problem(b1_field, preconditioned, rows=6):
    """A problem and a point where its residual is zero."""
    rng = np.random.default_rng(0)
    sequence = Sequence.of(sine_squared_lobes(12, 6), tr=0.02, te=0.01, ti=0.02)
    voxels = Voxels(rng.random((rows, 5)) < 0.9)
    kx, ky = np.arange(5)[None] - 2, np.arange(72)[:, None] % rows - rows // 2
    coils = random_complex(rng, len(voxels), 2)
    model = ExactModel(sequence, Trajectory(kx, ky, kx * 1e-3), voxels, coils, 1e9)
    start = Tissue.of(rng.uniform(0.5, 2, len(voxels)), rng.uniform(0.05, 0.2, len(voxels)))
    unknowns = Unknowns(start, ("t1", "t2", "b1"), LIMITS)
    if b1_field == "smooth":
        partners = [start, start]  # no mixture
        smooth = Shared(
            "b1", SmoothField.over(voxels, 2), {"t1": 0.1, "t2": 2}, partners, np.ones(len(voxels))
        )
        unknowns = Unknowns(start, ("t1", "t2"), LIMITS, smooth)
    problem = Problem(
        model, np.zeros((72, 2, 5)), unknowns, preconditioned, as_published=not preconditioned
    )
    x = problem.start(2 + random_complex(rng, len(voxels)) / 2).x
    x += 0.02 * rng.standard_normal(x.size)
    return replace(problem, samples=Iterate(problem, x).residual), x, rng


@pytest.mark.parametrize("b1_field", ["smooth", "voxel"])
@pytest.mark.parametrize("preconditioned", [True, False])
def test_gradient_and_hessian_match_finite_differences(b1_field, preconditioned):
    problem, x, rng = small_problem(b1_field, preconditioned)
    direction, away = rng.standard_normal(x.size), x + 0.05 * rng.standard_normal(x.size)
    if b1_field == "smooth":  # mixtures exist in the linear model only
        problem.unknowns.split(direction)[0][:, -1] = 0
    above, below = (Iterate(problem, away + step * direction).cost for step in (1e-5, -1e-5))
    slope = Iterate(problem, away).gradient() @ direction
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5)

    above, below = (Iterate(problem, x + s * direction).gradient() for s in (1e-5, -1e-5))
    product = operators(Iterate(problem, x))[0](direction)
    assert relative(product, (above - below) / 2e-5) < 1e-5


@pytest.mark.parametrize("thrown", [True, False])
def test_wild_voxels_are_damped_before_a_slower_model_is_tried(monkeypatch, thrown):
    problem, x, _ = small_problem("voxel", True)
    monkeypatch.setattr(ExactModel, "closer", lambda model: replace(model))
    far = x.copy()
    problem.unknowns.split(far)[0][0, 3] += 2 * thrown
    trial = Iterate(problem, far)
    once = Iterate(problem, x).closer(trial)
    assert (once.problem.model is problem.model) == thrown
    assert np.count_nonzero(np.asarray(once.problem.caution) > 1) == thrown
    assert once.closer(trial).problem.model is not once.problem.model


def penalised(problem, x):
    prior = Regulariser.for_noise(problem.model.voxels, ("t1", "t2", "b1"), 2.0, 2.0, 0.3)
    return Iterate(problem, x).under(Penalties(prior, np.linspace(0.1, 1, x.size)))


def test_gradient_of_the_penalties_matches_finite_differences():
    problem, x, rng = small_problem("smooth", True)
    direction = rng.standard_normal(x.size)
    problem.unknowns.split(direction)[0][:, -1] = 0
    above, below = (penalised(problem, x + step * direction).cost for step in (1e-6, -1e-6))
    slope = penalised(problem, x).gradient() @ direction
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 40), st.booleans())
def test_smoothing_is_the_sum_over_links_across_blocks_and_gaps(seed, rows, columns, bound):
    rng = np.random.default_rng(seed)
    mask = rng.random((rows, columns)) < 0.7
    mask[0, 0] = True
    voxels = Voxels(mask)
    frame, (fields, change) = voxels.frame(), rng.standard_normal((2, len(voxels), 4))
    smoothing = Regulariser.for_noise(voxels, ("t1", "t2"), 1, 1, 0.3).smoothing(
        fields, frame, bound
    )
    differences = change[voxels.neighbours] - change[:, None]
    pulls = smoothing.ties[..., None] * smoothing.scales * differences
    if not bound:
        pulls -= smoothing.beyond * np.vecdot(smoothing.beyond, differences)[..., None]
    expected = -pulls.sum(axis=1)
    np.add.at(expected, voxels.neighbours, pulls)
    found = frame.packed(0 * change)
    smoothing.add_product(frame.packed(change), found)
    assert frame.unpacked(found) == pytest.approx(expected, abs=1e-6)
    assert not found.transpose(0, 2, 1)[frame.slots < 0].any()


def test_preconditioner_is_the_inverse_hessian_when_its_band_leaves_nothing_out():
    problem, x, rng = small_problem("smooth", True, rows=1)
    trajectory = problem.model.trajectory
    model = replace(problem.model, trajectory=replace(trajectory, time=0 * trajectory.time))
    point = Iterate(replace(problem, model=model), x * 1.1).under(Penalties(pull=np.ones(x.size)))
    (hessian, precondition), vector = operators(point), rng.standard_normal(x.size)
    assert relative(precondition(hessian(vector)), vector) < 1e-2


def test_preconditioner_is_the_inverse_of_the_tapered_band():
    problem, x, rng = small_problem("voxel", True)
    problem = replace(problem, model=problem.model.without_decay())
    point = Iterate(problem, x * 1.1).under(Penalties(pull=np.ones(x.size)))
    (hessian, precondition), voxels = operators(point), problem.model.voxels
    row, column = np.repeat(voxels.row, 5), np.repeat(voxels.column, 5)
    taper = np.maximum(0, 1 - np.abs(row - row[:, None]) / (BAND_WIDTH + 1)) * (
        column == column[:, None]
    )
    tapered = taper * np.array([hessian(unit) for unit in np.eye(x.size)])
    vector = rng.standard_normal(x.size)
    assert relative(precondition(tapered @ vector), vector) < 1e-3


def test_preconditioner_is_symmetric_and_positive():
    problem, x, _ = small_problem("smooth", True)
    precondition = operators(penalised(problem, x * 1.1))[1]
    matrix = np.array([precondition(unit) for unit in np.eye(x.size)])
    assert relative(matrix, matrix.T) < 1e-4
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize(("sweeps", "determined"), [(1, False), (2, True), (8, True)])
def test_relaxation_needs_more_than_one_sweep(sweeps, determined):
    sequence = Sequence.of(sine_squared_lobes(64, sweeps), tr=8e-3, te=4e-3, ti=0.02)
    kx, ky = np.arange(4)[None], np.arange(64 * sweeps)[:, None] % 64
    found = Determination.of(sequence, Sampling.of(Trajectory(kx, ky, 0 * kx)))
    assert found.relaxation == ("t1", "t2") * determined


def test_mask_keeps_weak_and_enclosed_tissue_but_not_noise():
    image = 0.01 * random_complex(np.random.default_rng(0), 48, 48)
    image[4:24, 4:24], image[10:18, 10:18], image[34:42, 30:40] = 1, 0, 0.1
    mask = object_mask(image, 0.06, 2)
    assert mask[4:24, 4:24].all() and mask[34:42, 30:40].all()
    assert not mask[30:, :20].any()


def test_mask_of_a_nearly_empty_part_follows_the_whole_scan():
    image = 0.02 * random_complex(np.random.default_rng(0), 48, 48)
    image[22:25, 22:25] = 0.3
    assert object_mask(image, 0.06, 2).mean() > 0.2
    mask = object_mask(image, 0.06, 2, least=1)
    assert mask[22:25, 22:25].all() and mask.mean() < 0.05


def test_t2_is_fitted_under_rf_spoiling_where_it_shows_only_in_high_orders():
    phase, flips = np.radians(117) * np.cumsum(np.arange(1020)), np.full(1020, np.radians(6))
    sequence = Sequence.of(flips, tr=4e-3, te=2e-3, phase=phase, ti=0.02, spoiled=True)
    assert Determination.of(sequence, Sampling.crossing(1020, 20)).poor == ["t2"]
