"""The Laplace approximation to a restricted likelihood: its passes over the rows, and single steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from gkrls_causal.arrays import Array, Mask, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, Rows
from gkrls_causal.engine.bordered import embedded
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.families.single import Family, Likelihood
from gkrls_causal.engine.fit import Fit, identified_columns
from gkrls_causal.engine.linalg import lower_root
from gkrls_causal.engine.matrices import DesignMatrix, Gram
from gkrls_causal.engine.single_precision import ROUNDING, RoughForm, rough_gram
from gkrls_causal.engine.solvers.penalties import LeastSquares, PenalisedSolution, Smoothing, solve, solve_at
from gkrls_causal.engine.terms.base import Varying
from gkrls_causal.exceptions import ConvergenceError

Start: TypeAlias = Callable[[Block], Matrix]

_CACHE_FLOATS = 2**24
_STEP = 1e-3
_MANY_ROWS = 10_000
# Of the sum, over all directions, of the share by which rounding may change the penalised information.
_HARMLESS = 0.1
# Separated rows keep this much, so a coefficient on its way to infinity halts while it can be solved for.
_LEAST_CURVATURE = 1e-12


class Expansion(NamedTuple):
    """The quadratic expansion of twice the loss about some linear predictor, as a least-squares problem."""

    gram: Matrix
    target: Vector
    total: float
    loss: float
    deviance: float
    units: Vector
    """The root mean square of each weighted dense column, as it was summed."""
    is_rough: bool = False
    """Whether `gram` is in single precision. The gradient never is, so that only the path is changed."""


class LaplaceSlopes(NamedTuple):
    """How the Laplace approximation moves with the coefficients and with the family's own parameters."""

    tilt: Vector
    gradient: Vector
    hessian: Matrix
    score_slopes: Matrix


class Residuals(NamedTuple):
    pearson: float
    skew: float
    n_misclassified: int
    n_certain: int


def joint_gram(matrix: DesignMatrix, weights: Array) -> tuple[Gram, ...]:
    """Z' W_ab Z for the pairs a <= b of linear predictors."""
    pairs = combinations_with_replacement(range(weights.shape[1]), 2)
    return tuple(matrix.gram(weights[:, a, b]) for a, b in pairs)


def assemble(design: Design, grams: Sequence[Gram], n_predictors: int) -> Matrix:
    """The sums of `joint_gram` as one whitened matrix."""
    pairs = combinations_with_replacement(range(n_predictors), 2)
    blocks = dict(zip(pairs, map(design.outward_gram, grams), strict=True))
    if n_predictors == 1:
        return blocks[0, 0]
    return np.block(
        [[blocks[min(a, b), max(a, b)] for b in range(n_predictors)] for a in range(n_predictors)]
    )


class _Chunks:
    """What a worker needs to look at one chunk. It holds no rows, so it is cheap to send."""

    def __init__(self, design: Design, target: Role, normaliser: float, cached: bool) -> None:
        self.design, self.target, self.normaliser = design, target, normaliser
        self.cache: dict[int, DesignMatrix] | None = {} if cached else None

    def __call__(self, block: Block, at: Matrix | Start) -> tuple[DesignMatrix, Vector, Matrix, Vector]:
        """The design matrix, outcome, linear predictor and weight."""
        key = int(block[ROW][0])
        matrix = (self.cache or {}).get(key) or self.design.matrix(block)
        if self.cache is not None:
            self.cache[key] = matrix
        eta = at(block) if callable(at) else matrix.times(at) + self.design.offset(block)
        return matrix, block[self.target], eta, block[WEIGHT] * self.normaliser


