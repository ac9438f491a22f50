"""A factor in X is adjusted for however it comes, and fixed effects are pyfixest's."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from gkrls_causal import (
    InputError,
    OverlapWarning,
    dml_ate,
    dml_did,
    dml_late,
    dml_panel,
    dml_pliv,
    dml_plr,
    dml_survival,
    dose_response,
    gkrls,
    kbal_panel,
    kbal_survey,
    kbal_weights,
    rlearner,
)
from gkrls_causal.engine.within import Within
from tests.conftest import REFERENCE
from tests.findings import codes, finding

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")

PYFIXEST = json.loads((REFERENCE / "within.json").read_text())
SALES = pd.read_csv(REFERENCE / "within.csv")
LINES = {"learner": LinearRegression()}
CHANCES = {"treatment_learner": LogisticRegression()}
ARMS = LINES | CHANCES
BLIND = {"learner": DummyRegressor(strategy="constant", constant=0), "treatment_learner": DummyClassifier()}


@pytest.mark.slow
def test_cluster_cancels_the_same_factor_in_X():
    """School confounds, is in X, and is the cluster. The effect is 1."""
    r = np.random.default_rng(0)
    g, age = r.integers(40, size=1000), r.normal(size=1000)
    quality = r.normal(size=40)[g]
    d = quality + r.normal(size=1000)
    t = pd.DataFrame({"school": [f"s{i}" for i in g], "age": age, "d": d})
    t["y"] = d + np.sin(age) + quality + r.normal(size=1000)
    found = dml_plr("y", "d", ["age", "school"], data=t, cluster="school").estimate
    assert abs(found - 1) < 0.12, found


@pytest.mark.slow
def test_short_factor_in_X():
    """A confounding factor in X has 150 levels of 4 rows. The within estimate is 1."""
    r = np.random.default_rng(0)
    g, age = np.repeat(np.arange(150), 4), r.normal(size=600)
    own = r.normal(size=150)[g]
    found = []
    for _ in range(4):
        d = own + r.normal(size=600)
        t = pd.DataFrame({"unit": pd.Categorical([f"u{i}" for i in g]), "age": age, "d": d})
        t["y"] = d + np.sin(age) + own + r.normal(size=600)
        found.append(dml_plr("y", "d", ["age", "unit"], data=t).estimate)
    assert abs(np.mean(found) - 1) < 0.08, np.mean(found)


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [True, False])
def test_iv_with_firm_dummies(clustered):
    """The instrument is valid within 100 firms, which come as dummies. The effect is 1."""
    rng = np.random.default_rng(1)
    firm = np.repeat(np.arange(100), 5)
    own = rng.normal(size=100)[firm]
    z, u = own + rng.normal(size=500), rng.normal(size=500)
    d = z + own + u + 0.5 * rng.normal(size=500)
    y = d + 3 * own + u + 0.5 * rng.normal(size=500)
    X = pd.DataFrame({"x": rng.normal(size=500), "firm": pd.Categorical(firm)})
    result = dml_pliv(y, d, z, pd.get_dummies(X, drop_first=True), cluster=firm if clustered else None)
    assert abs(result.estimate - 1) < 3 * result.std_error, (
        result.estimate,
        result.std_error,
        result.warnings,
    )


def schools(n_levels=60, size=6, seed=0):
    """Every effect is 1, and a school's own effect confounds them all."""
    rng, school = np.random.default_rng(seed), np.repeat(np.arange(n_levels), size)
    own, (x, noise, hidden, spread) = rng.normal(size=n_levels)[school], rng.normal(size=(4, len(school)))
    x, d, dose = x + own / 2, rng.binomial(1, expit(own + x / 3)), own + x / 3 + spread
    took, rest = 1 * (3 * d + hidden > 1.5), x + 2 * own + noise / 2
    outcomes = {"y": d + rest, "y_dose": dose + rest, "y_took": took + rest + hidden / 2}
    named = [f"s{code}" for code in school]
    return pd.DataFrame({"school": named, "own": own, "x": x, "d": d, "dose": dose, "took": took, **outcomes})


