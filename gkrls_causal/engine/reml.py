"""Choosing the penalties of a penalised least-squares problem, by REML or GCV.

Every family comes here: the Gaussian once, and the others at each step of IRLS.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.linalg import diagonal_run, downhill, inverse_form, invert
from gkrls_causal.exceptions import ConvergenceError

METHODS = ("reml", "gcv")

# Relative to a term's sum of squares: from interpolation to under 1e-6 of a degree of freedom.
_RANGE = np.log([1e-13, 1e6])
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Smoothing:
    """How penalties are chosen. `fixed` maps a penalty's position to its value."""

    method: str = "reml"
    fixed: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True)
class LeastSquares:
    """Minimise total - 2 target'b + b' gram b + sum_j lambda_j |b[owners == j]|^2."""

    gram: Matrix
    target: Vector
    total: float
    owners: Indices
    n: int
    scale: float | None = None
    """The variance of the errors, or None if it is unknown."""
    tilt: Vector | None = None
    """The gradient in b of log|gram + penalty|, where the gram's weights depend on b."""

    @cached_property
    def members(self) -> Matrix:
        """A 0/1 matrix with a row for each penalty and a column for each coefficient."""
        return np.asarray(self.owners == np.arange(self.owners.max() + 1)[:, None], dtype=float)

    @property
    def n_free(self) -> int:
        return int(np.sum(self.owners < 0))

    def misfit(self, squares: Vector | float) -> Vector:
        """What a penalised sum of squares contributes to -2 log restricted likelihood."""
        if self.scale is not None:
            return np.asarray(squares / self.scale)
        return np.asarray((self.n - self.n_free) * np.log(self.floored(squares)))

    def floored(self, squares: Vector | float) -> Vector:
        """A sum of squares found by subtraction is rounding error below this."""
        return np.asarray(np.maximum(squares, 0) + 1e-14 * self.total + 1e-300)

    def cross_validation(self, rss: Vector | float, edf: Vector | float) -> Vector:
        """n log GCV, or Mallows' Cp when the scale is known."""
        if self.scale is not None:
            return np.asarray(rss / self.scale + 2 * edf)
        return np.asarray(self.n * (np.log(self.floored(rss)) - 2 * np.log(np.maximum(self.n - edf, 1e-8))))


class Solution:
    """The minimiser at given log penalties, with both criteria and their derivatives by the log penalties."""

    converged = True
    log_penalties: Vector

    def __init__(self, problem: LeastSquares, log_penalties: Vector) -> None:
        self.problem, self.log_penalties = problem, log_penalties
        self.ridge = np.exp(log_penalties) @ problem.members
        self.inverse, self.log_determinant = invert(problem.gram, self.ridge)
        beta = self.inverse @ problem.target
        # One step of refinement recovers the digits that an explicit inverse loses.
        beta += self.inverse @ (problem.target - problem.gram @ beta - self.ridge * beta)
        self.coefficients = beta
        self.rss = float(problem.total - beta @ (2 * problem.target - problem.gram @ beta))
        self.penalised_rss = self.rss + float(beta @ (self.ridge * beta))
        self.edf = len(beta) - float(self.ridge @ self.inverse.diagonal())

    @property
    def reml(self) -> float:
        """-2 log restricted likelihood, up to a constant."""
        problem = self.problem
        tilt = 0 if problem.tilt is None else problem.tilt @ self.coefficients
        log_prior = problem.members.sum(axis=1) @ self.log_penalties
        return float(problem.misfit(self.penalised_rss) + self.log_determinant - log_prior + tilt)

    def reml_derivatives(self) -> tuple[Vector, Matrix]:
        problem, penalties = self.problem, self.problem.members * self.ridge
        pulls = penalties * self.coefficients
        moves = -pulls @ self.inverse
        slope = pulls @ self.coefficients
        bend = np.diag(slope) + 2 * moves @ pulls.T
        if problem.scale is None:
            squares = problem.floored(self.penalised_rss)
            scale = float(squares / (problem.n - problem.n_free))
            bend -= np.outer(slope, slope) / squares
        else:
            scale = problem.scale
        traces = penalties @ self.inverse.diagonal()
        gradient = slope / scale + traces - problem.members.sum(axis=1)
        hessian = bend / scale + np.diag(traces) - penalties @ self.inverse**2 @ penalties.T
        if problem.tilt is not None:
            cross = (penalties * (self.inverse @ problem.tilt)) @ moves.T
            gradient += moves @ problem.tilt
            hessian += np.diag(moves @ problem.tilt) - cross - cross.T
        return gradient, hessian

    def gcv(self) -> tuple[float, Vector]:
        """The criterion and its gradient."""
        problem, penalties = self.problem, self.problem.members * self.ridge
        rss_slope = 2 * (penalties * self.coefficients) @ self.inverse @ (self.ridge * self.coefficients)
        edf_slope = penalties @ (self.inverse**2 @ self.ridge - self.inverse.diagonal())
        if problem.scale is None:
            spare = max(problem.n - self.edf, 1e-8)
            gradient = problem.n * (rss_slope / problem.floored(self.rss) + 2 * edf_slope / spare)
        else:
            gradient = rss_slope / problem.scale + 2 * edf_slope
        return float(problem.cross_validation(self.rss, self.edf)), gradient


