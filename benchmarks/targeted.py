"""Errors under targeted selection, beside dbarts given a propensity and grf's causal forest.

The peers need Rscript. Each run is saved in results/targeted.csv as it ends, and is not made again unless its
method is passed to --again.
"""

import argparse
import io
import subprocess
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import report
from benchmarks.designs import MORE_SHAPES, TARGETED, simulate
from gkrls_causal import dml_ate, rlearner

SAVED = report.RESULTS / "targeted.csv"
SEED = 830_000
COLUMNS = ["method", "design", "run", "att_error", "std_error", "root_pehe"]


def ours(sample, seed):
    study, options = (sample.y, sample.d, sample.X), {"random_state": seed, "n_jobs": 1}
    with warnings.catch_warnings(action="ignore"):
        att = dml_ate(*study, estimand="att", **options)
        return att.estimate, att.std_error, rlearner(*study, **options).cate(sample.X)


def peer(name, sample, seed):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.csv"
        pd.DataFrame(np.column_stack([sample.y, sample.d, sample.X])).to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("targeted.R"), name, path, str(seed)]
        found = pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))
    return found.att[0], found.std_error[0], found.effect.to_numpy()


METHODS = {
    "default": ("Default", ours, 30),
    "bart": ("BART with a propensity", partial(peer, "bart"), 30),
    "grf": ("Causal forest", partial(peer, "grf"), 3),
}


def measure(method, design, run):
    sample = simulate(design, seed=SEED + run)
    att, std_error, effects = METHODS[method][1](sample, SEED + run)
    root_pehe = np.sqrt(np.mean((effects - sample.tau) ** 2))
    return [method, design, run, att - sample.tau[sample.d == 1].mean(), std_error, root_pehe]


def summarise(records):
    for design, (method, (name, *_)) in product(TARGETED, METHODS.items()):
        own = records[(records.design == design) & (records.method == method)]
        yield {
            "Design": design,
            "Method": name,
            "Runs": len(own),
            "ATT bias": own.att_error.mean(),
            "ATT RMSE": np.sqrt((own.att_error**2).mean()),
            "Root PEHE": own.root_pehe.mean(),
        }


def main(methods, again):
    records = pd.read_csv(SAVED) if SAVED.exists() else pd.DataFrame(columns=COLUMNS)
    rows = records[~records.method.isin(again)].to_numpy().tolist()
    done = {tuple(row[:3]) for row in rows}
    for method in methods:
        for run, design in product(range(METHODS[method][2]), TARGETED):
            if (method, design, run) not in done:
                rows.append(measure(method, design, run))
                pd.DataFrame(rows, columns=COLUMNS).to_csv(SAVED, index=False, float_format="%.5f")
    report.write(
        "targeted",
        "Targeted selection",
        f"The designs are in benchmarks/designs.py. {MORE_SHAPES} Every method gets the same rows, with "
        f"seeds from {SEED}. The ATT is judged against the mean effect of the sample's treated rows, and "
        "individual effects on the sample's own rows. The peers are set up in benchmarks/targeted.R.",
        pd.DataFrame(summarise(pd.DataFrame(rows, columns=COLUMNS))),
        show_arguments=False,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--again", nargs="*", choices=METHODS, default=[], help="forget these methods' runs")
    main(**vars(parser.parse_args()))
