"""Weights that give chosen columns their target means, by Newton's method on the dual problem.

For base weights q, columns Z (a constant first) and target means t, the weights are q * g(Z c), where c
minimises  q'G(Z c) - t'c + c' diag(ridge) c / 2  and g is the derivative of G. The gradient is the imbalance
that remains, so without a ridge the minimum has exact balance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.kbal.solver.basis import gram, times, totals

TOLERANCE = 1e-8

_MOST_STEPS = 100
_MOST_HALVINGS = 40


class Distance(NamedTuple):
    """G, g and g' for one distance from the base weights. Each has g(0) = 1."""

    conjugate: Callable[[Vector], Vector]
    ratio: Callable[[Vector], Vector]
    slope: Callable[[Vector], Vector]


ENTROPY = Distance(np.exp, np.exp, np.exp)
EMPIRICAL_LIKELIHOOD = Distance(
    lambda score: -np.log(np.maximum(1 - score, 0)),
    lambda score: 1 / (1 - score),
    lambda score: 1 / (1 - score) ** 2,
)
QUADRATIC = Distance(
    lambda score: np.maximum(1 + score, 0) ** 2 / 2,
    lambda score: np.maximum(1 + score, 0),
    lambda score: (score > -1) * 1.0,
)


class Dual(NamedTuple):
    coefficients: Vector
    weights: Vector
    """They sum to 1."""
    slopes: Vector
    """q * g'(Z c): how fast each weight answers a change in the coefficients."""
    ridge: Vector


def solve(
    columns: Matrix,
    base: Vector,
    target: Vector,
    link: Distance,
    ridge: Vector | None = None,
    start: Vector | None = None,
) -> Dual | None:
    """The solution, or None if no weights reach the target. `start` may be for fewer columns."""
    size = len(target)
    ridge = np.zeros(size) if ridge is None else ridge
    coefficients = np.zeros(size) if start is None else np.pad(start, (0, size - len(start)))
    absent = np.flatnonzero(base == 0)

    def scores(of: Vector) -> Vector:
        score = times(columns, of)
        score[absent] = 0
        return score

    def objective(at: Vector, score: Vector) -> float:
        with np.errstate(over="ignore", divide="ignore"):
            return float(base @ link.conjugate(score) - target @ at + ridge @ at**2 / 2)

    score = scores(coefficients)
    value = objective(coefficients, score)
    hessian, last_gap = None, np.inf
    for _ in range(_MOST_STEPS):
        weights, slopes = base * link.ratio(score), base * link.slope(score)
        gradient = totals(columns, weights) - target + ridge * coefficients
        gap = np.abs(gradient).max()
        if gap < TOLERANCE:
            return Dual(coefficients, weights / weights.sum(), slopes, ridge)
        if not ridge.any() and score[base > 0].max() < target @ coefficients - TOLERANCE:
            return None  # A hyperplane separates the target from every row.
        # The Hessian is most of the work, so it is kept for as long as it closes the gap quickly.
        if hessian is None or gap > last_gap / 10:
            hessian = gram(columns, slopes) + np.diag(ridge)
        step, last_gap = -_solve_damped(hessian, gradient), gap
        change, rounding = scores(step), 1e-14 * (1 + np.abs(coefficients).sum())
        for _ in range(_MOST_HALVINGS):
            trial = objective(coefficients + step, score + change)
            if trial <= value + 1e-4 * gradient @ step + rounding:
                break
            step, change = step / 2, change / 2
        else:
            return None
        coefficients, score, value = coefficients + step, score + change, trial
    return None


def _solve_damped(hessian: Matrix, gradient: Vector) -> Vector:
    """Columns can be collinear within an arm, so the Hessian gets the least damping that lets it factor."""
    damping = 1e-14 * max(hessian.diagonal().max(), TOLERANCE)
    while True:
        _, step, failed = lapack.dposv(hessian + damping * np.eye(len(hessian)), gradient)
        if not failed:
            return np.asarray(step)
        damping *= 100
