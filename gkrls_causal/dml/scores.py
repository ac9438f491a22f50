"""One repeat of cross-fitting, and what every estimator must say about its predictions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gkrls_causal.arrays import Mask, Matrix, Vector
from gkrls_causal.compute.backends import distribute, on_backend
from gkrls_causal.compute.progress import progress
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows
from gkrls_causal.dml.checks.counts import nested_factors
from gkrls_causal.dml.crossfit import CrossFitter
from gkrls_causal.dml.folds import Split
from gkrls_causal.dml.solver.clustering import Clustering
from gkrls_causal.dml.solver.score import LinearScore, Solution, median_rule
from gkrls_causal.dml.solver.solve import solve
from gkrls_causal.dml.study import Study
from gkrls_causal.exceptions import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import listing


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


class Scores(ABC):
    """Functions of a block that holds out-of-fold predictions. They hold no rows, so they travel cheaply."""

    @abstractmethod
    def score(self, block: Block) -> LinearScore:
        """The joint score of all terms."""

    @abstractmethod
    def term_score(self, block: Block, term: int) -> LinearScore:
        """The score of one term. Minus its slope is each row's share in the target population."""

    @abstractmethod
    def representer(self, block: Block, term: int) -> Representer: ...

    @abstractmethod
    def predictions(self, block: Block) -> dict[str, Prediction]: ...

    def nuisance(self, block: Block) -> dict[str, Vector]:
        return {name: prediction.value for name, prediction in self.predictions(block).items()}


class Repeat(NamedTuple):
    split: Split
    scores: Any
    solution: Solution
    notes: tuple[str, ...] = ()


def fitter(study: Study, learner: Any) -> CrossFitter:
    return CrossFitter(learner, study.share_tuning)


def run_repeats(study: Study, estimate: Callable[[Study, Split], Repeat]) -> tuple[Repeat, ...]:
    task, numbers = partial(_run_repeat, study, estimate), range(study.n_repeats)
    if study.data.in_memory and on_backend():
        return tuple(distribute(task, numbers, "repeats"))
    # One after another, since the folds within each already fill the threads.
    return tuple(progress(map(task, numbers), study.n_repeats, "repeats"))


def _run_repeat(study: Study, estimate: Callable[[Study, Split], Repeat], number: int) -> Repeat:
    split = study.split(number)
    if number == 0 and study.held_together and not study.copies and (nested := nested_factors(split)):
        warn(
            f"No level of {listing(nested)} is in more than one fold, because the folds hold whole clusters. "
            "Held-out rows get no effect of their own level, so confounding at that level is not removed. If "
            "the treatment varies within clusters, pass split_clusters=True."
        )
    if number == 0 and (numbered := _clusters_as_numbers(study)):
        warn(
            f"The clusters' labels, {listing(numbered)}, are among the covariates as numbers, which removes "
            "a smooth trend in them but no effect of each cluster. For fixed effects, make the column "
            "categorical and pass split_clusters=True."
        )
    return estimate(study, split)


def _clusters_as_numbers(study: Study) -> list[str]:
    schema, titles = study.data.schema, {study.data.titles.get(role) for role in study.clusters.roles}
    return [name for name in schema.names if name in titles and name not in schema.levels]


def pool(
    repeats: Sequence[Repeat],
    score: Callable[[Any, Block], LinearScore],
    clusters: Clustering,
    reported: Matrix | None = None,
    tested: Matrix | None = None,
) -> Solution:
    """Solve `score(scores, block)` in every repeat, and pool the solutions."""
    return median_rule(
        [solve(x.split.data.rows, partial(score, x.scores), clusters, reported, tested) for x in repeats]
    )


def joined(repeats: Sequence[Repeat], other: Dataset) -> list[Repeat]:
    """The repeats with the columns of `other`, which has the same rows. Their own weights are kept."""
    further = []
    for each in repeats:
        data = each.split.data
        rows = other.rows.join(data.rows)
        if other.in_memory:
            rows = MemoryRows(rows.collect() | data.rows.collect([WEIGHT]))
        further.append(each._replace(split=replace(each.split, data=replace(data, rows=rows))))
    return further
