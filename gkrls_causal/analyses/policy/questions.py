"""What a tree may ask about a covariate. Each question cuts some ordering of the rows in two."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.inputs.columns import ABSENT
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.results.levels import in_order

MOST_GROUPED = 5
"""A factor with more levels is split only as one level against the rest, unless it is ordered."""


@dataclass(frozen=True)
class Question:
    """Is a number at most `threshold`, or is a factor's code among `codes`?"""

    name: str
    threshold: float = np.nan
    codes: tuple[int, ...] = ()
    if_missing: bool | None = None
    """The answer for a missing value. It is None if the covariate had none."""

    def __call__(self, block: Block) -> Mask:
        x = block[self.name]
        answers = x <= self.threshold if x.dtype.kind == "f" else np.isin(x, self.codes)
        return np.where(is_missing(x), bool(self.if_missing), answers)

    def in_words(self, schema: Schema, answer: bool) -> str:
        name = self.name
        if not self.codes and not np.isfinite(self.threshold):
            return f"{name} is {'missing' if answer == self.if_missing else 'known'}"
        if self.codes:
            labels = ", ".join(repr(schema.levels[name][code]) for code in self.codes)
            one, several = ("is", "is one of") if answer else ("is not", "is none of")
            words = f"{name} {one} {labels}" if len(self.codes) == 1 else f"{name} {several} {{{labels}}}"
        else:
            words = f"{name} {'<=' if answer else '>'} {repr(self.threshold).removesuffix('.0')}"
        return f"{words} (or is missing)" if answer == self.if_missing else words


def is_missing(x: Vector) -> Mask:
    return np.asarray(np.isnan(x) if x.dtype.kind == "f" else x == ABSENT)


class Ordering(NamedTuple):
    """Each row's rank, and the value at each rank. A factor has `places`, the value of each of its codes."""

    name: str
    ranks: Indices
    values: Vector
    places: dict[int, float] | None
    missing_at: float | None

    def question(self, below: int, above: int) -> Question:
        """The one that tells ranks up to `below` from those from `above`."""
        low, high = float(self.values[below]), float(self.values[above])
        if_missing = None if self.missing_at is None else self.missing_at <= low
        if self.places is None:
            return Question(self.name, _roundest(low, high), if_missing=if_missing)
        codes = tuple(code for code, place in self.places.items() if place <= low)
        return Question(self.name, codes=codes, if_missing=if_missing)


def _roundest(low: float, high: float) -> float:
    """The shortest number from `low` up to `high`, so that the printed rule is the rule itself."""
    if np.isinf(low) or np.isinf(high):
        return low if np.isinf(low) else high
    start = -int(np.log10(max(abs(low), abs(high)))) - 1
    for digits in range(start, start + 17):
        for value in (round(low, digits), round(round(low, digits) + 10.0**-digits, digits)):
            if low <= value < high:
                return value + 0.0
    return low


def orderings(schema: Schema, block: Block, names: Sequence[str]) -> list[Ordering]:
    """Those of these covariates that can split the rows."""
    found = []
    for name in names:
        x, gaps = block[name], is_missing(block[name])
        for places, missing_at in _placings(schema, name, bool(gaps.any())):
            known = x if places is None else np.array([places[code] for code in sorted(places)])[x * ~gaps]
            values, ranks = np.unique(np.where(gaps, missing_at or 0, known), return_inverse=True)
            if len(values) > 1:
                found.append(Ordering(name, ranks.astype(np.int32), values, places, missing_at))
    return found


def _placings(
    schema: Schema, name: str, has_gaps: bool
) -> Iterator[tuple[dict[int, float] | None, float | None]]:
    """A missing value goes to either end of a number or an ordered factor, and is a level of any other."""
    ends = (-np.inf, np.inf) if has_gaps else (None,)
    if name not in schema.levels:
        yield from ((None, end) for end in ends)
        return
    codes = in_order(schema, name)
    if name in schema.orders:
        yield from (({code: float(place) for place, code in enumerate(codes)}, end) for end in ends)
        return
    every = [*codes, *([ABSENT] if has_gaps else [])]
    for size in range(1, len(every) // 2 + 1 if len(codes) <= MOST_GROUPED else 2):
        for group in combinations(every, size):
            # Of two halves, either will do.
            if 2 * size < len(every) or every[0] in group:
                places = {code: float(code not in group) for code in codes}
                yield places, float(ABSENT not in group) if has_gaps else None
