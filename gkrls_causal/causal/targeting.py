"""Does a ranking of rows by predicted effect find rows whose effects really differ?

Every function takes repeats whose rows hold `PRIORITY`, which is NaN in folds that have no ranking.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtr, xlogy

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.causal.folds import FOLD
from gkrls_causal.causal.heterogeneity import GROUP, along, equality_note, indicators
from gkrls_causal.causal.repeats import Repeat
from gkrls_causal.causal.result import Effects, effects
from gkrls_causal.causal.score import LinearScore, Solution, median_rule, solve
from gkrls_causal.causal.study import Study
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, length
from gkrls_causal.exceptions import InputError
from gkrls_causal.results.estimates import Estimates

PRIORITY = Role("priority")

_SIGNAL = Role("signal")
_ROUNDING = 1e-18


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Estimates):
    """The slope of the true effect on the predicted one. The p-value is one-sided, for a slope above 0."""

    @property
    def _p_values(self) -> Vector:
        return np.where(self._errors > 0, stdtr(min(self.df, 1e15), -self._statistics), 1.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TargetingCurve(Effects):
    """The mean effect among the top `share` of rows, less the mean effect of all.

    Attributes
    ----------
    area : Estimates
        The area under the whole curve (AUTOC), which is 0 for a ranking no better than chance.
    """

    area: Estimates


def calibration(study: Study, repeats: Sequence[Repeat], notes: Sequence[str]) -> Calibration:
    values, covariance = median_rule([_calibration(study, each) for each in repeats])
    reading = (
        "A slope of 1 means that predicted differences are of the right size, and 0 that they are noise."
    )
    if not covariance.any():
        reading = "The predicted effect is constant, so there is no evidence of heterogeneity."
    return Calibration(
        terms=("slope",),
        values=values,
        covariance=covariance,
        df=study.clusters.df,
        title="Calibration test of heterogeneity",
        notes=(reading, "The p-value is one-sided.", *notes),
    )


def _calibration(study: Study, repeat: Repeat) -> Solution:
    """Regress the outcome's residual on the treatment's, and on that times the centred prediction."""
    rows, scores, n_folds = repeat.split.data.rows, repeat.scores, repeat.split.n_folds

    def totals(block: Block) -> Matrix:
        w = block[WEIGHT] * scores.residuals(block)[1] ** 2
        return np.array([np.bincount(block[FOLD], x, n_folds) for x in (w, w * block[PRIORITY])])

    weights, sums = rows.sum(totals)
    centres = sums / np.where(weights > 0, weights, 1)

    def score(block: Block) -> LinearScore:
        u, v = scores.residuals(block)
        centred = block[PRIORITY] - centres[block[FOLD]]
        return LinearScore(-(v**2), u * v, np.column_stack([~np.isnan(centred), np.nan_to_num(centred)]))

    information = -np.diag(rows.sum(lambda block: score(block).sums(block[WEIGHT])[0]))
    if information[1] <= _ROUNDING * study.outcome.variance * information[0]:
        return Solution(np.zeros(1), np.zeros((1, 1)))
    values, covariance = solve(rows, score, study.clusters)
    return Solution(values[1:], covariance[1:, 1:])


def _ranked_folds(block: Block, within_folds: bool) -> list[Any]:
    """The positions of the rows that are ranked together."""
    if not within_folds:
        return [np.arange(length(block))]
    return [np.flatnonzero(block[FOLD] == k) for k in np.unique(block[FOLD][~np.isnan(block[PRIORITY])])]


def sorted_effects(study: Study, repeats: Sequence[Repeat], n_groups: int, notes: Sequence[str]) -> Effects:
    solutions = []
    for split, scores, *_ in repeats:
        block, rng = split.data.rows.collect(), np.random.default_rng(split.seed)
        group = np.full(length(block), -1)
        for rows in _ranked_folds(block, within_folds=True):
            rows = rows[np.lexsort((rng.random(len(rows)), block[PRIORITY][rows]))]
            share = block[WEIGHT][rows] / block[WEIGHT][rows].sum()
            group[rows] = (np.cumsum(share) - share / 2) * n_groups
        if (fewest := np.bincount(group + 1, minlength=n_groups + 1)[1:].min()) < 10:
            raise InputError(f"n_groups={n_groups} leaves a group of {fewest} rows. Ask for fewer groups.")
        score = partial(along, partial(indicators, n_groups), 0, scores)
        solutions.append(solve(MemoryRows(block | {GROUP: group}), score, study.clusters))
    solution, df = median_rule(solutions), study.clusters.df
    notes = [
        "Q1 has the lowest predicted effects.",
        *equality_note(solution, df, "the groups' effects"),
        *notes,
    ]
    terms = [f"Q{number + 1}" for number in range(n_groups)]
    return effects(solution, terms, df, "Average effect by quantile of the predicted effect", notes)


def targeting_curve(
    study: Study, repeats: Sequence[Repeat], n_points: int, within_folds: bool, notes: Sequence[str]
) -> TargetingCurve:
    shares = np.arange(1, n_points + 1) / n_points
    solutions = []
    for split, scores, *_ in repeats:
        block = split.data.rows.collect()
        effect, signal = scores.term_score(block, 0).offset, np.zeros((length(block), n_points + 1))
        for rows in _ranked_folds(block, within_folds):
            signal[rows] = _rank_weighted(block[PRIORITY][rows], effect[rows], block[WEIGHT][rows], shares)
        solutions.append(solve(MemoryRows(block | {_SIGNAL: signal}), _mean_signal, study.clusters))
    values, covariance = median_rule(solutions)
    df = study.clusters.df
    area = effects(
        Solution(values[-1:], covariance[-1:, -1:]), ["AUTOC"], df, "Area under the targeting curve", notes
    )
    return TargetingCurve(
        terms=("TOC",) * n_points,
        values=values[:-1],
        covariance=covariance[:-1, :-1],
        df=df,
        title="Targeting curve: the effect in the top share of rows, above the average",
        notes=(
            f"The area under it is {area.estimate:.4g}, with standard error {area.std_error:.4g}.",
            *notes,
        ),
        grid={"share": shares.tolist()},
        area=area,
    )


def _mean_signal(block: Block) -> LinearScore:
    return LinearScore(-1.0 * ~np.isnan(block[PRIORITY]), block[_SIGNAL])


def _rank_weighted(priority: Vector, effect: Vector, weight: Vector, shares: Vector) -> Matrix:
    """For each point of the curve, and then its area, row values with the right mean and influence.

    Each is a mean of k(U) * effect, for U a row's rank from the top as a share. Since ranks are estimated,
    a row's influence is k(U) (effect - m(U)) plus the integral of k dm up to U, where m is the mean effect
    at each rank, here a step function.
    """

    def integral(u: Vector) -> Matrix:
        # k is 1{u < q} / q - 1 for a point q of the curve, and -log(u) - 1 for the area.
        return np.column_stack([np.minimum(u[:, None], shares) / shares - u[:, None], -xlogy(u, u)])

    def mean_k(start: Vector, end: Vector) -> Matrix:
        return np.asarray((integral(end) - integral(start)) / np.maximum(end - start, 1e-300)[:, None])

    share, tie = weight / weight.sum(), np.unique(-priority, return_inverse=True)[1]
    edges = np.minimum(np.concatenate([[0], np.cumsum(np.bincount(tie, share))]), 1)
    edges[-1] = 1
    k = mean_k(edges[:-1], edges[1:])[tie]

    n_steps = int(np.clip(len(effect) // 50, 1, 20))
    step = np.unique(((edges[tie] + edges[tie + 1]) / 2 * n_steps).astype(int), return_inverse=True)[1]
    widths = np.bincount(step, share)
    m, ends = np.bincount(step, share * effect) / widths, np.cumsum(widths)
    # m rises gradually from the middle of a step, but all at once at the edge of a single tied value.
    tied = np.bincount(step[np.unique(tie, return_index=True)[1]]) == 1
    reach = widths * np.where(tied, 1e-6, 0.5)
    rises = mean_k(ends[:-1] - reach[:-1], ends[:-1] + reach[1:]) * np.diff(m)[:, None]
    influence = k * (effect - m[step])[:, None] + np.vstack([0 * k[:1], np.cumsum(rises, axis=0)])[step]
    return np.asarray(influence - share @ influence + (share * effect) @ k)
