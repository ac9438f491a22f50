import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from gkrls_causal import InputError, dml_ate, gkrls, rlearner
from tests.findings import codes, finding, warns
from tests.studies import COVARIATES, aipw, linear, paper, parametric, study


def fit(frame, **options):
    return rlearner(
        "y", "d", COVARIATES, data=frame, **parametric(effect_learner=LinearRegression()) | options
    )


def minimise_r_loss(frame, result, rows):
    u, v = result.residuals()[["outcome", "propensity"]][rows].to_numpy().T
    design = sm.add_constant(frame[COVARIATES]).to_numpy()
    return design @ sm.WLS(u, v[:, None] * design[rows], frame.w[rows]).fit().params


@pytest.mark.parametrize("outcome_model", ["by_arm", "pooled"])
def test_effects_minimise_the_r_loss_on_all_rows_for_new_ones_and_out_of_fold_for_their_own(
    frame, outcome_model
):
    result = fit(frame, sample_weight="w", outcome_model=outcome_model)
    assert_allclose(result.cate(frame), minimise_r_loss(frame, result, np.full(600, True)))
    held_out = result.folds == 2
    assert_allclose(result.cate()[held_out], minimise_r_loss(frame, result, ~held_out)[held_out])
    mu = result.nuisance
    assert_allclose(mu.outcome, mu.propensity * mu.outcome_treated + (1 - mu.propensity) * mu.outcome_control)


def test_the_average_effect_is_that_of_dml_ate_whatever_the_last_stage(frame):
    expected = dml_ate("y", "d", COVARIATES, data=frame, cluster="village", **parametric())
    found = fit(
        frame, cluster="village", effect_learner=DummyRegressor(strategy="constant", constant=9)
    ).ate()
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())


def test_intervals_of_an_unpenalised_last_stage_are_those_of_clustered_least_squares(frame):
    options = {"effect_modifiers": ["a", "c"], "cluster": "village", "sample_weight": "w"}
    result = fit(frame, effect_learner=gkrls("a + c"), **options)
    u, v = result.residuals()[["outcome", "propensity"]].to_numpy().T
    design = sm.add_constant(frame[["a", "c"]]).to_numpy()
    expected = sm.WLS(u, v[:, None] * design, frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.village, "use_correction": False}
    )
    covariance = expected.cov_params() * 30 / 29
    table, slopes = result.cate_interval(), result.marginal_effects(vcov="robust_bayes")
    assert_allclose(table.estimate, design @ expected.params)
    assert_allclose(table.std_error**2, np.diag(design @ covariance @ design.T), rtol=1e-6)
    assert_allclose(slopes.covariance, covariance[1:, 1:], rtol=1e-6)
    pd.testing.assert_frame_equal(result.cate_interval(frame[["c", "a"]]), table)
    assert_allclose(result.cate(frame[COVARIATES].to_numpy()), table.estimate)


def test_the_default_learners_recover_a_varying_effect():
    frame = study(2000)
    result = rlearner("y", "d", COVARIATES, data=frame, n_folds=3)
    assert np.sqrt(np.mean((result.cate() - 1.15 - frame.a) ** 2)) < 0.3 * frame.a.std()


def test_rows_with_far_more_noise_are_not_read_as_heterogeneity():
    frame = study(2000)
    noise = np.exp(1.5 * frame.c) * np.random.default_rng(1).standard_t(4, 2000)
    result = fit(frame.assign(y=frame.y + noise), effect_learner=None, n_folds=3)
    assert np.sqrt(np.mean((result.cate(frame) - 1.15 - frame.a) ** 2)) < frame.a.std()


def test_marginal_effects_average_the_cates_slope_with_the_sampling_weights(frame):
    """An unpenalised last stage has no shrinkage to correct."""
    result = fit(frame, effect_learner=gkrls("a + I(a ** 2) + a:b"), sample_weight="w")
    slope = (result.cate(frame.assign(a=frame.a + 1e-5)) - result.cate(frame.assign(a=frame.a - 1e-5))) / 2e-5
    assert result.marginal_effects("a").estimate == pytest.approx(np.average(slope, weights=frame.w))


