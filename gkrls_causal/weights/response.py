"""The chance that an outcome is seen, given the covariates and the arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.compute.rows import WEIGHT, Block, Role
from gkrls_causal.crossfit.arm_means import ArmMeans
from gkrls_causal.crossfit.checks.missing_outcomes import RESPONDED
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.crossfit.nuisances import Nuisance
from gkrls_causal.crossfit.scores import Repeat
from gkrls_causal.crossfit.study import Study
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.learners.base import Learner
from gkrls_causal.weights.aipw import RESPONSE, AIPWScores
from gkrls_causal.weights.allowance import Allowance

S = TypeVar("S", bound=AIPWScores)


class _Chances(ArmMeans):
    """`RESPONSE`, with a word on the arms that got no model."""

    def cross_fit(self, study: Study, split: Split) -> Split:
        assert study.arms is not None
        rates = [study.arms.labels[arm] for arm, rate in self.fixed.items() if rate < 1]
        message = (
            f"With {study.arms.title} = {listing(rates)}, under {thresholds.FEW} outcomes are missing or "
            f"under {thresholds.FEW} are known, so the chance of response is the arm's rate."
        )
        return (
            super()
            .cross_fit(study, split)
            .noting(note("Method", "response_rate", message) if rates else None)
        )


@dataclass(frozen=True)
class DropOut:
    """The checked options on missing outcomes."""

    adjusts: bool = False
    learner: Learner | None = None

    @classmethod
    def read(cls, missing_outcome: str | None, learner: Learner | None) -> "DropOut":
        if missing_outcome is not None and (
            not isinstance(missing_outcome, str) or missing_outcome != "adjust"
        ):
            raise InputError(
                f'missing_outcome must be "adjust" or None; got {missing_outcome!r}. To leave those rows '
                'out, pass missing="drop".'
            )
        if learner is not None and missing_outcome is None:
            raise InputError('response_learner needs missing_outcome="adjust".')
        return cls(missing_outcome is not None, learner)

    def plan(self, study: Study, for_outcome: Learner) -> tuple[list[Nuisance], Vector | None]:
        """The model of response and each arm's rate, if any outcome is missing."""
        if not study.has_missing_outcomes:
            return [], None
        counts, weights = _by_arm(study)
        rates = weights[:, 1] / weights.sum(axis=1)
        fixed = {arm: float(rates[arm]) for arm, row in enumerate(counts) if row.min() < thresholds.FEW}
        learner = for_outcome.for_probability() if self.learner is None else self.learner.for_target(True)
        name = "response" if len(fixed) < len(rates) else None
        return [_Chances(RESPONDED, learner, RESPONSE, name, fixed)], rates


def _by_arm(study: Study) -> tuple[Matrix, Matrix]:
    """The rows, and their weights, without and with an outcome."""
    assert study.arms is not None
    return study.data.rows.sum(partial(_tally, study.arms.role, len(study.arms)))


def _tally(arm: Role, n_arms: int, block: Block) -> tuple[Matrix, Matrix]:
    cell = 2 * block[arm].astype(int) + block[RESPONDED]
    counts, weights = (np.bincount(cell, w, 2 * n_arms).reshape(-1, 2) for w in (None, block[WEIGHT]))
    return counts, weights


def allowing_for_response(study: Study, split: Split, scores: S) -> S:
    """Where few responded, with the bias that is left. The pairing's prior knows only of treatment."""
    allowance = Allowance.plan(study, scores.outcome, scores.means)
    if scores.response_rates is None or allowance is None:
        return scores

    def sums(block: Block) -> tuple[Vector, Vector]:
        share = scores.riesz(block)[0]
        shares = np.column_stack([share * scores.seldom_responds(block), share])
        return np.count_nonzero(shares, axis=0), block[WEIGHT] @ shares

    (n_small, n_target), (small, target) = split.data.rows.sum(sums)
    if not small or n_small < thresholds.EXTRAPOLATED_SHARE * n_target:
        return scores
    deviations = allowance.deviations(split.data, scores.arms, range(len(scores.arms)), scores.riesz)
    return replace(scores, unanswered=deviations * target / small)


def report_response(study: Study, repeats: Sequence[Repeat[AIPWScores]]) -> list[Finding]:
    """Warn of small chances of response. Returns what was missing and what was done."""
    scores = repeats[0].scores
    if scores.response_rates is None:
        return []
    counts, arms = _by_arm(study)[0], scores.arms
    small = scores.small_response
    tallies = [x.split.data.rows.sum(partial(_count_small, x.scores, small)) for x in repeats]
    n_clipped, n_target, n_small, *by_arm = np.ceil(np.median(tallies, axis=0)).astype(int)
    shares = (
        f"{row[0] / row.sum():.1%} with {arms.title} = {x!r}"
        for x, row in zip(arms.labels, counts, strict=True)
    )
    missing = (
        f"The outcome is missing in {counted(counts[:, 0].sum(), 'row')} ({', '.join(shares)}). They stay in "
        "the target, and outcomes are assumed to be missing at random given the covariates and the arm."
    )
    notes = [note("Rows", "missing_outcomes", missing, n=counts[:, 0])]
    if n_clipped:
        clipped = f"{counted(n_clipped, 'chance of response was', 'chances of response were')} clipped."
        notes.append(note("Method", "clipped_response", clipped, n=n_clipped))
    if n_small >= thresholds.EXTRAPOLATED_SHARE * n_target:
        worst = int(np.argmax(by_arm))
        warn(
            "poor_response",
            f"{n_small:,} of the {n_target:,} rows in the target have a small chance that their outcome is "
            f"seen, most often under {arms.title} = {arms.labels[worst]!r}, where it is below "
            f"{small[worst]:.2g}: few like them responded. Their effect is largely extrapolated, which the "
            "default interval allows for. See the response columns of nuisance, and consider "
            "effect(subset=) for the kinds of rows that did respond.",
            OverlapWarning,
            n_small=n_small,
            n=n_target,
        )
    return notes


def _count_small(scores: AIPWScores, small: Vector, block: Block) -> Vector:
    in_target = scores.riesz(block)[0] > 0
    is_small = (block[RESPONSE] < small) & in_target[:, None]
    clipped = (block[RESPONSE] < scores.least_response).any(axis=1)
    return np.array([clipped.sum(), in_target.sum(), is_small.any(axis=1).sum(), *is_small.sum(axis=0)])
