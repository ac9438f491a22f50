"""The bias that is left when the models of the outcome and of the dose both miss the same curves.

It is the mean product of their errors. A model that spends k degrees of freedom on n rows errs by about
sqrt(k / n) times its noise, so that product is at most sqrt(k_y k_d / n) standard errors of the weighted
residuals. Lines and factors do not count, since the weights balance them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.index import Indexed
from gkrls_causal.crossfit.study import Study
from gkrls_causal.engine.terms.linear import Linear
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.splits import KernelPredictor
from gkrls_causal.weights.functional import REPRESENTER, centre_of
from gkrls_causal.weights.moves import MOVED, MovedModel

_PRODUCT = Role("product of the models' errors")


@dataclass(frozen=True)
class Curvature:
    """Keeps that number of standard errors, while the models are at hand."""

    learners: Mapping[str, Learner] = field(default_factory=dict)

    def cross_fit(self, study: Study, split: Split) -> Split:
        factors = set(split.data.schema.levels)
        outcome, dose = (
            np.mean([_curved_df(x, factors) for [x] in split.models.get(role, {0: [None]}).values()])
            for role in (MOVED, centre_of(D))
        )
        return split.keeping(_PRODUCT, float(np.sqrt(outcome * dose / split.data.n)))


def shared_error(study: Study, split: Split) -> Matrix:
    """The SD of that bias in each term, as one row."""

    def parts(block: Block) -> Matrix:
        return np.asarray(block[REPRESENTER] * (block[WEIGHT] * (block[Y] - block[MOVED][:, 0]))[:, None])

    covariance = study.clusters.plain.meat(split.data.rows, parts) / split.data.n**2
    # Shifts of opposite signs are biased in opposite ways.
    return np.asarray(split.kept[_PRODUCT] * np.sqrt(covariance.diagonal().clip(0)) * np.sign(covariance[:1]))


def _curved_df(model: object, factors: set[str]) -> float:
    """Beyond one for each term. Another library's learner does not tell."""
    if isinstance(model, MovedModel | Indexed):
        return _curved_df(model.model, factors)
    if not isinstance(model, KernelPredictor):
        return 0.0
    fit = model.models[0].fit
    curved = (at for x, at in fit.design.placed if not (isinstance(x, Linear) or set(x.sources) <= factors))
    return float(fit.further_df + sum(max(fit.edf[at].sum() - 1, 0) for at in curved))
