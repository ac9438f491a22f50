"""Classic KRLS's covariates, and the choice of its penalty and bandwidths."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from gkrls_causal.annotations import Baselines
from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.progress import progress
from gkrls_causal.compute.rows import Block
from gkrls_causal.engine.solvers.spectrum import Spectrum, golden_section, interpolated
from gkrls_causal.engine.terms.base import Variable
from gkrls_causal.engine.terms.kernel import Inputs
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import check_choice, check_flag, check_integer, check_number
from gkrls_causal.kernels.gaussian import kernel_product
from gkrls_causal.kernels.scaling import Moments, Scaling, standardize
from gkrls_causal.kernels.sketches import nystrom
from gkrls_causal.models.fitting.builder import Variables
from gkrls_causal.models.formula.aliases import reveal
from gkrls_causal.models.formula.expressions import Evaluator
from gkrls_causal.models.formula.layout import Layout
from gkrls_causal.models.formula.specs import Code

_BANDWIDTH_FACTORS = 2.0 ** np.arange(-3, 6)
_GRID_SIZE = 30
_AT_BOUND, _FURTHER, _LEAST_PENALTY = 1.02, 1000, 1e-10
_IMPORTANCES = ("effect", "squared_effect")


@dataclass(frozen=True)
class RidgeProblem:
    """Standardised covariates, a centred outcome, and the landmarks of a sketch if there is one."""

    points: Matrix
    y: Vector
    weights: Vector
    owners: Indices
    landmarks: Matrix | None
    truncation: float | None
    clusters: Indices | None = None
    """If given, they are held out whole, since a row would be predicted by its cluster's shared noise."""

    def lengths(self, bandwidth: float | Vector) -> Vector:
        return np.asarray(np.sqrt(np.broadcast_to(bandwidth, self.owners.max() + 1))[self.owners])

    def spectrum(self, bandwidth: float | Vector) -> Spectrum:
        lengths = self.lengths(bandwidth)
        data = self.points / lengths, self.y, self.weights, self.truncation
        if self.landmarks is None:
            return Spectrum.exact(*data)
        return Spectrum.sketched(*data, nystrom(self.landmarks / lengths))

    def held_out_errors(
        self, held: Mask, bandwidth: float | Vector, penalties: Callable[[Spectrum], Iterable[float]]
    ) -> Vector:
        """The error on the rows `held` of fits to the others, at the penalties `penalties(spectrum)`."""
        shift = np.average(self.y[~held], weights=self.weights[~held])
        rest = replace(self, points=self.points[~held], y=self.y[~held] - shift, weights=self.weights[~held])
        spectrum = rest.spectrum(bandwidth)
        centres, whitener = spectrum.sketch
        coefficients = np.column_stack([spectrum.coefficients(penalty) for penalty in penalties(spectrum)])
        predicted = kernel_product(
            self.points[held] / self.lengths(bandwidth), centres, whitener @ coefficients
        )
        return np.asarray(np.average((predicted + shift - self.y[held, None]) ** 2, 0, self.weights[held]))

    def slopes(self, bandwidth: float, spectrum: Spectrum, penalty: float) -> Matrix:
        """The fit's derivative in each standardised column, at each row."""
        points, (centres, whitener) = self.points / np.sqrt(bandwidth), spectrum.sketch
        dual = whitener @ spectrum.coefficients(penalty)
        sums = kernel_product(points, centres, np.column_stack([dual, dual[:, None] * centres]))
        return np.asarray(2 * (sums[:, 1:] - points * sums[:, :1]) / np.sqrt(bandwidth))


