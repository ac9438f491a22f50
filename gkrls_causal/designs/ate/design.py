"""Average effects by AIPW scores, for any weights and any target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from gkrls_causal.analyses.subsets import narrowed
from gkrls_causal.annotations import Column, Label
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.driver import CausalDesign, CrossFit, Report, solved_again
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import note
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import ESTIMANDS, ArmWeights, Target
from gkrls_causal.weights.inverse import count_trimmed
from gkrls_causal.weights.response import DropOut, allowing_for_response, report_response

R = TypeVar("R", bound=AIPWScores)


@dataclass(frozen=True)
class AverageEffect(CausalDesign[R]):
    fitted: Sequence[Nuisance]
    """Those of the outcome."""
    plain: R
    """The scores before they have seen any rows."""

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return [*self.plain.weights.needs, *self.fitted, self.plain.weights]

    def within_levels(self, study: Study, split: Split) -> Split:
        return self.plain.within_levels(study, split)

    def scores(self, study: Study, split: Split) -> R:
        return allowing_for_response(study, split, self.plain.checked(split.data.rows))

    def report(self, study: Study, repeats: Sequence[Repeat[R]]) -> Report:
        weights, each = repeats[0].scores.weights, [x.scores.weights for x in repeats]
        arms, arm, name = weights.target.arms, weights.target.population, ESTIMANDS[weights.target.estimand]
        whose = "" if arm is None else f", among rows with {arms.title} = {arms.labels[arm]!r}"
        findings = [*report_response(study, repeats), *weights.report(study, each)]
        if self.plain.normalize:
            findings.append(note("Method", "normalized", "Weights are normalised within each arm."))
        return Report(
            title=f"DML {name}: {study.outcome_name}",
            terms=arms.terms,
            estimand=f"The {name}{whose}{', as a risk difference' if study.outcome.is_binary else ''}.",
            whose=whose,
            findings=findings,
            most_df=weights.df(study, repeats[0].split),
            n_dropped=count_trimmed(each) if weights.drops_rows else 0,
        )

    def aimed_at(self, target: Target) -> "AverageEffect[R]":
        """The design of another estimand, or of a subset, from the same predictions."""
        return replace(self, plain=replace(self.plain, weighting=self.plain.weights.aimed_at(target)))


def average_effect(
    study: Study,
    learner: Learner,
    weights: ArmWeights,
    normalize: bool = False,
    response: DropOut | None = None,
) -> AverageEffect[AIPWScores]:
    """`learner` is ready for the outcome."""
    models, rates = (response or DropOut()).plan(study, learner)
    return AverageEffect(
        [ArmMeans(Y, learner), *models], AIPWScores(Y, weights, normalize, response_rates=rates)
    )


def retargeted(
    fit: CrossFit[R], estimand: str | None, subset: Column | None, treated: Label | None
) -> CrossFit[R]:
    assert isinstance(fit.design, AverageEffect)
    study, splits, first = fit.study, [x.split for x in fit.repeats], fit.repeats[0].scores.weights.target
    estimand = first.estimand if estimand is None else check_choice("estimand", estimand, ESTIMANDS)
    if treated is not None and estimand != "att":
        raise InputError('treated= names the arm to average over, so it needs estimand="att".')
    target = first if treated is None and estimand == first.estimand else Target.of(study, estimand, treated)
    if treated is not None and target.population == 0:
        raise InputError(f'treated={treated!r} is the control arm of this fit. Use estimand="atc".')
    design = fit.design.aimed_at(target)
    if subset is not None:
        study, splits = narrowed(study, splits, subset)
    # The overlap effect has the population of the ATE, but nothing to extrapolate to.
    is_wider = first.estimand == "overlap" and estimand != "overlap"
    if subset is not None or target.population != first.population or is_wider:
        splits = design.plain.weights.found_again(splits, " in the subset" if study.n_fitted else "")
    return solved_again(design, study, splits)
