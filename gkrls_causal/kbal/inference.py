"""A signed sum of the arms' weighted means, with its standard error and two checks of its bias."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import MemoryRows, Role, subset
from gkrls_causal.crossfit.nuisances import CrossFitter
from gkrls_causal.exceptions import InputError, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, merged, note, warn
from gkrls_causal.inference.influence import Clustering, Influence, PseudoEvents, VarianceRule, clustering
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal.influence import bootstrap, estimated, estimated_influence, fixed, fixed_influence
from gkrls_causal.kbal.problem import BalancingProblem
from gkrls_causal.kbal.solver.weighting import Weighting
from gkrls_causal.learners.kernel import KernelLearner
from gkrls_causal.models.estimators import gkrls
from gkrls_causal.results.summary import format_number

VCOVS = ("estimated", "fixed", "bootstrap", "sandwich")

_PARTS = Role("parts in the error")
_KNOWN_POPULATION = note("Intervals", "known_population", "The population is taken as known.")
_SAMPLED_POPULATION = note(
    "Intervals",
    "sampled_population",
    "The population's rows count as a sample; for a census or a table of cells, pass population_known=True.",
)


class Inferred(NamedTuple):
    data: Dataset
    influence: Influence
    solution: Solution


def infer(
    problem: BalancingProblem,
    weighting: Weighting,
    observed: Dataset,
    outcome: Role,
    signs: Mapping[int, int],
    vcov: str = "estimated",
    n_draws: int = 0,
    pseudo_events: PseudoEvents | None = None,
    population_known: bool = False,
) -> Inferred:
    """`observed` has the `outcome` and any clusters, for all the problem's rows but a survey's population."""
    groups, n, clusters = weighting.groups, observed.n, _clustering(problem, observed)
    clusters = replace(clusters, pseudo_events=pseudo_events) if vcov == "estimated" else clusters.plain
    data = _joined(weighting.data, observed, outcome)
    block = data.rows.collect()
    # Leaving out the coarser clusters gives the more cautious residuals.
    codes = block[clusters.roles[int(np.argmin(clusters.counts))]][groups.order] if clusters.roles else None
    y, signed_y = block[outcome][groups.order], np.zeros(data.n)
    for arm, sign in signs.items():
        signed_y[groups.arms[arm]] = sign * y[groups.arms[arm]]

    # The allowance for estimated weights rests on the balance that they reach.
    rule: VarianceRule
    if vcov in ("estimated", "sandwich") and weighting.chosen.converged:
        rule, basis = partial(estimated, weighting), weighting.basis
        arms = [estimated_influence(weighting, basis, arm, y, codes) for arm in signs]
    else:
        rule = partial(bootstrap, weighting, signed_y, codes, n_draws) if vcov == "bootstrap" else fixed
        arms = [fixed_influence(weighting, arm, y) for arm in signs]
    parts = groups.unsorted(np.dot(list(signs.values()), [arm.values for arm in arms]))
    if population_known:
        parts[n:] = 0
    block = block | {_PARTS: parts[:, None]}
    influence = Influence.given(
        MemoryRows(block), np.array([weighting.chosen.weights @ signed_y]), _PARTS, clusters
    )

    # The rule is for the sample's design. The rows of a survey's population are independent draws.
    found = rule(replace(influence, rows=MemoryRows(subset(block, slice(n)))))
    found = replace(found, covariance=found.covariance + parts[n:] @ parts[n:])
    if rule is not fixed:
        noise = np.sum([arm.noise for arm in arms], axis=0)
        found = replace(found, df=min(clusters.df, effective_count(noise, codes)))
    findings = list(found.findings)
    if not problem.quiet:
        findings += check_weights(
            problem, weighting, data, outcome, signs, signed_y, np.sqrt(found.covariance.item())
        )
    if problem.is_survey:
        findings.append(_SAMPLED_POPULATION if parts[n:].any() else _KNOWN_POPULATION)
    return Inferred(data, influence, replace(found, findings=merged(findings)))


def _joined(data: Dataset, observed: Dataset, outcome: Role) -> Dataset:
    """With the outcome and the clusters. A row of a survey's population gets 0, and its own cluster."""
    seen, others = observed.rows.collect(), np.arange(data.n - observed.n)
    block, levels = (
        data.rows.collect() | {outcome: np.pad(seen[outcome], (0, len(others)))},
        dict(data.levels),
    )
    for role, labels in observed.levels.items():
        block[role] = np.concatenate([seen[role], len(labels) + others])
        levels[role] = (*labels, *(f"row {row} of the population" for row in others))
    return replace(data, rows=MemoryRows(block), levels=levels, clusters=tuple(observed.levels))


