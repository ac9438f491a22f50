"""The result of double machine learning, with its diagnostics. Each is worked out only when asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from gkrls_causal.analyses import heterogeneity, sensitivity
from gkrls_causal.analyses.rowwise import SCORE, row_scores
from gkrls_causal.analyses.sensitivity import Sensitivity
from gkrls_causal.annotations import Column, Columns, Label, PerRow, Positions, RowValues
from gkrls_causal.arrays import Indices
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit import fit_scores as diagnostics
from gkrls_causal.crossfit.driver import CrossFit, cross_fit_study
from gkrls_causal.crossfit.folds import FOLD
from gkrls_causal.crossfit.scores import AverageScores, GroupScores, Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import merged, recorded_warnings, warnings_among
from gkrls_causal.inference.effects import CausalResult, Effects, from_solution
from gkrls_causal.inference.scores import median_rule
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_integer, listing
from gkrls_causal.results.table import as_table
from gkrls_causal.results.warned import keeps_warnings

S = TypeVar("S", bound=Scores)
G = TypeVar("G", bound=GroupScores)
Found = TypeVar("Found", bound=Effects)
A = TypeVar("A", bound=AverageScores)


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossFitResult(CausalResult, Generic[S]):
    """Estimates from out-of-fold predictions, pooled over the repeats.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> result = dml_ate(y, d, X)
    >>> print(np.bincount(result.folds))
    [80 80 80 80 80]
    >>> print(list(result.fit_scores().index))
    ['outcome_control', 'outcome_treated', 'propensity']
    """

    _fit: CrossFit[S]

    @classmethod
    def _of(cls, fit: CrossFit[S]) -> Self:
        report, solution = fit.report, fit.capped(median_rule([each.solution for each in fit.repeats]))
        make = partial(cls, n_obs=fit.study.data.n - report.n_dropped, grid=report.grid, _fit=fit)
        return from_solution(make, solution, report.terms, report.title, [report.estimand, *fit.notes])

    def _followed_by(self, make: Callable[[CrossFit[S]], Found], solve: Callable[[], CrossFit[S]]) -> Found:
        """Another result of the same predictions. It keeps the warnings that do not depend on the target."""
        with threads(self._study.n_jobs), recorded_warnings() as raised:
            fit = solve()
        # Weights that were not found again raise no warning, but are as doubtful as they were.
        stale = set(self._fit.target_warnings) - set(fit.target_warnings)
        kept = [warning for warning in warnings_among(self.findings) if warning not in stale]
        found = make(fit)
        return replace(found, findings=merged(kept, raised, found.findings))

    @property
    def _study(self) -> Study:
        return self._fit.study

    @property
    def _repeats(self) -> Sequence[Repeat[S]]:
        return self._fit.repeats

    def balance(self) -> BalanceTable:
        """Covariate balance before and after the weights that the estimator implies, if it implies any."""
        raise InputError("This estimator implies no weights, so it has no balance table. See fit_scores().")

    @property
    def folds(self) -> Indices:
        """Each row's fold, -1 if it was left out; a column for each repeat if there are several."""
        data = self._study.data
        require_memory_rows(data, "folds", "Read the fold column of predictions() instead.")
        labels = np.column_stack([each.split.data.rows.collect([FOLD])[FOLD] for each in self._repeats])
        return data.expand(labels if labels.shape[1] > 1 else labels[:, 0], fill=-1).astype(np.int64)

    @property
    def nuisance(self) -> PerRow:
        """The first repeat's out-of-fold predictions: a frame, or a lazy Dask frame for Dask input."""
        first = self._repeats[0]
        return as_table(first.split.data.table(first.scores.nuisance))

    def predictions(self, repeat: int = 0) -> PerRow:
        """`nuisance` for any repeat, with each row's fold.

        Parameters
        ----------
        repeat : int, default 0
            Which draw of the folds, counted from 0.
        """
        split, scores, _ = self._repeat(repeat)
        return as_table(split.data.table(lambda block: {"fold": block[FOLD], **scores.nuisance(block)}))

    def residuals(self, repeat: int = 0) -> PerRow:
        """Each nuisance's target less its out-of-fold prediction; NaN where the target was not seen.

        Parameters
        ----------
        repeat : int, default 0
            Which draw of the folds, counted from 0.
        """
        split, scores, _ = self._repeat(repeat)
        return as_table(split.data.table(partial(diagnostics.residuals, scores)))

    def fit_scores(self) -> pd.DataFrame:
        """How well each nuisance is predicted out of fold, averaged over the repeats.

        The columns are n_obs, rmse, r_squared, and log_loss for a target of zeros and ones.
        """
        return diagnostics.fit_scores(self._repeats)

    def repeats(self) -> pd.DataFrame:
        """Each repeat's estimate and standard error, for each term."""
        return diagnostics.repeat_table(self._repeats, self.terms)

    def stability(self) -> pd.DataFrame:
        """For each term, the SD of the estimate over the repeats, beside the median standard error."""
        return diagnostics.stability(self._repeats, self.terms)

    def _repeat(self, repeat: int) -> Repeat[S]:
        if check_integer("repeat", repeat, least=0) >= len(self._repeats):
            raise InputError(f"repeat={repeat}, but the {len(self._repeats)} repeats are counted from 0.")
        return self._repeats[repeat]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AverageResult(CrossFitResult[G]):
    """An average effect, with its overlap and its heterogeneity.

    Where there are several terms, the methods that concern one take its name or position as `term`.
    """

    @documented
    def scores(self, *, term: str | int | None = None, repeat: int | None = None) -> RowValues:
        """Each row's doubly robust score, in the order of the input.

        The scores' mean, under any sampling weights, is the estimate, and their spread gives its plain
        standard error. For the ATE, a score is a noisy but unbiased guess at the row's own effect, so you can
        average or regress the scores as you please. For any other estimand it is the estimate plus the row's
        influence on it, and the mean over a group is not that group's effect: use `group_effects`, or take
        the scores of ``effect(estimand="ate")``.

        Parameters
        ----------
        term : str or int, optional
            The one estimate whose scores are wanted, by name or by position. By default all are given.
        repeat : int, optional
            The one repeat to use, counted from 0. By default the scores are averaged over the repeats, and
            centred on the pooled estimate.

        Returns
        -------
        ndarray
            A value for each row, or with several terms a column for each. Rows that were dropped, or that
            are outside a subset, get NaN. For Dask input it is a lazy series or frame.
        """
        repeats = self._repeats if repeat is None else [self._repeat(repeat)]
        chosen = range(len(self.terms)) if term is None else [term_position(self, term)]
        columns = {self.terms[position]: position for position in chosen}
        with threads(self._study.n_jobs):
            data = row_scores(repeats, self.values if repeat is None else repeats[0].solution.values)
            table = data.table(lambda block: {name: block[SCORE][:, j] for name, j in columns.items()})
        found = table[next(iter(columns))] if len(columns) == 1 else table
        return found.to_numpy(copy=True) if data.in_memory else found

    @documented
    def overlap(self, *, bins: int = 20, term: str | int | None = None) -> pd.DataFrame:
        """A histogram of the first repeat's propensities before trimming.

        The columns are low, high, arm, n_obs and share. Shares are weighted, and add up to 1 in each arm.

        Parameters
        ----------
        bins : int, default 20
            The number of equal bins between 0 and 1.
        $term
        """
        return diagnostics.overlap(
            self._study, self._repeats[0], check_integer("bins", bins), term_position(self, term)
        )

    @keeps_warnings
    def group_effects(self, groups: Column, *, term: str | int | None = None) -> Effects:
        """The effect within each group, with a test that all are equal in the footer.

        Parameters
        ----------
        groups : str or array-like
            A covariate's name, or one label for each row of the input. Groups must be fixed before
            treatment, and be covariates or functions of them.
        term : str or int, optional
            The contrast, if there are several arms.
        """
        position = term_position(self, term)
        with threads(self._study.n_jobs):
            found = heterogeneity.group_effects(self._study, self._repeats, groups, position)
        return self._relabelled(found, position)

    @keeps_warnings
    def best_linear_projection(
        self,
        modifiers: Columns | None = None,
        *,
        baseline: Mapping[str, Label] | None = None,
        term: str | int | None = None,
    ) -> Effects:
        """The linear function of the modifiers that best approximates the conditional effect.

        Parameters
        ----------
        modifiers : str, list of str or table, optional
            Names of covariates, or a table with a row for each row of the input. All covariates by default.
            An intercept is added, and a factor is contrasted with its baseline.
        baseline : mapping, optional
            The baseline of each factor, such as ``{"grade": "low"}``. By default the level that sorts first.
        term : str or int, optional
            The contrast, if there are several arms.
        """
        position = term_position(self, term)
        with threads(self._study.n_jobs):
            found = heterogeneity.projection(self._study, self._repeats, modifiers, position, baseline)
        return self._relabelled(found, position)

    def _relabelled(self, found: Effects, term: int) -> Effects:
        """Under this result's estimand."""
        title = f"Effect of {self.terms[term]} on {self._study.outcome_name}, {found.title}"
        return replace(found, title=title, findings=merged([self._fit.report.estimand], found.findings))


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DMLResult(AverageResult[A]):
    """An average effect, with its heterogeneity and its sensitivity to confounding.

    Where there are several terms, the methods that concern one take its name or position as `term`.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> result = dml_ate(y, d, X)
    >>> print(result.group_effects(X[:, 1] > 0).estimate.round(1))
    [2.1 2. ]
    """

    @keeps_warnings
    def sensitivity(
        self,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        null: float = 0.0,
        level: float = 0.95,
        term: str | int | None = None,
    ) -> Sensitivity:
        """Bounds on the effect if a confounder was left out (Chernozhukov et al., "Long story short").

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder would explain.
        cf_d : float
            The share of the Riesz representer's variation that it would explain. In partially linear
            regression, that is its share of the treatment's residual variance.
        rho : float
            The correlation of those two errors; 1 is the worst case.
        null : float
            The effect that the robustness values are measured against.
        level : float
            The level of each one-sided confidence bound.
        term : str or int, optional
            The term, if there are several.
        """
        position = term_position(self, term)
        with threads(self._study.n_jobs):
            elements = sensitivity.elements(self._study, self._repeats, position)
        found = partial(Sensitivity, term=self.terms[position], _df=self._dfs[position], _elements=elements)
        return found(cf_y=cf_y, cf_d=cf_d, rho=rho, null=null, level=level)

    @documented
    def benchmark(self, covariates: Positions, *, term: str | int | None = None) -> pd.Series:
        """How strong a confounder the named covariates are, found by refitting without them.

        Parameters
        ----------
        covariates : str, int or list of either
            The covariates to leave out together, by name or by position.
        $term

        Returns
        -------
        Series
            cf_y, cf_d and rho, on the scale of `sensitivity`; and change, which is how far the estimate
            moves when they are left out.
        """
        position = term_position(self, term)
        if self._repeats[0].scores.is_balanced:
            raise InputError(
                "benchmark() compares two sets of weights, and kernel balancing weights change even when an "
                'irrelevant covariate is left out. Use balancing="propensity".'
            )
        if self._study.n_fitted:
            raise InputError(
                "benchmark() refits the models, which were fitted to more rows than this subset. Call it on "
                "the first result, or fit the subset on its own."
            )
        short = cross_fit_study(self._fit.design, sensitivity.without(self._study, covariates))
        with threads(self._study.n_jobs):
            return sensitivity.benchmark(self._study, self._repeats, short.repeats, position)


def term_position(result: Effects, term: str | int | None) -> int:
    if term is None and len(result.terms) == 1:
        return 0
    if term is None:
        raise InputError(f"There are several terms. Pass term= with one of {listing(result.terms)}.")
    if term in result.terms:
        return result.terms.index(str(term))
    if isinstance(term, int | np.integer) and 0 <= term < len(result.terms):
        return int(term)
    raise InputError(f"term must be one of {listing(result.terms)}, or its position; got {term!r}.")


def study_of(result: CrossFitResult[S]) -> Study:
    return result._fit.study
