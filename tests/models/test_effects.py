"""Marginal effects, against differences of predictions and against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gkrls_causal import InputError, gkrls

EVERYWHERE = (
    " ~ state + x1 * b + I(x1**2) + s(x1) + s(exp(x1 / 2), k=5) + re(county, slope=x1) + offset(x1 / 10)"
    " + kernel(x1, x2, exp(x1)) + kernel(x1, x3, bandwidth='paper')"
)
OUTCOMES = {
    "gaussian": "y",
    "binomial": "y_binary",
    "poisson": "y_count",
    "gamma": "w",
    "negative_binomial": "y_count",
    "ordered": "y_ordered",
    "multinomial": "y_class",
}


@pytest.mark.filterwarnings("ignore:.*can be computed")
@pytest.mark.parametrize("family", OUTCOMES)
def test_derivatives_and_their_errors_equal_differences_of_predictions(family, train):
    model = gkrls(OUTCOMES[family] + EVERYWHERE, family=family, sketch_size=20).fit(train)
    h = 0.01
    around = model.average_predictions(at={"x1": [0.3 - h, 0.3, 0.3 + h]}, vcov="bayes")
    means = np.eye(len(around.terms) // 3)
    for kind, stencil in {
        "derivative": [-0.5 / h, 0, 0.5 / h],
        "second_derivative": np.array([1, -2, 1]) / h**2,
    }.items():
        effects = model.marginal_effects("x1", kind=kind, at={"x1": 0.3}, vcov="bayes")
        expected = [around.contrast(np.kron(stencil, mean)) for mean in means]
        assert_allclose(effects.estimate, [each.estimate for each in expected], rtol=2e-3, atol=2e-4)
        assert_allclose(effects.std_error, [each.std_error for each in expected], rtol=2e-2)


@pytest.mark.parametrize(
    ("family", "outcome", "peer"), [("binomial", "y_binary", smf.logit), ("poisson", "y_count", smf.poisson)]
)
def test_average_effects_equal_statsmodels(family, outcome, peer, train):
    formula = f"{outcome} ~ x1 + x2 + b"
    expected = peer(formula, train).fit(disp=0).get_margeff(dummy=True)
    effects = gkrls(formula, family=family).fit(train).marginal_effects(vcov="bayes")
    assert_allclose([effects.estimate, effects.std_error], [expected.margeff, expected.margeff_se], rtol=1e-4)


def test_a_rows_individual_effect_is_the_average_effect_over_that_row(train):
    model = gkrls("y_class ~ state + kernel(x1, x2)", family="multinomial", bandwidth="paper").fit(train)
    rows = model.individual_effects(["x1", "state"], cluster="county").loc[17]
    alone = model.marginal_effects(["x1", "state"], data=train.iloc[[17]], cluster="county").tidy()
    assert list(zip(rows.term, rows.outcome, strict=True)) == list(
        zip(alone.term, alone.outcome, strict=True)
    )
    assert_allclose(rows[["estimate", "std_error", "conf_low"]], alone[["estimate", "std_error", "conf_low"]])


def test_first_differences_weights_and_factor_grids_equal_averages_of_predictions(train):
    model = gkrls("y ~ kernel(x1, x2, state)", bandwidth="paper").fit(train, sample_weight="w")
    change = model.predict(train.assign(x1=1, state="c")) - model.predict(train.assign(x1=-0.5, state="c"))
    for weighted, weights in ((False, None), (True, train.w)):
        effect = model.marginal_effects("x1", kind=(-0.5, 1), at={"state": "c"}, weighted=weighted)
        assert effect.estimate == pytest.approx(np.average(change, weights=weights))


def test_the_difference_of_two_effects_has_the_error_of_the_coefficient_that_it_is(train):
    model = gkrls("y ~ x1 * x2").fit(train)
    contrast = model.marginal_effects("x1", at={"x2": [0, 1]}, vcov="bayes").contrast(1, 0)
    expected = smf.ols("y ~ x1 * x2", train).fit()
    assert_allclose(
        [contrast.estimate, contrast.std_error], [expected.params["x1:x2"], expected.bse["x1:x2"]], rtol=1e-6
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
def test_prediction_intervals_cover_new_outcomes(family):
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    mean = np.exp(3 + np.sin(x))
    y = {
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + mean)),
        "gamma": rng.gamma(3, mean / 3),
    }[family]
    table = (
        gkrls(family=family)
        .fit(x[:3000], y[:3000])
        .predict_interval(x[3000:], interval="prediction", level=0.9)
    )
    assert 0.88 < np.mean((table.conf_low <= y[3000:]) & (y[3000:] <= table.conf_high)) < 0.94


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "x3"}, "variables has 'x3'"),
        ({"kind": "slope"}, "kind"),
        ({"at": {"state": "z"}}, "levels are"),
        ({"at": {"x1": [np.nan]}}, "finite"),
        ({"at": [1, 2]}, "at must"),
        ({"variables": "state", "kind": "second_derivative"}, "no second derivative"),
    ],
)
def test_bad_requests_are_explained(options, message, train):
    with pytest.raises(InputError, match=message):
        gkrls("y ~ x1 + state").fit(train).marginal_effects(**options)
