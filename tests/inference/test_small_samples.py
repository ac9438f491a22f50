"""The small-sample variances, against leaving rows and clusters out by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import t, ttest_ind

from gkrls_causal import InputError, dml_ate, dml_plr, kbal_weights
from gkrls_causal.inference import jackknife
from tests.findings import codes, finding
from tests.studies import COVARIATES, aipw, linear, parametric


def left_out(y, design, weight, cluster):
    """The jackknife covariance of weighted least squares, about the estimate from all rows."""
    full = sm.WLS(y, design, weight).fit().params
    kept = [cluster != each for each in np.unique(cluster)]
    moves = np.array([sm.WLS(y[x], design[x], weight[x]).fit().params - full for x in kept])
    return moves.T @ moves * (len(kept) - 1) / len(kept)


def test_with_few_clusters_the_variance_is_that_of_leaving_each_out(frame):
    given = {"data": frame, "cluster": "village", "sample_weight": "w"}
    result = dml_plr("y", ["d", "dose"], COVARIATES, **given, **linear())
    u, v = result.residuals().outcome, result.residuals()[["treatment_d", "treatment_dose"]]
    assert_allclose(result.covariance, left_out(u, v, frame.w, frame.village))
    result = dml_ate("y", "d", COVARIATES, **given, **parametric())
    scores, design = aipw(frame, result), sm.add_constant(frame[["a", "e"]])
    assert_allclose(result.covariance, left_out(scores, design.const, frame.w, frame.village))
    projection = result.best_linear_projection(frame[["a", "e"]])
    assert_allclose(projection.covariance, left_out(scores, design, frame.w, frame.village))


def test_clusters_beyond_the_memory_for_jacobians_are_still_nearly_right(frame, monkeypatch):
    result = dml_ate("y", "d", COVARIATES, data=frame, cluster="village", **parametric())
    exact = result.best_linear_projection("a").std_error
    monkeypatch.setattr(jackknife, "_MOST_FLOATS", 20)
    assert_allclose(result.best_linear_projection("a").std_error, exact, rtol=0.02)


def test_groups_and_projections_of_rows_are_hc3(frame):
    result = dml_ate("y", "d", COVARIATES, data=frame, **parametric())
    for found, design in [
        (result.group_effects(frame.region), pd.get_dummies(frame.region, dtype=float)),
        (result.best_linear_projection(["a", "c"]), sm.add_constant(frame[["a", "c"]])),
    ]:
        expected = sm.OLS(aipw(frame, result), design).fit(cov_type="HC3").cov_params()
        assert_allclose(found.covariance, expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The (groups|levels)")
@pytest.mark.parametrize("cluster", [None, "village", ["village", "year"]])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("estimator", [dml_plr, dml_ate])
def test_groups_and_a_projection_on_their_factor_give_one_wald_test(frame, estimator, binary, cluster):
    frame = frame.assign(
        y=(frame.y > 0) if binary else frame.y, part=frame.region.where(frame.year > 1, "few")
    )
    result = estimator("y", "d", COVARIATES, data=frame, cluster=cluster, **parametric())
    tables = result.group_effects(frame.part), result.best_linear_projection(frame[["part"]])
    first, second = (finding(x, "wald_test").values["p_value"] for x in tables)
    assert first == pytest.approx(second, abs=5e-4)
    assert tables[0].contrast(1, 0).std_error == pytest.approx(tables[1].std_error[1])


def test_equal_clusters_have_the_usual_degrees_of_freedom_and_many_the_usual_variance():
    rng = np.random.default_rng(0)
    x, noise, d = *rng.normal(size=(2, 2400)), np.arange(2400) % 2
    for count, is_plain in ((20, False), (200, True)):
        options = linear(cluster=np.arange(2400) % count, propensity=0.5)
        result, plain = (dml_ate(d + x + noise, d, x, vcov=name, **options) for name in ("auto", "sandwich"))
        assert result.df == pytest.approx(count - 1)
        assert result.std_error == pytest.approx(plain.std_error)
        assert ("jackknife" in codes(result)) != is_plain


@pytest.mark.filterwarnings("ignore::gkrls_causal.DataWarning")
def test_a_small_arm_gets_about_welchs_interval():
    rng = np.random.default_rng(0)
    d, (x, y) = np.arange(2000) < 10, rng.normal(size=(2, 2000))
    result, expected = dml_plr(y, d, x, **linear()), ttest_ind(y[d], y[~d], equal_var=False)
    assert result.df == pytest.approx(expected.df, abs=1.5)
    assert np.ptp(result.conf_int()) == pytest.approx(np.ptp(expected.confidence_interval()), rel=0.1)
    assert result.conf_int()[1] == pytest.approx(result.estimate + t.ppf(0.975, result.df) * result.std_error)


def test_many_two_way_clusters_have_cameron_gelbach_and_millers_variance():
    rng = np.random.default_rng(0)
    ways = np.column_stack(np.divmod(np.arange(200 * 200), 200))[rng.random(200 * 200) < 0.2]
    shock = sum(rng.normal(size=200)[way] for way in ways.T)
    x, d = rng.normal(size=len(ways)), rng.binomial(1, 0.5, len(ways))
    y = d * (1 + shock) + x + rng.normal(size=len(ways))
    result = dml_ate(y, d, x, cluster=ways, propensity=0.5, **linear(n_folds=2))
    scores = aipw(pd.DataFrame({"y": y, "d": d}), result)
    expected = sm.OLS(scores, np.ones(len(y))).fit(cov_type="cluster", cov_kwds={"groups": ways})
    assert result.std_error == pytest.approx(expected.bse.iloc[0])


def test_two_way_balancing_subtracts_the_intersection_unless_asked_for_the_sandwich(frame):
    weights = kbal_weights(COVARIATES, "d", data=frame, kernel="linear")
    default, added = (
        weights.effect("y", cluster=["village", "year"], vcov=x, adjust=False)
        for x in ("estimated", "sandwich")
    )
    assert added.std_error / np.sqrt(2) <= default.std_error < 0.9 * added.std_error


def test_an_unknown_variance_is_refused(frame):
    with pytest.raises(InputError, match="vcov must be one of 'auto', 'sandwich'"):
        dml_plr("y", "d", COVARIATES, data=frame, vcov="hc1")
