"""No standard error covers the bias that weights leave, so two checks ask the outcome about it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.balancing.weighting import NEARLY_BEST, Weighting
from gkrls_causal.causal.crossfit import CrossFitter
from gkrls_causal.causal.kbal_problem import Problem
from gkrls_causal.compute.rows import Block, MemoryRows, Role, subset
from gkrls_causal.exceptions import OverlapWarning, warn
from gkrls_causal.inputs.dataset import Dataset, Y
from gkrls_causal.inputs.treatment import D
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.results.summary import format_number

_PREDICTED = Role("predicted outcome")
_MOST_ROWS = 10_000
# In standard errors. The model sees only part of the bias, and this much takes a 95% interval to 91%.
_NOTABLE_BIAS = 0.6


def check_bias(
    problem: Problem, weighting: Weighting, observed: Dataset, signs: Mapping[int, int], std_error: float
) -> list[str]:
    """The imbalance that is left in a learned model of each reweighted arm's outcome.

    A regression on the balancing basis would miss whatever that basis misses.
    """
    groups, data = weighting.groups, weighting.data
    arms = [arm for arm in signs if arm != groups.target_arm]
    further = {
        x: np.pad(values, (0, data.n - observed.n))
        for x, values in observed.rows.collect([Y, *observed.levels]).items()
    }
    block, rng = data.rows.collect() | further, np.random.default_rng(weighting.recipe.seed)
    drawn = np.sort(
        np.concatenate([rng.permutation(groups.order[groups.arms[x]])[:_MOST_ROWS] for x in arms])
    )
    training = replace(
        data, rows=MemoryRows(subset(block, drawn)), clusters=tuple(observed.levels), cross_fitted=True
    )
    models = CrossFitter(gkrls()).fit(training, [Y], D, [[arm] for arm in arms], weighting.recipe.seed)

    def predictions(chunk: Block) -> Block:
        return {_PREDICTED: np.hstack([model(chunk) for model in models])}

    predicted, bias = MemoryRows(block).map(predictions)[_PREDICTED][groups.order], 0.0
    for arm, values in zip(arms, predicted.T, strict=True):
        rows = groups.arms[arm]
        bias += signs[arm] * (weighting.chosen.weights[rows] @ values[rows] - groups.target @ values)
    note = f"A model of the outcome puts the bias from the remaining imbalance at {format_number(bias)}."
    if abs(bias) > _NOTABLE_BIAS * std_error + 1e-7 * np.std(block[Y]):
        remedy = (
            "Balance the means that matter most with exact=."
            if problem.is_survey
            else "Pass learner=gkrls() to correct for it."
        )
        warn(
            f"{note} Beside a standard error of {format_number(std_error)} that is too much for the "
            f"interval, which does not allow for it. {remedy}",
            OverlapWarning,
        )
    return [note]


def check_drift(problem: Problem, weighting: Weighting, signed_y: Vector, std_error: float) -> list[str]:
    """How far the estimate moves over the numbers of dimensions that have nearly the best bias bound."""
    if len(weighting.rivals) < 2:
        return []
    estimates = [float(weights @ signed_y) for weights in weighting.rivals.values()]
    note = (
        f"From {min(weighting.rivals)} to {max(weighting.rivals)} dimensions the bias bound is within "
        f"{NEARLY_BEST - 1:.0%} of the best, and the estimate runs from {format_number(min(estimates))} to "
        f"{format_number(max(estimates))}."
    )
    if np.ptp(estimates) > std_error + 1e-7 * np.std(signed_y):
        remedy = "" if problem.is_survey else ", or compare with dml_ate"
        warn(
            f"{note} That is more than its standard error, so it depends on a choice that the bound hardly "
            f"settles. Report the range{remedy}.",
            OverlapWarning,
        )
    return [note]
