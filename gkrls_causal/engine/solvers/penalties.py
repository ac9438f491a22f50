"""Choosing the penalties of a penalised least-squares problem, by REML or GCV.

Every family comes here: the Gaussian once, and the others at each step of IRLS.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.engine.bordered import Bordered, BorderedInverse, invert_either
from gkrls_causal.engine.linalg import downhill, inverse_form
from gkrls_causal.exceptions import ConvergenceError

METHODS = ("reml", "gcv")

# Relative to a term's sum of squares: from interpolation to under 1e-6 of a degree of freedom.
_RANGE = np.log([1e-13, 1e6])
_LONGEST_STEP = 4.0
_GRID_POINTS = 60
_MOST_ROTATED = 400
# A rival optimum is this far off in log penalty, and past a rise of the criterion or below its value here.
_NEARBY, _RISE = 2.0, 0.1
# It may look this much worse, since a scan is approximate for large terms and outside the Gaussian family.
_SLACK = 10.0
_SINGULAR = "The penalised equations are singular. Use a larger penalty, or fewer terms."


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
    loadings: Matrix | None = None
    """If some coefficients have several penalties, the ridge is lambda @ loadings."""

    @cached_property
    def members(self) -> Matrix:
        """How much each penalty, in a row, weighs on each coefficient. It is 0 or 1 without `loadings`."""
        if self.loadings is not None:
            return self.loadings
        return np.asarray(self.owners == np.arange(self.owners.max() + 1)[:, None], dtype=float)

    @property
    def n_free(self) -> int:
        return int(np.sum(self.owners < 0))

    def within(self) -> "LeastSquares":
        """The small problem that is left once a large fixed factor is solved for. It has the same optimum."""
        gram = self.gram
        if not isinstance(gram, Bordered) or self.owners[-1] >= 0:
            return self
        return replace(
            self,
            gram=gram.complement(),
            target=gram.swept(self.target),
            total=self.total - self.target[gram.split :] ** 2 @ (1 / gram.levels),
            owners=self.owners[: gram.split],
            n=self.n - len(gram.levels),
            tilt=None if self.tilt is None else gram.swept(self.tilt),
            loadings=None if self.loadings is None else self.loadings[:, : gram.split],
        )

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


class PenalisedSolution:
    """The minimiser at given log penalties, with both criteria and their derivatives by the log penalties."""

    converged = True
    log_penalties: Vector

    def __init__(self, problem: LeastSquares, log_penalties: Vector) -> None:
        self.problem, self.log_penalties = problem, log_penalties
        self.ridge = np.exp(log_penalties) @ problem.members
        self.inverse, self.log_determinant = invert_either(problem.gram, self.ridge)
        beta = self.inverse @ problem.target
        # One step of refinement recovers the digits that an explicit inverse loses.
        beta += self.inverse @ (problem.target - problem.gram @ beta - self.ridge * beta)
        self.coefficients = beta
        self.rss = float(problem.total - beta @ (2 * problem.target - problem.gram @ beta))
        self.penalised_rss = self.rss + float(beta @ (self.ridge * beta))

    @property
    def edf(self) -> float:
        return len(self.ridge) - float(self.ridge @ self.inverse.diagonal())

    def _traces(self, penalties: Matrix) -> tuple[Vector, Matrix]:
        """tr(V P) for each penalty's matrix P, and tr(V P V Q) for each pair. V is the inverse."""
        if isinstance(self.inverse, BorderedInverse):
            return self.inverse.shrunk(penalties)
        return penalties @ self.inverse.diagonal(), penalties @ self.inverse**2 @ penalties.T

    @property
    def penalties(self) -> Matrix:
        """Each penalty's part of the ridge."""
        return np.asarray(self.problem.members * np.exp(self.log_penalties)[:, None])

    @property
    def log_prior(self) -> float:
        """The log determinant of the penalty, over the coefficients that have one."""
        problem = self.problem
        if problem.loadings is None:
            return float(problem.members.sum(axis=1) @ self.log_penalties)
        return float(np.log(self.ridge[problem.owners >= 0]).sum())

    @property
    def reml(self) -> float:
        """-2 log restricted likelihood, up to a constant."""
        problem = self.problem
        tilt = 0 if problem.tilt is None else problem.tilt @ self.coefficients
        return float(problem.misfit(self.penalised_rss) + self.log_determinant - self.log_prior + tilt)

    def reml_derivatives(self) -> tuple[Vector, Matrix]:
        problem, penalties = self.problem, self.penalties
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
        traces, overlaps = self._traces(penalties)
        shares = problem.members if problem.loadings is None else penalties / np.maximum(self.ridge, 1e-300)
        gradient = slope / scale + traces - shares.sum(axis=1)
        hessian = bend / scale + np.diag(traces) - overlaps
        if problem.loadings is not None:
            hessian += shares @ shares.T - np.diag(shares.sum(axis=1))
        if problem.tilt is not None:
            cross = (penalties * (self.inverse @ problem.tilt)) @ moves.T
            gradient += moves @ problem.tilt
            hessian += np.diag(moves @ problem.tilt) - cross - cross.T
        return gradient, hessian

    def gcv(self) -> tuple[float, Vector]:
        """The criterion and its gradient."""
        problem, penalties = self.problem, self.penalties
        rss_slope = 2 * (penalties * self.coefficients) @ self.inverse @ (self.ridge * self.coefficients)
        traces, overlaps = self._traces(penalties)
        edf_slope = overlaps.sum(axis=1) - traces
        if problem.scale is None:
            spare = max(problem.n - self.edf, 1e-8)
            gradient = problem.n * (rss_slope / problem.floored(self.rss) + 2 * edf_slope / spare)
        else:
            gradient = rss_slope / problem.scale + 2 * edf_slope
        return float(problem.cross_validation(self.rss, self.edf)), gradient


