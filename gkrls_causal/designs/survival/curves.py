"""The curves of `dml_survival`: the estimator's own score, solved at several times."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.driver import CrossFit
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.survival.followup import FollowUp
from gkrls_causal.designs.survival.grid import EVENT
from gkrls_causal.designs.survival.lifetimes import lifetimes_of
from gkrls_causal.designs.survival.thin import first_entry, unseen_variance
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import merged, note
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inference.scores import LinearScore, Root
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.treatment import D
from gkrls_causal.results.estimates import Drawing
from gkrls_causal.results.summary import Summary, format_point
from gkrls_causal.results.table import Table
from gkrls_causal.weights.aipw import THIN, AIPWScores
from gkrls_causal.weights.arms import own
from gkrls_causal.weights.levels import with_columns
from gkrls_causal.weights.shares import Calibrated

_OFFSET, _LOADING = Role("offset of each curve"), Role("loading of each curve")
_FITTED, _RESIDUAL = Role("fitted curves"), Role("residual of each curve")
_UNSEEN = Role("error of the extrapolated part of each curve")
_N_TIMES, _MOST_TIMES = 20, 200
_ROUNDING = 1e-9
_BAND = note("Intervals", "band", "Each is for its own time. The band covers all the rows at once.")


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalCurves(Effects):
    """Each arm's survival or cumulative incidence at each time, or its difference from the control's.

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
    _is_late: bool
    _start: tuple[float, float]
    """The time at which the curves start, and their height there."""
    _numbers: pd.DataFrame
    """Each arm's rows at risk, with a column for each of a few round times."""

    def _skewed(self, high: Vector | float) -> tuple[Vector, Vector]:
        """Wilson's limits, given Wald's: a chance's variance is taken at the limit, not at the estimate."""
        margin = high - self.values
        pull = np.divide(margin, self._errors, out=0 * margin, where=self._errors > 0) ** 2 / self._sizes
        shift = pull * (0.5 - self.values)
        spread = np.sqrt(shift**2 + (1 + pull) * margin**2)
        ends = self.values + (shift + np.outer([-1, 1], spread)) / (1 + pull)
        if self._is_late:
            # One early event can count for many, and then the limit away from one half is too near.
            ends = np.array([np.minimum(ends[0], self.values - margin), np.maximum(ends[1], high)])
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

        The numbers at risk are written beneath.

        Parameters
        ----------
        $ax
        """
        return super().plot(ax)

    @property
    def _drawing(self) -> Drawing:
        parts = {"is_difference": self.is_difference, "start": self._start, "at_risk": self._numbers}
        return "lifetimes", parts


def survival_curves(fit: CrossFit[AIPWScores], given: ArrayLike | None, difference: bool) -> SurvivalCurves:
    arms, lifetimes = fit.repeats[0].scores.arms, lifetimes_of(fit.repeats[0].split)
    follow_up, falls = FollowUp.of(fit.study.data.rows.collect(), arms), lifetimes.measure.is_survival
    horizon, names = lifetimes.grid.horizon, tuple(f"{arms.title} = {label}" for label in arms.labels)
    # On a clock such as age, nobody is followed for a long while after 0.
    start = follow_up.origin if follow_up.origin > horizon / _N_TIMES else 0.0
    times = _read_times(given, start, horizon)
    at_risk, each = follow_up.at_risk(times), np.eye(len(arms))
    reported = np.kron(each[1:] - each[0] if difference else each, np.eye(len(times)))
    clusters = replace(fit.study.clusters, pseudo_events=None)
    is_few = np.minimum(follow_up.failed(times), at_risk) < thresholds.FEW
    scarce = (is_few & (times > follow_up.origin) & clusters.corrects).ravel()
    solutions, sizes = zip(
        *(_solve(fit.study, x, times, clusters, reported, scarce) for x in fit.repeats), strict=True
    )
    solution = fit.capped(fit.study.pool(solutions))
    estimand = fit.estimand if difference else fit.population
    notes = [estimand, *(x for x in fit.findings if x.code != "horizon")]
    if scarce.any():
        message = (
            f"Where under {thresholds.FEW} events or rows inform an arm, they allow for a few more events."
        )
        notes.append(note("Intervals", "pseudo_events", message))
    if difference:
        terms, at_risk = arms.terms, np.minimum(at_risk[1:], at_risk[0])
    else:
        terms, raw = names, solution.values
        ordered = [isotonic_regression(x, increasing=not falls).x for x in raw.reshape(len(arms), -1)]
        solution = replace(solution, values=np.clip(np.concatenate(ordered), 0, 1))
        if (moved := np.abs(solution.values - raw).max()) > _ROUNDING:
            shape = "fall from 1 to 0" if falls else "rise from 0 to 1"
            message = f"Estimates were moved by up to {moved:.2g} to make each curve {shape}."
            notes.append(note("Method", "monotone_curves", message, moved=moved))
    is_skewed = clusters.corrects and not difference
    ticks = _round_times(start, times[-1] if times[-1] > start else horizon)
    # Where the curves start, those who have just entered are counted.
    numbers = follow_up.at_risk(np.where((ticks == start) & (ticks > 0), np.nextafter(ticks, np.inf), ticks))
    make = partial(
        SurvivalCurves,
        grid={"time": np.tile(times, len(terms)).tolist()},
        at_risk=at_risk.ravel(),
        is_difference=difference,
        _sizes=np.median(sizes, axis=0) if is_skewed else np.full(at_risk.size, np.inf),
        _is_late=lifetimes.observation.is_late,
        _start=(start, float(falls and not difference)),
        _numbers=pd.DataFrame(numbers, list(names), ticks),
    )
    what = "chance of surviving" if falls else f"cumulative incidence of {fit.study.data.titles[EVENT]}"
    title = f"Difference in the {what}" if difference else f"{what[0].upper()}{what[1:]} under each arm"
    return from_solution(make, solution, [x for x in terms for _ in times], title, notes)


def _round_times(start: float, end: float) -> Vector:
    """At most seven, for the numbers at risk."""
    steps = 10 ** np.floor(np.log10((end - start) / 6)) * np.array([1, 2, 5, 10])
    step = steps[(end - start) / steps <= 6 + _ROUNDING][0]
    counts = np.arange(np.ceil(start / step - _ROUNDING), np.floor(end / step + _ROUNDING) + 1)
    return np.array([float(f"{x:.12g}") for x in counts * step])


def _read_times(given: ArrayLike | None, start: float, horizon: float) -> Vector:
    if given is None:
        return np.linspace(start, horizon, _N_TIMES + 1)[1:]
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
    study: Study,
    repeat: Repeat[AIPWScores],
    times: Vector,
    clusters: Clustering,
    reported: Matrix,
    scarce: Mask,
) -> tuple[Solution, Vector]:
    """Also gives the effective rows behind each arm's points."""
    scores, lifetimes = replace(repeat.scores, unfollowed=None), lifetimes_of(repeat.split)
    functional, columns = lifetimes.grid.heights(times)

    def fitted_curves(block: Block) -> Block:
        fitted, residual = (x[..., columns] for x in lifetimes.read(functional, block))
        return {_FITTED: fitted.reshape(length(block), -1), _RESIDUAL: residual}

    def terms(block: Block) -> Block:
        fitted, residual = block[_FITTED].reshape(length(block), -1, len(times)), block[_RESIDUAL]
        score = scores.arm_score(block)
        loading = score.columns(score.loading)[:, :, None]
        offset = -score.columns(score.slope)[:, :, None] * fitted + loading * residual[:, None]
        return {
            _OFFSET: offset.reshape(length(block), -1),
            _LOADING: loading[:, :, 0].repeat(len(times), 1),
            _RESIDUAL: np.column_stack([block[scores.outcome] - own(block[MEANS], block[D]), residual]),
        }

    split = repeat.split.assign(fitted_curves)
    if extrapolates := lifetimes.extrapolates and clusters.corrects:
        split = split.assign(
            lambda x: {_UNSEEN: lifetimes.extrapolated(functional, x)[..., columns].reshape(length(x), -1)}
        )
    if study.is_blocked and isinstance(scores.weights, Calibrated):
        split = _within_blocks(study, split, scores.weights)
    rows = split.data.rows.assign(terms)
    # The bias that balance leaves is in proportion to the noise of the outcome, which differs by time.
    noise = np.sqrt(rows.sum(lambda block: block[WEIGHT] @ block[_RESIDUAL] ** 2))
    scale = np.tile(noise[1:] / (noise[0] or 1.0), len(scores.arms))

    def score(block: Block) -> LinearScore:
        found = scores.arm_score(block)
        bias = None if found.imbalance is None else found.imbalance.repeat(len(times), 1) * scale[:, None]
        usual = LinearScore(found.slope, block[_OFFSET], loading=block[_LOADING], imbalance=bias)
        if not extrapolates:
            return usual
        each = np.eye(len(scores.arms)).repeat(len(times), 0)
        return usual.allowing_for(
            (found.columns(found.slope)[:, :1] * block[_UNSEEN])[..., None] * each, THIN
        )

    solution, root = solve(rows, score, clusters, reported), Root.find(rows, score)
    # What one event adds to a variance, if it falls on the rows in proportion to their weights.
    unit = rows.sum(lambda x: np.sum(root.leverage(x, of_outcome=True) * root.loadings(x) ** 2, axis=0))
    stretch = _stretch(repeat, times)
    # Unlike an outcome's pseudo-events, these differ by time, and each time's are its own.
    variances = thresholds.PSEUDO_EVENTS * unit * stretch**2 * scarce
    if clusters.corrects:
        given = study.data.rows.collect()
        thin = unseen_variance(given, len(scores.arms), first_entry(given), times, is_area=False)
        variances = np.maximum(variances, thin.ravel())
    further = reported * variances @ reported.T
    # With n equal weights, unit is 1 / n^2.
    return replace(solution, covariance=solution.covariance + further), unit**-0.5 / stretch


