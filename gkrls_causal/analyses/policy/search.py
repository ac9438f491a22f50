"""Exact search for the tree of depth 2 or less whose arms have the greatest total gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from gkrls_causal.analyses.policy.loops import improve_by_splits
from gkrls_causal.analyses.policy.questions import Ordering, Question
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.compute.threads import parallel_map

# A larger tree must gain more than this share of the scores' total size, or rounding could choose it.
_ROUNDING = 1e-12


class Branch(NamedTuple):
    question: Question
    yes: "Rule"
    no: "Rule"


Rule: TypeAlias = Branch | int
"""A leaf is the code of its arm."""
Path: TypeAlias = tuple[tuple[Question, bool], ...]


def assigned(rule: Rule, block: Block) -> Indices:
    if isinstance(rule, Branch):
        return np.where(rule.question(block), assigned(rule.yes, block), assigned(rule.no, block))
    return np.full(length(block), rule)


def paths(rule: Rule, above: Path = ()) -> Iterator[tuple[Path, int]]:
    """The answers that lead to each leaf, with its arm."""
    if isinstance(rule, Branch):
        yield from paths(rule.yes, (*above, (rule.question, True)))
        yield from paths(rule.no, (*above, (rule.question, False)))
    else:
        yield above, rule


def needed(path: Path) -> Path:
    """The path without a first bound on a number that the second only tightens."""
    if len(path) < 2:
        return path
    (first, is_low), (second, is_low_again) = path
    repeats = (first.name, is_low, first.if_missing) == (second.name, is_low_again, second.if_missing)
    return path[1:] if repeats and np.isfinite([first.threshold, second.threshold]).all() else path


class _Cut(NamedTuple):
    """The ranks on either side of a split, and the worth of the best tree that starts with it."""

    worth: float
    below: int
    above: int


@dataclass(frozen=True)
class TreeSearch:
    """`gains` has each row's weighted score for each arm."""

    orderings: Sequence[Ordering]
    gains: Matrix
    min_leaf: int

    def best(self, rows: Indices, depth: int) -> Rule:
        """Among equals, it takes the shallowest tree, the earliest covariate and the first arm."""
        totals, margin = self.gains[rows].sum(axis=0), _ROUNDING * np.abs(self.gains[rows]).sum()
        worth, found = totals.max(), None
        for level in range(1, depth + 1):
            cut_of = partial(self._cut, rows, level)
            cuts = parallel_map(cut_of, self.orderings) if level > 1 else map(cut_of, self.orderings)
            for ordering, cut in zip(self.orderings, cuts, strict=True):
                if cut.worth > worth + margin:
                    worth, found = cut.worth, (ordering, cut, level)
        if found is None:
            return int(np.argmax(totals >= worth - margin))
        ordering, cut, level = found
        low = ordering.ranks[rows] <= cut.below
        sides = (self.best(side, level - 1) for side in (rows[low], rows[~low]))
        return Branch(ordering.question(cut.below, cut.above), *sides)

    def _cut(self, rows: Indices, depth: int, ordering: Ordering) -> _Cut:
        rows = rows[np.argsort(ordering.ranks[rows], kind="stable")]
        ranks, n = ordering.ranks[rows], len(rows)
        ends = np.flatnonzero(np.diff(ranks)) + 1
        ends = ends[(ends >= self.min_leaf) & (n - ends >= self.min_leaf)]
        if not len(ends):
            return _Cut(-np.inf, 0, 0)
        worth = self._worth(rows, ends, depth - 1) + self._worth(rows[::-1], n - ends[::-1], depth - 1)[::-1]
        end = ends[worth.argmax()]
        return _Cut(worth.max(), ranks[end - 1], ranks[end])

    def _worth(self, rows: Indices, ends: Indices, depth: int) -> Vector:
        """Of the best tree, of `depth` 0 or 1, for the first so many `rows`."""
        gains = self.gains[rows]
        totals = np.ascontiguousarray(np.cumsum(gains, axis=0)[ends - 1].T)
        best = np.asarray(totals.max(axis=0))
        for a, b in combinations(range(len(totals)), 2) if depth else ():
            gaps = gains[:, a] - gains[:, b]
            for each in self.orderings:
                improve_by_splits(each.ranks[rows], gaps, ends, totals[a], totals[b], self.min_leaf, best)
        return best
