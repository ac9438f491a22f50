"""Every estimator, at its defaults, under every hazard that applies to it, with linear learners beside ours.

Run as `python -m benchmarks.stress`. Each run is saved as it ends, so that a stopped benchmark can go on, and
one hazard or estimator can be given more runs than the rest.
"""

import argparse
import re
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks import adjusted_hazards, panel_hazards, report, survival_hazards
from benchmarks.hazards import HAZARDS, KINDS, Sample, baseline, seen, taken_up
from gkrls_causal import (
    GKRLSError,
    dml_ate,
    dml_late,
    dml_pliv,
    dml_plr,
    dose_response,
    kbal_survey,
    kbal_weights,
    rlearner,
)

SEED = 712_000
LEARNERS = ["default", "linear"]
KEYS = ["hazard", "estimator", "learners", "run"]


def _call(estimator, sample: Sample, y="y", d="d", *z, **options):
    return estimator(
        y, d, *z, sample.covariates, data=seen(sample.frame), n_jobs=1, **sample.options, **options
    )


def _linear(is_linear, propensity=True):
    more = {"treatment_learner": LogisticRegression(C=100)} if propensity else {}
    return {"learner": LinearRegression(), **more} if is_linear else {}


def plr(sample, is_linear):
    result = _call(dml_plr, sample, **_linear(is_linear, propensity=False))
    return result.tidy(), sample.effect, result.warnings


def ate(sample, is_linear, **options):
    result = _call(dml_ate, sample, **_linear(is_linear, "balancing" not in options), **options)
    return result.tidy(), sample.effect, result.warnings


def conditional(sample, is_linear):
    """The R-learner's average is that of `dml_ate`, so its last stage is judged, over all rows."""
    result = _call(rlearner, sample, **_linear(is_linear))
    return result.cate_interval(), sample.effect, result.warnings


def dose(sample, is_linear):
    result = _call(dose_response, sample, "y_dose", "dose", **_linear(is_linear, propensity=False))
    return result.tidy(), result.tidy().dose, result.warnings


def balancing(sample, is_linear):
    options = {"kernel": "linear" if is_linear else "gaussian", "n_jobs": 1} | sample.options
    cluster = options.pop("cluster", None)
    result = kbal_weights(sample.covariates, "d", data=seen(sample.frame), **options).effect(
        "y", cluster=cluster
    )
    return result.tidy(), sample.effect, result.warnings


def survey(sample, is_linear):
    """The untreated are the sample, and the treated a census, whose mean without treatment is wanted."""
    frame, options = (
        sample.frame,
        {"kernel": "linear" if is_linear else "gaussian", "n_jobs": 1} | sample.options,
    )
    cluster, (asked, census) = options.pop("cluster", None), (seen(x) for _, x in frame.groupby("d"))
    weights = kbal_survey(asked, census, columns=sample.covariates, **options)
    result = weights.mean("y", cluster=cluster, population_known=True)
    return result.tidy(), (baseline(frame) + frame.get("own", 0))[frame.d == 1].mean(), result.warnings


def pliv(sample, is_linear, has_dose):
    """With a continuous treatment and instrument, unless the hazard needs binary ones."""
    columns = ("y_dose", "dose", "z_dose") if has_dose else ("y", "d", "z")
    result = _call(dml_pliv, sample, *columns, **_linear(is_linear, propensity=False))
    return result.tidy(), sample.effect, result.warnings


def late(sample, is_linear, has_dose):
    more = {"instrument_learner": LogisticRegression(C=100)} if is_linear else {}
    result = _call(dml_late, sample, "y", "d", "z", **_linear(is_linear), **more)
    return result.tidy(), sample.effect, result.warnings


