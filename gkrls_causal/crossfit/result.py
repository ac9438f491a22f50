"""The result of double machine learning, with its fit_scores. Each is worked out only when asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from gkrls_causal.annotations import PerRow, RowValues
from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit import fit_scores
from gkrls_causal.crossfit.causal import CausalResult, averaged
from gkrls_causal.crossfit.driver import CrossFit
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import merged, recorded_warnings, warnings_among
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_integer, listing

S = TypeVar("S", bound=Scores)
_SCORE = Role("score of the row")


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
        report, solution = fit.report, fit.capped(fit.study.pool([each.solution for each in fit.repeats]))
        make = partial(cls, n_obs=fit.study.data.n - report.n_dropped, grid=report.grid, _fit=fit)
        return from_solution(
            make, solution, report.terms, report.title, [fit.estimand, *fit.findings], report.limits
        )

    def _with_weak_terms(
        self, found: Effects, strengths: Mapping[int, float], repeats: Sequence[Influence]
    ) -> Effects:
        """Groups or a projection, given each repeat's influence for the terms whose instrument is weak."""
        return found

    def _refitted(self, solve: Callable[[], CrossFit[S]]) -> Self:
        """Another result of the same predictions. It keeps the warnings that do not depend on the target."""
        with threads(self._study.n_jobs), recorded_warnings() as raised:
            found = self._of(solve())
        kept = [warning for warning in warnings_among(self.findings) if warning not in self._fit.findings]
        return replace(found, findings=merged(kept, raised, found.findings))

    @property
    def _study(self) -> Study:
        return self._fit.study

    @property
    def _repeats(self) -> Sequence[Repeat[S]]:
        return self._fit.repeats

    @property
    def _influences(self) -> tuple[Dataset, Sequence[Influence]]:
        return self._repeats[0].split.data, [each.influence for each in self._repeats]

    @property
    def _index(self) -> pd.Index | None:
        return self._study.index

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
        return self._per_row(first.split.data.table(first.scores.nuisance))

    def predictions(self, repeat: int = 0) -> PerRow:
        """`nuisance` for any repeat, with each row's fold.

        Parameters
        ----------
        repeat : int, default 0
            Which draw of the folds, counted from 0.
        """
        found = self._repeat(repeat)
        split, scores = found.split, found.scores
        return self._per_row(split.data.table(lambda block: {"fold": block[FOLD], **scores.nuisance(block)}))

    def residuals(self, repeat: int = 0) -> PerRow:
        """Each nuisance's target less its out-of-fold prediction; NaN where the target was not seen.

        Parameters
        ----------
        repeat : int, default 0
            Which draw of the folds, counted from 0.
        """
        found = self._repeat(repeat)
        split, scores = found.split, found.scores
        return self._per_row(split.data.table(partial(fit_scores.residuals, scores)))

    def fit_scores(self) -> pd.DataFrame:
        """How well each nuisance is predicted out of fold, averaged over the repeats.

        The columns are n_obs, rmse, r_squared, and log_loss for a target of zeros and ones.
        """
        return fit_scores.fit_scores(self._repeats)

    def repeats(self) -> pd.DataFrame:
        """Each repeat's estimate and standard error, for each term."""
        return fit_scores.repeat_table(self._repeats, self.labels)

    def stability(self) -> pd.DataFrame:
        """For each term, the SD of the estimate over the repeats, beside the median standard error."""
        return fit_scores.stability(self._repeats, self.labels)

    def _repeat(self, repeat: int) -> Repeat[S]:
        if check_integer("repeat", repeat, least=0) >= len(self._repeats):
            raise InputError(f"repeat={repeat}, but the {len(self._repeats)} repeats are counted from 0.")
        return self._repeats[repeat]

    @documented
    def scores(self, *, term: str | int | None = None, repeat: int | None = None) -> RowValues:
        """Each row's score, in the order of the input.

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
        values = self.values if repeat is None else repeats[0].solution.values
        with threads(self._study.n_jobs):
            data = _row_scores(repeats, values)
            columns = {self.labels[position]: position for position in chosen}
            table = data.table(lambda block: {name: block[_SCORE][:, j] for name, j in columns.items()})
        found = table[next(iter(columns))] if len(columns) == 1 else table
        return found.to_numpy(copy=True) if data.in_memory else found


def _row_scores(repeats: Sequence[Repeat[Scores]], estimate: Vector) -> Dataset:
    """The rows with `_SCORE`, whose weighted mean is `estimate`. It is NaN in rows that trimming dropped."""
    data, found = repeats[0].split.data, []
    for each in repeats:
        rows, used = each.split.data.rows, each.scores.weights.used
        found.append(
            (rows, partial(_scaled, each.influence.parts, used, rows.sum(partial(_weight_of, used))))
        )

    def scores(block: Block) -> Block:
        parts, used = block[_SCORE][:, :-1], block[_SCORE][:, -1:]
        return {_SCORE: np.where(used > 0, estimate + parts, np.nan)}

    return averaged(data, found, _SCORE).assign(scores)


def _weight_of(used: Callable[[Block], Mask], block: Block) -> float:
    return float(block[WEIGHT] @ used(block))


def _scaled(
    parts: Callable[[Block], Matrix], used: Callable[[Block], Mask], size: float, block: Block
) -> Matrix:
    """Each row's influence per unit of weight, and then whether it was used."""
    return np.column_stack([parts(block) * (size * used(block) / block[WEIGHT])[:, None], used(block)])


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
