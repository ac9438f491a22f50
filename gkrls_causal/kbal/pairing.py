"""Balancing weights for the residuals of an outcome model, in place of inverted propensities."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Array, Indices, Matrix, Vector
from gkrls_causal.balance.points import Points, completed, learn_bandwidth
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import WEIGHT, Block, Role, length, subset
from gkrls_causal.compute.threads import parallel_map, threads
from gkrls_causal.engine.within import Within
from gkrls_causal.findings.records import Finding, note
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.arguments import only
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal.diagnosis import describe, warn_of_failure, warn_of_overlap
from gkrls_causal.kbal.shortfall import Shortfall
from gkrls_causal.kbal.solver.basis import chunks, factor_basis, gaussian_basis, gram, times, totals
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.search import Balancer
from gkrls_causal.kbal.solver.weighting import BalancingOptions, Weighting, default_penalty, find_weights
from gkrls_causal.kernels.gaussian import SKETCH_SIZE


class Balanced(NamedTuple):
    """The weights on the residuals, with an account of them."""

    values: Array
    findings: Sequence[Finding]
    shortfall: Shortfall | None = Shortfall()
    """None if it has yet to be measured."""

    @classmethod
    def of(cls, weighting: Weighting) -> "Balanced":
        ratios = as_ratios(weighting.groups, weighting.chosen.weights)
        return cls(ratios, describe(weighting), Shortfall.of(weighting))


def as_ratios(groups: Groups, weights: Vector) -> Vector:
    """Sorted weights that sum to 1 within arms, as what stands in for P(target | x) / P(own arm | x)."""
    return groups.unsorted(weights / groups.sampling * groups.sampling[groups.target_rows].sum())


def pairing_df(data: Dataset, ratio: Role, clusters: Sequence[Role]) -> float:
    """Degrees of freedom for the variance of residuals weighted by `ratio`: few, if few rows carry weight."""
    block = data.rows.collect([WEIGHT, ratio, *clusters])
    noise = (block[WEIGHT] * block[ratio]) ** 2
    return min((effective_count(noise, block[role]) for role in clusters), default=effective_count(noise))


def with_varying(data: Dataset) -> Dataset:
    """Without the covariates that are constant, or always missing, as one that defines a group is in it."""
    block = data.rows.collect()
    return only(data, [name for name in data.schema.names if len(np.unique(block[name])) > 1])


def residual_weights(
    data: Dataset, arm: Indices, *, labels: Sequence[Label], target: int | None, seed: int
) -> Balanced:
    """The default kernel balancing weights. They use no outcome, so they need no cross-fitting."""
    groups = _groups(data, arm, target)
    if not data.schema.names:
        said = note("Method", "nothing_to_balance", "No covariate varies.")
        return Balanced(as_ratios(groups, groups.base), [said])
    with threads():
        weighting = find_weights(completed(data), groups, BalancingOptions(seed=seed))
    warn_of_failure(weighting, [f"arm {label}" for label in labels])
    return Balanced.of(weighting)


def outcome_kernel_weights(
    data: Dataset,
    arm: Indices,
    fold: Indices,
    features: Callable[[int, int, Block], Matrix],
    *,
    labels: Sequence[Label],
    target: int | None,
) -> Balanced:
    """Weights that balance each arm in the kernel that its outcome model learned.

    `features(k, a, block)` factors the kernel of arm a's model that was trained without fold k, in units of
    the noise variance. All rows are balanced in that kernel and only fold k's weights are kept, so no weight
    depends on its own row's outcome.

    In those units a penalty of 1 minimises the mean squared error. Where the model finds less signal than
    noise, the default penalty is smaller and is used instead, lest a weak fit switch balancing off.
    """
    groups = _groups(data, arm, target)
    block, sorted_fold = subset(data.rows.collect(), groups.order), fold[groups.order]

    def balance(k: int, code: int) -> Vector:
        factor = outcome_factor(partial(features, k, code), block)
        basis = factor_basis(factor, np.ones((data.n, 1)))
        penalty = min(1.0, default_penalty(basis.spread))
        return Balancer(basis, groups, only=code).penalised(penalty).weights

    weights = groups.base.copy()
    with threads():
        for k in np.unique(fold):
            for code, rows in groups.reweighted.items():
                held_out = rows.start + np.flatnonzero(sorted_fold[rows] == k)
                weights[held_out] = balance(int(k), code)[held_out]
    message = "Weights balance the kernel that the outcome model learned from the other folds."
    is_poor = warn_of_overlap(completed(data), groups, weights, [f"arm {label}" for label in labels])
    # These weights leave imbalance on purpose where it does not matter, so only a lack of overlap counts.
    said = note("Method", "balanced_outcome_kernel", message)
    return Balanced(as_ratios(groups, weights), [said], None if is_poor else Shortfall())


def outcome_factor(features: Callable[[Block], Matrix], block: Block) -> Matrix:
    n, width = length(block), features(subset(block, slice(1))).shape[1]
    require_memory(
        3 * n * width,
        f"Balancing {n:,} rows in an outcome kernel of {width:,} dimensions",
        "Give the learner a smaller sketch_size, or balance in the covariates' kernel.",
    )
    factor = np.concatenate(list(parallel_map(lambda rows: features(subset(block, rows)), chunks(n))))
    # Weights balance a constant whatever they are, and a large one would drown the other eigenvalues.
    factor -= factor.mean(axis=0)
    return factor


def covariate_factor(data: Dataset, seed: int) -> Matrix:
    """F, with F F' the centred kernel of `kbal_weights`, in units of noise that is as large as the signal."""
    if not data.schema.names:
        return np.zeros((data.n, 1))
    data = completed(data)
    points = Points.learn(data)
    scaled = points(data.rows.collect()) / np.sqrt(learn_bandwidth(data, points))
    basis = gaussian_basis(
        scaled, np.ones((data.n, 1)), [slice(0, data.n)], SKETCH_SIZE, np.random.default_rng(seed)
    )
    factor, noise = basis.vectors, default_penalty(basis.spread)
    factor -= factor.mean(axis=0)
    factor *= np.sqrt(basis.eigenvalues / noise)
    return factor


