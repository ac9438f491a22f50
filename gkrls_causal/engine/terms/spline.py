"""Thin plate regression splines of one or two variables (Wood 2003), and tensor products (Wood 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from gkrls_causal.arrays import Array, Matrix, Vector
from gkrls_causal.compute.compiled import compiled
from gkrls_causal.compute.rows import Block, length, row_slices
from gkrls_causal.engine.linalg import row_products
from gkrls_causal.engine.terms.base import Columns, Direction, Term, Variable
from gkrls_causal.findings import thresholds

MOST_POINTS = 2000
_MOST_KNOTS = 120
# Past MOST_POINTS the knots are a sample anyway, and each one costs a logarithm in every row.
_SAMPLED_KNOTS = 800
_PANEL_ROWS = 250


def _radial(x: Vector, knots: Vector) -> Matrix:
    gap = np.abs(x - knots[:, None])
    return np.asarray(gap * gap * gap / 12).T


def _natural(knots: Vector, span: Matrix) -> Matrix:
    """The weights in `span` that are orthogonal to lines, and so make a spline straight at its ends."""
    return np.asarray(span @ np.linalg.qr(span.T @ np.vander(knots, 2), mode="complete")[0][:, 2:])


@dataclass(frozen=True)
class Curves:
    """Natural cubic splines whose coefficients' squared length is the integrated squared second derivative.

    They are orthogonal to straight lines on the rows that they were built from.
    """

    knots: Vector
    weights: Matrix
    line: Matrix

    @classmethod
    def build(cls, knots: Vector, x: Vector, natural: Matrix | None = None) -> "Curves":
        """`natural` restricts the knots' weights to a subspace of those that `_natural` allows."""
        natural = _natural(knots, np.eye(len(knots))) if natural is None else natural
        roughness, rotation = np.linalg.eigh(natural.T @ _radial(knots, knots) @ natural)
        keep = roughness > 1e-12 * roughness.max(initial=0)
        return cls.centred(knots, natural @ rotation[:, keep] / np.sqrt(roughness[keep]), x)

    @classmethod
    def centred(cls, knots: Vector, weights: Matrix, x: Vector) -> "Curves":
        curves, centred = cls(knots, weights, np.zeros((2, weights.shape[1])))(x), x - x.mean()
        slopes = np.dot(centred, curves) / (centred @ centred or 1.0)
        return cls(knots, weights, np.array([slopes, curves.mean(axis=0) - slopes * x.mean()]))

    @cached_property
    def _pieces(self) -> Array:
        """Below each knot and above the last, each curve as a cubic in the distance from a knot."""
        starts = np.append(self.knots[0], self.knots)
        gaps, signs = starts[:, None] - self.knots, 2 * np.tri(len(starts), len(self.knots), -1) - 1
        pieces = np.stack(
            [signs * gaps ** (3 - j) @ self.weights / (12, 4, 4, 12)[j] for j in range(4)], axis=1
        )
        pieces[:, 0] -= np.vander(starts, 2) @ self.line
        pieces[:, 1] -= self.line[0]
        # Beyond the knots the bends cancel, but for rounding that a distant x would magnify.
        pieces[[0, -1], 2:] = 0
        return pieces

    def __call__(self, x: Vector, order: int = 0) -> Matrix:
        """The curves, or their derivatives of this order."""
        out = np.empty((len(x), self.weights.shape[1]), order="F")
        self.fill(x, out, order)
        return out

    def fill(self, x: Vector, out: Matrix, order: int = 0) -> None:
        pieces = self._pieces
        for _ in range(order):
            pieces = np.roll(pieces * np.arange(4)[:, None], -1, axis=1)
        _fill_cubics(np.array(x, float), self.knots, pieces, out.T)


@compiled
def _fill_cubics(x: Vector, knots: Vector, pieces: Array, out: Matrix) -> None:
    for start in range(0, len(x), _PANEL_ROWS):
        values = x[start : start + _PANEL_ROWS]
        # Counting is quicker than bisection, whose branches cannot be foreseen.
        at, gaps = np.zeros(len(values), np.intp), np.empty(len(values))
        for knot in knots:
            for i in range(len(values)):
                at[i] += values[i] >= knot
        for i in range(len(values)):
            gaps[i] = values[i] - knots[max(at[i] - 1, 0)]
        for j in range(len(out)):
            for i in range(len(values)):
                k, gap = np.uintp(at[i]), gaps[i]
                bend = pieces[k, 2, j] + gap * pieces[k, 3, j]
                out[j, start + i] = pieces[k, 0, j] + gap * (pieces[k, 1, j] + gap * bend)


