"""Ordinary studies with one hazard each: the default answer is right, or a warning names the hazard."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from causaldata import nhefs_complete
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import fisher_exact
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from benchmarks.balancing import lalonde_cps
from gkrls_causal import (
    DataWarning,
    InputError,
    dml_ate,
    dml_plr,
    dose_response,
    gkrls,
    kbal_survey,
    kbal_weights,
    krls,
    rlearner,
)
from tests.findings import codes, finding, warns
from tests.studies import linear, paper

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")

LINEAR = linear(n_folds=2)


def survey(n=600, seed=0):
    """Covariates, treatment and outcome. The effect is 2."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.uniform(20, 70, n).round(), "income": rng.normal(50, 12, n).round(1)})
    X["female"] = rng.integers(2, size=n)
    age, income = (X.age - 45) / 14.4, (X.income - 50) / 12
    d = rng.binomial(1, expit(0.7 * age + 0.5 * income))
    return X, d, (2 * d + 2 * age + income + 0.5 * X.female + rng.normal(size=n)).to_numpy()


def schools():
    rng, school = np.random.default_rng(0), np.repeat(np.arange(40), 25)
    X = pd.DataFrame({"size": rng.normal(size=40)[school], "poverty": rng.normal(size=40)[school]})
    X["score"] = rng.normal(size=1000)
    d = rng.permutation(np.arange(40) % 2)[school]
    y = 2 * d + X.poverty + X.score + 0.5 * rng.normal(size=40)[school] + rng.normal(size=1000)
    return X, d, y, school


def covers(result, truth):
    low, high = result.conf_int()
    return np.all((low < truth) & (truth < high))


@pytest.mark.parametrize("estimator", [dml_plr, dml_ate, rlearner])
def test_a_trial_of_whole_schools_agrees_with_clustered_least_squares(estimator):
    X, d, y, school = schools()
    expected = sm.OLS(y, sm.add_constant(X.assign(d=d))).fit(cov_type="cluster", cov_kwds={"groups": school})
    result = estimator(y, d, X, cluster=school)
    assert abs(result.estimate - expected.params.d) < expected.bse.d / 2
    assert result.std_error == pytest.approx(expected.bse.d, rel=0.3)
    if estimator is rlearner:
        # The effect is constant, and the schools' own noise has an SD of 1 on this scale.
        assert result.cate().std() < 0.4


def test_a_coins_propensity_stays_near_a_half_whatever_the_sampling_weights():
    rng = np.random.default_rng(0)
    X, d, weight = rng.normal(size=(1000, 5)), rng.binomial(1, 0.5, 1000), rng.lognormal(size=1000)
    found = gkrls(family="binomial").fit(X, d, sample_weight=weight).predict_proba(X)[:, 1]
    plain = sm.GLM(d, sm.add_constant(X), sm.families.Binomial(), var_weights=weight).fit().fittedvalues
    assert np.abs(found - 0.5).max() < min(0.2, np.abs(plain - 0.5).max())


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("estimator", [dml_plr, dml_ate])
def test_repeated_rows_share_a_fold_and_count_once(estimator, binary):
    X, d, y = survey(400, seed=1)
    y, twice = (
        (y + np.random.default_rng(0).normal(0, 2, 400) > 1) if binary else y,
        np.tile(np.arange(400), 2),
    )
    once = estimator(y, d, X)
    with warns("repeated_rows") as raised:
        doubled = estimator(y[twice], d[twice], X.iloc[twice].reset_index(drop=True))
    assert 400 <= raised[0].values["n_copies"] < 410
    assert np.array_equal(doubled.folds[:400], doubled.folds[400:])
    assert abs(doubled.estimate - once.estimate) < once.std_error / 2
    assert doubled.std_error == pytest.approx(once.std_error, rel=0.15)


def test_repeated_rows_count_once_in_a_weighted_difference():
    X, d, y = survey(300)
    twice, options = np.tile(np.arange(300), 2), {"kernel": "linear"}
    with warns("repeated_rows") as raised:
        doubled = kbal_weights(X.to_numpy()[twice], d[twice], **options).effect(y[twice], adjust=False)
    assert raised[0].values["n_copies"] == 300
    assert doubled.std_error == pytest.approx(
        kbal_weights(X, d, **options).effect(y, adjust=False).std_error, rel=0.02
    )


