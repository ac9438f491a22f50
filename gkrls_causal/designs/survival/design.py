"""Doubly robust scores for a censored time, by augmented inverse probability of censoring weights (IPCW).

Each row gets an outcome that censoring does not bias: a functional of its fitted cumulative incidence, plus
the same functional of its residual curve. Its mean given the covariates and the arm is right if either the
hazards of the events or those of censoring and entry are. From there on the scores are those of `dml_ate`.

Late entry hides those who had an event first, so the rows are also weighted to stand for all who started.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import WEIGHT, Block, MemoryRows, Role, length
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.driver import Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.design import AverageEffect
from gkrls_causal.designs.survival.followup import FollowUp, check_follow_up
from gkrls_causal.designs.survival.grid import COMPETING, ENTRY, CurveFunctional, RiskSet, TimeGrid
from gkrls_causal.designs.survival.hazards import fit_hazard, with_frailties
from gkrls_causal.designs.survival.lifetimes import (
    EXTRAPOLATED,
    LASTING,
    LIFETIMES,
    PEOPLE,
    Lifetimes,
    Observation,
    lifetimes_of,
)
from gkrls_causal.designs.survival.reading import Question
from gkrls_causal.designs.survival.targets import Measure
from gkrls_causal.designs.survival.thin import allowing_for_thin
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, note, warn
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import Riesz, Target
from gkrls_causal.weights.balancing import ArmBalancing
from gkrls_causal.weights.options import WeightOptions

_EVENT_HAZARD, _RIVAL_HAZARD = Role("event hazard"), Role("competing hazard")
_LOSS_HAZARD, _ENTRY_HAZARD = Role("censoring hazard"), Role("entry hazard")
_OBSERVATION, _SAMPLING_WEIGHT = Role("observation"), Role("weight as it was given")


def _risk_sets(grid: TimeGrid, block: Block) -> dict[Role, RiskSet]:
    entries = grid.entries(block)
    if not entries.left.any():
        nowhere = np.zeros(length(block), np.int64)
        entries = RiskSet(nowhere, nowhere, entries.left, 0)
    return {
        _EVENT_HAZARD: grid.events(block),
        _RIVAL_HAZARD: grid.competing(block),
        _LOSS_HAZARD: grid.losses(block),
        _ENTRY_HAZARD: entries,
    }


def _with(split: Split, columns: Block) -> Split:
    return replace(split, data=replace(split.data, rows=MemoryRows(split.data.rows.collect() | columns)))


def _weighted(split: Split, weight: Vector) -> Split:
    split = _with(split, {WEIGHT: weight / weight.mean()})
    return replace(split, data=replace(split.data, weighted=True))


@dataclass(frozen=True)
class _Observed:
    """The hazards of censoring and of entry, with covariates where it has `learners` for them."""

    grid: TimeGrid
    learners: Mapping[str, Learner]

    def cross_fit(self, study: Study, split: Split) -> Split:
        sets, hazards = _risk_sets(self.grid, split.data.rows.collect()), []
        for role in (_LOSS_HAZARD, _ENTRY_HAZARD):
            split, found = fit_hazard(study, split, sets[role], self.learners.get(role.name), role)
            if role.name in self.learners:
                split, found = with_frailties(study, split, sets[role], found)
            hazards.append(found)
        block = split.data.rows.collect()
        observation = Observation.of(self.grid, hazards[0], hazards[1], block)
        split = split.keeping(_OBSERVATION, observation)
        if not observation.is_late:
            return split
        # For the propensity. It stands in for the hazards of the events, so it must not depend on them.
        split = _with(split, {_SAMPLING_WEIGHT: block[WEIGHT]})
        return _weighted(split, block[WEIGHT] * observation.multiples(block))


@dataclass(frozen=True)
class _IPCWOutcome:
    """The augmented IPCW outcome, as `Y`, and its means. It fits the hazards of the events."""

    measure: Measure
    learners: Mapping[str, Learner]

    def cross_fit(self, study: Study, split: Split) -> Split:
        observation: Observation = split.kept[_OBSERVATION]
        block = split.data.rows.collect()
        if observation.is_late:
            split = _with(split, {WEIGHT: block[_SAMPLING_WEIGHT]})
            split = replace(split, data=replace(split.data, weighted=study.data.weighted))
        sets, learned, hazards = _risk_sets(observation.grid, block), [], []
        for role in (_EVENT_HAZARD, _RIVAL_HAZARD):
            split, found = fit_hazard(study, split, sets[role], self.learners.get(role.name), role)
            learned.append(found)
            if role.name in self.learners:
                split, found = with_frailties(study, split, sets[role], found)
            hazards.append(found)
        held_out = (learned[0], learned[1]) if split.data.hidden else None
        lifetimes = Lifetimes(observation, hazards[0], hazards[1], self.measure, held_out)
        if observation.is_late:
            # Weights that depend on the covariates and the arm alone can be balanced, and are never negative.
            people, lasting = lifetimes.entrants(split.data.rows.collect())
            split = _with(split, {LASTING: lasting, PEOPLE: people * lasting})
            split = _weighted(split, block[_SAMPLING_WEIGHT] / lasting)
        grid = lifetimes.grid
        functional = grid.area if self.measure.is_area else grid.heights(np.array([grid.horizon]))[0]
        if split.data.schema.names:
            split = split.assign(
                lambda block: {EXTRAPOLATED: lifetimes.extrapolated(functional, block)[..., 0]}
            )
            errors = split.data.rows.collect([EXTRAPOLATED])[EXTRAPOLATED]
            lifetimes = replace(lifetimes, extrapolates=bool(errors.any()))
        return split.assign(partial(self._columns, lifetimes, functional)).keeping(LIFETIMES, lifetimes)

    def _columns(self, lifetimes: Lifetimes, functional: CurveFunctional, block: Block) -> Block:
        means, residual = (x[..., 0] for x in lifetimes.read(functional, block))
        return {MEANS: means, Y: means[np.arange(length(block)), block[D]] + residual}


@dataclass(frozen=True)
class _EntrantScores(AIPWScores):
    """A row's share in the target is corrected for the error of its weight."""

    def _uncorrected(self, block: Block) -> Riesz:
        share, weight = super()._uncorrected(block)
        return share * block[PEOPLE], weight


