"""What can be seen to be wrong once a model is fitted."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from gkrls_causal.compute.rows import WEIGHT, Role, Rows
from gkrls_causal.engine.families.continuous import Tweedie
from gkrls_causal.engine.families.probabilities import TRIALS, BinomialCounts
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.solvers.quadrature import attenuations
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Schema
from gkrls_causal.inputs.options import listing
from gkrls_causal.models.effects.reports import dropped_columns
from gkrls_causal.models.fitting.kernel_terms import KernelInfo
from gkrls_causal.models.fitting.refinements import attenuation_in_errors

_SAMPLED_ROWS = 4000
_LEAST_SPREAD, _FEWEST_ROWS = 2.0, 20


def warn_of_interpolation(fit: Fit, outcome: str) -> None:
    if fit.total == 0:
        warn(
            "constant_outcome",
            f"The outcome {outcome!r} is constant, so the fit is too, and its standard errors are zero.",
            outcome=outcome,
        )
    elif fit.interpolates:
        warn(
            "interpolates",
            f"The fit reproduces {outcome!r} almost exactly ({fit.edf.sum():.1f} degrees of freedom on "
            f"{fit.n:,} rows), so it cannot measure noise, and its standard errors mean little. Look for "
            "repeated rows or a covariate that gives the outcome away; with few rows, fix the model's "
            "penalty.",
            outcome=outcome,
            edf=fit.edf.sum(),
        )


def warn_of_unequal_trials(fit: Fit, rows: Rows, target: Role) -> None:
    """Under both binomial families, Pearson's residuals are of one size whatever the number of trials."""
    if not isinstance(fit.family, BinomialCounts):
        return
    block = rows.sample(_SAMPLED_ROWS, np.random.default_rng(0))
    if TRIALS not in block:
        return
    trials, mean = block[TRIALS], fit.mean(block)[:, 0]
    spread = trials * mean * (1 - mean)
    squares = (trials * (block[target] - mean)) ** 2 / np.maximum(spread, _LEAST_SPREAD)
    if not fit.design.n_eliminated:
        # A flexible fit passes close to the largest rows, and their leverage undoes that.
        information = fit.family.information(block[target], fit.predictor(block))[:, 0, 0]
        own = information * block[WEIGHT] / block[WEIGHT].mean()
        squares /= np.maximum(1 - own * fit.design.matrix(block).quadratic(fit.inverse), 1e-3)
    # A count that hardly varies has residuals of another shape.
    trials, squares = trials[spread > _LEAST_SPREAD], squares[spread > _LEAST_SPREAD]
    if len(trials) < _FEWEST_ROWS or not (is_large := trials > np.median(trials)).any():
        return
    # By ranks, since the tails are long.
    z = pd.Series(trials).rank().corr(pd.Series(squares).rank()) * np.sqrt(len(trials))
    ratio = np.median(squares[is_large]) / np.median(squares[~is_large])
    if z > 3.3 and ratio > thresholds.OVERDISPERSED:
        warn(
            "unequal_trials",
            f"In the rows with more trials, a typical squared residual is {ratio:.1f} times that in the "
            "rest, relative to the family's variance. So rows differ by more than chance, and the fit trusts "
            "the large ones too much: it may follow their noise, and its intervals and tests are too narrow. "
            "Use the default bandwidth, which allows for that, or add re() for the rows.",
            ratio=ratio,
        )


def warn_of_attenuation(fit: Fit, rows: Rows) -> None:
    """A model that is to give R's numbers holds its random effects at their modes."""
    shares = attenuations(fit, rows)
    if attenuation_in_errors(fit, shrinkage := sum(shares.values())) > 1:
        warn(
            "attenuated",
            f"The levels of {listing(term.label for term in shares)} have few rows each, so the coefficients "
            f"are about {shrinkage:.0%} too near zero, as they are in mgcv. With {fit.n:,} rows that can be "
            "more than a standard error. The default bandwidth corrects that.",
            shrinkage=shrinkage,
        )


def warn_of_lattice(fit: Fit, outcome: str) -> None:
    if isinstance(fit.family, Tweedie) and fit.family.power < thresholds.LATTICE_POWER:
        warn(
            "tweedie_power",
            f"The Tweedie power is at its lower limit, as happens when {outcome!r} is a count or is coarsely "
            "rounded. The scale and the standard errors may then be wrong. Use family='quasipoisson' or "
            "'negative_binomial'.",
            power=fit.family.power,
        )


def warn_of_idle_columns(fit: Fit, kernels: Collection[KernelInfo], schema: Schema) -> None:
    constant = [name for kernel in kernels for name in kernel.constant]
    constant += [name for name, levels in schema.levels.items() if len(levels) == 1]
    dropped = list(dict.fromkeys([*constant, *dropped_columns(fit)]))
    if dropped:
        warn(
            "idle_columns",
            f"These columns are constant or collinear with others, and get no effect: {listing(dropped)}.",
            columns=dropped,
        )
    # With more columns than rows, collinearity is no news.
    tall = [kernel for kernel in kernels if len(kernel.spread.mean) < fit.n - 1]
    if shared := [name for kernel in tall for name in kernel.collinear if name not in dropped]:
        warn(
            "collinear_in_kernel",
            f"In the kernel, {listing(shared)} can be computed from other columns. Predictions are "
            "unharmed, but the marginal effects of those columns are shared out among them arbitrarily.",
            columns=shared,
        )