@dataclass(frozen=True)
class Tuning:
    """The options of `krls` that choose penalty and bandwidth."""

    penalty: float | None
    method: str
    penalty_bounds: tuple[float, float] | None
    tolerance: float
    penalty_grid: ArrayLike | None
    n_folds: int
    n_repeats: int
    stratify: bool
    one_se: bool
    tune_bandwidth: bool | ArrayLike
    ard: str | None
    ard_power: float
    ard_cap: float
    seed: int
    goes_lower: bool
    """Whether a search that ends at the bottom of R's range goes on below it."""

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("loo", "gcv", "cv"))
        check_number("tolerance", self.tolerance)
        check_integer("n_folds", self.n_folds, least=2)
        check_integer("n_repeats", self.n_repeats)
        check_flag("stratify", self.stratify)
        check_number("ard_power", self.ard_power, allow_low=True)
        check_number("ard_cap", self.ard_cap, 1, allow_low=True)
        if self.penalty is not None:
            check_number("penalty", self.penalty)
        if self.ard is not None:
            check_choice("ard", self.ard, (*_IMPORTANCES, "tuned"))
        if (check_flag("one_se", self.one_se) or self.penalty_grid is not None) and self.method != "cv":
            raise InputError("one_se and penalty_grid apply to method='cv' only.")
        if self.penalty_bounds is not None:
            bounds = _positive("penalty_bounds", self.penalty_bounds)
            if len(bounds) != 2 or bounds[0] >= bounds[1]:
                raise InputError(f"penalty_bounds must be (low, high); got {self.penalty_bounds!r}.")

    def choose_bandwidth(self, problem: RidgeProblem, anchor: float | Vector) -> float | Vector:
        tuned = not isinstance(self.tune_bandwidth, bool | np.bool_) or bool(self.tune_bandwidth)
        if self.ard is not None and np.ndim(anchor):
            raise InputError("ard sets a bandwidth for each covariate, so bandwidth must be a single one.")
        shape: float | Vector = 1.0 if self.ard is None else self._relevance_shape(problem, float(anchor))
        if not tuned:
            return anchor * shape
        candidates: list[float | Vector]
        if isinstance(self.tune_bandwidth, bool | np.bool_):
            candidates = [anchor * factor * shape for factor in _BANDWIDTH_FACTORS]
        else:
            candidates = [each * shape for each in np.sort(_positive("tune_bandwidth", self.tune_bandwidth))]
        return candidates[_smoothest_within_one_se(self._errors(problem, candidates))]

    def choose_penalty(
        self, problem: RidgeProblem, bandwidth: float | Vector, spectrum: Spectrum
    ) -> tuple[float, bool]:
        """Also says whether it is the least that was searched."""
        penalty, low = self._search(problem, bandwidth, spectrum), self.bounds(spectrum)[0]
        is_least = self.penalty is None and penalty < _AT_BOUND * low
        if is_least and self.goes_lower and self.penalty_bounds is None and self.penalty_grid is None:
            lower = replace(self, penalty_bounds=(max(low / _FURTHER, _LEAST_PENALTY), _AT_BOUND * low))
            return lower.choose_penalty(problem, bandwidth, spectrum)
        return penalty, is_least

    def _search(self, problem: RidgeProblem, bandwidth: float | Vector, spectrum: Spectrum) -> float:
        if self.penalty is not None or (self.method != "cv" and problem.clusters is None):
            return self._closed_form(spectrum)
        if self.penalty_grid is None:
            grid = np.geomspace(*self.bounds(spectrum), _GRID_SIZE)
        else:
            grid = np.sort(_positive("penalty_grid", self.penalty_grid))
        errors = np.array(
            [problem.held_out_errors(held, bandwidth, lambda _: grid) for held in self._folds(problem)]
        )
        return float(grid[_smoothest_within_one_se(errors) if self.one_se else errors.mean(axis=0).argmin()])

    def bounds(self, spectrum: Spectrum) -> tuple[float, float]:
        return spectrum.bracket() if self.penalty_bounds is None else self.penalty_bounds

    def _closed_form(self, spectrum: Spectrum) -> float:
        if self.penalty is not None:
            return float(self.penalty)
        # The tolerance is on R's scales: LOO as a sum and GCV as a mean, of the standardised outcome.
        n, variance = len(spectrum.response), np.sum(spectrum.response**2) / (len(spectrum.response) - 1)
        criterion, unit = (
            (spectrum.gcv, variance) if self.method == "gcv" else (spectrum.leave_one_out, variance / n)
        )
        low, high = self.bounds(spectrum)
        return golden_section(interpolated(criterion, low, high), low, high, self.tolerance * unit)

    def _errors(self, problem: RidgeProblem, bandwidths: Sequence[float | Vector]) -> Matrix:
        """Held-out errors, with a row for each fold and a column for each bandwidth."""
        return np.array(
            [
                [
                    problem.held_out_errors(held, each, lambda s: [self._closed_form(s)])[0]
                    for each in bandwidths
                ]
                for held in self._folds(problem)
            ]
        )

    def _folds(self, problem: RidgeProblem) -> Iterator[Mask]:
        """Stratified folds deal out each run of n_folds neighbouring outcomes, or clusters, at random."""
        y, units = problem.y, np.arange(len(problem.y))
        if problem.clusters is not None:
            units = np.unique(problem.clusters, return_inverse=True)[1]
            y = np.bincount(units, y) / np.bincount(units)
        elif len(y) < 2 * self.n_folds:
            raise InputError(
                f"n_folds={self.n_folds} needs at least {2 * self.n_folds} rows; there are {len(y)}."
            )
        rng, folds = np.random.default_rng(self.seed), []
        for _ in range(self.n_repeats):
            order = np.lexsort([rng.random(len(y)), y if self.stratify else np.zeros(len(y))])
            labels = np.empty(len(y), int)
            labels[order] = (
                rng.random((len(y) // self.n_folds + 1, self.n_folds)).argsort(axis=1).ravel()[: len(y)]
            )
            folds += [labels[units] == fold for fold in np.unique(labels)]
        return progress(iter(folds), len(folds), "folds")

    def _relevance_shape(self, problem: RidgeProblem, anchor: float) -> Vector:
        """Each covariate's bandwidth over the anchor's: (median importance / its own)^power, capped."""
        spectrum = problem.spectrum(anchor)
        slopes = problem.slopes(anchor, spectrum, self._closed_form(spectrum))
        by_column = {"effect": np.abs(slopes.mean(axis=0)), "squared_effect": np.mean(slopes**2, axis=0)}

        def shape(kind: str, power: float) -> Vector:
            importance = np.maximum(np.bincount(problem.owners, by_column[kind]), 1e-100)
            return np.asarray(
                np.clip((np.median(importance) / importance) ** power, 1 / self.ard_cap, self.ard_cap)
            )

        if self.ard != "tuned":
            return shape(str(self.ard), self.ard_power)
        shapes = [shape("effect", 0), *(shape(*pair) for pair in product(_IMPORTANCES, (0.5, 1, 2)))]
        return shapes[int(self._errors(problem, [anchor * each for each in shapes]).mean(axis=0).argmin())]


def _positive(name: str, values: ArrayLike) -> Vector:
    if np.ndim(values) != 1 or np.size(values) == 0:
        raise InputError(f"{name} must be a list of positive numbers; got {values!r}.")
    return np.array([check_number(name, value) for value in np.array(values, object)])


def _smoothest_within_one_se(errors: Matrix) -> int:
    """The last column whose mean error is within one standard error of the best."""
    means = errors.mean(axis=0)
    bar = means.min() + errors[:, means.argmin()].std(ddof=1) / np.sqrt(len(errors))
    return int(np.flatnonzero(means <= bar)[-1])


def kernel_inputs(layout: Layout, data: Dataset, indicators: list[str]) -> Inputs:
    of = Variables(data)
    variables = []
    for term in layout.terms:
        if term.kind == "formula":
            assert isinstance(term.columns[0], Code)
            variables += _formula_variables(term.columns[0], data, layout.baselines)
        elif term.kind in ("linear", "kernel") and not term.options:
            variables += [of(column) for column in term.columns]
        else:
            raise InputError(
                f"krls puts all covariates in one kernel, so it takes no {term.kind}(). Use gkrls."
            )
    if not variables:
        raise InputError("The formula has no covariates.")
    return Inputs([*variables, *map(of, indicators)], of.shares)


def _formula_variables(code: Code, data: Dataset, baselines: Baselines) -> list[Variable]:
    evaluator = Evaluator(code, code.text, data, baselines)
    return [
        Variable(
            reveal(name, code.columns),
            frozenset(column for alias, column in code.columns.items() if alias in name),
            compute=partial(_column, evaluator, position),
        )
        for position, name in enumerate(evaluator.names)
        if name != "Intercept"
    ]


def _column(evaluator: Evaluator, position: int, block: Block) -> Vector:
    return np.asarray(evaluator.matrix(block), dtype=float)[:, position]


def treatment_scaling(inputs: Inputs, spread: Moments) -> Scaling:
    """Unit variances, with each factor's first level left out, as R's model matrix leaves it."""
    scaling = standardize(spread, "scaled")
    factors = [j for j, variable in enumerate(inputs.variables) if variable.levels is not None]
    scaling.matrix[np.searchsorted(inputs.owners, factors)] = 0
    return scaling
