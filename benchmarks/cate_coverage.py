"""Average coverage of the R-learner's pointwise intervals on Nie and Wager's setups, at the defaults.

Run as `python -m benchmarks.cate_coverage`.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from benchmarks.designs import simulate
from benchmarks.report import write
from gkrls_causal import GKRLSWarning, rlearner


def run(design: str, seed: int) -> dict[str, float]:
    """One fit on 2,000 rows, scored on 1,000 new ones."""
    train, test = simulate(design, seed=2 * seed), simulate(design, n=1000, seed=2 * seed + 1)
    result = rlearner(train.y, train.d, train.X)
    table = result.cate_interval(test.X)
    return {
        "coverage": np.mean((table.conf_low <= test.tau) & (test.tau <= table.conf_high)),
        "width": np.mean(table.conf_high - table.conf_low),
        "rmse": np.sqrt(np.mean((table.estimate - test.tau) ** 2)),
        "constant": any("shrunk to a constant" in note for note in result.notes),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--seed", type=int, default=700_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", GKRLSWarning)
    rows, means = [], []
    for number, design in enumerate("ABCD"):
        first = options.seed + number * options.runs
        runs = pd.DataFrame([run(design, seed) for seed in range(first, first + options.runs)])
        means.append(runs.coverage.mean())
        rows.append(
            {
                "Nie-Wager setup": design,
                "Coverage": f"{means[-1]:.1%}",
                "Its simulation error": f"{runs.coverage.sem():.1%}",
                "Worst run": f"{runs.coverage.min():.0%}",
                "Mean width": runs.width.mean(),
                "RMSE": runs.rmse.mean(),
                "Reported as constant": f"{runs.constant.mean():.0%}",
            }
        )
    write(
        "cate_coverage",
        "Coverage of pointwise 95% intervals for conditional effects",
        "`rlearner` at its defaults is fitted on 2,000 rows with 10 covariates. Coverage is the share of "
        f"1,000 new rows whose interval holds the true effect, averaged over {options.runs} runs. Only in "
        "setup C is the effect really constant.",
        pd.DataFrame(rows),
        f"The average over the four setups is {np.mean(means):.1%}.",
    )


if __name__ == "__main__":
    main()
