"""Bias and coverage of `dml_pliv` and `dml_late` at their defaults, beside linear two-stage least squares.

Run as `python -m benchmarks.instruments`. The instrument is valid given the covariates, but it and the
outcome share a nonlinear function of them. A hidden cause confounds the treatment.
"""

import argparse
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from statsmodels.sandbox.regression.gmm import IV2SLS

from benchmarks import report
from gkrls_causal import dml_late, dml_pliv

SEED = 170_000
N_ROWS = 1000
COVARIATES = ["a", "b", "c", "e", "f"]


def covariates(rng, n):
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 5)), columns=COVARIATES)
    return frame, np.cos(1.5 * frame.a) + 0.5 * frame.b * frame.c + 0.5 * frame.e


def continuous(rng, n, strength, n_instruments=1, n_clusters=None):
    """Every row's effect is 1. Clusters share a part of each instrument and of the hidden cause."""
    frame, bend = covariates(rng, n)
    cluster, shared = np.arange(n) % (n_clusters or n), 0.5 * bool(n_clusters)
    hidden, *own = (
        rng.normal(size=(n_instruments + 1, n)) + shared * rng.normal(size=(n_instruments + 1, n))[:, cluster]
    )
    z = {f"z{j}": 0.6 * bend + x for j, x in enumerate(own)}
    d = strength * sum(z.values()) + 0.5 * bend + np.abs(frame.f) + hidden + 0.5 * rng.normal(size=n)
    y = d + bend + np.sin(frame.f) + hidden + (0.3 + 0.2 * np.abs(own[0])) * rng.normal(size=n)
    return frame.assign(**z, d=d, y=y, cluster=cluster, effect=1.0, complies=True)


def binary(rng, n, strength, one_sided=False):
    """Effects vary with a covariate and with the hidden cause, so the compliers' is not everybody's."""
    frame, bend = covariates(rng, n)
    z, hidden = rng.binomial(1, expit(0.8 * bend)), rng.normal(size=n)
    taste = hidden + 0.3 * bend + 0.3 * frame.f
    low, high = (taste > 0.5) & (not one_sided), taste + strength > 0.5
    d, effect = np.where(z, high, low).astype(int), 1 + 0.3 * frame.f + 0.3 * hidden
    y = effect * d + bend + np.sin(frame.f) + hidden + 0.5 * rng.normal(size=n)
    return frame.assign(z0=z, d=d, y=y, effect=effect, complies=high & ~low)


DESIGNS = {
    "Strong": partial(continuous, strength=0.6),
    "Weak": partial(continuous, strength=0.06),
    "Two weak, 30 clusters": partial(continuous, strength=0.12, n_instruments=2, n_clusters=30),
    "Two-sided": partial(binary, strength=1.5),
    "One-sided": partial(binary, strength=1.0, one_sided=True),
    "Weak, two-sided": partial(binary, strength=0.15),
}
CELLS = [
    ("dml_pliv", "Strong", dml_pliv),
    ("dml_pliv", "Weak", dml_pliv),
    ("dml_pliv", "Two weak, 30 clusters", partial(dml_pliv, cluster="cluster")),
    ("dml_late", "Two-sided", dml_late),
    ("dml_late", "One-sided", dml_late),
    ("dml_late", "Weak, two-sided", dml_late),
    ('dml_late, `balancing="kbal"`', "Two-sided", partial(dml_late, balancing="kbal")),
]


@cache
def truth(design):
    """The compliers' mean effect among two million rows."""
    frame = DESIGNS[design](np.random.default_rng(0), 2_000_000)
    return frame.effect[frame.complies].mean()


def one_run(design, estimator, effect, seed):
    frame = DESIGNS[design](np.random.default_rng(seed), N_ROWS).assign(one=1.0)
    z, controls = list(frame.filter(regex="^z")), ["one", *COVARIATES]
    with warnings.catch_warnings(action="ignore"):
        result = estimator("y", "d", z, COVARIATES, data=frame, n_jobs=1)
    line = IV2SLS(frame.y, frame[["d", *controls]], frame[z + controls]).fit()
    (low, high), robust = result.conf_int(), result.robust_conf_set()
    return {
        "error": result.estimate - effect,
        "linear": line.params["d"] - effect,
        "f": result.first_stage().f_statistic,
        "usual": low <= effect <= high,
        "robust": any(low <= effect <= high for low, high in robust),
        "unbounded": np.isinf(robust).any(),
        "weak": any("weak for" in text for text in result.warnings),
        "other": any("weak for" not in text for text in result.warnings),
    }


def main(runs, seed, n_jobs):
    rows = []
    for name, design, estimator in CELLS:
        seeds = ([seed, list(DESIGNS).index(design), run] for run in range(runs))
        found = pd.DataFrame(
            Parallel(n_jobs)(delayed(one_run)(design, estimator, truth(design), x) for x in seeds)
        )
        shares = {
            "Usual interval covers": found.usual,
            "Robust set covers": found.robust,
            "Set is unbounded": found.unbounded,
            "Warned of weakness": found.weak,
            "Warned of anything else": found.other,
        }
        rows.append(
            {"Call": name, "Instrument": design, "Median F": f"{found.f.median():.1f}"}
            | {"Median bias": f"{found.error.median():.3f}", "Of linear 2SLS": f"{found.linear.median():.3f}"}
            | {column: f"{x.mean():.1%}" for column, x in shares.items()}
        )
    introduction = (
        f"{runs} runs of {N_ROWS:,} rows and five covariates, with the seed {seed}. The designs are in "
        "benchmarks/instruments.py, and the effects are near 1. Intervals and sets are 95%, and a coverage "
        f"near that has a simulation error of {100 * np.sqrt(0.95 * 0.05 / runs):.1f} points. Bias is a "
        "median, since a ratio of estimates need have no mean. Linear 2SLS has the covariates as linear "
        "controls. Weak instruments are to be judged by the robust set."
    )
    report.write(
        "instruments",
        "Instruments under nonlinear confounding",
        introduction,
        pd.DataFrame(rows),
        show_arguments=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
