"""The test of Anderson and Rubin, and the set of effects that it does not reject.

If theta is the effect, the instruments do not move y - theta d. Testing that divides by no first stage, so it
holds however weak they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh, eigvals
from scipy.optimize import brentq, minimize
from scipy.special import chdtri, fdtri

from gkrls_causal.arrays import Vector
from gkrls_causal.designs.iv.reduced import ReducedForm
from gkrls_causal.inference.solution import wald_tail
from gkrls_causal.results.summary import format_number

_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 61)


@dataclass(frozen=True)
class AndersonRubin:
    """The test for one `term` in one repeat, where it has this `estimate` and `std_error`."""

    form: ReducedForm
    term: int
    estimate: float
    std_error: float
    df: float

    def p_value(self, effect: float) -> float:
        size = len(self.form.effects)
        return 1.0 if size >= self.df + 1 else wald_tail(self._statistic(effect), size, self.df)

    def _statistic(self, effect: float) -> float:
        """With other treatments, the least over all their effects."""
        form, term = self.form, self.term
        span = np.delete(np.eye(len(form.unit) + 1), term + 1, axis=1)
        angle = np.arctan((effect - form.origin[term]) / form.unit[term])
        span[[0, term + 1], 0] = np.cos(angle), -np.sin(angle)
        if span.shape[1] == 1:
            return form.statistic(span[:, 0])
        # If the noise were of one variance, the first of these would be the least.
        signal = span.T @ form.effects.T @ form.effects @ span
        starts = eigh(signal, signal + span.T @ np.einsum("ijkk->ij", form.covariances) @ span)[1].T
        return min(
            float(minimize(lambda x: form.statistic(span @ x), start / np.linalg.norm(start)).fun)
            for start in starts[:2]
        )

    def crossings(self, level: float) -> Vector:
        """Effects among which are all those where the verdict changes."""
        size, df = len(self.form.effects), self.df
        if size >= df + 1:
            return np.empty(0)
        critical = chdtri(size, 1 - level)
        if np.isfinite(df):
            critical = fdtri(size, df - size + 1, level) * df * size / (df - size + 1)
        return self._roots(critical) if len(self.form.unit) == 1 else self._searched(critical)

    def _roots(self, critical: float) -> Vector:
        """g' V^-1 g = c just where c V - g g' is singular. That is quadratic in the effect."""
        form, size = self.form, len(self.form.effects)
        parts = critical * form.covariances - np.einsum("ki,lj->ijkl", form.effects, form.effects)
        parts, one, zero = parts / np.abs(parts).max(), np.eye(size), np.zeros((size, size))
        roots = eigvals(
            np.block([[zero, one], [-parts[0, 0], parts[0, 1] + parts[1, 0]]]),
            np.block([[one, zero], [zero, parts[1, 1]]]),
        )
        return np.asarray(form.origin + form.unit * roots[np.isfinite(roots)].real)

    def _searched(self, critical: float) -> Vector:
        """The tangent spreads a grid over the whole line, most finely near the estimate."""

        def effect(angle: float) -> float:
            return float(self.estimate + 2 * self.std_error * np.tan(angle))

        def excess(angle: float) -> float:
            return self._statistic(effect(angle)) - critical

        changes = np.flatnonzero(np.diff([excess(angle) > 0 for angle in _ANGLES]))
        return np.array([effect(brentq(excess, *_ANGLES[j : j + 2], xtol=1e-9)) for j in changes])


def robust_p_value(tests: Sequence[AndersonRubin], effect: float) -> float:
    """The median over the repeats; of two in the middle, the larger."""
    return sorted(test.p_value(effect) for test in tests)[len(tests) // 2]


def robust_set(tests: Sequence[AndersonRubin], level: float) -> list[tuple[float, float]]:
    """The effects that at least half of the repeats do not reject, as disjoint intervals in order."""
    cuts = np.unique(np.concatenate([test.crossings(level) for test in tests])).tolist()
    found: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *cuts, np.inf]):
        inside = (low + high) / 2 if cuts else tests[0].estimate
        if robust_p_value(tests, inside) >= 1 - level:
            found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    if not found and len(tests[0].form.effects) == len(tests[0].form.unit):
        # Without spare instruments the estimate fits exactly, so only rounding in noiseless data rejects it.
        return [(float(np.median([test.estimate for test in tests])),) * 2]
    return found


def set_in_words(intervals: Sequence[tuple[float, float]]) -> str:
    if not intervals:
        return "empty"
    if intervals[0] == (-np.inf, np.inf):
        return "the whole line"
    return " and ".join(
        ("(-inf" if np.isinf(low) else f"[{format_number(low)}")
        + (", inf)" if np.isinf(high) else f", {format_number(high)}]")
        for low, high in intervals
    )
