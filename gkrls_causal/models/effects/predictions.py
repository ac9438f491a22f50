"""Intervals for a row's mean, and for a new outcome in that row."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.engine.families.continuous import ScaledT, Tweedie
from gkrls_causal.engine.families.single import Family
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.solvers.quadrature import EffectSpread
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.results.estimates import interval_columns

RANGES = {"real": None, "positive": (0.0, np.inf), "probability": (0.0, 1.0)}

_ENDS = ("conf_low", "conf_high")
_PATH = np.linspace(-1, 1, 21)
_SHARES = np.sin(np.linspace(0, np.pi / 2, 7))
_TINY, _HUGE, _ALMOST_ONE = 1e-100, 1e100, 1 - 1e-15
# Counts this large are as good as continuous, and their exact quantiles are slow.
_LARGE_COUNT = 1e6


class Answered(NamedTuple):
    """Some rows, with their estimates for the family's mean number `k`."""

    fit: Fit
    spread: Uncertainty
    block: Block
    k: int
    estimate: Vector
    std_error: Vector


Interval: TypeAlias = Callable[[Answered, float], dict[str, Vector]]


def effect_interval(rows: Answered, level: float) -> dict[str, Vector]:
    return interval_columns(rows.estimate, rows.std_error, level, rows.spread.df)


def mean_interval(rows: Answered, level: float) -> dict[str, Vector]:
    """To stay in range, a probability's interval is made on the logit scale, a count's on the log."""
    columns, mean, means = effect_interval(rows, level), rows.estimate, rows.fit.family.means
    if means != "real":
        relative = (columns["conf_high"] - mean) / mean
        with np.errstate(over="ignore"):
            for end, sign in zip(_ENDS, (-1, 1), strict=True):
                if means == "probability":
                    columns[end] = 1 / (1 + (1 - mean) / mean * np.exp(-sign * relative / (1 - mean)))
                else:
                    columns[end] = mean * np.exp(sign * relative)
    if any(each(rows.block).any() for effect in rows.spread.new_levels for each in effect):
        return _with_new_levels(rows, rows.spread.new_levels, columns, level)
    return columns


def _unbounded(family: Family, mean: Array) -> Array:
    if family.means == "probability":
        return np.asarray(special.logit(mean.clip(_TINY, _ALMOST_ONE)))
    return mean if family.means == "real" else np.log(mean.clip(_TINY, _HUGE))


def _bounded(family: Family, value: Array) -> Array:
    if family.means == "probability":
        return np.asarray(special.expit(value))
    return value if family.means == "real" else np.exp(value)


def _with_new_levels(
    rows: Answered, effects: Sequence[Sequence[EffectSpread]], columns: dict[str, Vector], level: float
) -> dict[str, Vector]:
    """A new level's effect is too large for the delta method, so the mean is followed as far as it may go."""
    family, eta = rows.fit.family, rows.fit.predictor(rows.block)
    sds = np.array([np.column_stack([each(rows.block) for each in effect]) for effect in effects])
    # Each effect's SD was estimated from its levels.
    dfs = [max(min(len(effect[0].sds) - 2, rows.spread.df), 1) for effect in effects]
    reach = np.linalg.norm(sds * special.stdtrit(dfs, (1 + level) / 2)[:, None, None], axis=0)
    slopes = family.jacobian(eta)[:, rows.k]
    if family.n_predictors > 1:
        steepest = slopes * reach
        reach = reach * steepest / np.maximum(np.linalg.norm(steepest, axis=1, keepdims=True), _TINY)
    moved = [eta + t * reach for t in _PATH]
    if family.link == "inverse":
        moved = [np.maximum(each, 1 / _HUGE) for each in moved]
    path = _unbounded(family, np.array([family.mean(each)[:, rows.k] for each in moved]))
    centre, estimate, is_new = path[len(path) // 2], _unbounded(family, rows.estimate), sds.any(axis=(0, 2))
    found = {"std_error": np.sqrt(rows.std_error**2 + np.sum((sds * slopes) ** 2, axis=(0, 2)))}
    for end, sign, furthest in zip(_ENDS, (-1, 1), (path.min(axis=0), path.max(axis=0)), strict=True):
        margin = np.hypot(furthest - centre, _unbounded(family, columns[end]) - estimate)
        found[end] = np.where(is_new, _bounded(family, centre + sign * margin), columns[end])
    return columns | found


def outcome_interval(rows: Answered, level: float) -> dict[str, Vector]:
    """The error of the mean and the outcome's own noise, as two independent normal scores.

    Each end is the furthest outcome on the circle of scores whose radius is the normal quantile (Hasofer and
    Lind 1974). Unlike a law that matches two moments, this holds however skewed the mean's error is.
    """
    family, mean, scale = rows.fit.family, rows.estimate, rows.spread.dispersion or rows.fit.scale
    around, noise = mean_interval(rows, level), scale * family.variance(mean)
    variance = noise + around["std_error"] ** 2
    columns = interval_columns(mean, np.sqrt(variance), level, rows.spread.df)
    tails = np.array([[1 - level], [1 + level]]) / 2
    if rows.spread.dispersion is None:  # An older file keeps its numbers.
        ends = (
            [columns[x] for x in _ENDS] if _is_normal(family) else _quantiles(family, mean, variance, tails)
        )
        return columns | dict(zip(_ENDS, ends, strict=True))
    limits = np.array([around[end] for end in _ENDS])
    if _is_normal(family):
        margins = np.hypot(limits - mean, special.stdtrit(rows.spread.df, tails) * np.sqrt(noise))
        return columns | {"conf_low": mean - margins[0], "conf_high": mean + margins[1]}
    centre, furthest, found = _unbounded(family, mean), _unbounded(family, limits), []
    for share in _SHARES:
        moved = _bounded(family, centre + np.sqrt(1 - share**2) * (furthest - centre))
        chances = special.ndtr(share * special.ndtri(tails))
        found.append(_quantiles(family, moved, scale * family.variance(moved), chances))
    high = np.where(limits[1] < _HUGE / 2, np.fmax.reduce(found)[1], np.inf)
    return columns | {"conf_low": np.fmin.reduce(found)[0], "conf_high": high}


def _is_normal(family: Family) -> bool:
    return family.title == "gaussian"


def _quantiles(family: Family, mean: Array, variance: Array, chances: Matrix) -> Array:
    """Of a law of the family's kind with these moments."""
    from scipy import stats

    if isinstance(family, ScaledT):
        ends = stats.t.ppf(chances, family.df, mean, np.sqrt(variance * (1 - 2 / family.df)))
    elif family.name == "beta":
        precision = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
        ends = stats.beta.ppf(chances, mean * precision, (1 - mean) * precision)
    elif isinstance(family, Tweedie):
        # The exact chance of a zero, and a gamma law for the rest.
        positive = -np.expm1(-(mean**2) / variance / (2 - family.power))
        scale = variance / mean + (mean - mean / positive)
        ends = stats.gamma.ppf(
            np.maximum(1 - (1 - chances) / positive, 0), mean / positive / scale, scale=scale
        )
    else:
        ends = stats.gamma.ppf(chances, mean**2 / variance, scale=variance / mean)
        if family.name != "gamma":
            is_small = mean < _LARGE_COUNT
            mean, variance = np.where(is_small, mean, 1), np.where(is_small, variance, 1)
            excess = np.maximum(variance - mean, 1e-9 * mean)
            exact = stats.nbinom.ppf(chances, mean**2 / excess, mean / (mean + excess))
            ends = np.where(is_small, exact, np.round(ends))
    return np.asarray(ends)
