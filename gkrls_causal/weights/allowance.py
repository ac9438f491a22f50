"""What an interval allows for where weights leave an arm unlike the target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.balance.points import Points, completed, kernel_imbalance
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.checks.missing_outcomes import RESPONDED
from gkrls_causal.crossfit.study import Study
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.kbal.shortfall import Shortfall
from gkrls_causal.weights.arms import Riesz, own
from gkrls_causal.weights.levels import learnable

ALLOWANCE = Role("allowance for imbalance")
"""For `ArmWeights.imbalance`."""


@dataclass(frozen=True)
class Allowance:
    outcome: Role
    means: Role
    covariates: Sequence[str]
    """All but the factors that least squares removes."""

    @classmethod
    def plan(cls, study: Study, outcome: Role, means: Role) -> Self | None:
        """The plain sandwich has none, so that it stays that of other software."""
        names = learnable(study)
        return cls(outcome, means, names) if names and study.clusters.corrects else None

    def deviations(
        self,
        data: Dataset,
        arms: Arms,
        reweighted: Sequence[int],
        riesz: Callable[[Block], Riesz],
        known: Shortfall | None = None,
    ) -> Vector:
        """The SD of the bias in each arm's mean.

        The weights' shortfall is measured in the balancing kernel, unless it is `known`.
        """
        totals = data.rows.sum(lambda block: _weights(arms, riesz, block).sum(axis=0))
        weights = partial(_weights, arms, riesz, totals=np.where(totals > 0, totals, np.inf))
        gaps, squares, seen = data.rows.sum(partial(self._sums, arms.role, weights))
        counts = np.isin(np.arange(len(arms)), reweighted)
        noise = float(np.mean((squares / np.where(seen > 0, seen, np.inf))[counts]))
        shortfall = self._shortfall(data, counts, weights) if known is None else known
        # The bias bound is a sum over the reweighted arms, so any two of them share the variance.
        variance = shortfall.variance(noise, float(np.ptp(gaps))) / min(len(reweighted), 2)
        return np.asarray(np.sqrt(variance) * counts)

    def _sums(self, arm: Role, weights: Callable[[Block], Matrix], block: Block) -> tuple[Vector, ...]:
        (after, _, target), means = _parts(weights(block)), block[self.means]
        residuals = block[self.outcome] - own(means, block[arm])
        seen = np.abs(after.T) * block.get(RESPONDED, 1)
        return np.sum((target - after) * means, axis=0), seen @ residuals**2, seen.sum(axis=1)

    def _shortfall(self, data: Dataset, counts: Mask, weights: Callable[[Block], Matrix]) -> Shortfall:
        data, n = completed(only(data, self.covariates)), data.n

        def contrasts(block: Block) -> Matrix:
            after, before, target = _parts(weights(block))
            gaps = [(x - target)[:, counts] for x in (after, before)]
            return np.hstack([*gaps, np.full(target.shape, 1 / n)])

        bounds = kernel_imbalance(data, Points.learn(data), contrasts, None)[0]
        sizes = np.sqrt(data.rows.sum(lambda block: np.sum(contrasts(block) ** 2, axis=0)))
        (after, before), (chance, _) = (x[:-1].reshape(2, -1).sum(axis=1) for x in (bounds, sizes))
        return Shortfall.beyond(chance, before, after, spread=1 - bounds[-1] ** 2)


def _weights(
    arms: Arms, riesz: Callable[[Block], Riesz], block: Block, totals: Vector | float = 1.0
) -> Matrix:
    """Columns for each arm after weighting, for each before it, and for the target."""
    (share, ratio), is_in = riesz(block), block[arms.role][:, None] == np.arange(len(arms))
    columns = np.column_stack([is_in * ratio[:, None], is_in * (ratio != 0)[:, None], share])
    return np.asarray(columns * block[WEIGHT][:, None] / totals)


def _parts(weights: Matrix) -> list[Matrix]:
    return np.hsplit(weights, [weights.shape[1] // 2, weights.shape[1] - 1])
