"""Every case and quantity recorded from R's gKRLS package."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import gkrls
from tests.conftest import REFERENCE

RECORDED = json.loads((REFERENCE / "gkrls.json").read_text())
CASES = RECORDED["cases"]
TRAIN = pd.read_csv(REFERENCE / "train.csv")
# R's basis or optimiser differs in these.
LOOSE = {"logit_spline_random_effect", "ordered", "multinomial", "maxvar"}

# Only "paper" has R's covariance by default.
VCOV = {"maxvar": "bayes", "raw_distance": "bayes"}

pytestmark = pytest.mark.filterwarnings("ignore:As in R")


@cache
def fitted(name):
    case = CASES[name]
    landmarks = None if case["options"].get("sketch") == "none" else RECORDED["landmarks"]
    model = gkrls(case["formula"], **{"bandwidth": "paper", "landmarks": landmarks, **case["options"]})
    return model.fit(TRAIN, sample_weight=TRAIN.w if case["weighted"] else None)


def with_quantity(*quantities):
    return [(name, quantity) for name, case in CASES.items() for quantity in quantities if quantity in case]


def relative(name):
    return 1e-2 if name in LOOSE else 1e-3


def assert_matches(name, estimate, std_error, expected):
    outcome = TRAIN[CASES[name]["formula"].split()[0]]
    spread = 0.5 if name in ("ordered", "multinomial") else outcome.std()
    assert_allclose(estimate, expected["estimate"], rtol=0, atol=(1e-2 if name in LOOSE else 1e-4) * spread)
    assert_allclose(std_error, expected["std_error"], rtol=relative(name))


@pytest.mark.parametrize("name", CASES)
def test_edf_and_scale_equal_r(name):
    assert fitted(name).converged_
    assert fitted(name).edf_ == pytest.approx(CASES[name]["edf"], rel=relative(name))
    assert fitted(name).scale_ == pytest.approx(CASES[name]["scale"], rel=relative(name))


@pytest.mark.parametrize("name", CASES)
def test_predictions_and_their_standard_errors_equal_r(name, new):
    table, case = fitted(name).predict_interval(new, vcov=VCOV.get(name)), CASES[name]
    expected = {"estimate": np.ravel(case["prediction"]), "std_error": np.ravel(case["prediction_se"])}
    assert_matches(name, table.estimate, table.std_error, expected)


@pytest.mark.parametrize(
    ("name", "kind"), with_quantity("derivative", "second_derivative", "iqr", "minmax", "onesd")
)
def test_marginal_effects_equal_r(name, kind):
    effects = fitted(name).marginal_effects(["x1", "x2"], kind=kind, vcov=VCOV.get(name))
    assert_matches(name, effects.estimate, effects.std_error, CASES[name][kind])


ASKED = {
    "discrete": lambda model: model.marginal_effects(["b", "state"]),
    "derivative_cluster_county": lambda model: model.marginal_effects(["x1", "x2"], cluster="county"),
    "derivative_x1_at_x3": lambda model: model.marginal_effects("x1", at={"x3": [-1, 0, 1]}),
    "average_prediction_at_x1": lambda model: model.average_predictions(at={"x1": [-1, 0, 1]}),
    "interactions_x2_x3": lambda model: model.interactions("x2", "x3"),
}


@pytest.mark.parametrize(("name", "quantity"), with_quantity(*ASKED))
def test_contrasts_grids_and_interactions_equal_r(name, quantity):
    result = ASKED[quantity](fitted(name))
    assert_matches(name, result.estimate, result.std_error, CASES[name][quantity])


@pytest.mark.parametrize(("name", "term"), with_quantity("b"))
def test_a_coefficient_and_its_robust_standard_errors_equal_r(name, term):
    expected = CASES[name][term]
    asked = {
        "std_error": {},
        "std_error_hc1": {"vcov": "hc1"},
        "std_error_cluster_county": {"cluster": "county"},
    }
    for key in asked.keys() & expected.keys():
        row = fitted(name).tidy(**asked[key]).set_index("term").loc[term]
        assert_matches(name, row.estimate, row.std_error, {**expected, "std_error": expected[key]})


def test_the_maximum_variance_bandwidth_equals_r():
    assert fitted("maxvar").bandwidth_ == pytest.approx(CASES["maxvar"]["bandwidth"], rel=1e-2)
