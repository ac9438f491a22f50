"""Adjusted survival curves: the estimator's own score, solved at each of several times."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import Block, Role, length
from gkrls_causal.crossfit.driver import CrossFit
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.designs.survival.design import lifetimes_of
from gkrls_causal.designs.survival.followup import FEW, FollowUp
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import merged
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.solution import Solution, median_rule
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import listing
from gkrls_causal.results.summary import Summary, format_point
from gkrls_causal.results.table import Table
from gkrls_causal.weights.aipw import AIPWScores

_OFFSET, _LOADING = Role("offset of each curve"), Role("loading of each curve")
_N_TIMES, _MOST_TIMES = 20, 200
# As in Wilson's interval.
_FURTHER_EVENTS = 2.0
_ROUNDING = 1e-9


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
        intervals = (
            f"Each {100 * (self.level if level is None else level):g}% interval, from {self._distribution}, "
            "is for its own time. The band covers all the rows of the table at once."
        )
        table = table[[*first, *table.columns.drop(first)]]
        return Summary(self.title, [table], merged(self.findings, [intervals]), digits)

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
    times = _read_times(given, lifetimes_of(fit.repeats[0].split).clock.horizon)
    follow_up = FollowUp.of(fit.study.data.rows.collect(), arms)
    at_risk, own = follow_up.at_risk(times), np.eye(len(arms))
    reported = np.kron(own[1:] - own[0] if difference else own, np.eye(len(times)))
    clusters = replace(fit.study.clusters, pseudo_events=None)
    scarce = ((np.minimum(follow_up.failed(times), at_risk) < FEW) & (times > 0) & clusters.corrects).ravel()
    solutions, sizes = zip(*(_solve(x, times, clusters, reported, scarce) for x in fit.repeats), strict=True)
    solution, notes = (
        fit.capped(median_rule(solutions)),
        [fit.estimand, *(x for x in fit.findings if x.code != "horizon")],
    )
    if scarce.any():
        notes.append(
            f"Where an arm has had under {FEW} events, or has under {FEW} rows left, the variance allows for "
            f"{_FURTHER_EVENTS:g} more events."
        )
    if difference:
        terms, at_risk = arms.terms, np.minimum(at_risk[1:], at_risk[0])
    else:
        terms, raw = tuple(f"{arms.title} = {label}" for label in arms.labels), solution.values
        falling = [isotonic_regression(x, increasing=False).x for x in raw.reshape(len(arms), -1)]
        solution = replace(solution, values=np.clip(np.concatenate(falling), 0, 1))
        if (moved := np.abs(solution.values - raw).max()) > _ROUNDING:
            notes.append(f"Estimates were moved by up to {moved:.2g} to make each curve fall from 1 to 0.")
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
    reading, columns = lifetimes.clock.heights(times)

    def terms(block: Block) -> Block:
        fitted, residual = (x[..., columns] for x in lifetimes.read(reading, block))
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
    further = reported * (_FURTHER_EVENTS * unit * scarce) @ reported.T
    # With n equal weights, unit is 1 / n^2.
    return replace(solution, covariance=solution.covariance + further), unit**-0.5
