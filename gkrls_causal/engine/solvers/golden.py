"""R's golden-section search for KRLS's penalty, on a criterion that costs a pass over the rows."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev

from gkrls_causal.arrays import Vector

_GOLDEN = 0.381966
# The criteria's poles are at negative penalties, a distance pi from the real line on the log scale. So over a
# factor of 1,000, each further degree divides the interpolant's error by 2.26, and 40 reach rounding error.
_WIDEST = math.log(1000)
_DEGREE = 40


def interpolated(criterion: Callable[[Vector], Vector], low: float, high: float) -> Callable[[float], float]:
    """`criterion` between the bounds, from one call of it for each stretch that a search enters.

    Many penalties at once cost little more than one, and a search asks for about fifty, one at a time.
    """
    span = math.log(high) - math.log(low)
    edges = np.linspace(math.log(low), math.log(high), math.ceil(span / _WIDEST) + 1)

    @cache
    def stretch(j: int) -> Chebyshev:
        return Chebyshev.interpolate(lambda t: criterion(np.exp(t)), _DEGREE, domain=edges[j : j + 2])

    def at(penalty: float) -> float:
        position = math.log(penalty)
        return float(stretch(int(np.searchsorted(edges[1:-1], position)))(position))

    return at


def golden_section(criterion: Callable[[float], float], low: float, high: float, tolerance: float) -> float:
    """The minimiser within the bounds. As in R, it stops when the two inner values are within `tolerance`."""
    left, right = low + _GOLDEN * (high - low), high - _GOLDEN * (high - low)
    at_left, at_right = criterion(left), criterion(right)
    while abs(at_left - at_right) > tolerance and right - left > 1e-6 * right:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = low + _GOLDEN * (high - low)
            at_left = criterion(left)
        else:
            low, left, at_left = left, right, at_right
            right = high - _GOLDEN * (high - low)
            at_right = criterion(right)
    return left if at_left < at_right else right
