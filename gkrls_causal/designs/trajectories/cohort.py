"""One cohort against the never treated, balanced on outcomes before treatment (Hazlett and Xu 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows, Role, subset
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.crossfit.groups import Levels, without_factors
from gkrls_causal.designs.staggered.group_time import Average, GroupTime, GroupTimeEstimate, shares
from gkrls_causal.designs.staggered.levels import CellRows, WithinLevels
from gkrls_causal.engine.within import Within
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.adoption import COHORT, DATED, NEVER, Adoption
from gkrls_causal.inputs.arguments import unused_names
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.panels import TIME
from gkrls_causal.kbal.matching import Donors, Matcher
from gkrls_causal.kbal.regression import RidgeFit, ridge_fits

_MOST_PLACEBOS = 100
_LEAST_PENALTY = 1e-3
# The penalty of least squared error leaves a bias that an interval would notice, and no model corrects it.
_UNDERSMOOTHING = 0.25


@dataclass(frozen=True)
class TrajectoryOptions:
    demean: bool
    adjust: bool
    is_linear: bool
    clusters: Role
    seed: int
    factors: Sequence[Levels] = ()
    """Those whose levels are balanced exactly, which a kernel's smooth functions cannot do."""


class Cohort:
    """Its arrays have a row for each of its own units and each comparison, and a column for each period."""

    def __init__(self, adoption: Adoption, start: int, options: TrajectoryOptions) -> None:
        self.adoption, self.start, self.options = adoption, start, options
        self.block, self.n_before = adoption.panel.block, start - adoption.anticipation
        rows = adoption.positions.T
        cohorts = self.block[COHORT][rows.max(axis=1)]
        self.units = np.flatnonzero(
            np.isin(cohorts, (start, NEVER)) & (rows[:, : self.n_before] >= 0).any(axis=1)
        )
        self.rows, self.is_treated = rows[self.units], cohorts[self.units] == start
        self.seen, self.is_dated = self.rows >= 0, self.block[DATED][self.rows.max(axis=1)]
        before = self.seen[:, : self.n_before]
        self.last = self.rows[np.arange(len(before)), self.n_before - 1 - before[:, ::-1].argmax(axis=1)]
        self.n_filled = int(np.sum(~before[:, before.any(axis=0)]))
        trajectories = self._trajectories()
        self.levels = trajectories.mean(axis=1) if options.demean else np.zeros(len(trajectories))
        self.values = np.where(self.seen, self.block[Y][self.rows], np.nan) - self.levels[:, None]
        self.features = self._features(trajectories - self.levels[:, None])

    def _trajectories(self) -> Matrix:
        """A gap is filled with the period's effect, plus the unit's own distance from it, interpolated."""
        periods = np.flatnonzero(self.seen[:, : self.n_before].any(axis=0))
        seen, y = self.seen[:, periods], self.block[Y][self.rows[:, periods]]
        if seen.all():
            return np.asarray(y)
        unit, period = np.nonzero(seen)
        effects = Within(unit, period, np.ones(len(unit))).time_effects(y[seen][:, None])[:, 0]
        distances = pd.DataFrame(np.where(seen, y - effects, np.nan).T).interpolate(limit_direction="both")
        return np.asarray(distances.to_numpy().T + effects)

    def _features(self, trajectories: Matrix) -> Dataset:
        data, size = self.adoption.panel.data, trajectories.shape[1]
        schema = data.schema
        # Less its own mean, one period is zero.
        lags = range(size, 0, -1) if size > self.options.demean else ()
        names = unused_names(schema.names, [f"{data.titles[Y]} (lag {lag})" for lag in lags])
        block = subset(data.rows.collect([*schema.names, WEIGHT]), self.last)
        block |= [*zip(names, trajectories.T, strict=False), (ROW, np.arange(len(self.last)))]
        schema = replace(schema, names=(*names, *schema.names))
        # A unit whose path is far from all others is no slip, and the imbalance must show it.
        return replace(data, rows=MemoryRows(block), schema=schema, as_is=data.as_is.union(names))

    @cached_property
    def cells(self) -> list[tuple[int, Indices, Indices]]:
        """Each period with its treated and its comparisons, if those are enough to show their own noise.

        Units whose date is not known are kept apart, and only from adoption on.
        """
        cluster, found = self.block[self.options.clusters][self.last], []
        for period, seen in enumerate(self.seen.T):
            comparison = np.flatnonzero(seen & ~self.is_treated)
            for members in (self.is_dated, ~self.is_dated & (period >= self.start)):
                treated = np.flatnonzero(seen & self.is_treated & members)
                if len(treated) and len(np.unique(cluster[comparison])) > 1:
                    found.append((period, treated, comparison))
        return found

    @property
    def later(self) -> list[int]:
        """The periods from adoption on that have an estimate."""
        return sorted({period for period, _, _ in self.cells if period >= self.start})


