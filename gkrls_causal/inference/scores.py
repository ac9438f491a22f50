"""Scores, which are the estimating equations of an estimand, and their roots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Rows
from gkrls_causal.exceptions import ConvergenceError, InputError

_COLLINEAR = 1e-11
# Each halves the logarithm of what is out of scale.
_SCALINGS = 16
_BISECTIONS = 60
_ROUNDING = 1e-14


class LinearScore(NamedTuple):
    """psi = offset + slope * theta, with a column for each term.

    Given a `basis` b, the effect in a row is b' theta, and psi = z * (offset + slope * b' theta). The
    `instruments` z have as many columns as b, and are b itself unless they are given.
    The offset moves by `loading` when the row's outcome moves by 1. If the treatment is instrumented,
    `full_slope` is what the slope would be if the treatment were the instrument itself.
    `imbalance` is how far the offset would move with one standard deviation of a bias that residuals do not
    show. Its axes are the rows, the offset's columns, and the independent sources of bias. `unseen` is what
    the summary calls it.
    """

    slope: Array | float
    offset: Array
    basis: Matrix | None = None
    loading: Array | float = 1.0
    instruments: Matrix | None = None
    full_slope: Array | float | None = None
    imbalance: Array | None = None
    unseen: str = "the imbalance that is left"

    @property
    def z(self) -> Matrix | None:
        return self.basis if self.instruments is None else self.instruments

    @property
    def reduced(self) -> "LinearScore":
        """The score of the instrument's own effect."""
        assert self.full_slope is not None
        return LinearScore(self.full_slope, self.offset, self.z, self.loading)

    def allowing_for(self, sources: Array, cause: str) -> "LinearScore":
        """With further `sources` of bias, laid out as `imbalance` is."""
        if self.imbalance is None:
            return self._replace(imbalance=sources, unseen=cause)
        both = np.concatenate([self.imbalance, sources], axis=2)
        return self._replace(imbalance=both, unseen=f"{self.unseen} and {cause}")

    def term(self, position: int) -> "LinearScore":
        """The score of one term, without a basis. Minus its slope is each row's share in the target.

        A basis of several columns has none, since its terms are solved for together.
        """
        slope, offset, loading = (
            self.columns(x)[:, position] for x in (self.slope, self.offset, self.loading)
        )
        imbalance = None if self.imbalance is None else self.imbalance[:, [position]]
        if self.basis is None or self.z is None:
            return LinearScore(slope, offset, None, loading, None, self.full_slope, imbalance, self.unseen)
        [b], [z] = self.basis.T, self.z.T
        full_slope = None if self.full_slope is None else self.full_slope * z**2
        imbalance = None if imbalance is None else imbalance * z[:, None, None]
        return LinearScore(
            slope * z * b, offset * z, None, loading * z, None, full_slope, imbalance, self.unseen
        )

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

    def biases(self, block: Block) -> Matrix:
        """How far these rows move theta under each source of the score's `imbalance`, as rows."""
        score = self.score(block)
        if score.imbalance is None:
            return np.zeros((0, len(self.theta)))
        return np.array(
            [self._carried(block, score, x).sum(axis=0) for x in np.moveaxis(score.imbalance, 2, 0)]
        )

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
class NonlinearScore:
    """psi(theta), with a column for each term, whose sum is monotone in that term and free of the others.

    `moment(theta, block)` may jump, as a quantile's does. `slope(theta, block)` is the derivative of its
    expectation, and each term's root lies between `low` and `high`.
    """

    moment: Callable[[Vector, Block], Matrix]
    slope: Callable[[Vector, Block], Array | float]
    low: Vector
    high: Vector

    def linearised(self, rows: Rows) -> Callable[[Block], LinearScore]:
        """The tangent at the root, which has the same root and the same influence."""
        low, high = np.array(self.low, float), np.array(self.high, float)
        start = np.sign(self._mean(rows, low))
        if (start * np.sign(self._mean(rows, high)) > 0).any():
            raise ConvergenceError(f"The score has no root between {low.tolist()} and {high.tolist()}.")
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self._mean(rows, middle) * start > 0
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return partial(self._tangent, high, self._mean(rows, high))

    def _mean(self, rows: Rows, theta: Vector) -> Vector:
        total, weight = rows.sum(lambda x: (x[WEIGHT] @ self.moment(theta, x), x[WEIGHT].sum()))
        return np.asarray(total / weight)

    def _tangent(self, theta: Vector, left: Vector, block: Block) -> LinearScore:
        """A moment that jumps has a mean `left` over at its root."""
        moment = self.moment(theta, block)
        slope = LinearScore(0.0, moment).columns(self.slope(theta, block))
        return LinearScore(slope, moment - left - slope * theta)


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
