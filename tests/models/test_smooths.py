"""`by=`, s(x, z) and te(), against mgcv's answers from reference/smooths.R and against known truths."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gkrls_causal import gkrls, krls, load, terms
from gkrls_causal.engine.terms.spline import thin_plate
from gkrls_causal.exceptions import InputError, SizeError
from tests.conftest import REFERENCE
from tests.findings import codes

RECORDED = json.loads((REFERENCE / "smooths.json").read_text())
MODELS = {
    "spline_by_factor": ("y_g ~ g + s(x, by=g)", {}),
    "spline_by_factor_poisson": ("count ~ g + s(x, by=g)", {"family": "poisson"}),
    "spline_by_number": ("y_w ~ s(z) + s(x, by=w)", {}),
    "spline_by_number_gamma": ("positive ~ s(x, by=w)", {"family": "gamma"}),
    "kernel_by_factor": ("y_g ~ g + kernel(x, z, by=g)", {}),
    "kernel_by_factor_poisson": ("count ~ g + kernel(x, z, by=g)", {"family": "poisson"}),
    "kernel_by_number": ("y_w ~ w + kernel(x, z, by=w)", {}),
    "plate": ("y ~ s(x, z)", {}),
    "plate_logit": ("binary ~ s(x, z, k=20)", {"family": "binomial"}),
    "plate_by_factor": ("y_g ~ g + s(x, z, k=15, by=g)", {}),
    "tensor": ("y ~ te(x, z)", {}),
    "tensor_gcv": ("y ~ te(x, z)", {"method": "gcv"}),
    "tensor_of_three": ("y ~ te(x, z, v, k=(5, 4, 3))", {}),
    "tensor_logit": ("binary ~ te(x, v, k=(6, 4))", {"family": "binomial"}),
    "tensor_negative_binomial": ("spread ~ te(x, z)", {"family": "negative_binomial"}),
    "tensor_by_number": ("y_w ~ te(x, z, by=w)", {}),
}


@pytest.fixture
def data():
    return pd.read_csv(REFERENCE / "smooths.csv")


@pytest.mark.parametrize("name", MODELS)
def test_fit_and_average_slope_equal_mgcv_within_a_two_hundredth_of_a_standard_error(name, data):
    (formula, options), expected = MODELS[name], RECORDED[name]
    model = gkrls(formula, bandwidth="paper", landmarks=np.arange(25), **options).fit(data)
    predictions, slope = model.predict_interval(data.head(15)), model.marginal_effects("x")
    values = np.append(expected["prediction"], expected["slope"][0])
    errors = np.append(expected["prediction_se"], expected["slope"][1])
    assert model.converged_
    assert_allclose(model.edf_, expected["edf"], rtol=1e-3)
    assert_allclose((np.append(predictions.estimate, slope.estimate) - values) / errors, 0, atol=5e-3)
    assert_allclose(np.append(predictions.std_error, slope.std_error), errors, rtol=5e-3)


@pytest.mark.parametrize("variable", ["x", "w"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y_w ~ kernel(x, w, by=I(x * w**2))", "gaussian"),
        ("count ~ g + kernel(x, w, by=g)", "poisson"),
        ("binary ~ s(x, by=w) + s(w, by=w)", "binomial"),
        ("y_w ~ te(x, z, by=w)", "gaussian"),
    ],
)
def test_derivatives_equal_differences_of_predictions(formula, family, variable, data):
    model, step = gkrls(formula, family=family).fit(data), 1e-3
    below, at, above = (
        model.predict_interval(data.assign(**{variable: data[variable] + shift})).estimate
        for shift in (-step, 0, step)
    )
    first, second = (model.individual_effects(variable, kind=x) for x in ("derivative", "second_derivative"))
    assert_allclose(first.estimate, (above - below) / (2 * step), rtol=1e-3, atol=1e-4)
    assert_allclose(second.estimate, (above + below - 2 * at) / step**2, rtol=1e-2, atol=1e-2)


def test_splines_by_a_factor_shrunk_to_lines_have_the_clustered_errors_of_statsmodels(data):
    data["school"] = np.arange(400) % 40
    rows = data[data.g == "b"]
    together = gkrls("y_g ~ g + s(x, by=g)", penalty=1e12).fit(data)
    lines = smf.ols("y_g ~ g * x", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.school, "use_correction": False}
    )
    found = together.predict_interval(rows, vcov="hc0", cluster="school")
    assert_allclose(found.std_error, lines.get_prediction(rows).se_mean * np.sqrt(40 / 39), rtol=1e-6)


def test_a_coefficient_that_shares_its_effect_with_a_kernel_is_flagged(data):
    for smooth, is_flagged in (("kernel(x, by=w)", True), ("s(x, by=w)", False)):
        found = gkrls(f"y_w ~ w + {smooth}", bandwidth="paper").fit(data).coefficients()
        assert ("partial_coefficient" in codes(found)) == is_flagged


def test_each_level_learns_its_own_bandwidths(data):
    model = gkrls("y_g ~ g + kernel(x, z, by=g)").fit(data)
    truth = np.select(
        [data.g == "a", data.g == "b"], [np.sin(2 * data.x), data.x**2 / 2], np.cos(data.x) * data.z
    )
    assert np.sqrt(np.mean((model.predict() - truth) ** 2)) < 0.15
    assert (
        model.bandwidth_["kernel(x, z, by=g[a])"]["z"] > 10 * model.bandwidth_["kernel(x, z, by=g[c])"]["z"]
    )


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_learned_kernel_by_a_number_recovers_that_numbers_slope_in_any_unit(unit, data):
    model = gkrls("y_w ~ kernel(z) + kernel(x, z, by=w)").fit(data.assign(w=data.w * unit))
    slopes = model.individual_effects("w").estimate * unit
    assert np.sqrt(np.mean((slopes - 1 - np.sin(1.5 * data.x)) ** 2)) < 0.1


@pytest.mark.parametrize("family", ["ordered", "multinomial"])
def test_models_of_classes_recover_slopes_of_opposite_sign_by_level(family, data):
    lean = np.where(data.g == "a", 2, -2) * data.x + np.random.default_rng(0).logistic(size=400)
    data["grade"] = np.digitize(lean, [-1, 1])
    model = gkrls("grade ~ g + s(x, k=4, by=g) + te(z, v, k=3)", family=family).fit(data)
    slopes = model.marginal_effects("x", at={"g": ["a", "b"]}, vcov="hc1").tidy().query("outcome == 2")
    assert slopes.conf_low.iloc[0] > 0 > slopes.conf_high.iloc[1]


def test_term_objects_on_an_array_equal_the_formula(data):
    listed = [terms.s(0, by=2), terms.factor(2), terms.te(0, 1, by=3), terms.linear(3), terms.kernel(by=3)]
    data["g"] = pd.factorize(data.g, sort=True)[0]
    array = data[["x", "z", "g", "w", "v"]].to_numpy()
    formula = "y_w ~ w + s(x, by=C(g)) + g + te(x, z, by=w) + kernel(., by=w)"
    expected = gkrls(formula, bandwidth="paper").fit(data[["y_w", "x", "z", "g", "w", "v"]]).predict()
    assert_allclose(
        gkrls(terms=listed, bandwidth="paper").fit(array, data.y_w).predict(), expected, atol=1e-4
    )


def test_a_tensor_product_ignores_the_units_of_its_columns(data):
    moved = data.assign(x=1e6 * data.x + 1e8, z=data.z / 1e4)
    assert_allclose(*(gkrls("y ~ te(x, z)").fit(each).predict() for each in (data, moved)), atol=1e-7)


def test_a_thin_plate_on_more_points_than_knots_recovers_a_surface():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(3000, 2))
    truth = np.sin(3 * X[:, 0]) * X[:, 1]
    model = gkrls(terms=[terms.s(0, 1)]).fit(1e5 * X + 4e6, truth + rng.normal(size=3000) / 4)
    assert np.sqrt(np.mean((model.predict() - truth) ** 2)) < 0.05


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(x, z, v)", "one or two columns; got 3"),
        ("y ~ s(x, z, k=3)", "k must be"),
        ("y ~ s(x, x)", "same column twice"),
        ("y ~ s(x, I(2 * x))", "not on one line"),
        ("y ~ te(x)", "two or more columns"),
        ("y ~ te(x, z, k=(3, 4, 5))", "one for each"),
        ("y ~ te(x, g)", "needs a number, but 'g' is a factor"),
        ("y ~ te(x, binary)", "3 distinct values of 'binary'"),
        ("y ~ s(x, by='g')", "without quotes"),
        ("y ~ s(x, by=[g, w])", "one column's name"),
        ("y ~ s(x, by=absent)", "no column 'absent'"),
        ("y ~ s(x, by=y)", "is the outcome"),
        ("y ~ s(x, by=I(0 * w))", "zero in every row"),
        ("y ~ kernel(x, g, by=g)", "both a column"),
        ("y ~ kernel(x, by=g, linear=True)", "cannot have linear=True"),
        ("y ~ kernel(x, by=C(count))", "Merge rare levels"),
        ("y ~ g:s(x)", "Use by="),
    ],
)
def test_a_bad_term_gets_an_error_that_explains_it(formula, message, data):
    with pytest.raises(InputError, match=message):
        gkrls(formula).fit(data)


def test_what_cannot_be_fitted_or_predicted_is_refused(data):
    with pytest.raises(SizeError, match="would get a smooth of its own"):
        gkrls("y ~ s(x, by=C(v))").fit(data)
    with pytest.raises(SizeError, match="40,000 coefficients"):
        gkrls("y ~ te(x, z, k=200)").fit(data)
    with pytest.raises(InputError, match="by must be one column"):
        terms.s("x", by=data.g)
    with pytest.raises(InputError, match="adaptive=True cannot"):
        gkrls("y ~ kernel(x, by=w)", adaptive=True).fit(data)
    with pytest.raises(InputError, match="Use gkrls"):
        krls(data, formula="y ~ kernel(x, by=w)")
    with pytest.raises(InputError, match="by=g has no smooth for it"):
        gkrls("y ~ kernel(x, by=g)", bandwidth="paper").fit(data).predict(data.assign(g="d"))


@pytest.mark.parametrize("n", [50, 1000])
def test_rounding_does_not_mix_a_splines_curves(n):
    x = np.random.default_rng(0).normal(size=n)
    first, second = (thin_plate(each, 10)(x) for each in (x, x * (1 + 1e-14)))
    assert_allclose(np.abs(first), np.abs(second), atol=1e-5)


def test_a_thin_plate_in_unlike_units_is_that_of_the_standardised_columns(data, tmp_path):
    scaled = data.assign(x=data.x / data.x.std(ddof=0), v=data.v / data.v.std(ddof=0))
    gkrls("y ~ s(x, v)").fit(data).save(tmp_path / "model")
    expected = gkrls("y ~ s(x, v)").fit(scaled).predict()
    assert_allclose(load(tmp_path / "model").predict(data), expected, atol=1e-5)
