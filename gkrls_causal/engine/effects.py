"""Predictions and their derivatives in a covariate, each with its gradient in the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Quantity:
    """A value for each row and mean, with the gradient in the coefficients of the raw columns."""

    evaluate: Callable[[], Matrix]
    pieces: Sequence[Piece]
    offset: Matrix | None = None
    """Given if the value is this plus the gradient times the coefficients, as under the identity link."""

    @cached_property
    def values(self) -> Matrix:
        return self.evaluate()

    def total(self, fit: Fit, row_weights: Vector) -> tuple[Vector, Array]:
        """The weighted sums over rows of the values, and of the gradients."""
        n_means = self.values.shape[1] if self.offset is None else 1
        gradient = np.zeros((n_means, *fit.raw_coefficients.shape))
        for at, columns, weights in self.pieces:
            for k, predictor in np.ndindex(*weights.shape[1:]):
                gradient[k, predictor, at] += columns.total(weights[:, k, predictor] * row_weights)
        if self.offset is None:
            return row_weights @ self.values, gradient
        return row_weights @ self.offset + np.vdot(gradient, fit.raw_coefficients), gradient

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
            (term, at, *term.near(block))
            for term, at in zip(design.terms, design.unwhitened.columns, strict=True)
        ]
        self.level = [(at, Columns(raw)) for _, at, raw, _ in self.parts]

    @cached_property
    def eta(self) -> Matrix:
        return np.asarray(self._predictor(self.level) + self.fit.design.offset(self.block))

    @cached_property
    def jacobian(self) -> Array:
        return self.fit.family.jacobian(self.eta)

    def _predictor(self, columns: Sequence[tuple[slice, Columns]]) -> Matrix:
        zero = np.zeros(length(self.block))
        return np.column_stack(
            [sum((part.times(beta[at]) for at, part in columns), zero) for beta in self.fit.raw_coefficients]
        )

    def _linear(self, columns: Sequence[tuple[slice, Columns]], offset: Matrix) -> Quantity:
        pieces = _pieces(columns, np.ones((length(self.block), 1, 1)))
        return Quantity(lambda: self._predictor(columns) + offset, pieces, offset)

    def mean(self) -> Quantity:
        if self.fit.family.link == "identity":
            return self._linear(self.level, self.fit.design.offset(self.block))
        return Quantity(lambda: self.fit.family.mean(self.eta), _pieces(self.level, self.jacobian))

    def derivative(self, along: Direction) -> Quantity:
        """With J the Jacobian of the mean in eta: mean' = J eta', and mean'' = J eta'' + J' eta'."""
        moving = [(at, derive(along)) for term, at, _, derive in self.parts if along.name in term.sources]
        columns = [[(at, orders[k]) for at, orders in moving] for k in range(along.order)]
        offsets = np.zeros((along.order, length(self.block), 1))
        for offset in self.fit.design.offsets:
            if along.name in offset.sources:
                offsets[:, :, 0] += offset.derivatives(self.block, along)
        if self.fit.family.link == "identity":
            return self._linear(columns[-1], offsets[-1])
        slopes = [self._predictor(each) + offset for each, offset in zip(columns, offsets, strict=True)]
        values, pieces = _apply(self.jacobian, slopes[-1]), _pieces(columns[-1], self.jacobian)
        first, second = self._jacobian_derivatives(slopes)
        if along.order == 1:
            return Quantity(lambda: values, pieces + _pieces(self.level, first))
        return Quantity(
            lambda: values + _apply(first, slopes[0]),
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