def leading_vectors(matrix: Matrix, k: int) -> Matrix:
    """The eigenvectors of the k eigenvalues that are largest in size."""
    if len(matrix) > 10 * k:
        return np.asarray(eigsh(matrix, k, v0=np.linspace(1, 2, len(matrix)))[1])
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, np.argsort(-np.abs(values))[:k]])


def thin_plate(x: Vector, k: int, most_points: int = MOST_POINTS) -> Curves:
    """The best k - 2 curves: those spanned by the leading eigenvectors of the full spline's radial matrix."""
    points = _spread(np.unique(x), most_points)
    span = leading_vectors(_radial(points, points), k)
    exact = Curves.build(points, points, _natural(points, span))
    count = max(_MOST_KNOTS, 4 * k) // 2
    if len(points) <= 2 * count:
        return Curves.centred(points, exact.weights, x)
    # The curves are smooth, so far fewer knots reproduce them, at a fraction of the cost per row.
    knots = np.union1d(_spread(points, count), np.linspace(points[0], points[-1], count))
    natural = _natural(knots, np.eye(len(knots)))
    basis = np.column_stack([_radial(knots, knots) @ natural, np.vander(knots, 2)])
    weights = natural @ np.linalg.lstsq(basis, exact(knots))[0][:-2]
    # The roughnesses are all near 1, so rounding picks the eigenvectors. A symmetric root does not show them.
    roughness, rotation = np.linalg.eigh(weights.T @ _radial(knots, knots) @ weights)
    keep = roughness > 1e-12
    inverse_root = rotation[:, keep] / np.sqrt(roughness[keep]) @ rotation[:, keep].T
    return Curves.centred(knots, weights @ inverse_root, x)


def _spread(points: Vector, count: int) -> Vector:
    return np.asarray(points[np.unique(np.linspace(0, len(points) - 1, count).round().astype(int))])


class Spline(Term):
    """An unpenalised straight line and k - 2 penalised curves, all centred."""

    def __init__(
        self, label: str, variable: Variable, k: int, sample: Block, most_points: int = MOST_POINTS
    ) -> None:
        x = variable(sample)
        self.label, self.variable, self.sources = label, variable, variable.sources
        self.mean, self.sd = x.mean(), x.std()
        self.curves = thin_plate((x - self.mean) / self.sd, k, most_points)
        self.penalised = np.arange(1 + self.curves.weights.shape[1]) > 0

    def _standardised(self, block: Block) -> Vector:
        return np.asarray((self.variable(block) - self.mean) / self.sd)

    def raw(self, block: Block) -> Matrix:
        out = np.empty((length(block), self.size), order="F")
        self.fill(block, out)
        return out

    def fill(self, block: Block, out: Matrix) -> None:
        out[:, 0] = z = self._standardised(block)
        self.curves.fill(z, out[:, 1:])

    def derivatives(self, block: Block, along: Direction) -> list[Columns]:
        z = self._standardised(block)
        inner = [slope[:, None] / self.sd for slope in self.variable.derivatives(block, along)]
        first = np.column_stack([np.ones_like(z), self.curves(z, 1)])
        if along.order == 1:
            return [Columns(first * inner[0])]
        second = np.column_stack([np.zeros_like(z), self.curves(z, 2)])
        return [Columns(first * inner[0]), Columns(second * inner[0] ** 2 + first * inner[1])]


