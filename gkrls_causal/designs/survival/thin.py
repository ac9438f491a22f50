"""The variance that residuals do not show where censoring or late entry has left few rows at risk.

Residuals count the events that were seen, as Greenwood's formula does. Among a few rows there may be none, or
one that takes the curve to zero, and then the estimate is furthest off just when its variance is least. So
the formula is worked again with the hazard of the nearest events in those stretches, and any excess is added.

A covariate may also leave nobody of some kind under observation. The hazard of such rows is extrapolated, and
no residual corrects it, so its error has a prior.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, length, subset
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.survival.grid import EVENT, TIME, ended, entry_times
from gkrls_causal.designs.survival.lifetimes import EXTRAPOLATED, Lifetimes
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.treatment import D
from gkrls_causal.weights.aipw import AIPWScores

_MOST_SOURCES, _LEAST_STRETCHES = 32, 100


def allowing_for_thin(
    scores: AIPWScores, study: Study, lifetimes: Lifetimes, groups: Indices | None = None
) -> AIPWScores:
    """The scores with that variance, for the study or for each of the `groups` of its rows."""
    if not study.clusters.corrects:
        return scores
    block, size, horizon = study.data.rows.collect(), len(scores.arms), np.array([lifetimes.grid.horizon])
    groups, origin = np.zeros(length(block), int) if groups is None else groups, first_entry(block)
    errors = np.zeros((groups.max() + 1, size))
    for code, out in enumerate(errors):
        own = subset(block, np.flatnonzero(groups == code))
        out[:] = np.sqrt(unseen_variance(own, size, origin, horizon, lifetimes.measure.is_area)[:, 0])
    group, arm = np.nonzero(errors)
    sources = np.zeros((len(errors), size, len(arm)))
    sources[group, arm, np.arange(len(arm))] = errors[group, arm]
    if len(arm) > _MOST_SOURCES:
        # Random signs keep each variance in less memory, and leave the groups all but uncorrelated.
        signs = np.random.default_rng(study.seed).choice([-1, 1], (len(arm), _MOST_SOURCES))
        sources = sources @ signs / np.sqrt(_MOST_SOURCES)
    is_needed = len(arm) or lifetimes.extrapolates
    return replace(scores, unfollowed=partial(_sources, sources, groups, block[ROW]) if is_needed else None)


def _sources(by_group: Array, groups: Indices, rows: Indices, block: Block) -> Array:
    thin = by_group[groups[np.searchsorted(rows, block[ROW])]]
    if EXTRAPOLATED not in block:
        return np.asarray(thin)
    return np.concatenate([thin, block[EXTRAPOLATED][:, None] * np.eye(thin.shape[1])], axis=2)


def first_entry(block: Block) -> float:
    return max(0.0, float(entry_times(block).min()))


def unseen_variance(block: Block, n_arms: int, origin: float, times: Vector, is_area: bool) -> Matrix:
    """By arm and time, of the curve's height then, or of its area until then."""
    found = np.zeros((n_arms, len(times)))
    for arm, out in enumerate(found):
        own = subset(block, np.flatnonzero(block[D] == arm))
        if not length(own) or (table := _LifeTable.of(own, origin, times)) is None:
            continue
        design_effect = length(own) * np.sum(own[WEIGHT] ** 2) / own[WEIGHT].sum() ** 2
        for j, time in enumerate(times):
            smooth, seen = (table.variance(x, time, is_area) for x in (table.smoothed, table.seen))
            out[j] = design_effect * max(smooth - seen, 0)
    return found


@dataclass(frozen=True)
class _LifeTable:
    """One arm's stretches of time, in each of which the same rows are at risk."""

    ends: Vector
    at_risk: Indices
    """At least 1, so that a stretch without anybody is as uncertain as one row."""
    seen: Matrix
    """By cause and stretch, the share who had the event at its end."""
    smoothed: Matrix

    @classmethod
    def of(cls, block: Block, origin: float, times: Vector) -> "_LifeTable | None":
        """None if no stretch up to the last of the `times` is thin."""
        time, entry = block[TIME], entry_times(block)
        ends = np.unique(
            np.concatenate([time, entry, times, np.linspace(origin, times.max(), _LEAST_STRETCHES)])
        )
        ends = ends[ends >= origin]
        at_risk = np.searchsorted(np.sort(entry), ends) - np.searchsorted(np.sort(time), ends)
        causes = block[EVENT] == 1, ended(block) & (block[EVENT] != 1)
        counts = np.array([np.bincount(np.searchsorted(ends, time[x]), minlength=len(ends)) for x in causes])
        # Where events alone have thinned the rows, nothing is hidden.
        spared = len(time) - (np.cumsum(counts.sum(axis=0)) - counts.sum(axis=0))
        is_thin = (at_risk < np.minimum(thresholds.FEW, spared / 2)) & (ends <= times.max())
        widths = np.diff(ends, prepend=origin)
        if not widths[is_thin].any():
            return None
        seen = counts / np.maximum(at_risk, 1)
        exposure = np.cumsum(at_risk * widths)
        middles = (exposure - at_risk * widths / 2)[is_thin]
        expected = np.array([_nearest_rates(np.repeat(exposure, x), middles, exposure[-1]) for x in counts])
        total, smoothed = expected.sum(axis=0), seen.copy()
        smoothed[:, is_thin] = -np.expm1(-total * widths[is_thin]) * expected / np.maximum(total, 1e-300)
        return cls(ends, np.maximum(at_risk, 1), seen, smoothed)

    def variance(self, hazards: Matrix, time: float, is_area: bool) -> float:
        """Of the cumulative incidence, by the delta method. With one cause it is Greenwood's."""
        size = np.searchsorted(self.ends, time, side="right")
        (own, other), ends = hazards[:, :size], self.ends[:size]
        stays = np.maximum(1 - own - other, 1e-12)
        before = np.cumprod(stays) / stays
        incidence = np.cumsum(before * own)
        mass = np.diff(ends, append=time) if is_area else 1.0 * (ends == time)
        whole, lost = (np.cumsum(x[::-1])[::-1] for x in (mass, mass * incidence))
        later = np.where(stays > 1e-9, (lost - incidence * whole) / stays, 0)
        first, second = before * whole - later, -later
        spread = first**2 * own + second**2 * other - (first * own + second * other) ** 2
        return float(np.sum(spread / self.at_risk[:size]))


def _nearest_rates(events: Vector, points: Vector, total: float) -> Vector:
    """Events per time at risk around each point. All are placed by the time at risk that came before."""
    if not len(events) or not total:
        return np.zeros(len(points))
    rates, rank = [], min(thresholds.FEW, len(events)) - 1
    for point in points:
        distances = np.abs(events - point)
        reach = np.partition(distances, rank)[rank] if len(events) > thresholds.FEW else total
        rates.append(
            np.sum(distances <= reach) / (min(point + reach, total) - max(point - reach, 0) or total)
        )
    return np.array(rates)
