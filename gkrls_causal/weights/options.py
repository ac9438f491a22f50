"""From the options that say how residuals are weighted to the `Weights` of a study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.annotations import Column
from gkrls_causal.compute.rows import WEIGHT, Role
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.checks.determined import refuse_threshold
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.options import check_choice
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.kernel import learns_kernel
from gkrls_causal.weights.allowance import Allowance
from gkrls_causal.weights.arms import ArmWeights, Target
from gkrls_causal.weights.balancing import ArmBalancing
from gkrls_causal.weights.inverse import InversePropensity
from gkrls_causal.weights.paired import PairedArms
from gkrls_causal.weights.propensity import ArmShares, Chances, Known, Propensity
from gkrls_causal.weights.shares import BlockShares, Calibrated
from gkrls_causal.weights.trimming import Bounds, check_trim


@dataclass(frozen=True)
class WeightOptions:
    """The checked options."""

    learner: Learner | None = None
    """The propensity's, if one was given."""
    known: Known | None = None
    trim: float | None = None
    drop: bool = False
    balance_on: str | None = None
    """Whose kernel is balanced, "covariates" or "outcome". None stands for propensity weights."""
    pairs: bool = False
    """Whether the propensity weights are corrected, to balance what the outcome's model found."""

    @classmethod
    def read(
        cls,
        for_outcome: Learner,
        learner: Learner | None,
        propensity: Chances | None,
        trim: float | None,
        balancing: str,
        balance_on: str = "covariates",
        trim_rule: str = "clip",
        argument: str = "treatment_learner",
        needs_inverses: bool = False,
    ) -> "WeightOptions":
        """`argument` is the name under which the propensity's `learner` was passed.

        `needs_inverses` says that another of the call's options is defined by inverse propensities.
        """
        trim, drop = check_trim(trim), check_choice("trim_rule", trim_rule, ("clip", "drop")) == "drop"
        kernel = check_balancing(balancing, balance_on, for_outcome)
        is_open = propensity is None and trim is None and not (drop or needs_inverses)
        pairs = is_open and is_paired(balancing, for_outcome, learner)
        return cls(learner, Known.read(propensity, learner, argument), trim, drop, kernel, pairs)

    def refuse_unused(
        self, argument: str = "treatment_learner", normalize: bool = False, is_overlap: bool = False
    ) -> None:
        """For a design that has no use for a propensity beside balancing weights."""
        given = {
            "propensity": self.known,
            argument: self.learner,
            "trim_rule": self.drop,
            "normalize": normalize,
        }
        given['estimand="overlap"'] = is_overlap
        for option in (name for name, value in given.items() if value and self.balance_on):
            raise InputError(
                f'{option} concerns propensities, and balancing="kbal" uses none. Leave one out.'
            )

    @property
    def columns(self) -> Mapping[Role, Column]:
        """Those of known propensities, which the call has to read."""
        return self.known.columns if self.known else {}

    def plan(
        self,
        study: Study,
        target: Target,
        for_outcome: Learner,
        needs_propensity: bool = False,
        outcomes: Mapping[Role, Role] | None = None,
    ) -> ArmWeights:
        """`needs_propensity` is for a design that uses one even beside balancing weights.

        `outcomes` has the column of each outcome's means, which must be fitted before the weights. The
        pairing serves the first. By default it is the study's outcome, with `MEANS`.
        """
        outcomes = {study.outcome.role: MEANS} if outcomes is None else outcomes
        if study.is_blocked:
            return self._of_blocks(study, target, outcomes)
        bounds = Bounds.choose(study, self.trim, target.divisors, bool(self.known) and not self.drop)
        if not study.data.schema.names:
            # With nothing to balance, balancing weights are those of the arms' shares.
            if self.known:
                return InversePropensity(target, self.known, bounds, self.drop)
            return Calibrated(target, ArmShares(), bounds, self.drop, outcomes=outcomes)
        if self.pairs:
            return _paired(study, target, for_outcome, bounds, next(iter(outcomes)))
        inverse, allowance = None, Allowance.plan(study, *next(iter(outcomes.items()))) if outcomes else None
        if self.balance_on is None or needs_propensity:
            learner = for_outcome.for_probability() if self.learner is None else self.learner.for_target(True)
            inverse = InversePropensity(target, self.known or Propensity(learner), bounds, self.drop)
            if self.balance_on is None:
                # Known propensities that are left as they are give no bias, and dropped rows are no target.
                is_unbiased = self.drop or (self.known and self.trim is None)
                return inverse if is_unbiased else replace(inverse, allowance=allowance)
        require_memory_rows(study.data, 'balancing="kbal"', 'Use balancing="propensity".')
        weights = ArmBalancing(aim=target, seed=study.seed, beside=inverse, allowance=allowance)
        if self.balance_on == "outcome":
            return replace(weights, kernel_of=MEANS)
        return replace(weights, found=weights.find(Split(study.data, 1, study.seed)))

    def _of_blocks(self, study: Study, target: Target, outcomes: Mapping[Role, Role]) -> ArmWeights:
        given = {
            "propensity": self.known,
            f"{'instrument' if study.instruments else 'treatment'}_learner": self.learner,
            "trim": self.trim,
            "trim_rule": self.drop,
            'balancing="kbal"': self.balance_on,
        }
        for option in (name for name, value in given.items() if value):
            raise InputError(f"blocks gives every row its chances, so {option} has no use. Leave one out.")
        bounds = Bounds.choose(study, None, target.divisors, True)
        return Calibrated(target, BlockShares(), bounds, outcomes=outcomes)


def is_paired(balancing: str, for_outcome: Learner, for_treatment: Learner | None) -> bool:
    """A learner that the user specified is used as it is given."""
    return balancing == "auto" and for_treatment is None and learns_kernel(for_outcome)


def _paired(study: Study, target: Target, for_outcome: Learner, bounds: Bounds, outcome: Role) -> PairedArms:
    arm, size = target.arms.role, len(target.arms)
    refuse_threshold(study.data, target.arms, study.clusters.roles)
    totals = study.data.rows.sum(lambda block: np.bincount(block[arm], block[WEIGHT], size))
    model, shared = Propensity(for_outcome.for_probability()), study.shares_tuning(for_outcome)
    shares = totals / totals.sum()
    return PairedArms(target, model, bounds, outcome=outcome, shares=shares, shares_tuning=shared)


def check_balancing(balancing: str, balance_on: str, learner: Learner) -> str | None:
    """Whose kernel is balanced, "covariates" or "outcome". None stands for propensity weights."""
    in_outcome = check_choice("balance_on", balance_on, ("covariates", "outcome")) == "outcome"
    if check_choice("balancing", balancing, ("auto", "propensity", "kbal")) != "kbal":
        if in_outcome:
            raise InputError('balance_on="outcome" needs balancing="kbal".')
        return None
    if in_outcome and learner.kernel is None:
        raise InputError(f'balance_on="outcome" needs a gkrls learner; got {learner.name}.')
    return balance_on