def test_repeats_that_given_folds_split_are_refused():
    X, d, y = survey(200)
    twice = np.tile(np.arange(200), 2)
    given = {"y": y[twice], "d": d[twice], "X": X.to_numpy()[twice], "folds": np.arange(400) % 3, **linear()}
    with pytest.raises(InputError, match=r"200 of 400 rows repeat.*further evidence"):
        dml_plr(**given)
    with warns("repeated_rows") as raised:
        dml_plr(**given, as_is="y")
    assert raised[0].values["apart"]


@pytest.mark.parametrize("values", [2, 5, 300])
def test_rows_that_repeat_by_chance_are_not_copies(values):
    rng = np.random.default_rng(0)
    X, d = rng.integers(4, size=(3000, 3)), rng.binomial(1, 0.5, 3000)
    y = np.floor(values * expit(X[:, 0] + d - 2 + rng.normal(size=3000)))
    assert "repeated_rows" not in codes(dml_plr(y, d, X, **LINEAR))


def test_rows_whose_covariates_rule_out_any_other_outcome_are_not_copies():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(60, size=4000), rng.poisson(8, 4000) * (rng.random(4000) < 0.2)])
    d = rng.binomial(1, 0.5, 4000)
    assert "repeated_rows" not in codes(dml_plr(rng.poisson(X[:, 1] / 4), d, X, **LINEAR))


@pytest.mark.parametrize("estimator", [dml_plr, dml_ate, rlearner])
def test_a_wild_covariate_is_named_and_does_not_move_the_estimate(estimator):
    X, d, y = survey()
    clean = estimator(y, d, X)
    X.loc[0, "income"] = 876_543
    with pytest.warns(DataWarning, match="Column 'income' of X has the wild value 876543 in row 0"):
        result = estimator(y, d, X)
    assert abs(result.estimate - clean.estimate) < clean.std_error
    assert result.std_error == pytest.approx(clean.std_error, rel=0.15)
    if estimator is rlearner:
        assert np.abs(result.cate(X) - 2).max() < 2


@pytest.mark.parametrize(
    "call",
    [
        lambda X, d, y: gkrls().fit(X, y),
        lambda X, d, y: krls(X, y),
        lambda X, d, y: kbal_weights(X, d),
        lambda X, d, y: kbal_survey(X[:100], X[100:]),
        lambda X, d, y: dose_response(y, X.age, X[["income"]], **LINEAR),
    ],
)
def test_every_other_call_names_a_wild_covariate(call):
    X, d, y = survey(200)
    X.loc[7, "income"] = 5200
    with pytest.warns(DataWarning) as raised:
        call(X, d, y)
    assert "'income' of X has the wild value 5200 in row 7" in str(raised[0].message)


def test_codes_for_missing_values_in_the_treatment_or_the_outcome_are_named():
    X, d, y = survey()
    first = np.arange(600)
    with pytest.raises(InputError, match="d has the wild value -123 in rows 0, 1, 2, 3, 4, 5;"):
        dml_plr(y, np.where(first < 6, -123, d), X, **linear())
    with pytest.warns(DataWarning) as raised:
        dml_plr(np.where(first < 1, 4321, y), d, X, **linear())
    assert "y has the wild value 4321 in row 0" in str(raised[0].message)
    assert raised[-1].message.args[0].startswith("Row 0 of 600, counted from 0, carries")


def test_a_row_that_holds_the_leverage_is_named_though_its_residual_is_small():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=(2, 150))
    d[3] = 15
    with warns("dominant_rows") as raised:
        dml_plr(d + x + rng.normal(size=150) * (d < 15), d, x, **linear())
    assert raised[0].values["rows"] == [3]


def test_a_nuisance_that_is_worse_than_a_constant_is_named():
    X, d, y = survey()
    with warns("poor_nuisance") as raised:
        dml_plr(y, d, X, learner=LinearRegression(), treatment_learner=KNeighborsRegressor(1))
    assert 1 < raised[0].values["ratios"]["treatment"] < 2


