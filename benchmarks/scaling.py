"""Time against rows at a fixed sketch size, for every estimator."""

import warnings

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks import report
from benchmarks.designs import simulate
from benchmarks.speed import seconds
from gkrls_causal import dml_ate, dml_plr, gkrls, kbal_weights, krls, rlearner

SIZES = (10_000, 30_000, 100_000, 300_000, 1_000_000)
FIXED = {"bandwidth": "paper", "sketch_size": 100}
ESTIMATORS = {
    "gkrls": lambda s: gkrls(**FIXED).fit(s.X, s.y).marginal_effects(),
    "gkrls, logistic": lambda s: gkrls(family="binomial", **FIXED).fit(s.X, s.d),
    "gkrls, learned": lambda s: gkrls(sketch_size=100).fit(s.X, s.y),
    "krls, Nystrom": lambda s: krls(s.X, s.y, sketch_size=100),
    "dml_plr": lambda s: dml_plr(s.y, s.d, s.X, learner=gkrls(**FIXED)),
    "dml_ate": lambda s: dml_ate(s.y, s.d, s.X, learner=gkrls(**FIXED)),
    "rlearner": lambda s: rlearner(s.y, s.d, s.X, learner=gkrls(**FIXED)).cate(),
    "kbal_weights": lambda s: kbal_weights(s.X, s.d, dims=30, sketch_size=100),
}


def main():
    warnings.simplefilter("ignore")
    times = pd.DataFrame(index=list(ESTIMATORS), columns=SIZES, dtype=float)
    for n in SIZES:
        sample = simulate("sparse", n=n, p=5)
        for name, estimator in ESTIMATORS.items():
            times.loc[name, n] = seconds(lambda: estimator(sample), 3 if n <= 100_000 else 1)  # noqa: B023

    ax = times.T.plot(loglog=True, marker="o", xlabel="Rows", ylabel="Seconds", figsize=(7, 4.2))
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    plt.savefig(report.RESULTS / "scaling.png", dpi=110, bbox_inches="tight")
    table = times.rename(columns="{:,} rows, s".format)
    table["100,000 / 10,000"] = times[100_000] / times[10_000]
    table["1,000,000 / 100,000"] = times[1_000_000] / times[100_000]
    note = "Five covariates and 100 landmarks. Target: ten times the rows in at most 12 times the time."
    report.write(
        "scaling", "Time against rows", note, table.reset_index(names="Estimator"), "![](scaling.png)"
    )


if __name__ == "__main__":
    main()
