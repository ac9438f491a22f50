"""The score of partially linear regression, and treatment residuals that balance a kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.balancing import RATIO, Ratios
from gkrls_causal.crossfit.folds import FOLD
from gkrls_causal.crossfit.scores import AverageScores, Prediction, Representer
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.kbal.pairing import balanced_residuals, covariate_factor, outcome_factor, with_varying
from gkrls_causal.learners.base import Predictor, features

FITTED = Role("fitted")
"""The outcome's prediction, and then each treatment's."""


@dataclass(frozen=True)
class PartiallingOut(AverageScores):
    """Robinson's score v (u - v' theta), for the outcome's residual u and the treatments' residuals v.

    With balancing, the first v gives way to its balanced version, which then acts as an instrument for v.
    """

    treatments: tuple[Role, ...]
    names: tuple[str, ...]
    products: Matrix | None = None
    """The mean of v v', once it is known."""
    theta: Vector | None = None
    balanced: bool = False
    slopes: Matrix | None = None
    """With balancing, the mean of the balanced residuals times v'."""

    @property
    def is_balanced(self) -> bool:
        return self.balanced

    def fitted(self, block: Block) -> tuple[Vector, Matrix]:
        return block[FITTED][:, 0], block[FITTED][:, 1:]

    def residuals(self, block: Block) -> tuple[Vector, Matrix]:
        outcome, treatments = self.fitted(block)
        return block[Y] - outcome, np.column_stack([block[role] for role in self.treatments]) - treatments

    def score(self, block: Block) -> LinearScore:
        u, v = self.residuals(block)
        return LinearScore(slope=-1.0, offset=u, basis=v, instruments=block[RATIO] if self.balanced else None)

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
        return np.asarray(block[RATIO] @ inverse / inverse[term])

    def term_score(self, block: Block, term: int) -> LinearScore:
        (u, v), a = self.partialled(block, term), self.weight(block, term)
        return LinearScore(slope=-a * v, offset=u * a, loading=a)

    def representer(self, block: Block, term: int) -> Representer:
        assert self.theta is not None
        (u, v), a = self.partialled(block, term), self.weight(block, term)
        return Representer(residual=u - self.theta[term] * v, weight=a, square=a**2)

    def nuisance(self, block: Block) -> dict[str, Vector]:
        names = ["weight"] if len(self.names) == 1 else [f"weight_{name}" for name in self.names]
        return super().nuisance(block) | (
            dict(zip(names, block[RATIO].T, strict=True)) if self.balanced else {}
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


@dataclass(frozen=True)
class ResidualBalancing:
    """Balances the kernel of each fold's outcome model, or without `models` that of the covariates."""

    scores: PartiallingOut
    clusters: tuple[Role, ...]
    seed: int
    models: Mapping[int, Sequence[Predictor]] | None
    is_learned = True

    def __call__(self, data: Dataset, part: str) -> Ratios:
        block = data.rows.collect()
        balanced = partial(
            balanced_residuals,
            self.scores.residuals(block)[1],
            exact=self.scores.fitted(block)[1],
            weight=block[WEIGHT],
            clusters=[block[role] for role in self.clusters],
        )
        if self.models is None:
            values, kernel = (
                balanced(covariate_factor(with_varying(data), self.seed)),
                "a kernel of the covariates",
            )
        else:
            values = np.empty((data.n, len(self.scores.treatments)))
            kernel = "the kernel that the outcome model learned from the other folds"
            for fold in np.unique(block[FOLD]).tolist():
                # All rows are balanced, and only those that the model did not see keep the result.
                factor, own = (
                    outcome_factor(partial(features, self.models[fold][0]), block),
                    block[FOLD] == fold,
                )
                values[own] = balanced(factor)[own]
        return Ratios(values, (f"The treatment's residual was moved to balance {kernel}.",))
