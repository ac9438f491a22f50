"""The result of `dml_did`, and its test of trends."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import pinvh
from scipy.special import stdtr

from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.result import CrossFitResult
from gkrls_causal.designs.did.comparisons import Comparisons
from gkrls_causal.designs.did.design import DIDScores, DifferenceInDifferences, warn_of_overlap
from gkrls_causal.designs.did.trends import TrendSensitivity, relative_magnitudes
from gkrls_causal.designs.panel_study import (
    PanelStudy,
)
from gkrls_causal.designs.staggered.group_time import GroupTimeEstimate
from gkrls_causal.designs.staggered.large import MOST_JOINT_TERMS, in_batches
from gkrls_causal.designs.staggered.result import StaggeredResult, pooled, pooled_balance
from gkrls_causal.designs.staggered.variance import BORROWED, GroupTimeTable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note, warnings_among
from gkrls_causal.inference.solution import Solution, wald_tail
from gkrls_causal.inputs.adoption import COHORT, DATED, Adoption
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_number
from gkrls_causal.results.summary import Summarised, Summary
from gkrls_causal.results.table import Table


@documented
@dataclass(frozen=True, eq=False, repr=False)
class PretrendTest(Summarised):
    """The test that every effect before treatment is zero.

    Attributes
    ----------
    statistic : float
        Wald's statistic, or the largest absolute t statistic.
    n_terms : int
        The number of effects that are tested, less any that the others determine.
    p_value : float
        The chance of so large a statistic if trends were parallel.
    method : str
        Which of the two tests it is.
    warnings : tuple of str
        Those of the fit.

    Examples
    --------
    $castle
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
        limit = "A large p-value does not show that trends are parallel: see how wide event_study() is."
        notes = [note("Method", "test", self.method), note("Note", "no_proof", limit), *self.findings]
        return Summary("Test of parallel trends before treatment", [self.tidy()], notes)


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DIDResult(CrossFitResult[DIDScores], StaggeredResult):
    """The result of `dml_did`.

    Its `nuisance` has each row's predicted `untreated_outcome` and its `propensity`. A comparison row is in
    many cells, and shows those of the largest treated cell in its period.

    Examples
    --------
    $castle
    >>> print(f"{result.estimate:.2f}")
    0.02
    >>> result.by_cohort().grid
    {'cohort': [2006, 2007, 2008, 2009, 2010]}
    """

    @property
    def _comparisons(self) -> Comparisons:
        assert isinstance(self._fit.design, DifferenceInDifferences)
        return self._fit.design.comparisons

    @property
    def _adoption(self) -> Adoption:
        return self._comparisons.adoption

    @property
    def _tables(self) -> Sequence[GroupTimeTable]:
        return [each.scores.table for each in self._repeats]

    @property
    def _before(self) -> Finding:
        if self._comparisons.universal:
            words = (
                "Every period is compared with the last before treatment, which therefore has no estimate."
            )
        else:
            words = "Before treatment, each period is compared with the one before it."
        return note("Method", "base_period", words)

    @property
    def _as_called(self) -> tuple[Dataset, int | None]:
        return self._study.data, self._study.n_jobs

    def _fitted_among(self, rows: Mask) -> Sequence[Sequence[GroupTimeEstimate]]:
        assert isinstance(self._fit.design, DifferenceInDifferences)
        design = self._fit.design.among(rows, self._study)
        found = [design.scores(self._study.as_in(x.split), x.split) for x in self._repeats]
        if self._study.data.schema.names:
            assert isinstance(self._study, PanelStudy)
            warn_of_overlap(self._study, found[0])
        return [each.table.cells for each in found]

    def _reference(self, window: tuple[float, float] | None) -> list[float]:
        clock, cohorts = self._adoption.clock, np.unique(self._tables[0].cohorts[self._dated])
        times = np.unique(np.round(clock[cohorts - 1 - self._adoption.anticipation] - clock[cohorts], 9))
        return [x for x in times.tolist() if window is None or window[0] <= x <= window[1]]

    def pretrend_test(self) -> PretrendTest:
        """Test that the effects are zero in all the periods before treatment could be anticipated.

        It is Wald's test of the group-time effects. If the cohorts are too small to estimate the covariance
        of so many, it takes the largest t statistic of the event study, with Sidak's correction.
        """
        table = self._tables[0]
        early = table.periods < table.cohorts - self._adoption.anticipation
        if not early.any():
            raise InputError("A test of trends needs two periods before treatment, and no cohort has them.")
        is_tested, warned = early & ~self._determined(early), warnings_among(self.findings)
        chosen = [x for x in self._cohort_periods()[1] if is_tested[x].any()]
        if (found := self._if_testable(chosen)) is not None:
            df, errors = float(np.min(found.df)), np.sqrt(found.covariance.diagonal())
            t = found.values / errors
            inverse, size = pinvh(found.covariance / np.outer(errors, errors), rtol=1e-10, return_rank=True)
            statistic = float(t @ inverse @ t)
            law = f"Hotelling's distribution with {df:.0f} df" if np.isfinite(df) else "chi-squared"
            method = f"Wald's test of the group-time effects, referred to {law}."
            return PretrendTest(statistic, size, wald_tail(statistic, size, df), method, warned)
        found = self._solve(self._by(self._elapsed, early)[1])
        t = np.abs(found.values) / np.maximum(np.sqrt(found.covariance.diagonal()), 1e-300)
        least = 2 * stdtr(np.minimum(found.df, 1e15), -t).min()
        method = "The event study's largest t statistic, with Sidak's correction, as the cohorts are small."
        return PretrendTest(float(t.max()), len(t), float(1 - (1 - least) ** len(t)), method, warned)

    @documented
    def trend_sensitivity(
        self,
        multiples: float | Sequence[float] = (0, 0.5, 1, 1.5, 2),
        *,
        window: tuple[float, float] | None = None,
        event_time: float | None = None,
        level: float = 0.95,
    ) -> TrendSensitivity:
        """How large a departure from parallel trends, relative to earlier ones, would undo the result.

        These are the relative magnitudes of Rambachan and Roth (2023). From one period to the next, the
        treated may drift from their comparisons by a multiple of their largest such drift before adoption.

        Parameters
        ----------
        multiples : float or sequence of float
            Those to show. 0 is parallel trends, and 1 allows as much as was seen before adoption.
        window : (float, float), optional
            The first and last event times to use. The effect is the mean over its rows under treatment. By
            default all are used, but for the earliest if they rest on a few of the treated units.
        event_time : float, optional
            One time from adoption on, whose effect takes the place of that mean.
        $level

        Returns
        -------
        TrendSensitivity
        """
        level = check_number("level", level, 0.5, 1)
        given = np.atleast_1d(np.asarray(multiples, object))
        if not (sizes := sorted({check_number("multiples", x, 0, 1e6, allow_low=True) for x in given})):
            raise InputError("multiples is empty. Pass at least one, such as 1.")
        table, kept = self._tables[0], self._within(window)
        since = table.periods - table.cohorts
        early, target = since < -self._adoption.anticipation, kept & table.is_treated
        if not (early & self._dated).any():
            raise InputError(
                "Departures are measured between two periods before treatment, and no cohort has two."
            )
        if not (early & kept).any() or not target.any():
            raise InputError(
                "window must hold times both before and under treatment, beside the base period; got "
                f"{window!r}. For the effect at one time, pass event_time=."
            )
        how = (
            "over the rows under treatment"
            if window is None
            else f"up to time {self._elapsed[target].max():g}"
        )
        if event_time is not None:
            times, time = np.unique(self._elapsed[target]), check_number("event_time", event_time, -np.inf)
            target, how = target & (self._elapsed == time), f"at time {time:g}"
            if not target.any():
                raise InputError(
                    f"event_time must be a time under treatment, from {times[0]:g} to {times[-1]:g} here; "
                    f"got {event_time!r}."
                )
        elif window is None:
            target = table.is_treated
        earlier, later = (self._by(since, kept & x)[1] for x in (early, ~early))
        n_thin, said = (
            0 if window is not None else self._count_thin(earlier),
            list(warnings_among(self.findings)),
        )
        if n_thin:
            first = float(self._elapsed[earlier[n_thin]].min())
            words = (
                f"Times before {first:g} rest on so few treated units that their noise would pass for a "
                "drift, so they are left out. window= sets the times."
            )
            earlier, said = earlier[n_thin:], [caveat("Method", "thin_times", words, first=first), *said]
        with threads(self._study.n_jobs):
            problem = relative_magnitudes(
                table, self._solve, target, earlier, later, self._comparisons.universal, level
            )
            return TrendSensitivity.of(problem, sizes, level, self._title(how), said)

    def _count_thin(self, earlier: Sequence[Indices]) -> int:
        """The first times that have too few treated clusters for a variance, and under half of the most."""
        table = self._tables[0]
        rows = (np.concatenate([table.cells[x].cell.treated for x in cells]) for cells in earlier)
        counts = np.array([table.count_clusters(x) for x in rows])
        return int(np.argmax(counts >= min(thresholds.CLUSTERS_FOR_A_VARIANCE, counts.max() / 2)))

    def _if_testable(self, chosen: Sequence[Indices]) -> Solution | None:
        """The effects, if there are enough clusters to estimate the covariance of so many."""
        enough = thresholds.DF_PER_TESTED_TERM * len(chosen)
        if min(self._study.clusters.counts, default=self.n_obs) < enough or len(chosen) > MOST_JOINT_TERMS:
            return None
        for found in in_batches(self._solve, chosen):
            if (
                BORROWED in found.findings
                or np.min(found.df) < enough
                or not found.covariance.diagonal().all()
            ):
                return None
        return found if len(found.values) == len(chosen) else self._solve(chosen)

    def _determined(self, early: Mask) -> Mask:
        """Cohorts that have next to nobody else to compare with give one contrast fewer than their number."""
        table, block = self._tables[0], self._adoption.panel.block
        found = np.zeros(len(early), bool)
        if self._comparisons.universal or self._comparisons.never_only:
            return found
        for period in np.unique(table.periods[early]):
            *others, last = np.flatnonzero(early & (table.periods == period)).tolist()
            rows = table.cells[last].cell.comparison
            outside = rows[~(np.isin(block[COHORT][rows], table.cohorts[others]) & block[DATED][rows])]
            found[last] = bool(others) and table.count_clusters(outside) < thresholds.CLUSTERS_FOR_A_VARIANCE
        return found

    def balance(self) -> BalanceTable:
        """Balance between the treated and their comparisons, over all treated cells of the first repeat."""
        with threads(self._study.n_jobs):
            data = pooled(self._study.as_in(self._repeats[0].split).data, self._tables[0])
            return pooled_balance(data, "Each cohort and period counts by its treated rows.")
