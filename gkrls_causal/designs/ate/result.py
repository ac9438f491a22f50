"""The result of `dml_ate`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from gkrls_causal.analyses import export
from gkrls_causal.annotations import Column, Label
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.scores import Repeat, pool
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.policy import Prescribing
from gkrls_causal.designs.ate.targets import retargeted
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.effects import Effects, RatioEstimates, from_solution
from gkrls_causal.inference.scores import Solution, median_rule
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.propensity import count_trimmed

R = TypeVar("R", bound=AIPWScores)


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ATEResult(Prescribing[R]):
    """The result of `dml_ate`: each arm's contrast with the control.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_ate
    >>> result = dml_ate(y, d, X)
    >>> print(result.effect(estimand="att").title)
    DML average effect on the treated (ATT): y
    >>> print(f"{result.effect(subset=X[:, 1] > 0).estimate:.1f}")
    2.0
    >>> print(f"{result.scores().mean():.1f}")
    2.1
    """

    @property
    def n_trimmed(self) -> int:
        """The rows whose propensity was clipped, or that were dropped for it; the median over the repeats."""
        return count_trimmed(self._repeats)

    def effect(
        self,
        *,
        estimand: Literal["ate", "att", "atc", "overlap"] | None = None,
        subset: Column | None = None,
        treated: Label | None = None,
    ) -> "ATEResult[R]":
        """The average effect for another estimand, or in a subset of the rows, without fitting again.

        Another estimand gets the trimming and the warnings that a direct call would have given it. A subset
        keeps the predictions that were learned from all the rows. Kernel balancing weights are found again
        for the new target.

        Parameters
        ----------
        estimand : {"ate", "att", "atc", "overlap"}, optional
            Whose average it is: everybody's, the treated's, the controls', or weighted by e (1 - e) for the
            propensity e. By default it stays as it is.
        subset : array-like of bool, or str, optional
            True for each row of the input to average over, or the name of a covariate of zeros and ones. It
            must be fixed before treatment, and be a function of the covariates.
        treated : label, optional
            With ``estimand="att"`` and three or more arms, the arm to average over.

        Returns
        -------
        ATEResult
            A full result, with its own `scores`, `balance` and `sensitivity`.
        """
        solve = partial(retargeted, self._fit, estimand, subset, treated)
        return self._followed_by(ATEResult[R]._of, solve)

    @keeps_warnings
    def arm_means(self) -> Effects:
        """The target population's mean outcome under each arm, the control first."""
        labels = [str(label) for label in self._repeats[0].scores.arms.labels]
        with threads(self._study.n_jobs):
            solution = pool(self._repeats, AIPWScores.arm_score, self._study.clusters)
        title = f"Mean of {self._study.outcome_name} under each arm"
        notes = [self._fit.report.estimand, *self._fit.notes]
        return from_solution(Effects, self._fit.capped(solution), labels, title, notes)

    @keeps_warnings
    def risk_ratio(self) -> RatioEstimates:
        """Each arm's mean over the control's, for an outcome that is binary, or at least never negative."""
        study = self._study
        if not study.outcome.is_nonnegative:
            raise InputError(
                "y has negative values, so a ratio of its means has no meaning. See arm_means()."
            )
        with threads(study.n_jobs):
            logs = median_rule([_log_ratios(study, each) for each in self._repeats])
        ratios = replace(logs.transform(np.exp(logs.values), np.diag(np.exp(logs.values))), df=self._dfs)
        name = "Risk ratio" if study.outcome.is_binary else "Ratio of means"
        tests = "Tests are against a ratio of 1; tests and intervals use the log scale."
        title = f"{name} of {study.outcome_name}"
        return from_solution(RatioEstimates, ratios, self.terms, title, [tests, *self._fit.notes])

    def balance(self) -> BalanceTable:
        """Balance under the weights that the first repeat puts on each arm's residuals."""
        with threads(self._study.n_jobs):
            return weighted_balance(self._repeats)

    def to_doubleml(self) -> Any:
        """A fitted `doubleml.DoubleMLIRM`, or `DoubleMLAPOS` for several arms, on the same predictions."""
        return export.interactive(self._study, self._repeats)


def weighted_balance(repeats: Sequence[Repeat[AIPWScores]]) -> BalanceTable:
    split, scores, _ = repeats[0]
    is_tilted = scores.estimand == "overlap" or (scores.drop and count_trimmed(repeats))
    more = "" if scores.least_response is None else " over the chance of response, and 0 without an outcome"
    return balance_table(
        split.data,
        lambda block: block[scores.arms.role],
        lambda block: scores.weights(block)[1],
        labels=scores.arms.labels,
        target=scores.tilt if is_tilted else scores.population,
        notes=[f"The weights are {'kernel balancing' if scores.balanced else 'propensity'} weights{more}."],
    )


def _log_ratios(study: Study, repeat: Repeat[AIPWScores]) -> Solution:
    means = solve(repeat.split.data.rows, repeat.scores.arm_score, study.clusters)
    if means.values.min() <= 0:
        raise InputError(
            f"An arm's mean is estimated at {means.values.min():.3g}, so there is no ratio. Events are too "
            "rare in it: report the difference."
        )
    contrasts = np.column_stack([-np.ones(len(means.values) - 1), np.eye(len(means.values) - 1)])
    return means.transform(contrasts @ np.log(means.values), contrasts / means.values)
