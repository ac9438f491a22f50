"""Answering queries: averaged over rows in one pass, or row by row in a table with intervals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from gkrls_causal.annotations import Label, PerRow
from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import CHUNK_ROWS, WEIGHT, Block, Role, Rows, length
from gkrls_causal.engine.adaptive.terms import StepOffset
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import nudged
from gkrls_causal.engine.inference.effects import Local, Near, Quantity, row_gradients
from gkrls_causal.engine.terms.base import Direction, Term
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.models.effects.predictions import Answered, Interval, effect_interval
from gkrls_causal.models.effects.queries import Part, Query, Setting
from gkrls_causal.models.effects.uncertainty import NUDGE, Outside, Uncertainty, at_new_levels
from gkrls_causal.results.grids import free_name

_Uses: TypeAlias = list[tuple[int, float]]
"""The position of each query that uses a quantity, and the sign that it has there."""
Answer: TypeAlias = Callable[[Block], Block]

PREDICTION = Query("prediction", (Part(1, ()),))
_ESTIMATE, _VARIANCE = Role("estimate"), Role("variance")


def held(block: Block, setting: Setting) -> Block:
    return {name: np.full(length(block), value, block[name].dtype) for name, value in setting}


def _quantities(fit: Fit, block: Block, queries: Sequence[Query]) -> Iterator[tuple[Quantity, _Uses]]:
    """Each distinct part of the queries, once."""
    wanted: dict[Setting, dict[Direction | None, _Uses]] = {}
    for position, query in enumerate(queries):
        for sign, setting, along in query.parts:
            wanted.setdefault(setting, {}).setdefault(along, []).append((position, sign))
    unchanged: dict[Term, Near] = {}
    for setting, directions in wanted.items():
        local = Local(fit, block, held(block, setting), unchanged)
        for along, uses in directions.items():
            yield local.mean() if along is None else local.derivative(along), uses


def _signed_parts(fit: Fit, block: Block, query: Query) -> list[tuple[float, Quantity]]:
    return [(sign, quantity) for quantity, uses in _quantities(fit, block, [query]) for _, sign in uses]


def _values(fit: Fit, block: Block, query: Query) -> Matrix:
    return np.asarray(sum(sign * quantity.values() for sign, quantity in _signed_parts(fit, block, query)))


def _cut_slopes(fit: Fit, block: Block, query: Query, size: int) -> list[Matrix]:
    """The query's derivative in each cut point, which are the last of `size` parameters."""
    pairs = nudged(fit, size - fit.coefficients.size)
    return [
        (_values(above, block, query) - _values(below, block, query)) / gap for above, below, gap in pairs
    ]


def averages(
    fit: Fit, rows: Rows, queries: Sequence[Query], n_means: int, weighted: bool, size: int
) -> tuple[Vector, Matrix]:
    """The average of each query for each mean, and its gradient in the fit's first `size` parameters."""

    def summarise(block: Block) -> tuple[Matrix, Array, Array, float]:
        weight = block.get(AVERAGING, block[WEIGHT]) if weighted else np.ones(length(block))
        values = np.zeros((len(queries), n_means))
        gradients = np.zeros((*values.shape, *fit.raw_coefficients.shape))
        by_cut = np.zeros((*values.shape, size - fit.coefficients.size))
        for quantity, uses in _quantities(fit, block, queries):
            value, gradient = quantity.total(fit, weight)
            for position, sign in uses:
                values[position] += sign * value
                gradients[position] += sign * gradient
        for position, query in enumerate(queries):
            for cut, slopes in enumerate(_cut_slopes(fit, block, query, size)):
                by_cut[position, :, cut] = weight @ slopes
        return values, gradients, by_cut, weight.sum()

    values, gradients, by_cut, weight = rows.sum(summarise)
    whitened = fit.design.unwhitened.outward(gradients).reshape(*values.shape, -1)
    return values.ravel() / weight, np.concatenate([whitened, by_cut], axis=-1).reshape(-1, size) / weight


def group_averages(
    fit: Fit, groups: Sequence[Rows], queries: Sequence[Query], n_means: int, weighted: bool, size: int
) -> tuple[Vector, Matrix, Matrix | float]:
    """`averages` and `jump_covariance` in each group, in the order of queries, then groups, then means."""
    values, gradients = zip(
        *(averages(fit, x, queries, n_means, weighted, size) for x in groups), strict=True
    )
    jumps = [jump_covariance(fit, rows, queries, weighted) for rows in groups]
    order = np.arange(len(groups) * len(values[0])).reshape(len(groups), -1, n_means).swapaxes(0, 1).ravel()
    joint = block_diag(*jumps)[np.ix_(order, order)] if np.ndim(jumps[0]) else 0.0
    return np.concatenate(values)[order], np.vstack(gradients)[order], joint


