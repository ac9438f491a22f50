"""Tables of thousands of group-time effects, whose joint covariance is worked out only if it is read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.exceptions import SizeError
from gkrls_causal.findings.records import Finding, merged
from gkrls_causal.inference.effects import Effects
from gkrls_causal.inference.solution import Solution
from gkrls_causal.results.estimates import Estimates, combined

Solver: TypeAlias = Callable[[Sequence[Indices]], Solution]
"""Gives the mean over each set of cells."""

BATCH = 250
MOST_JOINT_TERMS = 4000


def in_batches(solve: Solver, chosen: Sequence[Indices]) -> Iterator[Solution]:
    """The work of a covariance grows as the square of its terms, and that of these only as their number."""
    return (solve(chosen[start : start + BATCH]) for start in range(0, len(chosen), BATCH))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ManyEffects(Effects):
    covariance: Matrix = field(init=False)
    _variances: Vector
    _solve: Solver
    _chosen: Sequence[Indices]

    @classmethod
    def of(
        cls, solve: Solver, chosen: Sequence[Indices], term: str, title: str, findings: Sequence[Finding]
    ) -> "ManyEffects":
        columns = []
        for each in in_batches(solve, chosen):
            columns.append(np.array(np.broadcast_arrays(each.values, each.covariance.diagonal(), each.df)))
            findings = merged(findings, each.findings)
        values, variances, df = np.hstack(columns)
        return cls(
            terms=(term,) * len(values),
            values=values,
            df=float(df.min()),
            title=title,
            findings=tuple(findings),
            _term_df=df if df.min() < df.max() else None,
            _variances=variances,
            _solve=solve,
            _chosen=chosen,
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name != "covariance":
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            object.__setattr__(self, name, self._joint(np.arange(len(self.values))))
            return self.covariance

    @property
    def _errors(self) -> Vector:
        return np.asarray(np.sqrt(self._variances))

    def _joint(self, terms: Indices) -> Matrix:
        if len(terms) > MOST_JOINT_TERMS:
            raise SizeError(
                f"This needs the joint covariance of {len(terms):,} effects, and the limit is "
                f"{MOST_JOINT_TERMS:,}. Ask for fewer with group_time(window=), or keep the table of tidy()."
            )
        found = self._solve([self._chosen[x] for x in terms]).covariance
        # With two ways of clusters, a variance depends a little on the terms that are solved beside it.
        scale = self._errors[terms] / np.sqrt(found.diagonal())
        return np.asarray(found * np.outer(scale, scale))

    def _combining(self, matrix: Matrix) -> partial[Estimates]:
        used = np.union1d(np.flatnonzero(matrix.any(axis=0)), [0])
        values, covariance = combined(matrix[:, used], self.values[used], self._joint(used))
        return partial(Estimates, values=values, covariance=covariance)
