"""Paired weights that make a cell's comparisons stand for its treated.

The model of the untreated outcome serves many cohorts, so it has no spline of any one's index of treatment.
The weights balance curves of that index instead.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, Rows
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import INDEX, Indices
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.weights.arms import RIESZ
from gkrls_causal.weights.pairing import Pairing, bias_of

_TREATED, _RESIDUAL = Role("treated"), Role("residual")


class Trend(NamedTuple):
    """The untreated outcome's held-out predictions. Under pairing, also each fold's model as an expansion."""

    values: Vector
    models: Mapping[int, Sequence[object]] | None = None


class Selection(NamedTuple):
    """The held-out propensities. Under pairing, also the column `INDEX` and its models."""

    values: Vector
    indexed: tuple[Matrix, Indices] | None = None


@dataclass(frozen=True)
class _PairedComparisons(Pairing):
    share: float
    """Of the rows, that of the untreated."""

    @property
    def means(self) -> Role:
        return MEANS

    def _seen(self, block: Block) -> Vector:
        return 1 - block[_TREATED]

    def _members(self, block: Block) -> Vector:
        return block[_TREATED]

    def _base(self, block: Block) -> Matrix:
        chance = expit(block[INDEX])
        odds = chance / np.maximum(1 - chance, self.share / thresholds.HEAVIEST_BASE_WEIGHT)
        return np.asarray(odds * self._seen(block)[:, None])

    def _residuals(self, rows: Rows) -> Callable[[Block], Vector]:
        return lambda block: block[_RESIDUAL] * self._seen(block)


def paired_weights(
    cell: Split, index: tuple[Matrix, Indices], trend: Trend, y: Vector, treated: Mask
) -> tuple[Vector, float]:
    """The weights of the untreated rows, and the SD of the bias that they leave in their mean of `y`."""
    block = cell.data.rows.collect() | {INDEX: index[0], MEANS: trend.values[:, None]}
    block |= {_TREATED: treated * 1.0, _RESIDUAL: y - trend.values}
    models: Any = {MEANS: trend.models} if trend.models else {}
    cell = replace(cell, data=replace(cell.data, rows=MemoryRows(block)), models=models)
    pairing = _PairedComparisons(float(np.average(~treated, weights=block[WEIGHT])))
    cell = pairing.balanced(cell.keeping(INDEX, index[1]), Clustering(cell.data.clusters))
    weights = block[WEIGHT] * cell.data.rows.collect([RIESZ])[RIESZ][:, 0]
    return weights[~treated], abs(float(bias_of(cell)[0, 0]))