def test_a_known_rare_arm_is_not_clipped():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=100_000), rng.binomial(1, 0.997, 100_000)
    y = d + x + rng.normal(size=100_000)
    result = dml_ate(y, d, x, propensity=0.997, **LINEAR)
    assert result.n_trimmed == 0
    assert result.std_error == pytest.approx(1 / np.sqrt(300), rel=0.1)
    learned = dml_ate(y, d, x, treatment_learner=gkrls("x0", family="binomial"), **LINEAR)
    assert learned.std_error == pytest.approx(1 / np.sqrt(300), rel=0.1)
    with warns("poor_overlap"):
        assert dml_ate(y, d, x, propensity=0.997, trim=0.01, **LINEAR).n_trimmed == 100_000


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_the_att_bounds_only_its_denominator(estimand):
    y, d, X, _ = lalonde_cps()
    options = {
        "estimand": estimand,
        "learner": LinearRegression(),
        "treatment_learner": paper(linear=True, family="binomial"),
    }
    d = d if estimand == "att" else 1 - d
    assert dml_ate(y, d, X, **options).balance().smd_after.abs().max() < 0.25
    with warns("raised_by_clipping"):
        assert dml_ate(y, d, X, trim=0.01, **options).balance().smd_after.abs().max() > 1


@pytest.mark.parametrize(
    "call", [dml_ate, dml_plr, lambda y, d, X: kbal_weights(X, d, kernel="linear").effect(y)]
)
@pytest.mark.parametrize("flipped", [False, True])
def test_an_arm_without_events_gets_about_fishers_p_value(call, flipped):
    rng = np.random.default_rng(1)
    X, d, y = rng.normal(size=(1000, 2)), rng.binomial(1, 0.1, 1000), rng.binomial(1, 0.02, 1000)
    with warns("few_events") as raised:
        result = call(1 - y if flipped else y, d, X)
    assert raised[0].values == {"events": [26, 0], "rows": [901, 99]}
    assert result.p_value == pytest.approx(fisher_exact(pd.crosstab(d, y)).pvalue, abs=0.05)


def test_a_group_without_events_has_an_interval_as_wide_as_the_rule_of_three():
    rng = np.random.default_rng(0)
    group, d = np.arange(1000) < 200, rng.binomial(1, 0.5, 1000)
    y = (rng.random(1000) < 0.3) & ~group
    low, high = dml_ate(y, d, group, propensity=0.5, **LINEAR).group_effects(group).conf_int()
    assert low[1] < -3 / 100 < 3 / 100 < high[1] < 6 / 100


def test_binary_targets_get_probabilities_by_default():
    X, d, y = survey()
    predictions = dml_plr(y > 1, d, X).nuisance
    assert ((predictions > 0) & (predictions < 1)).all(axis=None)
    effects = rlearner((y > 0) & (d == 1) | (y > 3), d, X)
    assert np.abs([effects.cate(), effects.cate(X), effects.cate_interval().conf_high]).max() <= 1


@pytest.mark.parametrize("heaped", [False, True])
def test_whole_number_doses_have_masses(heaped):
    rng = np.random.default_rng(0)
    x = rng.normal(size=8000)
    dose = np.rint(12 + 0.5 * x + 2.2 * rng.normal(size=8000))
    dose = np.where(heaped & (rng.random(8000) < 0.6), 2 * np.rint(dose / 2), dose)
    y = 0.05 * (dose - 12) ** 2 + x + rng.normal(size=8000)
    # The linear outcome model is wrong, so the weights have to be right.
    curve = dose_response(y, dose, x, doses=[8, 12, 16], **LINEAR)
    assert (np.abs(curve.estimate - [0.8, 0, 0.8]) < 3 * curve.std_error).all()
    assert curve.std_error.max() < 0.15
    by_dose = curve.nuisance.weight.groupby(dose).mean().loc[8:16]
    assert_allclose(by_dose, 1 / np.mean((dose >= 8) & (dose <= 16)), rtol=0.1)


def test_a_dose_that_is_often_zero_gives_those_rows_their_weight():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    dose = np.maximum(1 + 0.4 * x + rng.normal(size=6000), 0)
    curve = dose_response(0.5 * dose**2 + x + rng.normal(size=6000), dose, x, doses=[0, 1, 2], **LINEAR)
    assert (np.abs(curve.estimate - [0, 0.5, 2]) < 3 * curve.std_error).all()
    assert curve.std_error.max() < 0.1


