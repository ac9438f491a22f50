"""What a design must say about its predictions and its weights, and one repeat of its fit."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.compute.rows import Block, Role, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings.records import Finding
from gkrls_causal.inference.influence import Clustering, Influence
from gkrls_causal.inference.scores import LinearScore
from gkrls_causal.inference.solution import Solution, median_rule, rubins_rules
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.learners.base import Learner


class Prediction(NamedTuple):
    """A nuisance's predictions, beside the target, which is seen only in the rows `observed`."""

    value: Vector
    target: Vector
    observed: Mask | bool = True


class Representer(NamedTuple):
    """What bounds the bias from a confounder that was left out.

    With p the mean of minus the score's slope, the Riesz representer is `weight` / p, and its second moment
    is the mean of `square` over p^2.
    """

    residual: Vector
    weight: Vector
    square: Vector


class Weights(Protocol):
    """What multiplies each row's residual: inverse propensities, or paired or kernel balancing weights.

    They are a nuisance, which is fitted after the outcome's model. They hold no rows, so they travel cheaply.
    The defaults are those of weights that come from a model, and so hold in any part of the rows.
    """

    @property
    def is_balanced(self) -> bool:
        """Whether they were chosen to balance the rows as a whole."""
        return False

    @property
    def has_model(self) -> bool:
        """Whether they come from a model of the treatment, even if balancing then corrected them."""
        return not self.is_balanced

    @property
    def needs(self) -> Sequence[Nuisance]:
        """The nuisances to fit before the outcome's model, such as a propensity."""
        return []

    @property
    def learners(self) -> Mapping[str, Learner]:
        return {}

    def cross_fit(self, study: Study, split: Split) -> Split:
        return split

    def found_again(self, splits: Sequence[Split], part: str) -> list[Split]:
        """The repeats with weights for just their rows. `part` is for messages, as in " in the subset"."""
        return list(splits)

    def by_group(self, splits: Sequence[Split], group: Role, labels: Sequence[Label]) -> list[Split]:
        """The same, for each group on its own."""
        return list(splits)

    def findings(self, split: Split) -> Sequence[Finding]:
        """How the weights that `split` holds were found."""
        return []

    def used(self, block: Block) -> Mask:
        """The rows that trimming did not drop."""
        return np.ones(length(block), bool)


class ModelWeights(Weights):
    """Those of a score that needs nothing but its own predictions, such as a treatment's residual."""


class Scores(Protocol):
    """Functions of a block that holds out-of-fold predictions. They hold no rows, so they travel cheaply."""

    @abstractmethod
    def score(self, block: Block) -> LinearScore:
        """The joint score of all terms."""

    @abstractmethod
    def predictions(self, block: Block) -> dict[str, Prediction]:
        """By name, for the diagnostics."""

    def nuisance(self, block: Block) -> dict[str, Vector]:
        return {name: prediction.value for name, prediction in self.predictions(block).items()}

    @property
    def weights(self) -> Weights:
        return ModelWeights()


class HasPropensity(Scores, Protocol):
    """For overlap."""

    @abstractmethod
    def raw_propensity(self, block: Block, term: int) -> Vector: ...


class HasRepresenter(HasPropensity, Protocol):
    """For sensitivity to a confounder that was left out."""

    def term_score(self, block: Block, term: int) -> LinearScore:
        return self.score(block).term(term)

    @abstractmethod
    def representer(self, block: Block, term: int) -> Representer: ...


S_co = TypeVar("S_co", bound=Scores, covariant=True)


@dataclass(frozen=True)
class Repeat(Generic[S_co]):
    """One draw of the folds, with its predictions and its estimate."""

    split: Split
    scores: S_co
    influence: Influence
    solution: Solution

    def on(self, split: Split) -> Self:
        """With other columns in the same rows."""
        return replace(self, split=split, influence=replace(self.influence, rows=split.data.rows))

    def beside(self, other: Dataset) -> Self:
        """With the columns of `other`, which has the same rows. Its own weights are kept."""
        return self.on(self.split.beside(other))


def solve_repeats(
    repeats: Sequence[Repeat[S_co]], score: Callable[[S_co, Block], LinearScore], clusters: Clustering
) -> Solution:
    """Solve `score(scores, block)` in every repeat, and pool the solutions."""
    pool = rubins_rules if repeats[0].split.data.imputed else median_rule
    return pool([solve(x.split.data.rows, partial(score, x.scores), clusters) for x in repeats])
