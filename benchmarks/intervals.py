"""Bias and coverage of the ATE, the ATT and PLR on simulated designs, beside other weights and learners.

A method's runs are saved in results/intervals_runs.csv as they end, and are not made again unless it is
passed to --again. Its summary then replaces its rows in results/intervals.csv, where other methods' are kept.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import boosting, report
from benchmarks.designs import DESCRIPTION, EVERY_DESIGN, MORE_SHAPES, population, simulate
from gkrls_causal import dml_ate, dml_plr, gkrls

SEED = 830_000
RUNS, SUMMARY = report.RESULTS / "intervals_runs.csv", report.RESULTS / "intervals.csv"
RECORD = ["method", "design", "run", "kind", "estimate", "std_error", "conf_low", "conf_high"]
COLUMNS = ["kind", "Design", "Method", "Runs", "Bias", "Mean SE", "RMSE", "Coverage"]


def ours(sample, seed, **options):
    study, options = (sample.y, sample.d, sample.X), options | {"random_state": seed, "n_jobs": 1}
    ate = dml_ate(*study, **options)
    results = {"ate": ate, "att": ate.effect(estimand="att"), "plr": dml_plr(*study, **options)}
    return {kind: (x.estimate, x.std_error, *x.conf_int()) for kind, x in results.items()}


def early_stopped(sample, seed):
    found = {kind: getattr(boosting, kind)(sample.y, sample.d, sample.X) for kind in ("ate", "plr")}
    return {kind: (x, error, x - 1.96 * error, x + 1.96 * error) for kind, (x, error) in found.items()}


METHODS = {
    "default": ("Default", ours),
    "propensity": ("Inverse propensities", partial(ours, balancing="propensity")),
    "paper": ("Paper's gKRLS + linear", partial(ours, learner=gkrls(bandwidth="paper", linear=True))),
    "boosting": ("DML, early-stopped LightGBM", early_stopped),
}


def measure(methods, runs, again):
    records = pd.read_csv(RUNS) if RUNS.exists() else pd.DataFrame(columns=RECORD)
    records = records[~records.method.isin(again)]
    records.to_csv(RUNS, index=False)
    done = set(zip(records.method, records.design, records.run, strict=True))
    for run, method, design in product(range(runs), methods, EVERY_DESIGN):
        if (method, design, run) not in done:
            with warnings.catch_warnings(action="ignore"):
                found = METHODS[method][1](simulate(design, seed=SEED + run), SEED + run)
            rows = pd.DataFrame([method, design, run, kind, *values] for kind, values in found.items())
            rows.to_csv(RUNS, mode="a", header=False, index=False, float_format="%.4f")
    return pd.read_csv(RUNS).query("run < @runs")


def summarise(records):
    for (method, design, kind), own in records.groupby(["method", "design", "kind"]):
        truth = population(design)[kind]
        error, covers = own.estimate - truth, (own.conf_low <= truth) & (truth <= own.conf_high)
        sizes = [f"{x:.3f}" for x in (error.mean(), own.std_error.mean(), np.sqrt(np.mean(error**2)))]
        yield [kind, design, METHODS[method][0], len(own), *sizes, f"{covers.mean():.1%}"]


def main(methods, runs, again):
    found = pd.DataFrame(summarise(measure(methods, runs, again)), columns=COLUMNS)
    table = pd.concat([pd.read_csv(SUMMARY, dtype=str), found]).drop_duplicates(COLUMNS[:3], keep="last")
    table.to_csv(SUMMARY, index=False)
    order = {name: rank for rank, name in enumerate([*EVERY_DESIGN, *(x[0] for x in METHODS.values())])}
    table = table.sort_values(["Design", "Method"], key=lambda column: column.map(order))
    parts = [
        f"{DESCRIPTION} {MORE_SHAPES} Five folds, and seeds from {SEED}. Intervals are 95%, and are judged "
        "against the population's effect, which for PLR is weighted by e (1 - e). A coverage near 95% has a "
        "simulation error of 2.2 points over 100 runs. Inverse propensities are "
        '`balancing="propensity"`. LightGBM is set up in benchmarks/boosting.py.'
    ]
    for kind in ("ate", "att", "plr"):
        parts += [f"## {kind.upper()}", table[table.kind == kind].drop(columns="kind")]
    report.write("intervals", "Bias and coverage", *parts, show_arguments=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--again", nargs="*", choices=METHODS, default=[], help="forget these methods' runs")
    main(**vars(parser.parse_args()))
