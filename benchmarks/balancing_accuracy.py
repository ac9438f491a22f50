"""Bias, RMSE and coverage of weighting estimators: python -m benchmarks.balancing_accuracy [--runs N]"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from benchmarks.balancing_designs import kang_schafer, peacekeeping
from gkrls_causal import GKRLSWarning, gkrls, kbal_weights

RESULTS = Path(__file__).parent / "results" / "balancing_accuracy.md"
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
        "Doubly robust pairing": weights.effect(y, learner=gkrls()),
        "Pairing in the outcome's kernel": weights.effect(y, learner=gkrls(), balance_on="outcome"),
    }
    ours = {name: (each.estimate, each.std_error, *each.conf_int()) for name, each in effects.items()}
    return {"Propensity weighting": propensity_weighting(y, treat, X), **ours}


def simulate(design, runs, seed):
    rows = []
    for run in range(runs):
        y, treat, X, truth = design(np.random.default_rng([seed, run]))
        for method, (estimate, std_error, low, high) in estimates(y, treat, X).items():
            rows.append((method, estimate - truth, std_error, low <= truth <= high))
    return pd.DataFrame(rows, columns=["method", "error", "std_error", "covered"])


def table(results):
    yield "| Method | Bias | SD | RMSE | Mean SE | Coverage |"
    yield "|---|--:|--:|--:|--:|--:|"
    for method, runs in results.groupby("method", sort=False):
        figures = runs.error.mean(), runs.error.std(), np.sqrt((runs.error**2).mean()), runs.std_error.mean()
        yield f"| {method} | {' | '.join(f'{x:.3f}' for x in figures)} | {runs.covered.mean():.1%} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=31415)
    options = parser.parse_args()
    # Every run counts, whether or not it was warned of.
    warnings.simplefilter("ignore", GKRLSWarning)
    report = [
        "# Accuracy of kernel balancing",
        "",
        f"`python -m benchmarks.balancing_accuracy --runs {options.runs} --seed {options.seed}`: the ATT "
        "on 500 rows, with 95% intervals.",
        f"A coverage near 95% has a Monte Carlo SE of {np.sqrt(0.95 * 0.05 / options.runs):.1%}.",
    ]
    for name, design in DESIGNS.items():
        report += ["", f"## {name}", "", *table(simulate(design, options.runs, options.seed))]
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text("\n".join(report) + "\n")
    print(*report, sep="\n")


if __name__ == "__main__":
    main()
