"""What a table of group-time effects shows: effects by cohort, period and event time, and balance."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from operator import itemgetter
from typing import TypeVar

import numpy as np

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows, Role, concatenate, subset
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.designs.staggered.group_time import shares
from gkrls_causal.designs.staggered.variance import GroupTimeTable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.solution import Solution, is_imputed, median_rule, rubins_rules
from gkrls_causal.inputs.adoption import Adoption
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.panels import UNIT
from gkrls_causal.kbal.diagnosis import outside_range
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.results.grids import Grid
from gkrls_causal.results.summary import format_number

E = TypeVar("E", bound=Effects)

ESTIMAND = "The mean effect over the rows under treatment."


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventStudy(Effects):
    """Effects by time since adoption, which is the grid variable `event_time`.

    Examples
    --------
    $castle
    >>> events = result.event_study(window=(0, 2))
    >>> events.tidy().set_index("event_time").estimate.round(2).to_dict()
    {0: 0.01, 1: 0.01, 2: 0.03}
    """

    @documented
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effects with their own intervals, and the band that covers all of them at once.

        Parameters
        ----------
        $ax
        """
        from gkrls_causal.results.plots import draw_events

        return draw_events(self, self.simultaneous_conf_int(), ax)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaggeredResult(CausalResult):
    """The mean effect over the rows under treatment. A cohort is the units that adopt in one period."""

    @property
    @abstractmethod
    def _adoption(self) -> Adoption: ...

    @property
    @abstractmethod
    def _tables(self) -> Sequence[GroupTimeTable]:
        """One for each repeat."""

    @property
    @abstractmethod
    def _before(self) -> Finding:
        """What an estimate for a period before treatment is."""

    def group_time(self) -> Effects:
        """The effect on each cohort in each period, over the grid variables `cohort` and `time`."""
        pairs, chosen = self._cohort_periods()
        labels = self._adoption.labels
        grid = {"cohort": [labels[x] for x in pairs[:, 0]], "time": [labels[x] for x in pairs[:, 1]]}
        return self._effects(Effects, chosen, "by cohort and period", grid, [self._before])

    def event_study(self, *, window: tuple[float, float] | None = None) -> EventStudy:
        """The mean effect at each time since adoption, where 0 is the first period of treatment.

        Each time averages the cohorts that are seen then, by their size.

        Parameters
        ----------
        window : (float, float), optional
            The first and last times to keep. A shorter window has a narrower simultaneous band.
        """
        elapsed = self._elapsed
        times = np.unique(elapsed[self._dated])
        if window is not None:
            ends = np.asarray(window)
            is_valid = ends.shape == (2,) and ends.dtype.kind in "iuf"
            if not is_valid or not (kept := (times >= ends[0]) & (times <= ends[1])).any():
                raise InputError(
                    f"window must be a first and a last event time, which run from {times[0]:g} to "
                    f"{times[-1]:g} here; got {window!r}."
                )
            times = times[kept]
        grid = {"event_time": (times if (times % 1).any() else times.astype(int)).tolist()}
        steps = note("Note", "event_time", f"Event time is counted in {self._adoption.steps}.")
        chosen, sizes = (
            (times[:, None] == elapsed) & self._dated,
            [len(x.cell.treated) for x in self._tables[0].cells],
        )
        counts = self._in_order("times rest on", chosen @ np.array(sizes))
        return self._effects(EventStudy, chosen, "by event time", grid, [steps, counts, self._before])

    def by_cohort(self) -> Effects:
        """Each cohort's mean effect over its treated periods. The footer has their mean over units."""
        table = self._tables[0]
        under = table.is_treated & self._dated
        cohorts = np.unique(table.cohorts[under])
        chosen = (cohorts[:, None] == table.cohorts) & under
        sizes = chosen @ table.sizes / [len(np.unique(table.periods[row])) for row in chosen]
        grid = {"cohort": [self._adoption.labels[x] for x in cohorts]}
        rows = (np.concatenate([x.cell.treated for x in compress(table.cells, row)]) for row in chosen)
        units = self._adoption.panel.block[UNIT if self._adoption.panel.unit == UNIT else ROW]
        counts = self._in_order("cohorts have", [len(np.unique(units[x])) for x in rows])
        found = self._effects(Effects, chosen, "by cohort", grid, [counts])
        if len(cohorts) == 1:
            return found
        mean = sizes @ found.values / sizes.sum()
        message = f"The cohorts' mean, in which each unit counts once, is {format_number(mean)}."
        return replace(found, findings=(*found.findings, note("Result", "mean_of_units", message, mean=mean)))

    def _in_order(self, subject: str, counts: Sequence[int]) -> Finding:
        noun = "units" if self._adoption.panel.unit == UNIT else "rows"
        message = f"In order, the {subject} these numbers of treated {noun}: {', '.join(map(str, counts))}."
        return note("Rows", "treated_counts", message, counts=counts)

    @property
    def _elapsed(self) -> Vector:
        clock, table = self._adoption.clock, self._tables[0]
        return np.asarray(np.round(clock[table.periods] - clock[table.cohorts], 9))

    @property
    def _dated(self) -> Mask:
        """The cells whose cohort is known."""
        if not (found := self._tables[0].is_dated).any():
            raise InputError(
                f"No treated {self._adoption.noun} is seen both when it adopts and in the period before, so "
                "its date is not known. Pass the dates as adoption=."
            )
        return found

    def _cohort_periods(self) -> tuple[np.ndarray, Mask]:
        """A cohort has several cells in a period if its units were last seen untreated at different times."""
        table = self._tables[0]
        of_cells = np.column_stack([table.cohorts, table.periods])
        pairs = np.unique(of_cells[self._dated], axis=0)
        return pairs, (pairs[:, None] == of_cells).all(axis=2) & self._dated

    def _solve(self, chosen: Mask) -> Solution:
        pool = rubins_rules if is_imputed(self.findings) else median_rule
        return pool([table.solve(chosen) for table in self._tables])

    def _effects(self, make: Callable[..., E], chosen: Mask, how: str, grid: Grid, notes: list[Finding]) -> E:
        title = f"Effect of {self.terms[0]} on {self._adoption.panel.data.titles[Y]}, {how}"
        of_overall = ("estimand", "effective_df", "borrowed_variance", "remaining_bias", "placebo_rank")
        notes = [*(x for x in self.findings if x.level == "warning" or x.code not in of_overall), *notes]
        found = from_solution(make, self._solve(chosen), self.terms * len(chosen), title, notes)
        return replace(found, grid=grid)


