"""Average effects by doubly robust scores, with propensity or kernel balancing weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.balancing import RATIO, Ratios
from gkrls_causal.crossfit.driver import CausalDesign, Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.balancing import ArmWeights
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.kbal.pairing import pairing_df
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.propensity import count_trimmed, report_overlap
from gkrls_causal.weights.response import report_response
from gkrls_causal.weights.trimming import Bounds

ESTIMANDS = {
    "ate": "average treatment effect (ATE)",
    "att": "average effect on the treated (ATT)",
    "atc": "average effect on the controls (ATC)",
    "overlap": "overlap-weighted average effect",
}


@dataclass(frozen=True)
class AverageEffect(CausalDesign[AIPWScores]):
    fitted: Sequence[Nuisance]
    plain: AIPWScores
    """The scores before they have seen any rows."""
    normalize: bool = False

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        return self.fitted

    def scores(self, study: Study, split: Split) -> AIPWScores:
        return self.plain.tallied(split.data.rows, self.normalize)

    def report(self, study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Report:
        report = report_average(study, repeats)
        return replace(
            report, notes=[*report.notes, *["Weights are normalised within each arm."] * self.normalize]
        )


def report_average(study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Report:
    """This is also where poor overlap is warned of."""
    scores = repeats[0].scores
    name, arms, arm = ESTIMANDS[scores.estimand], scores.arms, scores.population
    whose = "" if arm is None else f", among rows with {arms.title} = {arms.labels[arm]!r}"
    return Report(
        title=f"DML {name}: {study.outcome_name}",
        terms=arms.terms,
        estimand=f"Estimand: the {name}{whose}{', as a risk difference' * study.outcome.is_binary}.",
        notes=[*report_response(study, repeats), *report_overlap(study, repeats)],
        most_df=pairing_df(repeats[0].split.data, RATIO, study.clusters.roles) if scores.balanced else np.inf,
        n_dropped=count_trimmed(repeats) * scores.drop,
    )


def population_of(study: Study, estimand: str, treated: Label | None) -> int | None:
    assert study.arms is not None
    if estimand != "att":
        return 0 if estimand == "atc" else None
    if treated is None and len(study.arms) > 2:
        raise InputError(
            f'estimand="att" with {len(study.arms)} arms needs treated=, the arm to average over.'
        )
    return 1 if treated is None else study.arms.code(treated, "treated")


def balanced_design(
    study: Study, learner: Learner, estimand: str, population: int | None, ratios: Ratios | None
) -> AverageEffect:
    """The doubly robust effect under given balancing weights. None finds them in the outcome's kernel."""
    weights = ArmWeights(None, ratios) if ratios else ArmWeights.plan(study, population, "outcome")
    return paired_design(study, learner, estimand, population, weights)


def paired_design(
    study: Study, learner: Learner, estimand: str, population: int | None, weights: ArmWeights
) -> AverageEffect:
    assert study.arms is not None
    scores = AIPWScores(Y, study.arms, Bounds.none(len(study.arms)), estimand, population, balanced=True)
    return AverageEffect(
        [_Balanced(ArmMeans(Y, learner.for_target(study.outcome.is_binary)), weights)], scores
    )


@dataclass(frozen=True)
class _Balanced:
    """The arms' means, and the balancing weights for their residuals."""

    means: ArmMeans
    weights: ArmWeights

    @property
    def learners(self) -> Mapping[str, Learner]:
        return self.means.learners

    def cross_fit(self, study: Study, split: Split) -> Split:
        return self.weights.added_to(*self.means.with_models(study, split))