def test_weak_heterogeneity_is_reported_as_shrunk_to_a_constant(frame):
    flat = frame.assign(y=frame.y - frame.d * frame.a)
    assert finding(fit(flat, effect_learner=paper(penalty=1e6)), "constant_effect").values["sd"] < 0.01
    assert "varying_effect" in codes(fit(frame, effect_learner=paper()))
    assert finding(fit(flat, effect_learner=paper(penalty=1e-6)), "constant_effect").values["sd"] > 0.3
    assert fit(flat, effect_learner=DummyRegressor()).calibration_test().p_value == 1


def test_groups_and_projections_carry_weights_and_clusters(frame):
    result = fit(frame, cluster="village", sample_weight="w", vcov="sandwich")
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame.village, "use_correction": False}}
    own = frame.groupby("region").village.nunique().to_numpy()
    for found, design, counts in [
        (result.group_effects(frame.region), pd.get_dummies(frame.region, dtype=float), own),
        (
            result.best_linear_projection(frame[["a", "e"]]),
            sm.add_constant(frame[["a", "e"]]),
            np.full(3, 30),
        ),
    ]:
        expected = sm.WLS(aipw(frame, result), design, frame.w).fit(**clustered)
        widen = np.sqrt(counts / (counts - 1))
        assert_allclose(found.estimate, expected.params)
        assert_allclose(found.covariance, expected.cov_params() * np.outer(widen, widen))
        assert found.df == counts.min() - 1


def test_groups_line_up_with_the_input_when_rows_were_dropped(frame):
    gaps = frame.assign(a=frame.a.mask(frame.index < 50), region=frame.region.mask(frame.index < 50))
    found = fit(gaps, missing="drop").group_effects(gaps.region)
    assert_allclose(found.estimate, fit(frame[50:]).group_effects(frame.region[50:]).estimate)


def test_a_collinear_modifier_is_named_and_left_out(frame):
    result = fit(frame)
    with warns("collinear_modifiers") as raised:
        found = result.best_linear_projection(frame[["a"]].assign(twice=2 * frame.a, one=1.0))
    assert raised[0].values["columns"] == ["twice", "one"]
    assert_allclose(found.covariance, result.best_linear_projection("a").covariance)


def test_simultaneous_intervals_of_independent_groups_are_sidaks(frame):
    groups = fit(frame).group_effects(frame.region)
    _, high = groups.simultaneous_conf_int()
    sidak = groups.conf_int(0.95 ** (1 / 3))[1]
    assert_allclose(high - groups.estimate, sidak - groups.estimate, rtol=0.02)
    plain = fit(frame, vcov="sandwich").group_effects(frame.region)
    multiple = (plain.simultaneous_conf_int()[1] - plain.estimate) / plain.std_error
    assert_allclose(multiple, norm.ppf((1 + 0.95 ** (1 / 3)) / 2), rtol=0.02)


def test_real_heterogeneity_is_calibrated_sorted_and_targeted_without_bias():
    shares = np.arange(1, 4) / 4
    heights = norm.pdf(norm.ppf(shares))
    quartile_means = 1.15 - 4 * np.diff(heights, prepend=0, append=0)
    true = [1, *quartile_means, *heights / shares, 0.9032]  # the last is the integral of the curve
    found = []
    for seed in range(8):
        result = fit(study(20_000, seed))
        slope, groups, curve = (
            result.calibration_test(),
            result.sorted_effects(),
            result.targeting_curve(n_points=4),
        )
        found.append([slope.estimate, *groups.estimate, *curve.estimate[:3], curve.area.estimate])
        assert slope.p_value < 1e-6
    assert_allclose(np.mean(found, axis=0), true, atol=0.06)  # four simulation errors of the noisiest


def test_the_ranking_that_tests_use_comes_from_earlier_folds_alone(frame):
    class Recorder(DummyRegressor):
        def fit(self, X, y, sample_weight=None):
            seen.append(sorted(set(result.folds[frame.a.isin(X.a)])) if result else None)
            return super().fit(X, y)

    seen, result = [], None
    result = fit(frame, effect_learner=Recorder(), n_jobs=1)
    result.calibration_test()
    assert seen[5:] == [[0], [0, 1], [0, 1, 2], [0, 1, 2, 3]]


