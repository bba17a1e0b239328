"""The error to expect in each voxel's T1 and T2, and what the data leave undetermined.

Four parts add in squares, as errors of the logarithms.

- Noise and regularisation. Fresh noise n would move the minimum by H^-1 Re(J^H n), with H the
  cost's true curvature. With the residual in place of n, that gives the regulariser's own pull. So
  a few draws of their sum are solved for. One draw says little about one voxel, so the variance is
  regressed on what decides it (signal size, T1, T2, and how firmly the regulariser ties the voxel
  to its neighbours), and then corrected by its local mean.
- The ringing of edges that lie between voxels. The fit absorbs it, so it shows only in the maps,
  as small steps that go up and down in turn, more than those of a draw of noise do.
- The misfit that the fit has absorbed, times the Cramér-Rao amplification at the voxel's tissue:
  the regional one, and the voxel's own as far as that is an outlier.
- What each term leaves uncertain for all voxels, times how far T1 and T2 are coupled to that.
"""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.compute.parallel import threaded_each
from mrstat.data.voxels import Voxels
from mrstat.fit.misfit import BLOCK
from mrstat.fit.objective import INDEPENDENT_ERRORS, Fit
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.tissue import RELAXATION, Parameter, Tissue
from mrstat.solver.problem import Iterate
from mrstat.start.identifiability import UNDETERMINED, Information

_VOXEL_DRAWS, _MOST_DRAWS = 4000, 6  # so many squares give their mean to 2 %; each draw is a solve
_TOLERANCE = 0.003  # conjugate gradients find the weakest directions last, and those are noisiest
_OUTLIER = 20  # times its variance, a square that normal noise gives once in 100,000 voxels
_ANATOMY = 0.2  # step in a logarithm that ringing seldom reaches, and tissues differ by
_RINGING_SHARE = (
    0.75  # of the least of three steps' square, for each middle voxel, in simulated heads
)
_NODES = 6  # along T1 and along T2, between which the amplification's logarithm is nearly linear

Gains = dict[Parameter, Real]
"""(voxel,) the amplification of T1 and T2, as far as they are fitted, with the terms known."""


def deviations(fit: Fit, gains: Gains, visible: Boolean) -> dict[Parameter, Real]:
    """(voxel,) the standard deviations of log T1 and log T2, as far as they are fitted."""
    point, misfit = fit.point, fit.misfit
    outlying = (1 - misfit.weights) * misfit.excess / (np.abs(point.amplitude) ** 2 + 1e-18)
    absorbed = np.sqrt((misfit.regional**2 + outlying) / INDEPENDENT_ERRORS)
    draws = _draws(point, fit.noise, visible, fit.task.effort.inner_iterations)
    shifts, found = [term.deviations(fit) for term in fit.terms], {}
    parts = zip(gains.items(), draws, _variances(point, draws, visible), strict=True)
    for (name, gain), drawn, variance in parts:
        ringing = _ringing(point, point.tissue.coordinate(name), drawn[0], visible)
        shared = sum(each.get(name, 0) ** 2 for each in shifts)
        found[name] = np.sqrt(variance + ringing + np.minimum(gain * absorbed, 1) ** 2 + shared)
    return found


def undetermined(fit: Fit, gains: Gains) -> Parameter | None:
    """The worst of the quantities whose mean over a usual block of voxels is not determined."""
    point, visible = fit.point, fit.visible
    if not (fit.task.free and fit.has_signal):
        return None
    noise = fit.noise / np.sqrt(point.residual.shape[2]) / BLOCK / np.abs(point.amplitude[visible])
    errors = {
        name: np.median(point.team.joined(gain[visible] * np.hypot(noise, fit.absorbed)))
        for name, gain in gains.items()
    }
    for name, error in fit.errors.items():
        if name in fit.task.free:
            errors[name] = error
        elif name in RELAXATION:
            errors |= {
                n: np.hypot(errors[n], shift) for n, shift in fit.shifts(name, error).items()
            }
    worst = max(errors, key=errors.__getitem__)
    return worst if errors[worst] > UNDETERMINED else None


def amplifications(fit: Fit) -> Gains:
    if not fit.task.free:
        return {}
    point, task, sampling = fit.point, fit.task, fit.task.determination.sampling
    free, axes, shares = task.per_voxel, [], []
    for name in RELAXATION:
        low, high = np.log(task.ranges[name])
        axes.append(np.linspace(low, high, _NODES))
        distances = np.abs(point.tissue.coordinate(name)[:, None] - axes[-1])
        hats = np.maximum(1 - distances * (_NODES - 1) / (high - low or 1), 0)
        shares.append(hats if high > low else np.eye(1, _NODES))
    rest = (fit.mean(point.tissue.values(name)) for name in ("b1", "b0", "pool"))
    nodes = Tissue.of(np.exp(axes[0])[:, None], np.exp(axes[1]), *rest)
    nodes = replace(nodes, semisolid=point.tissue.semisolid)
    if fit.tables:
        table = fit.tables.for_any_tissue().table
        rows = table.coefficients(nodes, free) @ table.basis[sampling.central].T
    else:
        rows = simulate_echoes(task.estimate.kspace.sequence, nodes, free)[..., sampling.central]
    line = sampling.line[sampling.central]
    found = [Information.of(each, line, free).amplification(free) for each in rows]
    return {
        name: np.exp(np.sum(shares[0] @ logs * shares[1], axis=1))
        for name in point.problem.unknowns.relaxation
        for logs in [np.log([each[name] for each in found]).reshape(_NODES, _NODES)]
    }


