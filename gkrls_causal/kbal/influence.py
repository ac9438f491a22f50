"""The influence function of a weighted mean whose weights were estimated, and the rules for its variance.

Balance makes the weighted mean of any function m of the balanced columns equal to its target mean, so

    sum w y  =  sum over the target of t m(x)  +  sum w (y - m(x)).

To first order the two sums are the whole error, when m is the regression of y on those columns with weights
dw / d(score). The search for dimensions stops near the edge of what is feasible, where the heaviest rows have
leverage near 1 in that regression: their residuals vanish, and m extrapolates wildly. So m is a ridge
regression, and each residual is from the fit without its row or cluster.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.threads import parallel_map
from gkrls_causal.exceptions import ConvergenceWarning, InputError
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.influence import Influence
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import PSEUDO_EVENTS, sandwich
from gkrls_causal.kbal.regression import ridge_fit
from gkrls_causal.kbal.solver.basis import Basis, times
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.search import Balancer
from gkrls_causal.kbal.solver.weighting import Weighting, candidates


class ArmInfluence(NamedTuple):
    """Arrays over all rows, in the order of the groups."""

    values: Vector
    """Each row's part in the error of one arm's weighted mean."""
    noise: Vector
    """The expected square of each value, if the outcome were pure noise of variance 1."""


def fixed_influence(weighting: Weighting, arm: int, y: Vector) -> ArmInfluence:
    """The weights taken as given, which is the paper's standard error."""
    rows, weights = weighting.groups.arms[arm], np.zeros(len(y))
    weights[rows] = weighting.chosen.weights[rows]
    return ArmInfluence(weights * (y - weights @ y), weights**2)


def estimated_influence(
    weighting: Weighting, basis: Basis, arm: int, y: Vector, clusters: Indices | None
) -> ArmInfluence:
    """The influence in the module's docstring."""
    groups, chosen = weighting.groups, weighting.chosen
    rows, target = groups.arms[arm], groups.target
    if arm == groups.target_arm:
        return ArmInfluence(target_influence(target, y, clusters), target**2)

    columns, y = basis.leading(chosen.dims), y - y[rows].mean()
    fit = ridge_fit(
        columns[rows],
        _prior(basis, chosen.dims),
        y[rows],
        chosen.duals[arm].slopes,
        None if clusters is None else clusters[rows],
        least_penalty=(weighting.recipe.penalty or 0) / (rows.stop - rows.start),
    )
    predicted = times(columns, fit.coefficients)
    predicted[rows] = y[rows] - fit.residuals
    values, noise = target_influence(target, predicted, clusters), np.zeros(len(y))
    values[rows] += chosen.weights[rows] * fit.residuals
    noise[rows] = chosen.weights[rows] ** 2 / (1 - fit.leverage)
    return ArmInfluence(values, noise)


def target_influence(target: Vector, values: Vector, clusters: Indices | None) -> Vector:
    """t times each value's distance from the target mean of the other rows, or of the other clusters."""
    own = target if clusters is None else np.bincount(clusters, target)[clusters]
    return np.asarray(target * (values - target @ values) / np.maximum(1 - own, 1e-10))


def _prior(basis: Basis, dims: int) -> Vector:
    """Prior variances: an eigenvector has its eigenvalue, and an exact column the sum of them all."""
    return np.concatenate(
        [np.full(basis.n_fixed - 1, basis.eigenvalues.sum() or 1), basis.eigenvalues[:dims]]
    )


def fixed(influence: Influence) -> Solution:
    """The rule for `fixed_influence`."""
    said = note("Intervals", "fixed_weights", "They take the weights as fixed.")
    return replace(sandwich(influence), findings=(influence.clusters.note, said), method="fixed")


def estimated(weighting: Weighting, influence: Influence) -> Solution:
    """The rule for `estimated_influence`: its sandwich, with any allowance for few events."""
    clusters, found = influence.clusters, sandwich(influence)
    findings: tuple[Finding, ...] = (
        clusters.note,
        note("Intervals", "estimated_weights", "They allow for the weights being estimated."),
    )
    if clusters.pseudo_events:
        cubes = [np.sum(weighting.chosen.weights[arm] ** 3) for arm in weighting.groups.arms]
        found = replace(found, covariance=found.covariance + clusters.pseudo_events.squares @ cubes)
        findings += (PSEUDO_EVENTS,)
    return replace(found, findings=findings, method="estimated" if clusters.corrects else "sandwich")


def bootstrap(
    weighting: Weighting,
    statistic: Callable[[Vector, Vector], float],
    clusters: Indices | None,
    n_draws: int,
    influence: Influence,
) -> Solution:
    """`statistic` takes the weights and the target's.

    Each draw repeats the search for the weights. The basis stays, since it only spans functions.
    """
    basis, recipe, counts = weighting.basis, weighting.recipe, influence.clusters.counts
    if len(counts) > 1:
        raise InputError('vcov="bootstrap" resamples one kind of cluster, and got two. Use the default vcov.')

    def draw(number: int) -> tuple[float, bool]:
        drawn = _resample(weighting.groups, clusters, np.random.default_rng([recipe.seed, number]))
        balancer = Balancer(basis, weighting.groups.repeated(drawn))
        chosen = min(candidates(balancer, recipe), key=lambda each: balancer.estimated_bound(each.weights))
        return statistic(chosen.weights, balancer.groups.target), chosen.converged

    estimates, converged = zip(*parallel_map(draw, range(n_draws), "bootstrap"), strict=True)
    if n_failed := converged.count(False):
        warn(
            "draws_out_of_reach",
            f"In {n_failed:,} draws exact balance was out of reach, and the closest approach was used. "
            "Balance fewer dimensions, or use the default vcov.",
            ConvergenceWarning,
            n=n_failed,
        )
    units = f"the {counts[0]:,} clusters" if counts else "the rows within arms"
    said = note(
        "Intervals",
        "bootstrap",
        f"From {n_draws:,} bootstrap draws of {units}, each balanced afresh.",
        n_draws=n_draws,
    )
    covariance = np.array([[np.var(estimates, ddof=1)]])
    return Solution(
        influence.estimates, covariance, influence.clusters.df, findings=(said,), method="bootstrap"
    )


def _resample(groups: Groups, clusters: Indices | None, rng: np.random.Generator) -> Vector:
    """How often each row is drawn: rows within their arms, or whole clusters until every arm has some."""
    counts = np.zeros(len(groups.order))
    while not all(counts[rows] @ groups.base[rows] for rows in groups.arms):
        if clusters is None:
            for rows in groups.arms:
                counts[rows] = _multinomial(rows.stop - rows.start, rng)
        else:
            counts = _multinomial(clusters.max() + 1, rng)[clusters]
    return counts


def _multinomial(n: int, rng: np.random.Generator) -> Vector:
    return np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
