"""The R-learner's effects in extreme rows, and its intervals in and beyond the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import multivariate_normal, norm

from benchmarks.designs import simulate
from gkrls_causal import dml_ate, gkrls, load, rlearner
from gkrls_causal.designs.rlearner.blend import jackknife, posterior

pytestmark = pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")


def test_the_jackknife_of_a_mean_is_its_usual_variance():
    x = np.random.default_rng(0).normal(size=(5, 3))
    assert_allclose(jackknife((x.sum(axis=0) - x) / 4), x.var(axis=0, ddof=1) / 5)


def test_a_sharp_likelihood_gives_the_shares_its_own_mean_and_covariance():
    covariance = np.array([[4e-3, -2e-3, 0], [-2e-3, 4e-3, 0], [0, 0, 1]])
    gram, mean = np.linalg.inv(covariance), np.array([0.3, 0.35, 0])
    found = posterior(gram, gram @ mean)
    # By Laplace's method, the Dirichlet(1.5, 0.7, 0.6) prior moves the mean along its own slope.
    slope = np.append(np.array([0.5, -0.3]) / mean[:2] + 0.4 / (1 - mean.sum()), 0)
    assert_allclose(found.mean, mean + covariance @ slope, atol=0.002)
    assert_allclose(found.covariance[:2, :2], covariance[:2, :2], rtol=0.05)
    assert found.varies > 0.999


@pytest.mark.parametrize("z", [0, 1.5, 4])
def test_the_odds_of_a_slope_alone_are_those_of_a_normal_mixture(z):
    ratios = np.array([0, 1, 4, 16])
    odds = np.array([multivariate_normal.pdf(z, cov=1 + ratio) for ratio in ratios]) / norm.pdf(z)
    found = posterior(np.diag([0, 0, 4.0]), np.array([0, 0, 2 * z]))
    assert found.varies == pytest.approx(odds.mean() / (1 + odds.mean()))
    assert found.mean[2] == pytest.approx(z / 2 * np.average(ratios / (1 + ratios), weights=odds))


@pytest.mark.slow
def test_intervals_of_a_constant_effect_are_not_wasteful():
    ratios = []
    for seed in range(4):
        r = np.random.default_rng(seed)
        X, d = r.normal(size=(1500, 20)), r.integers(2, size=1500)
        result = rlearner(X[:, 0] + d + r.normal(size=1500), d, X)
        ratios.append(result.cate_interval(X).std_error.mean() / result.std_error)
    assert np.mean(ratios) < 2.5, ratios


@pytest.mark.slow
def test_effects_of_the_most_extreme_rows():
    """With long-tailed covariates, the effects must still beat a constant."""
    errors = []
    for seed in range(6):
        r = np.random.default_rng(seed)
        X, d = r.standard_t(5, size=(3000, 10)), r.integers(2, size=3000)
        effect = 1 + 0.1 * X[:, 0] ** 2 * X[:, 1]
        base = X[:, 2] + 0.1 * X[:, 0] ** 3 + np.exp(0.5 * np.minimum(X[:, 3] + X[:, 0], 9))
        found = rlearner(base + d * effect + r.normal(size=3000), d, X).cate(X)
        errors.append(np.sqrt(np.mean((found - effect) ** 2)) / effect.std())
    assert np.mean(errors) < 1, errors


@pytest.mark.slow
@pytest.mark.parametrize("learner", [None, gkrls(bandwidth="paper")], ids=["default", "fixed bandwidth"])
def test_cate_far_outside_training_range(learner):
    """The effect equals a standard normal covariate, and is asked for at 10."""
    r = np.random.default_rng(3)
    X = pd.DataFrame(
        {"sex": r.integers(0, 2, 800), "age": r.integers(1, 6, 800), "income": r.normal(size=800)}
    )
    d = r.integers(0, 2, 800)
    result = rlearner(d * X.income + X.income + r.normal(size=800), d, X, learner=learner)
    row = result.cate_interval(pd.DataFrame({"sex": [0], "age": [3], "income": [10.0]})).iloc[0]
    assert not row.conf_high < 10, row.round(2).to_dict()


@pytest.mark.slow
def test_intervals_widen_where_one_arm_is_absent():
    """Each covariate is within its range in both new rows, but nobody like the second is a control."""
    r = np.random.default_rng(0)
    X = r.normal(size=(1000, 2))
    d = r.binomial(1, expit(4 * X.sum(axis=1)))
    errors = rlearner(X[:, 0] + d + r.normal(size=1000), d, X).cate_interval([[1.5, -1.5], [1.5, 1.5]])
    assert errors.std_error[1] > 2 * errors.std_error[0]


@pytest.mark.parametrize("learner", [None, gkrls(bandwidth="paper")], ids=["default", "fixed bandwidth"])
def test_intervals_hold_the_effects_of_rows_that_are_never_treated(learner, tmp_path):
    """Only the poor are treated, and the effect falls with income."""
    covered = []
    for seed in range(3):
        sample = simulate("poor only", 600, 4, seed)
        result = rlearner(sample.y, sample.d, sample.X, learner=learner)
        found, is_absent = result.cate_interval(sample.X), sample.propensity < 0.01
        covered += [*((found.conf_low < sample.tau) & (sample.tau < found.conf_high))[is_absent]]
    assert np.mean(covered) > 0.9
    result.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").cate_interval(sample.X), found)


def test_an_untreated_kind_gets_about_the_noise_as_its_error_and_the_others_keep_theirs():
    """Nothing shows that the effect of the one kind differs, and the noise has an SD of 3."""
    r = np.random.default_rng(0)
    X = pd.DataFrame({"kind": 1 * (r.random(800) < 0.25), "x": r.normal(size=800)})
    d = r.integers(2, size=800) * (1 - X.kind)
    errors = (
        rlearner(X.x + d + 3 * r.normal(size=800), d, X).cate_interval(X).std_error.groupby(X.kind).median()
    )
    assert errors[1] == pytest.approx(3, rel=0.3)
    assert errors[0] < 2 * (2 * 3 / np.sqrt(600))


def test_intervals_widen_beside_a_step_that_the_fit_has_smoothed_over():
    """The effect jumps by 1 at a = 0, so a smooth fit is off by about a half on either side."""
    r = np.random.default_rng(0)
    X, d = pd.DataFrame({"a": r.uniform(-2, 2, 1000)}), r.integers(2, size=1000)
    y, new = d * (X.a > 0) + r.normal(size=1000) / 2, pd.DataFrame({"a": [-1, -0.1, 0.1, 1]})
    result = rlearner(y, d, X, learner=gkrls(bandwidth="paper"), propensity=0.5, n_folds=2)
    found = result.cate_interval(new)
    assert (1 * (new.a > 0)).between(found.conf_low, found.conf_high).all()
    assert found.std_error[[1, 2]].min() > 1.5 * found.std_error[[0, 3]].max()


def test_slopes_where_the_dose_is_fixed_get_wide_intervals_and_so_does_their_average(tmp_path):
    """A quarter of the rows have one price, and a slope of 2 where the others have 1."""
    r = np.random.default_rng(0)
    X = pd.DataFrame({"fixed": 1 * (r.random(500) < 0.25), "x": r.normal(size=500)})
    dose, slope = X.x + r.normal(size=500) * (1 - X.fixed), 1 + X.fixed
    learners = {"learner": gkrls("fixed * x"), "effect_learner": gkrls(bandwidth="paper")}
    result = rlearner(slope * dose + r.normal(size=500), dose, X, n_folds=2, **learners)
    found = result.cate_interval(X)
    assert slope.between(found.conf_low, found.conf_high).mean() > 0.95
    assert found.std_error[X.fixed == 0].median() < 0.15
    assert abs(result.estimate - slope.mean()) < 2 * result.std_error < 0.7
    result.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").cate_interval(X), found)


def test_marginal_effects_are_not_shrunk_with_the_fit():
    """The effect is linear, so least squares on the residuals has unbiased slopes."""
    r = np.random.default_rng(0)
    X, d = r.normal(size=(600, 3)), r.integers(2, size=600)
    y = d * (1 + 0.3 * X[:, 0]) + r.normal(size=600)
    result = rlearner(y, d, X, learner=gkrls(bandwidth="paper"), propensity=0.5, n_folds=2)
    u, v = result.residuals()["outcome"], d - 0.5
    slope = np.linalg.lstsq(v[:, None] * np.c_[np.ones(600), X], u)[0][1]
    found, shrunk = result.marginal_effects(0), result.effect_model.marginal_effects(0, vcov="bayes")
    assert abs(found.estimate - slope) < min(found.std_error, abs(shrunk.estimate - slope))


def test_one_unlikely_row_does_not_shrink_the_sensitivity_bounds():
    """Its weight of 100 takes the debiased second moment near zero, though the truth is at least 4."""
    r = np.random.default_rng(0)
    x, d = r.normal(size=(2600, 1)), np.append(1, r.integers(2, size=2599))
    study, even = (d + r.normal(size=2600), d, x), np.full(2600, 0.5)
    widths = [
        np.ptp(dml_ate(*study, learner=gkrls("x0"), propensity=e).sensitivity().bounds)
        for e in (even, np.append(0.01, even[1:]))
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.1)