def _ringing(point: Iterate, values: Real, noise: Real, visible: Boolean) -> Real:
    """(voxel,) the variance that alternating steps in `values` show, beyond those in `noise`."""
    voxels = point.problem.model.voxels
    stacked = np.stack([visible, values, noise], 1).astype(np.float32)
    shown, *images = np.moveaxis(point.team.total(voxels.image(stacked)), 2, 0).copy()
    squares = np.zeros_like(shown)
    for image, sign in zip(images, (1, -1), strict=True):
        for lines, valid, sums in ((image, shown, squares), (image.T, shown.T, squares.T)):
            steps = np.diff(lines, axis=0) * valid[1:] * valid[:-1]
            three = steps[:-2], -steps[1:-1], steps[2:]
            least = (
                np.maximum(np.maximum(reduce(np.minimum, three), -reduce(np.maximum, three)), 0)
                ** 2
            )
            own = sign * _RINGING_SHARE * least * np.exp(-((least / _ANATOMY**2) ** 2) / 2)
            sums[1:-2] += own
            sums[2:-1] += own
    means = voxels.blurred(squares, BLOCK / 4) / (voxels.blurred(shown, BLOCK / 4) + 1e-9)
    return np.asarray(np.maximum(voxels.pick(means), 0))


def _draws(point: Iterate, noise: float, visible: Boolean, iterations: int) -> Real:
    """(fitted time, draw, voxel) changes of log T1 and log T2."""
    model, rng, draws = point.curvature(), np.random.default_rng(0), []
    unknowns = point.problem.unknowns
    for _ in range(min(int(_VOXEL_DRAWS // point.team.add(visible.sum())) + 1, _MOST_DRAWS)):
        # Random signs are quicker to draw, and as good once J^H has summed thousands of them.
        signs = rng.integers(0, 2, (*point.residual.shape, 2), bool) - np.float32(0.5)
        samples = signs.view(np.complex64)[..., 0]
        samples *= np.float32(noise * 2**0.5)
        samples += point.residual
        step = replace(model, gradient=point.pulled_back(samples)).step(iterations, _TOLERANCE)
        draws.append([unknowns.column(step.vector, name) for name in unknowns.relaxation])
    return np.swapaxes(draws, 0, 1)


def _variances(point: Iterate, draws: Real, visible: Boolean) -> Real:
    """(fitted time, voxel) from the `draws` of all voxels that are `visible`."""
    own, tissue = point.problem.model.voxels, point.team.joined(visible)
    squares = point.team.joined(np.mean(draws**2, axis=1).T).T
    pooled = threaded_each(partial(_pooled, own.whole, _features(point, tissue), tissue), squares)
    return np.array(pooled)[:, own.among(own.whole)]


def _features(point: Iterate, tissue: Boolean) -> Real:
    """(voxel, feature) for the whole team."""
    columns = [np.log(np.abs(point.amplitude) + 1e-9), *map(point.tissue.coordinate, RELAXATION)]
    columns = [point.team.joined(column) for column in columns]
    if point.smoothing:
        ties = point.team.joined(point.smoothing.totals)
        columns += list(np.log(ties + 0.05 * np.median(ties[tissue])).T)
    linear = np.array(columns).T
    low, high = np.percentile(linear[tissue], (0.5, 99.5), axis=0)
    linear = (np.clip(linear, low, high) - (low + high) / 2) / (high - low + 0.1)
    return np.column_stack([np.ones(len(linear)), linear, linear**2])


def _pooled(voxels: Voxels, features: Real, tissue: Boolean, squares: Real) -> Real:
    """A gamma regression with a logarithmic link, by Fisher scoring.

    The small terms keep it defined where features coincide or there is no tissue.
    """
    known, observed = features[tissue], squares[tissue] + 1e-300
    inverse, mean = np.linalg.inv(known.T @ known + 0.01 * np.eye(known.shape[1])), observed.mean()
    known, observed = known.T.astype(np.float32, order="C"), (observed / mean).astype(np.float32)
    weights = np.zeros(len(known), np.float32)
    for _ in range(12):
        weights += inverse @ (known @ np.minimum(observed / np.exp(weights @ known) - 1, _OUTLIER))
    predicted = mean * np.exp(features @ weights)
    sums = [
        voxels.blurred(voxels.image(tissue * values), BLOCK) + 0.01
        for values in (np.minimum(squares / predicted, _OUTLIER), np.ones(tissue.size))
    ]
    return np.asarray(predicted * voxels.pick(sums[0] / sums[1]))
