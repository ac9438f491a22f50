"""The covariates of the treated cells and their comparisons, under the overall estimate's weights."""

from dataclasses import replace

import numpy as np

from gkrls_causal.arrays import Mask
from gkrls_causal.balance.points import completed
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows, Role, concatenate, subset
from gkrls_causal.designs.staggered.cells import shares
from gkrls_causal.designs.staggered.variance import CellTable
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal.diagnosis import outside_range
from gkrls_causal.kbal.solver.groups import Groups

ARM, _RATIO = Role("is treated"), Role("ratio of weights")


def pooled(data: Dataset, table: CellTable, among: Mask | bool = True) -> Dataset:
    """A row of `data` for each arm in which its covariates are used, `among` the treated cells."""
    under = (table.periods >= table.cohorts) & among
    before, after = np.zeros((2, 2, data.n))
    for each, size in zip(table.cells, table.means(under[None])[0], strict=True):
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


def pooled_balance(data: Dataset, note: str) -> BalanceTable:
    if not data.schema.names:
        raise InputError("There are no covariates, so there is nothing to balance. Pass them as X.")
    return balance_table(
        data, lambda x: x[ARM], lambda x: x[_RATIO], labels=("comparison", "treated"), target=1, notes=[note]
    )


def beyond_comparisons(data: Dataset, clusters: Role | None) -> list[str]:
    """Of `pooled` rows, the covariate on which much of the treated lie outside their comparisons' range."""
    data = completed(data)
    block = data.rows.collect()
    groups = Groups.of(block[ARM], 1, block[WEIGHT])
    return outside_range(data, groups, ["the comparisons"], None if clusters is None else block[clusters])
