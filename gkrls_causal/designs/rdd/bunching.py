"""The test that the density of the score does not jump at the cutoff.

As McCrary (2008) does, it counts the rows in bins of width 2 sd / sqrt(n), none of which spans the cutoff,
and fits a local line to the counts on each side. Its bias is allowed for as in `jump.py`. Each row adds its
bin's weight to the jump, so the variance is that of a sum over rows or clusters.

Shares of few votes heap at one half, as rounded scores do at round numbers. Such a heap draws its rows from
both sides, and is no sign of sorting. So if the score has other heaps like it, the test leaves it out.
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np
from scipy.special import chdtri

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.rdd.bandwidths import Sides
from gkrls_causal.designs.rdd.jump import SCORE, Jump, Window
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inference.solution import Solution

_COUNT, _PART = Role("count"), Role("part in the jump")
_ROUNDING = 1e-6


def density_jump(study: Study, sides: Sides, cutoff: float) -> Solution | None:
    """As a share of the mean density near the cutoff. None if a side has too few bins for a quadratic."""
    block = study.data.rows.collect()
    x = block[SCORE] - cutoff
    heap = _natural_heap(x, sides)
    middles, bins = _bins(x, sides) if heap is None else _bins_around(x - heap, sides)
    binned = replace(Sides.of(middles, np.ones(len(middles))), least_rows=1)
    if binned.n_values() < 3:
        return None
    counts, squares = (np.bincount(bins, block[WEIGHT] ** k, len(middles) + 1)[:-1] for k in (1, 2))
    table: Block = {
        ROW: np.arange(len(middles)),
        WEIGHT: np.ones(len(middles)),
        SCORE: middles,
        _COUNT: counts,
    }
    window, rows = Window.of(binned, 0.0, *binned.bandwidths(counts)), MemoryRows(table)
    jump = Jump.of(rows, window, itemgetter(_COUNT))
    influence, near = jump.influence(rows, Clustering()), window.sides(table).any(axis=1)
    if not counts[near].any():
        return None
    weights = influence.loadings(table)[:, 0]
    parts = MemoryRows(block | {_PART: np.append(weights, 0)[bins, None] * block[WEIGHT][:, None]})
    # Counts vary more than Poisson's if rows share their scores. The median ignores a heap at the cutoff.
    left = jump.score(table).errors(influence.root.theta)[near, 0]
    if heap is not None:
        # Heaps that mirror each other cancel in the jump.
        below, above = left[middles[near] < 0][::-1], left[middles[near] > 0]
        left = (above[: len(below)] - below[: len(above)]) / np.sqrt(2)
    dispersion = np.median(left**2) / chdtri(1, 0.5) / squares[near].mean()
    variance = max(study.clusters.meat(parts, itemgetter(_PART)).item(), dispersion * weights**2 @ squares)
    variance += np.sum((influence.root.biases(table) @ influence.reported.T) ** 2)
    level = counts[near].mean()
    return Solution(influence.estimates / level, np.array([[variance / level**2]]), study.clusters.df)


def _natural_heap(x: Vector, sides: Sides) -> float | None:
    """A score next to the cutoff that stands out from its neighbours, if others do so nearly as much."""
    if sides.n_values() < thresholds.FEW:
        return None
    values, counts = np.unique(x, return_counts=True)
    own, beside, at = counts[1:-1], np.maximum(counts[:-2], counts[2:]), np.searchsorted(values, 0) - 1
    # In standard errors, were the counts Poisson's.
    excess = (own - beside) / np.sqrt(own + beside)
    nearest = at - 1 + excess[at - 1 : at + 1].argmax()
    others = np.delete(excess, np.arange(at - 3, at + 3))
    least = max(thresholds.HEAP_BY_CHANCE, excess[nearest] / thresholds.HEAP_OVER_NEIGHBOURS)
    is_natural = excess[nearest] > 0 and others.max() > least
    return float(values[1 + nearest]) if is_natural else None


def _bins_around(x: Vector, sides: Sides) -> tuple[Vector, Indices]:
    """Bins that mirror each other about a heap at zero. They skip it, and any hole beside it."""
    step = _step(sides)
    is_kept = np.abs(x) > _ROUNDING * step
    nearest = np.abs(x[is_kept]).min()
    gap = nearest - min(step, nearest) / 2
    closed, bins = x[is_kept] - gap * np.sign(x[is_kept]), np.empty(len(x), int)
    middles, bins[is_kept] = _bins(closed, Sides.of(closed, np.ones(len(closed))))
    return middles + gap * np.sign(middles), np.where(is_kept, bins, len(middles))


def _step(sides: Sides) -> float:
    return float(np.median(np.concatenate([np.diff(side.distinct) for side in sides.both])))


def _bins(x: Vector, sides: Sides) -> tuple[Vector, Indices]:
    """The middles of the whole bins, and each row's bin, which is one past the last if it is in none.

    The bins of a discrete score hold equally many of its values.
    """
    reach = max(sides.reach, sides.least(2))
    near, step = x[np.abs(x) < reach], _step(sides)
    width = min(2 * near.std() / np.sqrt(len(near)), min(-near.min(), near.max()) / thresholds.FEW)
    width, first = step * max(np.floor(width / step), 1), sides.both[1].distinct[0]
    edge = first - step * (np.floor(first / step + _ROUNDING) + 0.5)
    low = np.ceil((near.min() - step / 2 - edge) / width - _ROUNDING)
    high = np.floor((near.max() + step / 2 - edge) / width + _ROUNDING)
    bins = np.floor((x - edge) / width)
    bins = np.where(x < 0, np.minimum(bins, -1), np.maximum(bins, 0))
    return (np.arange(low, high) + 0.5) * width, (
        np.where((bins >= low) & (bins < high), bins, high) - low
    ).astype(int)
