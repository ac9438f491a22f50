"""What the weights of a treatment with arms have in common, and the population that they aim at."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block, Role, Rows
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import Weights
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding
from gkrls_causal.inputs.treatment import Arms

RIESZ = Role("balancing weights")
IMBALANCE = Role("imbalance")
"""For `LinearScore.imbalance`, with a column for each source of bias."""

ESTIMANDS = {
    "ate": "average treatment effect (ATE)",
    "att": "average effect on the treated (ATT)",
    "atc": "average effect on the controls (ATC)",
    "overlap": "overlap-weighted average effect",
}


@dataclass(frozen=True)
class Target:
    """Whose average an estimand is."""

    arms: Arms
    estimand: str = "ate"
    population: int | None = None
    """The arm whose rows are the target, for the ATT and ATC."""

    @classmethod
    def of(cls, study: Study, estimand: str, treated: Label | None = None) -> "Target":
        assert study.arms is not None
        arms = study.arms
        if estimand != "att":
            return cls(arms, estimand, 0 if estimand == "atc" else None)
        if treated is None and len(arms) > 2:
            raise InputError(f'estimand="att" with {len(arms)} arms needs treated=, the arm to average over.')
        return cls(arms, estimand, 1 if treated is None else arms.code(treated, "treated"))

    @property
    def divisors(self) -> list[int]:
        """The arms whose propensities the estimand's weights divide by."""
        return (
            [] if self.estimand == "overlap" else [x for x in range(len(self.arms)) if x != self.population]
        )

    def members(self, block: Block) -> Vector:
        arm = block[self.arms.role]
        return np.ones(len(arm)) if self.population is None else (arm == self.population) * 1.0


Riesz: TypeAlias = tuple[Vector, Vector]
"""Each row's share in the target, and the weight on its residual."""


class ArmWeights(Weights, Protocol):
    """Weights that make each arm stand for the `target`."""

    @property
    @abstractmethod
    def target(self) -> Target: ...

    @property
    @abstractmethod
    def name(self) -> str:
        """What a balance table calls them."""

    @abstractmethod
    def riesz(self, block: Block) -> Riesz: ...

    @abstractmethod
    def aimed_at(self, target: Target) -> Self:
        """The same weights for another estimand. They must then be `found_again`."""

    def checked(self, rows: Rows, riesz: Callable[[Block], Riesz]) -> Self:
        """With what their report needs from one repeat's rows. `riesz` allows for any missing outcomes."""
        return self

    def report(self, study: Study, repeats: Sequence[Self]) -> Sequence[Finding | None]:
        """Given each repeat's `checked` weights. This is also where poor overlap is warned of."""
        return []

    def df(self, study: Study, split: Split) -> float:
        """The most degrees of freedom that so uneven weights allow."""
        return np.inf

    @property
    def drops_rows(self) -> bool:
        """Whether trimming drops rows, and so changes the target."""
        return False

    @property
    def n_trimmed(self) -> int:
        return 0

    def tilted(self, n_trimmed: int) -> Callable[[Block], Vector] | None:
        """Each row's weight in the target, if that is neither all the rows nor an arm."""
        return None

    def loadings(self, block: Block) -> Matrix | None:
        """The weight on each row's residual in each arm's mean, if balancing corrected those of `riesz`.

        They allow for any missing outcomes.
        """
        return None

    def imbalance(self, block: Block) -> Matrix | None:
        """Each row's part in one standard deviation of the bias that is left in each arm's mean."""
        return None

    def moved(self, split: Split, riesz: Callable[[Block], Riesz]) -> Split:
        """With the `imbalance` that is left once comparing within levels has turned them into `riesz`."""
        return split

    def in_each_arm(self, block: Block) -> Matrix | None:
        """The weight that each row would have in each arm, if a model gives it."""
        return None

    def raw_propensities(self, block: Block) -> Matrix | None:
        """A column for each arm, if any propensity was fitted."""
        return None

    def propensities(self, block: Block) -> Matrix | None:
        """The same, after trimming."""
        return None


def own(values: Matrix, arm: Indices) -> Vector:
    """Each row's value in its own arm."""
    return np.asarray(values[np.arange(len(arm)), arm])
