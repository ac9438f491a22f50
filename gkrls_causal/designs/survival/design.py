"""Doubly robust scores for a censored time, by augmented inverse probability of censoring weights (IPCW).

Each row gets an outcome that censoring does not bias: a functional of its fitted survival curve, plus the
same functional of its residual curve. Its mean given the covariates and the arm is right if either the hazard
of the event or that of censoring is. From there on the scores are those of `dml_ate`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Array, Matrix
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length
from gkrls_causal.crossfit.arm_means import MEANS
from gkrls_causal.crossfit.driver import Report
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.ate.design import AverageEffect
from gkrls_causal.designs.survival import loops
from gkrls_causal.designs.survival.followup import check_follow_up
from gkrls_causal.designs.survival.grid import CurveFunctional, TimeGrid
from gkrls_causal.designs.survival.hazards import Hazard, fit_hazard
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inputs.dataset import Y
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import D
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import AIPWScores
from gkrls_causal.weights.arms import Target
from gkrls_causal.weights.options import WeightOptions

_RISK, _LOSS_RISK = Role("risk of the event"), Role("risk of censoring")
_EVENT_HAZARD, _LOSS_HAZARD = "event hazard", "censoring hazard"


@dataclass(frozen=True)
class Lifetimes:
    """One repeat's hazards. `floors` bound the chance of being uncensored, by arm and step."""

    grid: TimeGrid
    events: Hazard
    losses: Hazard
    floors: Matrix
    is_area: bool

    def read(self, functional: CurveFunctional, block: Block) -> tuple[Array, Matrix]:
        """Of each row's fitted curve in each arm, and of its residual curve."""
        events, arm, width = self.events, block[D].astype(np.int64), functional.columns.max() + 1
        fitted, residual = np.zeros((len(arm), len(events.rates), width)), np.zeros((len(arm), width))
        loops.read_curves(block[events.role], events.periods, events.rates, *functional, fitted)
        reached, failed, _ = self.grid.events(block)
        hazards = events.own(block, arm), self.losses.own(block, arm)
        loops.read_residuals(arm, reached, failed, *hazards, self.floors, *functional, residual)
        return fitted, residual

    def n_unfollowed(self, block: Block) -> int:
        """The rows that may well last to the horizon in some arm, and would hardly ever be seen to."""
        unseen = self.losses.remaining(block) < self.floors[:, -1]
        return int(np.sum((unseen & (self.events.remaining(block) > thresholds.SPENT_CURVE)).any(axis=1)))


def lifetimes_of(split: Split) -> Lifetimes:
    found: Lifetimes = split.kept[_RISK]
    return found


@dataclass(frozen=True)
class _IPCWOutcome:
    """The augmented IPCW outcome, as `Y`, and its means. It fits the hazards that it has `learners` for."""

    grid: TimeGrid
    is_area: bool
    learners: Mapping[str, Learner]

    def cross_fit(self, study: Study, split: Split) -> Split:
        grid, block = self.grid, split.data.rows.collect()
        lost = grid.losses(block)
        split, events = fit_hazard(study, split, grid.events(block), self.learners.get(_EVENT_HAZARD), _RISK)
        split, losses = fit_hazard(study, split, lost, self.learners.get(_LOSS_HAZARD), _LOSS_RISK)
        by_arm = [lost.hazard(block[WEIGHT] * (block[D] == arm)) for arm in range(len(losses.rates))]
        followed = np.cumprod(1 - np.array(by_arm), axis=1)
        floors = np.minimum(thresholds.LEAST_UNCENSORED, thresholds.LEAST_UNCENSORED_OF_ARM * followed)
        lifetimes = Lifetimes(grid, events, losses, floors, self.is_area)
        return split.assign(partial(self._columns, lifetimes)).keeping(_RISK, lifetimes)

    def _columns(self, lifetimes: Lifetimes, block: Block) -> Block:
        grid = self.grid
        functional = grid.area if self.is_area else grid.heights(np.array([grid.horizon]))[0]
        means, residual = (x[..., 0] for x in lifetimes.read(functional, block))
        return {MEANS: means, Y: means[np.arange(length(block)), block[D]] + residual}


