"""Shared gamma frailties, for the factors that the learner is not shown.

Least squares can take a level's effect out of an outcome, but not out of a hazard. If sites differ both in
their hazards and in their censoring, only rows of its own site can stand for a censored row. So each level,
and each arm within it, gets a multiple of the learner's hazard, shrunk towards 1 by empirical Bayes.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from gkrls_causal.arrays import Indices, Mask, Matrix, Vector
from gkrls_causal.crossfit.groups import find_factors
from gkrls_causal.designs.survival.grid import RiskSet
from gkrls_causal.inputs.dataset import Dataset

_PRECISIONS = np.geomspace(0.1, 1e4, 61)
_ROUNDS = 8


def hidden_levels(data: Dataset) -> list[Indices]:
    """Each row's level of each such factor."""
    if not data.hidden:
        return []
    coded, factors = find_factors(data, data.clusters, lambda _, x: set(x.columns) <= set(data.hidden))
    return [coded.rows.collect([x.role])[x.role] for x in factors]


def frailties(
    risk_set: RiskSet,
    periods: Indices,
    risks: Matrix,
    weight: Vector,
    arm: Indices,
    levels: Sequence[Indices],
) -> Matrix:
    """By row and arm. `risks` are by row and period, in the row's own arm."""
    rows, n_arms = np.arange(len(arm)), int(arm.max()) + 1
    by_arm = [x[:, None].astype(np.int64) * n_arms + np.arange(n_arms) for x in levels]
    cells = [*(x // n_arms for x in by_arm), *by_arm]
    found = np.ones((len(cells), len(arm), n_arms))
    for _ in range(_ROUNDS):
        for j, cell in enumerate(cells):
            own = found[:, rows, arm].prod(axis=0)
            expected = _expected(risk_set, periods, risks * own[:, None], weight, arm) / found[j, rows, arm]
            found[j] = _shrunk(cell[rows, arm], cell.max() + 1, risk_set.left, expected, weight)[cell]
    return np.asarray(found.prod(axis=0))


def _expected(risk_set: RiskSet, periods: Indices, risks: Matrix, weight: Vector, arm: Indices) -> Vector:
    """Each row's cumulative hazard while it was at risk, at Breslow's rates for its arm."""
    found = np.zeros(len(arm))
    for code in range(arm.max() + 1):
        own = weight * (arm == code)
        leaving = np.bincount(risk_set.reached, own * risk_set.left, risk_set.n_steps + 1)[1:]
        for period, risk in enumerate(risks.T):
            counts = leaving * (periods == period)
            rates = np.divide(counts, risk_set.at_risk(own * risk), out=0 * counts, where=counts > 0)
            total = np.append(0, np.cumsum(rates))
            found += (arm == code) * risk * (total[risk_set.reached] - total[risk_set.entered])
    return found


def _shrunk(cell: Indices, size: int, left: Mask, expected: Vector, weight: Vector) -> Vector:
    """Each cell's posterior mean, under the gamma prior of the greatest marginal likelihood."""
    # A cell counts by its effective rows, or unequal weights would pass for unequal hazards.
    scale = np.bincount(cell, weight, size) / np.maximum(np.bincount(cell, weight**2, size), 1e-300)
    seen, due = (scale * np.bincount(cell, weight * x, size) for x in (left, expected))

    def likelihood(x: float) -> float:
        return float(np.sum(gammaln(x + seen) - gammaln(x) + x * np.log(x) - (x + seen) * np.log(x + due)))

    precision = max(_PRECISIONS, key=likelihood)
    return np.asarray((precision + seen) / (precision + due))
