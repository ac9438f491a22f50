"""The result of `dml_survival`, and its curves: the estimator's own score, solved at several times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Literal, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from gkrls_causal.analyses.heterogeneity import GROUP, read_groups
from gkrls_causal.analyses.scales import GroupEffects, Means, Outcome
from gkrls_causal.annotations import Axes, Column, Columns, Label, RowValues
from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import ROW, Block, Role, join_blocks, length
from gkrls_causal.compute.rows import subset as rows_of
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.driver import CrossFit
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.designs.ate.result import ATEResult
from gkrls_causal.designs.survival.design import lifetimes_of
from gkrls_causal.designs.survival.followup import FollowUp, warn_of_thin_groups
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import merged, note, warn
from gkrls_causal.inference.effects import RISKS, Effects, from_solution
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_flag, listing
from gkrls_causal.results.summary import Summary, format_point
from gkrls_causal.results.table import Table
from gkrls_causal.results.warned import keeps_warnings
from gkrls_causal.weights.aipw import AIPWScores

_OFFSET, _LOADING = Role("offset of each curve"), Role("loading of each curve")
_N_TIMES, _MOST_TIMES = 20, 200
_ROUNDING = 1e-9
_BAND = note("Intervals", "band", "Each is for its own time. The band covers all the rows at once.")


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalCurves(Effects):
    """Each arm's chance of surviving past each time, or its difference from the control's.

    The times are the grid variable `time`.

    Attributes
    ----------
    at_risk : ndarray
        For each term, the rows that were still followed then. A difference counts its smaller arm.
    is_difference : bool
        Whether the terms are differences between arms.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_survival
    >>> time, end = rng.exponential(1 + d), rng.uniform(0, 6, size=400)
    >>> result = dml_survival(np.minimum(time, end), time <= end, d, horizon=2)
    >>> print(result.curves([1, 2]).estimate.round(2))
    [0.31 0.12 0.56 0.4 ]
    """

    at_risk: Indices
    is_difference: bool
    _sizes: Vector
    """Each term's effective rows. It is infinite where intervals are to be symmetric."""

    def _skewed(self, high: Vector | float) -> tuple[Vector, Vector]:
        """Wilson's limits, given Wald's: a chance's variance is taken at the limit, not at the estimate."""
        margin = high - self.values
        pull = np.divide(margin, self._errors, out=0 * margin, where=self._errors > 0) ** 2 / self._sizes
        shift = pull * (0.5 - self.values)
        spread = np.sqrt(shift**2 + (1 + pull) * margin**2)
        ends = self.values + (shift + np.outer([-1, 1], spread)) / (1 + pull)
        low, high = np.clip(ends, -1 if self.is_difference else 0, 1)
        return low, high

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        columns = super()._intervals(level)
        return columns | dict(zip(("conf_low", "conf_high"), self._skewed(columns["conf_high"]), strict=True))

    def simultaneous_conf_int(
        self, level: float | None = None, *, n_draws: int = 20_000, random_state: int | None = 0
    ) -> tuple[Vector | float, Vector | float]:
        if np.count_nonzero(self._errors) < 2:
            return self.conf_int(level)
        return self._skewed(
            super().simultaneous_conf_int(level, n_draws=n_draws, random_state=random_state)[1]
        )

    simultaneous_conf_int.__doc__ = Effects.simultaneous_conf_int.__doc__

    @documented
    def tidy(self, level: float | None = None) -> Table:
        """The usual columns, then time, at_risk, and the simultaneous band as band_low and band_high.

        The band covers every term at once.

        Parameters
        ----------
        $level
        """
        table = super().tidy(level)
        table["at_risk"] = self.at_risk
        table["band_low"], table["band_high"] = self.simultaneous_conf_int(level)
        return table

    @documented
    def summary(self, level: float | None = None, *, digits: int | None = None) -> Summary:
        """The curves with their intervals and band, as text that a notebook shows as HTML.

        Parameters
        ----------
        $level
        digits : int, optional
            The number of decimal places. By default numbers have four significant digits.
        """
        table = self.tidy(level).drop(columns=["statistic", "p_value"])
        table["time"] = [format_point(x) for x in table["time"]]
        first = ["term", "time", "at_risk"]
        table = table[[*first, *table.columns.drop(first)]]
        return Summary(
            self.title, [table], merged([self._interval_note(level), _BAND], self.findings), digits
        )

    @documented
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each curve with its pointwise intervals, inside the simultaneous band.

        Parameters
        ----------
        $ax
        """
        from gkrls_causal.results.plots import draw_lifetimes

        return draw_lifetimes(self, self.is_difference, ax)


def survival_curves(fit: CrossFit[AIPWScores], given: ArrayLike | None, difference: bool) -> SurvivalCurves:
    arms = fit.repeats[0].scores.arms
    times = _read_times(given, lifetimes_of(fit.repeats[0].split).grid.horizon)
    follow_up = FollowUp.of(fit.study.data.rows.collect(), arms)
    at_risk, own = follow_up.at_risk(times), np.eye(len(arms))
    reported = np.kron(own[1:] - own[0] if difference else own, np.eye(len(times)))
    clusters = replace(fit.study.clusters, pseudo_events=None)
    is_few = np.minimum(follow_up.failed(times), at_risk) < thresholds.FEW
    scarce = (is_few & (times > 0) & clusters.corrects).ravel()
    solutions, sizes = zip(*(_solve(x, times, clusters, reported, scarce) for x in fit.repeats), strict=True)
    solution = fit.capped(fit.study.pool(solutions))
    notes = [fit.estimand, *(x for x in fit.findings if x.code != "horizon")]
    if scarce.any():
        message = (
            f"Where under {thresholds.FEW} events or rows inform an arm, they allow for a few more events."
        )
        notes.append(note("Intervals", "pseudo_events", message))
    if difference:
        terms, at_risk = arms.terms, np.minimum(at_risk[1:], at_risk[0])
    else:
        terms, raw = tuple(f"{arms.title} = {label}" for label in arms.labels), solution.values
        falling = [isotonic_regression(x, increasing=False).x for x in raw.reshape(len(arms), -1)]
        solution = replace(solution, values=np.clip(np.concatenate(falling), 0, 1))
        if (moved := np.abs(solution.values - raw).max()) > _ROUNDING:
            message = f"Estimates were moved by up to {moved:.2g} to make each curve fall from 1 to 0."
            notes.append(note("Method", "monotone_curves", message, moved=moved))
    is_skewed = clusters.corrects and not difference
    make = partial(
        SurvivalCurves,
        grid={"time": np.tile(times, len(terms)).tolist()},
        at_risk=at_risk.ravel(),
        is_difference=difference,
        _sizes=np.median(sizes, axis=0) if is_skewed else np.full(at_risk.size, np.inf),
    )
    title = "Difference in the chance of surviving" if difference else "Chance of surviving under each arm"
    return from_solution(make, solution, [x for x in terms for _ in times], title, notes)


def _read_times(given: ArrayLike | None, horizon: float) -> Vector:
    if given is None:
        return np.linspace(0, horizon, _N_TIMES + 1)[1:]
    times = np.atleast_1d(given)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not 0 < len(times) <= _MOST_TIMES:
        raise InputError(f"times must be from 1 to {_MOST_TIMES} numbers; got {listing(times.ravel(), 3)}.")
    if len(outside := times[~((times >= 0) & (times <= horizon))]):
        raise InputError(
            f"times must lie between 0 and the horizon, {horizon:g}; found {listing(outside, 3)}. For later "
            "times, fit again with a later horizon."
        )
    return np.unique(times).astype(float)


def _solve(
    repeat: Repeat[AIPWScores], times: Vector, clusters: Clustering, reported: Matrix, scarce: Mask
) -> tuple[Solution, Vector]:
    """Also gives the effective rows behind each arm's points."""
    scores, lifetimes = repeat.scores, lifetimes_of(repeat.split)
    functional, columns = lifetimes.grid.heights(times)

    def terms(block: Block) -> Block:
        fitted, residual = (x[..., columns] for x in lifetimes.read(functional, block))
        score = scores.arm_score(block)
        loading = score.columns(score.loading)[:, :, None]
        offset = -score.columns(score.slope)[:, :, None] * fitted + loading * residual[:, None]
        return {_OFFSET: offset.reshape(length(block), -1), _LOADING: loading[:, :, 0].repeat(len(times), 1)}

    def score(block: Block) -> LinearScore:
        return LinearScore(-scores.riesz(block)[0], block[_OFFSET], loading=block[_LOADING])

    rows = repeat.split.data.rows.assign(terms)
    solution, root = solve(rows, score, clusters, reported), Root.find(rows, score)
    # What one event adds to a variance, if it falls on the rows in proportion to their weights.
    unit = rows.sum(lambda x: np.sum(root.leverage(x, of_outcome=True) * root.loadings(x) ** 2, axis=0))
    # Unlike an outcome's pseudo-events, these differ by time, and each time's are its own.
    further = reported * (thresholds.PSEUDO_EVENTS * unit * scarce) @ reported.T
    # With n equal weights, unit is 1 / n^2.
    return replace(solution, covariance=solution.covariance + further), unit**-0.5


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalResult(ATEResult[AIPWScores]):
    """The result of `dml_survival`: each arm's contrast with the control, at the horizon.

    It has the methods of `ATEResult`. Their outcome is the time up to the horizon, or survival past it.

    Examples
    --------
    $study
    >>> from gkrls_causal import dml_survival
    >>> time, end = rng.exponential(1 + d), rng.uniform(0, 6, size=400)
    >>> result = dml_survival(np.minimum(time, end), time <= end, d, horizon=2)
    >>> print(result.arm_means().estimate.round(2))
    [0.78 1.25]
    """

    @property
    def horizon(self) -> float:
        """The time up to which the arms are compared."""
        return lifetimes_of(self._repeats[0].split).grid.horizon

    @property
    def _range(self) -> tuple[float, float]:
        return (0.0, self.horizon) if lifetimes_of(self._repeats[0].split).is_area else RISKS

    @property
    def _means(self) -> Means:
        is_area = lifetimes_of(self._repeats[0].split).is_area
        return replace(super()._means, outcome=Outcome(self._study.outcome_name, not is_area, True))

    def effect(
        self,
        *,
        estimand: Literal["ate", "att", "atc", "overlap"] | None = None,
        subset: Column | None = None,
        treated: Label | None = None,
    ) -> "SurvivalResult":
        if subset is not None:
            self._require_covariates("subset")
        return cast(SurvivalResult, super().effect(estimand=estimand, subset=subset, treated=treated))

    effect.__doc__ = (ATEResult.effect.__doc__ or "").replace("ATEResult", "SurvivalResult")

    @keeps_warnings
    def group_effects(self, groups: Column, *, term: str | int | None = None) -> GroupEffects:
        self._require_covariates("group")
        found = super().group_effects(groups, term=term)
        _, labels, grouped = read_groups(self._study, groups)
        block = join_blocks(self._study.data.rows.collect(), grouped.rows.collect([ROW, GROUP]))
        parts = {label: rows_of(block, block[GROUP] == code) for code, label in enumerate(labels)}
        parts = dict(compress(parts.items(), np.isfinite(found.values)))
        lifetimes, arms = lifetimes_of(self._repeats[0].split), self._repeats[0].scores.arms
        warn_of_thin_groups(parts, arms, lifetimes.grid, lifetimes.is_area)
        return found

    def best_linear_projection(
        self,
        modifiers: Columns | None = None,
        *,
        baseline: Mapping[str, Label] | None = None,
        term: str | int | None = None,
    ) -> Effects:
        self._require_covariates("group")
        return super().best_linear_projection(modifiers, baseline=baseline, term=term)

    def scores(self, *, term: str | int | None = None, repeat: int | None = None) -> RowValues:
        if not self._study.data.schema.names:
            warn(
                "scores_without_covariates",
                "This fit has no covariates, so its scores give every row the whole study's censoring and "
                "shares of the arms. Their mean is the estimate, but a group's mean need not be its effect.",
            )
        return super().scores(term=term, repeat=repeat)

    group_effects.__doc__ = ATEResult.group_effects.__doc__
    best_linear_projection.__doc__ = ATEResult.best_linear_projection.__doc__
    scores.__doc__ = ATEResult.scores.__doc__

    def _require_covariates(self, part: str) -> None:
        if not self._study.data.schema.names:
            raise InputError(
                f"This fit has no covariates, so it would give a {part} the whole study's censoring and "
                f"shares of the arms. Fit again with what defines the {part} in X, or on the {part} alone."
            )

    @keeps_warnings
    def curves(self, times: ArrayLike | None = None, *, difference: bool = False) -> SurvivalCurves:
        """The survival curve that the target population would have under each arm.

        Parameters
        ----------
        times : array-like, optional
            The times at which to give the curves, none of them past the horizon. By default there are 20,
            evenly spaced.
        difference : bool, default False
            Whether to give each arm's curve less the control's.

        Returns
        -------
        SurvivalCurves
            With pointwise intervals, and a band that covers all the times at once.
        """
        with threads(self._study.n_jobs):
            return survival_curves(self._fit, times, check_flag("difference", difference))

    def follow_up(self) -> pd.DataFrame:
        """Each arm's rows: those with the event by the horizon, censored before it, and at risk at it.

        The columns are arm, n_obs, n_events, n_censored, n_at_risk and last_time. Counts are not weighted.
        """
        arms = self._repeats[0].scores.arms
        found = FollowUp.of(self._study.data.rows.collect(), arms)
        return Table(
            {
                "arm": arms.labels,
                "n_obs": arms.counts,
                "n_events": found.failed(self.horizon),
                "n_censored": found.censored(self.horizon),
                "n_at_risk": found.at_risk(self.horizon),
                "last_time": [times[-1] for times in found.times],
            }
        )

    def to_doubleml(self) -> NoReturn:
        """Raise an error, since DoubleML has no model of a censored time."""
        raise InputError("DoubleML has no model of a censored time. For each row's score, see scores().")
