"""Intervals for a new outcome, which add its own variation to the uncertainty of its mean."""

import numpy as np

from gkrls_causal.arrays import Vector
from gkrls_causal.engine.fit import Fit
from gkrls_causal.results.estimates import interval_columns


def outcome_interval(fit: Fit, mean: Vector, std_error: Vector, level: float, df: float) -> dict[str, Vector]:
    """Quantiles of the distribution with the predictive mean and variance: t, gamma or negative binomial."""
    from scipy import stats

    variance = fit.scale * fit.family.variance(mean) + std_error**2
    columns = interval_columns(mean, np.sqrt(variance), level, df)
    if fit.family.name == "gaussian":
        return columns
    if fit.family.name == "gamma":
        law = stats.gamma(mean**2 / variance, scale=variance / mean)
    else:
        excess = np.maximum(variance - mean, 1e-9 * mean)
        law = stats.nbinom(mean**2 / excess, mean / (mean + excess))
    return columns | dict(zip(("conf_low", "conf_high"), law.interval(level), strict=True))