@dataclass(frozen=True)
class Smoothing:
    """How penalties are chosen. `fixed` maps a penalty's position to its value."""

    method: str = "reml"
    fixed: Mapping[int, float] = field(default_factory=dict)


def _sizes(problem: LeastSquares) -> Vector:
    return np.asarray(np.log(np.maximum(problem.members @ problem.gram.diagonal(), 1e-100)))


def search_range(problem: LeastSquares, smoothing: Smoothing) -> tuple[Vector, Vector]:
    """Bounds on the log penalties, which are equal for a fixed one."""
    low, high = _sizes(problem) + _RANGE[0], _sizes(problem) + _RANGE[1]
    for position, penalty in smoothing.fixed.items():
        low[position] = high[position] = np.log(penalty)
    return low, high


def solve_at(problem: LeastSquares, log_penalties: Vector) -> PenalisedSolution:
    solution = _attempt(problem, log_penalties)
    if solution is None:
        raise ConvergenceError(_SINGULAR)
    return solution


def solve(problem: LeastSquares, smoothing: Smoothing, start: Vector | None = None) -> PenalisedSolution:
    """The solution at the best penalties, searched from the log penalties `start` if given."""
    low, high = search_range(problem, smoothing)
    if (low == high).all():
        return solve_at(problem, low)
    try:
        within = problem.within()
    except np.linalg.LinAlgError:
        raise ConvergenceError(_SINGULAR) from None
    best = _search(within, smoothing, start, _sizes(problem), low, high)
    if within is problem:
        return best
    whole = solve_at(problem, best.log_penalties)
    whole.converged = best.converged
    return whole


def _search(
    problem: LeastSquares,
    smoothing: Smoothing,
    start: Vector | None,
    sizes: Vector,
    low: Vector,
    high: Vector,
) -> PenalisedSolution:
    descend = _newton if smoothing.method == "reml" else _minimise_gcv
    if start is None and len(low) == 1 and not isinstance(problem.gram, Bordered):
        start = np.array([_scan(problem, smoothing.method, low[0], high[0])])
    if start is not None:
        return descend(problem, np.clip(start, low, high), low, high)
    start = np.clip(sizes - np.log(problem.members.sum(axis=1)) - 2, low, high)
    best = _newton(problem, start, low, high)
    for j in range(len(low)):
        if (rival := rival_start(best, j, low[j], high[j])) is not None:
            best = min(best, _newton(problem, rival, low, high), key=lambda solution: solution.reml)
    if smoothing.method == "reml":
        return best
    # From afar, the search may overshoot onto a plateau of GCV. REML's answer is seldom far.
    found = [_minimise_gcv(problem, each, low, high) for each in (best.log_penalties, start)]
    return min(found, key=lambda solution: solution.gcv()[0])


