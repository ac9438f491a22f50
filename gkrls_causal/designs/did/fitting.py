"""The nuisances of the cells, and the doubly robust estimates of Sant'Anna and Zhao (2020) from them.

Cells often ask for the same fit: cohorts share their comparisons' trend, and a cohort's periods share its
propensity. So a fit is known by its rows and target, and is made once.
"""

import hashlib
import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Array, Indices, Vector
from gkrls_causal.compute.rows import FOLD, ROW, WEIGHT, Key, MemoryRows, Role, subset
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.designs.did.composition import at_shares_of
from gkrls_causal.designs.did.plan import Comparisons
from gkrls_causal.designs.staggered.cells import Average, Cell, Measured, shares
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.panels import GROUP, UNIT
from gkrls_causal.kbal.matching import Matcher
from gkrls_causal.learners.base import Learner

_TARGET, _PREDICTED = Role("target"), Role("predicted")
_FEWEST_TO_TRAIN = 8
# With fewer, shared tuning could pick covariates that fit the held-out comparisons by chance.
_ROWS_PER_COVARIATE = 10
# Clusters in the smaller arm, for a propensity from a learner that was asked for, and from one that was not.
_FEWEST_IF_ASKED, _FEWEST_UNASKED = 5, 20
_USUAL_TRIM, _HEAVIEST = 0.01, 10


@dataclass(frozen=True)
class Method:
    for_y: Learner
    for_d: Learner | None
    """None is kernel balancing."""
    asked: bool
    """Whether the user chose `for_d`."""
    trim: float | None


@dataclass(frozen=True)
class Fitted:
    measured: Measured
    how: Counter[str]
    """Marks of what was done in place of what was asked for: "balanced", "unmodelled" and "clipped"."""
    propensity: Vector | None
    """Of the treated rows and then the comparison rows, in the cell's period."""
    change: Vector
    """For the same rows, the predicted change without treatment; in cross-sections, the predicted level."""
    unmatched: float = 0.0
    """The share of the treated whom almost no comparison is like."""