def row_values(fit: Fit, block: Block, queries: Sequence[Query]) -> Matrix:
    """A column of values for each query, in a family with one mean."""
    values = np.zeros((length(block), len(queries)))
    for quantity, uses in _quantities(fit, block, queries):
        own = quantity.values()[:, 0]
        for position, sign in uses:
            values[:, position] += sign * own
    return values


def row_by_row(fit: Fit, block: Block, query: Query, spread: Uncertainty) -> tuple[Matrix, Matrix]:
    """A query's value and variance for each row and mean."""
    parts = _signed_parts(fit, block, query)
    values = np.asarray(sum(sign * quantity.values() for sign, quantity in parts))
    variances, by_cut = np.zeros_like(values), _cut_slopes(fit, block, query, len(spread.matrix))
    for k in range(values.shape[1]):
        cuts = np.reshape([each[:, k] for each in by_cut], (len(by_cut), len(values)))
        variances[:, k] = spread.variances(*row_gradients(fit, parts, k, cuts))
    if spread.outside and goes_outside(spread.outside, [query], block):
        variances += ((_values(spread.outside.nudged(fit), block, query) - values) / NUDGE) ** 2
    if query.parts != PREDICTION.parts:  # A mean's interval allows for new levels in its own way.
        for _, moved in at_new_levels(fit, spread.new_levels, block):
            variances += ((_values(moved, block, query) - values) / NUDGE) ** 2
    if spread.by_row is not None:
        variances += spread.by_row(block)[:, None]
    return values, variances


def goes_outside(outside: Outside, queries: Sequence[Query], block: Block) -> bool:
    settings = {part.setting for query in queries for part in query.parts}
    return any(outside(block | held(block, setting)).any() for setting in settings)


def jump_covariance(fit: Fit, rows: Rows, queries: Sequence[Query], weighted: bool) -> Matrix | float:
    """What chance in the rows adds to average slopes, if the fit may have steps.

    A step's whole jump is carried by the few rows that lie near it, so that their number matters.
    """
    slopes = [any(along is not None for *_, along in query.parts) for query in queries]
    if not (any(slopes) and any(isinstance(offset, StepOffset) for offset in fit.design.offsets)):
        return 0.0
    block = rows.sample(CHUNK_ROWS, np.random.default_rng(0))
    weight = block.get(AVERAGING, block[WEIGHT]) if weighted else np.ones(length(block))
    values = np.zeros((len(queries), len(weight)))
    values[slopes] = row_values(fit, block, list(compress(queries, slopes))).T
    parts = (values - np.average(values, axis=1, weights=weight)[:, None]) * weight / weight.sum()
    return np.asarray(parts @ parts.T * len(weight) / rows.n)


@dataclass(frozen=True)
class RowTable:
    fit: Fit
    spread: Uncertainty
    interval: Interval
    level: float

    def build(self, data: Dataset, queries: Sequence[Query], classes: Sequence[Label]) -> PerRow:
        """One table, sorted by input row if in memory. Effects are labelled by term, means by class."""
        tables = []
        for query in queries:
            answered, answer = self._answer(data, query, self.spread)
            for k, outcome in enumerate(classes or [None]):
                labels: dict[str, Label] = {"term": query.term} if self.interval is effect_interval else {}
                labels |= {"outcome": outcome} if classes else {}
                table = answered.table(partial(self._columns, answer, k))
                taken = [*labels, *table.columns]
                labels |= {free_name(name, taken, query.grid): x for name, x in query.grid.items()}
                tables.append(table.assign(**labels)[[*labels, *table.columns]] if labels else table)
        if len(tables) == 1:
            return tables[0]
        if data.in_memory:
            return pd.concat(tables).sort_index(kind="stable")
        from dask.dataframe import concat

        return concat(tables)

    def _answer(self, data: Dataset, query: Query, spread: Uncertainty) -> tuple[Dataset, Answer]:
        """The rows, and how to get their answers: kept in memory, and otherwise worked out when asked for."""

        def answer(block: Block) -> Block:
            if _ESTIMATE in block:
                return block
            values, variances = row_by_row(self.fit, block, query, spread)
            return {_ESTIMATE: values, _VARIANCE: variances}

        answered = data.assign(answer) if data.in_memory else data
        if spread.indefinite and answered.rows.sum(lambda block: int(np.sum(answer(block)[_VARIANCE] < 0))):
            return self._answer(data, query, spread.repaired())
        return answered, answer

    def _columns(self, answer: Answer, k: int, block: Block) -> dict[str, Vector]:
        found = answer(block)
        std_error = np.sqrt(np.maximum(found[_VARIANCE][:, k], 0))
        rows = Answered(self.fit, self.spread, block, k, found[_ESTIMATE][:, k], std_error)
        return self.interval(rows, self.level)
