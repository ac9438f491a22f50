"""Paired weights for the residuals of the arms' models, and in place of a treatment's residual."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role, Rows, length
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import INDEX, TreatmentIndex
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat
from gkrls_causal.weights.aipw import RESPONSE
from gkrls_causal.weights.arms import IMBALANCE, RIESZ, own
from gkrls_causal.weights.inverse import InversePropensity
from gkrls_causal.weights.pairing import Correction, Pairing
from gkrls_causal.weights.propensity import PROPENSITY


@dataclass(frozen=True, kw_only=True)
class PairedArms(Pairing, InversePropensity):
    """For the residuals of the arms' models. The overlap effect is defined by propensities, and keeps them.

    An arm's mean has weights on the other arms' residuals too, since those say where the common part erred.
    """

    outcome: Role
    shares: Vector
    shares_tuning: bool

    @property
    def name(self) -> str:  # type: ignore[override]
        return "paired" if self.is_balanced else "propensity"

    @property
    def means(self) -> Role:
        return MEANS

    @property
    def is_balanced(self) -> bool:
        return self.aim.estimand != "overlap"

    @property
    def needs(self) -> Sequence[Nuisance]:
        return [self.model, TreatmentIndex([PROPENSITY], self._indicators, self.shares_tuning)]

    def loadings(self, block: Block) -> Matrix | None:
        return block[RIESZ] if self.is_balanced else None

    def imbalance(self, block: Block) -> Matrix | None:
        return block[IMBALANCE] if self.is_balanced else None

    def findings(self, split: Split) -> Sequence[Finding]:
        return super().findings(split) if self.is_balanced else []

    def _describe_extremes(self, n_trimmed: int, n: int, n_repeats: int, unmatched: float) -> Finding | None:
        if not self.is_balanced:
            return super()._describe_extremes(n_trimmed, n, n_repeats, unmatched)
        if (share := min(unmatched, 1.0)) < thresholds.UNMATCHED_SHARE:
            return None
        message = (
            f"About {share:.0%} of the estimate is extrapolated, to rows that another arm all but lacks."
        )
        return caveat("Estimand", "extrapolated", message, share=share)

    def _arm(self, block: Block) -> Indices:
        return block[self.aim.arms.role].astype(int)

    def _indicators(self, block: Block) -> Matrix:
        """Of the arms that have a propensity."""
        size = len(self.shares)
        return np.eye(size)[self._arm(block), 1 if size == 2 else 0 :]

    def _members(self, block: Block) -> Vector:
        return self.aim.members(block)

    def _base(self, block: Block) -> Matrix:
        """Inverse propensities that are bounded well short of the extremes, which balancing then reaches."""
        arm, chances, population = self._arm(block), expit(block[INDEX]), self.aim.population
        chances = np.hstack([1 - chances, chances]) if len(self.shares) == 2 else chances
        chances = chances / chances.sum(axis=1, keepdims=True)
        weight = 1 / np.maximum(own(chances, arm), self.shares[arm] / thresholds.HEAVIEST_ARM_WEIGHT)
        if population is not None:
            weight = np.where(arm == population, 1, weight * chances[:, population])
        if RESPONSE in block:
            weight = (
                weight * self._seen(block) / own(block[RESPONSE], arm).clip(thresholds.LEAST_PROPENSITY, 1)
            )
        return np.where(arm[:, None] == np.arange(len(self.shares)), weight[:, None], 0.0)

    def _contrasts(self, block: Block) -> Matrix:
        base = self._base(block)
        return base[:, 1:] - base[:, :1]

    def _residuals(self, rows: Rows) -> Callable[[Block], Vector]:
        return lambda block: (block[self.outcome] - own(block[MEANS], self._arm(block))) * self._seen(block)

    def _imbalance(self, found: Correction, block: Block, weights: Matrix) -> Matrix:
        """What the arms' biases have in common is in no effect."""
        each = found.bias.diagonal()
        apart = each - (found.bias.sum(axis=1) - each) / (len(each) - 1)
        if len(each) == 2 and apart.min() < 0:
            apart = np.where(apart > 0, apart.sum(), 0)
        return np.outer(self._members(block), np.sqrt(np.maximum(apart, 0)) / (found.target or 1.0))


@dataclass(frozen=True)
class PairedResiduals(Pairing):
    """In place of the treatments' residuals, and nearly uncorrelated with every feature."""

    residuals: Callable[[Block], tuple[Vector, Matrix]]
    """Of the outcome, and of the treatments."""
    fitted: Role
    """The column of the outcome's predictions."""

    @property
    def means(self) -> Role:
        return self.fitted

    def _members(self, block: Block) -> Vector:
        return np.zeros(length(block))

    def _base(self, block: Block) -> Matrix:
        return self.residuals(block)[1]

    def _residuals(self, rows: Rows) -> Callable[[Block], Vector]:
        def products(block: Block) -> Matrix:
            u, v = self.residuals(block)
            return np.asarray((v.T * block[WEIGHT]) @ np.column_stack([v, u]))

        sums = rows.sum(products)
        theta = np.linalg.lstsq(sums[:, :-1], sums[:, -1])[0]
        return lambda block: self.residuals(block)[0] - self.residuals(block)[1] @ theta

    def _imbalance(self, found: Correction, block: Block, weights: Matrix) -> Matrix:
        """Errors in the outcome that are in line with the weights, and give each total its bias."""
        size = np.sqrt(found.squares.diagonal().clip(np.finfo(float).tiny))
        inverse = np.linalg.pinv(found.squares / size / size[:, None]) / size / size[:, None]
        return np.asarray(weights @ inverse * np.sqrt(np.maximum(found.bias.diagonal(), 0)))
