"""Learned bandwidths: the evidence against a dense formula, and what is learned against known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.special import expit

from gkrls_causal import gkrls
from gkrls_causal.engine.bandwidths.evidence import Evidence, Response, Sample


@pytest.mark.parametrize("scale", [None, 0.7])
def test_evidence_and_its_derivatives_equal_the_dense_gaussian_likelihood(scale):
    rng = np.random.default_rng(0)
    x, side, weights = rng.normal(size=(60, 3)), rng.normal(size=(60, 4)), rng.uniform(0.5, 2, 60)
    y, free, landmarks = np.sin(x[:, 0]) + rng.normal(size=60), np.ones((60, 1)), np.arange(12)
    sample = Sample(x, np.array([0, 1, 1]), side, np.array([0, 0, 1, 1]), free)

    def covariance(theta):
        z = x * np.exp(theta[[0, 1, 1]])
        cross, scaled = np.exp(-cdist(z, z[landmarks], "sqeuclidean")), side * np.exp(theta[[3, 3, 4, 4]])
        nystrom = cross @ np.linalg.solve(cross[landmarks], cross.T)
        return np.diag(1 / weights) + np.exp(2 * theta[2]) * nystrom + scaled @ scaled.T

    def projection(theta):
        inverse = np.linalg.inv(covariance(theta))
        return inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum(), inverse.sum()

    def loss(theta):
        P, total = projection(theta)
        misfit = y @ P @ y / scale if scale else 59 * np.log(y @ P @ y)
        return (misfit + np.linalg.slogdet(covariance(theta))[1] + np.log(total * weights.prod())) / 2

    theta = np.array([-0.5, -1.0, 0.2, -1.0, -0.3])
    evidence = Evidence(sample, Response(sample, y, weights, scale), landmarks, theta)
    gradient, information = evidence.derivatives()
    P = projection(theta)[0]
    moves = approx_fprime(theta, lambda t: covariance(t) @ P @ y, 1e-7)
    assert evidence.loss == pytest.approx(loss(theta), abs=1e-5)
    assert_allclose(gradient, approx_fprime(theta, loss, 1e-7), atol=1e-4)
    assert_allclose(information, moves.T @ P @ moves / (2 * (scale or y @ P @ y / 59)), atol=1e-4)


def signal(X):
    return np.sin(1.5 * X[:, 0]) * np.tanh(X[:, 1])


OUTCOMES = {
    "gaussian": lambda eta, rng: eta + 0.5 * rng.normal(size=len(eta)),
    "binomial": lambda eta, rng: rng.random(len(eta)) < expit(3 * eta),
    "poisson": lambda eta, rng: rng.poisson(np.exp(1 + eta)),
    "gamma": lambda eta, rng: rng.gamma(4, np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
    "ordered": lambda eta, rng: np.digitize(3 * eta + rng.logistic(size=len(eta)), [-1, 1]),
    "multinomial": lambda eta, rng: (np.outer(eta, [0, 3, -3]) + rng.gumbel(size=(len(eta), 3))).argmax(1),
}


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_two_interacting_covariates_get_the_smallest_bandwidths_in_every_family(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1200, 6))
    model = gkrls(family=family).fit(X, OUTCOMES[family](signal(X), rng))
    assert model.converged_
    assert model.bandwidth_.iloc[:2].max() < model.bandwidth_.iloc[2:].min()
    assert set(model.relevance().term[:2]) == {"x0", "x1"}


def held_out_error(mean, X, n, noise=0.5, **options):
    y = mean[:n] + noise * np.random.default_rng(1).normal(size=n)
    model = gkrls(**options).fit(X[:n], y)
    return np.sqrt(np.mean((model.predict(X[n:]) - mean[n:]) ** 2))


@pytest.mark.parametrize(("n", "p"), [(200, 10), (200, 100), (800, 100)])
def test_few_rows_and_many_covariates_halve_the_papers_error(n, p):
    X = np.random.default_rng(0).normal(size=(n + 500, p))
    mean = X[:, 0] * X[:, 1] + np.sin(2 * X[:, 2]) + X[:, 3]
    assert held_out_error(mean, X, n) < held_out_error(mean, X, n, bandwidth="paper") / 2


def test_skewed_covariates_halve_the_papers_error():
    logs = np.random.default_rng(0).normal(size=(2000, 4))
    mean, X = logs[:, 0] + np.tanh(logs[:, 1]), np.exp(1.5 * logs)
    assert held_out_error(mean, X, 1000) < held_out_error(mean, X, 1000, bandwidth="paper") / 2


def test_a_function_of_distance_alone_gets_one_common_bandwidth():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 4))
    model = gkrls().fit(X, 3 * np.exp(-np.sum(X**2, axis=1) / 4) + 0.5 * rng.normal(size=600))
    assert model.bandwidth_.nunique() == 1


def test_a_factor_has_one_bandwidth_and_it_is_small_when_the_factor_interacts():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=900), **{name: rng.choice(list("abcd"), 900) for name in "gh"}}
    )
    y = np.sin(2 * frame.x) * frame.g.map({"a": -2, "b": 1, "c": 0, "d": 2}) + 0.5 * rng.normal(size=900)
    bandwidths = gkrls().fit(frame, y).bandwidth_
    assert list(bandwidths.index) == ["x", "g", "h"]
    assert bandwidths["g"] < bandwidths["h"] / 10


def test_the_sketch_grows_for_a_rough_surface():
    X = np.random.default_rng(0).uniform(-3, 3, size=(4000, 2))
    mean = np.sin(4 * X[:, 0]) * np.cos(4 * X[:, 1])
    assert held_out_error(mean, X, 3000, 0.2) < held_out_error(mean, X, 3000, 0.2, sketch_size=60) / 3


def test_each_of_two_kernels_is_learned_beside_fixed_and_random_effects():
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(1500, 6)), rng.integers(60, size=1500)
    frame = pd.DataFrame(X, columns=list("abcuvw")).assign(g=group, d=X[:, 0] ** 2 + rng.normal(size=1500))
    frame["y"] = (
        frame.d + signal(X) + X[:, 3] * X[:, 4] + rng.normal(size=60)[group] + rng.normal(size=1500) / 2
    )
    model = gkrls("y ~ d + re(g) + kernel(a, b, c) + kernel(u, v, w)").fit(frame)
    assert [each.idxmax() for each in model.bandwidth_.values()] == ["c", "w"]
    slope = model.tidy().set_index("term").loc["d"]
    assert abs(slope.estimate - 1) < 3 * slope.std_error < 0.06


def test_an_irrelevant_covariates_interval_is_about_as_wide_as_least_squares_gives():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 8))
    effects = gkrls().fit(X, X[:, 0] + rng.normal(size=1000)).marginal_effects()
    assert_allclose(effects.std_error, 1 / np.sqrt(1000), rtol=0.15)


def test_intervals_stay_that_wide_when_the_whole_kernel_is_shrunk_away():
    X = np.random.default_rng(0).normal(size=(500, 5))
    model = gkrls(penalty=1e7).fit(X, np.random.default_rng(1).normal(size=500))
    assert_allclose(model.marginal_effects(vcov="bayes").std_error, 1 / np.sqrt(500), rtol=0.15)
