"""The one driver: it reads a call, draws the folds, cross-fits, solves, checks and reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from gkrls_causal.arrays import Matrix
from gkrls_causal.compute.progress import progress
from gkrls_causal.compute.sharing import SharedPasses
from gkrls_causal.compute.threads import distribute, on_backend, threads
from gkrls_causal.crossfit import diagnostics
from gkrls_causal.crossfit.fit_scores import stability_note
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance, serves_imputations
from gkrls_causal.crossfit.options import Call, Options
from gkrls_causal.crossfit.reading import read_study
from gkrls_causal.crossfit.scores import Repeat, Scores
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.crossfit.study import Study
from gkrls_causal.findings.records import (
    Finding,
    merged,
    note,
    once_for_each_code,
    recorded_warnings,
    warnings_among,
)
from gkrls_causal.inference.influence import Influence, VarianceRule
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import variance
from gkrls_causal.inputs.options import check_jobs
from gkrls_causal.learners.base import Learner
from gkrls_causal.learners.choice import describe
from gkrls_causal.results.estimates import Estimates

S = TypeVar("S", bound=Scores)
Planned = TypeVar("Planned", bound=Study)
Result = TypeVar("Result", bound=Estimates)

_SHARED_TUNING = note("Method", "shared_tuning", "The folds share their tuning.")


@dataclass(frozen=True)
class Report:
    """What a design says about its finished fit."""

    title: str
    terms: Sequence[str]
    estimand: str
    """A sentence, which whatever is derived from the result repeats."""
    findings: Sequence[Finding | None] = ()
    grid: Mapping[str, Sequence[float]] = field(default_factory=dict)
    most_df: float = np.inf
    n_dropped: int = 0
    limits: tuple[float, float] | None = None
    """The range of the estimates, if they are risks."""
    whose: str = ""
    """The clause of `estimand` that names an arm as the population, if one is."""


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

    @property
    def reported(self) -> Matrix | None:
        """The combinations of the score's root that make a curve, if they are not the root itself."""
        return None

    @property
    def learners(self) -> Mapping[str, Learner]:
        """For the summary, by what each fits."""
        return {what: x for nuisance in self.nuisances for what, x in nuisance.learners.items()}

    def within_levels(self, study: Study, split: Split) -> Split:
        """The rows once the effects of `study.groups` are removed, if no nuisance has seen to that."""
        return split

    def influence(self, study: Study, split: Split, scores: S) -> Influence:
        return Influence.of(split.data.rows, scores.score, study.clusters, self.reported)

    def variance(self, study: Study, split: Split, scores: S) -> VarianceRule:
        """The rule that `vcov` chose, unless the design knows a better one."""
        return variance

    def diagnose(self, study: Study, first: Repeat[S]) -> None:
        """Warn of whatever any design can have wrong with it."""
        diagnostics.warn_of_poor_nuisances(study, first)
        diagnostics.warn_of_dominance(study, first, is_curve=self.reported is not None)


@dataclass(frozen=True)
class CrossFit(Generic[S]):
    """A finished fit. Its `findings` leave out the estimand, and what concerns the variance."""

    design: CausalDesign[S]
    study: Study
    repeats: Sequence[Repeat[S]]
    report: Report
    findings: Sequence[Finding]

    @property
    def estimand(self) -> Finding:
        return note("Estimand", "estimand", self.report.estimand)

    @property
    def population(self) -> Finding:
        """In place of the estimand, under a table of the arms' own means."""
        title, whose = self.report.title, self.report.whose
        return note("Estimand", "estimand", f"The population is that of the fit {title!r}{whose}.")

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
        with SharedPasses():
            study = read()
        found = result(fit_study(plan, study))
    return replace(found, findings=merged(raised, found.findings))


def fit_study(
    plan: Callable[[Planned], CausalDesign[S]], study: Planned, shared: SharedFits | None = None
) -> CrossFit[S]:
    """Each imputation gets a design of its own, since a plan may look at the covariates.

    `shared` has the models of any other outcomes.
    """
    study = study.with_imputations()
    first = study.completed(0)
    return _cross_fitted(plan(first), study, first, plan, shared)


