"""Bias and coverage of PLR and ATE on the simulated designs, beside the paper's settings and boosting."""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import boosting, report
from benchmarks.designs import DESCRIPTION, DESIGNS, population, simulate
from gkrls_causal import dml_ate, dml_plr, gkrls


def ours(learner):
    def run(kind, sample, seed):
        estimator = dml_plr if kind == "plr" else dml_ate
        result = estimator(sample.y, sample.d, sample.X, learner=learner, random_state=seed, n_jobs=1)
        return result.estimate, result.std_error, *result.conf_int()

    return run


def early_stopped(kind, sample, seed):
    estimate, std_error = getattr(boosting, kind)(sample.y, sample.d, sample.X)
    return estimate, std_error, estimate - 1.96 * std_error, estimate + 1.96 * std_error


def one_run(method, kind, design, seed):
    with warnings.catch_warnings(action="ignore"):
        return method(kind, simulate(design, seed=seed), seed)


METHODS = {
    "default": ("Default", ours(None), ("plr", "ate"), 100),
    "paper": ("Paper's gKRLS + linear", ours(gkrls(bandwidth="paper", linear=True)), ("plr", "ate"), 100),
    "boosting": ("DML, early-stopped LightGBM", early_stopped, ("plr", "ate"), 30),
}
COLUMNS = ["kind", "Design", "Method", "Runs", "Bias", "Mean SE", "RMSE", "Coverage"]
SAVED = report.RESULTS / "intervals.csv"
SEED = 830_000


def measure(key, runs, n_jobs):
    name, method, kinds, usual = METHODS[key]
    for kind, design in product(kinds, DESIGNS):
        tasks = (delayed(one_run)(method, kind, design, SEED + i) for i in range(runs or usual))
        found = np.array(Parallel(n_jobs)(tasks)) - population(design)[kind] * np.array([1, 0, 1, 1])
        error, std_error, low, high = found.T
        summary = [f"{x:.3f}" for x in (error.mean(), std_error.mean(), np.sqrt(np.mean(error**2)))]
        yield [kind, design, name, len(error), *summary, f"{np.mean((low <= 0) & (high >= 0)):.1%}"]


def main(methods, runs, n_jobs):
    """The whole takes half an hour, so rows are saved as they come, and other methods' rows are kept."""
    table = pd.read_csv(SAVED, dtype=str) if SAVED.exists() else pd.DataFrame(columns=COLUMNS)
    for key in methods:
        for row in measure(key, runs, n_jobs):
            print(*row, flush=True)
            table = pd.concat([table, pd.DataFrame([row], columns=COLUMNS)]).drop_duplicates(
                COLUMNS[:3], keep="last"
            )
            table.to_csv(SAVED, index=False)
    order = {name: rank for rank, name in enumerate([*DESIGNS, *(each[0] for each in METHODS.values())])}
    table = table.sort_values(["Design", "Method"], key=lambda column: column.map(order))
    parts = [
        f"{DESCRIPTION} Five folds, and seeds from {SEED}. Intervals are 95%, and are judged against the "
        "population's effect, which for PLR is weighted by e (1 - e). A coverage near 95% has a simulation "
        "error of 2.2 points over 100 runs. LightGBM is set up in benchmarks/boosting.py."
    ]
    for kind in ("plr", "ate"):
        parts += [f"## {kind.upper()}", table[table.kind == kind].drop(columns="kind")]
    report.write("intervals", "Bias and coverage", *parts, show_arguments=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--runs", type=int, help="in place of each method's usual number")
    parser.add_argument("--n-jobs", type=int, default=1)
    main(**vars(parser.parse_args()))
