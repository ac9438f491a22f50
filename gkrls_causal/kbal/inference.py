"""A signed sum of the arms' weighted means, adjusted or plain, with its standard error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import MemoryRows, Role, subset
from gkrls_causal.crossfit.checks.copies import with_copies
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.options import Options
from gkrls_causal.crossfit.shared_fits import SharedFits
from gkrls_causal.crossfit.study import Study, plan_study
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, caveat, merged, note
from gkrls_causal.inference.influence import Clustering, Influence, VarianceRule, clustering
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal.adjustment import Adjustment
from gkrls_causal.kbal.influence import (
    bootstrap,
    estimated,
    estimated_influence,
    fixed,
    fixed_influence,
    target_influence,
)
from gkrls_causal.kbal.problem import BalancingProblem
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.weighting import Weighting
from gkrls_causal.results.summary import format_number

VCOVS = ("estimated", "fixed", "bootstrap", "sandwich")

_PARTS = Role("parts in the error")
_KNOWN_POPULATION = note("Intervals", "known_population", "The population is taken as known.")
_SAMPLED_POPULATION = note(
    "Intervals",
    "sampled_population",
    "The population's rows count as a sample; for a census or a table of cells, pass population_known=True.",
)
_UNADJUSTED = caveat("Intervals", "unadjusted", "They do not allow for the imbalance that the weights leave.")


class Request(NamedTuple):
    """The sum over the arms of `signs` times the mean of the `outcome`."""

    outcome: Role
    signs: Mapping[int, int]
    adjust: bool
    vcov: str
    n_draws: int = 0
    population_known: bool = False


class Inferred(NamedTuple):
    data: Dataset
    influence: Influence
    solution: Solution
    predictions: Mapping[int, Vector]
    """Each modelled arm's held-out predictions, in the order of the `data`."""


def infer(
    problem: BalancingProblem,
    weighting: Weighting,
    observed: Dataset,
    roles: Sequence[Role],
    request: Request,
    shared: SharedFits | None,
) -> Inferred:
    """`observed` has the outcome and the clusters `roles`, in all rows but a survey's population."""
    groups, n, signs, vcov = weighting.groups, observed.n, request.signs, request.vcov
    observed, clusters, study = _planned(problem, replace(observed, notes=()), roles, request)
    adjustment = Adjustment.fit(study, problem.data, weighting, signs, shared) if study else None
    data = _joined(weighting.data, observed, request.outcome, clusters.roles)
    block, held_out = data.rows.collect(), adjustment.held_out if adjustment else {}
    y = block[request.outcome][groups.order]
    # Leaving out the coarser clusters gives the more cautious residuals.
    codes = block[clusters.roles[int(np.argmin(clusters.counts))]][groups.order] if clusters.roles else None

    # The allowance for estimated weights rests on the balance that they reach.
    rule: VarianceRule
    residuals = {arm: y - held_out.get(arm, 0.0) for arm in signs}
    if vcov in ("estimated", "sandwich") and weighting.chosen.converged:
        rule, basis = partial(estimated, weighting), weighting.basis
        arms = [estimated_influence(weighting, basis, arm, residuals[arm], codes) for arm in signs]
    else:
        resampled = partial(
            bootstrap, weighting, _statistic(groups, signs, y, held_out), codes, request.n_draws
        )
        rule = resampled if vcov == "bootstrap" else fixed
        arms = [fixed_influence(weighting, arm, residuals[arm]) for arm in signs]
    parts = np.dot(list(signs.values()), [arm.values for arm in arms])
    parts += sum(signs[arm] * target_influence(groups.target, x, codes) for arm, x in held_out.items())
    parts = groups.unsorted(parts)
    if request.population_known:
        parts[n:] = 0
    block = block | {_PARTS: parts[:, None]}
    estimate = partial(
        _statistic(groups, signs, y, adjustment.means if adjustment else {}), target=groups.target
    )
    influence = Influence.given(
        MemoryRows(block), np.array([estimate(weighting.chosen.weights)]), _PARTS, clusters
    )

    # The rule is for the sample's design. The rows of a survey's population are independent draws.
    found = rule(replace(influence, rows=MemoryRows(subset(block, slice(n)))))
    further, findings = parts[n:] @ parts[n:], [*observed.notes, *found.findings]
    if rule is not fixed:
        noise = np.sum([arm.noise for arm in arms], axis=0)
        found = replace(found, df=min(clusters.df, effective_count(noise, codes)))
    if adjustment and vcov != "sandwich":
        further, sd = further + adjustment.variance, np.sqrt(adjustment.variance)
        findings.append(
            note("Intervals", "imbalance_allowance", "Error in the correction is included.", sd=sd)
        )
    findings += adjustment.findings if adjustment else ()
    if not request.adjust:
        findings.append(_UNADJUSTED)
    if problem.is_survey:
        findings.append(_SAMPLED_POPULATION if parts[n:].any() else _KNOWN_POPULATION)
    drift = _drift({dims: estimate(weights) for dims, weights in weighting.rivals.items()})
    found = replace(found, covariance=found.covariance + further, findings=merged(findings, [drift]))
    return Inferred(data, influence, found, {arm: groups.unsorted(x) for arm, x in held_out.items()})


