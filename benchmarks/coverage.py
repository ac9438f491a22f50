"""Coverage of every causal interval, and the size of the tests of heterogeneity.

Run as `python -m benchmarks.coverage`.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import rankdata

from benchmarks.report import write
from gkrls_causal import Estimates, GKRLSWarning, dml_ate, dml_plr, dose_response, gkrls, rlearner

N_ROWS = 1000
SHOCK_SD = 0.5
X = ["a", "b"]
DOSES = np.array([-1.0, 0.0, 1.0])
TITLE = "Coverage of 95% intervals, and rejections by 5% tests"

Record = dict[str, Any]


def draw(rng: np.random.Generator, n: int, shock: Callable[[], Any] = lambda: 0.0) -> pd.DataFrame:
    """Rows with their true effects. Each call of `shock` gives a fresh error that clusters share."""
    a, b = rng.uniform(-1.5, 1.5, (2, n))
    baseline = np.sin(1.5 * a) + 0.5 * b**2
    e, tau = expit(0.8 * a - 0.4 * b**2 + 0.2), 1 + 0.7 * a + 0.3 * np.sin(2 * b)
    # A normal score with a shared part keeps the propensity at e, and makes treatment cluster.
    shared = shock()
    own = np.sqrt(1 - SHOCK_SD**2 * np.any(shared)) * rng.normal(size=n)
    d = (own + shared < ndtri(e)).astype(int)
    noise = (0.7 + 0.3 * d) * rng.normal(size=n) + shock()
    risks = expit(baseline - 1), expit(baseline - 1 + 0.7 * tau)
    dose = 0.4 * np.sin(1.5 * a) + (1 + 0.1 * b) * rng.normal(size=n)
    arm = d * (1 + (rng.random(n) < expit(0.5 * b)))
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "e": e,
            "tau": tau,
            "baseline": baseline,
            "risk0": risks[0],
            "risk1": risks[1],
            "d": d,
            "dose": dose,
            "arm": arm,
            "group": np.digitize(a, [-0.5, 0.5]),
            "y": baseline + d * (tau + shock()) + noise,
            "y_constant": baseline + d + noise,
            "y_binary": (rng.random(n) < np.choose(d, risks)).astype(int),
            "y_arms": baseline + arm * tau + noise,
            "y_both": baseline + d + 0.5 * dose + noise,
            "y_dose": baseline + np.sin(dose) + 0.3 * a * dose + noise,
        }
    )


@cache
def truth() -> dict[str, Any]:
    rows = draw(np.random.default_rng(0), 4_000_000)
    e, tau = rows.e, rows.tau
    return {
        "ate": tau.mean(),
        "att": np.average(tau, weights=e),
        "atc": np.average(tau, weights=1 - e),
        "overlap": np.average(tau, weights=e * (1 - e)),
        "groups": tau.groupby(rows.group).mean().to_numpy(),
        "difference": (rows.risk1 - rows.risk0).mean(),
        "ratio": rows.risk1.mean() / rows.risk0.mean(),
        "arms": rows.baseline.mean() + np.arange(3) * tau.mean(),
        "curve": rows.baseline.mean() + np.sin(DOSES),
        "area": np.mean(tau * (-np.log((rankdata(-rows.a) - 0.5) / len(rows)) - 1)),
    }


def call(estimator: Any, rows: pd.DataFrame, y: str = "y", d: Any = "d", **options: Any) -> Any:
    return estimator(y, d, X, data=rows, learner=gkrls(bandwidth="paper", linear=True), **options)


def covers(name: str, result: Estimates, true: Any) -> Iterator[Record]:
    table = result.tidy()
    labels = table.iloc[:, -1] if result.grid else table.term
    for label, row, value in zip(labels, table.itertuples(), np.atleast_1d(true), strict=True):
        yield {
            "case": name if len(table) == 1 else f"{name}: {label}",
            "rate": row.conf_low <= value <= row.conf_high,
            "error": row.estimate - value,
            "std_error": row.std_error,
        }


def covers_all(name: str, result: Any, true: Any) -> Iterator[Record]:
    low, high = result.simultaneous_conf_int()
    yield from covers(name, result, true)
    yield {"case": f"{name}: simultaneous", "rate": np.all((low <= true) & (true <= high))}


def independent(rng: np.random.Generator) -> Iterator[Record]:
    rows, true = draw(rng, N_ROWS), truth()
    yield from covers("PLR", call(dml_plr, rows), true["overlap"])
    yield from covers("PLR, two treatments", call(dml_plr, rows, "y_both", ["d", "dose"]), [1, 0.5])
    ate = call(dml_ate, rows)
    yield from covers("ATE", ate, true["ate"])
    # The same folds and treatment give the same propensities again, so they are fitted only once.
    fitted = {"propensity": ate.nuisance.raw_propensity.to_numpy()}
    for name in ("ATT", "ATC", "Overlap"):
        yield from covers(name, call(dml_ate, rows, estimand=name.lower(), **fitted), true[name.lower()])
    yield from covers("ATE, normalised", call(dml_ate, rows, normalize=True, **fitted), true["ate"])
    yield from covers("ATE, known propensity", call(dml_ate, rows, propensity="e"), true["ate"])
    binary = call(dml_ate, rows, "y_binary", **fitted)
    yield from covers("Risk difference", binary, true["difference"])
    yield from covers("Risk ratio", binary.risk_ratio(), true["ratio"])
    arms = call(dml_ate, rows, "y_arms", "arm")
    yield from covers("Three arms", arms, true["arms"][1:] - true["arms"][0])
    yield from covers("Three arms, mean", arms.arm_means(), true["arms"])
    yield from covers_all(
        "Dose response", call(dose_response, rows, "y_dose", "dose", doses=DOSES), true["curve"]
    )
    varying = call(rlearner, rows, **fitted)
    yield from covers_all("Group effects", varying.group_effects(rows.group), true["groups"])
    yield from covers("Projection", varying.best_linear_projection("a"), [1, 0.7])
    yield from covers("Area under the TOC of a", varying.targeting_curve(rows.a).area, true["area"])
    yield {
        "case": "Calibration test rejects, effects vary",
        "rate": varying.calibration_test().p_value < 0.05,
    }
    constant = call(rlearner, rows, "y_constant", **fitted)
    yield {
        "case": "Calibration test rejects, constant effect",
        "rate": constant.calibration_test().p_value < 0.05,
    }
    yield from covers("Area under the learned TOC, constant effect", constant.targeting_curve().area, 0)
    yield from covers(
        "Sorted effects, constant: top less bottom", constant.sorted_effects().contrast(3, 0), 0
    )


def shocks(rng: np.random.Generator, *ways: np.ndarray) -> Callable[[], np.ndarray]:
    return lambda: SHOCK_SD * sum(rng.normal(size=way.max() + 1)[way] for way in ways) / np.sqrt(len(ways))


def clustered(rng: np.random.Generator) -> Iterator[Record]:
    """50 clusters of 5 to 50 rows, which share part of their treatment, outcome and effect."""
    cluster = np.repeat(np.arange(50), np.geomspace(5, 50, 50).round().astype(int))
    rows, true = draw(rng, len(cluster), shocks(rng, cluster)), truth()
    yield from covers("PLR", call(dml_plr, rows, cluster=cluster), true["overlap"])
    ate = call(dml_ate, rows, cluster=cluster)
    yield from covers("ATE", ate, true["ate"])
    yield from covers_all("Group effects", ate.group_effects(rows.group), true["groups"])
    fitted = ate.nuisance.raw_propensity.to_numpy()
    test = call(rlearner, rows, "y_constant", cluster=cluster, propensity=fitted).calibration_test()
    yield {"case": "Calibration test rejects, constant effect", "rate": test.p_value < 0.05}


def weighted(rng: np.random.Generator) -> Iterator[Record]:
    """Rows are sampled with a chance that rises with the outcome, and weighted by its inverse."""
    rows, true = draw(rng, 2 * N_ROWS), truth()
    chance = 0.15 + 0.7 * expit(rows.y - 1)
    rows = rows.assign(w=1 / chance)[rng.random(len(rows)) < chance]
    yield from covers("PLR", call(dml_plr, rows, sample_weight="w"), true["overlap"])
    yield from covers("ATE", call(dml_ate, rows, sample_weight="w"), true["ate"])
    yield from covers("PLR, weights ignored", call(dml_plr, rows), true["overlap"])


def two_way(rng: np.random.Generator) -> Iterator[Record]:
    """A grid of 32 by 32 clusters with one row in each cell, in 3 by 3 folds."""
    ways = np.divmod(np.arange(32 * 32), 32)
    rows, true = draw(rng, 32 * 32, shocks(rng, *ways)), truth()
    yield from covers("PLR", call(dml_plr, rows, cluster=ways, n_folds=3), true["overlap"])
    yield from covers("ATE", call(dml_ate, rows, cluster=ways, n_folds=3), true["ate"])


SETTINGS = {
    "Independent rows": independent,
    "Unequal clusters": clustered,
    "Informative sampling weights": weighted,
    "Two-way clusters": two_way,
}


def section(name: str, runs: int, seed: int) -> str:
    setting = SETTINGS[name]
    number = list(SETTINGS).index(name)
    records = pd.DataFrame(
        [x for run in range(runs) for x in setting(np.random.default_rng([seed, number, run]))]
    )
    lines = [f"## {name}", "", *([setting.__doc__, ""] if setting.__doc__ else [])]
    lines += ["| Interval or test | Covers, or rejects | Bias | SD | Mean SE |", "|---|--:|--:|--:|--:|"]
    for case, found in records.groupby("case", sort=False):
        spread = (found.error.mean(), found.error.std(), found.std_error.mean())
        cells = " | ".join("" if np.isnan(value) else f"{value:.3f}" for value in spread)
        lines.append(f"| {case} | {found.rate.mean():.1%} | {cells} |")
    return "\n".join(lines)


def introduction(runs: int) -> str:
    return (
        f"Each of {runs} runs has about {N_ROWS:,} rows and two covariates, with "
        '`gkrls(bandwidth="paper", linear=True)` as the learner. A rate near 95% has a simulation error of '
        f"{np.sqrt(0.95 * 0.05 / runs):.1%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    warnings.simplefilter("ignore", GKRLSWarning)
    write(
        "coverage",
        TITLE,
        introduction(options.runs),
        *(section(x, options.runs, options.seed) for x in SETTINGS),
    )


if __name__ == "__main__":
    main()
