"""No standard error covers the bias that weights leave, so two checks ask the outcome about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import MemoryRows, Role, subset
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.exceptions import OverlapWarning
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal.problem import BalancingProblem
from gkrls_causal.kbal.solver.weighting import NEARLY_BEST, Weighting
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.results.summary import format_number

_PREDICTED = Role("predicted outcome")
_MOST_ROWS = 10_000
# In standard errors. A bias of this size takes a 95% interval to 87%.
_NOTABLE_BIAS = 0.8
# In standard errors of the difference between two sets of weights. It is high, since many are compared.
_BEYOND_CHANCE = 3.0


def check_weights(
    problem: BalancingProblem,
    weighting: Weighting,
    observed: Dataset,
    outcome: Role,
    signs: Mapping[int, int],
    signed_y: Vector,
    std_error: float,
) -> list[str]:
    """Warn if the weights are not enough for this outcome. Returns the findings, for a footer."""
    groups, data = weighting.groups, weighting.data
    further = observed.rows.collect([outcome, *observed.levels])
    block = data.rows.collect() | {key: np.pad(x, (0, data.n - observed.n)) for key, x in further.items()}
    arms = [arm for arm in signs if arm != groups.target_arm]
    data = replace(data, rows=MemoryRows(block), clusters=tuple(observed.levels))
    predicted = _predictions(data, outcome, problem.arms.role, weighting, arms)
    y, residuals, bias = block[outcome][groups.order], np.zeros(data.n), 0.0
    for arm, values in zip(arms, predicted.T, strict=True):
        rows = groups.arms[arm]
        residuals[rows] = signs[arm] * (y[rows] - values[rows])
        bias += signs[arm] * (weighting.chosen.weights[rows] @ values[rows] - groups.target @ values)
    std_error += 1e-7 * np.std(y)
    clusters = [block[role][groups.order] for role in observed.levels]
    return [
        _check_bias(problem, bias, std_error),
        *_check_drift(problem, weighting, signed_y, partial(_noise, residuals, clusters), std_error),
    ]


def _predictions(
    data: Dataset, outcome: Role, arm: Role, weighting: Weighting, arms: Sequence[int]
) -> Matrix:
    """Of a learned model of each arm's outcome. One on the balancing basis would miss what that misses."""
    block, groups, seed = data.rows.collect(), weighting.groups, weighting.recipe.seed
    rng = np.random.default_rng(seed)
    drawn = np.concatenate([rng.permutation(groups.order[groups.arms[x]])[:_MOST_ROWS] for x in arms])
    training = replace(data, rows=MemoryRows(subset(block, np.sort(drawn))), cross_fitted=True)
    models = CrossFitter(KernelLearner(gkrls())).fit(training, [outcome], arm, [[x] for x in arms], seed)
    found = MemoryRows(block).map(lambda chunk: {_PREDICTED: np.hstack([model(chunk) for model in models])})
    return np.asarray(found[_PREDICTED][groups.order])


def _noise(residuals: Vector, clusters: Sequence[Indices], weights: Vector) -> float:
    """The standard error of the weighted sum of the residuals."""
    terms = weights * residuals
    return float(max(np.linalg.norm(x) for x in (terms, *(np.bincount(codes, terms) for codes in clusters))))


def _check_bias(problem: BalancingProblem, bias: float, std_error: float) -> str:
    note = f"A model of the outcome puts the bias from the remaining imbalance at {format_number(bias)}."
    if abs(bias) > _NOTABLE_BIAS * std_error:
        remedy = (
            "Balance key means with exact=."
            if problem.is_survey
            else "Pass learner=gkrls(adaptive=True) to correct for it."
        )
        warn(
            "untyped",
            f"{note} Beside a standard error of {format_number(std_error)} that is too much for the "
            f"interval, which does not allow for it. {remedy}",
            OverlapWarning,
        )
    return note


def _check_drift(
    problem: BalancingProblem,
    weighting: Weighting,
    signed_y: Vector,
    noise: Callable[[Vector], float],
    std_error: float,
) -> list[str]:
    """How far the estimate moves over the numbers of dimensions that have nearly the best bias bound."""
    rivals = weighting.rivals
    if len(rivals) < 2:
        return []
    estimates = np.array([weights @ signed_y for weights in rivals.values()])
    note = (
        f"From {min(rivals)} to {max(rivals)} dimensions the bias bound is within {NEARLY_BEST - 1:.0%} of "
        f"the best, and the estimate runs from {format_number(estimates.min())} to "
        f"{format_number(estimates.max())}."
    )
    each = list(rivals.values())
    ends = [(int(estimates.argmin()), k) for k in range(len(each))]
    ends += [(k, int(estimates.argmax())) for k in range(len(each))]
    # Weights that differ much give estimates that differ by chance, which the standard error covers already.
    if any(
        (gap := estimates[high] - estimates[low]) > std_error
        and gap > _BEYOND_CHANCE * noise(each[high] - each[low])
        for low, high in ends
    ):
        remedy = "" if problem.is_survey else ", or compare with dml_ate"
        warn(
            "untyped",
            f"{note} That is more than its standard error, so it depends on a choice that the bound hardly "
            f"settles. Report the range{remedy}.",
            OverlapWarning,
        )
    return [note]