def balanced_residuals(
    residuals: Matrix, factor: Matrix, exact: Matrix, weight: Vector, clusters: Sequence[Indices]
) -> Matrix:
    """The columns a near the `residuals` v that minimise |F' W a|^2 + penalty (a - v)' W (a - v).

    The first term is the squared bias that an error of norm 1 in the kernel F F' could cause, and the second
    is the price in variance. So a is what a ridge regression on F leaves of v. It is also orthogonal to a
    constant and to the `exact` columns.

    The penalty is that of `outcome_kernel_weights`, times the most that weights and clusters could inflate
    the variance by. Otherwise a few clusters would pass for many rows, and be balanced away.
    """
    n, moments = len(weight), weight[:, None] * residuals
    by_cluster = [np.column_stack([np.bincount(codes, x) for x in moments.T]) for codes in clusters]
    size = np.maximum(np.sum(moments * residuals, axis=0), np.finfo(float).tiny)
    inflation = max(float(np.max(np.sum(x**2, axis=0) / size)) for x in [moments, *by_cluster])
    products = gram(factor, weight)
    penalty = inflation * min(1.0, default_penalty(float(products.trace()) / n))
    # An orthonormal basis, in which a constant or repeated column spans nothing.
    span = Within(np.zeros(n, int), None, weight).span(exact)
    span = np.column_stack([np.full(n, weight.sum() ** -0.5), span])
    shared = totals(factor, weight[:, None] * span)
    left = residuals - span @ (span.T @ moments)
    system = products - shared @ shared.T + penalty * np.eye(len(products))
    slopes = np.linalg.solve(system, totals(factor, weight[:, None] * left))
    return np.asarray(left - times(factor, slopes) + span @ (shared.T @ slopes))


def _groups(data: Dataset, arm: Indices, target: int | None) -> Groups:
    return Groups.of(arm, target, data.rows.collect([WEIGHT])[WEIGHT])