INSTRUMENTED = {"dml_pliv": pliv, "dml_late": late}
ESTIMATORS = {
    "dml_plr": plr,
    "dml_ate": ate,
    "ATT": partial(ate, estimand="att"),
    "Pairing": partial(ate, balancing="kbal"),
    "rlearner": conditional,
    "dose_response": dose,
    "kbal_weights": balancing,
    **INSTRUMENTED,
}
ESTIMATORS |= panel_hazards.ESTIMATORS | adjusted_hazards.ESTIMATORS | survival_hazards.ESTIMATORS
_GROUPED = [hazard for hazards in KINDS.values() for hazard in hazards]
_ONLY_GROUPED = {"Cross-sections": panel_hazards.cross_sections, "kbal_survey": survey}
ESTIMATORS |= _ONLY_GROUPED


def one_run(hazard, estimator, learners, run, seed):
    rng, estimate = np.random.default_rng([seed, list(HAZARDS).index(hazard), run]), ESTIMATORS[estimator]
    sample = HAZARDS[hazard].draw(rng)
    if estimator in INSTRUMENTED:
        sample, estimate = taken_up(rng, sample), partial(estimate, has_dose=HAZARDS[hazard].has_dose)
    record = dict(zip(KEYS, (hazard, estimator, learners, run), strict=True))
    with warnings.catch_warnings(action="ignore"):
        try:
            table, truth, raised = estimate(sample, learners == "linear")
        except GKRLSError as error:
            return record | {"refusal": str(error)}
    return record | {
        "error": (table.estimate - truth).mean(),
        "square": ((table.estimate - truth) ** 2).mean(),
        "covered": ((table.conf_low <= truth) & (truth <= table.conf_high)).mean(),
        "width": (table.conf_high - table.conf_low).median(),
        "warnings": " | ".join(raised),
    }


def _named(hazard, runs):
    return runs.warnings.fillna("").map(re.compile(HAZARDS[hazard].warning).search).notna()


def summarise(hazard, runs):
    done = runs.dropna(subset="error")
    raised, missed = done.warnings.fillna(""), 1 - done.covered
    named = _named(hazard, done)
    return {
        "Runs": len(done),
        "Refused": len(runs) - len(done),
        "Bias": f"{done.error.mean():.3f}",
        "RMSE": f"{np.sqrt(done.square.mean()):.3f}",
        "Median width": f"{done.width.median():.3f}",
        "Coverage": f"{done.covered.mean():.1%}",
        "Warned": f"{(raised != '').mean():.0%}",
        "Misses warned of the hazard": f"{missed[named].sum() / missed.sum():.0%}" if missed.sum() else "",
    }


def pooled(records, by, order):
    """The default calls together, in the runs that every cell has had, and in those without a warning."""
    records = records[records.learners == "default"]
    done = records[records.run < records.groupby(KEYS[:2]).size().min()].dropna(subset="error")
    for name in order:
        if len(runs := done[done[by] == name]):
            quiet = runs[runs.warnings.fillna("") == ""]
            yield {
                by.capitalize(): name,
                "Runs": f"{len(runs):,}",
                "Coverage": f"{runs.covered.mean():.1%}",
                "Runs without a warning": f"{len(quiet):,}",
                "Their coverage": f"{quiet.covered.mean():.1%}" if len(quiet) else "",
            }


def tables(records):
    yield from ["## Each estimator, over all hazards", pd.DataFrame(pooled(records, "estimator", ESTIMATORS))]
    yield "## Each hazard, over all estimators"
    yield "The estimators share their samples, so these runs are not independent."
    yield pd.DataFrame(pooled(records, "hazard", HAZARDS))
    yield from hazard_tables(records)


def hazard_tables(records):
    cells = {key: summarise(key[0], runs) for key, runs in records.groupby(KEYS[:3])}
    for hazard in HAZARDS:
        keys = [key for key in product([hazard], ESTIMATORS, LEARNERS) if key in cells]
        if keys:
            yield f"## {hazard}"
            yield pd.DataFrame([{"Estimator": key[1], "Learners": key[2], **cells[key]} for key in keys])