@pytest.mark.parametrize("lone", ["other", "_first"])
def test_a_level_with_one_row_is_flagged_and_not_significant(lone):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"x": rng.normal(size=500), "group": [lone, *rng.choice(["a", "b"], 499)]})
    d = rng.binomial(1, 0.5, 500)
    result = dml_ate(d + X.x + rng.normal(size=500), d, X, propensity=0.5, **LINEAR)
    with warns("thin_groups"):
        projection = result.best_linear_projection()
    assert projection.p_value[1:].min() > 0.05
    # One row's score is twice its noise.
    assert projection.std_error.max() == pytest.approx(2, rel=0.15)


def test_a_group_with_one_treated_cluster_gets_that_clusters_whole_noise():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(80), 15)
    d = np.where(cluster < 20, cluster == 0, cluster % 2).astype(int)
    X = pd.DataFrame({"x": rng.normal(size=1200), "group": np.where(cluster < 20, "a", "b")})
    y = d + X.x + 0.7 * rng.normal(size=80)[cluster] + rng.normal(size=1200)
    options = {"cluster": cluster, "estimand": "att", "propensity": np.where(cluster < 20, 0.05, 0.5)}
    with warns("thin_groups"):
        groups = dml_ate(y, d, X, **options, **LINEAR).group_effects("group")
    assert_allclose(groups.std_error, np.sqrt((0.49 + 1 / 15) * np.array([20 / 19, 2 / 30])), rtol=0.2)
    assert groups.conf_int()[0][1] > 0.5, "the other group keeps its own degrees of freedom"


def test_two_way_clusters_without_dependence_cover_and_are_not_inflated():
    errors, covered = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=(2, 900))
        d = x + rng.normal(size=900)
        result = dml_plr(d + x + noise, d, x, cluster=np.divmod(np.arange(900), 30), **LINEAR)
        errors.append(result.std_error)
        covered.append(covers(result, 1))
    assert np.mean(errors) == pytest.approx(1 / 30, rel=0.15)
    assert np.mean(covered) >= 0.9


def test_intervals_cover_under_one_dominant_cluster():
    cluster, covered = np.r_[np.zeros(400, int), np.repeat(np.arange(1, 30), 20)], []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(200):
            rng = np.random.default_rng(seed)
            x, d = rng.normal(size=980), rng.normal(size=30)[cluster] + rng.normal(size=980)
            y = d + x + rng.normal(size=30)[cluster] + rng.normal(size=980)
            covered.append(covers(dml_plr(y, d, x, cluster=cluster, **linear()), 1))
    assert 0.91 <= np.mean(covered) <= 0.99


def test_a_short_panel_gets_the_within_estimator_whatever_the_formula():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(150), 5)
    level, x = rng.normal(size=150)[unit], rng.normal(size=750)
    d = rng.binomial(1, expit(level))
    X, y = pd.DataFrame({"x": x, "unit": pd.Categorical(unit)}), d + x + 2 * level + rng.normal(size=750)
    options = {"cluster": unit, "split_clusters": True}
    expected = sm.OLS(y, pd.get_dummies(X.assign(d=d), dtype=float)).fit()
    for formula in ("x + re(unit)", "kernel() + C(unit)"):
        within = dml_plr(y, d, X, learner=gkrls(formula), **options)
        assert abs(within.estimate - expected.params.d) < expected.bse.d / 2
    for estimator in (dml_ate, rlearner):
        within = estimator(y, d, X, learner=gkrls("x + re(unit)"), **options)
        assert abs(within.estimate - expected.params.d) < expected.bse.d


def test_balancing_says_how_far_the_estimate_drifts_with_the_dimensions():
    frame = nhefs_complete.load_pandas().data
    X = "sex race age education smokeintensity smokeyrs exercise active wt71".split()  # noqa: SIM905
    weights = kbal_weights(X, "qsmk", data=frame, estimand="ate")
    drift = finding(weights.effect("wt82_71", adjust=False), "dimension_drift").values
    assert (drift["low"], drift["high"]) == pytest.approx((2.35, 3.05), abs=0.05)
