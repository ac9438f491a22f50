"""The placebos of a lone treated unit, as they are counted."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Indices, Matrix
from gkrls_causal.designs.staggered.variance import GroupTimeTable
from gkrls_causal.designs.trajectories.cohort import CohortWeights
from gkrls_causal.findings import thresholds


def placebo_scale(matched: CohortWeights, table: GroupTimeTable) -> float:
    """More than 1 only if the treated unit's past fits so badly that it is hardly like its placebos."""
    early = table.periods < matched.cohort.n_before
    if not early.any():
        return 1.0
    theirs = (pd.DataFrame(matched.gaps[:, table.periods[early]]) ** 2).mean(axis=1).dropna()
    share = np.sum(theirs >= np.mean(table.estimates[early] ** 2)) / max(len(theirs), 1)
    if share >= thresholds.WORST_FITTED_PLACEBOS or (ratio := table.noisiness(matched.cohort.start)) == 1:
        return 1.0
    # The ratio is itself estimated, so the errors that it scales have the variance of a t.
    df = early.sum() + thresholds.PRIOR_PERIODS
    return float(np.sqrt(ratio * df / (df - 2)))


def placebo_means(matched: CohortWeights, table: GroupTimeTable, chosen: Sequence[Indices]) -> Matrix:
    """For each placebo, its mean gap over each set of cells."""
    gaps = matched.gaps[:, table.periods] * np.where(table.is_treated, placebo_scale(matched, table), 1)
    # Without noise, one rounding error over another would pass for a rank.
    gaps = np.where(np.abs(gaps) < table.rounding, table.rounding, gaps)
    weights, gaps = np.isfinite(gaps) * table.sizes, np.nan_to_num(gaps)
    with np.errstate(invalid="ignore"):
        return np.column_stack([(gaps[:, x] * weights[:, x]).sum(1) / weights[:, x].sum(1) for x in chosen])
