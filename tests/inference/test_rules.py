"""Scores that are not linear, and variance rules that are passed in."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

from gkrls_causal import ConvergenceError, dml_ate
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows
from gkrls_causal.inference.influence import Clustering
from gkrls_causal.inference.scores import NonlinearScore
from gkrls_causal.inference.solution import Solution
from gkrls_causal.inference.variance import solve
from tests.studies import COVARIATES, parametric

PLAIN = Clustering(small_sample="never")


def rows_of(y):
    return MemoryRows({ROW: np.arange(len(y)), WEIGHT: np.ones(len(y)), "y": y})


def test_a_smooth_score_gives_the_robust_error_of_a_poisson_regression():
    y = np.random.default_rng(0).negative_binomial(2, 0.3, 500) * 1.0
    score = NonlinearScore(lambda t, x: x["y"][:, None] - np.exp(t), lambda t, _: -np.exp(t)[None], [-9], [9])
    found = solve(rows_of(y), score.linearised(rows_of(y)), PLAIN)
    expected = sm.GLM(y, np.ones(500), sm.families.Poisson()).fit(cov_type="HC0")
    assert_allclose([found.values[0], found.covariance[0, 0]], [expected.params[0], expected.bse[0] ** 2])


def test_a_score_that_jumps_gives_quantiles_with_their_textbook_covariance():
    y, p = np.random.default_rng(0).normal(size=1001), np.array([0.25, 0.9])
    score = NonlinearScore(
        lambda t, x: p - (x["y"][:, None] <= t), lambda t, _: -norm.pdf(t)[None], [-9, -9], [9, 9]
    )
    found = solve(rows_of(y), score.linearised(rows_of(y)), PLAIN)
    assert_allclose(found.values, np.quantile(y, p, method="inverted_cdf"))
    density = norm.pdf(found.values)
    expected = (np.minimum.outer(p, p) - np.outer(p, p)) / np.outer(density, density) / 1001
    assert_allclose(found.covariance, expected, rtol=0.01)


def test_a_score_without_a_root_is_refused():
    score = NonlinearScore(lambda t, x: x["y"][:, None] - t, lambda *_: -1.0, [5], [9])
    with pytest.raises(ConvergenceError, match="no root"):
        score.linearised(rows_of(np.zeros(10)))


def test_a_rule_that_is_passed_as_vcov_reaches_the_estimate_and_its_analyses(frame):
    def doubled(influence):
        return Solution(influence.estimates, 4 * influence.sandwich(), method="doubled")

    plain, found = (
        dml_ate("y", "d", COVARIATES, data=frame, vcov=x, **parametric()) for x in ("sandwich", doubled)
    )
    for ask in (
        lambda x: x,
        lambda x: x.arm_means(),
        lambda x: x.group_effects(frame.region),
        lambda x: x.effect(subset=frame.a > 0),
    ):
        assert_allclose(ask(found).std_error, 2 * ask(plain).std_error)
