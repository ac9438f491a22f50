"""How far weights leave the arms from their target, and what they cost in sample size."""

from collections.abc import Sequence

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.kbal.solver.basis import Basis
from gkrls_causal.kbal.solver.groups import Groups


def effective_size(weights: Vector) -> float:
    """Kish's (sum w)^2 / sum w^2: the number of equally weighted rows that would be as precise."""
    return float(weights.sum() ** 2 / (weights @ weights))


def n_carrying(weights: Vector, share: float = 0.9) -> int:
    """The fewest rows that hold `share` of the weight."""
    held = np.cumsum(np.sort(weights)[::-1])
    return int(np.searchsorted(held, share * held[-1] * (1 - 1e-12))) + 1


def kernel_distances(basis: Basis, groups: Groups, candidates: Sequence[Vector]) -> tuple[Vector, Vector]:
    """The bias bound and the L1 distance of each set of weights, summed over the reweighted arms.

    With a an arm's weights less the target's, the bound is sqrt(a'Ka). L1 is the summed absolute gap between
    the kernel densities of the arm and of the target, each normalised to sum 1 over the rows.
    """
    target = groups.target
    wanted = basis.product(groups.target_rows, target[groups.target_rows, None])[:, 0]
    bounds, l1 = np.zeros((2, len(candidates)))
    for rows in groups.reweighted.values():
        weights = np.column_stack([candidate[rows] for candidate in candidates])
        for i, density in enumerate(basis.product(rows, weights).T):
            gap = density - wanted
            bounds[i] += np.sqrt(max(weights[:, i] @ gap[rows] - target @ gap, 0))
            # A kernel that is not a density, such as the linear one, has no L1 distance.
            with np.errstate(divide="ignore", invalid="ignore"):
                l1[i] += np.abs(density / density.sum() - wanted / wanted.sum()).sum()
    return bounds, l1
