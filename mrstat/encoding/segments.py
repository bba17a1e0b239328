"""Decay and precession during the readout, as a short sum of separable terms.

    exp(-t lambda) = sum_j L_j(t) exp(-t_j lambda)

L_j are the Lagrange polynomials on Chebyshev times t_j. With J terms over a window of half-width h
the error is about (h |lambda|)^J / (2^(J - 1) J!).
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from mrstat.arrays import Real

_MAX_TERMS = 64


def time_segments(time: Real, largest_rate: float, tolerance: float) -> tuple[Real, Real]:
    """The times t_j (term,) in s, and the weights L_j (term, *time.shape)."""
    middle, half = (time.max() + time.min()) / 2, (time.max() - time.min()) / 2
    reach = half * largest_rate
    terms = 1
    while terms < _MAX_TERMS and 2 * (reach / 2) ** terms / math.factorial(terms) > tolerance:
        terms += 1
    nodes = chebyshev.chebpts1(terms)
    weights = chebyshev.chebvander((time - middle) / (half or 1), terms - 1)
    weights = weights @ np.linalg.inv(chebyshev.chebvander(nodes, terms - 1))
    return middle + half * nodes, np.moveaxis(weights, -1, 0)
