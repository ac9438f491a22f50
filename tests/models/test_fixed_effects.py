"""Fixed effects after a bar, against pyfixest's answers from reference/fixed_effects.py, and statsmodels."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gkrls_causal import dml_plr, gkrls, krls, terms
from gkrls_causal.exceptions import DataWarning, InputError
from gkrls_causal.learners.splits import plain_columns
from gkrls_causal.models.fitting import builder
from tests.conftest import REFERENCE
from tests.findings import warns

RECORDED = json.loads((REFERENCE / "fixed_effects.json").read_text())
MODELS = {
    "two_ways": ("y ~ x + z | firm + year", "gaussian", None),
    "weighted": ("y ~ x + z | firm + year", "gaussian", "w"),
    "crossed": ("y ~ x + z | firm + era^state", "gaussian", None),
    "poisson": ("count ~ x + z | firm + year", "poisson", None),
    "weighted_poisson": ("count ~ x + z | firm + year", "poisson", "w"),
    "logit": ("binary ~ x + z | firm + year", "binomial", None),
}


@pytest.fixture(params=["jointly", "level by level"])
def data(request, monkeypatch):
    if request.param == "level by level":
        monkeypatch.setattr(builder, "MOST_JOINT_LEVELS", 10)
    return pd.read_csv(REFERENCE / "fixed_effects.csv")


def quietly(model, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return model.fit(*arguments, **options)


@pytest.mark.parametrize("name", MODELS)
def test_coefficients_and_robust_errors_equal_pyfixest(name, data):
    (formula, family, weight), expected = MODELS[name], RECORDED[name]
    model = quietly(gkrls(formula, family=family), data, sample_weight=weight)
    assert model.converged_
    for kind, errors in expected["std_error"].items():
        found = model.tidy(vcov="hc1", cluster=None if kind == "hc1" else kind.split("+"))
        assert found.term.tolist() == ["x", "z"]
        assert_allclose(found.estimate, expected["estimate"], rtol=1e-6)
        assert_allclose(found.std_error, errors, rtol=1e-5, err_msg=kind)


def test_effects_that_repeat_each_other_cost_no_degree_of_freedom(data):
    data = data[data.groupby("firm").y.transform("size") > 3]
    data = data[data.groupby(["era", "state"]).y.transform("size") > 1]
    dummies = pd.get_dummies(data.assign(cell=data.era * 100 + data.state)[["firm", "cell"]].astype(str))
    vectors, sizes, _ = np.linalg.svd(dummies.to_numpy(float), full_matrices=False)
    expected = sm.OLS(data.y, np.column_stack([data.x, vectors[:, sizes > 1e-9]])).fit(cov_type="HC1")
    found = gkrls("y ~ x | firm + era^state").fit(data).tidy(vcov="hc1")
    assert_allclose(found.std_error, expected.bse.iloc[0])


def test_predictions_and_their_errors_equal_a_regression_on_dummies(data):
    model = gkrls("y ~ x + z | firm + year").fit(data)
    dummies = smf.ols("y ~ x + z + C(firm) + C(year)", data).fit()
    found, expected = model.predict_interval(data, vcov="bayes"), dummies.get_prediction(data)
    assert_allclose(model.predict(data), expected.predicted_mean, atol=1e-9)
    assert_allclose(found[["conf_low", "conf_high"]], expected.conf_int(), atol=1e-8)
    assert_allclose(model.log_likelihood(), dummies.llf)
    assert_allclose(
        model.marginal_effects("year", kind=(0, 5), vcov="bayes").std_error, dummies.bse["C(year)[T.5]"]
    )


def test_a_kernel_beside_a_bar_equals_one_beside_listed_factors_but_does_not_list_them(data):
    barred, listed = (
        gkrls(f"y ~ x + kernel(z, w) {rest}", bandwidth="paper").fit(data)
        for rest in ("| firm + year", "+ C(firm) + C(year)")
    )
    found, expected = (
        barred.marginal_effects(vcov="bayes"),
        listed.marginal_effects(["x", "z", "w"], vcov="bayes"),
    )
    assert_allclose(found.values, expected.values, rtol=1e-4, atol=1e-7)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-3, atol=1e-9)
    text = " ".join(str(barred.summary()).split())
    assert "Fixed effects, not shown: firm (90 levels), year (24 levels)." in text
    assert "Intercept" not in text and "[T." not in text


def test_levels_without_events_are_named_and_predicted_as_zero(data):
    empty = data.groupby("firm")["count"].transform("max") == 0
    with pytest.warns(DataWarning, match=f"{data.firm[empty].nunique()} levels of firm.* {empty.sum()} rows"):
        model = gkrls("count ~ x | firm", family="poisson").fit(data)
    assert_allclose(model.predict(data)[empty], 0, atol=1e-30)
    assert_allclose(model.predict_interval().conf_high[empty], 0, atol=1e-30)
    # With fixed effects the fitted counts add up to the observed ones.
    assert_allclose(model.marginal_effects().estimate, model.coefficients().estimate * data["count"].mean())
    assert "always zero" in " ".join(str(model.summary()).split())


def test_binomial_counts_equal_statsmodels_on_the_levels_that_vary(data):
    rng = np.random.default_rng(0)
    data["tries"] = rng.integers(5, 30, len(data))
    data["wins"] = rng.binomial(data.tries, 1 / (1 + np.exp(-data.x / 2)))
    data["wins"] = data.wins.where(data.firm > 9, data.tries * (data.firm % 2))
    model = quietly(gkrls("cbind(wins, tries - wins) ~ x | firm", family="binomial"), data)
    mixed = data[data.firm > 9]
    expected = smf.glm("wins + I(tries - wins) ~ x + C(firm)", mixed, family=sm.families.Binomial()).fit()
    assert_allclose(
        model.tidy(vcov="bayes").iloc[0, 1:3].tolist(), [expected.params.x, expected.bse.x], rtol=1e-5
    )
    assert_allclose(model.log_likelihood(), expected.llf)


def test_a_level_that_varies_only_through_rows_set_aside_is_set_aside_too(data):
    data["binary"] = np.where(data.firm < 20, 0, np.where(data.year == 3, 1, data.binary))
    model = quietly(gkrls("binary ~ x | firm + year", family="binomial"), data)
    certain = (data.firm < 20) | (data.year == 3)
    assert model.converged_
    assert_allclose(model.predict_proba()[certain, 1], data.binary[certain], atol=1e-12)


def test_a_logit_with_few_rows_for_each_level_warns_of_its_bias_if_it_is_to_give_rs_numbers(data):
    with warns("incidental_parameters"):
        gkrls("binary ~ x | firm", family="binomial", bandwidth="paper").fit(data)
    assert gkrls("binary ~ x | state", family="binomial").fit(data).warnings_ == ()


def test_errors_clustered_on_the_levels_keep_the_noise_of_the_levels_own_effects(data):
    model = gkrls("y ~ 1 | firm").fit(data)
    noise = smf.ols("y ~ C(firm)", data).fit().scale
    found = model.predict_interval(cluster="firm").std_error
    assert_allclose(found, np.sqrt(noise / data.groupby("firm").y.transform("size")))
    assert_allclose(model.average_predictions(cluster="state").std_error, np.sqrt(noise / len(data)))


@pytest.mark.parametrize("absorbed", ["size", "C(state)", "I(size + year**2)"])
def test_a_covariate_that_the_effects_absorb_is_dropped_with_a_warning(absorbed, data):
    data["size"] = np.sqrt(data.firm)
    data["period"] = data.year
    with warns("idle_columns"):
        model = gkrls(f"y ~ x + z + {absorbed} | firm + period").fit(data)
    assert_allclose(model.tidy().estimate, RECORDED["two_ways"]["estimate"], rtol=1e-6)
    with warns("not_identified"):
        model.marginal_effects("state" if "state" in absorbed else "size")


@pytest.mark.parametrize("smooth", ["kernel(z, size)", "s(size)"])
def test_a_smooth_of_a_covariate_that_is_constant_within_levels_gets_a_warning(smooth, data):
    with warns("absorbed_covariate"):
        gkrls(f"y ~ x + {smooth} | firm").fit(data.assign(size=np.sqrt(data.firm)))


def test_a_distant_origin_of_the_outcome_costs_no_digits(data):
    found = gkrls("y ~ x + z | firm + year").fit(data.assign(y=data.y + 1e8)).tidy(cluster="firm", vcov="hc1")
    assert_allclose(found.std_error, RECORDED["two_ways"]["std_error"]["firm"], rtol=1e-5)


def test_every_way_to_write_the_model_gives_the_same_fit(data):
    frame = data[["y", "x", "z", "firm", "era", "state"]].rename(columns={"firm": "firm id"})
    models = [
        gkrls("y ~ . | firm id + era:state"),
        gkrls("y ~ 0 + x + z | C(`firm id`) + era^state + state^era"),
        gkrls(terms=[terms.linear(0, 1), terms.absorb(2), terms.absorb("era", "state", crossed=True)]),
    ]
    for model in models:
        copy = pickle.loads(pickle.dumps(model.fit(frame, "y")))
        assert_allclose(copy.tidy().estimate, RECORDED["crossed"]["estimate"], rtol=1e-6)


def test_a_level_or_a_combination_that_the_fit_did_not_see_is_refused(data):
    model = gkrls("y ~ x | firm + era^state").fit(data[(data.era > 0) | (data.state > 0)])
    with pytest.raises(InputError, match="level 1000, which the fit did not see"):
        model.predict(data.assign(firm=1000))
    with pytest.raises(InputError, match=r"a level of era\^state that the fit did not see"):
        model.predict(data.tail(1).assign(era=0, state=0))
    with pytest.raises(InputError, match="values that occur together"):
        model.marginal_effects("x", at={"era": 0})


def test_adaptive_models_and_learners_take_a_bar(data):
    listed = "+ C(firm)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        results = [
            dml_plr("y", "x", ["z", "firm"], data=data, learner=gkrls(f"~ z {rest}"), n_folds=2).estimate
            for rest in ("| firm", listed)
        ]
    assert_allclose(*results)
    assert plain_columns(gkrls("~ kernel(z) | firm"), ["z", "firm"]) == {"firm"}
    adaptive = gkrls("y ~ x + kernel(z) | firm + year", adaptive=True).fit(data).tidy()
    assert adaptive.term.tolist() == ["x"]
    assert abs(adaptive.estimate[0] - RECORDED["two_ways"]["estimate"][0]) < adaptive.std_error[0] / 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x |", "has nothing"),
        ("y ~ x | firm | z", "several bars"),
        ("y ~ x | firm * year", "takes only columns"),
        ("y ~ x | firm[z]", "takes only columns"),
        ("y ~ x | log(w)", "takes only columns"),
        ("y ~ x | 0", "takes only columns"),
        ("y ~ x | .", "dot|takes only columns"),
        ("y ~ x | plant", "no column 'plant'"),
        ("y ~ x | y", "is the outcome"),
        ("y ~ x + (1 | firm)", r"write re\(g\)"),
        ("y ~ x | z^w", "unpenalised coefficients and only"),
        ("y ~ s(year) | year", "'year' is a fixed effect"),
    ],
)
def test_a_bad_bar_gets_an_error_that_explains_it(formula, message):
    with pytest.raises(InputError, match=message):
        gkrls(formula).fit(pd.read_csv(REFERENCE / "fixed_effects.csv"))


def test_models_that_cannot_have_the_effects_say_so(data):
    with pytest.raises(InputError, match="never varies within a level of 'firm'"):
        gkrls("binary ~ x | firm", family="binomial").fit(data.assign(binary=data.firm % 2))
    with pytest.raises(InputError, match="Use gkrls"):
        krls(data, formula="y ~ x | firm")
