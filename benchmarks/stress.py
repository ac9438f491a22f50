"""Estimators under the hazards of real studies.

Every call is at its defaults, under every hazard of benchmarks/hazards.py that applies to it. Intervals are
95%.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from benchmarks.harness import (
    Table,
    judged,
    seeded,
    summary,
)
from benchmarks.hazards import (
    HAZARDS,
    HORIZON,
    Sample,
    as_panel,
    as_times,
    baseline,
    draw,
    seen,
    taken_up,
    with_drop_out,
)
from benchmarks.report import Csv, percent
from gkrls_causal import (
    InputError,
    dml_ate,
    dml_did,
    dml_late,
    dml_mediation,
    dml_panel,
    dml_pliv,
    dml_plr,
    dml_quantile,
    dml_rdd,
    dml_shift,
    dml_survival,
    dose_response,
    kbal_panel,
    kbal_survey,
    kbal_weights,
    rlearner,
)

SEED = 712_000
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
LINES = {"learner": LinearRegression()}
LOGIT = {"treatment_learner": LogisticRegression(C=100)}


def fit(estimator, sample: Sample, columns="y d", frame=None, **options):
    """A call on these columns of the sample, or of a frame made from it, with the sample's own options."""
    frame = seen(sample.frame if frame is None else frame)
    return estimator(*columns.split(), sample.covariates, data=frame, n_jobs=1, **sample.options, **options)


def effect(estimator, sample, columns="y d", **options):
    return fit(estimator, sample, columns, **options), sample.effect


def conditional(sample):
    """The R-learner's average is that of `dml_ate`, so its last stage is judged, over all rows."""
    result = fit(rlearner, sample)
    return result, sample.effect, result.cate_interval()


def dose(sample):
    result = fit(dose_response, sample, "y_dose dose")
    return result, result.tidy().dose


def mediation(sample):
    """Treatment raises the mediator by a half, which is added to any outcome that is continuous."""
    frame, passed = sample.frame, 0 if sample.outcome else 1
    # Seeded by the sample, and copies of a row share their draw.
    rng = np.random.default_rng(frame.c.to_numpy()[:2].view(np.uint64))
    noise = rng.normal(size=len(frame))[frame.groupby("f", sort=False).ngroup()]
    m = frame.d / 2 + np.sin(frame.b) + frame.get("own", 0) + noise
    frame = frame.assign(m=m, y=frame.y.mask(frame.y != 9999, frame.y + passed * m))
    return fit(dml_mediation, sample, "y d m", frame), [sample.effect + passed / 2, sample.effect, passed / 2]


def balancing(sample):
    options = sample.options | {"n_jobs": 1}
    cluster = options.pop("cluster", None)
    weights = kbal_weights(sample.covariates, "d", data=seen(sample.frame), **options)
    return weights.effect("y", cluster=cluster), sample.effect


def survey(sample):
    """The untreated are the sample, and the treated a census, whose mean without treatment is wanted."""
    frame, options = sample.frame, sample.options | {"n_jobs": 1}
    cluster, (asked, census) = options.pop("cluster", None), (seen(x) for _, x in frame.groupby("d"))
    weights = kbal_survey(asked, census, columns=sample.covariates, **options)
    result = weights.mean("y", cluster=cluster, population_known=True)
    return result, (baseline(frame) + frame.get("own", 0))[frame.d == 1].mean()


def pliv(sample):
    """With a continuous treatment and instrument, unless the hazard needs binary ones."""
    return effect(dml_pliv, sample, "y_dose dose z_dose" if "dose" in sample.frame else "y d z")


def panel(estimator, n_before, sample, **options):
    frame = as_panel(sample, n_before, covariates_change=estimator is dml_panel)
    return effect(estimator, sample, frame=frame, unit="unit", time="time", **options)


def cross_sections(sample):
    """Each row is seen in one of two periods, and in one of its arm's ten groups, which differ in level."""
    frame = as_panel(sample, 1, False)
    rng, n = np.random.default_rng(frame.c.to_numpy()[:2].view(np.uint64)), len(sample.frame)
    group = (10 * sample.frame.d.to_numpy() + rng.integers(10, size=n))[frame.unit]
    frame = frame.assign(group=group, y=frame.y + rng.normal(size=20)[group])
    frame = frame[frame.time == -rng.integers(2, size=n)[frame.unit]]
    return effect(dml_did, sample, frame=frame, group="group", time="time")


def drop_out(sample):
    return effect(dml_ate, with_drop_out(sample), missing_outcome="adjust")


def discontinuity(sample):
    """The dose is the score. A wild outcome keeps its code."""
    frame = sample.frame
    frame = frame.assign(y=frame.y_dose + (frame.dose >= 0) * (frame.y_dose != 9999))
    return effect(dml_rdd, sample, "y dose", frame=frame)


@cache
def quantile_effects(outcome):
    """Of an outcome that the treatment does not just shift."""
    rng = np.random.default_rng(0)
    levels = [baseline(draw(rng).frame) for _ in range(500)]
    arms = [np.concatenate([outcome(rng, x, arm) for x in levels]) for arm in (0, 1)]
    return np.diff(np.quantile(arms, QUANTILES, axis=1))[:, 0]


def quantiles(sample):
    truth = quantile_effects(sample.outcome) if sample.outcome else sample.effect
    return fit(dml_quantile, sample, quantiles=QUANTILES), truth


