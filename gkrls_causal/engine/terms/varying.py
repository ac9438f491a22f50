"""A term multiplied by a number, or confined to one level of a factor: what `by=` makes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block, length, subset
from gkrls_causal.engine.terms.base import Columns, Direction, Term, Variable


@dataclass(frozen=True)
class Multiplier:
    """A number, or the indicator of the level of a factor that has this `code`."""

    variable: Variable
    code: int | None = None

    def __call__(self, block: Block) -> Vector:
        values = self.variable(block)
        return values if self.code is None else np.asarray(values == self.code, dtype=float)

    @property
    def name(self) -> str:
        name, levels = self.variable.name, self.variable.levels
        return name if levels is None or self.code is None else f"{name}[{levels[self.code]}]"


class Varying(Term):
    """The columns of the dense term `inner`, each row times its multiplier, under the same prior."""

    def __init__(self, label: str, inner: Term, by: Multiplier) -> None:
        self.label, self.inner, self.by, self.sources = label, inner, by, inner.sources | by.variable.sources
        self.penalised, self.whitener, self.loadings = inner.penalised, inner.whitener, inner.loadings
        self.most_shrinkage, self.design_effects = inner.most_shrinkage, inner.design_effects
        self.penalty = inner.penalty

    def raw(self, block: Block) -> Matrix:
        by, columns = self.by(block), np.zeros((length(block), self.raw_size))
        if len(rows := np.flatnonzero(by)):
            columns[rows] = self.inner.raw(subset(block, rows)) * by[rows, None]
        return columns

    def near(self, block: Block) -> tuple[Matrix, Callable[[Direction], list[Columns]]]:
        raw, derive = self.inner.near(block)
        return raw * self.by(block)[:, None], partial(self._derivatives, block, raw, derive)

    def _derivatives(
        self, block: Block, raw: Matrix, derive: Callable[[Direction], list[Columns]], along: Direction
    ) -> list[Columns]:
        """The product rule: (w f)' = w f' + w' f, and (w f)'' = w f'' + 2 w' f' + w'' f."""
        own = derive(along) if along.name in self.inner.sources else []
        found = [each.scaled(self.by(block)) for each in own] or [0.0] * along.order
        if along.name in self.by.variable.sources:
            slopes = self.by.variable.derivatives(block, along)
            found = [part + raw * slope[:, None] for part, slope in zip(found, slopes, strict=True)]
            if len(own) == 2:
                found[1] += own[0].scaled(2 * slopes[0])
        return [Columns(part) for part in found]


def bare(term: Term) -> Term:
    """The term without its multiplier, if it has one."""
    return term.inner if isinstance(term, Varying) else term
