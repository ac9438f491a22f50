"""Sant'Anna and Zhao's (2020) locally efficient score for repeated cross-sections."""

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import ROW
from gkrls_causal.designs.did.comparisons import at_shares_of
from gkrls_causal.designs.did.fitting import GroupTimeFit, GroupTimeFitter
from gkrls_causal.designs.did.pairing import Selection, Trend, paired_weights
from gkrls_causal.designs.panel_study import cluster_roles
from gkrls_causal.designs.staggered.group_time import Average, GroupTime, GroupTimeEstimate, shares
from gkrls_causal.designs.staggered.levels import CellRows, WithinLevels
from gkrls_causal.inputs.panels import GROUP

_SIGNS = (1, -1, -1, 1)


class CrossSectionFitter(GroupTimeFitter):
    """A cell has four samples: the treated in its period and in its base, and then their comparisons."""

    def __call__(self, cell: GroupTime) -> GroupTimeFit:
        samples, how = [cell.treated, cell.treated_base, cell.comparison, cell.comparison_base], set[str]()
        rows, ends = np.concatenate(samples), np.cumsum([0, *map(len, samples)])
        at, n_treated = list(map(slice, ends, ends[1:])), ends[2]
        trends = self._trends(samples, at, how)
        means, sampling = np.array([x.values for x in trends]), self.sampling[rows]
        odds, propensity, unmatched, selection = self._odds(rows, sampling, n_treated, how, len(samples[2]))
        weights, groups = np.concatenate([sampling[:n_treated], odds]), self.block[GROUP][rows]
        residuals = np.concatenate([self.y[own] - means[j, at[j]] for j, own in enumerate(samples)])
        for later, base in (at[:2], at[2:]) if self.comparisons.holds_shares else ():
            weights[base] = at_shares_of(groups[base], weights[base], groups[later], weights[later])
            # What a group's residuals share in both periods cancels, so it is no part of the noise.
            totals, sizes = (np.bincount(groups[base], weights[base] * x) for x in (residuals[base], 1))
            for part in (later, base):
                residuals[part] -= totals[groups[part]] / np.maximum(sizes[groups[part]], 1e-300)
        imbalance, lacking = 0.0, 0.0
        if selection and selection.indexed:
            weights[n_treated:], imbalance = self._paired(rows, at, trends, selection, weights, odds)
        averages = [
            Average(own, residuals[at[j]], shares(weights[at[j]]), _SIGNS[j], j < 2)
            for j, own in enumerate(samples)
        ]
        if self.factors:
            fitted = means[2:].T if propensity is None else np.column_stack([*means[2:], propensity])
            found = self._within_periods(averages, rows, fitted)
            averages, lacking = (found.means, found.lacking) if found else (averages, np.nan)
        modelled = Average(
            rows[:n_treated], (_SIGNS @ means)[:n_treated], shares(sampling[:n_treated]), 1, True
        )
        bias = 0.0
        for j in (2, 3):
            own = np.r_[:n_treated, at[j]]
            left = self._extrapolated(how, rows[own], means[j, own], modelled.weights, averages[j].weights)
            bias -= _SIGNS[j] * left
        averages, now = [modelled, *averages], np.r_[at[0], at[2]]
        effect = GroupTimeEstimate(
            cell, sum(x.total for x in averages), averages, averages[3].weights,
            (cell.treated, cell.comparison), bias, is_adjusted=True, imbalance=imbalance, lacking=lacking,
        )  # fmt: skip
        untreated = means[2] + np.where(np.arange(len(rows)) < n_treated, means[1] - means[3], 0)
        chance = None if propensity is None else propensity[now]
        return GroupTimeFit(effect, how, chance, (untreated + self.levels[rows])[now], unmatched)

    def _trends(self, samples: list[Indices], at: list[slice], how: set[str]) -> list[Trend]:
        """Each sample's model of the outcome, in the rows of all four."""
        rows, trends = np.concatenate(samples), dict[int, Trend]()
        for j in (2, 3, 0, 1):
            own = samples[j]
            # Predicted for all rows, so that the fit serves every cell of its period.
            if found := self._mean(
                own, self.y[own], self.sampling[own], self.source, how if j > 1 else set()
            ):
                trends[j] = found._replace(values=found.values[rows])
                continue
            # A cohort too small for a model of its own has the comparisons' shape, at its own level.
            shape = trends[j + 2].values if j < 2 else np.zeros(len(rows))
            trends[j] = Trend(shape + shares(self.sampling[own]) @ (self.y[own] - shape[at[j]]))
        return [trends[j] for j in range(4)]

    def _paired(
        self,
        rows: Indices,
        at: list[slice],
        trends: list[Trend],
        selection: Selection,
        weights: Vector,
        odds: Vector,
    ) -> tuple[Vector, float]:
        """Each period's comparisons are paired with all the treated, over whom their model is averaged.

        Gives the comparisons' weights, and the SD of the bias that is left.
        """
        assert selection.indexed is not None
        (index, indices), n_treated, sampling = selection.indexed, at[2].start, self.sampling[rows]
        # Pairing starts from the odds, which this brings to any fixed shares of the groups.
        sampling[n_treated:] *= np.divide(weights[n_treated:], odds, out=np.ones(len(odds)), where=odds > 0)
        found, biases = [], []
        for j in (2, 3):
            own, weight = np.r_[:n_treated, at[j]], sampling.copy()
            weight[at[j]] *= odds.sum() / weights[at[j]].sum()
            trend, split = (
                trends[j]._replace(values=trends[j].values[own]),
                self._split(rows[own], weight[own]),
            )
            paired, bias = paired_weights(
                split, (index[own], indices), trend, self.y[rows[own]], own < n_treated
            )
            found.append(shares(paired))
            biases.append(bias)
        if self.comparisons.holds_shares:
            # Paired weights can be negative, so the groups' shares are restored by adding and not by scaling.
            later, base = (self.block[GROUP][rows[x]] for x in at[2:])
            found[1] += at_shares_of(
                base, weights[at[3]], np.append(later, base), np.append(found[0], -found[1])
            )
        return np.concatenate(found), float(np.linalg.norm(biases))

    def _within_periods(self, averages: list[Average], rows: Indices, fitted: Matrix) -> WithinLevels | None:
        """Levels that have both arms get an effect in each period, and the rest one in all."""
        part = np.repeat(np.arange(4), [len(x.rows) for x in averages])
        is_base, arm = part % 2, part // 2
        mixed, nested = list[Indices](), list[Indices]()
        for codes in (self.block[x.role][rows] for x in self.factors):
            if np.isin(codes[arm == 0], codes[arm == 1]).any():
                mixed.append(2 * codes + is_base)
            else:
                nested.append(codes)
        factors = [
            *mixed,
            is_base,
            *nested,
            self.block[GROUP][rows] if self.comparisons.holds_shares else arm,
        ]
        clusters = self.block[[*cluster_roles(self.comparisons.adoption.panel), ROW][0]][rows]
        controls = self._controls(rows, fitted)
        controls = np.hstack([controls, controls * is_base[:, None], controls * arm[:, None]])
        return self._within_levels(CellRows(averages, self.sampling[rows], factors, clusters), controls)