def _clustering(problem: BalancingProblem, observed: Dataset) -> Clustering:
    arm, block, least = (
        problem.codes[: observed.n],
        observed.rows.collect(),
        thresholds.FEW_CLUSTERS_IN_AN_ARM,
    )
    for role, levels in observed.levels.items():
        for code in np.unique(arm) if len(levels) > 1 else ():
            if (count := len(np.unique(block[role][arm == code]))) < least:
                raise InputError(
                    f"Only {count} of the {len(levels):,} clusters of {role.name} "
                    f"{'has' if count == 1 else 'have'} rows in "
                    f"{problem.names[code]}, and a clustered standard error needs at least {least}. "
                    "Cluster at a finer level."
                )
    return clustering(observed.rows, list(observed.levels))


_PREDICTED = Role("predicted outcome")
_MOST_ROWS = 10_000


def check_weights(
    problem: BalancingProblem,
    weighting: Weighting,
    data: Dataset,
    outcome: Role,
    signs: Mapping[int, int],
    signed_y: Vector,
    std_error: float,
) -> list[Finding]:
    """Warn if the weights are not enough for this outcome, which `data` holds."""
    groups, block = weighting.groups, data.rows.collect()
    arms = [arm for arm in signs if arm != groups.target_arm]
    predicted = _predictions(data, outcome, problem.arms.role, weighting, arms)
    y, residuals, bias = block[outcome][groups.order], np.zeros(data.n), 0.0
    for arm, values in zip(arms, predicted.T, strict=True):
        rows = groups.arms[arm]
        residuals[rows] = signs[arm] * (y[rows] - values[rows])
        bias += signs[arm] * (weighting.chosen.weights[rows] @ values[rows] - groups.target @ values)
    std_error += 1e-7 * np.std(y)
    clusters = [block[role][groups.order] for role in data.clusters]
    found = [_check_bias(problem, bias, std_error)]
    if len(weighting.rivals) > 1:
        found.append(
            _check_drift(weighting.rivals, signed_y, partial(_noise, residuals, clusters), std_error)
        )
    return found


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


def _check_bias(problem: BalancingProblem, bias: float, std_error: float) -> Finding:
    message = f"A model of the outcome puts the bias from the remaining imbalance at {format_number(bias)}."
    if abs(bias) <= thresholds.NOTABLE_IMBALANCE_BIAS * std_error:
        return note("Note", "imbalance_bias", message, bias=bias)
    message += (
        f" Beside a standard error of {format_number(std_error)} that is too much for the interval, which "
        "does not allow for it. "
    )
    if problem.is_survey:
        message += "Balance key means with exact=."
    else:
        message += "Pass learner=gkrls(adaptive=True) to correct for it."
    return warn("imbalance_bias", message, OverlapWarning, bias=bias)


def _check_drift(
    rivals: Mapping[int, Vector], signed_y: Vector, noise: Callable[[Vector], float], std_error: float
) -> Finding:
    """How far the estimate moves over the numbers of dimensions that have nearly the best bias bound."""
    each = list(rivals.values())
    estimates = np.array([weights @ signed_y for weights in each])
    low, high = int(estimates.argmin()), int(estimates.argmax())
    message = (
        f"From {min(rivals)} to {max(rivals)} dimensions the bias bound is within "
        f"{thresholds.NEARLY_BEST_BOUND - 1:.0%} of the best, and the estimate runs from "
        f"{format_number(estimates[low])} to {format_number(estimates[high])}."
    )
    # Weights that differ much give estimates that differ by chance, which the standard error covers already.
    if not any(
        (gap := abs(estimates[end] - estimates[k])) > std_error
        and gap > thresholds.DRIFT_BEYOND_CHANCE * noise(each[end] - each[k])
        for end, k in product((low, high), range(len(each)))
    ):
        return note("Note", "dimension_drift", message, low=estimates[low], high=estimates[high])
    message += (
        " That is more than its standard error, so it depends on a choice that the bound hardly settles. "
        "Report the range."
    )
    return warn("dimension_drift", message, OverlapWarning, low=estimates[low], high=estimates[high])