CALLS = {
    "plr": lambda X, **more: dml_plr("y_dose", "dose", X, **LINES, **more),
    "pliv": lambda X, **more: dml_pliv("y_took", "took", "d", X, **LINES, **more),
    "ate": lambda X, **more: dml_ate("y", "d", X, **ARMS, **more),
    "att": lambda X, **more: dml_ate("y", "d", X, **ARMS, **more).effect(estimand="att"),
    "subset": lambda X, **more: dml_ate("y", "d", X, **ARMS, **more).effect(subset=more["data"].x > -0.5),
    "rlearner": lambda X, **more: rlearner("y", "d", X, effect_learner=DummyRegressor(), **ARMS, **more),
    "late": lambda X, **more: dml_late(
        "y_took", "took", "d", X, instrument_learner=LogisticRegression(), **ARMS, **more
    ),
    "dose": lambda X, **more: dose_response("y_dose", "dose", X, doses=[0, 1], **LINES, **more).contrast(
        1, 0
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("as_dummies", "cluster"), [(False, None), (True, "school")])
def test_every_call_removes_a_short_factor(call, as_dummies, cluster):
    frame = schools()
    dummies = pd.get_dummies(frame.school, drop_first=True)
    X = ["x", *dummies] if as_dummies else ["x", "school"]
    found = CALLS[call](X, data=frame.join(dummies), cluster=cluster)
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.75


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_with_no_other_covariate_the_average_effect_is_the_stratified_difference_in_means(estimand):
    frame = schools(60, 8)
    frame = frame[frame.groupby("school").d.transform("nunique") == 2].eval("y = y + d * own")
    gaps = frame.groupby(["school", "d"]).y.mean().unstack().diff(axis=1)[1]
    sizes = frame.groupby("school").d.agg("size" if estimand == "ate" else "sum")
    found = dml_ate(
        "y", "d", ["school"], data=frame, estimand=estimand, propensity=0.5, learner=DummyRegressor()
    )
    assert found.estimate == pytest.approx(np.average(gaps, weights=sizes))


def test_the_levels_effects_cancel_exactly_with_several_arms_weights_and_missing_outcomes():
    rng, frame = np.random.default_rng(1), schools()
    frame = frame.assign(arm=frame.d + frame.took, w=rng.uniform(1, 3, len(frame)))
    frame["y"] = (frame.arm**2 + frame.x + 5 * frame.own).mask(rng.random(len(frame)) < 0.2)
    options = {"sample_weight": "w", "missing_outcome": "adjust", "response_learner": DummyClassifier()}
    assert_allclose(dml_ate("y", "arm", ["x", "school"], data=frame, **BLIND, **options).estimate, [1, 4])


@pytest.mark.slow
def test_groups_and_balance_use_the_weights_that_compare_within_levels():
    frame = schools().eval("y = y + 20 * own")
    result = dml_ate("y", "d", ["x", "school"], data=frame)
    groups = result.group_effects(frame.x > 0)
    assert (np.abs(groups.estimate - 1) < 3 * groups.std_error).all()
    assert result.balance().smd_after.abs().max() < 1e-6


def test_survival_is_compared_within_levels():
    frame = schools()
    frame["time"] = 20 + frame.d + 3 * frame.own
    options = {"learner": DummyClassifier(), "treatment_learner": DummyClassifier()}
    found = dml_survival("time", np.ones(360), "d", ["x", "school"], data=frame, horizon=40, **options)
    assert found.estimate == pytest.approx(1, abs=0.01)


def test_conditional_effects_are_not_confounded_by_the_levels():
    found = rlearner("y", "d", ["x", "school"], data=schools(), effect_learner=DummyRegressor(), **BLIND)
    assert found.cate().mean() == pytest.approx(1, abs=0.2)


def test_a_few_long_levels_that_are_the_clusters_are_spread_over_the_folds():
    frame = schools(24, 60)
    found = dml_plr("y_dose", "dose", ["x", "school"], data=frame, cluster="school", **LINES)
    assert (pd.crosstab(frame.school, found.folds) == 12).all(axis=None)
    expected = sm.OLS(frame.y_dose, pd.get_dummies(frame[["dose", "x", "school"]], dtype=float)).fit()
    assert found.estimate == pytest.approx(expected.params.dose, abs=expected.bse.dose / 2)


@pytest.mark.slow
def test_a_dask_frame_has_its_long_levels_learned_and_its_short_ones_refused():
    import dask.dataframe as dd

    options = {"cluster": "school", "learner": gkrls("x + C(school)")}
    found = dml_plr("y_dose", "dose", ["x", "school"], data=dd.from_pandas(schools(24, 60), 2), **options)
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.1
    with pytest.raises(InputError, match="effects of 'school' needs all rows in memory"):
        dml_plr("y_dose", "dose", ["x", "school"], data=dd.from_pandas(schools(), 2), **options)


def test_a_cluster_that_is_among_the_covariates_as_a_number_gets_fixed_effects():
    frame = schools().assign(school=lambda x: x.school.str[1:].astype(int))
    options = {"data": frame, "cluster": "school", **LINES}
    found = dml_plr("y_dose", "dose", ["x", "school"], **options)
    assert found.estimate == pytest.approx(
        dml_plr("y_dose", "dose", ["x"], fixed_effects="school", **options).estimate
    )


def test_a_treatment_of_whole_levels_is_compared_between_them_if_they_are_clusters():
    frame = schools().assign(d=lambda x: 1 * (x.own > 0))
    found = dml_plr("y", "d", ["x", "school"], data=frame, cluster="school", **LINES)
    assert "between_levels" in codes(found, "caveat") and "fixed_effects" not in codes(found)
    with pytest.raises(InputError, match=r"never varies within a level of 'school'.*cluster="):
        dml_plr("y", "d", ["x", "school"], data=frame, **LINES)
    with pytest.raises(InputError, match="leave no variation in d"):
        dml_plr("y", "d", ["x"], data=frame, fixed_effects="school", **LINES)


def test_strata_that_the_fixed_effects_remove_are_not_refused():
    frame = schools().assign(district=lambda x: x.own > 0)
    found = dml_plr("y_dose", "dose", [], data=frame, fixed_effects="school", strata="district")
    expected = sm.OLS(frame.y_dose, pd.get_dummies(frame[["dose", "school"]], dtype=float)).fit()
    assert found.estimate == pytest.approx(expected.params.dose)


def test_a_covariate_with_gaps_is_imputed_beside_a_factor():
    frame = schools().assign(x=lambda t: t.x.mask(t.index % 10 == 0))
    found = dml_ate("y", "d", ["x", "school"], data=frame, missing="impute", **ARMS)
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.4


EFFECTS = {"one": "store", "two": ["store", "week"], "crossed": [("store", "brand"), ("brand", "week")]}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("estimator", ["ols", "iv"])
def test_fixed_effects_equal_pyfixest_when_the_rest_is_linear(estimator, effects, weights):
    call, columns = (dml_plr, ["y", "d"]) if estimator == "ols" else (dml_pliv, ["y", "d", "z"])
    options = {"data": SALES, "fixed_effects": EFFECTS[effects], "sample_weight": weights, **LINES}
    expected = PYFIXEST[f"{estimator} {effects} {weights}"]
    plain = call(*columns, ["a", "b"], cluster="store", vcov="sandwich", **options)
    assert [plain.estimate, plain.std_error] == pytest.approx([expected["estimate"], expected["clustered"]])
    assert plain.warnings == ()
    # Each row's own leverage is allowed for, where pyfixest uses the mean.
    assert call(*columns, ["a", "b"], **options).std_error == pytest.approx(expected["hc1"], rel=0.04)


@pytest.mark.parametrize("unit", [("store", "brand"), (SALES.store, SALES.brand.to_numpy())])
def test_a_panel_takes_interactions_as_units_and_as_further_effects(unit):
    options = {"data": SALES, "cluster": "store", "fixed_effects": [("brand", "week")], **LINES}
    found = dml_panel("y", "d", ["a", "b"], unit=unit, time="week", vcov="sandwich", **options)
    expected = PYFIXEST["ols crossed None"]
    assert [found.estimate, found.std_error] == pytest.approx([expected["estimate"], expected["clustered"]])
    assert finding(found, "fixed_effects").values["n_levels"] == {"brand by week": 24}


def test_clusters_that_cut_across_a_panels_units_do_not_shrink_its_standard_error():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(1500), 2)
    y, d = rng.normal(size=(2, 3000))
    found = dml_panel(y, d, unit=unit, cluster=rng.integers(300, size=3000))
    assert found.std_error == pytest.approx(1500**-0.5, rel=0.12)


