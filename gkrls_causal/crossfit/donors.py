"""One incomplete column's model, by predictive mean matching.

A gap takes the value of a row whose prediction is close to its own, so imputed values are always ones that
occur. Rows are matched on the predicted spread as well as the mean, since an outcome that is not monotone in
a covariate says how far out it lies but not on which side.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree

from gkrls_causal.arrays import Array, Indices, Matrix
from gkrls_causal.compute.rows import Block, Key, length
from gkrls_causal.findings import thresholds

# Ridge penalties on the covariates' lines, and on the bends and products. The evidence picks a pair.
_PENALTIES = ((1, 3), (1, 30), (1, 300), (1, 3000), (1, 1e8), (100, 1e8))


class Coding(NamedTuple):
    """A column as predictors. A number is clipped and standardised, and a factor gets dummies."""

    levels: Indices | None
    low: float = -np.inf
    high: float = np.inf
    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def of(cls, known: Array, is_factor: bool) -> Self:
        if is_factor:
            levels, counts = np.unique(known, return_counts=True)
            return cls(levels[np.argsort(-counts, kind="stable")[: thresholds.IMPUTATION_LEVELS]])
        low, high = np.quantile(known, [0.002, 0.998])
        x = known.clip(low, high) if low < high else known
        return cls(None, float(x.min()), float(x.max()), float(x.mean()), float(x.std()) or 1.0)

    def __call__(self, column: Array) -> Matrix:
        if self.levels is not None:
            return np.asarray(2.0 * (column[:, None] == self.levels))
        return np.asarray((column.clip(self.low, self.high)[:, None] - self.mean) / self.sd)

    def targets(self, column: Array) -> Matrix:
        x = self(column)
        return x if self.levels is not None else np.hstack([x, np.abs(x)])


@dataclass(frozen=True)
class Predictors:
    """Lines in every column, then bends in those that are `curved`, and their products with the `given`."""

    codings: Mapping[Key, Coding]
    given: Sequence[Key]
    curved: Sequence[Key]

    def __call__(self, block: Block) -> tuple[Matrix, int]:
        """The design, and how many of its columns are lines."""
        coded = {key: coding(block[key]) for key, coding in self.codings.items()}
        further = [
            np.abs(coded[x] - knot)
            for x in self.curved
            if self.codings[x].levels is None
            for knot in (-1, 0, 1)
        ]
        for position, first in enumerate(self.given):
            others = [coded[x] for x in self.curved if x not in self.given[: position + 1]]
            # One dummy of a set is redundant.
            own = coded[first].T[1:] if coded[first].shape[1] > 1 else coded[first].T
            further += [column[:, None] * x for column in own for x in others]
        # Stacked as rows, each column is copied in one piece.
        design = np.vstack([np.ones(length(block)), *(x.T for x in (*coded.values(), *further))]).T
        return design, 1 + sum(x.shape[1] for x in coded.values())


@dataclass(frozen=True)
class Donors:
    """One column's model, and the values that it hands out. Donors whose predictions tie share a cell."""

    predictors: Predictors
    coefficients: Matrix
    tree: KDTree
    values: Array
    first: Indices
    size: Indices

    @classmethod
    def learn(cls, predictors: Predictors, rows: Block, name: str, coding: Coding, draws: Indices) -> Self:
        """`draws` is how often each row is in the bootstrap sample."""
        design, n_lines = predictors(rows)
        coefficients = _ridge(design, n_lines, coding.targets(rows[name]), draws)
        pool = np.repeat(np.arange(len(draws)), draws if draws.any() else 1)
        predicted = (design @ coefficients).round(9)
        pool = pool[np.lexsort(predicted[pool].T[::-1])]
        cell = np.append(0, np.diff(predicted[pool], axis=0).any(axis=1).cumsum())
        size, tree = np.bincount(cell), KDTree(predicted[pool], balanced_tree=False)
        return cls(predictors, coefficients, tree, rows[name][pool], (size.cumsum() - size)[cell], size[cell])

    def draw(self, rows: Block, chance: Indices) -> Array:
        k = min(thresholds.IMPUTATION_DONORS, len(self.values))
        near = self.tree.query(self.predictors(rows)[0] @ self.coefficients, list(range(1, k + 1)))[1]
        donor = near[np.arange(len(near)), chance % k]
        return np.asarray(self.values[self.first[donor] + chance // k % self.size[donor]])


def _ridge(design: Matrix, n_lines: int, targets: Matrix, draws: Indices) -> Matrix:
    """Each target's coefficients under its likeliest penalties, moved one Newton step to the bootstrap's."""
    targets = targets - targets.mean(axis=0)
    gram, sums, squares = design.T @ design, design.T @ targets, (targets**2).sum(axis=0)
    factors, fits, evidence = [], [], []
    for pair in _PENALTIES:
        penalty = np.repeat([1e-6, *pair], [1, n_lines - 1, len(gram) - n_lines])
        factors.append(factor := cho_factor(gram + np.diag(penalty), check_finite=False))
        fits.append(cho_solve(factor, sums, check_finite=False))
        left = np.maximum(squares - (fits[-1] * sums).sum(axis=0), 1e-12)
        evidence.append(np.log(penalty / np.diag(factor[0]) ** 2).sum() - len(design) * np.log(left))
    best = np.argmax(evidence, axis=0)
    found = np.column_stack([fits[k][:, j] for j, k in enumerate(best)])
    scores = design.T @ ((draws[:, None] - 1) * (targets - design @ found))
    for k in np.unique(best):
        found[:, best == k] += cho_solve(factors[k], scores[:, best == k], check_finite=False)
    return found
