"""Which cohorts can be compared in which periods, and with whom."""

from dataclasses import dataclass

import numpy as np

from gkrls_causal.arrays import Indices
from gkrls_causal.compute.rows import ROW, Role
from gkrls_causal.designs.did.composition import in_both
from gkrls_causal.designs.staggered.cells import Cell, report_lost
from gkrls_causal.inputs.adoption import BASE, COHORT, NEVER, Adoption, require_never_treated
from gkrls_causal.inputs.panels import GROUP, TIME


@dataclass(frozen=True)
class Comparisons:
    adoption: Adoption
    never_only: bool
    universal: bool
    holds_shares: bool
    """Whether the groups of repeated cross-sections are kept at the same shares in both periods."""

    def _rows_in(self, base: int, period: int) -> tuple[Indices, Indices]:
        found = self.adoption.rows_in(base, period)
        return in_both(self.adoption.panel.block[GROUP], *found) if self.holds_shares else found

    def untreated(self, base: int, period: int) -> tuple[Indices, Indices]:
        """The rows of all who may be compared with over these periods, in `base` and in `period`."""
        cohort = self.adoption.panel.block[COHORT]
        least = NEVER if self.never_only else max(base, period) + self.adoption.anticipation + 1
        before, after = self._rows_in(base, period)
        return before[cohort[before] >= least], after[cohort[after] >= least]

    def cells(self, clusters: tuple[Role, ...]) -> tuple[list[Cell], list[str]]:
        """The cells that have a comparison, and what a footer should say of the rest."""
        panel = self.adoption.panel
        block, cells = panel.block, []
        cohorts, bases = block[COHORT], block[BASE]
        if self.never_only:
            require_never_treated(self.adoption, 'Pass comparison="not_yet_treated".')
        periods = np.unique(block[TIME]).tolist()
        previous = dict(zip(periods[1:], periods, strict=False))
        for cohort in np.unique(cohorts[cohorts < NEVER]).tolist():
            own_bases = np.unique(bases[cohorts == cohort]).tolist()
            for period in periods:
                varies = not self.universal and period < cohort - self.adoption.anticipation
                for base in [previous.get(period)] if varies else own_bases:
                    if base is None or base == period:
                        continue
                    found = self._rows_in(base, period)
                    treated = [x[(cohorts[x] == cohort) & (varies | (bases[x] == base))] for x in found]
                    others = [x[cohorts[x] != cohort] for x in self.untreated(base, period)]
                    # One comparison cluster would show nothing of its own noise.
                    n_others = min(
                        len(np.unique(block[role][x])) for x in others for role in clusters or [ROW]
                    )
                    if min(map(len, treated)) and n_others > 1:
                        cells.append(Cell(cohort, base, period, treated[1], others[1], treated[0], others[0]))
        return cells, report_lost(self.adoption, cells, clusters)