def test_the_default_last_stage_keeps_the_kernel_settings_but_no_unpenalised_terms(frame):
    model = rlearner(
        "y", "d", COVARIATES, data=frame, learner=paper(linear=True, sketch_size=12)
    ).effect_model
    assert (model.linear, model.sketch_size, model.bandwidth) == (False, 12, "paper")


def test_the_targeting_curve_has_the_bootstraps_standard_errors():
    frame = study(3000)
    result = fit(frame)
    ranked = aipw(frame, result).to_numpy()[np.argsort(-frame.a)]

    def summaries(scores):
        curve = np.cumsum(scores) / np.arange(1, 3001) - scores.mean()
        return curve[599], curve[1499], curve.mean()

    rng = np.random.default_rng(0)
    draws = [summaries(ranked[np.sort(rng.integers(3000, size=3000))]) for _ in range(2000)]
    curve = result.targeting_curve(frame.a, n_points=10)
    assert_allclose([*curve.estimate[[1, 4]], curve.area.estimate], summaries(ranked), rtol=5e-3)
    assert_allclose([*curve.std_error[[1, 4]], curve.area.std_error], np.std(draws, axis=0), rtol=0.07)


def test_a_constant_priority_targets_nothing(frame):
    assert_allclose(fit(frame).targeting_curve(np.ones(600)).area.estimate, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, frame: x.group_effects("region"), "not among the covariates"),
        (lambda x, frame: x.group_effects("a"), "pd.qcut"),
        (lambda x, frame: x.group_effects(frame.village), "fewer than 2"),
        (lambda x, frame: x.group_effects(frame.d), "fewer than 2 rows in an arm"),
        (lambda x, frame: x.group_effects(frame.region[::-1]), "indexes of groups"),
        (lambda x, frame: x.group_effects(frame.region[1:]), "599 rows"),
        (lambda x, frame: x.cate(frame[["a", "b"]]), "no column 'c'"),
        (lambda x, frame: x.cate(np.zeros((4, 2))), "2 columns"),
        (lambda x, frame: x.cate_interval(), "needs a gkrls effect_learner"),
        (lambda x, frame: x.sorted_effects(n_groups=100), "fewer groups"),
        (lambda x, frame: fit(frame, effect_modifiers="region"), "Add them to X"),
        (lambda x, frame: fit(frame, effect_learner=KNeighborsRegressor()), "takes no sample_weight"),
    ],
)
def test_questions_without_an_answer_are_refused(frame, call, message):
    with pytest.raises(InputError, match=message):
        call(fit(frame, cluster="village"), frame)


def test_groups_and_projections_keep_an_ordered_categorys_order_and_name_the_baseline(train):
    grades = ["low", "mid", "high"]
    X = train[["x1"]].assign(grade=pd.qcut(train.x2, 3, labels=grades))
    result = dml_ate(train.y, train.b, X, learner=gkrls("x1 + grade"))
    groups, by_text = result.group_effects("grade"), result.group_effects(X.grade.astype(str))
    assert list(groups.terms) == grades
    assert groups.values == pytest.approx([by_text.contrast(grade).estimate for grade in grades])
    assert "Baseline: grade = 'high'." in result.best_linear_projection("grade").notes
    found = result.best_linear_projection("grade", baseline={"grade": "low"})
    assert found.terms == ("Intercept", "grade[mid]", "grade[high]")
    assert found.values[1:] == pytest.approx(groups.values[1:] - groups.values[0])


def test_an_effect_learners_column_must_be_among_the_modifiers(train):
    with pytest.raises(InputError, match="not among effect_modifiers"):
        rlearner("y", "b", ["x1", "x2"], data=train, effect_modifiers=["x1"], effect_learner=gkrls("x1 + x2"))


def test_groups_by_name_under_known_propensities_are_means_of_the_scores(frame):
    result = dml_ate("y", "d", [*COVARIATES, "region"], data=frame, **linear(propensity="e"))
    expected = aipw(frame, result).groupby(frame.region).mean()
    assert result.group_effects("region").values == pytest.approx(expected.to_numpy(), rel=1e-10)
