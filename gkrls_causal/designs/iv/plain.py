"""The nuisances of a study without covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.study import Study
from gkrls_causal.learners.base import Learner


@dataclass(frozen=True)
class PlainMeans:
    """The mean of `target`, or its mean in each of two `arms`, as the column `into`.

    A mean cannot overfit, so it takes all the rows. The estimate is then that of two-stage least squares.
    """

    target: Role
    into: Role
    arms: Role | None = None
    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        def sums(block: Block) -> Matrix:
            arm = np.zeros(length(block), int) if self.arms is None else block[self.arms]
            terms = block[WEIGHT] * block[self.target], block[WEIGHT]
            return np.array([np.bincount(arm, x, 1 if self.arms is None else 2) for x in terms])

        means = np.divide(*split.data.rows.sum(sums))
        data = split.data.assign(lambda block: {self.into: np.tile(means, (length(block), 1))})
        return replace(split, data=data)