class CohortWeights:
    """A cohort's weights. Periods in which the same units are seen have the same ones."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, options = cohort, cohort.options
        self.cluster = cohort.block[options.clusters][cohort.last]
        self.sampling = cohort.block[WEIGHT][cohort.last]
        self.matcher = Matcher.of(
            without_factors(cohort.features, options.factors), options.seed, options.is_linear
        )
        self.penalty = self._penalty()
        self.solved: dict[bytes, Vector] = {}
        self.models = self._models()
        is_small = len(np.unique(self.cluster[cohort.is_treated])) < thresholds.CLUSTERS_FOR_A_VARIANCE
        self.placebos, self.gaps, self.spreads = self._placebos(is_small)

    def _ridges(self, units: Indices, values: Matrix) -> list[RidgeFit]:
        basis = self.matcher.basis
        weights = shares(self.sampling[units])
        return ridge_fits(basis.matrix[units], basis.eigenvalues, values, weights, self.cluster[units])

    def _models(self) -> dict[int, RidgeFit]:
        """Of the comparisons' outcome in each later period. Earlier ones are features, and need none."""
        cohort, alike, found = self.cohort, dict[bytes, list[int]](), dict[int, RidgeFit]()
        comparisons = {t: x for t, _, x in cohort.cells if t >= cohort.n_before}
        for period, units in comparisons.items():
            alike.setdefault(units.tobytes(), []).append(period)
        for periods in alike.values():
            units = comparisons[periods[0]]
            found |= zip(periods, self._ridges(units, cohort.values[units[:, None], periods]), strict=True)
        return found

    def _penalty(self) -> float:
        """The better the past predicts the comparisons' later outcomes, the more closely it is balanced."""
        cohort, most = self.cohort, self.matcher.penalty
        later = pd.DataFrame(cohort.values[:, cohort.start :])[~cohort.is_treated]
        means = (later - later.mean()).mean(axis=1).dropna()
        noise = self._ridges(means.index.to_numpy(), means.to_numpy()[:, None])[0].penalty * len(means)
        return float(np.clip(noise, _LEAST_PENALTY * most, most) * _UNDERSMOOTHING)

    def weights(self, treated: Indices, comparison: Indices) -> Vector:
        key = treated.tobytes() + comparison.tobytes()
        if key not in self.solved:
            self.solved[key] = self.matcher.weights(treated, comparison, self.penalty)
        return self.solved[key]

    def _within_levels(self, units: Indices, means: Sequence[Average]) -> WithinLevels | None:
        """The `means` of the treated and of their comparisons, who are these `units` in turn."""
        cohort, basis = self.cohort, self.matcher.basis
        if not (codes := [cohort.block[x.role][cohort.last[units]] for x in cohort.options.factors]):
            return None
        rows = CellRows(means, self.sampling[units], codes, self.cluster[units])
        within = rows.within()
        # Moving the weights would undo their balance on the kernel's smoothest functions.
        count = min(within.df // thresholds.DF_PER_LINE, thresholds.MOST_CURVES)
        return WithinLevels.of(rows, within, np.asarray(basis.matrix[units, 1 : 1 + count], float))

    def _placebos(self, is_small: bool) -> tuple[Indices, Matrix, Vector]:
        """Comparisons in the treated's place: each one's gaps, and their SD under noise of SD 1."""
        cohort, others = self.cohort, np.flatnonzero(~self.cohort.is_treated)
        rng = np.random.default_rng(cohort.options.seed)
        units = np.sort(rng.permutation(others)[: _MOST_PLACEBOS if is_small else 0])
        # What an outcome model leaves of a unit's path: as a comparison, and as a placebo that it has not
        # seen.
        fitted, held_out = cohort.values.copy(), cohort.values.copy()
        if cohort.options.adjust:
            for period, fit in self.models.items():
                fitted[:, period] -= self.matcher.basis.matrix @ fit.coefficients
                held_out[cohort.seen[:, period] & ~cohort.is_treated, period] = fit.residuals

        pool = Donors(self.matcher, others if is_small else units, self.penalty)
        known = np.nan_to_num(fitted)

        def placebo(unit: int) -> Vector:
            donors = others[self.cluster[others] != self.cluster[unit]]
            weights = pool.weights(unit, donors)
            alone = Average(np.array([unit]), np.zeros(1), np.ones(1), 1, True)
            means = [alone, Average(donors, np.zeros(len(donors)), weights, -1, False)]
            if moved := self._within_levels(np.append(unit, donors), means):
                weights = moved.means[1].weights
            total = weights @ cohort.seen[donors]
            path = weights @ known[donors] / np.where(total > 0, total, np.nan)
            return np.append(held_out[unit] - path, np.sqrt(1 + weights @ weights))

        gaps = list(parallel_map(placebo, units.tolist(), "placebos"))
        found = np.reshape(gaps, (-1, cohort.seen.shape[1] + 1))
        return units, found[:, :-1], found[:, -1]

    def measure(self, period: int, treated: Indices, comparison: Indices, offset: int) -> GroupTimeEstimate:
        """`offset` is where this cohort's features begin among those of all cohorts."""
        cohort, weights = self.cohort, self.weights(treated, comparison)
        ours, theirs = (cohort.rows[x, period] for x in (treated, comparison))
        own, values = shares(cohort.block[WEIGHT][ours]), cohort.values[:, period]
        residuals, predicted = [values[treated], values[comparison]], np.zeros(len(values))
        if fit := self.models.get(period):
            predicted = self.matcher.basis.matrix @ fit.coefficients
            # The model's own error is in the treated's residuals, so the comparisons' are scaled to noise.
            residuals = [values[treated] - predicted[treated], fit.residuals * np.sqrt(1 - fit.leverage)]
        averages = [
            Average(ours, residuals[0], own, 1, True),
            Average(theirs, residuals[1], weights, -1, False),
        ]
        lacking = np.nan if cohort.options.factors else 0.0
        if moved := self._within_levels(np.append(treated, comparison), averages):
            averages, lacking = moved.means, moved.lacking
        own, weights = (x.weights for x in averages)
        estimate, bias = (own @ x[treated] - weights @ x[comparison] for x in (values, predicted))
        base = int(cohort.block[TIME][cohort.last].max())
        cell = GroupTime(
            cohort.start, base, period, ours, theirs, cohort.last[treated], cohort.last[comparison]
        )
        covariates = offset + treated, offset + comparison
        adjust, noise = cohort.options.adjust, self._as_noise(period)
        estimate = float(estimate - bias if adjust else estimate)
        return GroupTimeEstimate(
            cell, estimate, averages, weights, covariates, float(bias), noise, adjust, lacking=lacking
        )

    def _as_noise(self, period: int) -> Average | None:
        known = np.flatnonzero(~np.isnan(self.gaps[:, period]))
        if len(known) < 2:
            return None
        rows = self.cohort.rows[self.placebos[known], period]
        noise = (self.gaps[:, period] / self.spreads)[known]
        return Average(rows, noise, shares(np.ones(len(rows))), 1, False)
