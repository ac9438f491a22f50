"""Coverage at the defaults with competing events, late entry, several arms, a price, and judges.

Run as `python -m benchmarks.further_designs`. Confounding is nonlinear throughout. Each run is saved as it
ends, so that a stopped benchmark can go on.
"""

import argparse
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import report
from gkrls_causal import dml_pliv, dml_survival, rlearner

SEED, N_RUNS, HORIZON = 290_000, 200, 2.0
COVARIATES = ["a", "b", "c"]


def covariates(rng, n):
    """With a nonlinear index of them."""
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=COVARIATES)
    return frame, (0.7 * np.cos(1.5 * frame.a) + 0.25 * frame.a * frame.b + 0.5 * frame.c).to_numpy()


def judge(estimates, truth, bounds=None):
    """The mean error, its square, and the share of the intervals that cover."""
    table = estimates if isinstance(estimates, pd.DataFrame) else estimates.tidy()
    low, high = (table.conf_low, table.conf_high) if bounds is None else bounds
    error, covers = np.asarray(table.estimate) - truth, np.asarray((low <= truth) & (truth <= high))
    covered = covers.mean() if bounds is None else covers.all()
    return {"error": error.mean(), "square": np.mean(error**2), "covered": float(covered)}


def patients(rng, n, confounding, is_late):
    """Frailty raises the chance of treatment, both hazards and censoring, and delays entry."""
    frame, frail = covariates(rng, n)
    d, luck = rng.binomial(1, expit(confounding * frail)), rng.exponential(size=(3, n))
    first = np.array([3 * luck[0] * np.exp(-frail), 3.3 * (luck[0] * np.exp(-frail)) ** (1 / 1.4)])
    second = np.outer([6, 4], luck[1] * np.exp(-0.4 * frail - 0.3 * np.abs(frame.b) + 0.3))
    entry = is_late * (rng.random(n) < 0.8) * 1.5 * rng.random(n) ** np.exp(-0.4 * frail - 0.2 * d)
    end = entry + 5 * luck[2] * np.exp(-0.4 * frail)
    ends = np.array([end, first[d, np.arange(n)], second[d, np.arange(n)]])
    frame = frame.assign(d=d, entry=entry, time=ends.min(axis=0), event=ends.argmin(axis=0))
    return frame[frame.time > frame.entry], np.where(first < second, first, np.inf)


@cache
def onsets():
    """Each arm's times of the event in order, among all who started. They are infinite if it never comes."""
    return np.sort(patients(np.random.default_rng(0), 2 * 10**6, 0, False)[1], axis=1)


def competing(rng, target, confounding=0.7, is_late=False):
    frame = patients(rng, 1200 if is_late else 800, confounding, is_late)[0]
    options = {"horizon": HORIZON, "cause": 1, "target": target, "entry": "entry" if is_late else None}
    result = dml_survival("time", "event", "d", COVARIATES, data=frame, n_jobs=1, **options)
    curves, gaps = result.curves(), result.curves(difference=True)
    risks = np.array([np.searchsorted(x, gaps.grid["time"]) / len(x) for x in onsets()])
    means = risks[:, -1] if target == "risk" else (HORIZON - onsets()).clip(0).mean(axis=1)
    return result, {
        "Difference": judge(result, means[1] - means[0]),
        "Each arm": judge(result.arm_means(), means),
        "Ratio": judge(result.risk_ratio(), means[1] / means[0]),
        "Curves, pointwise": judge(curves, risks.ravel()),
        "Curves, band": judge(curves, risks.ravel(), curves.simultaneous_conf_int()),
        "Difference of curves, band": judge(gaps, risks[1] - risks[0], gaps.simultaneous_conf_int()),
    }


def varying(result, frame, effect, mean, term):
    """`effect` is each row's. It is 1 + c / 2, plus a function of a with the mean `mean`."""
    options = {} if term is None else {"term": term}
    return {
        "Average": judge(result.tidy().iloc[[term or 0]], 1 + mean),
        "Groups": judge(result.group_effects(frame.c > 0, **options), 1 + mean + np.array([-0.5, 0.5])),
        "Projection": judge(result.best_linear_projection("c", **options), np.array([1 + mean, 0.5])),
        "Each row": judge(result.cate_interval(frame, **options), effect.to_numpy()),
    }


def several_arms(rng):
    frame, index = covariates(rng, 900)
    arm = np.argmax(rng.gumbel(size=(900, 3)) + np.outer(index, [0, 0.7, -0.5]), axis=1)
    effects = [1 + frame.c / 2 + np.sin(frame.a), 1 + frame.c / 2 + (frame.a > 0)]
    y = 2 * index + np.choose(arm, [0, *effects]) + rng.normal(size=900)
    result = rlearner(y, arm, frame, n_jobs=1)
    each = [varying(result, frame, effects[j], j / 2, j) for j in (0, 1)]
    return result, {name: dict(pd.DataFrame([x[name] for x in each]).mean()) for name in each[0]}


