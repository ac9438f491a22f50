"""The variance of a single row's conditional effect.

It has three parts: the error of the effect's level, the error of how the effect varies about that level, and
a prior variance that returns where the data end.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from scipy.special import expit

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import INDEX
from gkrls_causal.designs.rlearner.blend import Blend, jackknife
from gkrls_causal.designs.rlearner.stages import EFFECT, PSEUDO_OUTCOME, LastStage
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import Curvature
from gkrls_causal.engine.terms.trend import Trend
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.treatment import D
from gkrls_causal.inputs.wild import tame_ranges
from gkrls_causal.models.base import fit_of, training_of
from gkrls_causal.models.effects.inference import uncertainty
from gkrls_causal.models.effects.uncertainty import Uncertainty
from gkrls_causal.models.hierarchical import GKRLS

# Only means and SDs are taken from these rows.
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Extent:
    """Where the data end in one direction. Beyond that the effect's slope is unknown, with this prior SD."""

    low: float
    high: float
    slope: float

    def variance(self, x: Vector) -> Vector:
        return np.asarray((self.slope * (x - x.clip(self.low, self.high))) ** 2)


@dataclass(frozen=True)
class BlendVariance:
    """What a blend's variance has beside the last stage's own.

    If the effect varies, either estimate is right with the probability of its share, so their variances are
    mixed and their disagreement is added. If it is constant, all of the fitted variation is error.
    """

    blend: Blend
    last: Fit
    centres: Vector
    """The mean of each of `_estimates` where the R-loss has its information."""
    overlap: Extent
    """The logits of the propensity at which both arms were seen."""

    def __call__(self, block: Block) -> Vector:
        blend, (estimates, logit) = self.blend, _estimates(self.blend, self.last, block)
        estimates -= self.centres[:, None]
        by_fold, rivals = estimates[:-2], np.vstack([estimates[:-2].mean(axis=0), estimates[-2:]])
        if_varying = np.sum(blend.covariance @ rivals * rivals, axis=0) + blend.shares[0] * (
            jackknife(by_fold) + blend.shares[1] * (rivals[0] - rivals[1]) ** 2
        )
        if_constant = np.dot([*blend.shares, blend.slope], rivals) ** 2
        return np.asarray(
            blend.varies * if_varying + (1 - blend.varies) * if_constant + self.overlap.variance(logit)
        )


def _estimates(blend: Blend, last: Fit, block: Block) -> tuple[Matrix, Vector]:
    """As rows, each fold's difference of the arms, the last stage and the propensity. Then its logit."""
    gaps, logit = blend.parts(block) if blend.arms else (np.zeros(length(block)), np.zeros(length(block)))
    return np.vstack([gaps, last.mean(block)[:, 0], expit(logit)]), logit


@dataclass(frozen=True)
class RowVariance:
    """What each row's variance has that no covariance of the coefficients holds."""

    extents: dict[str, Extent]
    blended: BlendVariance | None

    def __call__(self, block: Block) -> Vector:
        variance = np.zeros(length(block)) if self.blended is None else self.blended(block)
        for name, extent in self.extents.items():
            variance += extent.variance(block[name])
        return variance


def row_uncertainty(model: GKRLS, last: Fit, stages: LastStage, split: Split, cluster: object) -> Uncertainty:
    """For the effects that `model` reports. `last` is its fit before any blending."""
    fit, training, blend = fit_of(model), training_of(model), split.kept.get(EFFECT)
    data = training.data
    sample = data.rows.sample(_SAMPLE_ROWS, np.random.default_rng(0))
    spread, noise = _scales(stages, split)
    # A formula says how the effect goes on.
    names = [] if model.formula or model.terms else data.schema.names
    extents = _extents(data, sample, names, spread + noise / max(len(names), 1))
    if blend is None:
        found = uncertainty(fit, training, "robust_bayes", cluster)
        return replace(found, by_row=RowVariance(extents, None))
    fit = _at_learned_priors(fit)
    found = uncertainty(fit, training, "robust_bayes", cluster)
    weights = sample[WEIGHT] / sample[WEIGHT].sum()
    estimates, logit = _estimates(blend, last, sample)
    overlap = _overlap(data, logit, weights, spread + noise)
    blended = BlendVariance(blend, last, estimates @ weights, overlap)
    return replace(found, matrix=_mixed(found.matrix, fit, blend, data), by_row=RowVariance(extents, blended))


def _at_learned_priors(fit: Fit) -> Fit:
    """Without the wide prior that suits a slope reported alone. A row would add up every slope's."""
    terms = [copy(term) for term in fit.design.terms]
    for term in terms:
        if isinstance(term, Trend):
            term.most_shrinkage = np.inf
    return replace(fit, design=replace(fit.design, terms=terms))


def _mixed(covariance: Matrix, fit: Fit, blend: Blend, data: Dataset) -> Matrix:
    """The covariance of the coefficients in the blend. The first is the intercept."""
    typical = fit.information[0] / fit.information[0, 0]
    about_typical = np.eye(len(typical))
    about_typical[0] -= typical
    # The arms' models smooth the effect too, and the jackknife does not see that bias.
    varying = blend.shares[1] * covariance + blend.shares[0] * Curvature.of(fit).smoothing_bias()
    matrix = blend.varies * about_typical @ varying @ about_typical.T
    gap, mass = data.rows.sum(
        lambda x: np.array([x[WEIGHT] @ (x[PSEUDO_OUTCOME] - x[EFFECT][:, 0]), x[WEIGHT].sum()])
    )
    matrix[0, 0] += max(typical @ covariance @ typical, 0) + (gap / mass) ** 2
    return np.asarray(matrix)


def _scales(stages: LastStage, split: Split) -> tuple[float, float]:
    """The variance of the cross-fitted effects, and that of the outcome's noise."""
    scores = stages.plain

    def sums(block: Block) -> Vector:
        (u, v), effect = scores.residuals(block), block[EFFECT][:, 0]
        terms = np.array([np.ones(len(u)), effect, effect**2, (u - v * effect) ** 2])
        return np.asarray(terms @ scores.sampling(block))

    mass, total, squares, loss = split.data.rows.sum(sums)
    return max(squares / mass - (total / mass) ** 2, 0.0), loss / mass


def _extents(data: Dataset, sample: Block, names: Sequence[str], variance: float) -> dict[str, Extent]:
    """Past a numeric modifier's range, the effect's change over one SD of it has this `variance`."""
    numbers = [name for name in names if name not in data.schema.levels]
    columns: list[Callable[[Block], Vector]] = [itemgetter(name) for name in numbers]
    return {
        name: Extent(low, high, np.sqrt(variance) / sd)
        for name, (_, low, high, _) in zip(numbers, tame_ranges(data.rows, columns), strict=True)
        if high > low and (sd := sample[name].clip(low, high).std() or high - low)
    }


def _overlap(data: Dataset, logit: Vector, weights: Vector, variance: float) -> Extent:
    """Likewise along the propensity's logit, whose SD is taken among the rows that inform the effect."""
    if not np.ptp(logit) > 0:
        return Extent(0.0, 0.0, 0.0)

    def ends(block: Block) -> list[Matrix]:
        arms = [block[INDEX][block[D] == arm] for arm in (0, 1)]
        return [np.array([[x.min(initial=np.inf), -x.max(initial=-np.inf)] for x in arms])]

    low, high = np.min(data.rows.sum(ends), axis=0).max(axis=0) * [1, -1]
    return Extent(*sorted([low, high]), np.sqrt(variance / (weights @ (logit - weights @ logit) ** 2)))
