"""Section 4 and Figures 1 and 2 of the gKRLS article: time and error against the number of rows."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.designs import hills_error, three_hills
from gkrls_causal import KRLS, gkrls
from replication.monte_carlo import mean
from replication.page import Claim, Page, legend_below, panels, span


class Plan(NamedTuple):
    runs: dict[int, int]
    """The number of data sets of each size."""
    largest_exact: int
    seed: int


FULL = Plan(
    runs={100: 20, 316: 20, 1_000: 20, 2_000: 4, 10_000: 10, 31_623: 5, 100_000: 5, 316_228: 3, 10**6: 3},
    largest_exact=2_000,
    seed=4001,
)
QUICK = Plan(runs={100: 2, 316: 2, 1_000: 2, 10_000: 2}, largest_exact=1_000, seed=1)

FIVE, FIFTEEN = "gKRLS (5)", "gKRLS (15)"
EXACT, NARROW, TRUNCATED = "KRLS", "KRLS, default range", "KRLS, truncated"
WIDE = (1e-4, 500)
MODELS = {
    FIVE: gkrls(bandwidth="paper", n_jobs=1),
    FIFTEEN: gkrls(bandwidth="paper", sketch_multiplier=15, n_jobs=1),
    "gKRLS, learned": gkrls(n_jobs=1),
    EXACT: KRLS(bandwidth="paper", penalty_bounds=WIDE, n_jobs=1),
    NARROW: KRLS(bandwidth="paper", vcov="frequentist", n_jobs=1),
    TRUNCATED: KRLS(bandwidth="paper", eigtrunc=0.001, penalty_bounds=WIDE, n_jobs=1),
}
# Rows, then the article's words for its time with a multiplier of 5, and the least seconds they can mean.
PAPER_TIMES = {10_000: ("about 6 s", 6), 100_000: ("about 2 min", 120), 1_000_000: ("30 to 40 min", 1800)}


def true_effects(X):
    (sin1, sin2), (cos1, cos2) = np.sin(X.T), np.cos(X.T)
    return np.array([np.mean(cos1 * cos2), -np.mean(sin1 * sin2)])


def trial(model, X, y, X_new):
    start = time.process_time()
    fitted = clone(model).fit(X, y)
    prediction, effects = fitted.predict(X_new), fitted.marginal_effects(vcov="bayes")
    return {
        "seconds": time.process_time() - start,
        "error": hills_error(prediction, X_new),
        "effect_error": np.sqrt(np.mean((effects.estimate - true_effects(X)) ** 2)),
    }


def compute(plan):
    # A first call pays for imports, which are no part of a fit.
    for model in MODELS.values():
        trial(model, *three_hills(100))
    rows = []
    for n, runs in plan.runs.items():
        names = [name for name in MODELS if n <= plan.largest_exact or name.startswith("gKRLS")]
        for run in range(runs):
            sample = three_hills(n, [plan.seed, n, run])
            rows += [{"n": n, "model": name, **trial(MODELS[name], *sample)} for name in names]
    return pd.DataFrame(rows)


def growth(seconds, points):
    """The log-log slope over the largest sizes, and the first of them."""
    last = seconds.dropna().tail(points)
    return np.polyfit(np.log(last.index), np.log(last), 1)[0], last.index[0]


def claims(trials, plan):
    means = trials.groupby(["n", "model"]).mean().unstack()
    seconds, error = means.seconds, means.error
    (slope, start), (exact_slope, exact_start) = growth(seconds[FIVE], 3), growth(seconds[EXACT], 2)
    lead = (seconds[EXACT] / seconds[FIVE])[plan.largest_exact]
    sketched, truncated = ((error[name] / error[EXACT]).dropna() for name in (FIVE, TRUNCATED))
    larger = error[FIFTEEN] / error[FIVE]
    times = [
        Claim(f"gKRLS (5) takes {words} for {n:,} rows", f"{seconds[FIVE][n]:.2g} s, on another machine")
        for n, (words, _) in PAPER_TIMES.items()
        if n in seconds.index
    ]
    return [
        *times,
        Claim(
            "gKRLS is at least ten times faster than exact KRLS at scale",
            f"{lead:.0f} times at {plan.largest_exact:,} rows",
            lead >= 10,
        ),
        Claim(
            "The time of gKRLS grows as n^1.3, or n^0.95 with `bam` (B.2)",
            f"n^{slope:.2f} from {start:,} rows (agreement: 0.85 to 1.4)",
            0.85 <= slope <= 1.4,
        ),
        Claim(
            "The time of exact KRLS grows as about n^3",
            f"n^{exact_slope:.2f} from {exact_start:,} rows (agreement: 2.5 to 3.5)",
            2.5 <= exact_slope <= 3.5,
        ),
        Claim(
            "Sketching costs no material accuracy",
            f"RMSE of gKRLS (5) over that of KRLS: {span(sketched)} (agreement: at most 1.1)",
            sketched.max() <= 1.1,
        ),
        Claim(
            "Both multipliers are about as accurate",
            f"RMSE with 15 over that with 5: {span(larger)} (agreement: within 10%)",
            (larger - 1).abs().max() <= 0.1,
        ),
        Claim(
            "Truncating eigenvalues at 0.001 is considerably worse",
            f"RMSE over that of KRLS: {span(truncated)} (agreement: above 1.1 at some size)",
            truncated.max() > 1.1,
        ),
    ]


def plot(trials):
    figure, axes = panels()
    for ax, measure in zip(axes, ("seconds", "error"), strict=True):
        for name, marker in zip(MODELS, "os^Dxv", strict=True):
            runs = trials[trials.model == name].groupby("n")[measure].agg(["mean", "sem"])
            ax.errorbar(runs.index, runs["mean"], 1.96 * runs["sem"], marker=marker, mfc="none", label=name)
        ax.set(xscale="log", yscale="log", xlabel="Rows")
    stated = {n: seconds for n, (_, seconds) in PAPER_TIMES.items()}
    axes[0].plot(list(stated), list(stated.values()), "k*", ms=9, label="The paper's gKRLS (5)")
    axes[0].set_ylabel("CPU seconds")
    ticks = [0.005, 0.01, 0.02, 0.05, 0.1, 0.2]
    axes[1].set_yticks(ticks, map(str, ticks))
    axes[1].set_yticks([], minor=True)
    axes[1].set_ylabel("RMSE against the true surface")
    legend_below(figure)
    return figure


def table(trials, measure, cell):
    cells = trials.groupby(["n", "model"])[measure].agg(cell).unstack()[list(MODELS)]
    cells.insert(0, "Runs", trials[trials.model == FIVE].groupby("n").size())
    return cells.rename(index="{:,}".format).rename_axis("Rows").reset_index()


def present(trials, plan):
    setup = """
        Section 4 of the gKRLS article, on "three hills, three valleys": y is sin(x1) cos(x2) plus noise. The
        covariates are uniform on (0, 2π), which the article does not specify, and N(0, 0.25) is read as
        giving a variance. A run fits the model, predicts as many new rows, and finds both average marginal
        effects with standard errors. The article has 50 runs at each size; ours are in the tables, and ± is
        one Monte Carlo SE. The number in a model's name is its sketch multiplier, and "learned" is the
        default `gkrls()`.

        **Times are single-thread CPU time** (`time.process_time`, `n_jobs=1`). The article also used one
        core, but of another machine, so its times give only an order of magnitude; the
        [speed benchmark](../../benchmarks/results/avx2_speed.md) runs mgcv on one machine. The KRLS columns
        are this library's `krls`, in place of R's KRLS and bigKRLS.

        By default `krls` searches for its penalty over the range that R's roadrunner uses. On this surface
        the least leave-one-out error can lie below that range, and the fit is then too smooth: see "default
        range". The other two KRLS columns pass `penalty_bounds=(1e-4, 500)`.
    """
    caption = """
        The counterparts of Figures 1 and 2, with 95% Monte Carlo intervals. Stars are the times in the
        paper's text, taking the low end of its range at a million rows. The article scores predictions of the
        outcome. Against noisy outcomes an error e here would be sqrt(0.25 + e²), which hides most
        differences.
    """
    tables = {
        "CPU seconds": table(trials, "seconds", "mean"),
        "RMSE of predictions": table(trials, "error", lambda runs: f"{mean(runs):.4f}"),
        "RMSE of the average marginal effects": table(
            trials, "effect_error", lambda runs: f"{mean(runs):.4f}"
        ),
    }
    return Page(
        "Time and error against the number of rows",
        setup,
        claims(trials, plan),
        plot(trials),
        caption,
        tables,
    )
