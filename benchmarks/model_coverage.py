"""Coverage of a gKRLS model's own intervals, which take the tuning as given."""

import argparse

import numpy as np
import pandas as pd

from benchmarks import report
from gkrls_causal import gkrls

EFFECTS = {"A wave": "x0", "In an interaction": "x1", "A weak slope": "x3", "Irrelevant": "x5"}


def truth(X):
    return np.sin(1.5 * X[:, 0]) + 0.5 * X[:, 1] * (1 + X[:, 2]) + 0.05 * X[:, 3]


def one_run(bandwidth, seed):
    rng = np.random.default_rng(seed)
    X, X_new = rng.normal(size=(1000, 8)), rng.normal(size=(200, 8))
    model = gkrls(bandwidth=bandwidth).fit(X, truth(X) + rng.normal(size=1000))
    slopes = [np.mean(1.5 * np.cos(1.5 * X[:, 0])), np.mean(0.5 * (1 + X[:, 2])), 0.05, 0]
    low, high = model.marginal_effects(list(EFFECTS.values())).conf_int()
    table = model.predict_interval(X_new)
    return [
        *((low <= slopes) & (slopes <= high)),
        np.mean((table.conf_low <= truth(X_new)) & (truth(X_new) <= table.conf_high)),
    ]


def main(runs, seed):
    rows = [
        [rule, *(f"{share:.1%}" for share in np.mean([one_run(rule, seed + i) for i in range(runs)], axis=0))]
        for rule in ("auto", "paper")
    ]
    note = (
        f"Default 95% intervals over {runs} runs of 1,000 rows and 8 covariates, with seeds from {seed}: "
        "four average derivatives, and the mean at new points."
    )
    table = pd.DataFrame(rows, columns=["bandwidth", *EFFECTS, "Predictions"])
    report.write("model_coverage", "Coverage of model intervals", note, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--seed", type=int, default=700_000)
    main(**vars(parser.parse_args()))
