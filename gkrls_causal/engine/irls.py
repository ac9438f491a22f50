"""Penalised IRLS, with penalties that maximise the Laplace approximation to the restricted likelihood.

Each step chooses the penalties of the current least-squares expansion. Alone, that ignores how the weights
move with the coefficients; the tilt adds it back, so the fixed point is the Laplace optimum itself.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, Rows
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families import Family
from gkrls_causal.engine.fit import Fit, identified_columns
from gkrls_causal.engine.linalg import downhill
from gkrls_causal.engine.passes import Expansion, Passes, Sensitivity, Start
from gkrls_causal.engine.reml import LeastSquares, Smoothing, Solution, solve
from gkrls_causal.exceptions import ConvergenceError

MOST_STEPS = 100

# Steps are measured as squared lengths in standard errors.
_CONVERGED = 1e-7
_NEAR = 10.0
_STALE_TILT = 1e-3
_WARM_START_ROWS = 20_000
_RARE = 0.005
_LARGEST_PARAMETER = 16.0


def average_outcome(family: Family, rows: Rows, target: Role) -> Vector:
    total, weight = rows.sum(lambda b: (b[WEIGHT] @ family.indicators(b[target]), b[WEIGHT].sum()))
    return np.asarray(total / weight)


def fit_irls(
    design: Design, family: Family, rows: Rows, target: Role, smoothing: Smoothing, start: Start | None = None
) -> Fit:
    """`start` gives a first linear predictor. Without one, a large problem starts from a fit to a sample."""
    if start is None and rows.n > 5 * _WARM_START_ROWS and not any(term.sparse for term in design.terms):
        sample = MemoryRows(rows.sample(_WARM_START_ROWS, np.random.default_rng(0)))
        if average_outcome(family, sample, target).min() > _RARE:
            pilot = fit_irls(design, family, sample, target, smoothing)
            if pilot.converged and not pilot.separated:
                family, start = pilot.family, pilot.predictor
    if start is None:
        start = partial(_cold_start, family, target, average_outcome(family, rows, target))
    return _Iteration(design, family, rows, target, smoothing, start).run()


def _cold_start(family: Family, target: Role, average: Vector, block: Block) -> Matrix:
    return family.start(block[target], average)


@dataclass
class _Point:
    """Identified coefficients, with the expansion about them."""

    beta: Vector
    expansion: Expansion

    def objective(self, ridge: Vector) -> float:
        return float(self.expansion.loss + self.beta @ (ridge * self.beta) / 2)


class _Iteration:
    def __init__(
        self, design: Design, family: Family, rows: Rows, target: Role, smoothing: Smoothing, start: Start
    ) -> None:
        self.design, self.family, self.smoothing, self.n = design, family, smoothing, rows.n
        self.passes = Passes(design, rows, target)
        first = self.passes.expand(family, start)
        corner = first.gram[: design.size, : design.size]
        self.kept: Mask = np.tile(identified_columns(design, corner, rows.n), family.n_predictors)
        self.owners = design.owners(family.n_predictors)[self.kept]
        self.tilt: Vector | None = None
        self.scale = None if family.has_scale else 1.0
        self.solution = solve(self._problem(first), smoothing)
        self.point = self._first_point(self.solution.coefficients)

    def run(self) -> Fit:
        converged, drift, last_change = False, np.inf, np.zeros_like(self.solution.log_penalties)
        exact = self.smoothing.method == "reml"
        for _ in range(MOST_STEPS):
            self._update_scale()
            last_change = self._choose_penalties(last_change)
            distance = self._distance()
            if distance < _NEAR and (self.family.parameters or (exact and drift + distance > _STALE_TILT)):
                drift, gain = -distance, self._use_sensitivity(exact)
                last_change = self._choose_penalties(0 * last_change)
                distance = self._distance() + gain
            drift += distance
            if distance < _CONVERGED:
                converged = self.solution.converged
                break
            if not self._descend():
                converged = distance < 1e-3
                break
        return self._record(converged)

    def _full(self, beta: Vector) -> Matrix:
        full = np.zeros(len(self.kept))
        full[self.kept] = beta
        return full.reshape(self.family.n_predictors, -1)

    def _at(self, beta: Vector) -> _Point:
        return _Point(beta, self.passes.expand(self.family, self._full(beta)))

    def _problem(self, expansion: Expansion) -> LeastSquares:
        gram = expansion.gram if self.kept.all() else expansion.gram[np.ix_(self.kept, self.kept)]
        scale = None if self.smoothing.method == "gcv" and self.family.has_scale else self.scale
        target = expansion.target[self.kept]
        return LeastSquares(gram, target, expansion.total, self.owners, self.n, scale, self.tilt)

    def _first_point(self, beta: Vector) -> _Point:
        """The first solution, or a smoother one if it leaves the family's domain."""
        for attempt in range(1, 12):
            point = self._at(beta)
            if np.isfinite(point.expansion.loss):
                return point
            beta = Solution(self.solution.problem, self.solution.log_penalties + 2 * attempt).coefficients
        raise ConvergenceError(
            f"No start gives a valid {self.family.name} mean in every row. Use link='log'."
        )

    def _update_scale(self) -> None:
        penalty = self.point.beta @ (self.solution.ridge * self.point.beta)
        n_free = self.solution.problem.n_free
        self.scale = self.family.reml_scale(self.point.expansion.deviance + penalty, self.n, n_free)

    def _choose_penalties(self, last_change: Vector) -> Vector:
        before, problem = self.solution.log_penalties, self._problem(self.point.expansion)
        self.solution = solve(problem, self.smoothing, before)
        change = self.solution.log_penalties - before
        # Penalties and coefficients can chase each other; meeting a swing halfway ends that.
        swings = (change * last_change < 0) & (np.abs(change) > np.maximum(np.abs(last_change) / 2, 1e-3))
        if swings.any():
            change = np.where(
                swings, np.sign(change) * np.minimum(np.abs(change), np.abs(last_change)) / 2, change
            )
            self.solution = Solution(problem, before + change)
        return np.asarray(change)

    def _distance(self) -> float:
        step, problem = self.solution.coefficients - self.point.beta, self.solution.problem
        return float(step @ (problem.gram @ step + self.solution.ridge * step) / (self.scale or 1))

    def _use_sensitivity(self, exact: bool) -> float:
        """Refresh the tilt and step the family's parameters, and return the length of that step."""
        inverse = np.zeros((len(self.kept),) * 2)
        inverse[np.ix_(self.kept, self.kept)] = self.solution.inverse
        sensitivity = self.passes.sensitivity(self.family, self._full(self.point.beta), inverse)
        self.tilt = sensitivity.tilt[self.kept] if exact else None
        return self._step_parameters(sensitivity) if self.family.parameters else 0.0

    def _step_parameters(self, sensitivity: Sensitivity) -> float:
        """Newton's step on the Laplace approximation, with the coefficients profiled out."""
        slopes = sensitivity.score_slopes[:, self.kept]
        moves = slopes @ self.solution.inverse
        pending = self.solution.coefficients - self.point.beta
        gradient = sensitivity.gradient + moves @ sensitivity.tilt[self.kept] / 2 - slopes @ pending
        step = downhill(sensitivity.hessian - moves @ slopes.T, gradient, floor=1e-6)
        step /= max(1, np.abs(step).max())
        before = np.array(self.family.parameters)
        after = np.clip(before + step, -_LARGEST_PARAMETER, _LARGEST_PARAMETER)
        self.family = self.family.with_parameters(after)
        self.point = self._at(self.point.beta)
        return float(abs(gradient @ (after - before)))

    def _descend(self) -> bool:
        """Move towards the solution, halving the step until the penalised loss falls."""
        ridge, step = self.solution.ridge, self.solution.coefficients - self.point.beta
        bar = self.point.objective(ridge)
        for halving in range(25):
            trial = self._at(self.point.beta + step / 2**halving)
            if trial.objective(ridge) <= bar + 1e-12 * abs(bar):
                self.point = trial
                return True
        return False

    def _record(self, converged: bool) -> Fit:
        family, solution, expansion = self.family, self.solution, self.point.expansion
        coefficients = self._full(solution.coefficients if converged else self.point.beta)
        information, residuals = self.passes.finish(family, coefficients, expansion.gram)
        log_prior = solution.problem.members.sum(axis=1) @ solution.log_penalties
        misfit = 2 * self.point.objective(solution.ridge)
        if family.has_scale:
            misfit = float(replace(solution.problem, scale=None).misfit(misfit))
        # A coefficient that is running off to infinity has a huge variance, in units of its own column.
        free = self.owners < 0
        loose = (solution.inverse.diagonal() * solution.problem.gram.diagonal())[free].max(initial=0) > 1e6
        loose |= solution.problem.gram.diagonal()[free].min(initial=1) < 1e-5
        separated = family.has_classes and (not residuals.n_misclassified or (residuals.n_certain and loose))
        return Fit(
            design=self.design,
            family=family,
            coefficients=coefficients,
            penalties=np.exp(solution.log_penalties),
            information=information,
            identified=self.kept,
            n=self.n,
            deviance=expansion.deviance,
            criterion=float(misfit + solution.log_determinant - log_prior),
            # Fletcher's (2012) correction to Pearson's statistic, for a variance proportional to mean^2.
            pearson=residuals.pearson / max(1 + 2 * residuals.skew / self.n, 0.1),
            converged=converged,
            separated=bool(separated),
        )
