"""The spline in the dose, and the distribution q of doses under which the curve is projected on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.designs.dose.density import CENTRE, Density
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.columns import to_floats
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_series
from gkrls_causal.inputs.options import check_integer
from gkrls_causal.inputs.treatment import D

_SAMPLE, _SMALL_SAMPLE = 100_000, 10_000
_DEGREE = 3
# Doses count as tied if two rows have the same one with at least this chance.
_TIED = 0.005
_MOST_CELLS = 60
_HEAP_AT_AN_END, _LARGEST_ATOM = 0.05, 0.2


class _Cells(NamedTuple):
    """Tied doses, each in the stretch between two `edges`. Many rare doses share a cell."""

    edges: Vector
    nodes: Vector
    shares: Vector
    """Of all rows, those beyond the spline's range included."""

    @classmethod
    def of(cls, values: Vector, shares: Vector, low: float, high: float) -> "_Cells":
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
class DoseSpline:
    """A cubic spline with `breaks` at quantiles of the dose.

    For a continuous dose, q is the density that gives each piece equal mass. For tied doses, it gives each
    dose in the spline's range its share of the rows.
    """

    breaks: Vector
    doses: Vector
    cells: _Cells | None = None

    @classmethod
    def choose(cls, data: Dataset, doses: ArrayLike | None, n_knots: int | None) -> "DoseSpline":
        sample = data.rows.sample(_SAMPLE, np.random.default_rng(0))
        d, weight = sample[D], sample[WEIGHT]
        values, position, counts = np.unique(d, return_inverse=True, return_counts=True)
        _check_values(values, counts)
        low, high = np.quantile(d, [0.05, 0.95], weights=weight, method="inverted_cdf")
        at = (
            np.linspace(low, high, 19)
            if doses is None
            else to_floats(as_series(np.ravel(doses), "doses"), "doses")
        )
        if len(at) == 0 or not ((at >= d.min()) & (at <= d.max())).all():
            raise InputError(f"doses must lie within the range of d, {d.min():g} to {d.max():g}.")
        low, high = min(low, at.min()), max(high, at.max())
        if low == high:
            raise InputError(
                f"d is {low:g} in nine rows out of ten, so it has no range to draw a curve over."
            )
        n_knots = (
            max(0, int(data.n**0.2 + 1e-9) - 2) if n_knots is None else check_integer("n_knots", n_knots, 0)
        )
        cells = None
        if counts @ (counts - 1.0) > _TIED * len(d) ** 2:
            # A dose that is asked for must lie between doses that were given.
            low, high = values[values <= low][-1], values[values >= high][0]
            cells = _Cells.of(values, np.bincount(position, weight) / weight.sum(), low, high)
        inside = (d >= low) & (d <= high)
        if inside.sum() < 2 * (n_knots + _DEGREE + 1):
            raise InputError(f"{inside.sum()} rows are too few for a spline with n_knots={n_knots}.")
        # Few distinct doses cannot hold down many knots.
        for count in range(n_knots, -1, -1):
            shares = np.arange(1, count + 1) / (count + 1)
            knots = (
                np.quantile(d[inside], shares, weights=weight[inside], method="inverted_cdf") if count else []
            )
            spline = cls(np.unique([low, *knots, high]), np.array(at), cells)
            if cells is None or np.linalg.matrix_rank(spline.basis(cells.nodes), rtol=1e-3) == spline.size:
                return spline
        raise InputError(
            f"d has only {len(np.unique(d[inside]))} values from {low:g} to {high:g}, where nine rows in ten "
            "lie, too few for a curve. Pass wider doses=, or compare the values with dml_ate."
        )

    @property
    def size(self) -> int:
        return len(self.breaks) + _DEGREE - 1

    def basis(self, doses: Vector) -> Matrix:
        knots = np.pad(self.breaks, _DEGREE, mode="edge")
        return np.asarray(BSpline(knots, np.eye(self.size), _DEGREE)(np.clip(doses, knots[0], knots[-1])))

    def ratio(self, given: Density, data: Dataset) -> Callable[[Block], Vector]:
        """q(d) / f(d | x), for the rows `data` from which f was learned."""
        if self.cells is None:
            return partial(self._density_ratio, given)
        sample, edges = data.rows.sample(_SMALL_SAMPLE, np.random.default_rng(0)), self.cells.edges
        expected = np.average(given.masses(sample, edges[None]), axis=0, weights=sample[WEIGHT])
        ends = {}
        for cell in (0, len(expected) - 1):
            if np.isinf(edges[cell : cell + 2]).any() and self.cells.shares[cell] > _HEAP_AT_AN_END:
                ends[cell] = _Hurdle.fit(sample, sample[D] == self.cells.nodes[cell])
                expected[cell] = self.cells.shares[cell]
        # A smooth f knows nothing of heaps at round doses. Against its own mean over the rows, they cancel.
        return partial(self._mass_ratio, given, edges, expected / self.cells.shares.sum(), ends)

    def _inside(self, doses: Vector) -> Vector:
        return np.asarray((doses >= self.breaks[0]) & (doses <= self.breaks[-1]))

    def _density_ratio(self, given: Density, block: Block) -> Vector:
        heights = 1 / (np.diff(self.breaks) * (len(self.breaks) - 1))
        piece = np.searchsorted(self.breaks[1:-1], block[D])
        return np.asarray(self._inside(block[D]) * heights[piece] / given(block))

    def _mass_ratio(
        self, given: Density, edges: Vector, wanted: Vector, ends: dict[int, _Hurdle], block: Block
    ) -> Vector:
        cell = np.searchsorted(edges[1:-1], block[D])
        chance = given.masses(block, np.column_stack([edges[cell], edges[cell + 1]]))[:, 0]
        for end, hurdle in ends.items():
            chance = np.where(cell == end, hurdle(block), chance)
        return np.asarray(self._inside(block[D]) * wanted[cell] / chance)

    @cached_property
    def _quadrature(self) -> tuple[Vector, Vector]:
        """For a density, Gauss-Legendre on each piece, which is exact for the product of two splines."""
        if self.cells is not None:
            return self.cells.nodes, self.cells.shares / self.cells.shares.sum()
        points, masses = np.polynomial.legendre.leggauss(_DEGREE + 1)
        nodes = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * (points + 1) / 2
        return nodes.ravel(), np.tile(masses / 2, len(nodes)) / len(nodes)

    @property
    def nodes(self) -> Vector:
        return self._quadrature[0]

    def dual(self, doses: Vector) -> Matrix:
        """The basis times the inverse of its Gram matrix under q."""
        nodes, masses = self._quadrature
        at_nodes = self.basis(nodes)
        return np.asarray(self.basis(doses) @ np.linalg.inv(at_nodes.T @ (masses[:, None] * at_nodes)))

    @cached_property
    def projector(self) -> Matrix:
        """Takes a function's values at the nodes to the coefficients of its projection."""
        nodes, masses = self._quadrature
        return np.asarray(masses[:, None] * self.dual(nodes))


def _check_values(values: Vector, counts: Vector) -> None:
    if len(values) < 10:
        raise InputError(f"d has only {len(values)} values, too few for a curve. Compare them with dml_ate.")
    second, most = np.sort(counts)[-2:]
    if most > max(_LARGEST_ATOM * counts.sum(), 5 * second):
        warn(
            f"d is {values[counts.argmax()]:g} in {most / counts.sum():.0%} of rows. The curve is smooth "
            "through that dose, so it would round off a jump there. Consider a curve for the other rows, and "
            "dml_ate for that value."
        )
