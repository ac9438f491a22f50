"""The short cuts of the bandwidth search, against dense formulas and against the search without them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import approx_fprime
from scipy.special import expit

from gkrls_causal import gkrls
from gkrls_causal.engine.bandwidths import search
from gkrls_causal.engine.bandwidths.evidence import Evidence, Prior, Response, Sample
from gkrls_causal.engine.bandwidths.screening import WeakColumns

THETA = np.array([-0.5, -1.0, -2.0, 0.2, -1.0, -0.3])


def evidence(n=80, columns=(0, 1), dtype=np.float64, unit=1.0):
    """The evidence with some of two side columns, and both of those columns."""
    rng, columns = np.random.default_rng(0), list(columns)
    x, side, weights = rng.normal(size=(n, 3)), rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n)
    y = unit * (np.sin(x[:, 0]) + side[:, 1] + rng.normal(size=n))
    sample = Sample(x, np.arange(3), side[:, columns], np.array(columns), np.ones((n, 1)))
    sample = replace(sample, **{name: getattr(sample, name).astype(dtype) for name in ("x", "side", "free")})
    return Evidence(sample, Response(sample, y, weights, unit**2), np.arange(20), THETA), side


def test_the_prior_is_the_normal_with_a_common_level_for_each_kind():
    kinds, rng = np.array([0, 2, 0, 2, 2]), np.random.default_rng(0)
    covariance = block_diag(1.5**2 * (1 + np.eye(3)), 9, 9 * (kinds[:, None] == kinds) + 1.2**2 * np.eye(5))
    prior, precision, right = Prior.of(3, kinds), np.linalg.inv(covariance), rng.normal(size=(9, 2))
    assert prior.loss(prior.mean + right[:, 0]) == pytest.approx(right[:, 0] @ precision @ right[:, 0] / 2)
    assert_allclose(prior.covariance(right), right.T @ covariance @ right)
    diagonal, block, at = rng.random(9), np.cov(rng.normal(size=(3, 9))), np.array([1, 3, 7])
    curvature = precision + np.diag(diagonal)
    curvature[np.ix_(at, at)] += block
    assert_allclose(prior.solve(diagonal, block, at, right), np.linalg.solve(curvature, right))


def test_a_lone_weak_column_adds_exactly_what_it_would_in_the_design():
    (both, side), (first, _) = evidence(), evidence(columns=[0])
    sizes, scores = first.beside(side.T[[1]])
    weak = WeakColumns(np.array([5]), sizes, scores)
    assert first.loss + weak.loss(THETA) == pytest.approx(both.loss)
    assert_allclose(np.array(both.within())[:, 1], [*sizes, *scores], rtol=1e-6)
    gradient, information = weak.derivatives(THETA)
    assert_allclose(gradient, approx_fprime(THETA, weak.loss, 1e-7), atol=1e-5)
    assert information[5] == pytest.approx(both.derivatives()[1][5, 5])


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_float32_moves_the_evidence_by_far_less_than_the_search_can_tell(unit):
    double, single = (evidence(3000, dtype=dtype, unit=unit)[0] for dtype in (np.float64, np.float32))
    assert single.features.dtype == np.float32
    assert single.loss == pytest.approx(double.loss, abs=0.02)
    for ours, exact in zip(single.derivatives(), double.derivatives(), strict=True):
        assert_allclose(ours, exact, atol=0.02, rtol=0.01)


def signal(X):
    return np.sin(1.5 * X[:, 0]) * np.tanh(X[:, 1]) + 0.3 * X[:, 2]


@pytest.mark.parametrize(("family", "noise"), [("gaussian", 0.5), ("gaussian", 1e-3), ("binomial", None)])
def test_a_search_in_float32_predicts_as_well_as_one_in_float64(family, noise, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2500, 6))
    mean = signal(X) if noise else expit(3 * signal(X))
    y = mean + noise * rng.normal(size=2500) if noise else rng.random(2500) < mean

    def error():
        model = gkrls(family=family).fit(X[:1500], y[:1500])
        new = model.predict(X[1500:]) if noise else model.predict_proba(X[1500:])[:, 1]
        return np.mean(np.abs(new - mean[1500:]))

    single = error()
    monkeypatch.setattr(search, "_SINGLE_ROWS", np.inf)
    assert single == pytest.approx(error(), rel=0.05)


def fit_and_error(mean, X, n, noise):
    model = gkrls().fit(X[:n], mean[:n] + noise * np.random.default_rng(1).normal(size=n))
    return model, np.sqrt(np.mean((model.predict(X[n:]) - mean[n:]) ** 2))


def test_covariates_that_take_no_part_leave_the_kernel_and_keep_their_slopes():
    X = np.random.default_rng(0).normal(size=(2500, 12))
    model, _ = fit_and_error(signal(X), X, 2000, 0.5)
    assert model.bandwidth_.iloc[:2].max() < 100 < 1e100 < model.bandwidth_.iloc[3:].median()
    effects = model.marginal_effects()
    assert_allclose(effects.std_error[2:], 0.5 / np.sqrt(2000), rtol=0.15)
    assert np.all(np.abs(effects.estimate[2:] - np.eye(10)[0] * 0.3) < 3 * effects.std_error[2:])


def test_a_pure_interaction_is_found_among_more_covariates_than_the_kernel_starts_with():
    X = np.random.default_rng(0).normal(size=(1300, 150))
    assert fit_and_error(X[:, 70] * X[:, 149], X, 800, 1.0)[1] < 0.25


def test_a_faint_interaction_is_found_beside_a_strong_one():
    X = np.random.default_rng(0).normal(size=(4000, 12))
    assert fit_and_error(X[:, 0] * X[:, 1] + 0.2 * X[:, 2] * X[:, 3], X, 3000, 1.0)[1] < 0.2 * 0.75


@pytest.mark.parametrize("frequency", [1.5, 2, 3])
def test_a_rough_surface_in_two_of_eight_covariates_is_not_taken_for_noise(frequency):
    X = np.random.default_rng(0).uniform(-3, 3, size=(2000, 8))
    mean = np.sin(frequency * X[:, 3]) * np.cos(frequency * X[:, 6])
    assert fit_and_error(mean, X, 1500, 0.3)[1] < mean.std() / 3
