"""Drawing in long tails, which would otherwise squeeze most rows into one bandwidth."""

from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Vector

# The exponential distribution (2 and 9) is past both; the normal (0 and 3) and logistic (0 and 4.2) are not.
_SKEWNESS = 1.0
_KURTOSIS = 6.0


@dataclass(frozen=True)
class Warp:
    """asinh((x - centre) / width): straight through the bulk of the data, and logarithmic beyond."""

    centre: float
    width: float

    def __call__(self, x: Vector) -> Vector:
        return np.asarray(np.arcsinh((x - self.centre) / self.width))

    def inverse(self, z: Vector) -> Vector:
        return np.asarray(self.centre + self.width * np.sinh(z))

    def chain(self, x: Vector, slopes: list[Vector]) -> list[Vector]:
        """The derivatives of the warped x, from those of x."""
        gap = x - self.centre
        first = 1 / np.hypot(gap, self.width)
        second = [first * slope - gap * first**3 * slopes[0] ** 2 for slope in slopes[1:]]
        return [first * slopes[0], *second]


def warp_for(x: Vector) -> Warp | None:
    """A warp if x is skewed or heavy-tailed."""
    if len(np.unique(x)) < 3:
        return None
    z = (x - x.mean()) / x.std()
    if abs(np.mean(z * z * z)) < _SKEWNESS and np.mean(np.square(z * z)) < _KURTOSIS:
        return None
    centre = np.median(x)
    gaps = np.abs(x - centre)
    # Ties at the median, such as the zeros of earnings, say nothing about the spread.
    return Warp(float(centre), float(1.5 * np.median(gaps[gaps > 0])))
