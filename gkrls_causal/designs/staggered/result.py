"""What a table of group-time effects shows: effects by cohort, period and event time, and balance."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from numbers import Real
from operator import itemgetter
from typing import TypeVar

import numpy as np

from gkrls_causal.analyses.groups import GROUP
from gkrls_causal.annotations import Axes, Column
from gkrls_causal.arrays import Array, Indices, Mask, Matrix, Vector
from gkrls_causal.balance.points import completed
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows, Role, concatenate, subset
from gkrls_causal.compute.threads import threads
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.designs.panel_groups import PanelGroups
from gkrls_causal.designs.staggered.group_time import GroupTimeEstimate, shares
from gkrls_causal.designs.staggered.large import BATCH, ManyEffects, Solver
from gkrls_causal.designs.staggered.placebos import RankedEffects
from gkrls_causal.designs.staggered.variance import BORROWED, GroupTimeTable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.solution import Solution, is_imputed, median_rule, rubins_rules
from gkrls_causal.inputs.adoption import Adoption, positions_of
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_flag
from gkrls_causal.inputs.panels import UNIT, Panel
from gkrls_causal.kbal.diagnosis import outside_range
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.results.estimates import Drawing
from gkrls_causal.results.grids import Grid
from gkrls_causal.results.summary import format_number
from gkrls_causal.results.warned import keeps_warnings

E = TypeVar("E", bound=RankedEffects)

ESTIMAND = "The mean effect over the rows under treatment."


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventStudy(RankedEffects):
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
        return super().plot(ax)

    @property
    def _drawing(self) -> Drawing:
        is_bounded = np.isfinite(self.conf_int()[1]).all() or not self._highest_level
        shown = self if is_bounded else replace(self, level=self._highest_level)
        limits = np.vstack([*shown.conf_int(), *shown.simultaneous_conf_int()])
        return "events", {"level": shown.level, "limits": limits}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StaggeredResult(RankedEffects, CausalResult):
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

    @property
    @abstractmethod
    def _as_called(self) -> tuple[Dataset, int | None]:
        """The rows before any imputation, and the `n_jobs` of the fit."""

    @abstractmethod
    def _fitted_among(self, rows: Mask) -> Sequence[Sequence[GroupTimeEstimate]]:
        """Each repeat's cells, if these rows are fitted apart."""

    def _placebo_means(self, chosen: Sequence[Indices]) -> Matrix | None:
        """What placebos show in each set of cells, if tests are to count them."""
        return None

    def group_time(self, *, window: tuple[float, float] | None = None) -> Effects:
        """The effect on each cohort in each period, over the grid variables `cohort` and `time`.

        Parameters
        ----------
        window : (float, float), optional
            The first and last times since adoption to keep.
        """
        pairs, chosen = self._cohort_periods(window)
        labels, how = self._adoption.labels, "by cohort and period"
        grid = {"cohort": [labels[x] for x in pairs[:, 0]], "time": [labels[x] for x in pairs[:, 1]]}
        if len(chosen) <= 2 * BATCH or self._placebos is not None:
            return self._effects(RankedEffects, chosen, how, grid, [self._before])
        found = ManyEffects.of(
            self._solve, chosen, self.terms[0], self._title(how), self._notes(self._before)
        )
        return replace(found, grid=grid)

    def event_study(self, *, window: tuple[float, float] | None = None, bin_ends: bool = False) -> EventStudy:
        """The mean effect at each time since adoption, where 0 is the first period of treatment.

        Each time averages the cohorts that are seen then, by their size.

        Parameters
        ----------
        window : (float, float), optional
            The first and last times to keep. A shorter window has a narrower simultaneous band.
        bin_ends : bool, default False
            Let the window's first time stand for all earlier times too, and its last for all later ones. A
            bin never mixes times before adoption with times after it.
        """
        elapsed, kept, notes = self._elapsed, self._within(window), list[Finding]()
        if check_flag("bin_ends", bin_ends):
            if window is None:
                raise InputError("bin_ends=True needs the ends at which to bin, such as window=(-4, 4).")
            elapsed, kept, notes = self._binned(kept)
        times, chosen = self._by(elapsed, kept)
        grid = {"event_time": (times if (times % 1).any() else times.astype(int)).tolist()}
        counted_in = f"Event time is counted in {self._adoption.steps}."
        steps = note("Note", "event_time", counted_in, reference=self._reference(window))
        notes = [steps, *notes, self._counts("times rest on", chosen), self._before]
        return self._effects(EventStudy, chosen, "by event time", grid, notes)

    def _within(self, window: tuple[float, float] | None) -> Mask:
        """The cells whose event time is known, and in the window."""
        if window is None:
            return self._dated
        ends, elapsed = np.asarray(window, object), self._elapsed
        is_valid = ends.shape == (2,) and all(isinstance(x, Real) for x in ends)
        if not is_valid or not (kept := self._dated & (elapsed >= ends[0]) & (elapsed <= ends[1])).any():
            times = elapsed[self._dated]
            raise InputError(
                f"window must be a first and a last event time, which run from {times.min():g} to "
                f"{times.max():g} here; got {window!r}."
            )
        return np.asarray(kept)

    def _binned(self, kept: Mask) -> tuple[Vector, Mask, list[Finding]]:
        """Each cell's time, moved to the nearer end of those `kept`, and the cells that then count."""
        table, elapsed, notes = self._tables[0], self._elapsed, []
        first, last = elapsed[kept].min(), elapsed[kept].max()
        # Before any effect, in anticipation of it, or under treatment.
        stage = np.digitize(table.periods - table.cohorts, [-self._adoption.anticipation, 0])
        for end, beyond, side in ((first, elapsed < first, "earlier"), (last, elapsed > last, "later")):
            joining = beyond & self._dated & np.isin(stage, stage[kept & (elapsed == end)])
            if joining.any():
                kept, words = kept | joining, f"Time {end:g} is the mean over it and {side} times."
                notes.append(note("Note", f"bin_of_{side}_times", words, time=end))
        return elapsed.clip(first, last), kept, notes

    def _reference(self, window: tuple[float, float] | None) -> list[float]:
        """The event times, in the window, of the period with which those under treatment are compared."""
        return []

    def by_cohort(self) -> Effects:
        """Each cohort's mean effect over its treated periods. The footer has their mean over units."""
        table = self._tables[0]
        cohorts, chosen = self._by(table.cohorts, table.is_treated & self._dated)
        sizes = np.array([table.sizes[x].sum() / len(np.unique(table.periods[x])) for x in chosen])
        grid = {"cohort": [self._adoption.labels[x] for x in cohorts]}
        found = self._effects(
            RankedEffects, chosen, "by cohort", grid, [self._counts("cohorts have", chosen)]
        )
        if len(cohorts) == 1:
            return found
        mean = sizes @ found.values / sizes.sum()
        message = f"The cohorts' mean, in which each unit counts once, is {format_number(mean)}."
        return replace(found, findings=(*found.findings, note("Result", "mean_of_units", message, mean=mean)))

    @keeps_warnings
    def group_effects(self, groups: Column) -> Effects:
        """The mean effect in each group, from a new fit that compares its treated with its own untreated.

        So each group may have its own trend, and the `contrast` of two groups is a triple difference. A group
        that lacks treated rows or comparisons gets a row of NaN.

        Parameters
        ----------
        groups : str or array-like
            A covariate's name, or one label for each row of the input. Groups must be fixed before treatment,
            and need not be covariates. In a panel, a unit must stay in one group.
        """
        panel, (given, n_jobs) = self._adoption.panel, self._as_called
        grouped = PanelGroups.read(given, panel.index, groups)
        if panel.unit == UNIT:
            _require_whole_units(panel, grouped.codes)
        if self._placebos is not None:
            raise InputError("Only one unit is treated, so there are no groups' effects to compare.")
        with threads(n_jobs):
            kept, fits = grouped.each(self._fitted_among)
        codes = np.repeat(np.arange(len(fits)), [len(x[0]) for x in fits])
        tables = [
            GroupTimeTable(list(chain(*cells)), panel.block, self._tables[0].clusters, codes)
            for cells in zip(*fits, strict=True)
        ]
        chosen = self._by(codes, tables[0].is_treated)[1]
        estimand = "The mean effect over each group's rows under treatment, against its own comparisons."
        notes = self._notes(
            note("Estimand", "estimand", estimand), self._counts("groups have", chosen, tables[0])
        )
        # Those counts of cells are the first fit's.
        notes = [x for x in notes if not x.code.endswith("_cells")]
        solution = _pooled_means(tables, is_imputed(self.findings), chosen)
        return grouped.effects(solution, kept, self._title(f"by {grouped.name}"), notes)

    def _counts(
        self, subject: str, chosen: Sequence[Indices], table: GroupTimeTable | None = None
    ) -> Finding:
        panel, cells = self._adoption.panel, (table or self._tables[0]).cells
        noun, units = ("units", panel.block[UNIT]) if panel.unit == UNIT else ("rows", panel.block[ROW])
        counts = [
            len(np.unique(units[np.concatenate([cells[x].cell.treated for x in own])])) for own in chosen
        ]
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

    @staticmethod
    def _by(keys: Array, kept: Mask) -> tuple[Array, list[Indices]]:
        """The distinct keys of the cells that are kept, and the cells that have each."""
        cells = np.flatnonzero(kept)
        found, codes = np.unique(keys[cells], axis=0, return_inverse=True)
        return found, [cells[x] for x in positions_of(codes.ravel())]

    def _cohort_periods(self, window: tuple[float, float] | None = None) -> tuple[Array, list[Indices]]:
        """A cohort has several cells in a period if its units were last seen untreated at different times."""
        table = self._tables[0]
        return self._by(np.column_stack([table.cohorts, table.periods]), self._within(window))

    @property
    def _solve(self) -> Solver:
        return partial(_pooled_means, self._tables, is_imputed(self.findings))

    def _title(self, how: str) -> str:
        return f"Effect of {self.terms[0]} on {self._adoption.panel.data.titles[Y]}, {how}"

    def _notes(self, *further: Finding) -> list[Finding]:
        """Those of the fit, less what concerns only its overall estimate."""
        of_overall = ("estimand", "effective_df", "borrowed_variance", "remaining_bias", "placebo_rank")
        return [*(x for x in self.findings if x.level == "warning" or x.code not in of_overall), *further]

    def _effects(
        self, make: Callable[..., E], chosen: Sequence[Indices], how: str, grid: Grid, notes: list[Finding]
    ) -> E:
        solution, placebos = self._solve(chosen), self._placebo_means(chosen)
        solution = solution if placebos is None else replace(solution, findings=(BORROWED,))
        found = from_solution(make, solution, self.terms * len(chosen), self._title(how), self._notes(*notes))
        return replace(found, grid=grid, _placebos=placebos)