ARM, _RATIO = Role("is treated"), Role("ratio of weights")


def pooled(data: Dataset, table: GroupTimeTable, among: Mask | bool = True) -> Dataset:
    """A row of `data` for each arm in which its covariates are used, `among` the treated cells."""
    before, after = np.zeros((2, 2, data.n))
    for each, size in zip(table.cells, table.means(np.array([table.is_treated & among]))[0], strict=True):
        if size:
            treated, comparison = each.covariates
            for arm, rows, own in ((0, comparison, each.cell.comparison), (1, treated, each.cell.treated)):
                before[arm, rows] += size * shares(table.sampling[own])
            after[0, comparison] += size * each.weights
    after[1], block, arms = before[1], data.rows.collect(), []
    for arm, rows in enumerate(map(np.flatnonzero, before)):
        weights = {WEIGHT: before[arm, rows] * len(rows), _RATIO: after[arm, rows] / before[arm, rows]}
        arms.append(subset(block, rows) | weights | {ARM: np.full(len(rows), arm)})
    stacked = concatenate(arms)
    return replace(data, rows=MemoryRows(stacked | {ROW: np.arange(len(stacked[ARM]))}))


def pooled_balance(data: Dataset, words: str) -> BalanceTable:
    if not data.schema.names:
        raise InputError("There are no covariates, so there is nothing to balance. Pass them as X.")
    arm, ratio, notes = itemgetter(ARM), itemgetter(_RATIO), [note("Note", "pooled_balance", words)]
    return balance_table(data, arm, ratio, labels=("comparison", "treated"), target=1, notes=notes)


def beyond_comparisons(data: Dataset, clusters: Role | None) -> list[str]:
    """Of `pooled` rows, the covariate on which much of the treated lie outside their comparisons' range."""
    data = completed(data)
    block = data.rows.collect()
    groups = Groups.of(block[ARM], 1, block[WEIGHT])
    return outside_range(data, groups, ["the comparisons"], None if clusters is None else block[clusters])
