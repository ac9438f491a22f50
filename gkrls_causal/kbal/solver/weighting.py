"""From checked covariates to balancing weights, with the measures of what they achieved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Matrix, Vector
from gkrls_causal.balance.points import Points, learn_bandwidth
from gkrls_causal.compute.memory import require_memory
from gkrls_causal.compute.rows import Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted
from gkrls_causal.kbal.solver.basis import Basis, factor_basis, gaussian_basis
from gkrls_causal.kbal.solver.groups import Groups, kernel_distances
from gkrls_causal.kbal.solver.search import EMPIRICAL_LIKELIHOOD, ENTROPY, Balancer, Candidate
from gkrls_causal.kernels.gaussian import SKETCH_SIZE
from gkrls_causal.kernels.scaling import rank

_LINKS = {"entropy": ENTROPY, "empirical_likelihood": EMPIRICAL_LIKELIHOOD}
OBJECTIVES = (*_LINKS, "bias_bound")

_MOST_RIVAL_FLOATS = 2**23


@dataclass(frozen=True)
class BalancingOptions:
    """The options of `kbal_weights`, already checked."""

    kernel: str = "gaussian"
    bandwidth: float | str = "maxvar"
    keeps_tails: bool = False
    warped: Sequence[str] = ()
    """The covariates whose tails were drawn in, once that is known."""
    objective: str = "entropy"
    dims: int | None = None
    max_dims: int | None = None
    penalty: float | None = None
    exact: Sequence[str] = ()
    constraints: Sequence[Role] = ()
    """Further columns to balance exactly, which are no part of the kernel."""
    mean_first: Sequence[str] = ()
    mean_dims: int | None = None
    """How many principal directions of the covariates in `mean_first` are balanced, once that is known."""
    sketch_size: int = SKETCH_SIZE
    seed: int = 0

    @property
    def fixes_means(self) -> bool:
        return bool(self.exact or self.constraints or self.mean_dims)


@dataclass(frozen=True)
class Weighting:
    """A solved balancing problem. Its arrays are in the order of `groups`."""

    data: Dataset
    groups: Groups
    recipe: BalancingOptions
    """With the bandwidth, and any penalty, as the numbers that were used."""
    chosen: Candidate
    path: pd.DataFrame
    """One row for each number of dimensions that was balanced."""
    rivals: Mapping[int, Vector]
    """The weights of nearly the best bias bound, by their number of dimensions."""
    before: tuple[float, float]
    after: tuple[float, float]
    """The bias bound and the L1 distance."""
    upper_bound: float
    is_exact: bool
    spread: float
    """The variance over the rows of a function that is drawn from the kernel."""
    rank: int
    sketch_error: float
    kept_basis: Basis | None

    @property
    def basis(self) -> Basis:
        """A large basis is built again, so that the result need not hold gigabytes."""
        return self.kept_basis or build_basis(self.data, self.groups, self.recipe)

    @property
    def chance_bound(self) -> float:
        """The typical bias bound of unweighted arms of these sizes, had they been assigned at random."""
        return float(np.sqrt(self.spread) * np.linalg.norm(self.groups.normalised(self.groups.sampling)))

    @property
    def weights(self) -> Vector:
        """In the order of the data, summing to 1 within each arm."""
        return self.groups.unsorted(self.chosen.weights)


def find_weights(data: Dataset, groups: Groups, recipe: BalancingOptions) -> Weighting:
    """Balance complete covariates that are in memory."""
    points = Points.learn(data, recipe.keeps_tails)
    recipe = replace(recipe, warped=list(points.warps))
    if recipe.kernel == "gaussian" and isinstance(recipe.bandwidth, str):
        is_paper = recipe.bandwidth == "paper"
        bandwidth = max(rank(points.moments), 1) if is_paper else learn_bandwidth(data, points)
        recipe = replace(recipe, bandwidth=float(bandwidth))
    if recipe.mean_first and recipe.kernel != "linear":
        recipe = replace(recipe, mean_dims=_feasible_directions(data, groups, recipe))
    basis = build_basis(data, groups, recipe)
    spread = basis.spread
    if recipe.objective == "bias_bound" and recipe.penalty is None:
        recipe = replace(recipe, penalty=default_penalty(spread))

    balancer = Balancer(basis, groups)
    path = candidates(balancer, recipe)
    unweighted = groups.normalised(groups.sampling)
    bounds, l1 = kernel_distances(basis, groups, [unweighted, *(each.weights for each in path)])
    best = 1 + int(np.argmin(bounds[1:]))
    chosen = path[best - 1]
    reweighted = groups.reweighted.values()
    near = np.flatnonzero(bounds[1:] <= thresholds.NEARLY_BEST_BOUND * bounds[best])
    near = near[np.linspace(0, len(near) - 1, min(len(near), 2 + _MOST_RIVAL_FLOATS // data.n)).astype(int)]
    table = {
        "dims": [each.dims for each in path],
        "bias_bound": bounds[1:],
        "l1": l1[1:],
        "ess": [sum(effective_count(each.weights[rows]) for rows in reweighted) for each in path],
        "converged": [each.converged for each in path],
    }
    return Weighting(
        data=data,
        groups=groups,
        recipe=recipe,
        chosen=chosen,
        path=pd.DataFrame(table),
        rivals={path[j].dims: path[j].weights for j in [*near, best - 1] if path[j].converged},
        before=(float(bounds[0]), float(l1[0])),
        after=(float(bounds[best]), float(l1[best])),
        upper_bound=float(bounds[best] if basis.is_exact else balancer.upper_bound(chosen.weights)),
        is_exact=basis.is_exact,
        spread=spread,
        rank=basis.rank,
        sketch_error=float(basis.residual.mean()),
        kept_basis=basis if basis.matrix.nbytes < 2**27 else None,
    )


def default_penalty(spread: float) -> float:
    """Noise variance over signal scale, if covariates and noise explain equal shares of the outcome.

    For an outcome drawn from a Gaussian process with covariance K, plus noise of variance s2, the weights'
    mean squared error is a'Ka + s2 a'a. The process varies over the rows by the kernel's `spread`.
    """
    return spread or 1.0


def candidates(balancer: Balancer, recipe: BalancingOptions) -> list[Candidate]:
    """The solutions among which the bias bound chooses."""
    if recipe.penalty is not None:
        return [balancer.penalised(recipe.penalty)]
    link, available = _LINKS[recipe.objective], balancer.basis.rank
    if recipe.dims is not None and recipe.dims > available:
        remedy = "Lower dims, or raise sketch_size." if recipe.dims > recipe.sketch_size else "Lower dims."
        raise InputError(
            f"dims is {recipe.dims:,}, but the basis has only {counted(available, 'dimension')}. {remedy}"
        )
    if recipe.dims is not None:
        return [balancer.exactly(recipe.dims, link)]
    if (recipe.kernel == "linear" and not recipe.mean_first) or available == 0:
        return [balancer.exactly(available, link)]
    return balancer.path(link, min(recipe.max_dims or available, available))


def build_basis(data: Dataset, groups: Groups, recipe: BalancingOptions) -> Basis:
    width = len(data.schema.matrix_names())
    require_memory(
        3 * data.n * width,
        f"Balancing {width:,} columns, counting each level of a factor, on {data.n:,} rows",
        "Merge rare levels, or use a sample of the rows.",
    )
    points = Points.learn(data, recipe.keeps_tails)(data.rows.collect())[groups.order]
    fixed = _fixed_columns(data, groups, recipe)
    if recipe.kernel == "linear":
        return factor_basis(points, fixed)
    rng = np.random.default_rng(recipe.seed)
    return gaussian_basis(points / np.sqrt(recipe.bandwidth), fixed, groups.arms, recipe.sketch_size, rng)


def _points(data: Dataset, groups: Groups, names: Sequence[str]) -> Matrix:
    """Of covariates whose own means are to be balanced, and so are not warped."""
    points = Points.learn(replace(data, schema=data.schema.select(names)), keeps_tails=True)
    return points(data.rows.collect())[groups.order]


def _fixed_columns(data: Dataset, groups: Groups, recipe: BalancingOptions) -> Matrix:
    """A constant, and an orthogonal basis of whatever is balanced before any eigenvector."""
    ones = np.ones((data.n, 1))
    parts = [_points(data, groups, recipe.exact)] if recipe.exact else []
    parts += [_constraint(data, role)[groups.order] for role in recipe.constraints]
    if recipe.mean_dims:
        directions = factor_basis(_points(data, groups, recipe.mean_first), ones).vectors
        parts.append(directions[:, : recipe.mean_dims])
    return factor_basis(np.hstack(parts), ones).matrix if parts else ones


def _constraint(data: Dataset, role: Role) -> Matrix:
    values = data.rows.collect([role])[role][:, None]
    columns = (values == np.unique(values)) * 1.0 if role in data.levels else values
    return np.asarray((columns - columns.mean(axis=0)) / columns.std(axis=0))


def _feasible_directions(data: Dataset, groups: Groups, recipe: BalancingOptions) -> int:
    """The number, among those within reach, that leaves the means closest."""
    basis = factor_basis(_points(data, groups, recipe.mean_first), _fixed_columns(data, groups, recipe))
    balancer = Balancer(basis, groups)
    path = [x for x in balancer.path(_LINKS.get(recipe.objective, ENTROPY), basis.rank) if x.converged]
    return min(path, key=lambda each: balancer.estimated_bound(each.weights)).dims if path else 0
