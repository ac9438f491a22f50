"""Bias, RMSE and coverage of weighting estimators: python -m benchmarks.balancing_accuracy [--runs N]"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tqdm import trange

from benchmarks.balancing_designs import kang_schafer, lognormal, miscoded, peacekeeping
from benchmarks.report import write
from gkrls_causal import GKRLSWarning, kbal_survey, kbal_weights


def propensity_weighting(y, treat, X):
    """Odds from a logit that is linear in X, normalised, with the usual fixed-weight HC0 error."""
    odds = np.exp(sm.Logit(treat, sm.add_constant((X - X.mean()) / X.std())).fit(disp=False).fittedvalues)
    fit = sm.WLS(y, sm.add_constant(treat), weights=np.where(treat, 1, odds)).fit(cov_type="HC0")
    return fit.params[1], fit.bse[1], *fit.conf_int()[1]


def in_full(y, treat, X, truth):
    """Each method's name, then its error, its standard error and whether it covered."""
    weights, paper = kbal_weights(X, treat), kbal_weights(X, treat, scaling="paper")
    estimate, std_error, low, high = propensity_weighting(y, treat, X)
    yield "Propensity weighting", estimate - truth, std_error, low <= truth <= high
    effects = {
        "Mean balancing, plain": kbal_weights(X, treat, kernel="linear").effect(y, adjust=False),
        "Penalised bound, plain": kbal_weights(X, treat, objective="bias_bound").effect(y, adjust=False),
        "The paper's": paper.effect(y, adjust=False),
        "The paper's, fixed-weight SE": paper.effect(y, adjust=False, vcov="fixed"),
        "Default": weights.effect(y),
    }
    yield from scored(effects, truth)


def with_other_targets(y, treat, X, truth):
    """As a survey, the treated are the sample, and all the rows are the known population."""
    yield from in_full(y, treat, X, truth)
    weights, survey = kbal_weights(X, treat, estimand="ate"), kbal_survey(X[treat == 1], X)
    for name, adjust in {"plain": False, "default": True}.items():
        yield from scored({f"ATE, {name}": weights.effect(y, adjust=adjust)}, truth)
        mean = survey.mean(y[treat == 1], adjust=adjust, population_known=True)
        yield from scored({f"Survey mean, {name}": mean}, y.mean())


def by_scaling(y, treat, X, truth):
    weights = kbal_weights(X, treat)
    effects = {
        "The paper's": kbal_weights(X, treat, scaling="paper").effect(y, adjust=False),
        "Tails drawn in, plain": weights.effect(y, adjust=False),
        "Default": weights.effect(y),
    }
    yield from scored(effects, truth)


def scored(results, truth):
    for name, result in results.items():
        low, high = result.conf_int()
        yield name, result.estimate - truth, result.std_error, low <= truth <= high


DESIGNS = {
    "Peacekeeping": (peacekeeping, in_full),
    "Kang-Schafer, transformed covariates": (kang_schafer, with_other_targets),
    "A lognormal confounder": (lognormal, by_scaling),
    "A code of 9999 in three rows": (miscoded, by_scaling),
}


def simulate(design, methods, runs, seed):
    rows = []
    for run in trange(runs, desc=design.__name__, mininterval=10):
        rows += methods(*design(np.random.default_rng([seed, run])))
    return pd.DataFrame(rows, columns=["method", "error", "std_error", "covered"])


def table(results):
    def summarise(runs):
        return {
            "Bias": runs.error.mean(),
            "SD": runs.error.std(),
            "RMSE": np.sqrt((runs.error**2).mean()),
            "Mean SE": runs.std_error.mean(),
            "Coverage": f"{runs.covered.mean():.1%}",
        }

    by_method = results.groupby("method", sort=False)
    return pd.DataFrame([{"Method": method, **summarise(runs)} for method, runs in by_method])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=31415)
    options = parser.parse_args()
    # Every run counts, whether or not it was warned of.
    warnings.simplefilter("ignore", GKRLSWarning)
    parts = [
        f"The ATT unless another target is named, on 500 rows, with 95% intervals, over {options.runs} runs. "
        f"A coverage near 95% has a Monte Carlo SE of {np.sqrt(0.95 * 0.05 / options.runs):.1%}. Plain means "
        '`adjust=False`. The paper\'s estimator is plain, with `scaling="paper"`.'
    ]
    for name, (design, methods) in DESIGNS.items():
        parts += [f"## {name}", table(simulate(design, methods, options.runs, options.seed))]
        print(parts[-1], flush=True)
    write("balancing_accuracy", "Accuracy of kernel balancing", *parts)


if __name__ == "__main__":
    main()
