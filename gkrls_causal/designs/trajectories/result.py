"""The result of `kbal_panel`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.rows import ROW, WEIGHT, Key, MemoryRows, Role, concatenate
from gkrls_causal.designs.staggered.group_time import (
    GroupTimeEstimate,
    shares,
)
from gkrls_causal.designs.staggered.result import (
    StaggeredResult,
    pooled,
    pooled_balance,
)
from gkrls_causal.designs.staggered.variance import GroupTimeTable
from gkrls_causal.designs.trajectories.cohort import Cohort, CohortWeights
from gkrls_causal.designs.trajectories.placebos import placebo_means, placebo_scale
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, note, once_for_each_code
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inputs.adoption import COHORT, NEVER, Adoption
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.options import (
    counted,
    listing,
)
from gkrls_causal.inputs.panels import UNIT
from gkrls_causal.results.table import Column as Series
from gkrls_causal.results.table import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrajectoryResult(StaggeredResult):
    """The result of `kbal_panel`.

    Examples
    --------
    >>> import causaldata
    >>> from gkrls_causal import kbal_panel
    >>> states = causaldata.texas.load_pandas().data.eval("built = statefip == 48 and year >= 1993")
    >>> result = kbal_panel("bmprison", "built", unit="statefip", time="year", data=states)
    >>> result.paths().columns.tolist()
    ['cohort', 'time', 'event_time', 'n_treated', 'treated', 'weighted', 'unweighted']
    """

    _matched: Sequence[CohortWeights]
    _table: GroupTimeTable
    _others: Sequence["TrajectoryResult"] = ()
    """The fits of any further imputations."""
    _given: Dataset
    _refit: Callable[[Adoption], "TrajectoryResult"]
    _n_jobs: int | None = None

    @property
    def _adoption(self) -> Adoption:
        return self._matched[0].cohort.adoption

    @property
    def _tables(self) -> Sequence[GroupTimeTable]:
        return [each._table for each in (self, *self._others)]

    @property
    def _influences(self) -> tuple[Dataset, Sequence[Influence]]:
        data, parts = self._adoption.panel.data, Role("parts in the error")
        rows = MemoryRows(data.rows.collect() | {parts: self._table.parts()[:, None]})
        return data, [Influence.given(rows, self.values, parts, self._table.clusters)]

    @property
    def _index(self) -> pd.Index | None:
        return self._adoption.panel.index

    @property
    def _before(self) -> Finding:
        words = "The gaps before treatment were balanced, so they show the fit and are no test."
        return caveat("Note", "balanced_gaps", words)

    @property
    def _as_called(self) -> tuple[Dataset, int | None]:
        return self._given, self._n_jobs

    def _fitted_among(self, rows: Mask) -> Sequence[Sequence[GroupTimeEstimate]]:
        with once_for_each_code(bool(self._others)):
            fits = [x._refit(replace(x._adoption, among=rows)) for x in (self, *self._others)]
        return [each._table.cells for each in fits]

    def _placebo_means(self, chosen: Sequence[Indices]) -> Matrix | None:
        if len(self._matched) > 1 or self._matched[0].cohort.is_treated.sum() > 1:
            return None
        each = [placebo_means(x._matched[0], x._table, chosen) for x in (self, *self._others)]
        return np.asarray(np.mean(each, axis=0))

    def _ranked(self) -> "TrajectoryResult":
        """If one unit is treated, with the test and the interval that count its placebos."""
        if (placebos := self._placebo_means([np.flatnonzero(self._table.is_treated)])) is None:
            return self
        n, n_larger = np.isfinite(placebos).sum(), int(np.sum(np.abs(placebos) >= np.abs(self.values)))
        words = f"Of {n:,} placebos, {counted(n_larger, 'shows', 'show')} as large an effect."
        said = [note("Result", "placebo_rank", words, n_placebos=n, n_larger=n_larger)]
        if (scale := placebo_scale(self._matched[0], self._table)) > 1:
            words = f"Each counts {scale:.3g} times its size, as the treated unit's past fits worse."
            said.append(note("Result", "placebo_scale", words, scale=scale))
        kept = [x for x in self.findings if x.code != "effective_df"]
        return replace(self, findings=(*kept, *said), _placebos=placebos)

    def _unit_labels(self, codes: Indices) -> pd.Index:
        data = self._adoption.panel.data
        return pd.Index([data.levels[UNIT][code] for code in codes], name=data.titles[UNIT])

    @property
    def weights(self) -> pd.Series:
        """Each never-treated unit's weight in the estimate, by its label. They add up to 1."""
        return Series(self._unit_weights(self._table.overall), name="weight")

    def cohort_weights(self) -> pd.DataFrame:
        """`weights` for each cohort, as columns. If units come and go, they are means over its periods."""
        table, labels = self._table, self._adoption.labels
        under = table.is_treated & self._dated
        starts = np.unique(table.cohorts[under])
        means = table.means((starts[:, None] == table.cohorts) & under)
        columns = {labels[start]: self._unit_weights(row) for start, row in zip(starts, means, strict=True)}
        return Table(pd.DataFrame(columns).rename_axis(columns="cohort"))

    def _unit_weights(self, of_cells: Vector) -> pd.Series:
        block = self._adoption.panel.block
        total, never = np.zeros(block[UNIT].max() + 1), np.unique(block[UNIT][block[COHORT] == NEVER])
        for each, share in zip(self._table.cells, of_cells, strict=True):
            total[block[UNIT][each.cell.comparison]] += share * each.weights
        return pd.Series(total[never], self._unit_labels(never))

    def paths(self) -> pd.DataFrame:
        """Each cohort's mean outcome beside its comparisons', in order of time.

        The columns are cohort, time, event_time, n_treated, treated, weighted and unweighted. `weighted` is
        the estimate of the outcome without treatment, so `treated` less it is the effect. It includes the
        outcome model's adjustment, and with `demean=True` it is shifted to the cohort's own level.
        `unweighted` is the plain mean of the never treated.
        """
        block, labels, rows = self._adoption.panel.block, self._adoption.labels, []
        for each, elapsed in zip(self._table.cells, self._elapsed, strict=True):
            cell = each.cell
            ours, theirs = (shares(block[WEIGHT][x]) @ block[Y][x] for x in (cell.treated, cell.comparison))
            when = labels[cell.cohort], labels[cell.period], elapsed
            rows.append([*when, len(cell.treated), ours, ours - each.estimate, theirs])
        order = np.argsort(self._table.periods, kind="stable")
        rows = [rows[position] for position in order[self._dated[order]]]
        names = ["cohort", "time", "event_time", "n_treated", "treated", "weighted", "unweighted"]
        return Table(rows, columns=names)

    def placebos(self) -> pd.DataFrame:
        """What each never-treated unit shows when it is balanced in the place of a cohort of under five.

        The columns are cohort, unit, estimate (its mean gap from the cohort's adoption on) and rmse_before.
        At most 100 units are tried, drawn at random.
        """
        frames = []
        for each in self._with_placebos():
            cohort, gaps = each.cohort, pd.DataFrame(each.gaps)
            columns = {
                "cohort": self._adoption.labels[cohort.start],
                "unit": self._unit_labels(cohort.units[each.placebos]),
                "estimate": gaps[cohort.later].mean(axis=1),
                "rmse_before": np.sqrt((gaps.iloc[:, : cohort.n_before] ** 2).mean(axis=1)),
            }
            frames.append(pd.DataFrame(columns))
        return Table(pd.concat(frames, ignore_index=True))

    def placebo_paths(self) -> pd.DataFrame:
        """The gaps behind `placebos()`, by period: the columns cohort, unit, time, event_time and gap."""
        frames, labels, clock = [], self._adoption.labels, self._adoption.clock
        for each in self._with_placebos():
            cohort, (period, unit) = each.cohort, np.nonzero(np.isfinite(each.gaps.T))
            columns = {
                "cohort": labels[cohort.start],
                "unit": self._unit_labels(cohort.units[each.placebos])[unit],
                "time": [labels[x] for x in period],
                "event_time": np.round(clock[period] - clock[cohort.start], 9),
                "gap": each.gaps[unit, period],
            }
            frames.append(pd.DataFrame(columns))
        return Table(pd.concat(frames, ignore_index=True))

    def _with_placebos(self) -> list[CohortWeights]:
        starts = self._table.cohorts[self._dated]
        if not (found := [x for x in self._matched if len(x.placebos) and x.cohort.start in starts]):
            raise InputError("Every cohort has five clusters or more, so no placebos were needed or run.")
        return found

    @property
    def nuisance(self) -> pd.DataFrame:
        """For each input row of a treated unit, its cohort's `untreated_outcome`, as in `paths()`."""
        data = self._adoption.panel.data
        found = np.full(data.n, np.nan)
        y, weight = (self._adoption.panel.block[role] for role in (Y, WEIGHT))
        for each in self._table.cells:
            rows = each.cell.treated
            found[rows] = shares(weight[rows]) @ y[rows] - each.estimate
        return self._per_row(pd.DataFrame({"untreated_outcome": data.expand(found)}))

    def balance(self, *, cohort: Label | None = None) -> BalanceTable:
        """Balance on the outcomes before treatment, of which lag 1 is the last, and on the covariates.

        Parameters
        ----------
        cohort : optional
            One cohort's period of adoption. By default all are pooled, on the lags that they all have.
        """
        labels = [self._adoption.labels[each.cohort.start] for each in self._matched]
        if cohort is not None and cohort not in labels:
            raise InputError(f"cohort must be one of {listing(labels)}; got {cohort!r}.")
        cohorts = [each.cohort for each in self._matched]
        chosen = cohorts if cohort is None else [cohorts[labels.index(cohort)]]
        less = ", less each unit's mean before treatment" if cohorts[0].options.demean else ""
        features = pooled_features(cohorts, chosen, self._table)
        words = f"Lags are of the outcome{less}."
        if len({len(x.features.schema.names) for x in chosen}) > 1:
            words += " Only those that all cohorts have are shown. Pass cohort= to see all of one cohort's."
        return pooled_balance(features, words)


def pooled_features(cohorts: Sequence[Cohort], chosen: Sequence[Cohort], table: GroupTimeTable) -> Dataset:
    """What the chosen cohorts were balanced on, for their units and their weighted comparisons."""
    data = min((x.features for x in chosen), key=lambda x: len(x.schema.names))
    blocks = [x.features.rows.collect() for x in cohorts]
    # Other cohorts' rows only keep the positions, so a lag that they lack may hold anything.
    keys: list[Key] = [*data.schema.names, ROW]
    stacked = concatenate([{key: x.get(key, x[ROW]) for key in keys} for x in blocks])
    stacked[UNIT] = np.concatenate([x.units for x in cohorts])
    data = replace(data, rows=MemoryRows(stacked))
    among = np.isin(table.cohorts, [x.start for x in chosen])
    return pooled(data, table, among)