def falls_short(hazard, runs):
    """Whether over a tenth of the runs missed without a warning of the hazard."""
    done = runs.dropna(subset="error")
    return ((1 - done.covered) * ~_named(hazard, done)).mean() > 0.1


def complete(records, cells, runs, seed, saved, n_jobs):
    """Add to the records, and to their file, the runs that these cells still lack."""
    have = {tuple(record[key] for key in KEYS) for record in records}
    jobs = [(*cell, run) for run in range(runs) for cell in cells if (*cell, run) not in have]
    for record in Parallel(n_jobs, return_as="generator")(delayed(one_run)(*job, seed) for job in jobs):
        records.append(record)
        pd.DataFrame([record]).to_json(saved, orient="records", lines=True, mode="a")


def saved_runs(saved):
    saved.parent.mkdir(exist_ok=True)
    return pd.read_json(saved, lines=True).to_dict("records") if saved.exists() else []


def cells_of(hazards, estimators, learners):
    return [
        (hazard, estimator, each)
        for hazard, estimator, each in product(hazards, estimators, learners)
        if (HAZARDS[hazard].has_dose or estimator != "dose_response")
        and panel_hazards.applies(hazard, estimator)
        and (hazard in _GROUPED or estimator not in _ONLY_GROUPED)
    ]


def main(runs, runs_if_short, hazards, estimators, learners, seed, saved, n_jobs):
    records, cells = saved_runs(saved), cells_of(hazards, estimators, learners)
    complete(records, cells, runs, seed, saved, n_jobs)
    first = pd.DataFrame(records).query("run < @runs and learners == 'default'").groupby(KEYS[:3])
    short = [cell for cell, found in first if cell in cells and falls_short(cell[0], found)]
    complete(records, short, runs_if_short, seed, saved, n_jobs)
    introduction = (
        f"The designs are in benchmarks/hazards.py, and the seed is {seed}. Intervals are 95%. A coverage "
        "near 95% has a simulation error of 2.6 points over 70 runs, and of 4.4 over 25. A default cell "
        "that covers under 90% in its first runs, without warning of the hazard, is given more. So the "
        "cells with many runs lean low, and the rest high. The first two tables use only the first runs, "
        "and have no such lean. ATT and Pairing "
        'are `dml_ate` with `estimand="att"` and with `balancing="kbal"`. The `rlearner` rows average over '
        "the rows of `cate_interval()`, and the `dose_response` rows over the doses. The linear learners are "
        "least squares and logistic regression, and for `kbal_weights` the linear kernel. A run that ended "
        "in one of the package's errors counts as refused. For `dml_pliv` and `dml_late` each design's "
        "treatment is the instrument, and the usual interval is judged, not the robust set. PLR "
        'pairing is `dml_plr` with `balancing="kbal"`, and Drop-out is `dml_ate` with '
        '`missing_outcome="adjust"`. The modules named `*_hazards.py` turn the designs into panels, '
        "incomplete outcomes and survival times."
    )
    parts = [introduction, *tables(pd.DataFrame(records))]
    report.write(
        "stress", "Estimators under the hazards of real studies", *parts, show_arguments=False, into="stress"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--runs-if-short", type=int, default=70, help="for cells that then cover under 90%%")
    ungrouped = [hazard for hazard in HAZARDS if hazard not in _GROUPED]
    parser.add_argument("--hazards", nargs="*", choices=ungrouped, default=ungrouped)
    parser.add_argument("--estimators", nargs="*", choices=ESTIMATORS, default=list(ESTIMATORS))
    parser.add_argument("--learners", nargs="*", choices=LEARNERS, default=LEARNERS)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument(
        "--saved", type=Path, default=Path(".runs/stress.jsonl"), help="delete it to start anew"
    )
    parser.add_argument("--n-jobs", type=int, default=-1)
    main(**vars(parser.parse_args()))
