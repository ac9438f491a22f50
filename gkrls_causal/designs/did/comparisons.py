"""Which cohorts can be compared in which periods, and with whom."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Role
from gkrls_causal.designs.staggered.group_time import GroupTime, report_lost
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.adoption import BASE, COHORT, DATED, NEVER, Adoption, require_never_treated
from gkrls_causal.inputs.panels import GROUP, TIME


@dataclass(frozen=True)
class Comparisons:
    adoption: Adoption
    never_only: bool
    universal: bool
    holds_shares: bool
    """Whether the groups of repeated cross-sections are kept at the same shares in both periods."""

    def _rows_in(self, base: int, period: int) -> tuple[Indices, Indices]:
        one, other = self.adoption.rows_in(base, period)
        if not self.holds_shares:
            return one, other
        groups = self.adoption.panel.block[GROUP]
        return one[np.isin(groups[one], groups[other])], other[np.isin(groups[other], groups[one])]

    def untreated(self, base: int, period: int) -> tuple[Indices, Indices]:
        """The rows of all who may be compared with over these periods, in `base` and in `period`."""
        cohort = self.adoption.panel.block[COHORT]
        least = NEVER if self.never_only else max(base, period) + self.adoption.anticipation + 1
        before, after = self._rows_in(base, period)
        return before[cohort[before] >= least], after[cohort[after] >= least]

    def cells(self, clusters: tuple[Role, ...]) -> list[GroupTime]:
        """The cells that have a comparison, after a warning of any treated rows that are in none."""
        block, cells = self.adoption.panel.block, []
        cohorts, bases, dated = block[COHORT], block[BASE], block[DATED]
        if self.never_only:
            require_never_treated(self.adoption, 'Pass comparison="not_yet_treated".')

        def count(arm: list[Indices]) -> int:
            return min(len(np.unique(block[role][x])) for x in arm for role in clusters or [ROW])

        periods = np.unique(block[TIME]).tolist()
        previous = dict(zip(periods[1:], periods, strict=False))
        for cohort, is_dated in np.unique(
            np.column_stack([cohorts, dated])[cohorts < NEVER], axis=0
        ).tolist():
            members = (cohorts == cohort) & (dated == is_dated)
            own_bases = np.unique(bases[members]).tolist()
            # Without a date, the periods before adoption have no place in an event study.
            for period in (x for x in periods if is_dated or x >= cohort):
                varies = not self.universal and period < cohort - self.adoption.anticipation
                for base in [previous.get(period)] if varies else own_bases:
                    if base is None or base == period:
                        continue
                    ours = [
                        x[members[x] & (varies | (bases[x] == base))] for x in self._rows_in(base, period)
                    ]
                    theirs = [x[cohorts[x] != cohort] for x in self.untreated(base, period)]
                    # One comparison cluster shows nothing of its own noise. A group's is read from the
                    # treated.
                    least = 1 if GROUP in clusters and count(ours) > 1 else 2
                    if min(map(len, ours)) and count(theirs) >= least:
                        cells.append(GroupTime(cohort, base, period, ours[1], theirs[1], ours[0], theirs[0]))
        report_lost(self.adoption, cells, clusters)
        return cells


def shares_change(block: Block) -> bool:
    """Pearson's test of groups against periods, with each period's rows counted by Kish's rule.

    The score compares an arm's mean in two periods, so a change in its mix of groups would pass for a trend.
    """
    group, time = (np.unique(block[role], return_inverse=True)[1] for role in (GROUP, TIME))
    table = np.zeros((group.max() + 1, time.max() + 1))
    np.add.at(table, (group, time), block[WEIGHT])
    table *= table.sum(axis=0) / np.bincount(time, block[WEIGHT] ** 2)
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    df = max((table.shape[0] - 1) * (table.shape[1] - 1), 1)
    return bool(
        not table.all()
        or chdtrc(df, np.sum((table - expected) ** 2 / expected)) < thresholds.SHARES_BY_CHANCE
    )


def at_shares_of(groups: Indices, weights: Vector, wanted: Indices, wanted_weights: Vector) -> Vector:
    """The weights, scaled so that each group has the total that it has among the `wanted` rows."""
    size = max(groups.max(), wanted.max()) + 1
    has = np.maximum(np.bincount(groups, weights, size), 1e-300)
    return np.asarray(weights / has[groups] * np.bincount(wanted, wanted_weights, size)[groups])