def price(rng):
    """It varies most where its slope is steepest, so a partially linear model would miss the average."""
    frame, index = covariates(rng, 800)
    effect, dose = 1 + frame.c / 2 + np.sin(frame.a), index + np.exp(frame.c / 4) * rng.normal(size=800)
    result = rlearner(2 * index + effect * dose + rng.normal(size=800), dose, frame, n_jobs=1)
    return result, varying(result, frame, effect, 0.0, None)


def judges(rng, is_clustered):
    """160 judges have about 6 cases each, in 40 courts. Lenient judges get the harder cases.

    With clusters, a defendant has two cases, which mostly go to one judge.
    """
    n, size = 960, 2 if is_clustered else 1
    frame, index = covariates(rng, n // size)
    person, court = np.arange(n) // size, np.arange(n // size) % 40
    frame, index, court = frame.iloc[person].reset_index(drop=True), index[person], court[person]
    leniency, of_court = np.sort(0.3 * rng.uniform(-1.7, 1.7, (40, 4))), rng.normal(size=(2, 40))
    luck = np.where(rng.random((n, 1)) < 0.8, rng.gumbel(size=(n, 4))[person], rng.gumbel(size=(n, 4)))
    seat = np.argmax(luck + np.outer(index, np.arange(4) / 4), axis=1)
    hidden = (rng.normal(size=n)[person] + 0.5 * rng.normal(size=n)) / np.sqrt(1.25)
    d = 1 * (leniency[court, seat] + 0.05 * of_court[0, court] + 0.1 * index + 0.2 * hidden > 0)
    y = d + 2 * index + of_court.sum(axis=0)[court] + hidden + 0.5 * rng.normal(size=n)
    options = {"fixed_effects": court, "cluster": person if is_clustered else None, "n_jobs": 1}
    result = dml_pliv(y, d, pd.Categorical(4 * court + seat), frame, **options)
    dummies = pd.get_dummies(4 * court + seat).to_numpy(float)
    known = np.column_stack([pd.get_dummies(court).to_numpy(float), index])
    both = np.column_stack([dummies, known])
    moved = both @ np.linalg.lstsq(both, d)[0] - known @ np.linalg.lstsq(known, d)[0]
    error = moved @ y / (moved @ d) - 1
    return result, {
        "Effect": judge(result, 1.0),
        "Robust set": judge(result, 1.0) | {"covered": float(result.robust_p_value(1.0) > 0.05)},
        "None: 2SLS on dummies and the true index": {"error": error, "square": error**2, "covered": np.nan},
    }


DESIGNS = {
    "Competing events, time lost": partial(competing, target="time_lost"),
    "Competing events, weak overlap, risk": partial(competing, target="risk", confounding=3.0),
    "Competing events, late entry, risk": partial(competing, target="risk", is_late=True),
    "Three arms": several_arms,
    "Price": price,
    "Judges in courts": partial(judges, is_clustered=False),
    "Judges in courts, clustered defendants": partial(judges, is_clustered=True),
}


def one_run(design, run):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result, found = DESIGNS[design](np.random.default_rng([SEED, list(DESIGNS).index(design), run]))
    shared = {"design": design, "run": run, "seconds": time.process_time() - start}
    shared["warnings"] = [x.code for x in result.findings if x.level == "warning"]
    return [shared | {"interval": name} | each for name, each in found.items()]


def main(runs, designs, saved):
    records = pd.read_json(saved, lines=True).to_dict("records") if saved.exists() else []
    have = {(record["design"], record["run"]) for record in records}
    saved.parent.mkdir(exist_ok=True)
    for job in ((x, run) for x in designs for run in range(runs) if (x, run) not in have):
        records += (found := one_run(*job))
        pd.DataFrame(found).to_json(saved, orient="records", lines=True, mode="a")
    rows = [
        {
            "Design": design,
            "Interval": interval,
            "Runs": len(x),
            "Bias": f"{x.error.mean():.3f}",
            "RMSE": f"{np.sqrt(x.square.mean()):.3f}",
            "Coverage": f"{x.covered.mean():.1%}" if x.covered.notna().any() else "",
            "Warned": f"{x.warnings.map(bool).mean():.0%}",
            "CPU seconds": f"{x.seconds.median():.1f}",
        }
        for (design, interval), x in pd.DataFrame(records).groupby(["design", "interval"], sort=False)
    ]
    introduction = (
        "The designs are in benchmarks/further_designs.py, and each has 600 to 1,000 rows and three "
        "covariates. Intervals and bands are 95%, and over 200 runs a coverage near that has a simulation "
        "error of 1.5 points. Where a fit gives several intervals of a kind, their coverage is averaged. A "
        "band must cover all 20 times, in both arms."
    )
    title = "Competing events, late entry, several arms, prices and judges"
    report.write("further_designs", title, introduction, pd.DataFrame(rows), show_arguments=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=N_RUNS)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument(
        "--saved", type=Path, default=Path(".runs/further_designs.jsonl"), help="delete it to start anew"
    )
    main(**vars(parser.parse_args()))
