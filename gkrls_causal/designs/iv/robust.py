"""Effects whose instruments are weak, and their contrasts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.designs.iv.reduced import AndersonRubin, ReducedForm, robust_p_value, robust_set
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.effects import Effects
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import p_in_words, wald_tail
from gkrls_causal.inputs.options import check_level
from gkrls_causal.results.estimates import Estimates, combined, critical_value

_HALVINGS, _LEAST_P = 16, 1e-8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustEffects(Effects):
    """Effects of which those with weak instruments get the intervals and p-values of Anderson and Rubin.

    With spare instruments that set shrinks, even to nothing, as they disagree. So the usual interval is
    covered too.
    """

    _weak: Mapping[int, Sequence[AndersonRubin]] = field(default_factory=dict)
    """By position, the tests of those terms."""
    _moderate: Mapping[int, Sequence[AndersonRubin]] = field(default_factory=dict)
    """The same where the instrument is not weak, but too weak for a t test. A sample whose first stage is
    strong by chance has an estimate that is off and an error that is small, so both intervals are covered."""

    def _among(self, known: Mask, terms: Sequence[str]) -> Self:
        places = np.flatnonzero(known).tolist()
        weak, moderate = ({places[x]: y for x, y in each.items()} for each in (self._weak, self._moderate))
        return replace(super()._among(known, terms), _weak=weak, _moderate=moderate)

    def _stacked(self, found: Effects, start: int) -> Effects:
        earlier = (found._weak, found._moderate) if isinstance(found, RobustEffects) else ({}, {})
        weak, moderate = (
            {**theirs, **{start + term: tests for term, tests in ours.items()}}
            for theirs, ours in zip(earlier, (self._weak, self._moderate), strict=True)
        )
        return RobustEffects.like(found, weak, moderate) if weak or moderate else found

    def _robust(self) -> Iterator[tuple[int, Sequence[AndersonRubin], bool]]:
        """Each term that has tests, and whether the usual test counts too."""
        yield from ((term, tests, bool(tests[0].form.n_spare)) for term, tests in self._weak.items())
        yield from ((term, tests, True) for term, tests in self._moderate.items())

    def _spanning(self, low: Vector, high: Vector, level: float) -> tuple[Vector, Vector]:
        low, high = low.copy(), high.copy()
        for term, tests, with_usual in self._robust():
            usual = [low[term], high[term]] if with_usual else [self.values[term]]
            ends = np.append(robust_set(tests, level), usual)
            low[term], high[term] = ends.min(), ends.max()
        return low, high

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        columns = super()._intervals(level)
        low, high = self._spanning(columns["conf_low"], columns["conf_high"], level or self.level)
        return columns | {"conf_low": low, "conf_high": high}

    @property
    def _p_values(self) -> Vector:
        found = super()._p_values
        for term, tests, with_usual in self._robust():
            found[term] = max(robust_p_value(tests, 0.0), found[term] if with_usual else 0.0)
        return found

    def simultaneous_conf_int(
        self, level: float | None = None, *, n_draws: int = 20_000, random_state: int | None = 0
    ) -> tuple[Vector | float, Vector | float]:
        if not (self._weak or self._moderate):
            return super().simultaneous_conf_int(level, n_draws=n_draws, random_state=random_state)
        # Bonferroni's, since the estimates are not normal.
        return self.conf_int(1 - (1 - check_level(self.level if level is None else level)) / len(self.terms))

    simultaneous_conf_int.__doc__ = Effects.simultaneous_conf_int.__doc__

    @classmethod
    def like(
        cls,
        found: Effects,
        weak: Mapping[int, Sequence[AndersonRubin]],
        moderate: Mapping[int, Sequence[AndersonRubin]] | None = None,
    ) -> "RobustEffects":
        """Without whatever a subclass holds."""
        shared = {x.name: getattr(found, x.name) for x in fields(Effects)}
        return RobustEffects(**shared, _weak=weak, _moderate=moderate or {})

    def _combining(self, matrix: Matrix) -> "partial[Any]":
        if not matrix[:, list(self._weak)].any():
            return super()._combining(matrix)
        values, covariance = combined(matrix, self.values, self.covariance)
        source = self.like(self, self._weak)
        return partial(_RobustContrast, values=values, covariance=covariance, _source=source, _matrix=matrix)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _RobustContrast(Estimates):
    """Its interval adds up those of each weak term and of all the rest, at Bonferroni's level."""

    _source: RobustEffects
    _matrix: Matrix

    def _ends(self, row: Vector, level: float) -> Vector:
        source, rest = self._source, row.copy()
        weak = {x: tests for x, tests in source._weak.items() if row[x]}
        rest[list(weak)] = 0
        level = 1 - (1 - level) / max(len(weak) + bool(rest.any()), 1)
        value, variance = (x.item() for x in combined(rest[None], source.values, source.covariance))
        margin = critical_value(level, source._dfs[rest != 0].min(initial=np.inf)) * np.sqrt(max(variance, 0))
        ends = np.array(replace(source, _weak=weak).conf_int(level)).reshape(2, -1)[:, list(weak)]
        return np.asarray(
            value + margin * np.array([-1, 1]) + np.sort(ends * row[list(weak)], axis=0).sum(axis=1)
        )

    def _intervals(self, level: float | None) -> dict[str, Vector]:
        level = check_level(self.level if level is None else level)
        low, high = np.transpose([self._ends(row, level) for row in self._matrix])
        return super()._intervals(level) | {"conf_low": low, "conf_high": high}

    @property
    def _p_values(self) -> Vector:
        return np.where(np.isnan(self.values), np.nan, [self._p_value(row) for row in self._matrix])

    def _p_value(self, row: Vector) -> float:
        """One less the highest level at which the interval leaves out zero."""
        low, high = _LEAST_P, 1.0
        for _ in range(_HALVINGS):
            ends = self._ends(row, 1 - (p := np.sqrt(low * high)))
            low, high = (p, high) if ends[0] <= 0 <= ends[1] else (low, p)
        return float(high)

    def _combining(self, matrix: Matrix) -> "partial[Any]":
        return self._source._combining(matrix @ self._matrix)