def _within_blocks(study: Study, split: Split, weights: Calibrated) -> Split:
    """Each time's predictions, adjusted to the folds and the blocks as those of the estimate were."""
    block = split.data.rows.collect([D, _FITTED, _RESIDUAL])
    rows, n_times = np.arange(split.data.n), block[_RESIDUAL].shape[1]
    fitted = block[_FITTED].reshape(len(rows), -1, n_times)
    values = fitted[rows, block[D]] + block[_RESIDUAL]
    outcomes = {Role(f"outcome at time {j}"): Role(f"means at time {j}") for j in range(n_times)}
    given: Block = {}
    for j, (outcome, means) in enumerate(outcomes.items()):
        given |= {outcome: values[:, j], means: fitted[..., j]}
    adjusted = replace(weights, outcomes=outcomes).cross_fit(study, with_columns(split, given)).data.rows
    fitted = np.stack([*adjusted.collect(list(outcomes.values())).values()], axis=2)
    return with_columns(
        split, {_FITTED: fitted.reshape(len(rows), -1), _RESIDUAL: values - fitted[rows, block[D]]}
    )


def _stretch(repeat: Repeat[AIPWScores], times: Vector) -> Vector:
    """For each arm and time, how many times as much an event has counted because few had yet entered."""
    observation, block = lifetimes_of(repeat.split).observation, repeat.split.data.rows.collect()
    grid, least = observation.grid, 1 / np.array(repeat.scores.arms.counts)[:, None]
    hazard = grid.exits(block).hazard(block[WEIGHT]) + _ROUNDING
    # Before an arm's first entry nothing can be seen of it, so those steps count as the first that can.
    entered = np.where(observation.entered > _ROUNDING, observation.entered, np.inf)
    entered = np.minimum.accumulate(entered[:, ::-1], axis=1)[:, ::-1].clip(least, 1)
    means = np.cumsum(hazard / entered, axis=1) / np.cumsum(hazard)
    return np.asarray(means[:, np.maximum(grid.passed(times) - 1, 0)].ravel())
