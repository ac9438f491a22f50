"""A fitted gkrls model as the functions that it is a sum of, which are what paired weights balance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, length
from gkrls_causal.engine.adaptive.terms import Selected, SelectedColumns, selected_in
from gkrls_causal.engine.matrices import DesignMatrix
from gkrls_causal.engine.terms.linear import Intercept
from gkrls_causal.models.fitting.steps import Model

WIDE_PRIOR = 10.0
"""The prior SD that stands in for a flat one, in units of the noise."""
_MOST_PRODUCTS = 60


class _Shared(NamedTuple):
    """What folds that share their tuning also share, for one block in one arm. Columns are stored as rows."""

    matrix: DesignMatrix
    features: Matrix
    coordinates: Matrix | None


Evaluated: TypeAlias = dict[tuple[int, bytes], _Shared]


@dataclass(frozen=True)
class Expansion:
    """Its features are at their prior scale, in units of the noise."""

    model: Model
    columns: Indices
    """Those of the design that are features."""
    scales: Vector
    noise: float
    """The mean variance of the outcome about the fit."""
    slope: float
    """How far the mean moves with the linear predictor, on average."""
    moves: tuple[Callable[[Block], Block], ...] = ()
    """What makes the model's inputs from a block, such as putting every row in one arm."""

    @classmethod
    def of(cls, model: Model, most: int) -> Self:
        """With the `most` columns of the strongest signal. The link must be the family's canonical one."""
        fit, terms = model.fit, model.fit.design.terms
        per_row = np.maximum(fit.information.diagonal() / fit.n, np.finfo(float).tiny)
        variances = 1 / np.where(fit.ridge > 0, fit.ridge, per_row / WIDE_PRIOR**2)
        # Columns of selected terms hold what every fold found, and so what held-out outcomes chose.
        wanted = [not (x.sparse or isinstance(x, Intercept | SelectedColumns)) for x in terms]
        columns = np.flatnonzero(np.repeat(wanted, [x.size for x in terms]) & fit.identified)
        columns = np.sort(columns[np.argsort(-(variances * per_row)[columns], kind="stable")[:most]])
        slope = float(per_row[0])
        noise = max(fit.scale * slope, np.finfo(float).tiny)
        return cls(stripped(model), columns, np.sqrt(slope * variances[columns]), noise, slope)

    def expansion(self, most: int) -> Self:
        """So that it can stand in for the predictor that it was made from."""
        return self

    def after(self, move: Callable[[Block], Block]) -> Self:
        return replace(self, moves=(move, *self.moves))

    @property
    def level(self) -> float:
        """The mean at the intercept."""
        return float(self.model.fit.family.mean(self.model.fit.coefficients[:, :1])[0, 0])

    @property
    def design_key(self) -> int:
        """The same for folds that share their tuning."""
        return id(self.model.fit.design.terms)

    def like(self, other: "Expansion") -> Self:
        """With the features of another fold's model of the same design, so that they are summed once."""
        if other.design_key != self.design_key:
            return self
        return replace(self, columns=other.columns, scales=other.scales * np.sqrt(self.slope / other.slope))

    def __call__(self, block: Block, evaluated: Evaluated) -> tuple[Vector, Matrix, Matrix]:
        """The fitted mean, the design's features before their `scales`, and the selected ones, as rows."""
        fit, selected = self.model.fit, selected_in(self.model.fit.design.offsets)
        if (key := (self.design_key, self.columns.tobytes())) not in evaluated:
            for move in self.moves:
                block = move(block)
            block = self.model.prepare(block)
            matrix, x = fit.design.matrix(block), selected.coordinates(block) if selected else None
            evaluated[key] = _Shared(matrix, matrix.dense.T[self.columns], x)
        matrix, features, x = evaluated[key]
        predictor, parts = matrix.times(fit.coefficients), features[:0]
        if selected and x is not None:
            values, parts = _parts(selected, x, self.slope / np.sqrt(self.noise))
            predictor = predictor + values[:, None]
        return fit.family.mean(predictor)[:, 0], features, parts


def _parts(selected: Selected, x: Matrix, unit: float) -> tuple[Vector, Matrix]:
    """The selected terms' sum; and the largest products and the curves, each at its fitted size."""
    values, directions = selected.products.coefficients, selected.directions
    ranked = sorted(values, key=lambda product: -abs(values[product]))
    sizes, parts = (
        np.array([values[product] for product in ranked]),
        selected.products.knots.columns(x, ranked),
    )
    total, parts = np.dot(sizes, parts), parts[:_MOST_PRODUCTS]
    parts *= unit * np.abs(sizes[:_MOST_PRODUCTS, None])
    if directions:
        curves = directions.columns(x)
        total += np.dot(directions.curves.ravel(), curves)
        curves *= unit * np.sqrt(np.mean(directions.curves[..., 1:] ** 2))
        parts = np.vstack([parts, curves]) if ranked else curves
    return selected.bounded(total), parts


def stripped(model: Model) -> Model:
    """Without the square matrices, which a linear predictor does not need, so that a result stays small."""
    return Model(replace(model.fit, information=np.empty((0, 0))), {}, model.imputer)


def fixing(values: Mapping[str, float], block: Block) -> Block:
    """The block with each of these columns held at one value."""
    return block | {name: np.full(length(block), value) for name, value in values.items()}


@runtime_checkable
class _Expands(Protocol):
    def expansion(self, most: int) -> Expansion | None: ...


def expansion(predictor: object, most: int) -> Expansion | None:
    """None if the predictor is no gkrls model, as in an arm without events."""
    return predictor.expansion(most) if isinstance(predictor, _Expands) else None
