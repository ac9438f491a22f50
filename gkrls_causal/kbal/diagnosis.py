"""What a user should be told about a set of balancing weights."""

from collections.abc import Sequence

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.balance.points import Points
from gkrls_causal.engine.linalg import dependent_columns
from gkrls_causal.exceptions import ConvergenceWarning, OverlapWarning
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.kbal.solver.groups import Groups
from gkrls_causal.kbal.solver.measures import effective_size
from gkrls_causal.kbal.solver.weighting import Weighting
from gkrls_causal.results.summary import format_number

_FEW_EFFECTIVE_ROWS = 10
_CALIPER_SDS = 0.25


def describe(weighting: Weighting) -> list[str]:
    """Sentences for a footer: the method, and the imbalance that it left."""
    recipe, chosen = weighting.recipe, weighting.chosen
    kernel = "linear kernel" if recipe.kernel == "linear" else f"kernel (bandwidth {recipe.bandwidth:.4g})"
    if recipe.penalty is not None:
        method = (
            f"Weights minimise the bias bound of the {kernel}, with variance penalty {recipe.penalty:.3g}"
        )
    else:
        objective = recipe.objective.replace("_", " ").capitalize()
        method = f"{objective} weights on {counted(chosen.dims, 'dimension')} of the {kernel}"
    exact = f", and on the means of {listing(recipe.exact)}" if recipe.exact else ""
    if further := [weighting.data.titles[role] for role in recipe.constraints]:
        exact += f", and on the means of {listing(further)} as constraints, which are not covariates"
    if recipe.mean_dims is not None:
        exact += f", and on {counted(recipe.mean_dims, 'principal direction')} of the covariates' means"
    before, after = format_number(weighting.before[0]), format_number(weighting.after[0])
    notes = [f"{method}{exact}.", f"Bias bound: {before} before, {after} after."]
    if not weighting.is_exact:
        notes.append(
            f"These are estimates from a basis of rank {weighting.rank}, which misses "
            f"{100 * weighting.sketch_error:.2g}% of the kernel's trace; the bound after is at most "
            f"{format_number(weighting.upper_bound)}."
        )
    if not chosen.converged:
        notes.append("THE WEIGHTS DID NOT CONVERGE: they are the closest approach to a balance out of reach.")
    return notes


def warn_of_failure(weighting: Weighting, names: Sequence[str]) -> list[str]:
    """Warn if the weights cannot be relied on, and return the same for a footer. `names` are the arms'."""
    groups, recipe, chosen = weighting.groups, weighting.recipe, weighting.chosen
    before, after = weighting.before[0], weighting.after[0]
    left = f"The bias bound is {format_number(after)} after weighting, from {format_number(before)}. "
    if not chosen.converged:
        warn(
            "untyped",
            f"No weights give the exact balance asked for, so these only approach it (converged=False). "
            f"{left}{_sizes(groups, chosen.weights, names)} Balance fewer dimensions or columns, widen the "
            'bandwidth, or pass objective="bias_bound". mean_first=True balances as many means as it can.',
            ConvergenceWarning,
        )
    is_unrestricted = recipe.dims is None and recipe.max_dims is None and recipe.penalty is None
    if chosen.converged and chosen.dims == 0 and recipe.dims is None and not recipe.fixes_means:
        warn(
            "untyped",
            "No dimension lowered the bias bound, so nothing was balanced. Unless the arms were alike "
            "already, the bandwidth is far too small or large, or the rows are too few for the covariates.",
        )
    # A large sample shows up even a trifling imbalance as more than chance, so it must also be sizeable.
    is_unbalanced = is_unrestricted and after > max(2 * weighting.chance_bound, before / 4)
    findings = ["far more imbalance remains than random assignment would leave"] if is_unbalanced else []
    return warn_of_overlap(weighting.data, groups, chosen.weights, names, findings, left)


def warn_of_overlap(
    data: Dataset,
    groups: Groups,
    weights: Vector,
    names: Sequence[str],
    findings: Sequence[str] = (),
    imbalance: str = "",
) -> list[str]:
    """Warn of target rows that have no counterparts, of weights that rest on few rows, and of `findings`."""
    concentrated = [
        f"a few rows of {names[code]} carry nearly all its weight"
        for code, rows in groups.reweighted.items()
        if effective_size(weights[rows]) < min(_FEW_EFFECTIVE_ROWS, (rows.stop - rows.start) / 4)
    ]
    findings = [*outside_range(data, groups, names), *concentrated, *findings]
    if not findings:
        return []
    found = f"Overlap is poor: {'; '.join(findings)}."
    warn(
        "untyped",
        f"{found} {imbalance}{_sizes(groups, weights, names)} An estimate may be biased by what "
        "remains: read balance(), and consider keeping only the rows that have counterparts.",
        OverlapWarning,
    )
    return [found]


def _sizes(groups: Groups, weights: Vector, names: Sequence[str]) -> str:
    sizes = (
        f"{effective_size(weights[rows]):,.1f} for {names[arm]}" for arm, rows in groups.reweighted.items()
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
        caliper = _CALIPER_SDS * block[name].std()
        return float(weights @ ((wanted < has.min() - caliper) | (wanted > has.max() + caliper)))

    for code, rows in groups.reweighted.items():
        share, worst = max((share_outside(name, rows), name) for name in data.schema.names)
        # By chance about 2 / n of one sample falls outside the range of another of size n.
        n_own, n_target = (
            len(x if clusters is None else np.unique(clusters[x])) for x in (groups.order[rows], target)
        )
        if share > 0.02 + min(8 / n_own, 0.4) + min(2 / n_target, 0.1):
            findings.append(f"{share:.0%} of the target is outside the range of {worst!r} in {names[code]}")
    return findings


def warn_of_redundancy(data: Dataset) -> list[str]:
    """Name the covariates that are constant, or that earlier ones determine; also for a footer."""
    of, owners = Points.learn(data).moments, np.array(data.schema.matrix_owners(), object)
    repeats = dependent_columns(of.covariance * np.outer(of.inverse_sd, of.inverse_sd), range(len(owners)))
    adding = set(np.delete(owners, repeats))
    constant = [name for name in data.schema.names if not of.varies[owners == name].any()]
    collinear = [name for name in data.schema.names if name not in adding and name not in constant]
    notes = [f"Constant, and so of no effect: {listing(constant)}."] if constant else []
    if collinear:
        notes.append(f"Collinear with earlier columns, but still counted in distances: {listing(collinear)}.")
    if notes:
        warn("untyped", " ".join(["Some columns of X are redundant.", *notes]))
    return notes
