"""Intercept, linear terms, random effects, and fixed effects, whether reported or after the bar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.terms.base import Columns, Direction, Term, Variable
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding

MOST_DENSE_LEVELS = 30


class Intercept(Term):
    label = "Intercept"
    names = ("Intercept",)
    sources = frozenset()
    penalised = np.zeros(1, bool)

    def raw(self, block: Block) -> Matrix:
        return np.ones((length(block), 1))


class Centred(Term):
    """Unpenalised columns less their `centre`, which keeps a distant origin out of the Gram matrix."""

    centre: Vector


class Linear(Centred):
    def __init__(self, variable: Variable, centre: float) -> None:
        self.variable, self.centre = variable, np.array([centre])
        self.label, self.names, self.sources = variable.name, [variable.name], variable.sources
        self.penalised = np.zeros(1, bool)

    def raw(self, block: Block) -> Matrix:
        return np.asarray(self.variable(block)[:, None] - self.centre)

    def derivatives(self, block: Block, along: Direction) -> list[Columns]:
        return [Columns(slope[:, None]) for slope in self.variable.derivatives(block, along)]


def _indicators(columns: Indices, values: Vector, size: int) -> Any:
    """A row has its value in its column, or nothing if the column is negative."""
    present = columns >= 0
    pointers = np.concatenate([[0], np.cumsum(present)])
    return sparse.csr_array((values[present], columns[present], pointers), shape=(len(columns), size))


class FixedEffect(Term):
    """An indicator for each level seen in training but the first in `order`. Others get the average."""

    def __init__(self, factor: Variable, shares: Vector, order: Sequence[int]) -> None:
        assert factor.levels is not None
        first, *coded = (code for code in order if shares[code] > 0)
        self.baselines = {factor.name: factor.levels[first]}
        self.names = [f"{factor.name}[T.{factor.levels[code]}]" for code in coded]
        self._code(factor, shares, np.array(coded, int))

    def _code(self, factor: Variable, shares: Vector, coded: Indices) -> None:
        self.factor, self.label, self.sources = factor, factor.name, factor.sources
        self.penalised = np.zeros(len(coded), bool)
        self.sparse = len(coded) > MOST_DENSE_LEVELS
        self.shares = shares[coded]
        # The extra last entry is where the code of an unknown level, -1, lands.
        self.seen = np.append(shares > 0, False)
        self.column = np.full(len(shares) + 1, -1)
        self.column[coded] = np.arange(len(coded))

    def raw(self, block: Block) -> Any:
        columns = self.column[self.factor(block)]
        if self.sparse:
            return _indicators(columns, np.ones(len(columns)), self.size)
        return np.asarray(columns[:, None] == np.arange(self.size), dtype=float)

    def predict(self, block: Block, raw_coefficients: Matrix) -> Matrix:
        unseen = ~self.seen[self.factor(block)]
        return np.asarray(
            super().predict(block, raw_coefficients) + np.outer(unseen, raw_coefficients @ self.shares)
        )


class RandomEffect(Term):
    """An intercept, or a slope, for each level, shrunk towards zero. An unknown level's is zero."""

    sparse = True

    def __init__(self, label: str, factor: Variable, slope: Variable | None) -> None:
        assert factor.levels is not None
        self.label, self.factor, self.slope = label, factor, slope
        self.sources = factor.sources | (slope.sources if slope else frozenset())
        self.penalised = np.ones(len(factor.levels), bool)

    def raw(self, block: Block) -> Any:
        values = self.slope(block) if self.slope else np.ones(length(block))
        return _indicators(self.factor(block), values, self.size)

    def derivatives(self, block: Block, along: Direction) -> list[Columns]:
        assert self.slope is not None
        slopes = self.slope.derivatives(block, along)
        return [Columns(_indicators(self.factor(block), slope, self.size)) for slope in slopes]


@dataclass(frozen=True)
class Crossing:
    """A code for each combination of some factors' levels that is among `cells`, and -1 for any other."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    cells: Indices

    def keys(self, block: Block) -> Indices:
        codes = [block[name].astype(np.int64) + 1 for name in self.names]
        return np.asarray(np.ravel_multi_index(codes, [size + 1 for size in self.sizes]))

    def __call__(self, block: Block) -> Indices:
        keys = self.keys(block)
        at = np.minimum(np.searchsorted(self.cells, keys), len(self.cells) - 1)
        return np.where(self.cells[at] == keys, at, -1)


class Absorbed(FixedEffect):
    """A column for each level that has a share. If another term has the constant, the largest has none.

    Attributes
    ----------
    known : mask
        By code, the levels of the training rows, including those whose effect is infinite.
    alone : mask
        By code, the levels that fit a single row exactly, so that it informs nothing else.
    """

    def __init__(
        self, factor: Variable, shares: Vector, known: Mask, alone: Mask, has_constant: bool
    ) -> None:
        coded = np.flatnonzero(shares > 0)
        self._code(factor, shares, coded if has_constant else coded[coded != shares.argmax()])
        self.sparse, self.baselines, self.has_constant = True, {}, has_constant
        self.known, self.alone = np.append(known, False), np.append(alone, False)

    def n_unknown(self, block: Block) -> int:
        return int(np.sum(~self.known[self.factor(block)]))

    def near(self, block: Block) -> tuple[sparse.csr_array, Callable[[Direction], list[Columns]]]:
        if self.n_unknown(block):
            raise InputError(
                f"This needs a fixed effect of {self.label} that the training rows do not have. Leave "
                f"{' and '.join(sorted(self.sources))} at the values that occur together."
            )
        return super().near(block)


@dataclass(frozen=True)
class Limits:
    """Stands in for the infinite effects of levels whose outcomes are all at one end of their range."""

    factors: Sequence[Variable]
    values: Sequence[Vector]
    """For each factor, by code. It is zero for a level whose effect is finite."""
    note: Finding | None = None

    def __call__(self, block: Block) -> Vector:
        pairs = zip(self.factors, self.values, strict=True)
        return np.asarray(sum(values[factor(block)] for factor, values in pairs))

    def is_finite(self, block: Block) -> Mask:
        return np.asarray(self(block) == 0)
