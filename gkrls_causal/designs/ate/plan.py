"""From the options that say how residuals are weighted to the design of an average effect."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from gkrls_causal.annotations import Column, Label
from gkrls_causal.compute.rows import Role
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.balancing import ArmWeights, check_balancing, refuse_with_balancing
from gkrls_causal.designs.ate.design import AverageEffect, paired_design, population_of
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import check_choice, check_flag
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores, divisors
from gkrls_causal.weights.propensity import Chances, Known, Propensity
from gkrls_causal.weights.response import DropOut
from gkrls_causal.weights.trimming import Bounds, check_trim


@dataclass(frozen=True)
class AveragePlan:
    """The checked options of `dml_ate`. Called with a study, it gives the design for that study's arms."""

    for_y: Learner
    for_arms: Learner | None
    known: Known | None
    trim: float | None
    drop: bool
    normalize: bool
    balance_on: str | None
    """None if the weights are propensities."""
    estimand: str
    treated: Label | None
    response: DropOut = field(default_factory=DropOut)

    @classmethod
    def read(
        cls,
        for_y: Learner,
        for_arms: Learner | None,
        propensity: Chances | None,
        trim: float | None,
        trim_rule: str,
        normalize: bool,
        balancing: str,
        balance_on: str,
        estimand: str = "ate",
        treated: Label | None = None,
        argument: str = "treatment_learner",
    ) -> "AveragePlan":
        """`argument` is the name under which `for_arms` was passed."""
        trim, drop = check_trim(trim), check_choice("trim_rule", trim_rule, ("clip", "drop")) == "drop"
        unused = {"propensity": propensity, argument: for_arms, "trim_rule": drop or None}
        unused["normalize"] = check_flag("normalize", normalize) or None
        unused['estimand="overlap"'] = estimand == "overlap" or None
        given = [name for name, value in unused.items() if value is not None]
        if (kernel := check_balancing(balancing, balance_on, for_y)) and given:
            raise refuse_with_balancing(given[0])
        known = Known.read(propensity, for_arms, argument)
        return cls(for_y, for_arms, known, trim, drop, normalize, kernel, estimand, treated)

    @property
    def columns(self) -> Mapping[Role, Column]:
        """Those of known propensities, which the call has to read."""
        return self.known.columns if self.known else {}

    def __call__(self, study: Study) -> AverageEffect:
        design = self._if_complete(study)
        models, rates = self.response.plan(study, self.for_y.for_target(study.outcome.is_binary))
        return replace(
            design, fitted=[*design.fitted, *models], plain=replace(design.plain, response_rates=rates)
        )

    def _if_complete(self, study: Study) -> AverageEffect:
        assert study.arms is not None
        arms, estimand, known = study.arms, self.estimand, self.known
        population = population_of(study, estimand, self.treated)
        bounds = Bounds.choose(
            study, self.trim, divisors(len(arms), estimand, population), bool(known) and not self.drop
        )
        means = ArmMeans(Y, self.for_y.for_target(study.outcome.is_binary))
        if self.balance_on is None:
            scores = AIPWScores(Y, arms, bounds, estimand, population, self.drop)
            propensity = Propensity.choose(known, self.for_arms, means.learner)
            return AverageEffect([propensity, means], scores, self.normalize)
        weights = ArmWeights.plan(study, population, self.balance_on)
        return paired_design(study, self.for_y, estimand, population, weights)
