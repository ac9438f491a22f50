"""Effects by cohort, by period and by time since adoption, from a table of cells."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeVar

import numpy as np

from gkrls_causal.annotations import Axes
from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.compute.rows import ROW
from gkrls_causal.crossfit.causal import CausalResult
from gkrls_causal.designs.staggered.variance import CellTable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import merged, warnings_among
from gkrls_causal.inference.effects import Effects, from_solution
from gkrls_causal.inference.solution import Solution, median_rule
from gkrls_causal.inputs.adoption import Adoption
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.panels import UNIT
from gkrls_causal.results.grids import Grid
from gkrls_causal.results.summary import format_number

E = TypeVar("E", bound=Effects)

ESTIMAND = "The mean effect over the rows under treatment."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EventStudy(Effects):
    """Effects by time since adoption, which is the grid variable `event_time`.

    Examples
    --------
    >>> import causaldata
    >>> from gkrls_causal import dml_did
    >>> states = causaldata.castle.load_pandas().data.eval("law = post > 0")
    >>> result = dml_did("l_homicide", "law", unit="sid", time="year", data=states)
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
    def _tables(self) -> Sequence[CellTable]:
        """One for each repeat."""

    @property
    @abstractmethod
    def _before(self) -> str:
        """What an estimate for a period before treatment is."""

    def group_time(self) -> Effects:
        """The effect on each cohort in each period, over the grid variables `cohort` and `time`."""
        pairs, chosen = self._cohort_periods()
        labels = self._adoption.periods.labels
        grid = {
            name: [labels[x] for x in codes] for name, codes in zip(("cohort", "time"), pairs.T, strict=True)
        }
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
        times = np.unique(elapsed)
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
        steps = f"Event time is counted in {self._adoption.periods.steps}."
        chosen, sizes = times[:, None] == elapsed, [len(x.cell.treated) for x in self._tables[0].cells]
        counts = self._in_order("times rest on", chosen @ np.array(sizes))
        return self._effects(EventStudy, chosen, "by event time", grid, [steps, counts, self._before])

    def by_cohort(self) -> Effects:
        """Each cohort's mean effect over its treated periods. The footer has their mean over units."""
        table = self._tables[0]
        under = table.periods >= table.cohorts
        cohorts = np.unique(table.cohorts[under])
        chosen = (cohorts[:, None] == table.cohorts) & under
        sizes = chosen @ table.sizes / [len(np.unique(table.periods[row])) for row in chosen]
        grid = {"cohort": [self._adoption.periods.labels[x] for x in cohorts]}
        rows = (np.concatenate([x.cell.treated for x in compress(table.cells, row)]) for row in chosen)
        units = self._adoption.panel.block[UNIT if self._adoption.panel.unit == UNIT else ROW]
        counts = self._in_order("cohorts have", [len(np.unique(units[x])) for x in rows])
        found = self._effects(Effects, chosen, "by cohort", grid, [counts])
        average = format_number(sizes @ found.values / sizes.sum())
        mean = (
            f"Weighted by their sizes, the cohorts' mean is {average}. That counts each unit once, while the "
            "main estimate counts each of its treated periods."
        )
        return replace(found, findings=merged([mean] * (len(cohorts) > 1), found.findings))

    def _in_order(self, subject: str, counts: Iterable[int]) -> str:
        noun = "units" if self._adoption.panel.unit == UNIT else "rows"
        return f"In order, the {subject} these numbers of treated {noun}: {', '.join(map(str, counts))}."

    @property
    def _elapsed(self) -> Vector:
        return self._adoption.periods.elapsed(self._tables[0].cohorts, self._tables[0].periods)

    def _cohort_periods(self) -> tuple[np.ndarray, Mask]:
        """A cohort has several cells in a period if its units were last seen untreated at different times."""
        table = self._tables[0]
        pairs, which = np.unique(np.column_stack([table.cohorts, table.periods]), axis=0, return_inverse=True)
        return pairs, np.arange(len(pairs))[:, None] == which.ravel()

    def _solve(self, chosen: Mask) -> Solution:
        return median_rule([table.solve(chosen) for table in self._tables])

    def _effects(self, make: Callable[..., E], chosen: Mask, how: str, grid: Grid, notes: Sequence[str]) -> E:
        title = f"Effect of {self.terms[0]} on {self._adoption.panel.data.titles[Y]}, {how}"
        own = self._solve(np.array([self._tables[0].periods >= self._tables[0].cohorts])).findings
        notes = [*notes, *(x for x in self.findings if x.message != ESTIMAND and x not in own)]
        found = from_solution(make, self._solve(chosen), self.terms * len(chosen), title, notes)
        return replace(found, grid=grid, findings=merged(warnings_among(self.findings), found.findings))
