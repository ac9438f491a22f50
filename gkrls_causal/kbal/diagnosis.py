"""What a user should be told about a set of balancing weights."""

from collections.abc import Sequence

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.balance.points import Points
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.exceptions import ConvergenceWarning, OverlapWarning
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inference.variance import effective_count
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.weighting import Weighting
from gkrls_causal.results.summary import format_number


def describe(weighting: Weighting) -> list[Finding]:
    """The method, and the imbalance that it left."""
    recipe, dims = weighting.recipe, weighting.chosen.dims
    before, after = weighting.before[0], weighting.after[0]
    kernel = "linear kernel" if recipe.kernel == "linear" else f"kernel (bandwidth {recipe.bandwidth:.4g})"
    if recipe.penalty is not None:
        method = (
            f"Weights minimise the bias bound of the {kernel}, with variance penalty {recipe.penalty:.3g}"
        )
    else:
        objective = recipe.objective.replace("_", " ").capitalize()
        method = f"{objective} weights on {counted(dims, 'dimension')} of the {kernel}"
    further = [weighting.data.titles[role] for role in recipe.constraints]
    exact = [*recipe.exact, *further]
    if recipe.exact:
        method += f", and on the means of {listing(recipe.exact)}"
    if further:
        method += f", and on the means of {listing(further)} as constraints, which are not covariates"
    if recipe.mean_dims is not None:
        method += f", and on {counted(recipe.mean_dims, 'principal direction')} of the covariates' means"
    bound = f"Bias bound {format_number(before)} before, {format_number(after)} after."
    findings = [
        note("Method", "balancing", method, dims=dims, exact=exact, mean_dims=recipe.mean_dims),
        note("Method", "bias_bound", bound, before=before, after=after),
    ]
    if recipe.warped:
        message = f"The long tail of {listing(recipe.warped)} was drawn in."
        findings.append(note("Method", "tails_drawn_in", message, columns=recipe.warped))
    if not weighting.is_exact:
        rank, upper = weighting.rank, weighting.upper_bound
        message = (
            f"These are estimates from a basis of rank {rank}; the bound is at most {format_number(upper)}."
        )
        findings.append(note("Method", "sketched_bound", message, rank=rank, upper=upper))
    return findings


def warn_of_failure(weighting: Weighting, names: Sequence[str]) -> None:
    """Warn if the weights cannot be relied on. `names` are the arms'."""
    groups, recipe, chosen = weighting.groups, weighting.recipe, weighting.chosen
    if chosen.converged and not weighting.data.schema.names:
        return
    before, after = weighting.before[0], weighting.after[0]
    left = f"The bias bound is {format_number(after)} after weighting, from {format_number(before)}. "
    if not chosen.converged:
        warn(
            "balance_out_of_reach",
            f"No weights give the exact balance asked for, so these only approach it (converged=False). "
            f"{left}{_sizes(groups, chosen.weights, names)} In kbal_weights or kbal_survey, balance fewer "
            'dimensions or columns, widen the bandwidth, pass objective="bias_bound", or pass '
            "mean_first=True to balance as many means as can be.",
            ConvergenceWarning,
            bias_bound=after,
        )
    elif chosen.dims == 0 and recipe.dims is None and not recipe.fixes_means:
        warn(
            "nothing_balanced",
            "No dimension lowered the bias bound, so nothing was balanced. Unless the arms were alike "
            "already, they hardly overlap, the bandwidth is far too small or large, or the rows are too few "
            "for the covariates.",
        )
    is_unrestricted = recipe.dims is None and recipe.max_dims is None and recipe.penalty is None
    most = max(thresholds.BOUND_OVER_CHANCE * weighting.chance_bound, thresholds.BOUND_LEFT * before)
    warn_of_overlap(weighting.data, groups, chosen.weights, names, is_unrestricted and after > most, left)


def warn_of_overlap(
    data: Dataset,
    groups: Groups,
    weights: Vector,
    names: Sequence[str],
    is_unbalanced: bool = False,
    imbalance: str = "",
) -> bool:
    """Warn of a target without counterparts, of weights on few rows, and of imbalance. True if it did."""
    sizes = {
        names[code]: (effective_count(weights[x]), x.stop - x.start) for code, x in groups.reweighted.items()
    }
    faults = outside_range(data, groups, names) + [
        f"a few rows of {name} carry nearly all its weight"
        for name, (effective, n) in sizes.items()
        if effective < min(thresholds.FEW, n / 4)
    ]
    if is_unbalanced:
        faults.append("far more imbalance remains than random assignment would leave")
    if faults:
        warn(
            "poor_overlap",
            f"Overlap is poor: {'; '.join(faults)}. {imbalance}{_sizes(groups, weights, names)} An "
            "estimate is then partly extrapolated, which widens its default interval. Read balance(), and "
            "consider keeping only the rows that have counterparts.",
            OverlapWarning,
            ess=[effective for effective, _ in sizes.values()],
        )
    return bool(faults)


def _sizes(groups: Groups, weights: Vector, names: Sequence[str]) -> str:
    sizes = (
        f"{effective_count(weights[rows]):,.1f} for {names[arm]}" for arm, rows in groups.reweighted.items()
    )
    return f"The effective sample size is {' and '.join(sizes)}."


def outside_range(
    data: Dataset, groups: Groups, names: Sequence[str], clusters: Indices | None = None
) -> list[str]:
    """For each reweighted arm, the covariate on which most of the target lies clearly beyond it."""
    block, findings = data.rows.collect(), []
    target, weights = groups.order[groups.target_rows], groups.target[groups.target_rows]

    def share_outside(name: str, rows: slice) -> float:
        has, wanted = block[name][groups.order[rows]], block[name][target]
        if name in data.schema.levels:
            return float(weights @ ~np.isin(wanted, has))
        caliper = thresholds.CALIPER_SDS * block[name].std()
        return float(weights @ ((wanted < has.min() - caliper) | (wanted > has.max() + caliper)))

    for code, rows in groups.reweighted.items():
        share, worst = max(((share_outside(name, rows), name) for name in data.schema.names), default=(0, ""))
        # By chance about 2 / n of one sample falls outside the range of another of size n.
        n_own, n_target = (
            len(x if clusters is None else np.unique(clusters[x])) for x in (groups.order[rows], target)
        )
        if share > 0.02 + min(8 / n_own, 0.4) + min(2 / n_target, 0.1):
            findings.append(f"{share:.0%} of the target is outside the range of {worst!r} in {names[code]}")
    return findings


def warn_of_redundancy(data: Dataset) -> None:
    """Name the covariates that are constant, or that earlier ones determine."""
    of, owners = Points.learn(data, keeps_tails=True).moments, np.array(data.schema.matrix_owners(), object)
    repeats = dependent_columns(of.covariance * np.outer(of.inverse_sd, of.inverse_sd), range(len(owners)))
    adding = set(np.delete(owners, repeats))
    constant = [name for name in data.schema.names if not of.varies[owners == name].any()]
    collinear = [name for name in data.schema.names if name not in adding and name not in constant]
    faults = [f"Constant, and so of no effect: {listing(constant)}."] if constant else []
    if collinear:
        faults.append(
            f"Collinear with earlier columns, but still counted in distances: {listing(collinear)}."
        )
    if faults:
        message = " ".join(["Some columns of X are redundant.", *faults])
        warn("redundant_columns", message, constant=constant, collinear=collinear)