def _require_whole_units(panel: Panel, codes: Indices) -> None:
    rows = MemoryRows(panel.block | {GROUP: codes})
    if (stray := replace(panel, data=replace(panel.data, rows=rows)).straddling(GROUP)) is not None:
        raise InputError(
            f"groups varies among the rows with {panel.name(UNIT, stray)}. Each unit is compared with its "
            "own past, so give all its rows one label, such as its value in the first period."
        )


def _pooled_means(tables: Sequence[GroupTimeTable], are_imputed: bool, chosen: Sequence[Indices]) -> Solution:
    return (rubins_rules if are_imputed else median_rule)([table.solve(chosen) for table in tables])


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
    # In a panel, a unit has a row for each cohort or period that it is compared in.
    unit = UNIT if UNIT in data.rows.collect() else None
    return balance_table(data, arm, ratio, labels=("comparison", "treated"), target=1, notes=notes, unit=unit)


def beyond_comparisons(data: Dataset, clusters: Role | None) -> list[str]:
    """Of `pooled` rows, the covariate on which much of the treated lie outside their comparisons' range."""
    data = completed(data)
    block = data.rows.collect()
    groups = Groups.of(block[ARM], 1, block[WEIGHT])
    return outside_range(data, groups, ["the comparisons"], None if clusters is None else block[clusters])
