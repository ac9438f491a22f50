"""The result of `kbal_panel`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.balance.table import BalanceTable
from gkrls_causal.compute.rows import ROW, WEIGHT, Key, MemoryRows, concatenate
from gkrls_causal.designs.staggered.balance import pooled, pooled_balance
from gkrls_causal.designs.staggered.cells import shares
from gkrls_causal.designs.staggered.result import StaggeredResult
from gkrls_causal.designs.staggered.variance import CellTable
from gkrls_causal.designs.trajectories.cohort import Cohort, Matched, unit_labels
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inputs.adoption import COHORT, NEVER, Adoption
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.panels import UNIT
from gkrls_causal.results.table import Column, Table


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

    _matched: Sequence[Matched]
    _table: CellTable

    @property
    def _adoption(self) -> Adoption:
        return self._matched[0].cohort.adoption

    @property
    def _tables(self) -> Sequence[CellTable]:
        return [self._table]

    @property
    def _influences(self) -> tuple[Dataset, Sequence[Influence]]:
        raise InputError("untyped")

    @property
    def _before(self) -> str:
        return "The gaps before treatment were balanced, so they show the fit and are no test."

    @property
    def weights(self) -> pd.Series:
        """Each never-treated unit's weight in the estimate, by its label. They add up to 1."""
        return Column(
            self.cohort_weights() @ self._sizes().groupby(level=0).sum().pipe(shares), name="weight"
        )

    def cohort_weights(self) -> pd.DataFrame:
        """`weights` for each cohort, as columns. If units come and go, they are means over its periods."""
        block, table = self._adoption.panel.block, self._table
        never, columns = np.unique(block[UNIT][block[COHORT] == NEVER]), {}
        for start, sizes in self._sizes().groupby(level=0):
            total = np.zeros(block[UNIT].max() + 1)
            for (_, position), share in zip(sizes.index, shares(sizes.to_numpy()), strict=True):
                total[block[UNIT][table.cells[position].cell.comparison]] += (
                    share * table.cells[position].weights
                )
            columns[self._adoption.periods.labels[start]] = total[never]
        return Table(pd.DataFrame(columns, unit_labels(self._adoption, never)).rename_axis(columns="cohort"))

    def _sizes(self) -> pd.Series:
        """Of the treated cells, by cohort and position."""
        table = self._table
        under = np.flatnonzero(table.periods >= table.cohorts)
        return pd.Series(table.sizes[under], [table.cohorts[under], under])

    def paths(self) -> pd.DataFrame:
        """Each cohort's mean outcome beside its comparisons', in order of time.

        The columns are cohort, time, event_time, n_treated, treated, weighted and unweighted. `weighted` is
        the estimate of the outcome without treatment, so `treated` less it is the effect. With `demean=True`
        it is shifted to the cohort's own level. `unweighted` is the plain mean of the never treated.
        """
        block, labels, rows = self._adoption.panel.block, self._adoption.periods.labels, []
        for each, elapsed in zip(self._table.cells, self._elapsed, strict=True):
            cell = each.cell
            ours, theirs = (shares(block[WEIGHT][x]) @ block[Y][x] for x in (cell.treated, cell.comparison))
            when = labels[cell.cohort], labels[cell.period], elapsed
            rows.append([*when, len(cell.treated), ours, ours - each.estimate, theirs])
        rows = [rows[position] for position in np.argsort(self._table.periods, kind="stable")]
        return Table(
            rows, columns=["cohort", "time", "event_time", "n_treated", "treated", "weighted", "unweighted"]
        )

    def placebos(self) -> pd.DataFrame:
        """What each never-treated unit shows when it is balanced in the place of a cohort of under five.

        The columns are cohort, unit, estimate (its mean gap from the cohort's adoption on) and rmse_before.
        At most 100 units are tried, drawn at random.
        """
        frames = []
        for each in (x for x in self._matched if len(x.placebos)):
            cohort, gaps = each.cohort, pd.DataFrame(each.gaps)
            columns = {
                "cohort": self._adoption.periods.labels[cohort.start],
                "unit": unit_labels(self._adoption, cohort.units[each.placebos]),
                "estimate": gaps[[x for x in cohort.periods if x >= cohort.start]].mean(axis=1),
                "rmse_before": np.sqrt((gaps.iloc[:, : cohort.n_before] ** 2).mean(axis=1)),
            }
            frames.append(pd.DataFrame(columns))
        if not frames:
            raise InputError("Every cohort has five clusters or more, so no placebos were needed or run.")
        return Table(pd.concat(frames, ignore_index=True))

    @property
    def nuisance(self) -> pd.DataFrame:
        """For each input row of a treated unit, its cohort's `untreated_outcome`, as in `paths()`."""
        data = self._adoption.panel.data
        found = np.full(data.n, np.nan)
        y, weight = (self._adoption.panel.block[role] for role in (Y, WEIGHT))
        for each in self._table.cells:
            rows = each.cell.treated
            found[rows] = shares(weight[rows]) @ y[rows] - each.estimate
        return Table({"untreated_outcome": data.expand(found)})

    def balance(self, *, cohort: Label | None = None) -> BalanceTable:
        """Balance on the outcomes before treatment, of which lag 1 is the last, and on the covariates.

        Parameters
        ----------
        cohort : optional
            One cohort's period of adoption. By default all are pooled, on the lags that they all have.
        """
        labels = [self._adoption.periods.labels[each.cohort.start] for each in self._matched]
        if cohort is not None and cohort not in labels:
            raise InputError(f"cohort must be one of {listing(labels)}; got {cohort!r}.")
        cohorts = [each.cohort for each in self._matched]
        chosen = cohorts if cohort is None else [cohorts[labels.index(cohort)]]
        less = ", less each unit's mean before treatment" * cohorts[0].recipe.demean
        return pooled_balance(
            pooled_features(cohorts, chosen, self._table), f"Lags are of the outcome{less}."
        )


def pooled_features(cohorts: Sequence[Cohort], chosen: Sequence[Cohort], table: CellTable) -> Dataset:
    """What the chosen cohorts were balanced on, for their units and their weighted comparisons."""
    data = min((x.features for x in chosen), key=lambda x: len(x.schema.names))
    blocks = [x.features.rows.collect() for x in cohorts]
    # Other cohorts' rows only keep the positions, so a lag that they lack may hold anything.
    keys: list[Key] = [*data.schema.names, ROW]
    stacked = concatenate([{key: x.get(key, x[ROW]) for key in keys} for x in blocks])
    data = replace(data, rows=MemoryRows(stacked))
    among = np.isin(table.cohorts, [x.start for x in chosen])
    return pooled(data, table, among)
