"""Where a model's default fit goes beyond mgcv's: overdispersion, and random effects on few rows."""

from dataclasses import replace

import numpy as np

from gkrls_causal.compute.rows import Rows
from gkrls_causal.engine.families.probabilities import TRIALS
from gkrls_causal.engine.fit import Fit
from gkrls_causal.engine.inference.covariance import RowScores
from gkrls_causal.engine.inference.leverage import row_noise
from gkrls_causal.engine.solvers.quadrature import attenuations, integrated
from gkrls_causal.engine.terms.linear import RandomEffect
from gkrls_causal.findings import thresholds
from gkrls_causal.models.fitting.steps import Model, ModelOptions, fit_model
from gkrls_causal.models.fitting.training import Training

QUASI = {"poisson": "quasipoisson", "binomial_counts": "quasibinomial"}

_SAMPLED_ROWS = 20_000
_CORRELATIONS = np.append(0, np.geomspace(1e-7, 0.99, 80))
_MOST_REFITS = 3


def is_overdispersed(fit: Fit) -> bool:
    """Whether counts vary more than their family allows, by more than chance and by enough to matter."""
    least = max(thresholds.OVERDISPERSED, 1 + 4 * np.sqrt(2 / fit.residual_df))
    return fit.family.name in QUASI and bool(fit.pearson / fit.residual_df >= least)


def needs_quasi_family(model: Model, training: Training) -> bool:
    """A sandwich cannot mend penalties that took extra noise for signal, or a fit that a few rows rule."""
    fit = model.fit
    if fit.family.name not in QUASI or getattr(fit.family, "mean_trials", None) == 1:
        return False
    if fit.ridge.any() and is_overdispersed(fit):
        return True
    if training.trials is None or fit.pearson <= fit.residual_df:
        return False
    return _correlation(fit, training.imputed(model.imputer))[1] >= thresholds.VARIATION_BETWEEN_ROWS


def with_variation_between_rows(
    model: Model, training: Training, recipe: ModelOptions
) -> tuple[Model, Training]:
    """A quasi-binomial fit in which rows have chances of their own, so that many trials count for less."""
    for _ in range(_MOST_REFITS):
        if training.trials is None or model.fit.family.name != "quasibinomial" or model.fit.interpolates:
            break
        correlation, gain = _correlation(model.fit, training.imputed(model.imputer))
        if gain < thresholds.VARIATION_BETWEEN_ROWS:
            break
        trials = replace(training.trials, correlation=correlation)
        training = replace(training, data=trials.data(), trials=trials)
        model = fit_model(recipe, training.data, training.target)
    return model, training


def _correlation(fit: Fit, training: Training) -> tuple[float, float]:
    """The one under which the residuals are likeliest if normal, and its gain over the present one."""
    assert training.trials is not None
    rows, present = fit.design.fitted(training.data.rows), training.trials.correlation
    block = rows.sample(_SAMPLED_ROWS, np.random.default_rng(0))
    noise, matrix = row_noise(RowScores.of(fit, rows, training.target, fit.coefficients.size), block)
    left = 1 - noise.leverage(fit.inverse, matrix)
    kept = left > 1e-3
    squares = (noise.score**2 / noise.information)[kept] / left[kept]
    per_trial = ((1 / block[TRIALS] - present) / (1 - present))[kept]

    def loss(correlation: float) -> float:
        variances = correlation + (1 - correlation) * per_trial
        return float(len(squares) * np.log(np.mean(squares / variances)) + np.log(variances).sum())

    if not squares.any():
        return present, 0.0
    best = min(_CORRELATIONS, key=loss)
    return float(best), loss(present) - loss(best)


def attenuation_in_errors(fit: Fit, share: float) -> float:
    """How many standard errors a typical slope loses if it is shrunk by this share."""
    return float(share * thresholds.TYPICAL_T * np.sqrt(fit.n))


def attenuating_effects(fit: Fit, rows: Rows) -> dict[RandomEffect, float]:
    """By what share each effect that is held at its modes shrinks the coefficients, if that matters."""
    shares = attenuations(fit, rows)
    is_slight = attenuation_in_errors(fit, sum(shares.values())) < thresholds.MATERIAL_ATTENUATION
    return {} if is_slight else shares


def with_effect_integrated(fit: Fit, training: Training) -> Fit:
    """With the random effect that would bias the coefficients most integrated out, if that matters."""
    rows = fit.design.fitted(training.data.rows)
    shares = attenuations(fit, rows)
    if not shares or fit.separated or fit.family.n_predictors > 1:
        return fit
    term = max(shares, key=shares.__getitem__)
    is_slight = attenuation_in_errors(fit, shares[term]) < thresholds.MATERIAL_ATTENUATION
    has_rival = sum(shares.values()) > (1 + thresholds.RIVAL_ATTENUATION) * shares[term]
    if is_slight or has_rival or (fit.design.n_eliminated and not term.eliminated):
        return fit
    return integrated(fit, term, rows, training.target)