def _planned(
    problem: BalancingProblem, data: Dataset, roles: Sequence[Role], request: Request
) -> tuple[Dataset, Clustering, Study | None]:
    """The checked rows, their clusters, and the study of any outcome model."""
    _check_clusters(problem, data, roles)
    outcome, study, events, corrects = request.outcome, None, None, request.vcov == "estimated"
    arms, treatments = (None, []) if problem.is_survey else (problem.arms, [problem.arms.role])
    # Without covariates, or where a survey's answers are all the same, there is nothing to model.
    if request.adjust and data.schema.names and profile(data, outcome).variance > 0:
        options = Options(random_state=problem.recipe.seed, n_jobs=problem.n_jobs)
        study = plan_study(
            data, outcome, treatments, arms, roles, [], options, notable_copies=thresholds.SHARE_OF_COPIES
        )
        data, events = study.data, study.events.overall if arms else None
        clusters = Clustering(study.clusters.roles, study.clusters.counts)
    else:
        if arms:
            events = count_events(data, outcome, arms).overall
            data, roles = with_copies(data, outcome, treatments, roles, corrects, thresholds.SHARE_OF_COPIES)
        clusters = clustering(data.rows, roles)
    return data, replace(clusters, pseudo_events=events) if corrects else clusters.plain, study


def _statistic(
    groups: Groups, signs: Mapping[int, int], y: Vector, means: Mapping[int, Vector]
) -> Callable[..., float]:
    """The estimate as a function of the weights and the target's, given the model's `means`."""
    residuals, modelled = np.zeros((2, len(y)))
    for arm, sign in signs.items():
        mean, rows = means.get(arm, 0.0), groups.arms[arm]
        residuals[rows] = sign * (y - mean)[rows]
        modelled += sign * mean
    return lambda weights, target: float(weights @ residuals + target @ modelled)


def _joined(data: Dataset, observed: Dataset, outcome: Role, clusters: Sequence[Role]) -> Dataset:
    """With the outcome and the clusters. A row of a survey's population gets 0, and its own cluster."""
    seen, others, levels = observed.rows.collect(), np.arange(data.n - observed.n), dict(data.levels)
    block = data.rows.collect() | {outcome: np.pad(seen[outcome], (0, len(others)))}
    for role in clusters:
        block[role] = np.concatenate([seen[role], len(observed.levels[role]) + others])
        levels[role] = (*observed.levels[role], *(f"row {row} of the population" for row in others))
    return replace(data, rows=MemoryRows(block), levels=levels)


def _check_clusters(problem: BalancingProblem, data: Dataset, roles: Sequence[Role]) -> None:
    block, least = data.rows.collect(), thresholds.FEW_CLUSTERS_IN_AN_ARM
    arm = block[problem.arms.role]
    for role, code in product(roles, np.unique(arm)):
        total, count = len(data.levels[role]), len(np.unique(block[role][arm == code]))
        if total > 1 and count < least:
            raise InputError(
                f"Only {count} of the {total:,} clusters of {role.name} {'has' if count == 1 else 'have'} "
                f"rows in {problem.names[code]}, and a clustered standard error needs at least {least}. "
                "Cluster at a finer level."
            )


def _drift(estimates: Mapping[int, float]) -> Finding | None:
    """How far the estimate moves over the numbers of dimensions that have nearly the best bias bound."""
    if len(estimates) < 2:
        return None
    low, high = min(estimates.values()), max(estimates.values())
    message = (
        f"From {min(estimates)} to {max(estimates)} dimensions the bias bound is within "
        f"{thresholds.NEARLY_BEST_BOUND - 1:.0%} of the best, and the estimate runs from "
        f"{format_number(low)} to {format_number(high)}."
    )
    return note("Note", "dimension_drift", message, low=low, high=high)
