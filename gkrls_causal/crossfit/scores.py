"""What a design must say about its predictions, and what more each kind of analysis needs."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, length
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.inference.clustering import Clustering
from gkrls_causal.inference.scores import LinearScore, Root, Solution, median_rule
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.dataset import Dataset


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


class HasTerms(Scores, Protocol):
    """For effects by group and projections."""

    @abstractmethod
    def term_score(self, block: Block, term: int) -> LinearScore:
        """The score of one term. Minus its slope is each row's share in the target population."""

    @property
    def is_balanced(self) -> bool:
        """Whether its weights were chosen to balance the whole sample, and so come from no model."""
        return False

    def used(self, block: Block) -> Mask:
        """The rows that trimming did not drop."""
        return np.ones(length(block), bool)


class HasRepresenter(HasTerms, Protocol):
    """For sensitivity to a confounder that was left out."""

    @abstractmethod
    def representer(self, block: Block, term: int) -> Representer: ...


class HasPropensity(Scores, Protocol):
    """For overlap."""

    @abstractmethod
    def raw_propensity(self, block: Block, term: int) -> Vector: ...


class HasResiduals(HasTerms, Protocol):
    """For tests of a ranking of effects."""

    @abstractmethod
    def residuals(self, block: Block) -> tuple[Vector, Vector]:
        """Of the outcome and of the treatment."""


class GroupScores(HasTerms, HasPropensity, Protocol):
    """For overlap, effects by group and projections."""


class AverageScores(HasRepresenter, GroupScores, Protocol):
    """For every analysis of an average effect."""


S_co = TypeVar("S_co", bound=Scores, covariant=True)


class Repeat(NamedTuple, Generic[S_co]):
    """One draw of the folds, with its predictions and its estimate."""

    split: Split
    scores: S_co
    solution: Solution

    def find_root(self) -> Root:
        """Which gives each row's influence. This makes a pass over the rows, so keep what it returns."""
        return Root.find(self.split.data.rows, self.scores.score)


def pool(
    repeats: Sequence[Repeat[S_co]],
    score: Callable[[S_co, Block], LinearScore],
    clusters: Clustering,
    reported: Matrix | None = None,
    tested: Matrix | None = None,
) -> Solution:
    """Solve `score(scores, block)` in every repeat, and pool the solutions."""
    return median_rule(
        [solve(x.split.data.rows, partial(score, x.scores), clusters, reported, tested) for x in repeats]
    )


def joined(repeats: Sequence[Repeat[S_co]], other: Dataset) -> list[Repeat[S_co]]:
    """The repeats with the columns of `other`, which has the same rows. Their own weights are kept."""
    further = []
    for each in repeats:
        data = each.split.data
        rows = other.rows.join(data.rows)
        if other.in_memory:
            rows = MemoryRows(rows.collect() | data.rows.collect([WEIGHT]))
        further.append(each._replace(split=replace(each.split, data=replace(data, rows=rows))))
    return further