def along_basis(influence: Influence, b: Vector, block: Block) -> LinearScore:
    """The score of the instrument's effects on the combination `b` of y and d, along the whole basis."""
    score = influence.root.score(block)
    assert score.full_slope is not None
    return LinearScore(score.full_slope, b[0] * score.offset - b[1] * score.slope, score.basis, score.loading)


def test_of_one_effect(forms: Sequence[ReducedForm]) -> Finding:
    """Whether any one effect passes Anderson and Rubin's test along a basis, by the median over repeats.

    The search for that effect is given no degree of freedom, so the test holds however weak the instrument.
    """
    size, claim = len(forms[0].effects), "the effect is the same throughout"
    if any(size >= x.df + 1 for x in forms):
        return note("Result", "no_wald_test", f"There are too few rows or clusters to test that {claim}.")
    p = sorted(wald_tail(x.least(np.eye(2)), size, x.df) for x in forms)[len(forms) // 2]
    return note("Result", "robust_test", f"Anderson-Rubin test that {claim}: {p_in_words(p)}.", p_value=p)


def along_term(term: int, influence: Influence, b: Vector, block: Block) -> LinearScore:
    """The score of the instrument's effect on the combination `b` of y and d, for one term of a projection.

    As in the Frisch-Waugh-Lovell theorem, it takes the direction of the basis that only this term can move,
    and holds the rest of the projection at its estimate. For a group, that direction marks its rows.
    """
    root, reported = influence.root, influence.reported[term]
    score, direction = root.score(block), root.bread.T @ reported
    assert score.basis is not None and score.full_slope is not None
    own = score.basis @ direction / (reported @ direction)
    others = score.basis @ root.theta - own * (reported @ root.theta)
    combination = b[0] * (score.offset + score.slope * others) - b[1] * score.slope * own
    return LinearScore(score.full_slope * own**2, combination * own, loading=score.loading * own)
