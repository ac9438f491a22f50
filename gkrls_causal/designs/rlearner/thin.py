"""The error of a conditional effect where one arm is thin or absent.

There the fit carries on what it saw elsewhere, and its own variance does not know that it may be wrong. So
its error gets a Gaussian process of its own, whose prior owes nothing to how little the effect varies where
the arms overlap. It has two parts.

- A curve in the propensity's logit, whose SD is that of one row's noise: the prior of unit information.
- A line in the fitted outcome, which may bend where the informative rows end. Its slopes have an SD of 1,
  since the missing arm may follow the other's outcome or be flat.

The last stage's held-out residuals update that prior, each by its weight in the R-loss. The posterior's mean
square is the error that is left. It counts only in rows whose arms are much less balanced than is usual.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import FOLD, WEIGHT, Block, Role, subset
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import INDEX, LARGEST_LOGIT, SAMPLE_ROWS, Index
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.designs.rlearner.merging import merged_means
from gkrls_causal.designs.rlearner.residuals import held_out_noise, held_out_residual
from gkrls_causal.designs.rlearner.stages import EFFECT, LastStage, Residualised
from gkrls_causal.findings import thresholds
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.treatment import D
from gkrls_causal.kernels.matern import matern
from gkrls_causal.learners.base import Predictor
from gkrls_causal.learners.expansion import stripped
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.learners.splits import KernelPredictor
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.weights.arms import own

# The curve can turn over this many logits.
_LENGTH = 2.0
_KNOTS = np.arange(-LARGEST_LOGIT, LARGEST_LOGIT + 1)
# The informative rows end where this share of the information lies beyond.
_TAIL = 0.05
# The curve's SD has this share of the fitted outcome's too, so that it does not vanish with the noise.
OF_SIGNAL = 0.1
_TARGETS = Role("treatment"), Role("mean of the controls"), Role("mean of the treated")


@dataclass(frozen=True)
class Outlook:
    """Where a row lies: its propensity's logit, and its fitted outcome in its likelier arm."""

    index: Index
    arms: Sequence[Sequence[Predictor]]
    """Each fold's models of the two arms."""
    centres: Vector
    """Of the arms' outcomes."""

    @classmethod
    def of(cls, stages: LastStage, scores: Residualised, split: Split) -> "Outlook | None":
        """From the blend's models if it has them. None if no row is thin."""
        if (blend := split.kept.get(EFFECT)) is not None and blend.index is not None:
            return cls(blend.index, blend.arms, np.zeros(2))
        data = stages.observed(split)

        def balance(block: Block) -> Vector:
            return np.asarray(scores.chances(block).prod(axis=1))

        first, second = data.rows.sum(lambda x: np.array([balance(x).sum(), balance(x) @ balance(x)]))
        if not data.rows.sum(lambda x: np.sum(balance(x) * first < thresholds.THIN_ARM * second)):
            return None
        # Other learners' models are not kept, and would need all the covariates.
        data = only(data, stages.modifiers).assign(_targets)
        data = replace(data, titles={**data.titles, **{role: role.name for role in _TARGETS}})
        learner = KernelLearner(gkrls(missing=stages.missing))
        [chance], [low], [high] = (
            CrossFitter(x).fit(data, [target], FOLD, [split.held_out], split.seed)
            for x, target in zip([learner.for_probability(), learner, learner], _TARGETS, strict=True)
        )
        assert isinstance(chance, KernelPredictor)
        return cls(Index([[*map(stripped, chance.models)]], is_shared=False), [[low, high]], np.zeros(2))

    @cached_property
    def _means(self) -> Callable[[Block], Matrix]:
        mixing = np.tile(np.eye(2), len(self.arms)) / len(self.arms)
        return merged_means([arm for fold in self.arms for arm in fold], mixing)

    def logit(self, block: Block) -> Vector:
        return self.index(block)[:, 0]

    def means(self, block: Block, logit: Vector) -> Matrix:
        """As rows."""
        return np.asarray(self._means(block | {INDEX: logit[:, None]}) - self.centres[:, None])

    def outcome(self, block: Block, logit: Vector) -> Vector:
        low, high = self.means(block, logit)
        return np.asarray(low + expit(logit) * (high - low))


