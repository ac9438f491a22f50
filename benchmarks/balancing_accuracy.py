"""Bias, RMSE and coverage of weighting estimators: python -m benchmarks.balancing_accuracy [--runs N]"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from tqdm import trange

from benchmarks.balancing_designs import kang_schafer, peacekeeping
from benchmarks.report import write
from gkrls_causal import GKRLSWarning, gkrls, kbal_weights

DESIGNS = {"Peacekeeping": peacekeeping, "Kang-Schafer, transformed covariates": kang_schafer}


def propensity_weighting(y, treat, X):
    """Odds from a logit that is linear in X, normalised, with the usual fixed-weight HC0 error."""
    odds = np.exp(sm.Logit(treat, sm.add_constant((X - X.mean()) / X.std())).fit(disp=False).fittedvalues)
    fit = sm.WLS(y, sm.add_constant(treat), weights=np.where(treat, 1, odds)).fit(cov_type="HC0")
    return fit.params[1], fit.bse[1], *fit.conf_int()[1]


def estimates(y, treat, X):
    """(estimate, std_error, low, high) by each method."""
    weights = kbal_weights(X, treat)
    effects = {
        "Mean balancing": kbal_weights(X, treat, kernel="linear").effect(y),
        "kbal": weights.effect(y),
        "kbal, fixed-weight SE": weights.effect(y, vcov="fixed"),
        "kbal, penalised bound": kbal_weights(X, treat, objective="bias_bound").effect(y),
        "Doubly robust pairing": weights.effect(y, learner=gkrls(adaptive=True)),
        "Pairing in the outcome's kernel": weights.effect(
            y, learner=gkrls(adaptive=True), balance_on="outcome"
        ),
    }
    ours = {name: (each.estimate, each.std_error, *each.conf_int()) for name, each in effects.items()}
    return {"Propensity weighting": propensity_weighting(y, treat, X), **ours}


def simulate(design, runs, seed):
    rows = []
    for run in trange(runs, desc=design.__name__, mininterval=10):
        y, treat, X, truth = design(np.random.default_rng([seed, run]))
        for method, (estimate, std_error, low, high) in estimates(y, treat, X).items():
            rows.append((method, estimate - truth, std_error, low <= truth <= high))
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
        f"The ATT on 500 rows, with 95% intervals, over {options.runs} runs. A coverage near 95% has a Monte "
        f"Carlo SE of {np.sqrt(0.95 * 0.05 / options.runs):.1%}."
    ]
    for name, design in DESIGNS.items():
        parts += [f"## {name}", table(simulate(design, options.runs, options.seed))]
        print(parts[-1], flush=True)
    write("balancing_accuracy", "Accuracy of kernel balancing", *parts)


if __name__ == "__main__":
    main()
