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
from gkrls_causal import dml_survival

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


DESIGNS = {
    "Competing events, time lost": partial(competing, target="time_lost"),
    "Competing events, weak overlap, risk": partial(competing, target="risk", confounding=3.0),
    "Competing events, late entry, risk": partial(competing, target="risk", is_late=True),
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
            "Coverage": f"{x.covered.mean():.1%}",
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