def test_a_panel_removes_a_short_factor_in_X_that_changes_within_units():
    frame = schools().assign(unit=np.random.default_rng(0).permutation(360) % 40)
    found = dml_panel("y_dose", "dose", ["x", "school"], unit="unit", data=frame, learner=DummyRegressor())
    columns = pd.get_dummies(frame[["dose", "x", "school", "unit"]], columns=["school", "unit"], dtype=float)
    assert found.estimate == pytest.approx(np.linalg.lstsq(columns, frame.y_dose)[0][0])


@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_factor_that_confounds_the_trend_is_removed_from_a_difference_in_differences(cluster):
    later = schools().assign(unit=np.arange(360), time=1)
    frame = pd.concat([later.assign(time=0, d=0, y=0.0), later], ignore_index=True)
    found = dml_did("y", "d", ["x", "school"], unit="unit", time="time", data=frame, cluster=cluster, **BLIND)
    expected = dml_ate("y", "d", ["x", "school"], data=later, estimand="att", cluster=cluster, **BLIND)
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.4
    assert found.std_error == pytest.approx(expected.std_error, rel=0.15)


def test_the_effect_under_kernel_balancing_weights_is_within_levels():
    found = kbal_weights(["x", "school"], "d", data=schools()).effect("y")
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.4


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ([("store", "absent")], "absent"),
        ([()], "empty tuple"),
        ([("store", SALES.brand[:-1])], "rows"),
        ([("store", SALES.brand.mask(SALES.index == 3))], "missing value"),
        ([("store", "brand", "week")], "leave no variation"),
    ],
)
def test_fixed_effects_that_cannot_be_used_are_refused(effects, message):
    with pytest.raises(InputError, match=message):
        dml_plr("y", "d", ["a"], data=SALES, fixed_effects=effects, **LINES)


