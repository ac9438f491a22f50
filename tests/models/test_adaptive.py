"""Adaptive models on known truths."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from gkrls_causal import InputError, gkrls
from tests.findings import codes

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")


def steps(X):
    return 2.0 * (X.a > 0.5) * (X.g == "u") + X.b * (X.c > 0)


def index(X):
    return 2 * np.sin(X[list("abcdef")] @ [0.5, 0.5, -0.5, 0.5, 0.5, -0.5])


def smooth(X):
    return np.sin(X.a) * X.b + 0.3 * X.c


def draw(truth, n=1200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 6)), columns=list("abcdef")).assign(g=rng.choice(list("uvw"), n))
    return X, truth(X) + rng.normal(size=n) / 2


def error(model, truth):
    new = draw(truth, 3000, seed=1)[0]
    return np.sqrt(np.mean((model.predict(new) - truth(new)) ** 2))


@pytest.fixture(scope="module")
def stepped():
    return gkrls(adaptive=True).fit(*draw(steps))


@pytest.mark.parametrize(("truth", "most"), [(steps, 0.5), (index, 0.5), (smooth, 1.05)])
def test_steps_and_indices_gain_and_a_smooth_truth_loses_nothing(truth, most):
    adaptive, plain = (error(gkrls(adaptive=each).fit(*draw(truth)), truth) for each in (True, False))
    assert adaptive < most * plain


def test_a_logit_finds_a_step():
    X, _ = draw(steps, 3000)
    chance = expit(3 * (X.a > 0.5) * (X.b > 0) - 1)
    y = np.random.default_rng(1).random(3000) < chance
    fits = (gkrls(family="binomial", adaptive=each).fit(X, y) for each in (True, False))
    adaptive, plain = (np.abs(fit.predict_proba()[:, 1] - chance).mean() for fit in fits)
    assert adaptive < 0.6 * plain


def test_the_summary_and_relevance_name_what_was_selected(stepped):
    selected = stepped.relevance().set_index("term").selected
    assert selected["a"].startswith("[a > 0.") and selected["a"].endswith("* [g = u]")
    assert selected["b"] == selected["c"] and selected["b"] in str(stepped.summary())


def test_every_standard_error_says_that_it_ignores_the_selection(stepped):
    for result in (stepped.summary(), stepped.marginal_effects("b"), stepped.average_predictions()):
        assert "after_selection" in codes(result)


def test_an_average_slope_counts_a_step_and_the_chance_of_lying_near_it(stepped):
    table = stepped.marginal_effects(["a", "b", "c"]).tidy()
    assert np.abs((table.estimate - [2 / 3 * norm.pdf(0.5), 0.5, 0]) / table.std_error).max() < 3
    # The slope in c is b / 0.3 within 0.15 of the step, and otherwise zero.
    assert table.std_error[2] == pytest.approx(np.sqrt(norm.pdf(0) / 0.3 / 1200), rel=0.25)


def test_units_and_threads_and_pickling_change_nothing(stepped):
    X, y = draw(steps)
    doubled = gkrls(adaptive=True, n_jobs=1).fit(X.assign(a=2**13 * X.a), 2**10 * y)
    assert_allclose(doubled.predict() / 2**10, stepped.predict(), atol=1e-6)
    # Other units round differently, which on some CPUs draws other landmarks. So does another seed.
    moved = gkrls(adaptive=True, n_jobs=1).fit(X.assign(a=1e4 * X.a + 7), 1e3 * y - 5)
    by_seed = gkrls(adaptive=True, random_state=1).fit(X, y).predict() - stepped.predict()
    assert np.std((moved.predict() + 5) / 1e3 - stepped.predict()) < np.std(by_seed) / 2
    assert_allclose(gkrls(adaptive=True, n_jobs=2).fit(X, y).predict(), stepped.predict(), rtol=0, atol=0)
    assert_allclose(pickle.loads(pickle.dumps(stepped)).predict(X), stepped.predict(), atol=1e-12)


def test_past_the_sample_dask_gives_the_fit_in_memory_and_every_row_counts():
    X, y = draw(steps, 32_000)
    frame, new = X.assign(y=y), draw(steps, 500, seed=1)[0]
    local = gkrls(adaptive=True).fit(frame, "y")
    lazy = gkrls(adaptive=True).fit(dd.from_pandas(frame, npartitions=3), "y")
    assert_allclose(lazy.predict(new), local.predict(new), atol=1e-4)
    assert np.median(np.abs(local.predict(new) - steps(new))) < 0.02


def test_other_terms_keep_their_coefficients_beside_adaptive_ones():
    X, y = draw(steps)
    rng, site = np.random.default_rng(2), np.arange(1200) % 30
    frame = X.assign(site=site, dose=steps(X) + rng.normal(size=1200))
    frame["y"] = y + 1.5 * frame.dose + rng.normal(size=30)[site]
    model = gkrls("y ~ dose + re(site) + kernel(a, b, c, g)", adaptive=True).fit(frame)
    assert model.tidy().set_index("term").estimate["dose"] == pytest.approx(1.5, abs=0.045)
    assert model.scale_ == pytest.approx(0.25, rel=0.15)


def test_heavy_tails_are_not_chased_and_the_target_is_the_mean():
    rng = np.random.default_rng(3)
    X = pd.DataFrame(rng.normal(size=(4000, 5)), columns=list("abcde"))
    mean = np.exp(0.5 * X.a)
    y = mean * rng.lognormal(-1.125, 1.5, 4000)
    fitted = gkrls(adaptive=True).fit(X, y).predict()
    assert fitted.mean() == pytest.approx(y.mean(), rel=0.01)
    assert np.mean((fitted - mean) ** 2) < 0.3 * mean.var()


def test_another_family_stays_smooth_and_says_so():
    X, y = draw(smooth, 300)
    counts = np.random.default_rng(0).poisson(np.exp(y / 2))
    adaptive, plain = (gkrls(family="poisson", adaptive=each).fit(X, counts) for each in (True, False))
    assert_allclose(adaptive.predict(), plain.predict())
    assert "not_adaptive" in codes(adaptive.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "a + s(b)"}, "needs an intercept, and a kernel"),
        ({"formula": "0 + kernel(a, b)"}, "needs an intercept"),
        ({"penalty": 1.0}, "chooses its own penalties"),
        ({"adaptive": "yes"}, "adaptive must be True or False"),
    ],
)
def test_options_that_cannot_be_adaptive_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        gkrls(**{"adaptive": True} | options).fit(*draw(smooth, 100))


def test_among_hundreds_of_covariates_the_few_that_interact_are_found():
    rng = np.random.default_rng(5)
    X, new = rng.normal(size=(2, 600, 200))

    def truth(x):
        return x[:, 150] * x[:, 7] + np.sin(2 * x[:, 30]) + x[:, 100:120].sum(axis=1) / 10

    model = gkrls(adaptive=True).fit(X, truth(X) + rng.normal(size=600) / 2)
    assert np.mean((model.predict(new) - truth(new)) ** 2) < 0.2, "the small slopes alone have that variance"


def test_noise_seldom_gives_directions_a_share():
    """A direction that started from the held-out rows too would seem to predict them."""
    selected = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        model = gkrls(adaptive=True).fit(rng.normal(size=(500, 25)), rng.normal(size=500))
        selected.append("curve(" in str(model.summary()))
    assert sum(selected) <= 2


@pytest.mark.parametrize("values", [np.arange(10, 20), np.arange(0, 100, 10), np.arange(10, 50)])
def test_a_step_between_whole_numbers_counts_in_the_average_slope(values):
    rng, gap = np.random.default_rng(0), values[1] - values[0]
    X = pd.DataFrame({"years": rng.choice(values, 3000), "other": rng.normal(size=3000)})

    def step(years):
        return 2.0 * (years >= values[6])

    found = gkrls(adaptive=True).fit(X, step(X.years) + rng.normal(size=3000) / 2).marginal_effects("years")
    truth = np.mean(step(X.years + gap) - step(X.years - gap)) / (2 * gap)
    assert found.estimate == pytest.approx(truth, rel=0.15)
