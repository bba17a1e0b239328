"""Water content: the proton density without the coils' shading, as a share of fluid's.

    density_v = S(r_v) / sum over classes c of d_vc / W_c

d is a class's share of the voxel's density, and W its water content, which is 1 for fluid. log S is
a polynomial. It can be told from the W because the classes change far faster than S does. The sulci
and the ventricles each have a W of their own. In a slice the sulci set the scale, since fluid flows
through the ventricles and loses signal. It does not leave a volume, so there the purer ones do.
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from mrstat.anatomy.head import Head
from mrstat.compute.arrays import Boolean, Integer, Real

_DEGREE = 6  # of log S
_SAMPLE = 20000  # voxels
_OUTLIER = 0.1  # in log density, beyond which a voxel counts less, as beside a vessel
_RIM = 1.5  # voxels, within which some bone may share a voxel
_SULCI = 0.025  # m below the surface, beyond which the ventricles begin
_FEWEST = 5  # whole voxels of fluid, which tell the scale to about 2 %
_USUAL = np.array([0.82, 0.7, 1, 1])  # W of grey and white matter, the sulci and the ventricles
_FLUID_T1 = 4.0, 4.4  # s, as published for any field
_WITH_T1 = 0.6  # power of the density at a fixed signal: 0.3 under a slice's train, 0.9 under 3D's
_STEPS = 5


@dataclass(frozen=True, eq=False)
class Water:
    content: Real
    """(plane, phase, read)"""
    grey: float
    white: float
    """Their W."""
    fluid_t1: float | None
    """s, of the fluid that has set the scale. None if white matter's usual W has."""

    @classmethod
    def of(cls, head: Head, depth: Real, shares: Real) -> Self:
        """`depth` is in m within the brain's mask, and `shares` (3, ...) are those of `Classes`."""
        mask, is_deep = depth > 0, depth > _SULCI
        tissue, trust = 1 - head.fluid, head.quality * (depth > _RIM * head.voxel_size)
        trust *= 1 - shares[2] * tissue
        parts = [shares[0] * tissue, (1 - shares[0]) * tissue]
        parts += [head.fluid * ~is_deep, head.fluid * is_deep]
        density = head.density * mask
        for _ in range(2):  # the first blur has bent what is steep of the shading
            logs, contents = _shading(head, mask, density, parts, trust)
            density = density / np.exp(logs * mask)
        scale, fluid_t1 = contents[1] / _USUAL[1], None
        fluids = (2, 3) if len(mask) == 1 else (3, 2)
        if enough := [at for at in fluids if np.sum(trust * parts[at] ** 2) >= _FEWEST]:
            own = head.times[head.is_fluid & (trust * parts[enough[0]] > 0), 0]
            fluid_t1 = float(np.exp(np.median(own))) if own.size else _FLUID_T1[0]
            scale = contents[enough[0]] * correction(fluid_t1)
        grey, white = (contents[:2] / scale).tolist()
        return cls((density / scale).astype(np.float32), grey, white, fluid_t1)


def correction(t1: float) -> float:
    """The true density of fluid over the fitted one, for its fitted `t1` in s.

    Fluid never recovers during a scan, so an error of the model lowers its density and its T1
    together. Its T1 is known, which shows how much.
    """
    return float((np.clip(t1, *_FLUID_T1) / t1) ** _WITH_T1)


def _shading(
    head: Head, mask: Boolean, density: Real, parts: list[Real], trust: Real
) -> tuple[Real, Real]:
    """log S (plane, phase, read), and W (class,) up to a factor, from the classes' `parts` d.

    The equation holds for a blur of the classes' densities too. Without one, noise and ringing
    would raise a voxel's density and its share of fluid together, and so fluid's W.
    """
    chosen = tuple(index[:: index.size // _SAMPLE + 1] for index in np.nonzero(trust > 0))
    blurred = np.stack([head.mean_around(density * d, trust)[chosen] for d in parts], 1) + 1e-30
    bases, degrees = _polynomials(mask)
    columns = np.prod([b[at][:, d] for b, at, d in zip(bases, chosen, degrees, strict=True)], 0)
    field, contents = _fitted(blurred.astype(float), trust[chosen], columns, degrees)
    coefficients = np.zeros([basis.shape[1] for basis in bases])
    coefficients[tuple(degrees)] = field
    return np.einsum("abc,za,yb,xc->zyx", coefficients, *bases, optimize=True), contents


def _polynomials(mask: Boolean) -> tuple[list[Real], Integer]:
    """Each axis's (size, degree) over the span of `mask`, and the degrees (3, term) of log S."""
    bases = []
    for size, used in zip(mask.shape, np.nonzero(mask), strict=True):
        span = int(np.ptp(used))
        places = np.clip(2 * (np.arange(size) - used.min()) / (span or 1) - 1, -1, 1)
        bases.append(legendre.legvander(places, min(_DEGREE, span)))
    every = itertools.product(*(range(basis.shape[1]) for basis in bases))
    return bases, np.array([degrees for degrees in every if sum(degrees) <= _DEGREE]).T


def _fitted(densities: Real, weights: Real, columns: Real, degrees: Integer) -> tuple[Real, Real]:
    """The coefficients of log S, and W, by robust Gauss-Newton steps on `densities` (voxel, class).

    Slight penalties decide S where there is no tissue, and the W of a class that is absent.
    """
    count, robust = columns.shape[1], 1.0
    penalty = np.append(1e-9 + 1e-4 * degrees.sum(axis=0) ** 4, np.full(_USUAL.size, 0.01))
    x = np.zeros(penalty.size)
    for _ in range(_STEPS):
        volumes = densities / (_USUAL * np.exp(x[count:]))
        total = volumes.sum(axis=1)
        residual = np.log(total) - columns @ x[:count]
        design = np.column_stack([columns, volumes / total[:, None]])
        weighted = design.T * weights * robust
        step = np.linalg.solve(
            weighted @ design + np.diag(penalty), weighted @ residual - penalty * x
        )
        x, robust = x + step, 1 / (1 + ((residual - design @ step) / _OUTLIER) ** 2)
    return x[:count], _USUAL * np.exp(x[count:])
