"""Bias and coverage of PLR and ATE on the simulated designs, beside the paper's settings and the peers."""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import peers, report
from benchmarks.designs import DESIGNS, population, simulate
from gkrls_causal import dml_ate, dml_plr, gkrls


def ours(learner):
    def run(kind, sample, seed):
        estimator = dml_plr if kind == "plr" else dml_ate
        result = estimator(sample.y, sample.d, sample.X, learner=learner, random_state=seed, n_jobs=1)
        return result.estimate, result.std_error, *result.conf_int()

    return run


def doubleml(learners):
    return lambda kind, sample, seed: peers.doubleml(kind, sample.y, sample.d, sample.X, learners(seed), seed)


def causal_forest(kind, sample, seed):
    model = peers.causal_forest(sample.y, sample.d, sample.X, seed)
    estimate, std_error = model.ate_.item(), model.ate_stderr_.item()
    return estimate, std_error, estimate - 1.96 * std_error, estimate + 1.96 * std_error


def one_run(method, kind, design, seed):
    with warnings.catch_warnings(action="ignore"):
        return method(kind, simulate(design, seed=seed), seed)


def main(runs, peer_runs, seed, n_jobs):
    methods = {
        "Default": (ours(None), runs, ("plr", "ate")),
        "Paper's gKRLS + linear": (ours(gkrls(bandwidth="paper", linear=True)), runs // 4, ("plr", "ate")),
        "DoubleML, boosting": (doubleml(peers.boosting), peer_runs, ("plr", "ate")),
        "DoubleML, forests": (doubleml(peers.forests), peer_runs, ("plr", "ate")),
        "CausalForestDML": (causal_forest, peer_runs // 2, ("ate",)),
    }
    truths, rows = {design: population(design) for design in DESIGNS}, []
    for name, (method, count, kinds) in methods.items():
        for kind in kinds:
            for design, truth in truths.items():
                found = Parallel(n_jobs)(
                    delayed(one_run)(method, kind, design, seed + i) for i in range(count)
                )
                error, std_error, low, high = (np.array(found) - truth[kind] * np.array([1, 0, 1, 1])).T
                covered = np.mean((low <= 0) & (high >= 0))
                summary = [error.mean(), std_error.mean(), np.sqrt(np.mean(error**2))]
                rows.append([kind, design, name, count, *(f"{x:.3f}" for x in summary), f"{covered:.1%}"])
                print(*rows[-1], flush=True)
    table = pd.DataFrame(
        rows, columns=["kind", "Design", "Method", "Runs", "Bias", "Mean SE", "RMSE", "Coverage"]
    )
    parts = [
        part
        for kind, group in table.groupby("kind", sort=False)
        for part in (f"## {kind.upper()}", group.drop(columns="kind").sort_values("Design", kind="stable"))
    ]
    note = (
        f"2,000 rows, 10 covariates, five folds, seeds from {seed}. "
        "Intervals are 95%, and are judged against the "
        "population's effect, which for PLR is weighted by e (1 - e). "
        "The peers are untuned (benchmarks/peers.py)."
    )
    report.write("intervals", "Bias and coverage", note, *parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--peer-runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=500_000)
    parser.add_argument("--n-jobs", type=int, default=1)
    main(**vars(parser.parse_args()))