class Passes:
    """Sums over the rows. A design under 128 MB is kept between passes; a larger is rebuilt by chunk."""

    def __init__(self, design: Design, rows: Rows, target: Role) -> None:
        self.design, self.rows = design.for_sums, rows
        cached = (
            isinstance(rows, MemoryRows) and rows.n * (design.size - design.n_eliminated) <= _CACHE_FLOATS
        )
        self.chunks = _Chunks(self.design, target, rows.n / rows.sum(lambda b: b[WEIGHT].sum()), cached)

    def expand(self, family: Family, at: Matrix | Start, units: Vector | None = None) -> Expansion:
        """Given the `units` of an earlier expansion, and coefficients, this one is rough."""
        chunks, point = self.chunks, at if callable(at) else self.design.inward(at)

        def summarise(block: Block) -> tuple[Any, ...]:
            matrix, y, eta, weight = chunks(block, point)
            loss, score, curvature = family.likelihood(y, eta)
            if family.is_concave and not family.has_scale:
                diagonal = np.einsum("naa->na", curvature)
                np.maximum(diagonal, _LEAST_CURVATURE, out=diagonal)
            losses = weight @ loss, weight @ family.saturated_loss(y)
            if units is not None:
                gram = Gram(rough_gram(matrix.dense, curvature[:, 0, 0] * weight, units))
                return (gram,), matrix.totals(score * weight[:, None]), 0.0, *losses
            fitted = eta - chunks.design.offset(block)
            pull = np.einsum("nab,nb->na", curvature, fitted) + score
            return (
                joint_gram(matrix, curvature * weight[:, None, None]),
                matrix.totals(pull * weight[:, None]),
                weight @ np.sum(fitted * (pull + score), axis=1),
                *losses,
            )

        with np.errstate(over="ignore", invalid="ignore"):
            grams, target, squares, loss, saturated = self.rows.sum(summarise)
            gram = assemble(self.design, grams, family.n_predictors)
            target, deviance = self.design.outward(target).ravel(), 2 * (loss - saturated)
            if units is not None:
                beta = np.ravel(cast(Matrix, at))
                squares, target = beta @ (gram @ beta + 2 * target), gram @ beta + target
            sizes = np.sqrt(np.abs(grams[0].corner.diagonal()) / self.rows.n)
        return Expansion(
            gram, target, deviance + squares, loss, deviance, sizes + (sizes == 0), units is not None
        )

    def sensitivity(
        self, family: Family, coefficients: Matrix, inverse: Matrix, units: Vector | None = None
    ) -> LaplaceSlopes:
        """Needs each row's leverage z' inverse z, which is rough if the columns' `units` are given.

        The row-wise derivatives are central differences.
        """
        chunks, point, size = self.chunks, self.design.inward(coefficients), family.n_predictors
        width = coefficients.shape[1]
        own = [slice(a * width, (a + 1) * width) for a in range(size)]
        pairs = combinations_with_replacement(range(size), 2)
        forms = {(a, b): self.design.inward_form(inverse[own[a], own[b]]) for a, b in pairs}
        if units is not None:
            forms[0, 0] = RoughForm(self.design.inward(lower_root(inverse)), units).array

        def summarise(block: Block) -> tuple[Matrix, Vector, Matrix, Array]:
            matrix, y, eta, weight = chunks(block, point)
            leverage = np.zeros((len(y), size, size))
            for (a, b), form in forms.items():
                leverage[:, a, b] = leverage[:, b, a] = weight * matrix.quadratic(form)

            def trace(at: Likelihood) -> Vector:
                return np.asarray(np.einsum("nab,nab->n", leverage, at.curvature))

            tilt = np.zeros_like(eta)
            for a, axis in enumerate(np.eye(size)):
                step = _STEP * family.unit(eta) * axis
                change = trace(family.likelihood(y, eta + step)) - trace(family.likelihood(y, eta - step))
                tilt[:, a] = change / (2 * step[:, a])

            def moved(shift: Vector) -> Likelihood:
                return family.with_parameters(family.parameters + _STEP * shift).likelihood(y, eta)

            axes = np.eye(len(family.parameters))
            gradient, hessian = np.zeros(len(axes)), np.zeros_like(axes)
            slopes = np.zeros((len(axes), *point.shape))
            for j, axis in enumerate(axes):
                up, down = moved(axis), moved(-axis)
                gradient[j] = weight @ (up.loss - down.loss) + np.sum(trace(up) - trace(down)) / 2
                slopes[j] = matrix.totals((up.score - down.score) * weight[:, None])
                for k, other in enumerate(axes[: j + 1]):
                    corners = [s * t * moved(s * axis + t * other).loss for s in (1, -1) for t in (1, -1)]
                    hessian[j, k] = hessian[k, j] = weight @ sum(corners) / (2 * _STEP) ** 2
            return matrix.totals(tilt), gradient / (2 * _STEP), hessian, slopes / (2 * _STEP)

        tilt, gradient, hessian, slopes = self.rows.sum(summarise)
        slopes = self.design.outward(slopes).reshape(len(gradient), coefficients.size)
        return LaplaceSlopes(self.design.outward(tilt).ravel(), gradient, hessian, slopes)

    def finish(self, family: Family, coefficients: Matrix, observed: Matrix) -> tuple[Matrix, Residuals]:
        """The information to report, which for a canonical link is the `observed` one, and the residuals."""
        chunks, point = self.chunks, self.design.inward(coefficients)

        def summarise(block: Block) -> tuple[Sequence[Gram] | None, Residuals]:
            matrix, y, eta, weight = chunks(block, point)
            mean, loss = family.mean(eta), family.likelihood(y, eta).loss
            residual = family.indicators(y) - mean
            summary = Residuals(
                pearson=weight @ np.sum(residual**2 / family.variance(mean), axis=1),
                skew=float(weight / family.relative_trials(block) @ family.skew(y, mean)),
                # A toss-up counts as a miss.
                n_misclassified=int(np.sum(loss > np.log(2) - 1e-3)),
                n_certain=int(np.sum(family.is_certain(y, mean, loss))),
            )
            if family.reports_observed:
                return None, summary
            return joint_gram(matrix, family.information(y, eta) * weight[:, None, None]), summary

        grams, residuals = self.rows.sum(summarise)
        return observed if grams is None else assemble(self.design, grams, family.n_predictors), residuals


