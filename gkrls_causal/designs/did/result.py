"""The result of `dml_did`, and its test of parallel trends before treatment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.result import CrossFitResult
from gkrls_causal.designs.did.design import CellScores, GroupTime
from gkrls_causal.designs.did.plan import Comparisons
from gkrls_causal.designs.staggered.balance import pooled, pooled_balance
from gkrls_causal.designs.staggered.result import StaggeredResult
from gkrls_causal.designs.staggered.variance import CellTable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, merged, warnings_among
from gkrls_causal.inference.solution import wald_p_value
from gkrls_causal.inputs.adoption import Adoption
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Table

# A Wald test needs this many degrees of freedom for each term, to estimate their covariance.
_DF_PER_TERM = 3


@dataclass(frozen=True, eq=False, repr=False)
class PretrendTest(Summarised):
    """The test that every effect before treatment is zero.

    Attributes
    ----------
    statistic : float
        Wald's statistic, or the largest absolute t statistic.
    n_terms : int
        The number of effects that are tested.
    p_value : float
        The chance of so large a statistic if trends were parallel.
    method : str
        Which of the two tests it is.
    warnings : tuple of str
        Those of the fit.

    Examples
    --------
    >>> import causaldata
    >>> from gkrls_causal import dml_did
    >>> states = causaldata.castle.load_pandas().data.eval("law = post > 0")
    >>> result = dml_did("l_homicide", "law", unit="sid", time="year", data=states)
    >>> print(f"{result.pretrend_test().p_value:.2f}")
    0.21
    """

    statistic: float
    n_terms: int
    p_value: float
    method: str
    findings: tuple[Finding, ...]

    def tidy(self) -> pd.DataFrame:
        """One row, with the columns statistic, n_terms and p_value."""
        return Table({"statistic": [self.statistic], "n_terms": [self.n_terms], "p_value": [self.p_value]})

    def summary(self) -> Summary:
        """The table with its heading and footer."""
        caveat = "A large p-value does not show that trends are parallel: see how wide event_study() is."
        notes = merged([self.method, caveat], self.findings)
        return Summary("Test of parallel trends before treatment", [self.tidy()], notes)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DIDResult(CrossFitResult[CellScores], StaggeredResult):
    """The result of `dml_did`.

    Its `nuisance` has each row's predicted `untreated_outcome` and its `propensity`. A comparison row is in
    many cells, and shows those of the largest treated cell in its period.

    Examples
    --------
    >>> import causaldata
    >>> from gkrls_causal import dml_did
    >>> states = causaldata.castle.load_pandas().data.eval("law = post > 0")
    >>> result = dml_did("l_homicide", "law", unit="sid", time="year", data=states)
    >>> print(f"{result.estimate:.2f}")
    0.02
    >>> result.by_cohort().grid
    {'cohort': [2006, 2007, 2008, 2009, 2010]}
    """

    @property
    def _comparisons(self) -> Comparisons:
        assert isinstance(self._fit.design, GroupTime)
        return self._fit.design.comparisons

    @property
    def _adoption(self) -> Adoption:
        return self._comparisons.adoption

    @property
    def _tables(self) -> Sequence[CellTable]:
        return [each.scores.table for each in self._repeats]

    @property
    def _before(self) -> str:
        if self._comparisons.universal:
            return "Every period is compared with the last before treatment, which is therefore not shown."
        return "Before treatment, each period is compared with the one before it."

    def pretrend_test(self) -> PretrendTest:
        """Test that the effects are zero in all the periods before treatment could be anticipated.

        It is Wald's test of the group-time effects. If the cohorts are too small to estimate the covariance
        of so many, it takes the largest t statistic of the event study, with Sidak's correction.
        """
        table = self._tables[0]
        early = table.periods < table.cohorts - self._adoption.anticipation
        if not early.any():
            raise InputError("A test of trends needs two periods before treatment, and no cohort has them.")
        chosen = self._cohort_periods()[1]
        found = self._solve(chosen[(chosen & early).any(axis=1)])
        df, size, errors = float(np.min(found.df)), len(found.values), np.sqrt(found.covariance.diagonal())
        n_clusters = min(self._study.clusters.counts, default=self.n_obs)
        if found.method != "borrowed" and min(df, n_clusters) >= _DF_PER_TERM * size and errors.all():
            t = found.values / errors
            statistic = t @ np.linalg.pinv(found.covariance / np.outer(errors, errors)) @ t
            p_value = wald_p_value(found.values, found.covariance, df)
            method = "This is Wald's test of the group-time effects, referred to " + (
                f"Hotelling's distribution with {df:.0f} degrees of freedom, since small cohorts make their "
                "covariance uncertain."
                if np.isfinite(df)
                else "the chi-squared distribution."
            )
            return PretrendTest(float(statistic), size, p_value, method, warnings_among(self.findings))
        found = self._solve((np.unique(self._elapsed[early])[:, None] == self._elapsed) & early)
        t = np.abs(found.values) / np.maximum(np.sqrt(found.covariance.diagonal()), 1e-300)
        least = 2 * stdtr(np.minimum(found.df, 1e15), -t).min()
        method = (
            "The cohorts are too small for Wald's test, so this is the largest t statistic of the event "
            "study, with Sidak's correction."
        )
        return PretrendTest(
            float(t.max()), len(t), float(1 - (1 - least) ** len(t)), method, warnings_among(self.findings)
        )

    def balance(self) -> BalanceTable:
        """Balance between the treated and their comparisons, over all treated cells of the first repeat."""
        with threads(self._study.n_jobs):
            data = pooled(self._study.data, self._tables[0])
            return pooled_balance(data, "Each cohort and period counts by its treated rows.")
