"""Cross-fitted models of the outcome in each arm.

An arm of few rows or clusters cannot learn the covariates' effects by itself, and what it misses is left as
confounding. By default such an arm starts from a model of all the arms, and learns only how it differs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.backends import distribute
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.dml.arms.doubly_robust import MEANS
from gkrls_causal.dml.folds import FOLD, Split
from gkrls_causal.dml.nuisances import CrossFitter, unused_names
from gkrls_causal.dml.solver.clustering import column
from gkrls_causal.dml.study import Study
from gkrls_causal.engine.families.links import LINKS
from gkrls_causal.engine.inference.sandwich import group_totals
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.learners.base import Learner, Predictor, features
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.models.formula import specs

_CELL = Role("cell")
# Effective rows or clusters.
_SMALL_ARM = 200


@dataclass(frozen=True)
class ArmMeans:
    """The mean of `target` in each arm, as the column `into`."""

    target: Role
    learner: Learner
    into: Role = MEANS
    name: str = "outcome"

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {self.name: self.learner}

    def cross_fit(self, study: Study, split: Split) -> Split:
        return self.with_models(study, split)[0]

    def with_models(self, study: Study, split: Split) -> tuple[Split, dict[int, list[Predictor]]]:
        """Also gives each fold's model of each arm."""
        arms = study.arms
        assert arms is not None
        size, fitter = len(arms), CrossFitter(self.learner, study.share_tuning)
        small = (
            np.flatnonzero(_effective_sizes(study, arms) < _SMALL_ARM).tolist()
            if self.learner.is_default
            else []
        )
        data = split.data.assign(lambda block: {_CELL: block[FOLD] * size + block[arms.role]})
        cells = [(fold, arm) for fold in split.held_out for arm in range(size) if arm not in small]
        training = [[other * size + arm for other in split.training(fold)] for fold, arm in cells]
        found = dict(zip(cells, fitter.fit(data, [self.target], _CELL, training, split.seed), strict=True))
        if small:
            found |= _from_all_arms(fitter, split, self.target, arms, small)
        models = {fold: [found[fold, arm] for arm in range(size)] for fold in split.held_out}
        return fitter.predict(split, models, self.into, size), models


def _effective_sizes(study: Study, arms: Arms) -> Vector:
    def weights(block: Block) -> Matrix:
        return np.asarray(block[WEIGHT][:, None] * (block[arms.role][:, None] == np.arange(len(arms))))

    rows = study.data.rows
    sums = [rows.sum(lambda block: (weights(block).sum(axis=0), np.sum(weights(block) ** 2, axis=0)))]
    for role in study.held_together:
        totals = group_totals(rows, weights, partial(column, role))[1]
        sums.append((totals.sum(axis=0), np.sum(totals**2, axis=0)))
    return np.asarray(np.min([total**2 / squares for total, squares in sums], axis=0))


@dataclass(frozen=True)
class _Shared:
    """The model of all arms, which has a dummy for each arm but the control, as an offset for one `arm`."""

    model: Predictor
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
    own: Predictor

    def __call__(self, block: Block) -> Matrix:
        return np.asarray(self.own(block | self.shared.offset(block)))

    def features(self, block: Block) -> Matrix:
        shared = self.shared
        return np.hstack(
            [features(shared.model, shared.in_arm(block)), features(self.own, block | shared.offset(block))]
        )


def _from_all_arms(
    fitter: CrossFitter, split: Split, target: Role, arms: Arms, small: list[int]
) -> dict[tuple[int, int], Predictor]:
    schema, is_binary = split.data.schema, fitter.learner.classifies
    name, *dummies = unused_names(schema.names, ["all arms", *(f"arm {arm}" for arm in range(1, len(arms)))])

    def with_terms(*terms: specs.TermSpec) -> CrossFitter:
        family = "binomial" if is_binary else "gaussian"
        return replace(fitter, learner=KernelLearner(gkrls(family=family, terms=[*terms, specs.kernel()])))

    wider = split.data.assign(
        lambda block: {x: 1.0 * (block[arms.role] == j) for j, x in enumerate(dummies, 1)}
    )
    wider = replace(wider, schema=replace(schema, names=(*schema.names, *dummies)))
    # An unpenalised dummy would run off to infinity in an arm without events.
    pooled = with_terms(*[specs.linear(*dummies)] * (not is_binary)).by_fold(
        replace(split, data=wider), [target]
    )

    def fit(cell: tuple[int, int]) -> Predictor:
        fold, arm = cell
        shared = _Shared(pooled[fold][0], dummies, name, arm, "logit" if is_binary else "identity")
        data = split.data.where(
            lambda block: (block[arms.role] == arm) & np.isin(block[FOLD], split.training(fold))
        )
        data = data.assign(shared.offset)
        data = replace(data, schema=replace(schema, names=(*schema.names, name)))
        [own] = with_terms(specs.offset(name)).fit(data, [target], FOLD, [split.training(fold)], split.seed)
        return _Departure(shared, own)

    cells = [(fold, arm) for fold in split.held_out for arm in small]
    return dict(
        zip(cells, distribute(fit, cells, "fits") if split.data.in_memory else map(fit, cells), strict=True)
    )