class Laplace:
    """The current coefficients `beta`, the `expansion` about them, and its penalised `solution`."""

    solution: PenalisedSolution

    def __init__(
        self, design: Design, family: Family, rows: Rows, target: Role, smoothing: Smoothing, start: Start
    ) -> None:
        self.design, self.family, self.smoothing, self.n = design, family, smoothing, rows.n
        self.passes = Passes(design, rows, target)
        self.expansion = self.passes.expand(family, start)
        corner = self.expansion.gram[: design.size, : design.size]
        self.kept: Mask = np.tile(identified_columns(design, corner, rows.n), family.n_predictors)
        self.owners = design.owners(family.n_predictors)[self.kept]
        self.loadings = design.loadings(self.kept)
        self.tilt: Vector | None = None
        self.scale = None if family.has_scale else 1.0
        self.solution = solve(self.problem(), smoothing)
        # The first solution may leave the family's domain, and then a smoother one is tried.
        for smoother in range(0, 24, 2):
            self.move_to(
                solve_at(self.solution.problem, self.log_penalties + smoother).coefficients
                if smoother
                else self.solution.coefficients,
                self._rough_units(),
            )
            if np.isfinite(self.expansion.loss):
                return
        raise ConvergenceError(f"No start gives a valid {family.title} mean in every row. Use link='log'.")

    @property
    def log_penalties(self) -> Vector:
        return self.solution.log_penalties

    @property
    def step(self) -> Vector:
        return np.asarray(self.solution.coefficients - self.beta)

    @property
    def distance(self) -> float:
        return self.length(self.step)

    def length(self, step: Vector) -> float:
        """The squared length of a change in the coefficients, in standard errors."""
        squares = step @ (self.solution.problem.gram @ step + self.solution.ridge * step)
        return float(squares / (self.scale or 1))

    @property
    def penalty(self) -> float:
        return float(self.beta @ (self.solution.ridge * self.beta))

    @property
    def criterion(self) -> float:
        """-2 log restricted likelihood, which is exact once `step` is zero."""
        problem = self.solution.problem
        misfit = self.family.reml_misfit(2 * self.expansion.loss + self.penalty, self.n, problem.n_free)
        return float(misfit + self.solution.log_determinant - self.solution.log_prior)

    def problem(self) -> LeastSquares:
        expansion, kept = self.expansion, self.kept
        gram = expansion.gram if kept.all() else expansion.gram[np.ix_(kept, kept)]
        scale = None if self.smoothing.method == "gcv" and self.family.has_scale else self.scale
        target = expansion.target[kept]
        return LeastSquares(
            gram, target, expansion.total, self.owners, self.n, scale, self.tilt, self.loadings
        )

    def move_to(self, beta: Vector, units: Vector | None = None) -> None:
        self.beta, self.expansion = beta, self.passes.expand(self.family, self._full(beta), units)

    def _rough_units(self) -> Vector | None:
        """The columns' units, if single precision would save time and could hardly bend a step."""
        family, design, units = self.family, self.passes.design, self.expansion.units
        is_plain = family.n_predictors == 1 and family.is_concave and not family.has_scale
        if (
            not is_plain
            or self.n < _MANY_ROWS
            or any(x.sparse or isinstance(x, Varying) for x in design.terms)
        ):
            return None
        variances = design.inward_form(embedded(self.solution.inverse, self.kept)).diagonal()
        return units if ROUNDING * self.n * units**2 @ variances < _HARMLESS else None

    def refine(self) -> None:
        """Make the expansion exact, if it is rough."""
        if self.expansion.is_rough:
            self.move_to(self.beta)

    def use_own_curvature(self, log_penalties: Vector) -> None:
        """Go on with the family's own curvature, in place of the positive one."""
        self.family, self.tilt = replace(self.family, positive_curvature=False), None
        self.move_to(self.beta)
        self.solution = solve_at(self.problem(), log_penalties)

    def set_parameters(self, parameters: Vector) -> None:
        self.family = self.family.with_parameters(parameters)
        self.move_to(self.beta)

    def update_scale(self) -> None:
        self.scale = self.family.reml_scale(
            self.expansion.deviance + self.penalty, self.n, self.solution.problem.n_free
        )

    def descend(self, is_far: bool = False) -> bool:
        """Move towards the solution, halving the step until the penalised loss falls.

        If it `is_far`, more steps will follow, and the next expansion need only be good enough to steer them.
        """
        units = self._rough_units() if is_far else None
        origin, expansion, step = self.beta, self.expansion, self.step
        bar = expansion.loss + self.penalty / 2
        for halving in range(25):
            self.move_to(origin + step / 2**halving, units)
            if self.expansion.loss + self.penalty / 2 <= bar + 1e-12 * abs(bar):
                return True
        self.beta, self.expansion = origin, expansion
        return False

    def refresh_tilt(self) -> tuple[Vector, Matrix]:
        """Also gives half the criterion's profile gradient and Hessian in the family's parameters."""
        inverse = embedded(self.solution.inverse, self.kept)
        sensitivity = self.passes.sensitivity(
            self.family, self._full(self.beta), inverse, self._rough_units()
        )
        tilt, slopes = sensitivity.tilt[self.kept], sensitivity.score_slopes[:, self.kept]
        self.tilt = tilt if self.smoothing.method == "reml" else None
        moves = slopes @ self.solution.inverse
        gradient = sensitivity.gradient + moves @ tilt / 2 - slopes @ self.step
        return gradient, sensitivity.hessian - moves @ slopes.T

    def _full(self, beta: Vector) -> Matrix:
        full = np.zeros(len(self.kept))
        full[self.kept] = beta
        return full.reshape(self.family.n_predictors, -1)

    def record(self, converged: bool) -> Fit:
        family, solution = replace(self.family, positive_curvature=False), self.solution
        coefficients = self._full(solution.coefficients if converged else self.beta)
        information, residuals = self.passes.finish(family, coefficients, self.expansion.gram)
        # A coefficient that is running off to infinity loses its information, or shares it with others.
        free, sizes = self.owners < 0, solution.problem.gram.diagonal()
        loose = np.any((solution.inverse.diagonal() * sizes)[free] > 1e6) or np.any(sizes[free] < 1e-5)
        separated = bool(residuals.n_certain and loose)
        if family.has_classes:
            # With a kernel to do the separating, it is a penalty or a cut point that runs off instead.
            saturated = residuals.n_certain or np.any(sizes[free] < 1e-3)
            running = (saturated and not converged) or family.largest_parameter in family.parameters
            separated = bool(separated or running or not residuals.n_misclassified)
        return Fit(
            design=self.design,
            family=family,
            coefficients=coefficients,
            penalties=np.exp(solution.log_penalties),
            information=information,
            identified=self.kept,
            n=self.n,
            deviance=self.expansion.deviance,
            # Fletcher's (2012) correction to Pearson's statistic.
            pearson=residuals.pearson / max(1 + residuals.skew / self.n, 0.1),
            criterion=self.criterion,
            converged=converged,
            separated=separated,
        )