def survival(sample):
    frame, truth = as_times(sample)
    return fit(dml_survival, sample, "time event d", frame, horizon=HORIZON), truth


ROWS = [x for x in HAZARDS if x != "An unbalanced panel"]
DOSES = [x for x in ROWS if HAZARDS[x].has_dose]
# A panel with repeated rows is refused.
PANELS = [x for x in HAZARDS if x != "Repeated rows"]
GROUPED = [x for x in ROWS if x.startswith(("A factor", "A confounder"))]
UNGROUPED = [x for x in ROWS if x not in GROUPED]


class Call(NamedTuple):
    estimate: Callable
    """From a sample to a result and its truth, and then a table to judge if it is not the result's own."""
    hazards: list[str] = ROWS
    is_instrumented: bool = False
    is_default: bool = True
    """Only these are pooled."""


# A sample goes by its hazard and run alone, so a call can be added anywhere.
CALLS = {
    "dml_plr": Call(partial(effect, dml_plr)),
    "dml_ate": Call(partial(effect, dml_ate)),
    "ATT": Call(partial(effect, dml_ate, estimand="att")),
    "Pairing": Call(partial(effect, dml_ate, balancing="kbal")),
    "rlearner": Call(conditional),
    "dose_response": Call(dose, DOSES),
    "kbal_weights": Call(balancing),
    "dml_pliv": Call(pliv, is_instrumented=True),
    "dml_late": Call(partial(effect, dml_late, columns="y d z"), is_instrumented=True),
    "dml_panel": Call(partial(panel, dml_panel, 1, constant_effect=True), PANELS),
    "dml_did": Call(partial(panel, dml_did, 1), PANELS),
    "kbal_panel": Call(partial(panel, kbal_panel, 2), PANELS),
    "PLR pairing": Call(partial(effect, dml_plr, balancing="kbal")),
    "Drop-out": Call(drop_out),
    "dml_survival": Call(survival),
    "dml_quantile": Call(quantiles, [x for x in ROWS if x != "A 1% outcome"]),
    "dml_rdd": Call(discontinuity, DOSES),
    "Cross-sections": Call(cross_sections, GROUPED),
    "kbal_survey": Call(survey, GROUPED),
    "dml_mediation": Call(mediation),
    "dml_shift": Call(lambda sample: (fit(dml_shift, sample, "y_dose dose", shift=0.5), 0.5), DOSES),
    "dml_plr, linear": Call(partial(effect, dml_plr, **LINES), UNGROUPED, is_default=False),
    "dml_ate, linear": Call(partial(effect, dml_ate, **LINES, **LOGIT), UNGROUPED, is_default=False),
}


def one_run(hazard, call, rng):
    sample = hazard.draw(rng)
    if call.is_instrumented:
        sample = taken_up(rng, sample)
        sample = sample if hazard.has_dose else replace(sample, frame=sample.frame.drop(columns="dose"))
    try:
        result, truth, *table = call.estimate(sample)
    except InputError as error:
        if re.search(hazard.refusal, str(error)):
            return {"rightly_refused": True}
        raise
    is_named = any(re.search(hazard.warning, text) for text in result.warnings)
    return judged(*table or [result], truth) | {"warned": bool(result.warnings), "named": is_named}


def show_pooled(records, by, order):
    for name, runs in sorted(records.groupby(by), key=lambda pair: list(order).index(pair[0])):
        answered, quiet = runs[runs.rightly_refused.isna()], runs[runs.warned.eq(False)]
        yield name, len(answered), percent(answered.covered.mean()), len(quiet), percent(quiet.covered.mean())


def show(records):
    records = records.assign(rightly_refused=records.get("rightly_refused"))
    defaults = records[[CALLS[x].is_default for x in records.estimator]].fillna({"covered": 0})
    header = ["Runs", "Coverage", "Runs without a warning", "Their coverage"]
    yield pd.DataFrame(show_pooled(defaults, "estimator", CALLS), columns=["Estimator", *header])
    yield (
        f"Another {defaults.rightly_refused.count():,} runs were refused with an error that names the wild "
        "value. The estimators share their samples, so a hazard's runs are not independent."
    )
    yield pd.DataFrame(show_pooled(defaults, "design", HAZARDS), columns=["Hazard", *header])
    missed = records.assign(all=1 - records.covered, named=(1 - records.covered) * records.named.eq(True))
    cells = missed.groupby(["design", "estimator"], sort=False)
    more = {
        "Rightly refused": cells.rightly_refused.count(),
        "Misses warned of the hazard": (cells.named.sum() / cells["all"].sum()).map(percent),
    }
    yield Csv(summary(records).join(pd.DataFrame(more), on=["Design", "Estimator"]))


TABLES = [
    Table(
        "cells",
        {
            (name, estimator): partial(seeded, SEED, position, partial(one_run, hazard, call))
            for position, (name, hazard) in enumerate(HAZARDS.items())
            for estimator, call in CALLS.items()
            if name in call.hazards
        },
        title="Coverage by estimator and by hazard",
        runs=20,
        note='ATT, Pairing and Drop-out are `dml_ate` with `estimand="att"`, `balancing="kbal"` and '
        '`missing_outcome="adjust"`. PLR pairing is `dml_plr` with `balancing="kbal"`, and Cross-sections is '
        "`dml_did` with `group=`. `rlearner` is judged on each row's interval, `dose_response` on each "
        "dose's. One cell has too few runs to say much, so they are "
        "pooled here. The file has each cell, and linear learners too.",
        show=show,
    )
]