def cross_fit_study(design: CausalDesign[S], study: Study) -> CrossFit[S]:
    return _cross_fitted(design, study, study.completed(0), lambda _: design)


def _cross_fitted(
    design: CausalDesign[S],
    study: Planned,
    first: Planned,
    plan: Callable[[Planned], CausalDesign[S]],
    of_outcomes: SharedFits | None = None,
) -> CrossFit[S]:
    """`first` is the study with its first imputation, for which the `design` was made."""
    shared, numbers = _shared_fits(design, study), range(study.n_repeats)
    is_spread = study.data.in_memory and on_backend() and not shared

    def split_of(own: Study, number: int) -> Split:
        if not shared:
            # Each outcome has imputations of its own, and other processes cannot hand their models on.
            is_alone = study.imputations or (is_spread and study.n_repeats > 1)
            return replace(own.split(number), shared=None if is_alone else of_outcomes)
        turn, position = divmod(number, len(shared))
        return replace(own.split(position), shared=shared[position].at(turn))

    def task(number: int) -> Repeat[S]:
        if not (number and study.imputations):
            return _repeat(design, first, split_of(first, number))
        return _repeat(plan(own := study.completed(number)), own, split_of(own, number))

    with threads(study.n_jobs), once_for_each_code(study.imputations is not None):
        if is_spread:
            repeats = distribute(task, numbers, "repeats")
        else:
            # One after another, since the folds within each already fill the threads.
            repeats = list(progress(map(task, numbers), study.n_repeats, "repeats"))
    with threads(study.n_jobs):
        return _finished(design, study, repeats)


def _shared_fits(design: CausalDesign[S], study: Study) -> list[SharedFits]:
    """One for each set of folds, if there are imputations and they can share any models."""
    shares = any(serves_imputations(x, study.share_tuning) for x in design.learners.values())
    if not (study.imputations and study.shares_fits and shares):
        return []
    return [SharedFits() for _ in range(study.imputations.n_splits)]


def solved_again(design: CausalDesign[S], study: Study, splits: Sequence[Split]) -> CrossFit[S]:
    """The fit of a design whose nuisances the `splits` already hold."""
    return _finished(design, study, [_solved(design, study, split) for split in splits])


def _finished(design: CausalDesign[S], study: Study, repeats: Sequence[Repeat[S]]) -> CrossFit[S]:
    with recorded_warnings() as raised:
        report = design.report(study, repeats)
        design.diagnose(study, repeats[0])
    if study.n_fitted:
        estimand = f"{report.estimand} It is for a subset of {study.data.n:,} rows."
        report = replace(report, title=f"{report.title}, in a subset", estimand=estimand)
    first, learners = repeats[0], design.learners
    shared = any(map(study.shares_tuning, learners.values()))
    findings = merged(
        raised,
        [describe(learners) if study.data.schema.names else None],
        study.findings,
        report.findings,
        first.split.findings,
        first.scores.weights.findings(first.split),
        *(warnings_among(x.scores.weights.findings(x.split)) for x in repeats),
        [_SHARED_TUNING if shared and study.data.schema.names else None, stability_note(repeats)],
    )
    return CrossFit(design, study, repeats, report, findings)


def _repeat(design: CausalDesign[S], study: Study, split: Split) -> Repeat[S]:
    for nuisance in design.nuisances:
        split = nuisance.cross_fit(study, split)
    return _solved(design, study, replace(split, models={}))


def _solved(design: CausalDesign[S], study: Study, split: Split) -> Repeat[S]:
    split = design.within_levels(study, split) if study.groups else split
    scores = design.scores(study, split)
    influence = design.influence(study, split, scores)
    rule = study.clusters.rule or design.variance(study, split, scores)
    return Repeat(replace(split, shared=None), scores, influence, rule(influence))
