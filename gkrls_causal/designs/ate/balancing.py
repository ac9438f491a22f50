"""Kernel balancing weights for the residuals of the arms' outcome models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from gkrls_causal.crossfit.balancing import Ratios, find_ratios
from gkrls_causal.crossfit.folds import FOLD, Split
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import check_choice
from gkrls_causal.inputs.treatment import Arms
from gkrls_causal.kbal.pairing import outcome_kernel_weights, residual_weights, with_varying
from gkrls_causal.learners.base import Learner, Predictor, features

Models = Mapping[int, Sequence[Predictor]]


@dataclass(frozen=True)
class ArmBalancing:
    """Makes each arm like the `population`, in the kernels of the `models` or else of the covariates."""

    arms: Arms
    population: int | None
    seed: int
    models: Models | None = None

    @property
    def is_learned(self) -> bool:
        return self.models is not None

    def __call__(self, data: Dataset, part: str) -> Ratios:
        data = with_varying(data) if part else data
        block, models = data.rows.collect(), self.models
        arm, labels = block[self.arms.role], [f"{label}{part}" for label in self.arms.labels]
        if models is None or not data.schema.names:
            return residual_weights(data, arm, labels=labels, target=self.population, seed=self.seed)
        return outcome_kernel_weights(
            data,
            arm,
            block[FOLD],
            lambda fold, code, rows: features(models[fold][code], rows),
            labels=labels,
            target=self.population,
        )


@dataclass(frozen=True)
class ArmWeights:
    """The weights of one call. Those that use no outcome are found once, for all repeats."""

    balancing: ArmBalancing | None
    """None if the weights were given, and so cannot be found again."""
    ratios: Ratios | None

    @classmethod
    def plan(cls, study: Study, population: int | None, balance_on: str) -> "ArmWeights":
        assert study.arms is not None
        require_memory_rows(study.data, 'balancing="kbal"', 'Use balancing="propensity".')
        balancing = ArmBalancing(study.arms, population, study.seed)
        return cls(balancing, find_ratios(balancing, study.data) if balance_on == "covariates" else None)

    def added_to(self, split: Split, models: Models) -> Split:
        if self.ratios is not None:
            return split.balanced_by(self.balancing, self.ratios)
        assert self.balancing is not None
        learned = replace(self.balancing, models=models)
        return split.balanced_by(learned, find_ratios(learned, split.data))


def check_balancing(balancing: str, balance_on: str, learner: Learner) -> str | None:
    """Whose kernel is balanced, "covariates" or "outcome". None stands for propensity weights."""
    in_outcome = check_choice("balance_on", balance_on, ("covariates", "outcome")) == "outcome"
    if check_choice("balancing", balancing, ("propensity", "kbal")) == "propensity":
        if in_outcome:
            raise InputError('balance_on="outcome" needs balancing="kbal".')
        return None
    if in_outcome and learner.kernel is None:
        raise InputError(f'balance_on="outcome" needs a gkrls learner; got {learner.name}.')
    return balance_on


def refuse_with_balancing(option: str) -> InputError:
    return InputError(f'{option} concerns propensities, and balancing="kbal" uses none. Leave one out.')
