"""Whatever was warned of stays with the result, and with everything that is made from it."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import compare, dml_ate, dml_plr, dose_response, gkrls, kbal_survey, kbal_weights, rlearner
from tests.findings import codes, finding, warns
from tests.studies import COVARIATES, linear, paper, parametric

pytestmark = pytest.mark.filterwarnings("ignore")

WILD = "wild value 4321"


@pytest.fixture
def dirty(frame):
    return frame.assign(c=frame.c.mask(frame.index == 4, 4321))


def flat(text):
    return " ".join(str(text).split())


CALLS = {
    "plr": lambda f, **more: dml_plr("y", "d", COVARIATES, data=f, **more),
    "ate": lambda f, **more: dml_ate("y", "d", COVARIATES, data=f, **more),
    "rlearner": lambda f, **more: rlearner("y", "d", COVARIATES, data=f, **more),
    "dose": lambda f, **more: dose_response("y", "dose", COVARIATES, data=f, **more),
    "kbal": lambda f, **_: kbal_weights(COVARIATES, "d", data=f).effect("y"),
    "pairing": lambda f, **more: kbal_weights(COVARIATES, "d", data=f).effect("y", **more),
    "survey": lambda f, **_: kbal_survey(f[:200], f[COVARIATES][200:]).mean("y"),
    "model": lambda f, **_: gkrls().fit(f[COVARIATES], f.y).marginal_effects(),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_result_keeps_the_warnings_that_were_raised_and_a_clean_one_has_none(name, frame, dirty):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        result = CALLS[name](dirty, learner=paper())
    assert result.warnings == tuple(dict.fromkeys(str(each.message) for each in raised))
    table = compare({"dirty": result, "clean": CALLS[name](frame, learner=paper())})
    for text in (
        result,
        result._repr_html_(),
        table,
        table.to_markdown(),
        table.to_latex(),
        table._repr_html_(),
    ):
        assert WILD in flat(text)
    assert all(warning.startswith("dirty: ") for warning in table.warnings) and table.warnings


def test_warnings_that_are_filtered_out_are_kept_and_passed_on(dirty):
    result = rlearner("y", "d", COVARIATES, data=dirty.assign(y=dirty.y > 0), learner=paper())
    derived = [
        result.ate(),
        result.arm_means(),
        result.risk_ratio(),
        result.group_effects(dirty.region),
        result.group_effects(dirty.region).contrast(0, 1),
        result.best_linear_projection("a"),
        result.sensitivity(),
        result.calibration_test(),
        result.sorted_effects(),
        result.targeting_curve(),
        result.targeting_curve().area,
        result.marginal_effects("a"),
        pickle.loads(pickle.dumps(result)),
    ]
    assert [WILD in flat(each) and WILD in each.warnings[0] for each in derived] == [True] * len(derived)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(("backend", "n_jobs"), [("threading", 1), ("threading", 2), ("loky", 2)])
def test_another_librarys_warning_reaches_the_user_from_any_thread_or_process(frame, backend, n_jobs):
    with joblib.parallel_config(backend=backend, n_jobs=n_jobs), pytest.warns(UserWarning, match="converge"):
        CALLS["ate"](frame, n_jobs=n_jobs, **linear(treatment_learner=LogisticRegression(max_iter=1)))


def test_one_calls_warnings_do_not_reach_the_next(frame, dirty):
    assert CALLS["ate"](dirty, **parametric()).warnings
    assert CALLS["ate"](frame, **parametric()).warnings == ()


def test_sets_of_copies_that_decide_an_estimate_are_named_as_such():
    rng = np.random.default_rng(0)
    x, d, noise = rng.normal(size=(3, 100))
    d[0] = 30
    twice = [np.tile(each, 2) for each in (d + x + noise, d, x)]
    with pytest.warns(UserWarning):
        result = dml_plr(*twice, learner=gkrls(bandwidth="paper"), as_is="d")
    assert any("clusters are the sets of repeated rows" in each for each in result.warnings)


def test_overlap_is_judged_within_the_target_and_a_heavy_row_is_named_though_it_fits_well():
    rng = np.random.default_rng(0)
    chance = np.where(np.arange(3000) < 20, 0.995, 0.1)
    d, y = rng.binomial(1, chance), rng.normal(size=3000)
    d[:20], y[0] = np.arange(20) > 0, 0
    options = {"learner": LinearRegression(), "propensity": chance, "trim": 0.01, "estimand": "att"}
    with warnings.catch_warnings(action="ignore"):
        result = dml_ate(y, d, rng.normal(size=(3000, 1)), **options)
    assert codes(result, "warning") == ["poor_overlap", "dominant_rows"]
    assert finding(result, "poor_overlap").values == {"n_unmatched": 20, "n": 3000}
    # Its weight is 99. The other controls have 1 / 9, and the treated 1.
    share = 99**2 / (99**2 + (np.sum(d == 0) - 1) / 81 + d.sum())
    assert finding(result, "dominant_rows").values == {"rows": [0], "share": pytest.approx(share, abs=0.005)}


def test_a_level_without_controls_is_named_however_timid_the_propensity():
    rng = np.random.default_rng(0)
    site = np.repeat(list("abcd"), 150)
    d = (rng.random(600) < 0.5) | (site == "c")
    options = {"learner": LinearRegression(), "treatment_learner": LogisticRegression(C=0.1)}
    with warns("poor_overlap"):
        result = dml_ate(d + rng.normal(size=600), d, pd.DataFrame({"site": site}), **options)
    said = finding(result, "poor_overlap")
    assert said.values["n_unmatched"] == 150 and "Where 'site' is 'c'" in said.message
    assert "poor_overlap" not in codes(result.effect(estimand="atc"))