def rival_start(solution: PenalisedSolution, j: int, low: float, high: float) -> Vector | None:
    """The log penalties of another optimum of REML along penalty j, if one may be as good.

    Very unequal groups make two: one that suits the large groups, and one the small.
    """
    members = solution.problem.members
    # The scan below is of a penalty that has its coefficients to itself.
    if low >= high or np.count_nonzero(members @ members[j]) > 1:
        return None
    grid, current = np.linspace(low, high, _GRID_POINTS), solution.log_penalties[j]
    changes, here = _reml_changes(solution, j, grid), int(np.abs(grid - current).argmin())
    # The highest point on the way from here to each point of the grid.
    passes = np.append(np.maximum.accumulate(changes[here::-1])[:0:-1], np.maximum.accumulate(changes[here:]))
    apart = (passes > np.maximum(changes, changes[here]) + _RISE) | (changes < -_RISE)
    candidates = np.flatnonzero(apart & (np.abs(grid - current) > _NEARBY) & (changes < _SLACK))
    if len(candidates) == 0:
        return None
    start = solution.log_penalties.copy()
    start[j] = grid[candidates[changes[candidates].argmin()]]
    return start


def _reml_changes(solution: PenalisedSolution, j: int, log_penalties: Vector) -> Vector:
    """How the criterion would change if penalty j alone took each of these values.

    That is exact in the eigenvectors of the term's posterior covariance. A large term, most often a factor
    whose levels are all but independent, is left as it is.
    """
    own = np.flatnonzero(solution.problem.owners == j)
    variances, means = solution.inverse.diagonal()[own], solution.coefficients[own]
    if len(own) <= _MOST_ROTATED:
        variances, vectors = np.linalg.eigh(solution.inverse[np.ix_(own, own)])
        variances, means = np.maximum(variances, 1e-15 * variances[-1]), means @ vectors
    penalties = np.exp(np.append(solution.log_penalties[j], log_penalties))[:, None]
    information = np.maximum(1 / variances - penalties[0], 0)
    explained = np.sum((means / variances) ** 2 / (information + penalties), axis=1)
    criterion = solution.problem.misfit(solution.penalised_rss + explained[0] - explained)
    criterion += np.log1p(information / penalties).sum(axis=1)
    return np.asarray(criterion[1:] - criterion[0])


def _minimise_gcv(problem: LeastSquares, start: Vector, low: Vector, high: Vector) -> PenalisedSolution:
    best = minimize(
        lambda rho: solve_at(problem, rho).gcv(),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low, high]),
        options={"ftol": 1e-15, "gtol": 1e-6},
    )
    solution = PenalisedSolution(problem, best.x)
    solution.converged = best.status != 1
    return solution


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

    grid = np.linspace(low, high, _GRID_POINTS)
    scores = criterion(grid)
    # Of penalties that do equally well, the smoothest fit.
    best = np.flatnonzero(scores <= scores.min() + 1e-9)[-1]
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(minimize_scalar(criterion, bounds=bracket, method="bounded", options={"xatol": 1e-7}).x)


def _newton(problem: LeastSquares, start: Vector, low: Vector, high: Vector) -> PenalisedSolution:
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


def _attempt(problem: LeastSquares, log_penalties: Vector) -> PenalisedSolution | None:
    """The solution, unless the penalties are so small that rounding takes over."""
    try:
        solution = PenalisedSolution(problem, log_penalties)
    except np.linalg.LinAlgError:
        return None
    return solution if problem.scale or solution.penalised_rss >= -1e-12 * problem.total else None