class ThinPlate(Term):
    """An unpenalised plane and k - 3 penalised surfaces, all centred.

    Distances are in the data's units, unless the columns' spreads show that they do not share one.
    """

    stretch: Vector | float = 1.0

    def __init__(self, label: str, variables: Sequence[Variable], k: int, sample: Block) -> None:
        self.label, self.variables = label, variables
        self.sources = frozenset().union(*(each.sources for each in variables))
        x = np.column_stack([each(sample) for each in variables])
        self.mean, self.unit = x.mean(axis=0), float(np.sqrt(x.var(axis=0).mean()))
        if (spreads := x.std(axis=0)).max() > thresholds.UNLIKE_SCALES * spreads.min():
            self.unit, self.stretch = 1.0, 1 / spreads
        points = (x - self.mean) / self.unit * self.stretch
        self.knots = np.unique(points, axis=0)
        if len(self.knots) > MOST_POINTS:
            self.knots = np.random.default_rng(0).permutation(self.knots)[: max(_SAMPLED_KNOTS, 4 * k)]
        radial = self._radial(self.knots)
        span = leading_vectors(radial, k)
        natural = span @ np.linalg.qr(span.T @ _with_ones(self.knots), mode="complete")[0][:, 3:]
        roughness, rotation = np.linalg.eigh(natural.T @ radial @ natural)
        keep = roughness > 1e-12 * roughness.max()
        self.weights = natural @ rotation[:, keep] / np.sqrt(roughness[keep])
        self.plane = np.linalg.lstsq(_with_ones(points), self._bends(points))[0]
        self.penalised = np.arange(2 + keep.sum()) >= 2

    def _radial(self, points: Matrix) -> Matrix:
        """r^2 log(r) / (8 pi). The logarithm keeps the data's unit, on which mgcv's basis depends."""
        squares = cdist(points, self.knots, "sqeuclidean")
        return np.asarray(squares * (np.log(squares + 1e-300) + 2 * np.log(self.unit)) / (16 * np.pi))

    def _bends(self, points: Matrix) -> Matrix:
        # Rows often share a place, as the years of a county do.
        places, at = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
        distinct = np.column_stack([places.real, places.imag])
        panels = row_slices(len(distinct), _PANEL_ROWS) or [slice(0)]
        return np.asarray(np.vstack([self._radial(distinct[rows]) @ self.weights for rows in panels])[at])

    def raw(self, block: Block) -> Matrix:
        points = (np.column_stack([each(block) for each in self.variables]) - self.mean) / self.unit
        points *= self.stretch
        return np.hstack([points, self._bends(points) - _with_ones(points) @ self.plane])


def _with_ones(points: Matrix) -> Matrix:
    return np.column_stack([np.ones(len(points)), points])


@dataclass(frozen=True)
class Margin:
    """Natural cubic splines that are orthonormal at their knots, and orthogonal in their `roughness`.

    The first is the constant, and the second the straight line.
    """

    centre: float
    unit: float
    curves: Curves
    mixing: Matrix
    roughness: Vector

    @classmethod
    def of(cls, x: Vector, k: int) -> "Margin":
        distinct = np.unique(x)
        knots = np.quantile(distinct, np.linspace(0, 1, min(k, len(distinct))))
        centre, unit = knots.mean(), knots.std()
        knots = (knots - centre) / unit
        curves = Curves.build(knots, knots)
        _, sizes, rotation = np.linalg.svd(curves(knots), full_matrices=False)
        return cls(centre, unit, curves, rotation.T / sizes, np.append([0, 0], (sizes[0] / sizes) ** 2))

    def __call__(self, x: Vector) -> Matrix:
        z = (x - self.centre) / self.unit
        return np.hstack([_with_ones(z) / np.sqrt(len(self.curves.knots)), self.curves(z) @ self.mixing])


class Tensor(Term):
    """Every product of the margins' splines but the constant, centred, with a penalty for each margin."""

    def __init__(self, label: str, variables: Sequence[Variable], ks: Sequence[int], sample: Block) -> None:
        self.label, self.variables = label, variables
        self.sources = frozenset().union(*(each.sources for each in variables))
        self.margins = [Margin.of(each(sample), k) for each, k in zip(variables, ks, strict=True)]
        grids = np.meshgrid(*(margin.roughness for margin in self.margins), indexing="ij")
        self.loadings = {each.name: grid.ravel()[1:] for each, grid in zip(variables, grids, strict=True)}
        self.penalised = np.any([*self.loadings.values()], axis=0)
        self.centre = self._products(sample).mean(axis=0)

    def _products(self, block: Block) -> Matrix:
        pairs = zip(self.margins, self.variables, strict=True)
        return reduce(row_products, (margin(each(block)) for margin, each in pairs))[:, 1:]

    def raw(self, block: Block) -> Matrix:
        return np.asarray(self._products(block) - self.centre)
