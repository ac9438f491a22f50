"""The nuisances of the cells, and the doubly robust estimates of Sant'Anna and Zhao (2020) from them.

Cells often ask for the same fit: cohorts share their comparisons' trend, and a cohort's periods share its
propensity. So a fit is known by its rows and target, and is made once.
"""

import hashlib
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.compute.rows import FOLD, ROW, WEIGHT, Key, MemoryRows, Role, subset
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.groups import Levels, without_factors
from gkrls_causal.crossfit.index import INDEX, TreatmentIndex
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.designs.did.comparisons import Comparisons
from gkrls_causal.designs.did.pairing import Selection, Trend, paired_weights
from gkrls_causal.designs.staggered.group_time import (
    Average,
    GroupTime,
    GroupTimeEstimate,
    rounding_error,
    shares,
)
from gkrls_causal.designs.staggered.levels import CellRows, WithinLevels
from gkrls_causal.engine.within import Within
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.adoption import COHORT
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.panels import GROUP, TIME, UNIT
from gkrls_causal.kbal.matching import Matcher
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.expansion import expansion
from gkrls_causal.weights.options import WeightOptions
from gkrls_causal.weights.pairing import MOST_COLUMNS
from gkrls_causal.weights.trimming import Bounds, usual_bound

_TARGET, _PREDICTED = Role("target"), Role("predicted")
Found = TypeVar("Found")


@dataclass(frozen=True)
class Learners:
    for_y: Learner
    weighting: WeightOptions

    @property
    def for_d(self) -> Learner | None:
        """None is kernel balancing."""
        if self.weighting.balance_on:
            return None
        given = self.weighting.learner
        return self.for_y.for_probability() if given is None else given.for_target(True)


@dataclass(frozen=True)
class GroupTimeFit:
    effect: GroupTimeEstimate
    how: set[str]
    """Marks of what was done: "paired", "balanced", "unmodelled" and "clipped"."""
    propensity: Vector | None
    """Of the treated rows and then the comparison rows, in the cell's period."""
    change: Vector
    """For the same rows, the predicted change without treatment; in cross-sections, the predicted level."""
    unmatched: float
    """The share of the treated whom almost no comparison is like."""


class _Odds(NamedTuple):
    weights: Vector
    """Of the comparisons."""
    propensity: Vector | None = None
    unmatched: float = 0.0
    """The share of the treated without a match."""
    selection: Selection | None = None
    """If the weights are still to be paired."""


