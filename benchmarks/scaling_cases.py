"""The calls that benchmarks/scaling.py measures. Given a size, each makes a call and its follow-ups."""

import tempfile
from collections.abc import Callable
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import gkrls_causal as gc
from benchmarks import panel_designs

X = ["a", "b", "c", "e"]
ROWS = 2500


class Case(NamedTuple):
    along: str
    size: int
    """The smaller of the two."""
    make: Callable


def study(n, levels=4):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=X)
    level, z = rng.permutation(n) % levels, rng.integers(2, size=n)
    risk = 0.5 * frame.a + 0.5 * np.sin(2 * frame.b) + rng.logistic(size=n)
    d, took, dose = 1 * (risk > 0), 1 * (risk + 2 * z > 1), risk / 2
    base = np.sin(frame.a + rng.normal(0, 0.3, levels)[level]) + frame.b * frame.c / 2 + rng.normal(size=n)
    lasts, leaves = rng.exponential(np.exp(0.3 * d - 0.3 * frame.a)), rng.exponential(3, n)
    return frame.assign(
        y=base + d * (1 + (frame.c > 0)), good=1 * (base + d > 0), d=d, z=z, took=took, later=base + took,
        dose=dose, response=base + np.sin(dose), time=np.minimum(lasts, leaves), event=1 * (lasts < leaves),
        level=pd.Categorical(level.astype(str)),
    )  # fmt: skip


def saved(result, **options):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder) / "result", **options)
        gc.load(Path(folder) / "result")


def asks(names, **others):
    """Methods that take no argument, then any others, and saving."""
    plain = {f"`{name}`": methodcaller(name) for name in names.split()}
    return plain | {f"`{name}`": ask for name, ask in others.items()} | {"`save` and `load`": saved}


def causal(estimator, columns, names, n, **options):
    frame = study(n)
    by_level = {"group_effects": methodcaller("group_effects", frame.level)} if "overlap" in names else {}
    call = partial(estimator, *columns.split(), X, data=frame, **options)
    return call, asks(f"balance influence {names}", **by_level)


def average_effect(n):
    frame, (call, _) = study(n), causal(gc.dml_ate, "y d", "", n)
    return call, asks(
        "balance influence overlap fit_scores predictions sensitivity best_linear_projection policy_tree",
        group_effects=methodcaller("group_effects", frame.level),
        effect=methodcaller("effect", estimand="att"),
        targeting_curve=methodcaller("targeting_curve", frame.c),
        benchmark=methodcaller("benchmark", "b"),
        stack=lambda result: gc.stack({"one": result, "other": result}),
    )


def model(outcome, n, **options):
    frame = study(n)
    return partial(gc.gkrls(**options).fit, frame[X], frame[outcome]), asks(
        "predict predict_interval marginal_effects individual_effects term_tests relevance summary",
        interactions=methodcaller("interactions", "b", "c"),
    )


def by_levels(formula, rows_per_level, levels, **options):
    frame = study(rows_per_level * levels, levels)
    call = partial(gc.gkrls(formula, **options).fit, frame)
    return call, asks("predict_interval summary", marginal_effects=methodcaller("marginal_effects", "a"))


def with_levels(estimator, levels, covariates=X, **options):
    call = partial(estimator, "y", "d", covariates, data=study(10 * levels, levels), **options)
    return call, asks("balance sensitivity best_linear_projection")


def groups(levels):
    frame = study(6000, levels)
    result = gc.dml_ate("y", "d", X, data=frame)
    return partial(result.group_effects, frame.level), asks("simultaneous_conf_int adjusted_p_values")


def weights(n):
    frame = study(n)
    return partial(gc.kbal_weights, frame[X], frame.d), asks(
        "balance", effect=methodcaller("effect", frame.y)
    )


def survey(n):
    frame = study(n)
    sample = frame[frame.d == 1]
    return partial(gc.kbal_survey, sample[X], frame[X]), asks("balance", mean=methodcaller("mean", sample.y))


def sketched_krls(n):
    frame = study(n)
    return partial(gc.krls, frame[X], frame.y, sketch_size=100), asks("marginal_effects predict_interval")


def exact_krls(n):
    frame = study(n)
    later = asks("marginal_effects predict_interval") | {"`save` and `load`": partial(saved, with_rows=True)}
    return partial(gc.krls, frame[X], frame.y), later


def predictions(n):
    frame = study(n)
    return lambda: gc.cross_fit(None, frame[X], frame.y, gc.make_folds(n, strata=frame.d)), {}


def mediation(n):
    frame = study(n)
    frame["m"] = frame.d + frame.a / 2 + np.random.default_rng(1).normal(size=n)
    frame["y"] += np.sin(frame.m)
    call = partial(gc.dml_mediation, "y", "d", "m", X, data=frame)
    return call, asks("balance influence share_mediated sensitivity")


def discontinuity(n):
    frame = study(n)
    frame["y"] = frame.response + (frame.dose > 0)
    call = partial(gc.dml_rdd, "y", "dose", X, data=frame)
    return call, asks("influence bias_corrected bandwidth_sensitivity covariate_placebos bunching")


def projection(levels):
    frame = study(12_000, levels)
    result = gc.dml_ate("y", "d", X, data=frame)
    return partial(result.best_linear_projection, frame[["level"]]), {}


def panel(estimator, frame, names):
    call = partial(estimator, "y", "d", panel_designs.COVARIATES, unit="unit", time="time", data=frame)
    return call, asks(f"balance influence {names}")


def doses(n_units, n_periods):
    return panel(gc.dml_panel, panel_designs.doses(np.random.default_rng(0), n_units, n_periods), "")