class CellFitter:
    def __init__(self, comparisons: Comparisons, method: Method, split: Split, share: bool | None) -> None:
        self.comparisons, self.method, self.split, self.share = comparisons, method, split, share
        self.data, self.block = split.data, split.data.rows.collect()
        self.y, self.sampling = self.block[Y], self.block[WEIGHT]
        self.is_panel = comparisons.adoption.panel.unit != GROUP
        self.source = self._sources()
        self.done: dict[bytes, Vector] = {}
        self.locks: dict[bytes, threading.Lock] = {}

    def _sources(self) -> Indices:
        """For each row, one with the same covariates. If they never change, a unit has one in all periods."""
        if self.is_panel:
            _, first, unit = np.unique(self.block[UNIT], return_index=True, return_inverse=True)
            columns = (self.block[name] for name in self.data.schema.names)
            if all(np.array_equal(x, x[first[unit]], equal_nan=True) for x in columns):
                return np.asarray(first[unit])
        return np.arange(self.data.n)

    def __call__(self, cell: Cell) -> Fitted:
        how: Counter[str] = Counter()
        return self._of_panel(cell, how) if self.is_panel else self._of_cross_sections(cell, how)

    def _of_panel(self, cell: Cell, how: Counter[str]) -> Fitted:
        def described(before: Indices, after: Indices) -> tuple[Indices, Vector, Vector]:
            """The rows that have the covariates, the changes, and the weights."""
            earlier = before if cell.base < cell.period else after
            return self.source[earlier], self.y[after] - self.y[before], self.sampling[after]

        ours, change, weight = described(cell.treated_base, cell.treated)
        theirs, their_change, their_weight = training = described(cell.comparison_base, cell.comparison)
        if self.method.for_y.policy.pool_arms:
            # A cohort that is still untreated joins in, so that one fit serves every cohort's pre-trend.
            training = described(*self.comparisons.untreated(cell.base, cell.period))
        everyone = described(*self.comparisons.adoption.rows_in(cell.base, cell.period))[0]
        found = self._mean(*training, everyone, how)
        rows = np.concatenate([ours, theirs])
        predicted = np.full(len(rows), shares(their_weight) @ their_change)
        if found is not None:
            order = np.argsort(everyone)
            predicted = found[order[np.searchsorted(everyone, rows, sorter=order)]]
        residual = np.concatenate([change, their_change]) - predicted
        odds, propensity, unmatched = self._odds(rows, np.concatenate([weight, their_weight]), len(ours), how)
        weights = shares(odds)
        averages = [
            Average(cell.treated, residual[: len(ours)], shares(weight), 1, True),
            Average(cell.comparison, residual[len(ours) :], weights, -1, False),
        ]
        measured = Measured(cell, sum(x.total for x in averages), averages, weights, (ours, theirs))
        return Fitted(measured, how, propensity, predicted, unmatched)

    def _of_cross_sections(self, cell: Cell, how: Counter[str]) -> Fitted:
        """The locally efficient score, with a model for each arm in each period."""
        samples = [cell.treated, cell.treated_base, cell.comparison, cell.comparison_base]
        rows, ends = np.concatenate(samples), np.cumsum([0, *map(len, samples)])
        at, n_treated, signs = list(map(slice, ends, ends[1:])), ends[2], (1, -1, -1, 1)
        means = np.zeros((4, len(rows)))
        for j in (2, 3, 0, 1):
            own = samples[j]
            # Predicted for all rows, so that the fit serves every cell of its period.
            found = self._mean(own, self.y[own], self.sampling[own], self.source, how if j > 1 else Counter())
            if found is not None:
                means[j] = found[rows]
                continue
            # A cohort too small for a model of its own has the comparisons' shape, at its own level.
            means[j] = means[j + 2] if j < 2 else 0.0
            means[j] += shares(self.sampling[own]) @ (self.y[own] - means[j, at[j]])
        odds, propensity, unmatched = self._odds(rows, self.sampling[rows], n_treated, how, len(samples[2]))
        sampling = self.sampling[rows[:n_treated]]
        weights = np.concatenate([sampling, odds])
        if self.comparisons.holds_shares:
            groups = self.block[GROUP][rows]
            for later, base in (at[:2], at[2:]):
                weights[base] = at_shares_of(groups[base], weights[base], groups[later], weights[later])
        averages = [Average(rows[:n_treated], (signs @ means)[:n_treated], shares(sampling), 1, True)]
        for j, (own, sign) in enumerate(zip(samples, signs, strict=True)):
            averages.append(Average(own, self.y[own] - means[j, at[j]], shares(weights[at[j]]), sign, j < 2))
        estimate, now = sum(x.total for x in averages), np.r_[at[0], at[2]]
        measured = Measured(cell, estimate, averages, averages[3].weights, (cell.treated, cell.comparison))
        untreated = means[2] + (means[1] - means[3]) * (np.arange(len(rows)) < n_treated)
        return Fitted(
            measured, how, None if propensity is None else propensity[now], untreated[now], unmatched
        )

    def _odds(
        self, rows: Indices, weight: Vector, n_treated: int, how: Counter[str], n_later: int | None = None
    ) -> tuple[Vector, Vector | None, float]:
        """The comparisons' weights, everyone's propensity, and the share of the treated without a match.

        The treated come first. In cross-sections the next `n_later` rows are balanced apart from the rest.
        """
        if not self._vary(rows):
            return weight[n_treated:], None, 0.0
        is_treated, method = np.arange(len(rows)) < n_treated, self.method
        clusters = self.block[self.data.clusters[0]][rows] if self.data.clusters else rows
        arms = [is_treated, ~is_treated]
        least = _FEWEST_IF_ASKED if method.asked else _FEWEST_UNASKED
        if method.for_d is None or any(
            len(np.unique(clusters[x])) < least or np.ptp(self.block[FOLD][rows[x]]) == 0 for x in arms
        ):
            how["balanced"] = 1
            ends = [n_treated, *([] if n_later is None else [n_treated + n_later]), len(rows)]
            return (
                self._once(partial(self._balanced, rows, weight, ends), rows, weight, np.array(ends)),
                None,
                0.0,
            )
        fit = partial(self._predicted, method.for_d, rows, is_treated * 1.0, weight, rows)
        raw = self._once(fit, rows, weight, is_treated)
        bound = (
            min(_USUAL_TRIM, shares(weight) @ ~is_treated / _HEAVIEST) if method.trim is None else method.trim
        )
        chance = np.clip(raw, method.trim or 0, 1 - bound)
        how["clipped"] = int((chance != raw)[n_treated:].sum())
        if chance[n_treated:].max() >= 1 or chance[n_treated:].max() <= 0:
            raise InputError(
                "A comparison's propensity is 1, or all of them are 0, so there are no weights. Pass "
                "trim=0.01, or use a smoother treatment_learner."
            )
        unmatched = shares(weight[:n_treated]) @ (raw[:n_treated] > 1 - (bound or _USUAL_TRIM))
        return weight[n_treated:] * chance[n_treated:] / (1 - chance[n_treated:]), chance, float(unmatched)

    def _balanced(self, rows: Indices, weight: Vector, ends: list[int]) -> Vector:
        matcher, target = Matcher.of(self._dataset(rows, weight), self.split.seed), np.arange(ends[0])
        return np.concatenate([matcher.weights(target, x) for x in map(np.arange, ends, ends[1:])])

    def _mean(
        self, rows: Indices, target: Vector, weight: Vector, at: Indices, how: Counter[str]
    ) -> Vector | None:
        if not self._can_train(rows, target, how):
            return None
        fit = partial(self._predicted, self.method.for_y, rows, target, weight, at)
        return self._once(fit, rows, target, weight, at)

    def _vary(self, rows: Indices) -> bool:
        """Whether any covariate does. One that is national, say, is the same for all in a period."""
        return any(len(np.unique(self.block[name][rows])) > 1 for name in self.data.schema.names)

    def _can_train(self, rows: Indices, target: Vector, how: Counter[str]) -> bool:
        if not self._vary(rows) or np.ptp(target) == 0:
            return False
        too_few = len(rows) - np.bincount(self.block[FOLD][rows]).max() < _FEWEST_TO_TRAIN
        how["unmodelled"] |= int(too_few)
        return not too_few

    def _predicted(
        self, learner: Learner, rows: Indices, target: Vector, weight: Vector, at: Indices
    ) -> Vector:
        """Out of fold. A fold that has no training rows may use any model."""
        order = np.argsort(self.block[UNIT][rows] if self.is_panel else rows)
        training = self._dataset(rows[order], weight[order], target[order])
        present = tuple(np.unique(self.block[FOLD][rows]).tolist())
        is_wide = len(rows) < _ROWS_PER_COVARIATE * len(self.data.schema.names)
        fitter = CrossFitter(learner, False if is_wide and self.share is None else self.share)
        models = fitter.by_fold(replace(self.split, data=training, held_out=present), [_TARGET])
        models = {fold: models.get(fold, models[present[0]]) for fold in self.split.held_out}
        wanted = replace(self.split, data=self._dataset(at, self.sampling[at]))
        return np.asarray(fitter.predict(wanted, models, _PREDICTED, 1).data.rows.collect()[_PREDICTED][:, 0])

    def _dataset(self, rows: Indices, weight: Vector, target: Vector | None = None) -> Dataset:
        keys: list[Key] = [*self.data.schema.names, *self.data.clusters, FOLD]
        block = subset({key: self.block[key] for key in keys}, rows)
        block |= {ROW: np.arange(len(rows)), WEIGHT: weight / weight.mean()}
        block |= {} if target is None else {_TARGET: target}
        # A unit has one row here, so it is no cluster.
        clusters = tuple(role for role in self.data.clusters if role != UNIT)
        titles = {**self.data.titles, _TARGET: "the target"}
        return replace(self.data, rows=MemoryRows(block), n_input=len(rows), clusters=clusters, titles=titles)

    def _once(self, fit: Callable[[], Vector], *inputs: Array) -> Vector:
        key = b"".join(
            hashlib.blake2b(np.ascontiguousarray(x).tobytes(), digest_size=16).digest() for x in inputs
        )
        with self.locks.setdefault(key, threading.Lock()):
            if key not in self.done:
                self.done[key] = fit()
        return self.done[key]