class GroupTimeFitter:
    def __init__(
        self,
        comparisons: Comparisons,
        learners: Learners,
        split: Split,
        share: bool | None,
        factors: Sequence[Levels],
    ) -> None:
        self.comparisons, self.learners, self.split, self.share = comparisons, learners, split, share
        self.data, self.block = split.data, split.data.rows.collect()
        self.sampling, self.rounding = self.block[WEIGHT], rounding_error(self.block)
        self.levels = self._levels()
        self.y = self.block[Y] - self.levels
        self.is_panel = comparisons.adoption.panel.unit != GROUP
        self.source, self.factors = self._sources(), factors
        self.pairs = learners.weighting.pairs
        self.done: dict[tuple[bytes, ...], Any] = {}
        self.locks: dict[tuple[bytes, ...], threading.Lock] = {}

    def _levels(self) -> Vector:
        """Of each row's group without treatment. They cancel at fixed shares, and are noise to a learner.

        A learner of the user's own, or a logistic one, may need the outcome on its own scale.
        """
        block, y = self.block, self.block[Y]
        if (
            not (self.comparisons.holds_shares and self.learners.for_y.policy.pool_arms)
            or np.isin(y, (0, 1)).all()
        ):
            return np.zeros(len(y))
        early = block[TIME] < block[COHORT] - self.comparisons.adoption.anticipation
        group, time, weight, y = (block[role][early] for role in (GROUP, TIME, WEIGHT, Y))
        left = y - Within(group, time, weight).time_effects(y[:, None])[time, 0]
        return np.asarray(np.bincount(group, weight * left) / np.bincount(group, weight))[block[GROUP]]

    def _sources(self) -> Indices:
        """For each row, one with the same covariates. If they never change, a unit has one in all periods."""
        if self.is_panel:
            _, first, unit = np.unique(self.block[UNIT], return_index=True, return_inverse=True)
            columns = (self.block[name] for name in self.data.schema.names)
            if all(np.array_equal(x, x[first[unit]], equal_nan=True) for x in columns):
                return np.asarray(first[unit])
        return np.arange(self.data.n)

    def __call__(self, cell: GroupTime) -> GroupTimeFit:
        """The cell of a panel."""
        how = set[str]()

        def described(before: Indices, after: Indices) -> tuple[Indices, Vector, Vector]:
            """The rows that have the covariates, the changes, and the weights."""
            earlier = before if cell.base < cell.period else after
            return self.source[earlier], self.y[after] - self.y[before], self.sampling[after]

        ours, change, weight = described(cell.treated_base, cell.treated)
        theirs, their_change, their_weight = training = described(cell.comparison_base, cell.comparison)
        if self.learners.for_y.policy.pool_arms:
            # A cohort that is still untreated joins in, so that one fit serves every cohort's pre-trend.
            training = described(*self.comparisons.untreated(cell.base, cell.period))
        everyone = described(*self.comparisons.adoption.rows_in(cell.base, cell.period))[0]
        found = self._mean(*training, everyone, how)
        rows = np.concatenate([ours, theirs])
        predicted = np.full(len(rows), shares(their_weight) @ their_change)
        if found is not None:
            order = np.argsort(everyone)
            predicted = found.values[order[np.searchsorted(everyone, rows, sorter=order)]]
        changes, sampling = np.concatenate([change, their_change]), np.concatenate([weight, their_weight])
        odds, propensity, unmatched, selection = self._odds(rows, sampling, len(ours), how)
        residual, imbalance = changes - predicted, 0.0
        if selection and selection.indexed:
            trend, treated = (
                Trend(predicted, found.models if found else None),
                np.arange(len(rows)) < len(ours),
            )
            cell_rows = self._split(rows, sampling)
            odds, imbalance = paired_weights(cell_rows, selection.indexed, trend, changes, treated)
        averages = [
            Average(cell.treated, residual[: len(ours)], shares(weight), 1, True),
            Average(cell.comparison, residual[len(ours) :], shares(odds), -1, False),
        ]
        lacking = 0.0
        if self.factors:
            fitted = np.column_stack([predicted] if propensity is None else [predicted, propensity])
            codes, clusters = (
                [self.block[x.role][rows] for x in self.factors],
                self.block[self.data.clusters[0]],
            )
            own = CellRows(averages, sampling, codes, clusters[rows])
            moved = self._within_levels(own, self._controls(rows, fitted))
            averages, lacking = (moved.means, moved.lacking) if moved else (averages, np.nan)
        estimate = sum(x.total for x in averages)
        effect = GroupTimeEstimate(
            cell,
            estimate,
            averages,
            averages[1].weights,
            (ours, theirs),
            self._extrapolated(how, rows, predicted, averages[0].weights, averages[1].weights),
            is_adjusted=True,
            imbalance=imbalance,
            lacking=lacking,
        )
        return GroupTimeFit(effect, how, propensity, predicted, unmatched)

    def _extrapolated(
        self, how: set[str], rows: Indices, trend: Vector, ours: Vector, theirs: Vector
    ) -> float:
        """The part of the trend that kernel balancing left to the default model, and which may be wrong.

        That model levels off beyond the comparisons, so its straight continuation counts if that is larger.
        """
        if not (self.pairs and "balanced" in how):
            return 0.0
        contrast, lines = np.append(ours, -theirs), self._controls(rows, np.empty((len(rows), 0)))
        found = [contrast @ trend]
        if thresholds.DF_PER_CONTROL * lines.shape[1] <= len(theirs):
            known = lines[len(ours) :] - lines[len(ours) :].mean(axis=0)
            spread = np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.inf)
            found.append(contrast @ (lines / spread) @ np.linalg.lstsq(known / spread, trend[len(ours) :])[0])
        return float(max(found, key=abs))

    def _controls(self, rows: Indices, fitted: Matrix) -> Matrix:
        """The covariates other than the factors, as lines, beside the learners' predictions."""
        data = completed(without_factors(self._dataset(rows, self.sampling[rows]), self.factors))
        return np.hstack([data.schema.matrix(data.rows.collect(), drop_first=True), fitted])

    def _within_levels(self, rows: CellRows, controls: Matrix) -> WithinLevels | None:
        within = rows.within()
        is_narrow = thresholds.DF_PER_CONTROL * controls.shape[1] <= within.df
        return WithinLevels.of(rows, within, controls if is_narrow else controls[:, :0])

    def _odds(
        self, rows: Indices, weight: Vector, n_treated: int, how: set[str], n_later: int | None = None
    ) -> _Odds:
        """The treated come first. In cross-sections the next `n_later` rows are balanced apart."""
        if not self._vary(rows):
            return _Odds(weight[n_treated:])
        is_treated, for_d = np.arange(len(rows)) < n_treated, self.learners.for_d
        trim = self.learners.weighting.trim
        if for_d is None or self._is_small(rows[is_treated]) or self._is_small(rows[~is_treated]):
            how.add("balanced")
            ends = np.array([n_treated, *([] if n_later is None else [n_treated + n_later]), len(rows)])
            return _Odds(self._once(partial(self._balanced, rows, weight, ends), rows, weight, ends))
        fit = partial(self._selection, for_d, rows, is_treated * 1.0, weight)
        raw = (selection := self._once(fit, rows, weight, is_treated)).values
        limits = usual_bound(np.bincount(is_treated, shares(weight))) if trim is None else np.full(2, trim)
        bounds = Bounds(limits, divisors=(0,), is_given=trim is not None)
        chance = np.clip(raw, bounds.trimmed[1], bounds.upper[1])
        theirs = chance[n_treated:]
        if selection.indexed:
            how.add("paired")
        elif (theirs != raw[n_treated:]).any():
            how.add("clipped")
        if not 0 < theirs.max() < 1:
            raise InputError(
                "A comparison's propensity is 1, or all of them are 0, so there are no weights. Pass "
                "trim=0.01, or use a smoother treatment_learner."
            )
        alone = raw[:n_treated] > 1 - (bounds.poor[0] or thresholds.LEAST_PROPENSITY)
        unmatched = float(shares(weight[:n_treated]) @ alone)
        return _Odds(weight[n_treated:] * theirs / (1 - theirs), chance, unmatched, selection)

    def _selection(self, learner: Learner, rows: Indices, treated: Vector, weight: Vector) -> Selection:
        split = self._predicted(learner, rows, treated, weight, rows)
        values = split.data.rows.collect()[_PREDICTED][:, 0]
        if not self.pairs:
            return Selection(values)
        is_shared = learner.policy.shares_tuning(self._sharing(rows))
        split = TreatmentIndex([_PREDICTED], lambda x: treated[x[ROW], None], is_shared).added_to(split)
        return Selection(values, (split.data.rows.collect()[INDEX], split.kept[INDEX]))

    def _is_small(self, arm: Indices) -> bool:
        """Whether these rows are too few for a propensity."""
        clusters = self.block[self.data.clusters[0]][arm] if self.data.clusters else arm
        is_given = self.learners.weighting.learner is not None
        least = thresholds.CLUSTERS_FOR_GIVEN_LEARNER if is_given else thresholds.CLUSTERS_FOR_PROPENSITY
        return len(np.unique(clusters)) < least or np.ptp(self.block[FOLD][arm]) == 0

    def _balanced(self, rows: Indices, weight: Vector, ends: Indices) -> Vector:
        matcher, target = Matcher.of(self._dataset(rows, weight), self.split.seed), np.arange(ends[0])
        return np.concatenate([matcher.weights(target, x) for x in map(np.arange, ends, ends[1:])])

    def _mean(
        self, rows: Indices, target: Vector, weight: Vector, at: Indices, how: set[str]
    ) -> Trend | None:
        if not self._vary(rows) or np.ptp(target) <= self.rounding:
            return None
        if len(rows) - np.bincount(self.block[FOLD][rows]).max() < thresholds.COMPARISONS_TO_TRAIN:
            how.add("unmodelled")
            return None
        return self._once(partial(self._trend, rows, target, weight, at), rows, target, weight, at)

    def _trend(self, rows: Indices, target: Vector, weight: Vector, at: Indices) -> Trend:
        split = self._predicted(self.learners.for_y, rows, target, weight, at)
        values = split.data.rows.collect()[_PREDICTED][:, 0]
        if not self.pairs:
            return Trend(values)
        return Trend(values, {k: [expansion(x, MOST_COLUMNS)] for k, [x] in split.models[_PREDICTED].items()})

    def _sharing(self, rows: Indices) -> bool | None:
        is_wide = len(rows) < thresholds.COMPARISONS_PER_COVARIATE * len(self.data.shown)
        return False if is_wide and self.share is None else self.share

    def _vary(self, rows: Indices) -> bool:
        """Whether any covariate does. One that is national, say, is the same for all in a period."""
        names = self.data.shown if self.learners.for_y.policy.add_terms else self.data.schema.names
        return any(len(np.unique(self.block[name][rows])) > 1 for name in names)

    def _predicted(
        self, learner: Learner, rows: Indices, target: Vector, weight: Vector, at: Indices
    ) -> Split:
        """Out of fold, as `_PREDICTED`. A fold that has no training rows may use any model."""
        order = np.argsort(self.block[UNIT][rows] if self.is_panel else rows)
        training = self._dataset(rows[order], weight[order], target[order])
        present = tuple(np.unique(self.block[FOLD][rows]).tolist())
        fitter = CrossFitter(learner, self._sharing(rows))
        split = replace(self.split, data=training, held_out=present).known_as(*_key(rows, target, weight, at))
        models = fitter.by_fold(split, [_TARGET])
        models = {fold: models.get(fold, models[present[0]]) for fold in self.split.held_out}
        return fitter.predict(self._split(at, self.sampling[at]), models, _PREDICTED, 1)

    def _split(self, rows: Indices, weight: Vector) -> Split:
        return replace(self.split, data=self._dataset(rows, weight))

    def _dataset(self, rows: Indices, weight: Vector, target: Vector | None = None) -> Dataset:
        keys: list[Key] = [*self.data.schema.names, *self.data.clusters, FOLD]
        block = subset({key: self.block[key] for key in keys}, rows)
        block |= {ROW: np.arange(len(rows)), WEIGHT: weight / weight.mean()}
        block |= {} if target is None else {_TARGET: target}
        # A unit has one row here, so it is no cluster.
        clusters = tuple(role for role in self.data.clusters if role != UNIT)
        titles = {**self.data.titles, _TARGET: "the target"}
        return replace(self.data, rows=MemoryRows(block), n_input=len(rows), clusters=clusters, titles=titles)

    def _once(self, fit: Callable[[], Found], *inputs: Array) -> Found:
        key = _key(*inputs)
        with self.locks.setdefault(key, threading.Lock()):
            if key not in self.done:
                self.done[key] = fit()
        return cast(Found, self.done[key])


def _key(*inputs: Array) -> tuple[bytes, ...]:
    return tuple(hashlib.blake2b(x.tobytes(), digest_size=16).digest() for x in inputs)