@dataclass(frozen=True, kw_only=True)
class SurvivalEffect(AverageEffect[AIPWScores]):
    grid: TimeGrid
    is_area: bool

    def report(self, study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Report:
        follow_up, horizon = check_follow_up(study, self.grid, self.is_area), self.grid.horizon
        report = super().report(study, repeats)
        counts = follow_up.failed(horizon).sum(), follow_up.censored(horizon).sum()
        what = "restricted mean survival time up to" if self.is_area else "chance of surviving past"
        rows = f"By the horizon, {counted(counts[0], 'event')} and {counts[1]:,} censored."
        notes = [
            note(
                "Estimand", "horizon", f"The arms are compared by their {what} {horizon:g}.", horizon=horizon
            ),
            note("Rows", "follow_up", rows, n_events=counts[0], n_censored=counts[1]),
        ]
        if not study.data.schema.names:
            notes.append(note("Method", "no_covariates", "No covariates, so the curves are Kaplan-Meier's."))
        for name, count in zip((_EVENT_HAZARD, _LOSS_HAZARD), counts, strict=True):
            if count and name not in self.learners and study.data.schema.names:
                message = f"The {name} uses no covariates, since under {thresholds.FEW} rows inform it."
                notes.append(note("Method", "plain_hazard", message, hazard=name))
        if not self.grid.is_exact:
            n_steps = len(self.grid.times)
            notes.append(note("Method", "merged_times", f"Times merged into {n_steps:,} steps.", n=n_steps))
        return replace(report, findings=[*notes, self._report_positivity(study, repeats), *report.findings])

    def _report_positivity(self, study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> Finding | None:
        n = study.data.n
        count = int(np.median([x.split.data.rows.sum(lifetimes_of(x.split).n_unfollowed) for x in repeats]))
        floor = lifetimes_of(repeats[0].split).floors[:, -1].max()
        found = (
            f"{counted(count, 'row')} ({count / n:.1%}) would in some arm have a chance under {floor:.2g} of "
            "staying uncensored to the horizon, and the weights for censoring are bounded there."
        )
        if count >= thresholds.EXTRAPOLATED_SHARE * n:
            warn(
                "unfollowed_rows",
                f"{found} Almost nobody like them is followed that long, so their survival is extrapolated. "
                "Consider an earlier horizon. If a covariate such as the date of entry fixes the end of "
                "follow-up and confounds nothing, leave it out.",
                OverlapWarning,
                n=count,
            )
        return note("Method", "unfollowed_rows", found, n=count) if count else None

    def diagnose(self, study: Study, first: Repeat[AIPWScores]) -> None:
        # A restricted time has no long tail, so the advice to take its logarithm is switched off.
        super().diagnose(replace(study, outcome=study.outcome._replace(is_nonnegative=False)), first)


def plan_survival(
    weighting: WeightOptions,
    estimand: str,
    treated: Label | None,
    for_events: Learner,
    for_losses: Learner | None,
    horizon: float,
    is_area: bool,
    study: Study,
) -> SurvivalEffect:
    arms, block, adjusts = study.arms, study.data.rows.collect(), bool(study.data.schema.names)
    assert arms is not None
    grid = TimeGrid.of(block, horizon)
    for_events = for_events.for_target(True)
    # A logistic twin, since a Gaussian kernel would predict hazards below zero.
    for_events = for_events.for_probability() if for_events.kernel is not None else for_events
    for_losses = for_events.for_probability() if for_losses is None else for_losses.for_target(True)
    wanted = {
        _EVENT_HAZARD: (for_events, grid.events(block)),
        _LOSS_HAZARD: (for_losses, grid.losses(block)),
    }
    learners = {
        name: x for name, (x, risk_set) in wanted.items() if adjusts and risk_set.left.sum() >= thresholds.FEW
    }
    outcome = _IPCWOutcome(grid, is_area, learners)

    if weighting.balance_on and not adjusts:
        raise InputError('balancing="kbal" needs covariates to balance, and X is None. Pass them as X.')
    scores = AIPWScores(Y, weighting.plan(study, Target.of(study, estimand, treated), for_events))
    return SurvivalEffect([outcome], scores, grid=grid, is_area=is_area)
