"""How far each voxel's T1 and T2 may be off, through noise and what the model leaves out.

Fresh noise n would move the minimum by H^-1 Re(J^H n), with H the cost's true curvature. A few such
draws are solved for. One draw says little about one voxel, so the variance is regressed on what
decides it (signal size, T1, T2, and how firmly the prior ties the voxel to its neighbours), and
then corrected by its local mean.

An error of the model shows only as far as the fit cannot take it up. As much again is taken to lie
along each parameter, where it moves the voxel by that parameter's noise amplification.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mrstat.compute.arrays import Boolean, Real
from mrstat.compute.filters import blurred
from mrstat.compute.parallel import threaded_each
from mrstat.data.voxels import Voxels
from mrstat.fit.departures.misfit import Misfit
from mrstat.solver.problem import Iterate

_VOXEL_DRAWS, _MOST_DRAWS = 4000, 6  # so many squares give their mean to 2 %; each draw is a solve
_NEIGHBOURHOOD = 6.0  # voxels; its 450 squares give the local deviation to 3 %
_RINGING = 1.0  # voxels over which the misfit of one spreads to others
_TOLERANCE = 0.003  # conjugate gradients find the weakest directions last, and those are noisiest
_OUTLIER = 20  # times its variance, a square that normal noise gives once in 100,000 voxels


def misfit_deviations(point: Iterate, left: Misfit, amplifications: list[float]) -> Real:
    """(fitted time, voxel) of log T1 and log T2, from the misfit around each voxel."""
    voxels = point.problem.model.voxels
    near = blurred(voxels.team.total(voxels.image(left.excess)), _RINGING)
    share = np.sqrt(np.maximum(voxels.pick(near), 0)) / (np.abs(point.amplitude) + 1e-9)
    return np.minimum(np.outer(amplifications, share), 1)


def relative_deviations(point: Iterate, noise: float, tissue: Boolean, iterations: int) -> Real:
    """(fitted time, voxel) standard deviations of log T1 and log T2, within `tissue` (voxel,)."""
    model, rng = point.curvature(), np.random.default_rng(0)
    draws = int(np.clip(np.ceil(_VOXEL_DRAWS / point.team.add(tissue.sum())), 1, _MOST_DRAWS))
    squares = np.zeros((len(point.problem.unknowns.relaxation), tissue.size))
    for _ in range(draws):
        # Random signs are quicker to draw, and as good once J^H has summed thousands of them.
        parts = rng.integers(0, 2, (*point.residual.shape, 2), bool) * np.float32(2) - 1
        pull = point.pulled_back(parts.view(np.complex64)[..., 0])
        step = replace(model, gradient=pull).step(iterations, _TOLERANCE)
        local = point.problem.unknowns.split(step.vector)[0]
        squares += local[:, 2 : 2 + len(squares)].T ** 2 / draws
    own, joined = point.problem.model.voxels, point.team.joined
    tissue = joined(tissue)
    features = _features(point, tissue)
    variances = threaded_each(partial(_pooled, own.whole, features, tissue), joined(squares.T).T)
    return np.asarray(noise * np.sqrt(np.array(variances)[:, own.among(own.whole)] / 2))


def _features(point: Iterate, tissue: Boolean) -> Real:
    """(voxel, feature) for the whole team."""
    columns = [np.log(np.abs(point.amplitude) + 1e-9), *point.tissue.coordinates[:2]]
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
        blurred(voxels.image(tissue * values), _NEIGHBOURHOOD) + 0.01
        for values in (np.minimum(squares / predicted, _OUTLIER), np.ones(tissue.size))
    ]
    return np.asarray(predicted * voxels.pick(sums[0] / sums[1]))
