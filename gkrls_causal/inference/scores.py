"""Scores that are linear in an estimand, their root, and the estimate with its covariance."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Rows
from gkrls_causal.exceptions import InputError

_COLLINEAR = 1e-11
# Each halves the logarithm of what is out of scale.
_SCALINGS = 16
_TINY = 1e-300
_ROUNDING = 1e-14


class LinearScore(NamedTuple):
    """psi = offset + slope * theta, with a column for each term.

    Given a `basis` b, the effect in a row is b' theta, and psi = z * (offset + slope * b' theta). The
    `instruments` z have as many columns as b, and are b itself unless they are given.
    The offset moves by `loading` when the row's outcome moves by 1. If the treatment is instrumented,
    `full_slope` is what the slope would be if the treatment were the instrument itself.
    """

    slope: Array | float
    offset: Array
    basis: Matrix | None = None
    loading: Array | float = 1.0
    instruments: Matrix | None = None
    full_slope: Array | float | None = None

    @property
    def z(self) -> Matrix | None:
        return self.basis if self.instruments is None else self.instruments

    @property
    def reduced(self) -> "LinearScore":
        """The score of the instrument's own effect."""
        assert self.full_slope is not None
        return LinearScore(self.full_slope, self.offset, self.z, self.loading)

    def sums(self, weight: Vector) -> tuple[Matrix, Vector]:
        """The weighted sums of psi's Jacobian, and of psi at zero."""
        slope, offset = self.columns(self.slope), self.columns(self.offset)
        if self.basis is None or self.z is None:
            return np.diag(weight @ slope), weight @ offset
        return self.z.T @ (weight[:, None] * slope * self.basis), (weight * offset[:, 0]) @ self.z

    def errors(self, theta: Vector) -> Matrix:
        """psi before any basis multiplies it."""
        effect = theta if self.basis is None else (self.basis @ theta)[:, None]
        errors = self.columns(self.offset) + self.columns(self.slope) * effect
        # Left as rounding error, a constant's score would count as a direction of a two-way variance.
        return np.where(np.abs(errors) < _ROUNDING * np.abs(self.columns(self.offset)), 0.0, errors)

    def columns(self, values: Array | float) -> Matrix:
        """The values in the shape of the offset, with one column or one for each term."""
        values, n = np.atleast_1d(values), len(self.offset)
        return np.broadcast_to(values.reshape(len(values), -1), (n, self.offset.size // n))


@dataclass(frozen=True)
class Root:
    """The theta at which sum(weight * psi) = 0. `bread` inverts minus that sum's Jacobian."""

    score: Callable[[Block], LinearScore]
    theta: Vector
    bread: Matrix

    @classmethod
    def find(cls, rows: Rows, score: Callable[[Block], LinearScore]) -> "Root":
        jacobian, total = rows.sum(lambda block: score(block).sums(block[WEIGHT]))
        bread = _inverse(-jacobian)
        return cls(score, bread @ total, bread)

    def influence(self, block: Block) -> Matrix:
        """Each row's part in the error of theta."""
        score = self.score(block)
        return self._carried(block, score, score.errors(self.theta))

    def loadings(self, block: Block) -> Matrix:
        """How far theta moves when each row's outcome moves by 1."""
        score = self.score(block)
        return self._carried(block, score, score.columns(score.loading))

    def leverage(self, block: Block, of_outcome: bool = False) -> Matrix:
        """Each row's share in the Jacobian, or in the loadings of its arm: in all, or for each term."""
        score = self.score(block)
        size = np.abs(score.columns(score.loading)) if of_outcome else -score.columns(score.slope)
        size = size * block[WEIGHT][:, None]
        if score.basis is None:
            return np.asarray(size * self.bread.diagonal())
        return np.asarray(size * np.sum(score.basis @ self.bread * score.z, axis=1, keepdims=True))

    def _carried(self, block: Block, score: LinearScore, values: Matrix) -> Matrix:
        psi = values * block[WEIGHT][:, None] * (1 if score.z is None else score.z)
        return np.asarray(psi @ self.bread.T)


@dataclass(frozen=True)
class Solution:
    """Estimates and their covariance, which it unpacks to."""

    values: Vector
    covariance: Matrix
    df: Vector | float = np.inf
    """The degrees of freedom of each estimate."""
    test_df: float = np.inf
    """Those of the joint test that was asked for."""
    notes: tuple[str, ...] = ()
    """How the covariance was found, in words for a footer."""

    def __iter__(self) -> Iterator[Array]:
        return iter((self.values, self.covariance))

    def transform(self, values: Vector, jacobian: Matrix) -> "Solution":
        """The delta method. Each new estimate gets the fewest degrees of freedom of those that it uses."""
        df = np.where(jacobian != 0, self.df, np.inf).min(axis=1)
        return replace(self, values=values, covariance=jacobian @ self.covariance @ jacobian.T, df=df)

    def select(self, terms: slice) -> "Solution":
        return self.transform(self.values[terms], np.eye(len(self.values))[terms])


def median_rule(solutions: Sequence[Solution]) -> Solution:
    """Pool repeats: the median estimate, and the median of each variance plus squared distance from it.

    This is the rule of Chernozhukov et al. (2018), term by term. Medians of covariances need not form a
    covariance matrix, so the correlations are those of the repeats whose variances are nearest the medians.
    """
    if len(solutions) == 1:
        return solutions[0]
    values = np.median([each.values for each in solutions], axis=0)
    spreads = np.array(
        [each.covariance + np.outer(each.values - values, each.values - values) for each in solutions]
    )
    own = np.einsum("rjj->rj", spreads)
    variances = np.median(own, axis=0)
    gaps = np.abs(np.log((own + _TINY) / (variances + _TINY))).sum(axis=1)
    typical = spreads[gaps <= np.median(gaps)].mean(axis=0)
    scale = np.sqrt(np.divide(variances, np.diag(typical), out=np.zeros(len(values)), where=variances > 0))
    return Solution(
        values,
        typical * np.outer(scale, scale),
        np.median([np.broadcast_to(each.df, len(values)) for each in solutions], axis=0),
        float(np.median([each.test_df for each in solutions])),
        tuple(dict.fromkeys(note for each in solutions for note in each.notes)),
    )


def _inverse(information: Matrix) -> Matrix:
    """Inverted with rows and columns of like size, so that units decide neither accuracy nor collinearity."""
    rows, columns = np.ones((2, len(information)))
    for _ in range(_SCALINGS):
        sizes = np.abs(information) / rows[:, None] / columns
        rows, columns = (
            x * np.sqrt(sizes.max(axis=j) + ~sizes.any(axis=j)) for j, x in ((1, rows), (0, columns))
        )
    scale = np.outer(rows, columns)
    if np.linalg.svd(information / scale, compute_uv=False).min() < _COLLINEAR:
        raise InputError(
            "The terms cannot be told apart: one is collinear with the others, or has no rows in the target "
            "population. Leave it out, or merge it with another."
        )
    return np.asarray(np.linalg.inv(information / scale) / scale.T)
