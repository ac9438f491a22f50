"""The average effect in another population, from the predictions of a finished fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from gkrls_causal.analyses.subsets import narrowed, rebalanced
from gkrls_causal.annotations import Column, Label
from gkrls_causal.crossfit.driver import CausalDesign, CrossFit, Report, solved_again
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.balancing import ArmBalancing
from gkrls_causal.designs.ate.design import ESTIMANDS, population_of
from gkrls_causal.exceptions import InputError
from gkrls_causal.inference.scores import Solution
from gkrls_causal.inputs.options import check_choice
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores, divisors

R = TypeVar("R", bound=AIPWScores)


@dataclass(frozen=True)
class _Retargeted(CausalDesign[R], Generic[R]):
    """The design `first`, with other scores."""

    first: CausalDesign[R]
    plain: R
    normalize: bool

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return self.first.nuisances

    @property
    def learners(self) -> Mapping[str, Learner]:
        return self.first.learners

    def scores(self, study: Study, split: Split) -> R:
        return self.plain.tallied(split.data.rows, self.normalize)

    def report(self, study: Study, repeats: Sequence[Repeat[R]]) -> Report:
        return self.first.report_again(study, repeats)

    def solution(self, study: Study, split: Split, scores: R) -> Solution:
        return self.first.solution(study, split, scores)

    def warn_of_hazards(self, study: Study, first: Repeat[R]) -> None:
        self.first.warn_of_hazards(study, first)


def retargeted(
    fit: CrossFit[R],
    estimand: str | None,
    subset: Column | None,
    treated: Label | None,
) -> CrossFit[R]:
    study, scores = fit.study, fit.repeats[0].scores
    estimand = scores.estimand if estimand is None else check_choice("estimand", estimand, ESTIMANDS)
    population = _population(study, scores, estimand, treated)
    splits, moves = [each.split for each in fit.repeats], population != scores.population
    if scores.balanced and estimand == "overlap":
        raise InputError(
            'estimand="overlap" is defined by propensities, and this fit used balancing="kbal". Fit again '
            'with balancing="propensity".'
        )
    if scores.balanced and moves:
        splits = [_aimed_at(population, estimand, split) for split in splits]
    if subset is not None:
        study, splits = narrowed(study, splits, subset)
    if moves or subset is not None:
        splits = rebalanced(splits, " in the subset" * bool(study.n_fitted))
    bounds = scores.bounds.dividing_by(divisors(len(scores.arms), estimand, population))
    plain = replace(scores, estimand=estimand, population=population, bounds=bounds, scale=None, tally=None)
    return solved_again(_Retargeted(fit.design, plain, scores.scale is not None), study, splits)


def _population(study: Study, scores: AIPWScores, estimand: str, treated: Label | None) -> int | None:
    if treated is None:
        return scores.population if estimand == scores.estimand else population_of(study, estimand, None)
    if estimand != "att":
        raise InputError('treated= names the arm to average over, so it needs estimand="att".')
    if (arm := population_of(study, estimand, treated)) == 0:
        raise InputError(f'treated={treated!r} is the control arm of this fit. Use estimand="atc".')
    return arm


def _aimed_at(population: int | None, estimand: str, split: Split) -> Split:
    if not isinstance(split.balancing, ArmBalancing):
        raise InputError(
            f"These weights were made for another estimand. Call kbal_weights with estimand={estimand!r}."
        )
    return replace(split, balancing=replace(split.balancing, population=population))
