"""The one driver: it reads a call, draws the folds, cross-fits, solves, checks and writes the footer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.progress import progress
from gkrls_causal.compute.threads import distribute, on_backend, threads
from gkrls_causal.crossfit import diagnostics as hazards
from gkrls_causal.crossfit import fit_scores as diagnostics
from gkrls_causal.crossfit.balancing import NOT_REBALANCED
from gkrls_causal.crossfit.checks.counts import nested_factors
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.options import Call, Options
from gkrls_causal.crossfit.reading import read_study
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.study import SHARED_TUNING, Study
from gkrls_causal.findings.records import merged, recorded_warnings, warn
from gkrls_causal.inference.scores import Solution
from gkrls_causal.inference.variance import solve
from gkrls_causal.inputs.options import check_jobs, listing
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import describe
from gkrls_causal.results.estimates import Estimates

S = TypeVar("S", bound=Scores)
Planned = TypeVar("Planned", bound=Study)
Result = TypeVar("Result", bound=Estimates)


@dataclass(frozen=True)
class Report:
    """What a design says about its finished fit."""

    title: str
    terms: Sequence[str]
    estimand: str
    """The footer's first sentence, which whatever is derived from the result repeats."""
    notes: Sequence[str] = ()
    grid: Mapping[str, Sequence[float]] = field(default_factory=dict)
    most_df: float = np.inf
    n_dropped: int = 0


class CausalDesign(ABC, Generic[S]):
    """An estimator: its nuisances, its score, and the words for its result."""

    @property
    @abstractmethod
    def nuisances(self) -> Sequence[Nuisance]:
        """In the order in which they are cross-fitted."""

    @abstractmethod
    def scores(self, study: Study, split: Split) -> S:
        """Given one repeat's rows, which hold every nuisance."""

    @abstractmethod
    def report(self, study: Study, repeats: Sequence[Repeat[S]]) -> Report:
        """This is also where a design gives its own warnings."""

    def report_again(self, study: Study, repeats: Sequence[Repeat[S]]) -> Report:
        """The report for another estimand or a subset, which is of the estimate alone."""
        return self.report(study, repeats)

    @property
    def reported(self) -> Matrix | None:
        """The combinations of the score's root that make a curve, if they are not the root itself."""
        return None

    @property
    def learners(self) -> Mapping[str, Learner]:
        """For the footer, by what each fits."""
        return {what: x for nuisance in self.nuisances for what, x in nuisance.learners.items()}

    def solution(self, study: Study, split: Split, scores: S) -> Solution:
        """The score's root with the solver's variance, unless the design knows a better one."""
        return solve(split.data.rows, scores.score, study.clusters, self.reported)

    def warn_of_hazards(self, study: Study, first: Repeat[S]) -> None:
        hazards.warn_of_poor_nuisances(study, first)
        hazards.warn_of_dominance(study, first, self.reported)


@dataclass(frozen=True)
class CrossFit(Generic[S]):
    """A finished fit. `notes` is the footer, but for the estimand and for what concerns the variance."""

    design: CausalDesign[S]
    study: Study
    repeats: Sequence[Repeat[S]]
    report: Report
    notes: Sequence[str]
    target_warnings: Sequence[str] = ()
    """The warnings that need not hold for another estimand, or for a subset."""

    def capped(self, solution: Solution) -> Solution:
        return replace(solution, df=np.minimum(solution.df, self.report.most_df))


def run(
    call: Call,
    options: Options,
    plan: Callable[[Study], CausalDesign[S]],
    result: Callable[[CrossFit[S]], Result],
) -> Result:
    """Read the `call`, fit the design that `plan` makes for it, and give a `result` with its warnings."""
    return run_study(partial(read_study, call, options), options.n_jobs, plan, result)


def run_study(
    read: Callable[[], Planned],
    n_jobs: int | None,
    plan: Callable[[Planned], CausalDesign[S]],
    result: Callable[[CrossFit[S]], Result],
) -> Result:
    """`run`, for a design that has a reader of its own."""
    with threads(check_jobs(n_jobs)), recorded_warnings() as raised:
        study = read()
        found = result(cross_fit_study(plan(study), study))
    return replace(found, findings=merged(raised, found.findings))


def cross_fit_study(design: CausalDesign[S], study: Study) -> CrossFit[S]:
    task, numbers = partial(_repeat, design, study), range(study.n_repeats)
    with threads(study.n_jobs):
        if study.data.in_memory and on_backend():
            repeats = distribute(task, numbers, "repeats")
        else:
            # One after another, since the folds within each already fill the threads.
            repeats = list(progress(map(task, numbers), study.n_repeats, "repeats"))
        return _finished(design, study, repeats)


def solved_again(design: CausalDesign[S], study: Study, splits: Sequence[Split]) -> CrossFit[S]:
    """The fit of a design whose nuisances the `splits` already hold."""
    return _finished(design, study, [_solved(design, study, split) for split in splits])


def _finished(design: CausalDesign[S], study: Study, repeats: Sequence[Repeat[S]]) -> CrossFit[S]:
    with recorded_warnings() as raised:
        report = design.report(study, repeats)
        design.warn_of_hazards(study, repeats[0])
    learners, first = design.learners, repeats[0].split
    shared = study.share_tuning is None and any(x.is_default for x in learners.values())
    notes = [
        *report.notes,
        *[describe(learners)] * bool(learners),
        *first.notes,
        *(first.ratios.notes if first.ratios else ()),
        *study.notes,
        *[SHARED_TUNING] * shared,
        *diagnostics.stability_notes(repeats),
    ]
    if study.n_fitted:
        estimand = f"{report.estimand} It is for a subset of {study.data.n:,} rows."
        report = replace(report, title=f"{report.title}, in a subset", estimand=estimand)
        notes += [NOT_REBALANCED] * bool(first.ratios and not first.balancing)
    raised += [warning for x in repeats if x.split.ratios for warning in x.split.ratios.warnings]
    return CrossFit(design, study, repeats, report, notes, raised)


def _repeat(design: CausalDesign[S], study: Study, number: int) -> Repeat[S]:
    split = study.split(number)
    if number == 0:
        _warn_of_lost_effects(study, split)
    for nuisance in design.nuisances:
        split = nuisance.cross_fit(study, split)
    return _solved(design, study, split)


def _solved(design: CausalDesign[S], study: Study, split: Split) -> Repeat[S]:
    scores = design.scores(study, split)
    return Repeat(split, scores, design.solution(study, split, scores))


def _warn_of_lost_effects(study: Study, split: Split) -> None:
    """Covariates that look like fixed effects of the clusters, and do not act as such."""
    if study.held_together and not study.copies and (nested := nested_factors(split)):
        warn(
            "untyped",
            f"No level of {listing(nested)} is in more than one fold, because the folds hold whole clusters. "
            + study.unseen_levels,
        )
    schema, titles = study.data.schema, {study.data.titles.get(role) for role in study.clusters.roles}
    if numbered := [name for name in schema.names if name in titles and name not in schema.levels]:
        warn(
            "untyped",
            f"The clusters' labels, {listing(numbered)}, are among the covariates as numbers, which removes "
            "a smooth trend in them but no effect of each cluster. For fixed effects, make the column "
            "categorical and pass split_clusters=True.",
        )
