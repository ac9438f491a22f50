"""What was selected, as parts of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.engine.adaptive.loops import ABOVE, BELOW, FALL, LINE
from gkrls_causal.engine.adaptive.mars import Knots, Product, Products
from gkrls_causal.engine.adaptive.projection_pursuit import Directions
from gkrls_causal.engine.terms.base import Columns, Direction, Term, Variable
from gkrls_causal.engine.terms.kernel import Inputs

# A step has no slope, so its jump is spread over at least this many SDs on either side.
_WINDOW = 0.15
_REACH = 0.1
_LEAST_SHRINKAGE = 5.0
_MOST_COLUMNS = 150


@dataclass(frozen=True)
class Coordinates:
    """The covariates in standard units, as rows, and held near the range of a sample."""

    inputs: Inputs
    centre: Matrix
    scale: Matrix
    low: Matrix
    high: Matrix

    @classmethod
    def of(cls, inputs: Inputs, sample: Block, n_arms: int) -> "Coordinates":
        """Two-valued columns keep a gap of 1, and the last `n_arms` their zeros and ones."""
        x = inputs(sample).T
        low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
        two_valued = ((x == low) | (x == high)).all(axis=1, keepdims=True)
        centre, scale = (
            x.mean(axis=1, keepdims=True),
            np.where(two_valued, high - low, x.std(axis=1)[:, None]),
        )
        arms, reach = slice(len(x) - n_arms, None), _REACH * (high - low)
        centre[arms], scale[arms], reach[arms] = 0, 1, 1
        return cls(inputs, centre, np.where(scale > 0, scale, np.inf), low - reach, high + reach)

    def __call__(self, block: Block) -> Matrix:
        x = np.ascontiguousarray(self.inputs(block).T).clip(self.low, self.high)
        x -= self.centre
        x /= self.scale
        return x

    @property
    def names(self) -> list[str]:
        return [
            each.name if each.levels is None else f"[{each.name} = {level}]"
            for each in self.inputs.variables
            for level in each.levels or [None]
        ]

    def describe(self, product: Product, knots: Knots) -> str:
        names, factors = self.names, []
        for code in product:
            j, kind = knots.owners[code // 5], code % 5
            name, scale = names[j], self.scale[j, 0]
            knot = f"{self.centre[j, 0] + knots.values[code // 5] * scale:.4g}"
            if self.inputs.variables[self.inputs.owners[j]].levels is not None:
                factors.append(name if kind == ABOVE else name.replace(" = ", " != ", 1))
            elif kind in (ABOVE, BELOW):
                factors.append(f"[{name} {'>' if kind == ABOVE else '<='} {knot}]")
            elif kind == LINE:
                factors.append(name)
            else:
                factors.append(f"{'below' if kind == FALL else 'above'}({name}, {knot})")
        return " * ".join(factors)


def wide_differences(function: Callable[[Block], Matrix], block: Block, along: Direction) -> list[Matrix]:
    """Each end of a row's window moves out to a value that occurs, so no step hides between two of them."""
    x, least = block[along.name], _WINDOW * along.unit
    values = np.array([-np.inf, *along.values, np.inf])
    up = values[np.searchsorted(values, x + least)] - x
    down = x - values[np.searchsorted(values, x - least, side="right") - 1]
    # Past the last value the window mirrors its other side, and far from all values it is the plain one.
    inside = (x >= values[1] - least) & (x <= values[-2] + least) & np.isfinite(np.minimum(up, down))
    up, down = (np.where(inside, np.where(np.isfinite(a), a, b), least) for a, b in ((up, down), (down, up)))
    above, below = function(block | {along.name: x + up}).T, function(block | {along.name: x - down}).T
    found = [(above - below) / (up + down)]
    if along.order == 2:
        here = function(block).T
        found.append(2 * ((above - here) / up - (here - below) / down) / (up + down))
    return [each.T for each in found]


@dataclass(frozen=True)
class Selected:
    """The sum of a bag's products and directions, already multiplied by their shares."""

    coordinates: Coordinates
    products: Products
    directions: Directions | None
    shares: tuple[float, float]
    """Of the products, and of the directions."""
    df: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """Covariates that are each within range can still multiply to a value far outside it."""
    scale: float = 1.0

    def __call__(self, block: Block) -> Vector:
        return self.at(self.coordinates(block))

    def at(self, x: Matrix) -> Vector:
        return self.bounded(self.products(x) + (self.directions(x) if self.directions else 0))

    def bounded(self, total: Vector) -> Vector:
        return np.asarray(self.scale * total.clip(*self.bounds))

    def sizes(self, x: Matrix) -> dict[Product, float]:
        """The SD of what each product adds, over the rows `x`."""
        values = self.products.coefficients
        sizes = self.products.knots.columns(x, list(values)).std(axis=1) * np.abs([*values.values()])
        return dict(zip(values, sizes * self.scale, strict=True))


@dataclass(frozen=True)
class StepOffset(Variable):
    """An offset that may have steps."""

    def derivatives(self, block: Block, along: Direction) -> list[Vector]:
        return wide_differences(self, block, along)


def selected_in(offsets: Sequence[Variable]) -> Selected | None:
    return next((x.compute for x in offsets if isinstance(x.compute, Selected)), None)


class SelectedColumns(Term):
    """The ways in which a fit to all the rows may move what was selected on a sample of them.

    However little they move, they are uncertain. Intervals take a part that has the whole share as all but
    unpenalised, and one with less as having that much less of a standard error.
    """

    label = "adaptive"

    def __init__(self, selected: Selected, penalty: float | None, n_rows: int) -> None:
        self.penalty = penalty
        values, directions = selected.products.coefficients, selected.directions
        self.selected, self.sources = selected, selected.coordinates.inputs.sources
        self.products = sorted(values, key=lambda product: -abs(values[product]))[:_MOST_COLUMNS]
        width = directions.curves.size + directions.loadings.size if directions else 0
        self.penalised = np.ones(len(self.products) + width, bool)
        shares = np.maximum(np.repeat(selected.shares, [len(self.products), width]), 1e-3)
        self.most_shrinkage = _LEAST_SHRINKAGE + n_rows * (shares**-2 - 1)

    def unknown_to(self, other: Selected) -> list[int]:
        return [j for j, product in enumerate(self.products) if product not in other.products.coefficients]

    def raw(self, block: Block) -> Matrix:
        x, directions = self.selected.coordinates(block), self.selected.directions
        columns = [self.selected.products.knots.columns(x, self.products)]
        if directions:
            columns.append(replace(directions, curves=directions.curves / self._size(directions)).tangents(x))
        return np.vstack(columns).T

    @staticmethod
    def _size(directions: Directions) -> float:
        """Of the curves, so that no column has the outcome's units."""
        return float(np.linalg.norm(directions.curves[..., 1:])) + 1e-300

    def derivatives(self, block: Block, along: Direction) -> list[Columns]:
        return [Columns(each) for each in wide_differences(self.raw, block, along)]
