"""Error of individual effects on ACIC 2016 and the simulated designs, and the coverage of their intervals.

BART needs Rscript with dbarts. Each run is saved in results/effects.csv as it ends, so that a
stopped benchmark can go on. The package's rows carry its version, and those of another version are dropped.
"""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import peers, report
from benchmarks.designs import DESCRIPTION, DESIGNS, simulate
from gkrls_causal import __version__, rlearner

SEED = 810_000
SAVED = report.RESULTS / "effects.csv"
KEYS = ["method", "design", "run"]
SETTINGS = [f"ACIC {k}" for k in range(1, 11)]


def acic(setting):
    """One of the ten settings that causallib ships (Dorie, Hill, Shalit, Scott and Cervone 2019)."""
    folder = Path(find_spec("causallib").origin).parent / "datasets/data/acic_challenge_2016"
    table = pd.read_csv(folder / f"zymu_{setting}.csv")
    y = np.where(table.z, table.y1, table.y0)
    return y, table.z.to_numpy(), pd.read_csv(folder / "x.csv"), (table.mu1 - table.mu0).to_numpy()


def study(design, run):
    """The outcome, treatment and covariates of all rows, their true effects, and which are held out."""
    if design in SETTINGS:
        y, d, X, tau = acic(1 + SETTINGS.index(design))
        order = np.random.default_rng([SEED, SETTINGS.index(design), run]).permutation(len(y))
        return y, d, X, tau, order % 10 == 0
    samples = simulate(design, seed=SEED + 2 * run), simulate(design, n=1000, seed=SEED + 2 * run + 1)
    y, d, X, tau = (np.concatenate([each[j] for each in samples]) for j in range(4))
    return y, d, pd.DataFrame(X).add_prefix("x"), tau, np.arange(len(y)) >= len(samples[0].y)


def default(y, d, X, held, seed):
    result = rlearner(y[~held], d[~held], X[~held], random_state=seed, n_jobs=1)
    return result.cate_interval(X[held]), result.cate(X)


def peer(estimate):
    def run(y, d, X, held, seed):
        X = pd.get_dummies(X, dtype=float).to_numpy(float)
        return estimate(y[~held], d[~held], X[~held], X[held], seed), None

    return run


METHODS = {
    "default": (f"rlearner {__version__}", default),
    "bart": ("BART", peer(peers.bart)),
    "boosting": ("LightGBM T-learner", peer(peers.t_learner)),
}


def one_run(key, design, run):
    y, d, X, tau, held = study(design, run)
    with warnings.catch_warnings(action="ignore"):
        table, every_effect = METHODS[key][1](y, d, X, held, SEED + run)
    record, truth = dict(zip(KEYS, (METHODS[key][0], design, run), strict=True)), tau[held]
    record["error"] = np.sqrt(np.mean((table.estimate.to_numpy() - truth) ** 2))
    if every_effect is not None:
        record["error_of_all"] = np.sqrt(np.mean((every_effect - tau) ** 2))
    if "conf_low" in table:
        low, high = table.conf_low.to_numpy(), table.conf_high.to_numpy()
        record |= {"covered": np.mean((low <= truth) & (truth <= high)), "width": np.mean(high - low)}
    return record


def by_method(records, designs, column):
    table = records.pivot_table(column, "design", "method").reindex(designs).rename_axis("Design")
    return table[[name for name, _ in METHODS.values() if name in table]]


def errors(records, designs):
    """Each method's mean error, and how often the package's was the least of them all."""
    runs = records.pivot(index=["design", "run"], columns="method", values="error")
    won = (runs.idxmin(axis=1) == METHODS["default"][0]).groupby("design")
    table = by_method(records, designs, "error")
    table["Runs that `rlearner` won"] = won.sum().astype(str) + " of " + won.size().astype(str)
    return table


def write(records):
    # The methods are compared only on the runs that all of them have had.
    records = records[records.groupby(["design", "run"]).method.transform("size") == records.method.nunique()]
    real = errors(records, SETTINGS)
    real.insert(1, "The same, on all rows", records.groupby("design").error_of_all.mean())
    real.loc["Mean"] = real.mean(numeric_only=True)
    designs = [*SETTINGS, *DESIGNS]
    covered = by_method(records, designs, "covered").map("{:.1%}".format).add_prefix("Coverage, ")
    intervals = covered.join(by_method(records, designs, "width").add_prefix("Width, "))
    report.write(
        "effects",
        "Error of individual effects",
        f"Root mean squared error of the effects of held-out rows (root PEHE), with seeds from {SEED}. "
        "Every method is at its defaults, and all get the same rows. BART is `bart2` of R's dbarts, "
        "with the treatment as a covariate, as in benchmarks/bart.R. LightGBM is stopped early, as in "
        "benchmarks/boosting.py.",
        "## ACIC 2016",
        "4,802 rows and 58 covariates. A run fits nine tenths of the rows and scores the rest. A few rows "
        "with huge effects make the error of settings 7 and 8 depend much on the tenth that is drawn, so "
        "`rlearner` is also scored on all 4,802 rows. All "
        "ten settings were looked at while `rlearner` was developed, on other splits, and so were the "
        "simulated designs. That favours it.",
        real.reset_index(),
        "## Simulated designs",
        f"{DESCRIPTION} A run scores 1,000 new rows.",
        errors(records, list(DESIGNS)).reset_index(),
        "## Pointwise 95% intervals",
        "The share of the scored rows whose interval holds the true effect, and the intervals' mean width.",
        intervals.reset_index(),
        show_arguments=False,
    )


def main(methods, runs, splits, n_jobs):
    records = pd.read_csv(SAVED).to_dict("records") if SAVED.exists() else []
    # The runs of an earlier version are not kept.
    records = [x for x in records if x["method"] in {name for name, _ in METHODS.values()}]
    have = {tuple(record[key] for key in KEYS) for record in records}
    cells = [(x, run) for run in range(runs) for x in DESIGNS] + [
        (x, k) for k in range(splits) for x in SETTINGS
    ]
    jobs = [(key, *cell) for key in methods for cell in cells if (METHODS[key][0], *cell) not in have]
    for record in Parallel(n_jobs, return_as="generator")(delayed(one_run)(*job) for job in jobs):
        records.append(record)
        pd.DataFrame(records).to_csv(SAVED, index=False, float_format="%.4f")
    write(pd.DataFrame(records))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--runs", type=int, default=10, help="of each simulated design")
    parser.add_argument("--splits", type=int, default=3, help="of each ACIC setting")
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
