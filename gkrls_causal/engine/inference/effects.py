"""Predictions and their derivatives in a covariate, each with its gradient in the coefficients."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.linalg import lower_product
from gkrls_causal.engine.matrices import DesignMatrix
from gkrls_causal.engine.terms.base import Columns, Direction, Term

Near: TypeAlias = tuple[Matrix | sparse.csr_array, Callable[[Direction], list[Columns]]]
"""A term's columns at some rows, and their derivatives in any direction."""

_STEP = 1e-3


class Piece(NamedTuple):
    """Part of a gradient: row i, mean k and predictor l add weights[i, k, l] * columns[i] at `at`."""

    at: slice
    columns: Columns
    weights: Array


class Quantity(NamedTuple):
    """A value for each row and mean, with the gradient in the coefficients of the raw columns."""

    values: Callable[[], Matrix]
    pieces: Sequence[Piece]
    offset: Matrix | None = None
    """Given if the value is this plus the gradient times the coefficients, as under the identity link."""

    def total(self, fit: Fit, row_weights: Vector) -> tuple[Vector, Array]:
        """The weighted sums over rows of the values, and of the gradients."""
        known = row_weights @ (self.values() if self.offset is None else self.offset)
        gradient = np.zeros((len(known), *fit.raw_coefficients.shape))
        for at, columns, weights in self.pieces:
            for k, predictor in np.ndindex(*weights.shape[1:]):
                gradient[k, predictor, at] += columns.total(weights[:, k, predictor] * row_weights)
        return known if self.offset is None else known + np.vdot(gradient, fit.raw_coefficients), gradient


def row_gradients(
    fit: Fit, parts: Sequence[tuple[float, Quantity]], k: int, by_cut: Matrix
) -> tuple[DesignMatrix, Indices]:
    """Each row's gradient of mean k of a signed sum of quantities, and the parameter of each column.

    `by_cut` has a row for each cut point, with the gradient in that. Levels of large factors stay sparse.
    """
    design, n, dense, scattered = fit.design, by_cut.shape[1], [], []
    for predictor in range(len(fit.coefficients)):
        for term, at in zip(design.terms, design.unwhitened.columns, strict=True):
            own = [
                columns.scaled(sign * weights[:, k, predictor])
                for sign, quantity in parts
                for where, columns, weights in quantity.pieces
                if where == at
            ]
            if term.sparse:
                scattered.append(sum(own, sparse.csr_array((n, term.size))))
            elif not own:
                dense.append(np.zeros((term.size, n)))
            else:
                raw = reduce(add, own).T
                dense.append(raw if term.whitener is None else lower_product(term.whitener.T, raw))
    matrix = DesignMatrix(
        np.vstack([*dense, by_cut]).T, sparse.hstack(scattered, format="csr") if scattered else None
    )
    flags = np.append(fit.where(lambda term: term.sparse), np.zeros(len(by_cut), bool))
    return matrix, np.argsort(flags, kind="stable")


class Local:
    """A fit at one block of rows. The columns are evaluated once, however many effects are asked for."""

    def __init__(self, fit: Fit, block: Block, held: Block, unchanged: dict[Term, Near]) -> None:
        """`held` replaces covariates. Terms that use none of them are kept in `unchanged`, for reuse."""
        self.fit, self.block, self.parts = fit, block | held, []
        for term, at in zip(fit.design.terms, fit.design.unwhitened.columns, strict=True):
            if not term.sources.isdisjoint(held):
                near = term.near(self.block)
            else:
                near = unchanged[term] = unchanged.get(term) or term.near(block)
            self.parts.append((term, at, *near))
        self.level = [(at, Columns(raw)) for _, at, raw, _ in self.parts]
        if fit.family.link != "identity":
            self.eta = self._predictor(self.level) + fit.design.offset(self.block)
            self.family = fit.family_at(self.block)
            self.jacobian = self.family.jacobian(self.eta)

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
        return Quantity(lambda: self.family.mean(self.eta), _pieces(self.level, self.jacobian))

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
        family, velocity = self.family, slopes[0]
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
