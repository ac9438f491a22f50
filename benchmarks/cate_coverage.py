"""Average coverage of the R-learner's pointwise intervals on Nie and Wager's setups, at the defaults.

Run as `python -m benchmarks.cate_coverage`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs import simulate
from gkrls_causal import GKRLSWarning, rlearner

RESULTS = Path(__file__).parent / "results" / "cate_coverage.md"


def run(design: str, seed: int) -> dict[str, float]:
    """One fit on 2,000 rows, scored on 1,000 new ones."""
    train, test = simulate(design, seed=2 * seed), simulate(design, n=1000, seed=2 * seed + 1)
    table = rlearner(train.y, train.d, train.X).cate_interval(test.X)
    return {
        "coverage": np.mean((table.conf_low <= test.tau) & (test.tau <= table.conf_high)),
        "width": np.mean(table.conf_high - table.conf_low),
        "rmse": np.sqrt(np.mean((table.estimate - test.tau) ** 2)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--seed", type=int, default=700_000)
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", GKRLSWarning)
    lines = [
        "# Coverage of pointwise 95% intervals for conditional effects",
        "",
        f"`python -m benchmarks.cate_coverage --runs {options.runs} --seed {options.seed}`. `rlearner` at "
        "its defaults is fitted on 2,000 rows with 10 covariates. Coverage is the share of 1,000 new rows "
        "whose interval holds the true effect, averaged over the runs.",
        "",
        "| Nie-Wager setup | Coverage | Its simulation error | Worst run | Mean width | RMSE |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    means = []
    for number, design in enumerate("ABCD"):
        first = options.seed + number * options.runs
        runs = pd.DataFrame([run(design, seed) for seed in range(first, first + options.runs)])
        means.append(runs.coverage.mean())
        lines.append(
            f"| {design} | {means[-1]:.1%} | {runs.coverage.sem():.1%} | {runs.coverage.min():.0%} | "
            f"{runs.width.mean():.3f} | {runs.rmse.mean():.3f} |"
        )
    text = "\n".join([*lines, "", f"The average over the four setups is {np.mean(means):.1%}."])
    options.output.parent.mkdir(exist_ok=True)
    options.output.write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
