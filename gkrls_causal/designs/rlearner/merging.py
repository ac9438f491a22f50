"""The folds' models of the arms, merged into one predictor."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.rows import Block
from gkrls_causal.crossfit.arm_means import _InArm
from gkrls_causal.crossfit.index import Indexed
from gkrls_causal.learners.base import Predictor
from gkrls_causal.learners.ensemble import Ensemble, Member
from gkrls_causal.learners.splits import KernelPredictor


def merged_means(predictors: Sequence[Predictor], mixing: Matrix) -> Callable[[Block], Matrix]:
    """As rows, the combinations of the predictors' means that `mixing` has in its rows."""
    members, indexed = [], []
    for each in predictors:
        values, inner = (each.values, each.model) if isinstance(each, _InArm) else ({}, each)
        if isinstance(inner, Indexed):
            indexed.append(inner)
            inner = inner.model
        if isinstance(inner, KernelPredictor) and _is_plain(inner):
            members.append(Member(inner.models[0], values))
    if len(members) < len(predictors) or len({(id(x.index), *x.positions.items()) for x in indexed}) > 1:
        return partial(_one_by_one, predictors, mixing)
    widen = indexed[0].widened if indexed else dict
    if all(member.model.fit.family.name == "gaussian" for member in members):
        return partial(_linear, Ensemble(members, mixing), widen)
    return partial(_through_links, Ensemble(members), widen, mixing)


def _is_plain(predictor: KernelPredictor) -> bool:
    """Whether its mean is a function of one linear predictor."""
    model = predictor.models[0]
    return len(model.fit.coefficients) == 1 and model.posterior_mean is None and model.fit.blur is None


def _one_by_one(predictors: Sequence[Predictor], mixing: Matrix, block: Block) -> Matrix:
    return np.asarray(mixing @ np.array([each(block)[:, 0] for each in predictors]))


def _linear(ensemble: Ensemble, widen: Callable[[Block], Block], block: Block) -> Matrix:
    return ensemble(widen(block))


def _through_links(
    ensemble: Ensemble, widen: Callable[[Block], Block], mixing: Matrix, block: Block
) -> Matrix:
    pairs = zip(ensemble.members, ensemble(widen(block)), strict=True)
    return np.asarray(mixing @ np.array([x.model.fit.family.mean(eta[:, None])[:, 0] for x, eta in pairs]))
