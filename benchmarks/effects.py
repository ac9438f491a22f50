"""Error of individual effects on ACIC 2016 and the simulated designs, beside a causal forest's."""

import argparse
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers, report
from benchmarks.designs import DESIGNS, simulate
from gkrls_causal import gkrls, rlearner

METHODS = ["Default", "Paper's R-learner", "CausalForestDML"]


def acic(setting):
    """One of the ten settings that causallib ships (Dorie, Hill, Shalit, Scott and Cervone 2019)."""
    folder = Path(find_spec("causallib").origin).parent / "datasets/data/acic_challenge_2016"
    table = pd.read_csv(folder / f"zymu_{setting}.csv")
    y = np.where(table.z, table.y1, table.y0)
    return y, table.z.to_numpy(), pd.read_csv(folder / "x.csv"), (table.mu1 - table.mu0).to_numpy()


def errors(y, d, X, tau, seed):
    paper = gkrls(bandwidth="paper", linear=True)
    dummies = pd.get_dummies(pd.DataFrame(X), dtype=float).to_numpy()
    estimates = [
        rlearner(y, d, X, random_state=seed).cate(),
        rlearner(
            y, d, X, learner=paper, effect_learner=paper, outcome_model="pooled", random_state=seed
        ).cate(),
        peers.causal_forest(y, d, dummies, seed).effect(dummies),
    ]
    found = [np.sqrt(np.mean((estimate - tau) ** 2)) for estimate in estimates]
    print(seed, *np.round(found, 3), flush=True)
    return found


def with_ratio(table, label):
    table["Default / forest"] = table[METHODS[0]] / table[METHODS[2]]
    return table.rename_axis(label).reset_index()


def main(runs, seed):
    warnings.simplefilter("ignore")
    real = pd.DataFrame([errors(*acic(k), seed + k) for k in range(1, 11)], range(1, 11), METHODS)
    real.loc["Mean"] = real.mean()
    simulated = pd.DataFrame(columns=METHODS, dtype=float)
    for design in DESIGNS:
        samples = (simulate(design, seed=seed + i) for i in range(runs))
        simulated.loc[design] = np.mean(
            [errors(s.y, s.d, s.X, s.tau, seed + i) for i, s in enumerate(samples)], axis=0
        )
    report.write(
        "effects",
        "Error of individual effects",
        "Root mean squared error of each row's effect; ours is the cross-fitted `cate()`. "
        f"Seeds from {seed}. "
        "The forest has 400 trees and forest nuisances (benchmarks/peers.py).",
        "## ACIC 2016",
        "4,802 rows and 58 covariates. Settings 1, 4 and 7 were also looked at in development.",
        with_ratio(real, "Setting"),
        f"## Simulated designs\n\n2,000 rows and 10 covariates; the mean of {runs} runs.",
        with_ratio(simulated, "Design"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=600_000)
    main(**vars(parser.parse_args()))