def test_several_factors_are_removed_as_by_least_squares_on_their_dummies():
    first, *others = factors = [pd.factorize(SALES[name])[0] for name in ("store", "brand", "week")]
    dummies = np.hstack([np.eye(x.max() + 1)[x] for x in factors])
    within = Within(first, None, SALES.w.to_numpy(), others)
    assert within.df == len(SALES) - np.linalg.matrix_rank(dummies)
    root = np.sqrt(SALES[["w"]].to_numpy())
    expected = SALES[["y"]] - dummies @ np.linalg.lstsq(dummies * root, SALES[["y"]] * root)[0]
    assert_allclose(within(SALES[["y"]].to_numpy()), expected, atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_the_clusters_id_in_x_gives_one_answer_as_a_number_or_as_a_category():
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(360), 3)
    # Low numbers get the grant in one year and high ones in the next, which a smooth function of the ID
    # predicts.
    grant = (year == 1 + (firm >= 60)) & (firm % 3 > 0)
    y = grant + rng.normal(size=120)[firm] + rng.normal(size=360)
    table = pd.DataFrame({"fcode": 1000 + firm, "year": year, "grant": grant * 1, "y": y})
    number, category = (
        dml_plr("y", "grant", ["fcode", "year"], data=x, cluster="fcode")
        for x in (table, table.astype({"fcode": "category"}))
    )
    assert (number.estimate, number.std_error) == pytest.approx((category.estimate, category.std_error))