@dataclass(frozen=True, kw_only=True)
class SurvivalEffect(AverageEffect[AIPWScores]):
    observed: _Observed
    measure: Measure

    @property
    def nuisances(self) -> Sequence[Nuisance]:
        needs, *rest = self.plain.weights.needs, *self.fitted, self.plain.weights
        is_late = isinstance(self.plain, _EntrantScores)
        return [self.observed, *needs, *rest] if is_late else [*needs, self.observed, *rest]

    @property
    def learners(self) -> Mapping[str, Learner]:
        found, last = super().learners, self.observed.learners
        return {name: found[name] for name in sorted(found, key=last.__contains__)}

    def scores(self, study: Study, split: Split) -> AIPWScores:
        return allowing_for_thin(super().scores(study, split), study, lifetimes_of(split))

    def report(self, study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Report:
        grid, report = self.observed.grid, super().report(study, repeats)
        follow_up, horizon = check_follow_up(study, grid, self.measure.is_area), grid.horizon
        compared = f"The arms are compared by their {self.measure.words} {horizon:g}."
        notes = [note("Estimand", "horizon", compared, horizon=horizon), *_counts(study, follow_up, horizon)]
        if not (study.data.schema.names or study.is_blocked):
            whose = "Aalen-Johansen's" if COMPETING in study.data.titles else "Kaplan-Meier's"
            notes.append(note("Method", "no_covariates", f"No covariates, so the curves are {whose}."))
        for role, risk_set in _risk_sets(grid, study.data.rows.collect()).items():
            if risk_set.left.any() and (name := role.name) not in self.learners and study.data.schema.names:
                message = f"The {name} uses no covariates, since under {thresholds.FEW} rows inform it."
                notes.append(note("Method", "plain_hazard", message, hazard=name))
        if not grid.is_exact:
            n_steps = len(grid.times)
            notes.append(note("Method", "merged_times", f"Times merged into {n_steps:,} steps.", n=n_steps))
        return replace(report, findings=[*notes, self._report_positivity(study, repeats), *report.findings])

    def _report_positivity(self, study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Finding | None:
        n, observation = study.data.n, lifetimes_of(repeats[0].split).observation
        count = int(np.median([x.split.data.rows.sum(lifetimes_of(x.split).n_unfollowed) for x in repeats]))
        rows = f"{counted(count, 'row')} ({count / n:.1%}) would in some arm"
        if observation.is_late:
            found = f"{rows} hardly ever be observed during part of the time, and the weights are bounded."
            advice = (
                "Their survival in that part is extrapolated, and the interval is widened for that. Consider "
                "an earlier horizon or a later origin. If a covariate fixes the entry or the end of "
                "follow-up and confounds nothing, leave it out."
            )
        else:
            found = (
                f"{rows} have a chance under {observation.floors[:, -1].max():.2g} of staying uncensored to "
                "the horizon, and the weights for censoring are bounded there."
            )
            advice = (
                "Almost nobody like them is followed that long, so their survival is extrapolated, and the "
                "interval is widened for that. Consider an earlier horizon. If a covariate such as the date "
                "of entry fixes the end of follow-up and confounds nothing, leave it out."
            )
        if count >= thresholds.EXTRAPOLATED_SHARE * n:
            warn("unfollowed_rows", f"{found} {advice}", OverlapWarning, n=count)
        return note("Method", "unfollowed_rows", found, n=count) if count else None

    def diagnose(self, study: Study, first: Repeat[AIPWScores]) -> None:
        # A restricted time has no long tail, so the advice to take its logarithm is switched off.
        super().diagnose(replace(study, outcome=study.outcome._replace(is_nonnegative=False)), first)


def _counts(study: Study, follow_up: FollowUp, horizon: float) -> list[Finding]:
    n_events, n_censored = follow_up.failed(horizon).sum(), follow_up.censored(horizon).sum()
    n_competing = follow_up.competed(horizon).sum()
    others = f", {n_competing:,} competing" if COMPETING in study.data.titles else ""
    message = f"By the horizon, {counted(n_events, 'event')}{others} and {n_censored:,} censored."
    notes = [note("Rows", "follow_up", message, n_events=n_events, n_censored=n_censored)]
    if ENTRY in study.data.titles and (n_late := sum(int(np.sum(x > 0)) for x in follow_up.entries)):
        since = f"at the first entry, {follow_up.origin:.4g}" if follow_up.origin else "at time 0"
        message = f"It is for all who were at risk {since}, including those whose event came before entry."
        notes.append(caveat("Estimand", "late_entry", message, origin=follow_up.origin))
        notes.append(note("Rows", "entered_late", f"{counted(n_late, 'row')} entered late.", n_rows=n_late))
    return notes


def plan_survival(
    weighting: WeightOptions,
    estimand: str,
    treated: Label | None,
    for_events: Learner,
    for_losses: Learner | None,
    question: Question,
    study: Study,
) -> SurvivalEffect:
    block, adjusts = study.data.rows.collect(), bool(study.data.schema.names)
    grid, measure = TimeGrid.of(block, question.horizon), question.measure(study.data)
    for_events = for_events.for_target(True)
    # A logistic twin, since a Gaussian kernel would predict hazards below zero.
    for_events = for_events.for_probability() if for_events.kernel is not None else for_events
    for_losses = for_events.for_probability() if for_losses is None else for_losses.for_target(True)
    sets = _risk_sets(grid, block)

    def informed(learner: Learner, *roles: Role) -> dict[str, Learner]:
        return {x.name: learner for x in roles if adjusts and sets[x].left.sum() >= thresholds.FEW}

    observed = _Observed(grid, informed(for_losses, _LOSS_HAZARD, _ENTRY_HAZARD))
    outcome = _IPCWOutcome(measure, informed(for_events, _EVENT_HAZARD, _RIVAL_HAZARD))
    if weighting.balance_on and not adjusts:
        raise InputError('balancing="kbal" needs covariates to balance, and X is None. Pass them as X.')
    is_late = sets[_ENTRY_HAZARD].left.any()
    if is_late and study.is_blocked:
        raise InputError(
            "blocks takes each arm's chance from its share of the rows, and with late entry some rows are "
            "missing. Put the blocks in X, and pass the known chances as propensity=."
        )
    weights = weighting.plan(study, Target.of(study, estimand, treated), for_events, outcomes={Y: MEANS})
    if isinstance(weights, ArmBalancing) and is_late:
        # They must wait for the weights that undo late entry.
        weights = replace(weights, found=None)
    scores = (_EntrantScores if is_late else AIPWScores)(Y, weights)
    return SurvivalEffect([outcome], scores, observed=observed, measure=measure)
