"""Tied doses, and each row's chance of the dose that it had."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.designs.dose.density import CENTRE, Density
from gkrls_causal.inputs.treatment import D

_MOST_CELLS = 60
_HEAP_AT_AN_END = 0.05
_LEAST_CHANCE = 1e-9
# The prior SD of each correction to a dose's log odds.
_CORRECTION = 1.0
_MOST_STEPS, _CONVERGED = 50, 1e-10


class Cells(NamedTuple):
    """Tied doses, each in the stretch between two `edges`. Many rare doses share a cell."""

    edges: Vector
    nodes: Vector
    shares: Vector
    """Of all rows, those beyond the spline's range included."""

    @classmethod
    def of(cls, values: Vector, shares: Vector, low: float, high: float) -> "Cells":
        between = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])
        first, last = np.searchsorted(values, low), np.searchsorted(values, high, "right")
        values, shares, between = values[first:last], shares[first:last], between[first : last + 1]
        passed, starts = np.cumsum(shares) / shares.sum() * _MOST_CELLS, np.arange(len(values))
        if len(values) > _MOST_CELLS:
            is_atom = shares > shares.sum() / _MOST_CELLS
            starts = np.flatnonzero(np.append(True, (np.diff(passed // 1) > 0) | is_atom[1:] | is_atom[:-1]))
        middles = (starts + np.append(starts[1:], len(values)) - 1) // 2
        return cls(np.append(between[starts], between[-1]), values[middles], np.add.reduceat(shares, starts))


class _Hurdle(NamedTuple):
    """The chance of the least or the greatest dose, such as none at all, as a logit in the mean dose.

    A heap there cuts off the tail of the noise, so the location-scale model would make it too unlikely.
    """

    centre: float
    intercept: float
    slope: float

    @classmethod
    def fit(cls, sample: Block, at_end: Vector) -> "_Hurdle":
        x = sample[CENTRE]
        centre, sd = x.mean(), x.std() or 1.0
        model = LogisticRegression().fit((x - centre) / sd, at_end, sample[WEIGHT])
        return cls(centre, model.intercept_[0], model.coef_[0, 0] / sd)

    def __call__(self, block: Block) -> Vector:
        return np.asarray(expit(self.intercept + self.slope * (block[CENTRE][:, 0] - self.centre)))


@dataclass(frozen=True)
class Masses:
    """f(d | x) for tied doses: a first guess, corrected by how often each dose was given at each guess.

    The guess is fitted to where a dose is common, and the weights are largest where it is rare. A few women
    of any age have no children, for example, which a guess that suits the young makes all but impossible.
    """

    given: Density
    cells: Cells
    heaping: Vector
    """Each dose's share over its smooth chance, which knows nothing of heaps at round doses."""
    hurdles: dict[int, _Hurdle]
    corrections: Matrix

    @classmethod
    def fit(cls, given: Density, cells: Cells, sample: Block) -> "Masses":
        smooth, weight = given.masses(sample, cells.edges[None]), sample[WEIGHT]
        heaping = cells.shares / np.average(smooth, axis=0, weights=weight)
        own, hurdles, corrections = np.searchsorted(cells.edges, sample[D]) - 1, {}, []
        # Scaled so that uneven weights do not count as further evidence.
        evidence = weight * weight.sum() / (weight @ weight)
        for cell, share in enumerate(cells.shares):
            guess = heaping[cell] * smooth[:, cell]
            if np.isinf(cells.edges[cell : cell + 2]).any() and share > _HEAP_AT_AN_END:
                hurdles[cell] = _Hurdle.fit(sample, own == cell)
                guess = hurdles[cell](sample)
            corrections.append(_correction(*_odds_and_shapes(guess, share), own == cell, evidence))
        return cls(given, cells, heaping, hurdles, np.array(corrections))

    def ratio(self, block: Block) -> Vector:
        """q(d) / f(d | x), for doses in the spline's range."""
        edges, shares = self.cells.edges, self.cells.shares
        cell = np.searchsorted(edges[1:-1], block[D])
        smooth = self.given.masses(block, np.column_stack([edges[cell], edges[cell + 1]]))[:, 0]
        guess = self.heaping[cell] * smooth
        for end, hurdle in self.hurdles.items():
            guess = np.where(cell == end, hurdle(block), guess)
        odds, shapes = _odds_and_shapes(guess, shares[cell])
        chance = expit(odds + np.sum(shapes * self.corrections[cell], axis=1))
        return np.asarray(shares[cell] / shares.sum() / np.maximum(chance, _LEAST_CHANCE))


def _odds_and_shapes(guess: Vector, share: Vector | float) -> tuple[Vector, Matrix]:
    """The guess's log odds, and ways to bend them: a shift, a tilt, and tilts of the rare side alone."""
    odds = logit(np.clip(guess, _LEAST_CHANCE, 0.999))
    excess = odds - logit(share)
    return odds, np.column_stack(
        [np.ones(len(odds)), excess, np.minimum(excess, 0), np.minimum(excess + 2, 0)]
    )


def _correction(odds: Vector, shapes: Matrix, had: Vector, weight: Vector) -> Vector:
    """A ridge logistic regression with an offset, by Newton's method."""

    def loss(slopes: Vector) -> float:
        index = odds + shapes @ slopes
        return float(weight @ (np.logaddexp(0, index) - had * index) + ridge * slopes @ slopes / 2)

    ridge, slopes = _CORRECTION**-2, np.zeros(shapes.shape[1])
    for _ in range(_MOST_STEPS):
        chance, before = expit(odds + shapes @ slopes), loss(slopes)
        gradient = shapes.T @ (weight * (had - chance)) - ridge * slopes
        curvature = shapes.T @ (shapes * (weight * chance * (1 - chance))[:, None])
        step = np.linalg.solve(curvature + ridge * np.eye(len(slopes)), gradient)
        if gradient @ step < _CONVERGED * before:
            break
        while loss(slopes + step) > before:
            step = step / 2
        slopes = slopes + step
    return slopes
