"""Shocks that a group's rows share, in cross-sections whose few groups all adopt apart.

A cell may then be one group against one other, and clusters would leave it no variance. But the cells before
adoption show how far groups drift apart by themselves. The shocks are taken to last, as in a random walk,
which for a given drift from one period to the next is the cautious case.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gkrls_causal.arrays import Indices, Matrix, Vector
from gkrls_causal.compute.rows import Block
from gkrls_causal.designs.staggered.group_time import GroupTimeEstimate
from gkrls_causal.findings.records import caveat, merged, note
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inputs.panels import GROUP, TIME

_ALLOWED = note(
    "Intervals",
    "group_shocks",
    "Each cohort is one group, so its rows' shared shocks are judged from the periods before adoption.",
)
_UNKNOWN = caveat(
    "Intervals",
    "groups_not_clustered",
    "They assume that nothing but the treatment moved one group and not another. Each cohort is one group, "
    "with one period before adoption, so such a shock cannot be told from the effect.",
)


@dataclass(frozen=True)
class GroupShocks:
    loadings: Matrix
    """Of each cell on each group's step from a period to the next. Cells before adoption, which test whether
    there are any such steps, have none."""
    variance: float
    """Of a step."""
    total: float
    """The same with the rows' own noise, by which that estimate errs."""
    df: float

    @classmethod
    def of(cls, cells: Sequence[GroupTimeEstimate], noises: Vector, block: Block) -> Self:
        """`noises` are the cells' variances if their rows are independent."""
        loadings = np.array([_loadings(x, block) for x in cells])
        cohorts, periods, bases = np.array([(x.cell.cohort, x.cell.period, x.cell.base) for x in cells]).T
        is_early = periods <= cohorts - (cohorts - bases)[periods >= cohorts].min()
        if not is_early.any():
            return cls(loadings, 0.0, 0.0, 0.0)
        sizes = np.sum(loadings[is_early] ** 2, axis=1)
        squares = np.array([x.estimate**2 for x in cells])[is_early]
        seen, noise = (float(np.mean(x / sizes)) for x in (squares, noises[is_early]))
        unit = loadings[is_early] / np.sqrt(sizes)[:, None]
        df = len(unit) ** 2 / np.sum((unit.T @ unit) ** 2)
        return cls(loadings * ~is_early[:, None], max(seen - noise, 0.0), max(seen, noise), float(df))

    def added_to(self, found: Solution, chosen: Sequence[Indices], sizes: Vector) -> Solution:
        """For means over the `chosen` cells, with Satterthwaite's degrees of freedom."""
        if not self.df:
            return replace(found, findings=merged(found.findings, [_UNKNOWN]))
        loadings = np.array([np.average(self.loadings[x], axis=0, weights=sizes[x]) for x in chosen])
        covariance = found.covariance + self.variance * loadings @ loadings.T
        doubtful = self.total * np.sum(loadings**2, axis=1) / np.maximum(covariance.diagonal(), 1e-300)
        df = np.minimum(found.df, self.df / np.clip(doubtful**2, 1e-15, 1))
        return replace(found, covariance=covariance, df=df, findings=merged(found.findings, [_ALLOWED]))


def _loadings(effect: GroupTimeEstimate, block: Block) -> Vector:
    weights = np.zeros((block[GROUP].max() + 1, block[TIME].max() + 1))
    # The first mean is of predictions.
    for x in effect.averages[1:]:
        np.add.at(weights, (block[GROUP][x.rows], block[TIME][x.rows]), x.sign * x.weights)
    return np.asarray(weights[:, :0:-1].cumsum(axis=1).ravel())
