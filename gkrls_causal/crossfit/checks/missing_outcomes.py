"""Rows that are kept although their outcome is missing."""

from dataclasses import replace

import numpy as np

from gkrls_causal.arrays import Mask
from gkrls_causal.compute.rows import FOLD, Block, Role
from gkrls_causal.crossfit.checks.counts import cross_table
from gkrls_causal.crossfit.checks.leaks import refuse_leaks
from gkrls_causal.crossfit.folds import Split
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.treatment import Arms

RESPONDED = Role("whether the outcome was seen")


def responded(block: Block) -> Mask:
    return np.asarray(block[RESPONDED] == 1)


def mark_missing_outcomes(data: Dataset, outcome: Role) -> Dataset:
    """The rows with `RESPONDED`, and with 0 for a missing outcome, so that it drops out of weighted sums."""
    marked = data.assign(
        lambda block: {
            RESPONDED: (~np.isnan(block[outcome])).astype(np.int8),
            outcome: np.nan_to_num(block[outcome]),
        }
    )
    refuse_leaks(replace(marked, titles={RESPONDED: RESPONDED.name}), [RESPONDED])
    return marked


def check_respondents(seen: Dataset, outcome: Role, arms: Arms, n_folds: int) -> None:
    """`seen` has the rows with an outcome."""
    counts = cross_table(seen, arms.role, None, (len(arms), 1))[:, 0]
    arm = int(counts.argmin())
    found = (
        f"{outcome.name} is known in only {counts[arm]:,} of the {counted(arms.counts[arm], 'row')} with "
        f"{arms.title} = {arms.labels[arm]!r}"
    )
    if counts[arm] < max(n_folds, 3):
        remedy = f"Pass n_folds={counts[arm]}." if counts[arm] > 2 else "Check how it was read or merged."
        raise InputError(f"{found}, too few to model that arm in {n_folds} folds. {remedy}")
    if counts[arm] < min(thresholds.FEW, arms.counts[arm]):
        warn(
            "few_outcomes", f"{found}. The estimate and its standard error rest on those few.", n=counts[arm]
        )


def check_training_outcomes(split: Split, arms: Arms) -> None:
    counts = cross_table(split.data.where(responded), FOLD, arms.role, (split.n_folds, len(arms)))
    for fold in split.held_out:
        training = counts[split.training(fold)].sum(axis=0)
        if training.min() < 2:
            raise InputError(
                f"The models for fold {fold} would be trained on {counted(training.min(), 'known outcome')} "
                f"with {arms.title} = {arms.labels[int(training.argmin())]!r}, and need at least 2. Use "
                "folds that spread each arm's known outcomes, or cluster at a finer level."
            )
