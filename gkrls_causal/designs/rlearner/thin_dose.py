"""The error of a slope in rows whose dose hardly varies, given their covariates.

As for a thin arm, the fit's error gets a Gaussian process, here in the logarithm of the dose's variance. Its
SD is the error of a slope from one typical row. A small residual of the dose may be mostly the error of the
dose's model, which says nothing of the slope, so a row informs the process only by the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.rlearner.stages import EFFECT, LastStage
from gkrls_causal.designs.rlearner.thin import OF_SIGNAL, curve_features, posterior_root
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.arguments import only
from gkrls_causal.learners.base import Learner, Predictor
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.models.estimators import gkrls

DEVIATION, SPREAD = Role("absolute residual of the dose"), Role("spread of the dose")
UNCORRECTED = Role("error of the slope that the weights leave")


@dataclass(frozen=True)
class ThinDose:
    """Gives each row's mean squared error from the want of variation in its dose."""

    model: Predictor | None
    """Of the dose's spread, from the modifiers. Without it, the rows have their cross-fitted `SPREAD`."""
    variance: float = 0.0
    """The squared spread under which a row is thin."""
    root: Matrix = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of_training_rows(cls, stages: LastStage, split: Split) -> "ThinDose | None":
        """None if no row is thin."""
        return cls(None)._fitted(stages, split)

    @classmethod
    def of(cls, stages: LastStage, split: Split) -> "ThinDose | None":
        """For any rows. The folds' models of the spread are not kept, and would need all the covariates."""
        if not stages.modifiers or UNCORRECTED not in split.data.rows.take(np.zeros(1, int)):
            return None
        mean = split.data.rows.sum(lambda block: block[WEIGHT] @ block[DEVIATION]) / split.data.n
        data = only(split.data, stages.modifiers).assign(lambda block: {DEVIATION: block[DEVIATION] / mean})
        data = replace(data, titles={**data.titles, DEVIATION: DEVIATION.name})
        fitter = CrossFitter(KernelLearner(gkrls(adaptive=True, missing=stages.missing)))
        [model] = fitter.fit(data, [DEVIATION], FOLD, [split.held_out], split.seed)
        return cls(model)._fitted(stages, split)

    def _fitted(self, stages: LastStage, split: Split) -> "ThinDose | None":
        def sums(block: Block) -> Vector:
            (u, v), effect = stages.plain.residuals(block), block[EFFECT][:, 0]
            terms = [v**2, (u - effect * v) ** 2, (effect * v) ** 2, (self._spread(block) * v) ** 2]
            return np.array([block[WEIGHT] @ term for term in terms])

        totals = split.data.rows.sum(sums)
        noise, signal, usual = totals[1:] / totals[0]
        found = replace(self, variance=float(thresholds.THIN_ARM * usual))
        if not split.data.rows.sum(lambda block: np.count_nonzero(found._share(found._spread(block)))):
            return None

        def features(block: Block) -> tuple[Matrix, Vector]:
            spread = self._spread(block)
            return _features(spread), 1 - _unexplained(spread)

        curve = np.sqrt(noise + OF_SIGNAL**2 * signal)
        return replace(found, root=posterior_root(stages.last_stage(split), features, curve))

    def _spread(self, block: Block) -> Vector:
        found = block[SPREAD] if self.model is None else self.model(block)
        return np.asarray(np.maximum(found[:, 0], thresholds.LEAST_SPREAD))

    def _share(self, spread: Vector) -> Vector:
        return np.asarray(np.maximum(1 - spread**2 / self.variance, 0))

    def __call__(self, block: Block) -> Vector:
        spread = self._spread(block)
        return np.asarray(self._share(spread) * np.sum((_features(spread) @ self.root) ** 2, axis=1))


def _features(spread: Vector) -> Matrix:
    return curve_features(-2 * np.log(spread))


def _unexplained(spread: Vector) -> Vector:
    """The share of the residual's variance that may be the model's error: all, at the least spread."""
    return np.asarray((thresholds.LEAST_SPREAD / spread) ** 2)


@dataclass(frozen=True)
class Uncorrected:
    """The SD of the error that a thin row's fitted slope passes on to an average, as `UNCORRECTED`."""

    stages: LastStage
    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        if (thin := ThinDose.of_training_rows(self.stages, split)) is None:
            return split
        return split.assign(lambda x: {UNCORRECTED: _unexplained(x[SPREAD][:, 0]) * np.sqrt(thin(x))})
