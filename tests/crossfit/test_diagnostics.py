import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

from gkrls_causal import InputError, dml_ate, dml_plr, rlearner
from tests.findings import warns
from tests.studies import COVARIATES, linear, paper, parametric


def test_fit_scores_are_scikit_learns_metrics_on_the_rows_where_each_target_is_seen(frame):
    result = dml_ate("y", "d", COVARIATES, data=frame, sample_weight="w", **parametric())
    scores, rows = result.fit_scores(), frame.join(result.nuisance)
    treated = rows[rows.d == 1]
    given = {"y_true": treated.y, "y_pred": treated.outcome_treated, "sample_weight": treated.w}
    expected = [len(treated), metrics.root_mean_squared_error(**given), metrics.r2_score(**given), np.nan]
    assert_allclose(scores.loc["outcome_treated"], expected)
    assert_allclose(
        scores.log_loss["propensity"], metrics.log_loss(rows.d, rows.propensity, sample_weight=rows.w)
    )
    assert result.residuals().outcome_treated.isna().sum() == (frame.d == 0).sum()


def test_overlap_is_the_histogram_of_propensities_in_each_arm(frame):
    result = dml_ate("y", "d", COVARIATES, data=frame, **parametric())
    table = result.overlap(bins=10).query("arm == 1")
    counts, _ = np.histogram(result.nuisance.raw_propensity[frame.d == 1], 10, (0, 1))
    assert table.n_obs.tolist() == counts.tolist()
    assert_allclose(table.share, counts / counts.sum())


@pytest.mark.parametrize("estimator", [dml_plr, dml_ate, rlearner])
def test_balance_matches_a_hand_calculation_with_the_implied_weights(frame, estimator):
    last = {"effect_learner": paper()} if estimator is rlearner else {}
    result = estimator("y", "d", COVARIATES, data=frame, **parametric(**last))
    e = result.nuisance["treatment" if estimator is dml_plr else "propensity"]
    weights = (1 / (1 - e), 1 / e) if estimator is dml_ate else (e, 1 - e)
    control, treated = (np.average(frame.a, weights=weights[arm] * (frame.d == arm)) for arm in (0, 1))
    pooled_sd = np.sqrt(frame.groupby("d").a.var().mean())
    assert result.balance().smd_after["a"] == pytest.approx((treated - control) / pooled_sd)


def test_balance_of_a_continuous_treatment_is_the_correlation_with_its_residual(frame):
    result = dml_plr("y", "dose", COVARIATES, data=frame, **linear())
    expected = [frame.b.corr(frame.dose), frame.b.corr(result.residuals().treatment)]
    assert_allclose(result.balance().loc["b"], expected)


def test_a_treatment_that_the_covariates_determine_is_warned_of_or_refused(frame):
    with warns("nearly_determined"):
        dml_plr("y", "dose", COVARIATES, data=frame.assign(dose=frame.dose + 9 * frame.a), **linear())
    with pytest.raises(InputError, match="determine dose exactly"):
        dml_plr("y", "dose", COVARIATES, data=frame.assign(dose=frame.a + frame.b), **linear())


def test_sensitivity_bounds_have_the_jackknifes_standard_errors(frame):
    # Skewed noise among the treated correlates the estimate with the size of the bound.
    skewed = frame.assign(y=frame.y + 3 * frame.d * np.random.default_rng(0).exponential(size=600))
    result = dml_plr("y", "d", COVARIATES, data=skewed, **linear())
    u, v = result.residuals().to_numpy().T
    uv, vv, uu = (x.sum() - x for x in (u * v, v * v, u * u))
    reach = np.sqrt(0.4 * 0.4 / 0.6 * (uu - uv**2 / vv) / vv)
    expected = np.sqrt(599) * np.std([uv / vv - reach, uv / vv + reach], axis=1)
    found = result.sensitivity(cf_y=0.4, cf_d=0.4)
    assert_allclose(np.abs(np.subtract(found.conf_bounds, found.bounds)) / 1.644854, expected, rtol=0.02)
    assert expected[1] > 1.3 * expected[0]


def test_the_bound_is_reached_by_a_real_confounder_of_that_strength():
    rng = np.random.default_rng(0)
    x, hidden, noise, own = rng.normal(size=(4, 50_000))
    d = x + hidden + own
    result = dml_plr(2 * d + x + hidden + noise, d, x, **linear())
    # Given x, `hidden` explains half of d; given d too, a third of y.
    assert result.sensitivity(cf_y=1 / 3, cf_d=1 / 2).bounds[0] == pytest.approx(2, abs=0.02)


def test_the_robustness_values_put_a_bound_on_the_null(frame):
    result = dml_ate("y", "d", COVARIATES, data=frame, cluster="village", n_repeats=2, **parametric())
    found = result.sensitivity(null=0.2)
    point, limit = found.robustness_value, found.conf_robustness_value
    assert result.sensitivity(cf_y=point, cf_d=point).bounds[0] == pytest.approx(0.2)
    assert found.grid(cf_y=[limit], cf_d=[limit]).conf_low[0] == pytest.approx(0.2)
    assert len(found.grid()) == 625