def _sizes(problem: LeastSquares) -> Vector:
    return np.asarray(np.log(np.maximum(problem.members @ problem.gram.diagonal(), 1e-100)))


def search_range(problem: LeastSquares, smoothing: Smoothing) -> tuple[Vector, Vector]:
    """Bounds on the log penalties, which are equal for a fixed one."""
    low, high = _sizes(problem) + _RANGE[0], _sizes(problem) + _RANGE[1]
    for position, penalty in smoothing.fixed.items():
        low[position] = high[position] = np.log(penalty)
    return low, high


def solve_at(problem: LeastSquares, log_penalties: Vector) -> Solution:
    solution = _attempt(problem, log_penalties)
    if solution is None:
        raise ConvergenceError("The penalised equations are singular. Use a larger penalty, or fewer terms.")
    return solution


def solve(problem: LeastSquares, smoothing: Smoothing, start: Vector | None = None) -> Solution:
    """The solution at the best penalties, searched from the log penalties `start` if given."""
    low, high = search_range(problem, smoothing)
    if (low == high).all():
        return solve_at(problem, low)
    if start is None and len(low) == 1 and not _has_many_levels(problem):
        start = np.array([_scan(problem, smoothing.method, low[0], high[0])])
    elif start is None:
        start = _sizes(problem) - np.log(problem.members.sum(axis=1)) - 2
    start = np.clip(start, low, high)
    if smoothing.method == "reml":
        return _newton(problem, start, low, high)
    best = minimize(
        lambda rho: solve_at(problem, rho).gcv(),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low, high]),
        options={"ftol": 1e-15, "gtol": 1e-6},
    )
    solution = Solution(problem, best.x)
    solution.converged = best.status != 1
    return solution


def _has_many_levels(problem: LeastSquares) -> bool:
    """Whether a large random effect is penalised, which makes solving far cheaper than `_scan`."""
    shrunk = problem.owners >= 0
    return diagonal_run(problem.gram[np.ix_(shrunk, shrunk)]) is not None


def _scan(problem: LeastSquares, method: str, low: float, high: float) -> float:
    """The best single log penalty over its whole range, from one eigendecomposition."""
    free, shrunk = problem.owners < 0, problem.owners >= 0
    cross = np.column_stack([problem.gram[np.ix_(free, shrunk)], problem.target[free]])
    explained = inverse_form(problem.gram[np.ix_(free, free)], cross)
    values, vectors = np.linalg.eigh(problem.gram[np.ix_(shrunk, shrunk)] - explained[:-1, :-1])
    # A negative eigenvalue shows how large the Gram matrix's rounding errors are; the penalty must hide them.
    low = max(low, np.log(max(-1000 * values[0], 1e-300)))
    values = np.maximum(values, 0)
    squares = (vectors.T @ (problem.target[shrunk] - explained[:-1, -1])) ** 2
    total = problem.total - explained[-1, -1]

    def criterion(log_penalty: Vector | float) -> Vector:
        penalty = np.exp(log_penalty)[..., None]
        shifted = values + penalty
        if method == "reml":
            fit = problem.misfit(total - np.sum(squares / shifted, axis=-1))
            return np.asarray(fit + np.sum(np.log1p(values / penalty), axis=-1))
        rss = total - np.sum(squares * (shifted + penalty) / shifted**2, axis=-1)
        return problem.cross_validation(rss, problem.n_free + np.sum(values / shifted, axis=-1))

    grid = np.linspace(low, high, 60)
    scores = criterion(grid)
    # Of penalties that do equally well, the smoothest fit.
    best = np.flatnonzero(scores <= scores.min() + 1e-9)[-1]
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(minimize_scalar(criterion, bounds=bracket, method="bounded", options={"xatol": 1e-7}).x)


def _newton(problem: LeastSquares, start: Vector, low: Vector, high: Vector) -> Solution:
    current = _attempt(problem, start)
    while current is None:
        start = np.minimum(start + 2, high)
        current = _attempt(problem, start) if (start < high).any() else solve_at(problem, start)
    for _ in range(100):
        rho = current.log_penalties
        gradient, hessian = current.reml_derivatives()
        free = ~(((rho <= low) & (gradient >= 0)) | ((rho >= high) & (gradient <= 0)))
        if np.abs(gradient[free]).max(initial=0) < 1e-5:
            return current
        step = np.zeros_like(rho)
        step[free] = downhill(hessian[free][:, free], gradient[free], floor=1e-7)
        # A term on its way out moves one unit per Newton step, so let it stride.
        step[(np.abs(gradient) < 0.05) & (np.abs(step - 1) < 0.05)] *= 3
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        for halving in range(12):
            trial = _attempt(problem, np.clip(rho + step / 2**halving, low, high))
            if trial is not None and trial.reml < current.reml:
                break
            if -gradient @ step / 2**halving < 1e-6:
                return current
        else:
            # No descent along a descent direction: the criterion is down to its rounding error.
            return current
        current = trial
    current.converged = False
    return current


def _attempt(problem: LeastSquares, log_penalties: Vector) -> Solution | None:
    """The solution, unless the penalties are so small that rounding takes over."""
    try:
        solution = Solution(problem, log_penalties)
    except np.linalg.LinAlgError:
        return None
    return solution if problem.scale or solution.penalised_rss >= -1e-12 * problem.total else None