def sites(n_sites=150, size=4, seed=0):
    """Each site's trend goes with its chance of treatment. Without other noise, the effect of 1 is exact."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(n_sites), size)
    own = rng.normal(size=n_sites)[site]
    treated = rng.random(len(site)) < expit(own)
    units = pd.DataFrame(
        {"site": pd.Categorical(site), "own": own, "treated": treated, "unit": range(len(site))}
    )
    frame = units.merge(pd.DataFrame({"time": [0, 1, 2]}), how="cross").eval("d = treated and time == 2")
    return frame.assign(y=1.0 * frame.d + frame.treated + frame.own * (1 + 2 * (frame.time == 2)))


@pytest.mark.parametrize("adjust", [True, False])
@pytest.mark.parametrize("as_dummies", [False, True])
def test_trajectory_balancing_removes_the_trends_of_short_levels(as_dummies, adjust):
    frame = sites(40)
    X = pd.get_dummies(frame.site) if as_dummies else frame[["site"]]
    result = kbal_panel(frame.y, frame.d, X, unit=frame.unit, time=frame.time, adjust=adjust)
    assert result.estimate == pytest.approx(1, abs=1e-6)
    assert result.weights.sum() == pytest.approx(1)
    assert "levels_lack_an_arm" in codes(result)


def test_a_lone_treated_unit_and_its_placebos_are_compared_within_their_levels():
    frame = sites(12).eval("d = unit == 0 and time == 2").eval("y = d + own * (time == 2)")
    result = kbal_panel("y", "d", ["site"], unit="unit", time="time", data=frame)
    assert result.estimate == pytest.approx(1, abs=1e-6)
    # The levels' trends have an SD of 1, and only the outcome model's own error is left.
    assert result.placebos().estimate.abs().max() < 0.1


def test_cross_sections_lose_the_trends_of_short_levels():
    frame = sites(size=6).query("time > 0").sample(frac=0.5, random_state=0)
    result = dml_did("y", "d", ["site"], group="treated", time="time", data=frame)
    assert result.estimate == pytest.approx(1)


def test_cross_sections_lose_a_change_in_the_mix_of_levels_within_an_arm():
    frame = sites(60, 12).query("time > 0").eval("treated = unit < 360").eval("d = treated and time == 2")
    noise, luck = np.random.default_rng(1).normal(size=(2, len(frame)))
    frame = frame.assign(y=frame.d + frame.own + noise / 10)[~frame.d | (frame.own + luck > 0)]
    result = dml_did("y", "d", ["site"], group="treated", time="time", data=frame)
    assert result.estimate == pytest.approx(1, abs=0.05)


def test_a_survey_allows_for_short_levels_that_decide_who_responds():
    frame = sites().query("time == 0")
    sample, population = frame[frame.treated], frame[~frame.treated]
    with pytest.warns(OverlapWarning):
        weights = kbal_survey(sample, population, columns=["site"])
    result = weights.mean(sample.own, population_known=True)
    assert abs(result.estimate - population.own.mean()) < min(2 * result.std_error, 0.3)


def test_fixed_effects_are_paired_with_a_spline_in_the_index_of_treatment():
    rng = np.random.default_rng(0)
    X, site = rng.normal(size=(600, 4)), np.arange(600) // 6
    bend = np.abs(X.sum(axis=1))
    d = X.sum(axis=1) + bend / 2 + rng.normal(size=600) / 2
    y = d + 2 * bend + rng.normal(size=100)[site] + rng.normal(size=600) / 2
    result = dml_plr(y, d, X, fixed_effects=site, n_folds=2)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.25


def test_the_effects_of_a_panel_with_staggered_entry_are_removed_exactly():
    """Each unit stays three periods, which is the chain on which alternating projections are slowest."""
    unit = np.repeat(np.arange(120), 3)
    time, y = unit // 2 + np.tile(np.arange(3), 120), np.random.default_rng(0).normal(size=(360, 1))
    dummies = np.hstack([np.eye(x.max() + 1)[x] for x in (unit, time)])
    expected = y - dummies @ np.linalg.lstsq(dummies, y)[0]
    assert_allclose(Within(unit, time, np.ones(360))(y), expected, atol=1e-9)


def test_a_linear_panel_is_least_squares_even_if_a_covariate_has_a_lagged_effect():
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(600), 6)
    x = rng.normal(size=600)
    d, y = np.roll(x, 1) * (time > 0) + rng.normal(size=(2, 600))
    dense = np.column_stack([d, x, np.eye(100)[unit], np.eye(6)[time]])
    found = dml_panel(y, d, x[:, None], unit=unit, time=time, **LINES)
    assert found.estimate == pytest.approx(np.linalg.lstsq(dense, y)[0][0])


def test_a_panel_compares_within_the_levels_that_it_imputed():
    frame = sites(10, 12).query("time > 0")
    frame["site"] = frame.site.mask(frame.unit % 6 == 0)
    given = {"unit": "unit", "time": "time", "missing": "impute"}
    result = dml_did("y", "d", ["site"], data=frame, **given)
    [factor], block = result._study.factors, result._repeats[0].split.data.rows.collect()
    assert np.array_equal(block[factor.role], block["site"] + 1)
