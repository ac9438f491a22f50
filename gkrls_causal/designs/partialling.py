"""The score of partially linear regression, and the balance that it implies."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.table import BalanceTable, balance_table
from gkrls_causal.compute.rows import Block, Role
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import HasRepresenter, ModelWeights, Prediction, Representer, Weights
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings.records import note
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.weights.arms import IMBALANCE, RIESZ

FITTED = Role("fitted")
"""The outcome's prediction, and then each treatment's."""


@dataclass(frozen=True)
class PartiallingOut(HasRepresenter):
    """Robinson's score v (u - v' theta), for the outcome's residual u and the treatments' residuals v.

    With balancing, the first v gives way to its balanced version, which then acts as an instrument for v.
    """

    treatments: tuple[Role, ...]
    names: tuple[str, ...]
    products: Matrix | None = None
    """The mean of v v', once it is known."""
    theta: Vector | None = None
    weighting: Weights = field(default_factory=ModelWeights)
    slopes: Matrix | None = None
    """With balancing, the mean of the balanced residuals times v'."""

    @property
    def weights(self) -> Weights:
        return self.weighting

    def fitted(self, block: Block) -> tuple[Vector, Matrix]:
        return block[FITTED][:, 0], block[FITTED][:, 1:]

    def residuals(self, block: Block) -> tuple[Vector, Matrix]:
        outcome, treatments = self.fitted(block)
        return block[Y] - outcome, np.column_stack([block[role] for role in self.treatments]) - treatments

    def of_treatments(self, block: Block) -> tuple[Matrix, Matrix]:
        """Their residuals, and their predictions."""
        return self.residuals(block)[1], self.fitted(block)[1]

    def score(self, block: Block) -> LinearScore:
        u, v = self.residuals(block)
        if not self.weights.is_balanced:
            return LinearScore(slope=-1.0, offset=u, basis=v)
        imbalance = block[IMBALANCE][:, None] if IMBALANCE in block else None
        return LinearScore(slope=-1.0, offset=u, basis=v, instruments=block[RIESZ], imbalance=imbalance)

    def partialled(self, block: Block, term: int) -> tuple[Vector, Vector]:
        """Both residuals with the other treatments taken out, as in the Frisch-Waugh-Lovell theorem."""
        assert self.products is not None and self.theta is not None
        u, v = self.residuals(block)
        precision = np.linalg.inv(self.products)[term]
        own = v @ precision / precision[term]
        return u - v @ self.theta + self.theta[term] * own, own

    def weight(self, block: Block, term: int) -> Vector:
        """What multiplies each row's error in one term's score."""
        if self.slopes is None:
            return self.partialled(block, term)[1]
        inverse = np.linalg.inv(self.slopes)[term]
        return np.asarray(block[RIESZ] @ inverse / inverse[term])

    def as_least_squares(self, block: Block, term: int) -> tuple[Vector, Vector]:
        """Two residuals whose regression gives one term's estimate, even under balancing."""
        assert self.theta is not None
        (u, v), a = self.partialled(block, term), self.weight(block, term)
        return u + self.theta[term] * (a - v), a

    def term_score(self, block: Block, term: int) -> LinearScore:
        (u, v), a = self.partialled(block, term), self.weight(block, term)
        imbalance = (block[IMBALANCE] * a[:, None])[:, None] if IMBALANCE in block else None
        return LinearScore(slope=-a * v, offset=u * a, loading=a, imbalance=imbalance)

    def representer(self, block: Block, term: int) -> Representer:
        assert self.theta is not None
        (u, v), a = self.partialled(block, term), self.weight(block, term)
        if self.weights.has_model and self.slopes is not None and self.products is not None:
            # The model's own residual, on the scale of the balanced score.
            a = v * np.linalg.inv(self.products)[term, term] / np.linalg.inv(self.slopes)[term, term]
        return Representer(residual=u - self.theta[term] * v, weight=a, square=a**2)

    def nuisance(self, block: Block) -> dict[str, Vector]:
        names = ["weight"] if len(self.names) == 1 else [f"weight_{name}" for name in self.names]
        return super().nuisance(block) | (
            dict(zip(names, block[RIESZ].T, strict=True)) if not self.weights.has_model else {}
        )

    def predictions(self, block: Block) -> dict[str, Prediction]:
        outcome, treatments = self.fitted(block)
        names = ["treatment"] if len(self.names) == 1 else [f"treatment_{name}" for name in self.names]
        columns = zip(names, treatments.T, self.treatments, strict=True)
        return {"outcome": Prediction(outcome, block[Y])} | {
            name: Prediction(value, block[role] * 1.0) for name, value, role in columns
        }

    def raw_propensity(self, block: Block, term: int) -> Vector:
        return self.fitted(block)[1][:, term]


def residual_balance(study: Study, split: Split, propensity: Callable[[Block], Vector]) -> BalanceTable:
    assert study.arms is not None
    arm, (low, high) = study.arms.role, study.arms.labels
    rows = (f"arm {high}", f"arm {low}") if study.instruments else ("a treated row", "a control")
    return balance_table(
        split.data,
        lambda block: block[arm],
        lambda block: (2 * block[arm] - 1) * (block[arm] - propensity(block)),
        labels=study.arms.labels,
        target=lambda block: np.maximum(propensity(block) * (1 - propensity(block)), 0),
        notes=[
            note(
                "Method",
                "weights",
                f"The weights are those of residualising: 1 - e for {rows[0]}, and e for {rows[1]}.",
                kind="residualising",
            )
        ],
    )
