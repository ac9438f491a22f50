"""Each estimand against a textbook formula, statsmodels, or a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from gkrls_causal import InputError, OverlapWarning, dml_ate, dml_plr, dose_response, gkrls
from tests.findings import codes, finding, warns
from tests.studies import COVARIATES, aipw, linear, paper, parametric, study


def ate(frame, d="d", **options):
    return dml_ate("y", d, COVARIATES, data=frame, **parametric() | options)


def test_several_treatments_with_weights_and_clusters_equal_weighted_least_squares(frame):
    options = linear(cluster="village", sample_weight="w", vcov="sandwich")
    result = dml_plr("y", ["d", "dose"], COVARIATES, data=frame, **options)
    residuals = result.residuals()
    expected = sm.WLS(residuals.outcome, residuals[["treatment_d", "treatment_dose"]], frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.village, "use_correction": False}
    )
    assert result.terms == ("d", "dose")
    assert_allclose(result.estimate, expected.params)
    assert_allclose(result.covariance, expected.cov_params() * 30 / 29)


def test_the_weighted_ate_is_the_weighted_mean_of_doubly_robust_scores(frame):
    result = ate(frame, sample_weight="w")
    expected = sm.WLS(aipw(frame, result), np.ones(600), frame.w).fit(cov_type="HC0")
    assert_allclose([result.estimate, result.std_error], [*expected.params, *expected.bse])


def test_repeats_are_pooled_by_the_median_rule(frame):
    result = ate(frame, n_repeats=4)
    each = result.repeats()
    median = each.estimate.median()
    assert result.estimate == pytest.approx(median)
    assert result.std_error**2 == pytest.approx((each.std_error**2 + (each.estimate - median) ** 2).median())
    assert result.stability().spread[0] == pytest.approx(each.estimate.std())


def test_the_overlap_effect_is_robinsons_estimate_on_the_implied_mean(frame):
    result = ate(frame, estimand="overlap")
    mu0, mu1, e, _ = result.nuisance.to_numpy().T
    expected = sm.OLS(frame.y - e * mu1 - (1 - e) * mu0, frame.d - e).fit(cov_type="HC0")
    assert_allclose([result.estimate, result.std_error], [*expected.params, *expected.bse])


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "overlap"])
def test_each_estimand_finds_its_own_population_even_with_a_useless_outcome_model(estimand):
    frame = study(40_000)
    tilt = {"ate": None, "att": frame.e, "atc": 1 - frame.e, "overlap": frame.e * (1 - frame.e)}[estimand]
    result = ate(frame, estimand=estimand, learner=DummyRegressor(), trim=0)
    assert abs(result.estimate - np.average(1.15 + frame.a, weights=tilt)) < 3 * result.std_error < 0.15


def test_normalised_att_weights_add_up_to_the_treated(frame):
    result = ate(frame, estimand="att", normalize=True)
    left, e = frame.y - result.nuisance.outcome_control, result.nuisance.propensity
    expected = left[frame.d == 1].mean() - np.average(left, weights=(1 - frame.d) * e / (1 - e))
    assert result.estimate == pytest.approx(expected)


def test_dropping_averages_the_rest_and_says_that_the_target_changed(frame):
    with warns("poor_overlap"):
        result = ate(frame, trim=0.2, trim_rule="drop")
    kept = result.nuisance.raw_propensity.between(0.2, 0.8)
    scores = aipw(frame, result)[kept]
    assert (result.n_trimmed, result.n_obs) == ((~kept).sum(), kept.sum())
    assert_allclose([result.estimate, result.std_error], [scores.mean(), scores.sem(ddof=0)])
    assert "trimmed_rows" in codes(result, "caveat")


@pytest.mark.parametrize("propensity", [0.4, "e", {0: 0.6, 1: 0.4}])
def test_a_known_propensity_is_used_as_given(frame, propensity):
    result = ate(frame, propensity=propensity, treatment_learner=None)
    assert_allclose(result.nuisance.propensity, frame.e if propensity == "e" else 0.4)
    assert result.estimate == pytest.approx(aipw(frame, result).mean())


def test_the_att_among_several_arms_is_for_the_arm_named(frame):
    known = {"none": 1 - frame.e, "cash": frame.e / 2, "food": frame.e / 2}
    result = ate(
        frame, "arm", estimand="att", treated="food", control="none", propensity=known, treatment_learner=None
    )
    means = result.arm_means()
    assert means.terms == ("none", "cash", "food")
    assert means.estimate[2] == pytest.approx(frame.y[frame.arm == "food"].mean())
    assert_allclose(result.estimate, means.estimate[1:] - means.estimate[0])


def test_the_risk_ratio_is_the_delta_method_on_the_log_scale(frame):
    result = ate(frame.assign(y=frame.y > 1))
    means, ratio = result.arm_means(), result.risk_ratio()
    log_error = means.contrast([-1, 1] / means.estimate).std_error
    assert "risk difference" in " ".join(result.notes)
    assert ratio.estimate == pytest.approx(means.estimate[1] / means.estimate[0])
    assert_allclose(ratio.conf_int(), ratio.estimate * np.exp(np.array([-1, 1]) * 1.959963985 * log_error))
    assert ratio.tidy().statistic[0] == pytest.approx(np.log(ratio.estimate) / log_error)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("balance_on", ["covariates", "outcome"])
def test_kernel_balancing_weights_the_residuals_in_place_of_a_propensity(frame, estimand, balance_on):
    options = {"estimand": estimand, "balancing": "kbal", "balance_on": balance_on}
    result = dml_ate("y", "d", ["a", "b"], data=frame, learner=paper(), **options)
    mu0, mu1, weight = result.nuisance[["outcome_control", "outcome_treated", "weight"]].to_numpy().T
    target = {"ate": np.ones(600), "att": frame.d, "atc": 1 - frame.d}[estimand]
    correction = weight * np.where(frame.d, frame.y - mu1, mu0 - frame.y)
    assert result.estimate == pytest.approx((target * (mu1 - mu0) + correction).sum() / target.sum())
    table = result.balance()
    assert table.smd_after.abs().max() < table.smd_before.abs().max() / 3


def test_effects_at_the_cluster_level_are_removed_whether_or_not_the_folds_split_clusters():
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(40), 25)
    level, a = rng.normal(size=40)[village], rng.normal(size=1000)
    d = level + rng.normal(size=1000)
    frame = pd.DataFrame({"village": village, "a": a, "d": d, "y": d + 2 * level + a + rng.normal(size=1000)})
    options = {
        "data": frame,
        "cluster": "village",
        "learner": gkrls("kernel(a) + re(village)", bandwidth="paper"),
    }
    whole = dml_plr("y", "d", ["a"], **options)
    assert abs(whole.estimate - 1) < 3 * whole.std_error < 0.15
    within = dml_plr("y", "d", ["a"], split_clusters=True, **options)
    assert abs(within.estimate - 1) < 3 * within.std_error < 0.15
    assert finding(within, "clustered").values["counts"] == [40]
    assert 30 < within.df <= 39


@pytest.mark.parametrize(
    "learner", [DummyRegressor(), make_pipeline(PolynomialFeatures(2), LinearRegression())]
)
def test_the_dose_response_curve_is_found_whether_or_not_the_outcome_model_is_right(learner):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 20_000)
    d = 0.5 * x + (1 + 0.2 * x) * rng.normal(size=len(x))
    y = d**2 + 2 * x + x * d + rng.normal(size=len(x))
    doses = np.array([-1.0, 0.0, 1.0])
    curve = dose_response(y, d, x, doses=doses, learner=learner, treatment_learner=LinearRegression())
    assert (np.abs(curve.estimate - doses**2) < 3 * curve.std_error).all()
    assert curve.std_error.max() < 0.06
    assert_allclose(curve.tidy().d, doses)


def test_a_formula_can_name_the_dose(frame):
    given = {"data": frame, "doses": [0, 1], "treatment_learner": LinearRegression()}
    found = dose_response("y", "dose", ["a", "b"], learner=gkrls("dose + a + b"), **given)
    assert_allclose(found.estimate, dose_response("y", "dose", ["a", "b"], **linear(**given)).estimate)


def test_a_dose_that_the_covariates_nearly_fix_gives_a_warning(frame):
    with pytest.warns(OverlapWarning, match="hardly ever given"):
        dose_response("y", frame.dose + 4 * frame.a, COVARIATES, data=frame, **linear())


def test_rare_treatment_with_an_empty_region_is_finite_counted_and_warned_of():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2))
    d = rng.random(3000) < 0.08 * expit(X[:, 1]) * (X[:, 0] > 0)
    y = d + X[:, 0] + rng.normal(size=3000)
    with warns("poor_overlap"):
        result = dml_ate(y, d, X, learner=paper())
    assert np.isfinite(result.conf_int()).all()
    assert result.n_trimmed == (result.nuisance.raw_propensity < d.mean() / 10).sum() > 500


@pytest.mark.parametrize(
    ("d", "options", "message"),
    [
        ("d", {"estimand": "ATT"}, "estimand must be one of"),
        ("d", {"trim": 0.5}, "trim"),
        ("d", {"propensity": 1.0}, "propensity must be"),
        ("d", {"propensity": "a"}, "not strictly between 0 and 1"),
        ("d", {"balancing": "kbal", "estimand": "overlap"}, "uses none"),
        ("d", {"balance_on": "outcome"}, 'needs balancing="kbal"'),
        ("arm", {"propensity": 0.3}, "must map each arm"),
        ("arm", {"propensity": dict.fromkeys(["none", "cash", "food"], 0.5)}, "does not add up"),
        ("arm", {"estimand": "att"}, "needs treated="),
        ("arm", {"control": "nothing"}, "not among the treatment's values"),
        ("dose", {}, "dose_response"),
        (["d", "dose"], {}, "Only dml_plr"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(frame, d, options, message):
    with pytest.raises(InputError, match=message):
        dml_ate("y", d, COVARIATES, data=frame, **linear(**options))
