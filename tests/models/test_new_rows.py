"""Intervals for new rows and new levels, and the test of a random effect, beside known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, softmax

from gkrls_causal import gkrls, load
from tests.findings import warns


def grouped(seed, n_levels, size):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_levels), size)
    x, u = rng.normal(size=len(g)), rng.normal(size=n_levels)[g]
    table = pd.DataFrame({"g": g + 10_000 * seed, "x": x, "u": u, "eta": x / 2 + u})
    return table.assign(
        gaussian=table.eta + rng.normal(size=len(g)) / 3,
        poisson=rng.poisson(np.exp(table.eta + 2)),
        gamma=rng.gamma(9, np.exp(table.eta) / 9),
        binomial=rng.binomial(1, expit(table.eta)),
        ordered=pd.cut(table.eta + rng.logistic(size=len(g)), [-99, -1, 1, 99]).cat.rename_categories(
            [0, 1, 2]
        ),
        multinomial=np.argmax(np.outer(table.eta, [0, 1, 0]) + rng.gumbel(size=(len(g), 3)), axis=1),
        sloped=x * u + rng.normal(size=len(g)) / 3,
    )


SEEN, NEW = grouped(0, 100, 12), grouped(1, 1500, 1)
MEANS = {
    "gaussian": NEW.eta,
    "poisson": np.exp(NEW.eta + 2),
    "gamma": np.exp(NEW.eta),
    "binomial": expit(NEW.eta),
    "ordered": expit(NEW.eta - 1),
    "multinomial": softmax(np.outer(NEW.eta, [0, 1, 0]), axis=1)[:, 1],
}


def covered(table, truth):
    return np.mean((table.conf_low.to_numpy() <= truth) & (truth <= table.conf_high.to_numpy()))


def test_a_new_level_in_a_kernel_may_differ_as_the_known_ones_do(tmp_path):
    seen, new = (x.assign(g="g" + x.g.astype(str)) for x in (SEEN.head(300), NEW))
    gkrls("gaussian ~ kernel(x, g)").fit(seen).save(tmp_path / "model")
    with warns("new_level"):
        assert 0.88 < covered(load(tmp_path / "model").predict_interval(new), new.eta) < 0.995


@pytest.mark.parametrize("family", MEANS)
def test_intervals_for_new_levels_cover_and_are_saved(family, tmp_path):
    model = gkrls(f"{family} ~ x + re(g)", family=family).fit(SEEN)
    table = model.predict_interval(NEW)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(load(tmp_path / "model").predict_interval(NEW), table)
    if "outcome" in table:
        table = table[table.outcome == (2 if family == "ordered" else 1)]
    assert 0.9 < covered(table, MEANS[family]) < 0.99
    if family in ("gaussian", "poisson", "gamma"):
        assert 0.92 < covered(model.predict_interval(NEW, interval="prediction"), NEW[family]) < 0.99


def test_a_new_level_adds_the_variance_that_a_mixed_model_finds():
    model = gkrls("gaussian ~ x + re(g)").fit(SEEN)
    peer = smf.mixedlm("gaussian ~ x", SEEN, groups="g").fit()
    between, fixed = peer.cov_re.iloc[0, 0], peer.bse["Intercept"] ** 2
    found = model.predict_interval(NEW.head(1).assign(x=0), vcov="bayes")
    assert_allclose(found.std_error**2, between + fixed, rtol=1e-3)
    average = model.average_predictions(data=NEW.head(10).assign(x=0), vcov="bayes")
    assert_allclose(average.std_error**2, between / 10 + fixed, rtol=1e-3)


def test_a_new_level_has_a_slope_of_its_own():
    model = gkrls("sloped ~ x + re(g, slope=x)").fit(SEEN)
    assert 0.9 < covered(model.predict_interval(NEW), NEW.x * NEW.u) < 0.99
    assert 0.9 < covered(model.individual_effects("x", data=NEW), NEW.u) < 0.99


def test_a_counts_interval_allows_for_overdispersion_and_for_an_unknown_mean():
    counts = np.random.default_rng(0).negative_binomial(2 * np.exp(SEEN.x / 2), 1 / 6)
    model = gkrls("y ~ kernel(x)", family="poisson").fit(SEEN.assign(y=counts))
    assert 0.93 < covered(model.predict_interval(interval="prediction"), counts) < 0.98
    far = pd.DataFrame({"x": [10, 30, 1e5]})
    mean, outcome = model.predict_interval(far), model.predict_interval(far, interval="prediction")
    assert (outcome.conf_high > 0.9 * mean.conf_high)[:2].all() and outcome.conf_high[2] == np.inf
    assert model.average_predictions(at={"x": [30]}).conf_int()[0] == 0


def test_the_limits_of_an_average_chance_stay_in_range():
    model = gkrls("binomial ~ kernel(x)", family="binomial").fit(SEEN.head(300))
    assert model.average_predictions(at={"x": [1e3]}).conf_int() == (0, 1)


def test_with_equal_groups_and_noise_the_test_of_a_random_effect_is_the_analysis_of_variance():
    rng = np.random.default_rng(0)
    noise = stats.zscore(rng.normal(size=(15, 4)), axis=1)
    y = noise + rng.normal(size=(15, 1))
    model = gkrls("y ~ re(g)").fit(pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(15), 4)}))
    assert_allclose(model.term_tests().p_value, stats.f_oneway(*y).pvalue, rtol=1e-3)
