"""Effects on quantiles, against sample quantiles, DoubleML and known truths."""

import dask.dataframe as dd
import doubleml
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from gkrls_causal import InputError, dml_quantile, gkrls, load, pool, stack
from tests.findings import codes

LEVELS = np.array([0.25, 0.5, 0.75])
LINE = {"learner": gkrls("a + b"), "n_folds": 2, "quantiles": LEVELS}


def study(n=2000, seed=0):
    """Untreated outcomes are N(0, 2), and treated ones N(1, 5)."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.normal(size=(3, n))
    d = rng.binomial(1, expit(a))
    table = {"a": a, "b": b, "d": d, "y": a + d + (1 + d) * noise, "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(table).assign(untreated=a + noise, treated=a + 1 + 2 * noise)


T = study()
TRUTH = 1 + (np.sqrt(5) - np.sqrt(2)) * stats.norm.ppf(LEVELS)


def fit(data=T, **options):
    return dml_quantile("y", "d", ["a", "b"], data=data, **LINE | options)


def quantiles(y, weights=None):
    return np.quantile(y, LEVELS, method="inverted_cdf", weights=weights)


def is_near(found, truth):
    return np.all(np.abs(found.values - truth) < 3 * found.std_error)


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("digits", [0, 12])
def test_without_covariates_each_arm_has_its_sample_quantiles(weight, digits):
    data = T.assign(y=T.y.round(digits), d=T.d + (T.b > 1))
    found = dml_quantile("y", "d", [], data=data, quantiles=LEVELS, sample_weight=weight)
    expected = np.array([quantiles(arm.y, arm.get(weight)) for _, arm in data.groupby("d")])
    assert found.values.tolist() == (expected[1:] - expected[0]).ravel().tolist()
    assert found.arm_quantiles().estimate.tolist() == expected.ravel().tolist()


def test_a_large_sample_keeps_its_exact_quantiles_and_its_errors_when_thinned(monkeypatch):
    expected = fit()
    monkeypatch.setattr("gkrls_causal.designs.quantile.inversion._MOST_VALUES", 900)
    assert fit().values.tolist() == expected.values.tolist()
    assert fit().std_error == pytest.approx(expected.std_error, rel=0.1)


def test_repeats_and_imputations_of_a_count_stay_within_a_step_of_one_fit():
    data = T.head(400).assign(y=T.y.round())
    gaps, low, high = data.assign(b=data.b.mask(data.index % 9 == 0)), *fit(data).conf_int()
    for found in (fit(data, n_repeats=3), fit(gaps, missing="impute")):
        assert np.array(found.conf_int()) == pytest.approx(np.array([low, high]), abs=1)
        assert not np.mod(found.conf_int(), 1).any()
        assert ((found.p_value < 0.05) == (np.prod(found.conf_int(), axis=0) > 0)).all()


def test_the_covariance_is_the_textbook_one_of_sample_quantiles():
    d = np.arange(4000) % 2
    y = stats.norm.ppf((np.arange(4000) // 2 + 0.5) / 2000) * (1 + d)
    density = stats.norm.pdf(stats.norm.ppf(LEVELS))
    bridge = np.minimum.outer(LEVELS, LEVELS) - np.outer(LEVELS, LEVELS)
    expected = (1 + 2**2) / 2000 * bridge / np.outer(density, density)
    assert dml_quantile(y, d, [], quantiles=LEVELS).covariance == pytest.approx(expected, rel=0.03)


def test_an_arms_interval_is_that_of_the_order_statistics():
    data = T.head(300)
    table = dml_quantile("y", "d", [], data=data, quantiles=0.25).arm_quantiles()
    for arm, rows in data.groupby("d"):
        exact = stats.quantile_test(rows.y, p=0.25).confidence_interval()
        ranks = np.searchsorted(np.sort(rows.y), [exact, table.loc[arm, ["conf_low", "conf_high"]]])
        assert np.abs(ranks[0] - ranks[1]).max() <= 1


def in_doubleml(model, folds, **options):
    data = doubleml.DoubleMLData(T, "y", "d", ["a", "b"])
    found = model(data, LogisticRegression(), LogisticRegression(), draw_sample_splitting=False, **options)
    return found.set_sample_splitting(
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in (0, 1)]
    )


def test_the_same_learners_and_folds_give_doublemls_effects_within_half_a_standard_error():
    """DoubleML fits its outcome models to half of the training rows, and takes the density from a kernel."""
    ours = fit(learner=LogisticRegression())
    theirs = in_doubleml(doubleml.DoubleMLQTE, ours.folds, quantiles=LEVELS).fit()
    assert (ours.values - theirs.coef) / theirs.se == pytest.approx(0, abs=0.5)
    assert ours.std_error == pytest.approx(theirs.se, rel=0.25)


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize(("arm", "name"), [(0, "control"), (1, "treated")])
def test_our_predictions_give_our_quantile_as_the_root_of_doublemls_score(arm, name):
    ours = fit(quantiles=0.5)
    given = {"ml_g": ours.nuisance[[f"below_0.5_{name}"]], "ml_m": ours.nuisance[["propensity"]]}
    theirs = in_doubleml(doubleml.DoubleMLPQ, ours.folds, treatment=arm)
    theirs.fit(external_predictions={"d": {key: x.to_numpy(copy=True) for key, x in given.items()}})
    assert ours.arm_quantiles().estimate[arm] == pytest.approx(theirs.coef[0], abs=0.25 * theirs.se[0])


def test_the_default_removes_confounding_for_everybody_and_for_the_treated():
    found, treated = fit(learner=None), T[T.d == 1]
    assert is_near(found, TRUTH) and not is_near(dml_quantile("y", "d", [], data=T, quantiles=LEVELS), TRUTH)
    assert is_near(found.effect(estimand="att"), quantiles(treated.treated) - quantiles(treated.untreated))
    assert not found.warnings and "paired" in codes(found) and "heaps" not in codes(found)


def test_quantiles_follow_any_increasing_change_of_the_outcome():
    plain, skewed = (fit(T.assign(y=y)).arm_quantiles() for y in (T.y, np.exp(T.y / 2)))
    columns = ["estimate", "conf_low", "conf_high"]
    assert skewed[columns].to_numpy() == pytest.approx(np.exp(plain[columns].to_numpy() / 2))


def test_inside_a_heap_of_zeros_the_effect_is_exactly_zero(tmp_path):
    found = fit(T.assign(y=T.y.clip(0)), quantiles=[0.1, 0.75])
    inside = found.tidy().iloc[0]
    assert inside[["estimate", "conf_low", "conf_high", "band_low", "band_high"]].tolist() == [0] * 5
    assert inside.p_value == 1 and "heaps" in codes(found)
    assert found.values[1] == pytest.approx(TRUTH[2], abs=3 * found.std_error[1])
    found.save(tmp_path / "heap")
    pd.testing.assert_frame_equal(load(tmp_path / "heap").tidy(0.99), found.tidy(0.99))


def test_a_count_whose_median_is_on_an_edge_keeps_both_values_in_its_interval():
    """In the controls the share up to 1 is 0.49, and in the treated the share up to 3 is 0.51."""
    y = np.repeat([0, 1, 2, 3, 2, 3, 4, 5], [20, 29, 31, 20, 20, 31, 29, 20])
    found = dml_quantile(y, np.arange(200) // 100, [], quantiles=0.5)
    assert (found.estimate, *found.conf_int()) == (1, 1, 3)
    assert found.conf_int(1 - 1.01 * found.p_value)[0] > 0 >= found.conf_int(1 - 0.99 * found.p_value)[0]


def test_a_contrast_a_stack_and_a_pool_of_counts_reach_the_step_that_one_effect_could_take():
    """The treated's share up to 0 is 0.49, so their median could be 0 or 1. Every other quantile is sure."""
    y = np.repeat([0, 0, 1], [400, 196, 204]) + 5 * (np.arange(800) % 400 > 389)
    found = dml_quantile(y, np.arange(800) // 400, [], quantiles=[0.495, 0.505])
    assert found.values.tolist() == [1, 1] and found.conf_int()[0].tolist() == [0, 0]
    for difference in (found.contrast(1, 0), stack({"one": found, "other": found}).contrast(3, 0)):
        assert difference.estimate == 0 and difference.conf_int()[1] >= 1
    assert (pool([found, found]).conf_int()[0] <= 0).all()


def test_a_gap_at_the_quantile_is_spanned_by_the_interval():
    rng, d = np.random.default_rng(0), np.arange(400) % 2
    y = rng.random(400) + 10 * d * (np.arange(400) < 196)
    low, high = dml_quantile(y, d, [], quantiles=0.5).conf_int()
    assert 0 < low < 1 and 9 < high < 10


def test_a_quantile_beyond_the_rows_has_an_interval_without_an_end():
    found = fit(T.head(100), quantiles=[0.0001, 0.5])
    assert np.isinf(found.conf_int()).tolist() == [[True, False]] * 2 and "unbounded" in codes(found)
    assert found.p_value[0] == pytest.approx(1) and np.isfinite(found.plot().get_ylim()).all()
    assert found.contrast(1).std_error == found.std_error[1]
    for combine in (lambda: found.contrast(1, 0), lambda: stack({"a": found}), lambda: pool([found, found])):
        with pytest.raises(InputError, match=r"Too few rows.*quantile 0.0001"):
            combine()


def test_the_influence_gives_the_errors_and_copies_in_clusters_add_nothing():
    data = T.head(400)
    once = dml_quantile("y", "d", [], data=data, quantiles=LEVELS, vcov="sandwich")
    assert np.sqrt(np.sum(once.influence().to_numpy() ** 2, axis=0)) / 400 == pytest.approx(once.std_error)
    assert stack({"one": once, "same": once}).contrast(0, 3).std_error == pytest.approx(0, abs=1e-6)
    twice = pd.concat([data, data]).reset_index()
    found = dml_quantile("y", "d", [], data=twice, quantiles=LEVELS, cluster="index", vcov="sandwich")
    assert found.std_error == pytest.approx(once.std_error, rel=0.02)


def test_outcomes_that_are_missing_at_random_are_adjusted_for():
    is_lost = np.random.default_rng(0).random(len(T)) < 0.6 * expit(3 * T.a) * T.d
    assert is_near(fit(T.assign(y=T.y.mask(is_lost)), missing_outcome="adjust"), TRUTH)


def test_a_factor_of_many_levels_that_confounds_is_adjusted_for():
    rng, school = np.random.default_rng(0), np.arange(1200) // 12
    level = rng.normal(size=100)[school]
    d = rng.binomial(1, expit(level))
    X = pd.DataFrame({"school": pd.Categorical(school), "a": rng.normal(size=1200)})
    y = 2 * level + X.a + d + rng.normal(size=1200)
    assert is_near(dml_quantile(y, d, X, **LINE | {"learner": None}), 1)


def test_a_dask_frame_gives_the_same_answer():
    data = T.head(600).assign(fold=np.arange(600) % 2)
    expected, found = (fit(x, folds="fold").tidy() for x in (data, dd.from_pandas(data, npartitions=2)))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("levels", [[], [0, 0.5], 50, np.nan, "median", [[0.5]], np.arange(1, 200) / 200])
def test_bad_quantiles_are_refused(levels):
    with pytest.raises(InputError, match="quantiles must"):
        fit(quantiles=levels)


def test_a_binary_outcome_is_sent_to_the_average_effect():
    with pytest.raises(InputError, match=r"only the values 0 and 1.*dml_ate"):
        fit(T.assign(y=T.y > 0))
