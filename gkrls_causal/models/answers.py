"""Answering queries: averaged over rows in one pass, or row by row."""

from collections.abc import Iterator, Sequence

import numpy as np

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows, length
from gkrls_causal.engine.covariance import nudged
from gkrls_causal.engine.effects import Local, Quantity
from gkrls_causal.engine.fit import Fit
from gkrls_causal.models.queries import Query
from gkrls_causal.models.uncertainty import Uncertainty

AVERAGING = Role("averaging weight")
"""The sampling weights, where the fit's own are more than that, as in the R-learner's last stage."""


def _quantities(fit: Fit, block: Block, queries: Sequence[Query]) -> Iterator[tuple[int, float, Quantity]]:
    """Each part of each query, with the query's position and its sign. A setting is evaluated once."""
    parts = [(position, part) for position, query in enumerate(queries) for part in query.parts]
    for setting in dict.fromkeys(part.setting for _, part in parts):
        held: Block = {name: np.full(length(block), value, block[name].dtype) for name, value in setting}
        local = Local(fit, block | held)
        for position, part in parts:
            if part.setting == setting:
                yield (
                    position,
                    part.sign,
                    local.mean() if part.along is None else local.derivative(part.along),
                )


def _values(fit: Fit, block: Block, query: Query) -> Matrix:
    return np.asarray(sum(sign * quantity.values for _, sign, quantity in _quantities(fit, block, [query])))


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
        for position, sign, quantity in _quantities(fit, block, queries):
            value, gradient = quantity.total(fit, sign * weight)
            values[position] += value
            gradients[position] += gradient
        for position, query in enumerate(queries):
            for cut, slopes in enumerate(_cut_slopes(fit, block, query, size)):
                by_cut[position, :, cut] = weight @ slopes
        return values, gradients, by_cut, weight.sum()

    values, gradients, by_cut, weight = rows.sum(summarise)
    whitened = fit.design.unwhitened.outward(gradients).reshape(*values.shape, -1)
    return values.ravel() / weight, np.concatenate([whitened, by_cut], axis=-1).reshape(-1, size) / weight


def row_values(fit: Fit, block: Block, queries: Sequence[Query]) -> Matrix:
    """A column of values for each query, in a family with one mean."""
    values = np.zeros((length(block), len(queries)))
    for position, sign, quantity in _quantities(fit, block, queries):
        values[:, position] += sign * quantity.values[:, 0]
    return values


def row_by_row(fit: Fit, block: Block, query: Query, spread: Uncertainty) -> tuple[Matrix, Matrix]:
    """A query's value and variance for each row and mean."""
    parts = [(sign, quantity) for _, sign, quantity in _quantities(fit, block, [query])]
    values = np.asarray(sum(sign * quantity.values for sign, quantity in parts))
    variances, by_cut = np.zeros_like(values), _cut_slopes(fit, block, query, len(spread.matrix))
    for k in range(values.shape[1]):
        raw = np.asarray(sum(sign * quantity.gradients(fit, k) for sign, quantity in parts))
        whitened = fit.design.unwhitened.outward(raw.reshape(-1, raw.shape[2]))
        gradients = [whitened.reshape(len(values), fit.coefficients.size), *(each[:, k] for each in by_cut)]
        variances[:, k] = spread.variances(np.column_stack(gradients))
    return values, variances