def staggered(estimator, n_units, n_periods, n_cohorts, has_covariates=True):
    """Two fifths of the units adopt, in cohorts that are spread over the last two thirds of the periods."""
    starts = np.linspace(n_periods // 3, n_periods - 1, n_cohorts).astype(int).tolist()
    design = panel_designs.adoption if estimator is gc.dml_did else panel_designs.trajectories
    sizes = dict.fromkeys(starts, 2 * n_units // (5 * n_cohorts))
    frame = design(np.random.default_rng(0), n_units, n_periods, sizes)
    names = "event_study by_cohort group_time influence "
    names += "pretrend_test trend_sensitivity" if estimator is gc.dml_did else "paths cohort_weights"
    groups = methodcaller("group_effects", frame.unit % 2)
    covariates = panel_designs.COVARIATES if has_covariates else None
    call = partial(estimator, "y", "d", covariates, unit="unit", time="time", data=frame)
    return call, asks(f"balance {names}" if has_covariates else names, group_effects=groups)


def lone_unit(n_periods):
    frame = panel_designs.trajectories(np.random.default_rng(0), 60, n_periods, {n_periods // 2: 1})
    return panel(gc.kbal_panel, frame, "event_study placebos placebo_paths")


def two_groups(n_periods):
    rng, time = np.random.default_rng(0), np.arange(2000 * n_periods) % n_periods
    group = rng.integers(2, size=len(time))
    d = group * (time >= n_periods // 2)
    call = partial(gc.dml_did, d + rng.normal(size=len(time)), d, group=group, time=time)
    return call, asks("event_study group_time pretrend_test trend_sensitivity")


def _rows(make, *arguments, size=ROWS, **options):
    return Case("rows", size, partial(make, *arguments, **options))


_HETEROGENEITY = "cate cate_interval marginal_effects calibration_test sorted_effects targeting_curve"
_INSTRUMENTS = "overlap first_stage robust_conf_set"
CASES = {
    "`gkrls`": _rows(model, "y"),
    "`gkrls`, logistic": _rows(model, "good", family="binomial"),
    "`krls`, 100 landmarks": _rows(sketched_krls),
    "`krls`, exact": _rows(exact_krls, size=1500),
    "`dml_plr`": _rows(causal, gc.dml_plr, "y d", "overlap sensitivity"),
    "`dml_ate`": _rows(average_effect),
    "`rlearner`": _rows(causal, gc.rlearner, "y d", _HETEROGENEITY, size=2000),
    "`dml_pliv`": _rows(causal, gc.dml_pliv, "later took z", _INSTRUMENTS),
    "`dml_late`": _rows(causal, gc.dml_late, "later took z", f"{_INSTRUMENTS} compliers"),
    "`dose_response`": _rows(causal, gc.dose_response, "response dose", "simultaneous_conf_int"),
    "`dml_survival`": _rows(causal, gc.dml_survival, "time event d", "overlap curves", size=1500, horizon=1),
    "`dml_quantile`": _rows(causal, gc.dml_quantile, "y d", "arm_quantiles simultaneous_conf_int"),
    "`dml_mediation`": _rows(mediation),
    "`dml_shift`": _rows(causal, gc.dml_shift, "response dose", ""),
    "`dml_rdd`": _rows(discontinuity),
    "`cross_fit`": _rows(predictions),
    "`kbal_weights`": _rows(weights),
    "`kbal_survey`": _rows(survey),
    "`dml_panel`": Case("units", 600, partial(doses, n_periods=5)),
    "`dml_panel`, by periods": Case("periods", 12, partial(doses, 200)),
    "`dml_did`": Case("units", 600, partial(staggered, gc.dml_did, n_periods=6, n_cohorts=2)),
    "`dml_did`, by periods": Case("periods", 9, partial(staggered, gc.dml_did, 200, n_cohorts=1)),
    "`dml_did`, by periods, no `X`": Case(
        "periods", 12, partial(staggered, gc.dml_did, 350, n_cohorts=7, has_covariates=False)
    ),
    "`dml_did`, by cohorts, no `X`": Case(
        "cohorts", 7, partial(staggered, gc.dml_did, 350, 120, has_covariates=False)
    ),
    "`dml_did`, by periods, cross-sections": Case("periods", 12, two_groups),
    "`kbal_panel`": Case("units", 300, partial(staggered, gc.kbal_panel, n_periods=6, n_cohorts=2)),
    "`kbal_panel`, by periods": Case("periods", 12, partial(staggered, gc.kbal_panel, 500, n_cohorts=2)),
    "`kbal_panel`, by cohorts": Case("cohorts", 2, partial(staggered, gc.kbal_panel, 500, 36)),
    "`kbal_panel`, by periods, one treated": Case("periods", 20, lone_unit),
    "`kernel(by=)`": Case("levels", 5, partial(by_levels, "y ~ level + kernel(a, b, by=level)", 200)),
    "`s(by=)`": Case("levels", 5, partial(by_levels, "y ~ level + s(a, by=level)", 200)),
    "`kernel(by=)`, past its limit": Case(
        "levels", 11, partial(by_levels, "y ~ level + kernel(a, b, by=level)", 200)
    ),
    "`re()`": Case("levels", 300, partial(by_levels, "y ~ re(level) + kernel(a, b)", 10)),
    "Absorbed factor": Case("levels", 300, partial(by_levels, "y ~ kernel(a, b) | level", 10)),
    "`cluster=`": Case("levels", 200, partial(with_levels, gc.dml_ate, cluster="level")),
    "`fixed_effects=`": Case("levels", 200, partial(with_levels, gc.dml_plr, fixed_effects="level")),
    "A factor in `X`": Case("levels", 40, partial(with_levels, gc.dml_ate, covariates=[*X, "level"])),
    "`group_effects`": Case("groups", 10, groups),
    "`best_linear_projection`, past its limit": Case("levels", 60, projection),
}
