"""Designs with a question of their own: a trial of schools, and constant effects."""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed

from benchmarks import report
from benchmarks.designs import simulate
from benchmarks.hazards import school_trial
from gkrls_causal import dml_ate, dml_plr, rlearner

SEED = 713_000


def _record(method, estimate, interval, truth, raised=()):
    covered = interval[0] <= truth <= interval[1]
    return {"Method": method, "error": estimate - truth, "covered": covered, "warned": bool(raised)}


def schools(rng):
    sample, X = school_trial(rng), ["a", "b", "c"]
    frame = sample.frame
    fit = sm.OLS(frame.y, sm.add_constant(frame[["d", *X]])).fit(
        cov_type="cluster", cov_kwds={"groups": frame.cluster}, use_t=True
    )
    yield _record("Clustered least squares", fit.params.d, fit.conf_int().loc["d"].tolist(), sample.effect)
    for estimator in (dml_plr, dml_ate):
        result = estimator("y", "d", X, data=frame, cluster="cluster", n_jobs=1)
        yield _record(estimator.__name__, result.estimate, result.conf_int(), sample.effect, result.warnings)


def false_heterogeneity(name, rng):
    sample = simulate(name, seed=rng.integers(2**32))
    yield rlearner(sample.y, sample.d, sample.X, n_jobs=1).calibration_test().p_value < 0.05


def rejections(name, runs, n_jobs):
    found = Parallel(n_jobs)(delayed(one_run)(partial(false_heterogeneity, name), run) for run in range(runs))
    return {"Design": name, "Rejects": f"{np.mean(found):.1%}"}


def one_run(design, run):
    with warnings.catch_warnings(action="ignore"):
        return list(design(np.random.default_rng([SEED, run])))


def table(design, runs, n_jobs):
    found = Parallel(n_jobs)(delayed(one_run)(design, run) for run in range(runs))
    return pd.DataFrame(
        {
            "Method": method,
            "Bias": each.error.mean(),
            "RMSE": np.sqrt((each.error**2).mean()),
            "Coverage": f"{each.covered.mean():.1%}",
            "Warned": f"{each.warned.mean():.1%}",
            "Covered or warned": f"{(each.covered | each.warned).mean():.1%}",
        }
        for method, each in pd.DataFrame([x for run in found for x in run]).groupby("Method", sort=False)
    )


def main(runs, n_jobs):
    trial = table(schools, runs, n_jobs)
    trial.insert(3, "Over least squares", trial.RMSE / trial.RMSE[0])
    report.write(
        "hard_designs",
        "A cluster trial, and constant effects",
        f"Every call is at its defaults, over {runs} runs from the seed {SEED}. Intervals are 95%.",
        "## A trial of 40 schools",
        school_trial.__doc__,
        trial,
        "## The calibration test when the effect is constant",
        "The 5% test of `rlearner`, on two designs of benchmarks/designs.py.",
        pd.DataFrame([rejections(name, runs, n_jobs) for name in ("sparse", "C")]),
        show_arguments=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
