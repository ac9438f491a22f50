"""A small fit of each kind, and the answers that are compared before and after saving.

`python -m tests.storage.kinds` saves each kind that has no file in `files/` yet, with the answers of the
live fit. It never replaces a file: those that are there must load with the same numbers for ever.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import gkrls_causal as gc
from tests.studies import COVARIATES, instrumented, linear, paper, parametric, study

FILES = Path(__file__).with_name("files")


def _table(n, seed):
    rng, table = np.random.default_rng([seed, 7]), study(n, seed)
    signal = table.a / 2 + np.sin(table.b)
    return table.assign(
        name=[f"SECRET-name-{i}" for i in range(n)],
        town=[f"SECRET-town-{x}" for x in table.village],
        skewed=np.exp(table.c),
        gappy=table.c.mask(np.arange(n) % 9 == 0),
        era=table.year % 4,
        count=rng.poisson(np.exp(signal)),
        amount=rng.gamma(3, np.exp(signal) / 3),
        share=expit(signal + rng.normal(size=n) / 2),
        wins=rng.binomial(8, expit(signal)),
        rare=rng.poisson(np.exp(signal)) * (table.year % 4 > 0),
        grade=pd.cut(signal + rng.logistic(size=n), [-99, -1, 1, 99], labels=["low", "mid", "high"]),
        stepped=3 * (table.a > 0) * (table.b > 0) + 2 * np.sin(table.a + table.b - table.c) + table.w / 9,
        varied=table.d * (3 * (table.a > 0) + table.b) + table.a + rng.normal(size=n) / 2,
    ).assign(success=lambda x: (x.varied > 0.8).astype(int), losses=lambda x: 8 - x.wins)


TABLE, NEW = _table(300, 0), _table(40, 1).head(6)
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 62))).add_prefix("x")
NEW = NEW.join(WIDE / 2).assign(pair=[0, 1, 2, 3, 4, 999])
STUDY = {"X": COVARIATES, "data": TABLE}


def model(formula, weight=None, **options):
    return lambda: paper(formula=formula, sketch_size=6, **options).fit(TABLE, sample_weight=weight)


def learned(formula, **options):
    return lambda: gc.gkrls(formula, sketch_size=8, **options).fit(TABLE)


def many_levels(formula, weighted):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"village": np.arange(2020) // 2, "a": rng.normal(size=2020)})
    table["era"] = np.arange(2020) % 4
    table["y"] = table.a + rng.normal(size=1010)[table.village] + rng.normal(size=2020)
    return lambda: gc.gkrls(formula).fit(table, sample_weight=rng.uniform(1, 2, 2020) if weighted else None)


def wide():
    return gc.gkrls(sketch_size=6, adaptive=True).fit(WIDE, WIDE.x0 + WIDE.x1**2 + TABLE.c[:100])


@cache
def ate():
    return gc.dml_ate("varied", "d", **STUDY, cluster="town", **parametric())


@cache
def rlearner():
    options = {"learner": paper(sketch_size=6), "n_folds": 3, "n_repeats": 2, "cluster": "town"}
    return gc.rlearner("varied", "d", **STUDY, effect_modifiers=["a", "b"], **options)


@cache
def survival():
    return gc.dml_survival("amount", TABLE.w > 0.7, "d", horizon=1.5, data=TABLE)


@cache
def weights():
    return gc.kbal_weights(COVARIATES, "d", data=TABLE.head(120))


def panel():
    rng, unit, period = np.random.default_rng(0), np.arange(240) // 6, np.arange(240) % 6
    d = (period >= np.where(unit == 0, 0, np.array([3, 4, 9, 9])[unit % 4])).astype(int)
    table = pd.DataFrame({"unit": [f"SECRET-unit-{x}" for x in unit], "d": d, "a": rng.normal(size=240)})
    table["time"] = pd.to_datetime([f"{2000 + x}-01-01" for x in period])
    table["y"] = d + unit / 9 + period / 3 + table.a / 4 + rng.normal(size=240)
    return {"unit": "unit", "time": "time", "data": table.assign(name="SECRET-name")}


@cache
def did():
    return gc.dml_did("y", "d", **panel())


@cache
def late():
    return gc.dml_late("y", "took", "z", COVARIATES, data=instrumented(300), **linear())


KINDS = {
    "ate": ate,
    "arms": lambda: gc.dml_ate("y", "arm", **STUDY, **parametric()),
    "plr": lambda: gc.dml_plr("y", "dose", **STUDY, sample_weight="w", **linear()),
    "dose": lambda: gc.dose_response("y", "dose", **STUDY, **linear()),
    "late": late,
    "pliv": lambda: gc.dml_pliv("y_amount", "amount", "dose", COVARIATES, data=instrumented(300), **linear()),
    "first_stage": lambda: late().first_stage(),
    "panel": lambda: gc.dml_panel("y", "d", ["a"], constant_effect=True, **panel(), **linear()),
    "did": did,
    "event_study": lambda: did().event_study(),
    "cohorts": lambda: did().by_cohort(),
    "pretrends": lambda: did().pretrend_test(),
    "trajectories": lambda: gc.kbal_panel("y", "d", **panel()),
    "quantiles": lambda: gc.dml_quantile("count", "d", **STUDY, quantiles=[0.5, 0.8], **parametric()),
    "survival": survival,
    "survival_curves": lambda: survival().curves([0.5, 1.0]),
    "groups": lambda: ate().group_effects(TABLE.region),
    "risk_ratio": lambda: gc.dml_ate("success", "d", **STUDY, **parametric()).risk_ratio(),
    "sensitivity": lambda: ate().sensitivity(),
    "balance": lambda: ate().balance(),
    "comparison": lambda: gc.compare({"one": ate(), "other": late()}, layout="wide", digits=2),
    "policy": lambda: ate().policy_tree(depth=2),
    "rlearner": rlearner,
    "rlearner_default": lambda: gc.rlearner("varied", "d", **STUDY, n_folds=2),
    "rlearner_indexed": lambda: gc.rlearner(
        "varied", TABLE.a + TABLE.w / 3 > 1, ["a", "b"], data=TABLE, n_folds=2
    ),
    "rlearner_blended": lambda: gc.rlearner(
        "varied", TABLE.b + TABLE.w / 3 > 1, ["b"], data=TABLE, n_folds=2
    ),
    "rlearner_binary": lambda: gc.rlearner(
        "success", "d", ["a", "gappy"], data=TABLE, n_folds=2, missing="indicator"
    ),
    "rlearner_thin": lambda: gc.rlearner(
        "varied",
        TABLE.d * (TABLE.a < 0.3),
        ["a", "b"],
        data=TABLE,
        n_folds=2,
        learner=gc.gkrls(bandwidth="paper"),
    ),
    "rlearner_thin_dose": lambda: gc.rlearner(
        "varied",
        TABLE.dose * (TABLE.a < 0.3),
        ["a"],
        data=TABLE,
        n_folds=2,
        learner=gc.gkrls(bandwidth="paper"),
    ),
    "calibration": lambda: rlearner().calibration_test(),
    "targeting": lambda: rlearner().targeting_curve(n_points=4),
    "kernel_weights": weights,
    "weighted_effect": lambda: weights().effect("y", adjust=False),
    "survey_weights": lambda: gc.kbal_survey(TABLE.head(80)[COVARIATES], TABLE.tail(120)[COVARIATES]),
    "krls": lambda: gc.krls("y ~ a + region", data=TABLE, sketch_size=8),
    "krls_exact": lambda: gc.krls("y ~ a + b", data=TABLE.head(30)),
    "stability": lambda: model("y ~ kernel(a, b)")().sketch_stability(n_sketches=2),
    "curve": lambda: model("y ~ kernel(a, b)")().average_predictions(at={"a": [-1, 0, 1]}),
    "learned": learned("y ~ d + kernel(a, skewed, region, gappy)", missing="impute"),
    "wide": wide,
    "integrated": lambda: gc.gkrls("success ~ a + re(pair)", family="binomial").fit(
        TABLE.assign(
            pair=np.arange(300) // 2, success=(TABLE.a + TABLE.b.repeat(2).values[:300] * 2 + TABLE.c > 0) * 1
        )
    ),
    "outside": lambda: gc.krls("y ~ a + b", data=TABLE[TABLE.a.abs() < 0.5], sketch_size=6),
    "adaptive": learned("stepped ~ kernel(a, b, c)", adaptive=True),
    "varying": learned("y ~ region + kernel(a, by=d) + s(b, k=4, by=region)"),
    "smooths": model("y ~ s(dose, k=5) + te(a, b, k=3) + s(year, era, k=6) + re(village, slope=c)", "w"),
    "formula": model(
        "y ~ d * region + poly(a, 2) + bs(b, df=4, extrapolation='clip') + I(c - c.mean()) + np.log(w)"
        " + C(era, contr.sum) + C(grade, contr.poly) + kernel(np.sqrt(skewed), dose)"
    ),
    "codings": model(
        "y ~ C(era, contr.helmert) + C(grade, contr.diff) + C(region, contr.SAS)"
        " + C(arm, contr.custom([[1, 0], [0, 2], [1, 1]]))"
    ),
    "absorbed": model("rare ~ a + offset(log(w)) | era + region:d", family="poisson"),
    "many_fixed_effects": many_levels("y ~ a | village", weighted=False),
    "many_random_effects": many_levels("y ~ a + re(village) + re(era)", weighted=True),
    "binomial": model("d ~ region + kernel(a, b)", family="binomial", link="probit"),
    "multinomial": model("arm ~ kernel(a, b)", family="multinomial"),
    "ordered": model("grade ~ kernel(a, b)", family="ordered"),
    "trials": model("cbind(wins, losses) ~ kernel(a, b)", family="binomial"),
    "log_gaussian": model("amount ~ kernel(a, b)", link="log"),
    "scaled_t": model("y ~ kernel(a, b)", family="scaled_t"),
    **{x: model("count ~ kernel(a, b)", family=x) for x in ("quasipoisson", "negative_binomial", "tweedie")},
    "gamma": model("amount ~ kernel(a, b)", family="gamma"),
    **{x: model("share ~ kernel(a, b)", family=x) for x in ("beta", "quasibinomial")},
}
QUESTIONS = {
    "values": lambda x: x.values,
    "contrast": lambda x: x.contrast(np.arange(len(x.values)) + 1.0).tidy(),
    "std_error": lambda x: x.std_error,
    "p_value": lambda x: x.p_value,
    "interval": lambda x: x.conf_int(0.9),
    "tidy": lambda x: x.tidy(),
    "ess": lambda x: x.ess,
    "area": lambda x: x.area.tidy(),
    "value": lambda x: x.value.tidy(),
    "predict": lambda x: x.predict(NEW),
    "predict_proba": lambda x: x.predict_proba(NEW),
    "predict_interval": lambda x: x.predict_interval(NEW),
    "outcome_interval": lambda x: x.predict_interval(NEW, interval="prediction", level=0.8),
    "cate": lambda x: x.cate(NEW),
    "cate_interval": lambda x: x.cate_interval(NEW),
}


def answers(result):
    """What the result says to each question that it can answer, as flat lists."""
    found = {}
    for name, question in QUESTIONS.items():
        try:
            answer = question(result)
        except (AttributeError, gc.InputError):
            continue
        answer = answer.select_dtypes("number").astype(float) if isinstance(answer, pd.DataFrame) else answer
        found[name] = np.ravel(answer).tolist()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", gc.GKRLSWarning)
    for kind, make in KINDS.items():
        if not (path := FILES / f"{kind}.gkrls").exists():
            fitted = make()
            fitted.save(path, with_rows=True)
            with (FILES.parent / "expected.jsonl").open("a") as lines:
                print(json.dumps({"kind": kind, **answers(fitted)}), file=lines)
