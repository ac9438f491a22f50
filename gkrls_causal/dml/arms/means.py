"""Cross-fitted models of the outcome in each arm.

An arm of few rows or clusters cannot learn the covariates' effects by itself, and what it misses is left as
confounding. By default such an arm starts from a model of all the arms, and learns only how it differs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.backends import distribute
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.dml.arms.doubly_robust import MEANS
from gkrls_causal.dml.crossfit import CrossFitter, Predictor, unused_names
from gkrls_causal.dml.folds import FOLD, Split
from gkrls_causal.dml.scores import fitter
from gkrls_causal.dml.solver.clustering import column
from gkrls_causal.dml.study import Study
from gkrls_causal.engine.families.links import LINKS
from gkrls_causal.engine.inference.sandwich import group_totals
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.treatment import D
from gkrls_causal.models.formula import specs

_CELL = Role("cell")
# Effective rows or clusters.
_SMALL_ARM = 200


def with_arm_means(study: Study, split: Split, learner: Any) -> tuple[Split, dict[int, list[Any]]]:
    """Cross-fit `MEANS`. Also returns each fold's model of each arm."""
    assert study.arms is not None
    n_arms, crossfitter = len(study.arms), fitter(study, learner)
    small = np.flatnonzero(_effective_sizes(study, n_arms) < _SMALL_ARM).tolist() if study.is_default else []
    data = split.data.assign(lambda block: {_CELL: block[FOLD] * n_arms + block[D]})
    cells = [(fold, arm) for fold in split.held_out for arm in range(n_arms) if arm not in small]
    training = [[other * n_arms + arm for other in split.training(fold)] for fold, arm in cells]
    found = dict(zip(cells, crossfitter.fit(data, [Y], _CELL, training, split.seed), strict=True))
    if small:
        found |= _from_all_arms(crossfitter, split, n_arms, small, study.outcome.is_binary)
    models = {fold: [found[fold, arm] for arm in range(n_arms)] for fold in split.held_out}
    return crossfitter.predict(split, models, MEANS, n_arms), models


def _effective_sizes(study: Study, n_arms: int) -> Vector:
    def weights(block: Block) -> Matrix:
        return np.asarray(block[WEIGHT][:, None] * (block[D][:, None] == np.arange(n_arms)))

    rows = study.data.rows
    sums = [rows.sum(lambda block: (weights(block).sum(axis=0), np.sum(weights(block) ** 2, axis=0)))]
    for role in study.held_together:
        totals = group_totals(rows, weights, partial(column, role))[1]
        sums.append((totals.sum(axis=0), np.sum(totals**2, axis=0)))
    return np.asarray(np.min([total**2 / squares for total, squares in sums], axis=0))


@dataclass(frozen=True)
class _Shared:
    """The model of all arms, which has a dummy for each arm but the control, as an offset for one `arm`."""

    model: Any
    dummies: Sequence[str]
    name: str
    arm: int
    link: str

    def in_arm(self, block: Block) -> Block:
        return block | {
            x: np.full(length(block), 1.0 * (j == self.arm)) for j, x in enumerate(self.dummies, 1)
        }

    def offset(self, block: Block) -> Block:
        mean = self.model(self.in_arm(block))[:, 0]
        return {
            self.name: LINKS[self.link].predictor(mean.clip(1e-6, 1 - 1e-6) if self.link == "logit" else mean)
        }


@dataclass(frozen=True)
class _Departure:
    """One arm's model, on top of the shared one."""

    shared: _Shared
    own: Any

    def __call__(self, block: Block) -> Matrix:
        return np.asarray(self.own(block | self.shared.offset(block)))

    def features(self, block: Block) -> Matrix:
        shared = self.shared
        return np.hstack(
            [shared.model.features(shared.in_arm(block)), self.own.features(block | shared.offset(block))]
        )


def _from_all_arms(
    crossfitter: CrossFitter, split: Split, n_arms: int, small: list[int], is_binary: bool
) -> dict[tuple[int, int], Predictor]:
    schema = split.data.schema
    name, *dummies = unused_names(schema, ["all arms", *(f"arm {arm}" for arm in range(1, n_arms))])

    def with_terms(*terms: specs.TermSpec) -> CrossFitter:
        return replace(
            crossfitter, learner=clone(crossfitter.learner).set_params(terms=[*terms, specs.kernel()])
        )

    wider = split.data.assign(lambda block: {x: 1.0 * (block[D] == j) for j, x in enumerate(dummies, 1)})
    wider = replace(wider, schema=replace(schema, names=(*schema.names, *dummies)))
    # An unpenalised dummy would run off to infinity in an arm without events.
    pooled = with_terms(*[specs.linear(*dummies)] * (not is_binary)).by_fold(replace(split, data=wider), [Y])

    def fit(cell: tuple[int, int]) -> Predictor:
        fold, arm = cell
        shared = _Shared(pooled[fold][0], dummies, name, arm, "logit" if is_binary else "identity")
        data = split.data.where(lambda block: (block[D] == arm) & np.isin(block[FOLD], split.training(fold)))
        data = data.assign(shared.offset)
        data = replace(data, schema=replace(schema, names=(*schema.names, name)))
        [own] = with_terms(specs.offset(name)).fit(data, [Y], FOLD, [split.training(fold)], split.seed)
        return _Departure(shared, own)

    cells = [(fold, arm) for fold in split.held_out for arm in small]
    return dict(
        zip(cells, distribute(fit, cells, "fits") if split.data.in_memory else map(fit, cells), strict=True)
    )
