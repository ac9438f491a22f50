"""Paired weights for the coefficients of a dose-response curve.

The spline's nodes take the place of arms, and the dose that a row was given is one more. The error in the
effect is a spline in the dose, whose coefficients may vary with the fitted mean and with the index.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows, length
from gkrls_causal.crossfit.index import TreatmentIndex
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.designs.dose.density import CENTRE, RATIO
from gkrls_causal.designs.dose.spline import DoseSpline
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Predictor
from gkrls_causal.learners.expansion import Expansion, expansion, fixing
from gkrls_causal.weights.basis import FLAT, Basis, Curves, Features, Piece, Workspace
from gkrls_causal.weights.pairing import MOST_COLUMNS, Pairing

FITTED = Role("fitted")
"""The outcome's prediction at the row's own dose, and then the spline coefficients of its whole curve."""


@dataclass(frozen=True)
class FittedCurve:
    """`FITTED`, from a model that has the dose as the covariate `name`."""

    model: Predictor
    name: str
    spline: DoseSpline

    def __call__(self, block: Block) -> Matrix:
        at_nodes = np.hstack([self.model(fixing({self.name: node}, block)) for node in self.spline.nodes])
        return np.hstack([self.model(_as_given(self.name, block)), at_nodes @ self.spline.projector])

    def remainder(self, block: Block) -> Vector:
        """At each reported dose, the rows' total of the model's curve less its projection on the spline."""
        weight, doses = block[WEIGHT], self.spline.doses
        own = np.concatenate([weight @ self.model(fixing({self.name: x}, block)) for x in doses])
        return np.asarray(own - self.spline.basis(doses) @ (weight @ block[FITTED][:, 1:]))

    def expansions(self) -> list[Expansion | None]:
        """At each node, and then at the row's own dose."""
        moves = [*(partial(fixing, {self.name: x}) for x in self.spline.nodes), partial(_as_given, self.name)]
        found = expansion(self.model, MOST_COLUMNS)
        return [found.after(move) if found else None for move in moves]


def _as_given(name: str, block: Block) -> Block:
    return block | {name: block[D]}


@dataclass(frozen=True, kw_only=True)
class _DoseBasis(Basis):
    spline: DoseSpline

    @property
    def estimands(self) -> Matrix:
        return np.vstack([self.spline.projector, np.zeros(self.spline.size)])

    @cached_property
    def _at_nodes(self) -> Matrix:
        return self.spline.basis(self.spline.nodes)

    def _held_out(self, block: Block, arm: int) -> Vector:
        return block[FITTED][:, 0]

    def _own(self, arm: int, space: Workspace, mean: Matrix, start: int) -> Features:
        along = self._at_nodes[[arm]] if arm < len(self._at_nodes) else self.spline.basis(space.block[D])
        across = np.vstack([space.ones, mean, space.curves[0][:1]])
        return [Piece((along.T[:, None] * across).reshape(-1, mean.shape[1]), start)]

    def _own_scales(self, effect: Vector) -> Vector:
        return np.tile([FLAT, *effect[:2]], self.spline.size)


@dataclass(frozen=True)
class PairedDoses(Pairing):
    spline: DoseSpline
    shares_tuning: bool

    @property
    def needs(self) -> Sequence[Nuisance]:
        return [TreatmentIndex([CENTRE], lambda block: block[D][:, None], self.shares_tuning)]

    @property
    def means(self) -> Role:
        return FITTED

    def _basis(self, models: Sequence[object], sample: Block, curves: Sequence[Curves]) -> Basis:
        [curve] = models
        assert isinstance(curve, FittedCurve)
        shares = np.append(self.spline.masses, 0)
        return _DoseBasis(curve.expansions(), True, FITTED, shares, curves, spline=self.spline)

    def _arm(self, block: Block) -> Indices:
        return np.full(length(block), len(self.spline.nodes))

    def _seen(self, block: Block) -> Vector:
        return self.spline.inside(block[D]) * 1.0

    def _members(self, block: Block) -> Vector:
        return np.ones(length(block))

    def _base(self, block: Block) -> Matrix:
        ratio = np.minimum(block[RATIO], thresholds.HEAVIEST_BASE_WEIGHT)
        return np.asarray(ratio[:, None] * self.spline.dual(block[D]))

    def _residuals(self, rows: Rows) -> Callable[[Block], Vector]:
        return lambda block: block[Y] - block[FITTED][:, 0]
