"""Predictions and their derivatives in a covariate, each with its gradient in the coefficients."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.terms.base import Columns, Direction

_STEP = 1e-3


class Piece(NamedTuple):
    """Part of a gradient: row i, mean k and predictor l add weights[i, k, l] * columns[i] at `at`."""

    at: slice
    columns: Columns
    weights: Array


class Quantity(NamedTuple):
    """A value for each row and mean, with the gradient in the coefficients of the raw columns."""

    values: Matrix
    pieces: Sequence[Piece]

    def total(self, fit: Fit, row_weights: Vector) -> tuple[Vector, Array]:
        """The weighted sums over rows of the values, and of the gradients."""
        gradient = np.zeros((self.values.shape[1], *fit.raw_coefficients.shape))
        for at, columns, weights in self.pieces:
            for k, predictor in np.ndindex(*weights.shape[1:]):
                gradient[k, predictor, at] += columns.total(weights[:, k, predictor] * row_weights)
        return row_weights @ self.values, gradient

    def gradients(self, fit: Fit, k: int) -> Array:
        """Each row's gradient of mean k."""
        gradient = np.zeros((len(self.values), *fit.raw_coefficients.shape))
        for at, columns, weights in self.pieces:
            gradient[:, :, at] += weights[:, k, :, None] * columns.dense()[:, None, :]
        return gradient


class Local:
    """A fit at one block of rows. The columns are evaluated once, however many effects are asked for."""

    def __init__(self, fit: Fit, block: Block) -> None:
        self.fit, self.block = fit, block
        design = fit.design
        self.parts = [
            (term, at, term.raw(block))
            for term, at in zip(design.terms, design.unwhitened.columns, strict=True)
        ]
        self.level = [(at, Columns(raw)) for _, at, raw in self.parts]

    @cached_property
    def eta(self) -> Matrix:
        return np.asarray(self._predictor(self.level) + self.fit.design.offset(self.block))

    @cached_property
    def jacobian(self) -> Array:
        if self.fit.family.link == "identity":
            return np.ones((length(self.block), 1, 1))
        return self.fit.family.jacobian(self.eta)

    def _predictor(self, columns: Sequence[tuple[slice, Columns]]) -> Matrix:
        zero = np.zeros(length(self.block))
        return np.column_stack(
            [sum((part.times(beta[at]) for at, part in columns), zero) for beta in self.fit.raw_coefficients]
        )

    def mean(self) -> Quantity:
        return Quantity(self.fit.family.mean(self.eta), _pieces(self.level, self.jacobian))

    def derivative(self, along: Direction) -> Quantity:
        """With J the Jacobian of the mean in eta: mean' = J eta', and mean'' = J eta'' + J' eta'."""
        moving = [
            (at, term.derivatives(self.block, raw, along))
            for term, at, raw in self.parts
            if along.name in term.sources
        ]
        columns = [[(at, orders[k]) for at, orders in moving] for k in range(along.order)]
        slopes = [self._predictor(each) for each in columns]
        for offset in self.fit.design.offsets:
            if along.name in offset.sources:
                for slope, extra in zip(slopes, offset.derivatives(self.block, along), strict=True):
                    slope += extra[:, None]
        values, pieces = _apply(self.jacobian, slopes[-1]), _pieces(columns[-1], self.jacobian)
        if self.fit.family.link == "identity":
            return Quantity(values, pieces)
        first, second = self._jacobian_derivatives(slopes)
        if along.order == 1:
            return Quantity(values, pieces + _pieces(self.level, first))
        return Quantity(
            values + _apply(first, slopes[0]),
            pieces + _pieces(columns[0], 2 * first) + _pieces(self.level, second),
        )

    def _jacobian_derivatives(self, slopes: Sequence[Matrix]) -> tuple[Array, Array]:
        """J' and J'' along the path of eta, by differences that move eta a small fixed distance."""
        family, velocity = self.fit.family, slopes[0]
        bend = slopes[1] if len(slopes) > 1 else np.zeros_like(velocity)
        unit = family.unit(self.eta)
        speed = np.max(np.abs(velocity) / unit + np.sqrt(np.abs(bend) / unit), axis=1, keepdims=True)
        step = _STEP / np.where(speed > 1e-100, speed, 1)
        above, below = (family.jacobian(self.eta + t * velocity + t**2 / 2 * bend) for t in (step, -step))
        step = step[:, :, None]
        return (above - below) / (2 * step), (above + below - 2 * self.jacobian) / step**2


def _pieces(columns: Sequence[tuple[slice, Columns]], weights: Array) -> list[Piece]:
    return [Piece(at, part, weights) for at, part in columns]


def _apply(jacobian: Array, slope: Matrix) -> Matrix:
    return np.asarray(np.einsum("nkl,nl->nk", jacobian, slope))
