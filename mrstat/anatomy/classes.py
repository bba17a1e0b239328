"""Grey and white matter, as this head's own voxels show them.

A voxel's x = (log T1, log T2) is white matter, grey matter, an even mixture of both, or neither:

    p(x) = p_w T(x; w, C) + p_g T(x; g, C) + p_m mean over a of T(x; w + a (g - w), C) + p_o U

T is Student's distribution, and U is uniform. With the mixtures in the model, the centres w and g
are those of pure tissue however coarse the voxels are. They, C and the four p are found by
expectation-maximisation. A voxel's shares are its posterior means, under p that follow the voxels
around it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mrstat.anatomy.head import Head
from mrstat.compute.arrays import Boolean, Real

_LEVELS = np.concatenate([[0], (np.arange(8) + 0.5) / 8, [1]])  # a
_KINDS = np.array([0, *[1] * 8, 2])  # of each level: white, mixed or grey. 3 is neither.
_UNIFORM = 0.2  # U, over about a decade of each time
_LEAST_SPREAD = 0.03  # in a logarithm: healthy tissue varies by as much within a head
_SAMPLE, _ROUNDS = 5000, 25  # voxels give the centres to a few parts in a thousand
_FREEDOM = 8  # of T: ringing and ghosts give the errors longer tails than noise does
_LOCAL = 0.9  # the neighbours' say in a voxel's p
_STANDS_OUT = 1.8  # spreads, in the mean over a voxel and its neighbours


@dataclass(frozen=True, eq=False)
class Classes:
    centres: Real
    """(2, 2) w and g."""
    covariance: Real
    """(2, 2) C"""
    priors: Real
    """(4,) p"""

    @classmethod
    def fitted(cls, times: Real) -> Self:
        """To `times` (voxel, 2), most of which are brain. w is the centre with the shorter T1."""
        times = times[:: -(-len(times) // _SAMPLE)].astype(float)
        ranked = times[np.argsort(times[:, 0])]
        parts = np.array([np.median(part, axis=0) for part in np.array_split(ranked, 7)])
        covariance, priors = np.eye(2) * (2 * _LEAST_SPREAD) ** 2, np.array([0.3, 0.3, 0.3, 0.1])
        # Either class may have most voxels, and from within it the other would pass for outliers.
        starts = (cls(parts[pair, :], covariance, priors) for pair in ([1, 5], [2, 6], [0, 4]))
        found = max(starts, key=lambda start: np.log(start._joint(times)[2]).sum())
        for _ in range(_ROUNDS):
            found = found._improved(times)
        return found

    def _joint(self, times: Real) -> tuple[Real, Real, Real]:
        """(level, voxel) the squared distances and the parts of p(x), and p(x) (voxel,)."""
        squares = self._squares(times)
        joint = self._likelihoods(squares) * self.priors[_KINDS, None]
        return squares, joint, joint.sum(axis=0) + self.priors[3] * _UNIFORM

    def _improved(self, times: Real) -> Self:
        squares, joint, total = self._joint(times)
        posterior = joint / total
        design, counts = np.stack([1 - _LEVELS, _LEVELS], 1), posterior.sum(axis=1)
        weights = posterior * (_FREEDOM + 2) / (_FREEDOM + squares)
        # One more voxel at each centre keeps a class that has none where it is.
        centres = np.linalg.solve(
            design.T * weights.sum(axis=1) @ design + np.eye(2),
            design.T @ weights @ times + self.centres,
        )
        points = design @ centres
        across = times.T @ weights.T @ points
        scatter = times.T * weights.sum(axis=0) @ times + points.T * weights.sum(axis=1) @ points
        variances, axes = np.linalg.eigh((scatter - across - across.T) / (counts.sum() + 1))
        covariance = axes * np.maximum(variances, _LEAST_SPREAD**2) @ axes.T
        totals = np.append(np.bincount(_KINDS, counts), len(times) - counts.sum()) + 1
        return type(self)(centres, covariance, totals / totals.sum())

    @property
    def _root(self) -> Real:
        """(2, 2) takes offsets to units of the spread."""
        return np.linalg.cholesky(np.linalg.inv(self.covariance))

    def _squares(self, times: Real) -> Real:
        """(level, voxel) distances, in units of the spread."""
        own, points = self._root.T @ times.T, self._at(_LEVELS) @ self._root
        return np.asarray(sum((own[axis] - points[:, [axis]]) ** 2 for axis in range(2)))

    def _at(self, levels: Real) -> Real:
        return np.asarray(self.centres[0] + np.outer(levels, self.step))

    def _likelihoods(self, squares: Real) -> Real:
        """(level, voxel) each over the number of levels of its kind."""
        heights = np.linalg.det(self._root) / (2 * np.pi) / np.bincount(_KINDS)[_KINDS]
        return np.asarray(heights[:, None] * (1 + squares / _FREEDOM) ** -(_FREEDOM / 2 + 1))

    @property
    def step(self) -> Real:
        """(2,) g - w"""
        return np.asarray(self.centres[1] - self.centres[0])

    @property
    def separation(self) -> float:
        """Of the centres, in standard deviations."""
        return float(np.sqrt(self.step @ np.linalg.solve(self.covariance, self.step)))

    def shares(self, head: Head, inside: Boolean) -> Real:
        """(3, plane, phase, read) grey matter's, white matter's and the rest of a voxel's tissue.

        Those not `inside` take them from their neighbours.
        """
        kinds, mixed = np.zeros((3, *inside.shape), np.float32), np.zeros(inside.shape, np.float32)
        # Less is known of tissue that shares its voxel with fluid, or that the model misfits.
        precision = (1 - head.fluid) ** 4 * (0.05 + 0.95 * head.quality)
        for plane, own in enumerate(inside):  # which bounds the memory
            factor = precision[plane, own]
            levels = factor * self._likelihoods(factor * self._squares(head.times[plane, own]))
            kinds[:, plane, own] = np.eye(3)[:, _KINDS] @ levels
            mixed[plane, own] = _LEVELS[1:-1] @ levels[1:-1] / levels[1:-1].sum(axis=0)
        overall = (self.priors[:3] / self.priors[:3].sum()).astype(np.float32).reshape(3, 1, 1, 1)
        around = np.array([head.mean_around(p, inside) for p in _normalised(overall * kinds)])
        joint = (_LOCAL * around + (1 - _LOCAL) * overall) * kinds
        _, both, grey = _normalised(joint)
        place = grey + both * mixed
        # Noise, ringing and ghosts differ from voxel to voxel, while a lesion's offset does not.
        offsets = np.zeros((2, *inside.shape), np.float32)
        offsets[:, inside] = ((head.times[inside] - self._at(place[inside])) @ self._root).T
        # Pulsing fluid spoils its neighbours too.
        offsets *= np.sqrt(precision) * (1 - head.mean_around(head.fluid, head.density > 0)) ** 2
        common = sum(head.mean_around(each, inside) ** 2 for each in offsets)
        squares = np.minimum(common, np.sum(offsets**2, axis=0)) / _STANDS_OUT**2
        odds = _UNIFORM * np.minimum(squares, 10) ** 4
        other = odds / (odds + joint.sum(axis=0) + 1e-30)
        # A mixture has about the mean of its parts' rates, and not of their logarithms.
        grey += both * np.expm1(-mixed * self.step[0]) / (np.expm1(-self.step[0]) or 1)
        shares = np.array([grey * (1 - other), (1 - grey) * (1 - other), other])
        nearby = np.array([head.mean_around(each, inside) for each in shares])
        nearby[0] += 1e-6  # far from all tissue, as in a wide sulcus
        return np.where(inside, shares, _normalised(nearby))


def _normalised(parts: Real) -> Real:
    return np.asarray(parts / (parts.sum(axis=0) + 1e-30))