@dataclass(frozen=True)
class ThinArm:
    """Gives each row's mean squared error from the want of an arm."""

    outlook: Outlook
    balance: float
    """The e (1 - e) under which a row is thin."""
    ends: Vector
    """The fitted outcomes at which the line may bend."""
    root: Matrix
    """Times its transpose, the posterior's mean products of the features' coefficients."""

    @classmethod
    def of(cls, stages: LastStage, split: Split) -> "ThinArm | None":
        scores = stages.of_arms
        if scores is None or not stages.modifiers or (outlook := Outlook.of(stages, scores, split)) is None:
            return None
        data = stages.last_stage(split)
        sample = data.rows.sample(SAMPLE_ROWS, np.random.default_rng(0))
        weights, logit = sample[WEIGHT] / sample[WEIGHT].sum(), outlook.logit(sample)
        outlook = replace(outlook, centres=outlook.means(sample, logit) @ weights)
        outcome = outlook.outcome(sample, logit)
        order = np.argsort(outcome)
        ends = np.interp([_TAIL, 1 - _TAIL], np.cumsum(weights[order]), outcome[order])
        noise = weights @ (sample[Y] - own(sample[MEANS], sample[D])) ** 2
        curve = np.sqrt(noise + OF_SIGNAL**2 * weights @ outcome**2)
        balance = thresholds.THIN_ARM * weights @ _balance(logit)

        def features(block: Block) -> tuple[Matrix, float]:
            logit = outlook.logit(block)
            return _features(logit, outlook.outcome(block, logit), ends), 1.0

        return cls(outlook, float(balance), ends, posterior_root(data, features, curve))

    def __call__(self, block: Block, logit: Vector | None = None) -> Vector:
        logit = self.outlook.logit(block) if logit is None else logit
        share = np.maximum(1 - _balance(logit) / self.balance, 0)
        if len(rows := np.flatnonzero(share)):
            features = _features(
                logit[rows], self.outlook.outcome(subset(block, rows), logit[rows]), self.ends
            )
            share[rows] *= np.sum((features @ self.root) ** 2, axis=1)
        return np.asarray(share)


def _targets(block: Block) -> Block:
    """Each arm's mean gets the row's residual, or a kernel would follow every wiggle of the predictions."""
    outcomes = block[MEANS].T + block[Y] - own(block[MEANS], block[D])
    return dict(zip(_TARGETS, [1.0 * block[D], *outcomes], strict=True))


def _balance(logit: Vector) -> Vector:
    return np.asarray(expit(logit) * expit(-logit))


def curve_features(logit: Vector) -> Matrix:
    return matern(logit, _KNOTS, _LENGTH)


def _features(logit: Vector, outcome: Vector, ends: Vector) -> Matrix:
    bends = np.maximum(ends[0] - outcome, 0), np.maximum(outcome - ends[1], 0)
    return np.column_stack([curve_features(logit), outcome, *bends])


def posterior_root(
    data: Dataset, features: Callable[[Block], tuple[Matrix, Vector | float]], curve: float
) -> Matrix:
    """A `root`, given the last stage's rows and the prior SD of the curve.

    `features` gives the curve's and then any lines', and the share of each row's information that counts.
    """

    def products(block: Block) -> Matrix:
        found, credit = features(block)
        columns = np.column_stack([found, held_out_residual(block)])
        return np.asarray((columns.T * (block[WEIGHT] * credit)) @ columns)

    sums, noise = data.rows.sum(products), max(held_out_noise(data), 1e-12 * curve**2, 1e-200)
    size, prior = len(_KNOTS), np.eye(len(sums) - 1)
    prior[:size, :size] = curve * np.linalg.inv(np.linalg.cholesky(matern(_KNOTS, _KNOTS, _LENGTH))).T
    precision = np.eye(len(prior)) + prior.T @ sums[:-1, :-1] @ prior / noise
    root = solve_triangular(np.linalg.cholesky(precision), prior.T, lower=True).T
    return np.column_stack([root, root @ (root.T @ sums[:-1, -1]) / noise])
