"""Coverage of the default intervals of regression models: average effects, and predictions at points.

Finished runs are kept in results/model_coverage.csv, so that an interrupted benchmark resumes.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks import report
from gkrls_causal import GKRLSWarning, gkrls, krls
from replication import coverage as hills

MODELS = ("gaussian", "binomial", "poisson", "krls")
TRUTHS = {
    "linear": lambda a, b, d: 0.5 * a + 0.25 * b + 0.4 * d,
    "curved": lambda a, b, d: 0.7 * np.sin(1.3 * a) + 0.25 * a * b + d * (0.4 + 0.25 * b),
}
CONDITIONS = ("unequal noise", "clusters", "weights")
CELLS = [
    *product(MODELS, TRUTHS, CONDITIONS),
    *product(("gaussian", "krls"), ["two hills"], ("independent", "clusters")),
]
COLUMNS = ["model", "truth", "condition", "run", "quantity", "covered", "error", "std_error"]
N_ROWS, N_CLUSTERS, TRIALS = 300, 30, 5


def mean_of(model, truth, a, b, d):
    eta = TRUTHS[truth](a, b, d)
    return expit(eta) if model == "binomial" else np.exp(0.5 + eta) if model == "poisson" else eta


def draw(model, truth, condition, rng):
    """Whatever is added to the noise leaves the mean as it is."""
    a, b, noise = rng.normal(size=(3, N_ROWS))
    b, d, frailty, options = 0.4 * a + 0.9 * b, rng.binomial(1, 0.3, N_ROWS), 1.0, {}
    if condition == "clusters":
        sizes = np.linspace(1, 5, N_CLUSTERS)
        cluster = options["cluster"] = rng.choice(N_CLUSTERS, N_ROWS, p=sizes / sizes.sum())
        shared = rng.normal(size=(3, N_CLUSTERS))[:, cluster]
        a, d = 0.7 * (a + shared[0]), rng.binomial(1, expit(1.5 * shared[1] - 1))
        noise, frailty = 0.8 * noise + 0.6 * shared[2], np.exp(0.4 * shared[2] - 0.08)
    elif condition == "weights":
        options["sample_weight"] = np.exp(0.4 * b + 0.4 * rng.normal(size=N_ROWS))
    mean, spread = mean_of(model, truth, a, b, d), 0.5 + 0.4 * np.abs(a) + 0.6 * d
    table, is_unequal = pd.DataFrame({"a": a, "b": b, "d": d}), condition == "unequal noise"
    if model == "binomial" and is_unequal:
        chance = rng.beta(2 * mean / spread, 2 * (1 - mean) / spread)
        y = rng.binomial(TRIALS, chance) / TRIALS
    elif model == "binomial":
        y = (ndtr(noise) < mean).astype(int)
    elif model == "poisson":
        y = rng.poisson(mean * (rng.gamma(2 / spread, spread / 2) if is_unequal else frailty))
    else:
        y = mean + noise * (spread if is_unequal else 1)
    return table, y, options


def fitted(model, X, y, options):
    if model == "krls":
        return krls(X, y, **options, n_jobs=1)
    trials = TRIALS if model == "binomial" and y.dtype.kind == "f" else None
    return gkrls(family=model, trials=trials, n_jobs=1).fit(X, y, **options)


def effects(model, truth, condition, rng):
    """The true effects are averaged over the rows that were drawn, with their weights."""
    table, y, options = draw(model, truth, condition, rng)
    a, b, d = table.to_numpy().T
    slopes = (mean_of(model, truth, a + 1e-5, b, d) - mean_of(model, truth, a - 1e-5, b, d)) / 2e-5
    contrasts = mean_of(model, truth, a, b, 1) - mean_of(model, truth, a, b, 0)
    true = np.average([slopes, contrasts], axis=1, weights=options.get("sample_weight"))
    found = fitted(model, table, y, options).marginal_effects(["a", "d"]).tidy()
    covered = (found.conf_low <= true) & (true <= found.conf_high)
    return zip(("slope", "contrast"), covered * 1.0, found.estimate - true, found.std_error, strict=True)


def surface(model, _, condition, rng):
    X, y, cluster = hills.draw(rng, hills.CORRELATIONS[hills.CLUSTERED] if condition == "clusters" else 0.0)
    options, true = {"cluster": cluster} if condition == "clusters" else {}, hills.truth(hills.GRID)
    found = fitted(model, X, y, options).predict_interval(hills.GRID)
    covered = (found.conf_low <= true) & (true <= found.conf_high)
    error = np.sqrt(np.mean((found.estimate - true) ** 2))
    return [("points", covered.mean(), error, found.std_error.mean())]


def summarise(runs):
    cells = runs.groupby(["model", "truth", "condition", "quantity"], sort=False)
    table = cells.agg(coverage=("covered", "mean"), bias=("error", "mean"), se=("std_error", "mean"))
    table.insert(2, "rmse", cells.error.agg(lambda errors: np.sqrt(np.mean(errors**2))))
    table = table.assign(coverage=table.coverage.map("{:.1%}".format)).reset_index()
    is_surface = table.quantity == "points"
    return table[~is_surface], table[is_surface].drop(columns=["truth", "quantity", "bias"])


def main(runs, seed):
    path = report.RESULTS / "model_coverage.csv"
    if not path.exists():
        pd.DataFrame(columns=["seed", *COLUMNS]).to_csv(path, index=False)
    done = set(pd.read_csv(path)[["seed", *COLUMNS[:4]]].itertuples(index=False, name=None))
    warnings.simplefilter("ignore", GKRLSWarning)
    for run, (position, cell) in product(range(runs), enumerate(CELLS)):
        if (seed, *cell, run) not in done:
            one_run = surface if cell[1] == "two hills" else effects
            found = one_run(*cell, np.random.default_rng([seed, position, run]))
            rows = pd.DataFrame([(seed, *cell, run, *each) for each in found])
            rows.to_csv(path, mode="a", header=False, index=False, float_format="%.4g")
    averages, points = summarise(pd.read_csv(path).query("seed == @seed and run < @runs"))
    report.write(
        "model_coverage",
        "Coverage of model intervals",
        f"Default 95% intervals over {runs} runs with seed {seed}. The first three models are `gkrls()` in "
        f"that family. Each run has {N_ROWS} rows, two numbers and a binary covariate, whose average slope "
        f"and contrast are estimated. Unequal noise is overdispersion for counts, and for successes out of "
        f"{TRIALS} trials. There are {N_CLUSTERS} clusters of unequal size, which share noise and "
        "covariates. The weights are lognormal, and rise with a covariate that modifies the effects.",
        averages,
        "Intervals for the mean at each point of a grid, on the two hills of the gKRLS supplement.",
        points,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Coverage of the default intervals of regression models.")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=700_000)
    main(**vars(parser.parse_args()))
