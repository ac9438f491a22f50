"""A signed sum of the arms' weighted means, with its standard error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.compute.rows import MemoryRows, Role
from gkrls_causal.exceptions import ConvergenceWarning, InputError
from gkrls_causal.findings.records import merged, warn
from gkrls_causal.inference.influence import Clustering, clustering
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import PSEUDO_EVENTS
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.kbal import influence
from gkrls_causal.kbal.checks import check_weights
from gkrls_causal.kbal.problem import FEWEST_PER_ARM, BalancingProblem
from gkrls_causal.kbal.solver.weighting import Weighting

VCOVS = ("estimated", "fixed", "bootstrap", "sandwich")

_INFLUENCE = Role("influence")
_SAMPLED_POPULATION = (
    "The population's rows count as a sample with an error of its own; for a census or a table of cells, "
    "pass population_known=True."
)


def infer(
    problem: BalancingProblem,
    weighting: Weighting,
    observed: Dataset,
    outcome: Role,
    signs: Mapping[int, int],
    vcov: str = "estimated",
    n_draws: int = 0,
    population_known: bool = False,
    unseen: Sequence[float] = (),
) -> Solution:
    """`observed` has the `outcome` and any clusters, for all the problem's rows but a survey's population.

    `unseen` is, for each arm, the sum of squares of further events that the default variance allows for.
    """
    block, groups = observed.rows.collect(), weighting.groups
    clusters = replace(
        _clustering(problem, observed), small_sample="auto" if vcov == "estimated" else "never"
    )
    unseen, vcov = unseen if vcov == "estimated" else (), "estimated" if vcov == "sandwich" else vcov
    # Leaving out the coarser clusters gives the more cautious residuals.
    coarser = clusters.roles[int(np.argmin(clusters.counts))] if clusters.roles else None
    n_others = problem.data.n - observed.n
    y = np.pad(block[outcome], (0, n_others))[groups.order]
    codes = None if coarser is None else _own_clusters(block[coarser], n_others)[groups.order]
    signed_y = np.zeros(len(y))
    for arm, sign in signs.items():
        signed_y[groups.arms[arm]] = sign * y[groups.arms[arm]]
    estimate = float(weighting.chosen.weights @ signed_y)

    # The allowance for estimated weights rests on the balance that they reach.
    vcov = "fixed" if vcov == "estimated" and not weighting.chosen.converged else vcov
    basis = weighting.basis if vcov == "estimated" else None
    parts = [
        influence.estimated_influence(weighting, basis, arm, y, codes)
        if basis
        else influence.fixed_influence(weighting, arm, y)
        for arm in signs
    ]
    values = groups.unsorted(np.dot(list(signs.values()), [part.values for part in parts]))
    rows = MemoryRows(block | {_INFLUENCE: values[: observed.n, None]})
    variance = float(clusters.meat(rows, lambda chunk: chunk[_INFLUENCE])[0, 0])
    # The rest are a survey's population, whose rows are independent draws unless it is known.
    from_population = 0.0 if population_known else float(values[observed.n :] @ values[observed.n :])
    variance += from_population
    df = min(clusters.df, influence.satterthwaite(np.sum([part.noise for part in parts], axis=0), codes))

    if basis:
        unit = "cluster" if coarser else "row"
        method = f"They allow for the weights being estimated, and for the leverage of each {unit}."
        notes = [clusters.note, method, *[PSEUDO_EVENTS] * bool(unseen)]
        cubes = [np.sum(weighting.chosen.weights[arm] ** 3) for arm in groups.arms]
        variance += float(np.dot(unseen, cubes)) if unseen else 0.0
    elif vcov == "fixed":
        df, notes = clusters.df, [clusters.note, "They take the weights as fixed."]
    else:
        variance, notes = _bootstrap(weighting, signed_y, clusters, codes, n_draws)
    if not problem.quiet:
        notes += check_weights(problem, weighting, observed, outcome, signs, signed_y, np.sqrt(variance))
    if n_others:
        notes.append(_SAMPLED_POPULATION if from_population else "The population is taken as known.")
    return Solution(np.array([estimate]), np.array([[variance]]), df, findings=merged(notes))


def _own_clusters(codes: Indices, n_others: int) -> Indices:
    """The codes, and then a cluster of its own for each other row."""
    return np.concatenate([codes, codes.max() + 1 + np.arange(n_others)])


def _clustering(problem: BalancingProblem, observed: Dataset) -> Clustering:
    arm, block = problem.codes[: observed.n], observed.rows.collect()
    for role, levels in observed.levels.items():
        for code in np.unique(arm) if len(levels) > 1 else ():
            if (count := len(np.unique(block[role][arm == code]))) < FEWEST_PER_ARM:
                raise InputError(
                    f"Only {count} of the {len(levels):,} clusters of {role.name} "
                    f"{'has' if count == 1 else 'have'} rows in "
                    f"{problem.names[code]}, and a clustered standard error needs at least {FEWEST_PER_ARM}. "
                    "Cluster at a finer level."
                )
    return clustering(observed.rows, list(observed.levels))


def _bootstrap(
    weighting: Weighting, signed_y: Vector, clusters: Clustering, codes: Indices | None, n_draws: int
) -> tuple[float, list[str]]:
    if len(clusters.roles) > 1:
        raise InputError('vcov="bootstrap" resamples one kind of cluster, and got two. Use the default vcov.')
    estimates, n_failed = influence.bootstrap(weighting, signed_y, codes, n_draws)
    units = f"the {clusters.counts[0]:,} clusters" if clusters.roles else "the rows within arms"
    notes = [f"Standard errors are from {n_draws:,} bootstrap draws of {units}, each balanced afresh."]
    if n_failed:
        notes.append(
            f"In {n_failed:,} draws exact balance was out of reach, and the closest approach was used."
        )
        warn("untyped", f"{notes[-1]} Balance fewer dimensions, or use the default vcov.", ConvergenceWarning)
    return float(estimates.var(ddof=1)), notes
