"""Tuning under clusters and sampling weights, against dense formulas and known truths."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import approx_fprime
from scipy.special import expit

from gkrls_causal import dml_plr, gkrls
from gkrls_causal.compute.rows import ROW, WEIGHT, MemoryRows, Role
from gkrls_causal.engine.bandwidths.dependence import Dependence
from gkrls_causal.engine.bandwidths.evidence import Evidence, Response, Sample
from gkrls_causal.inputs.wild import tame_ranges

FIRST, SECOND = Role("first"), Role("second")


def design(weighted, ways):
    rng = np.random.default_rng(0)
    weight = rng.lognormal(0, 0.5 * weighted, 120)
    block = {WEIGHT: weight / weight.mean(), FIRST: rng.integers(8, size=120), SECOND: np.arange(120) % 12}
    return block, Dependence.of(block, ways, 120), np.array([1.0, 0.6, 0.3])[: 1 + len(ways)]


@pytest.mark.parametrize("ways", [[FIRST], [FIRST, SECOND]])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_evidence_of_each_stratum_has_the_gradient_of_its_loss(weighted, ways):
    (block, dependence, noise), rng = design(weighted, ways), np.random.default_rng(1)
    x, side = rng.normal(size=(2, 120, 2))
    sample, y = Sample(x, np.arange(2), side, np.arange(2), np.ones((120, 1))), np.sin(x[:, 0]) + side[:, 1]
    theta = np.array([-0.5, -1.0, 0.2, -1.0, -0.3])
    for stratum, _ in dependence.strata(noise):
        response = Response(sample, y, block[WEIGHT], noise.sum(), stratum=stratum)
        numeric = approx_fprime(theta, lambda t, r=response: Evidence(sample, r, np.arange(10), t).loss, 1e-6)
        assert_allclose(Evidence(sample, response, np.arange(10), theta).derivatives()[0], numeric, atol=1e-3)


def test_strata_whiten_the_noise_of_a_random_intercept():
    block, dependence, noise = design(False, [FIRST])
    covariance = noise[0] * np.eye(120) + noise[1] * (block[FIRST][:, None] == block[FIRST])
    maps = np.hstack([stratum(np.eye(120)) for stratum, _ in dependence.strata(noise)])
    within = np.eye(120) - (same := block[FIRST][:, None] == block[FIRST]) / same.sum(axis=0)
    assert_allclose(maps.T @ covariance @ maps, noise.sum() * block_diag(within, np.eye(8)), atol=1e-10)


@pytest.mark.parametrize("ways", [[], [FIRST], [FIRST, SECOND]])
def test_a_design_effect_is_the_variance_of_the_score_over_the_information(ways):
    block, dependence, noise = design(True, ways)
    w, columns = block[WEIGHT], np.random.default_rng(1).normal(size=(120, 3))
    columns[:, 0] = np.sin(block[FIRST])
    covariance = noise[0] * np.eye(120) + sum(
        x * (block[k][:, None] == block[k]) for x, k in zip(noise[1:], ways, strict=True)
    )
    scores = columns * w[:, None]
    expected = np.diag(scores.T @ covariance @ scores) / (w @ columns**2) / noise.sum()
    assert_allclose(dependence.design_effects(columns, w, noise), expected)


def test_a_covariate_that_confounds_between_clusters_but_not_within_is_still_adjusted_for():
    """A random intercept would give it the within slope, which is zero, and leave a bias of 1."""
    rng, cluster = np.random.default_rng(0), np.arange(1000) % 100
    level, shock, push = rng.normal(size=(3, 100))[:, cluster]
    d = level + push
    y = d + 2 * level + shock + 0.05 * rng.normal(size=1000)
    result = dml_plr(y, d, level + 0.1 * rng.normal(size=1000), cluster=cluster)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.45


def test_large_clusters_do_not_smooth_away_what_varies_within_them():
    rng, cluster = np.random.default_rng(0), np.arange(3000) % 20
    x, shock = rng.normal(size=3000), rng.normal(size=20)[cluster]
    d = rng.random(3000) < expit(2 * np.sin(3 * x) + shock)
    found = dml_plr(d + shock + rng.normal(size=3000), d, x, cluster=cluster).nuisance.treatment
    assert np.corrcoef(found, np.sin(3 * x))[0, 1] > 0.95


def test_weights_that_depend_on_the_outcome_set_the_target():
    rng = np.random.default_rng(0)
    x = rng.normal(size=6000)
    y = x + rng.normal(size=6000)
    chance = np.where(y > 0, 0.8, 0.1)
    kept = rng.random(6000) < chance
    model = gkrls().fit(x[kept], y[kept], sample_weight=1 / chance[kept])
    assert_allclose(model.predict(np.array([-1.0, 0.0, 1.0])), [-1, 0, 1], atol=0.12)


@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize(
    ("draw", "wild"),
    [
        (lambda rng, n: rng.normal(size=n), [400.0, -250.0]),
        (lambda rng, n: rng.integers(20, 70, n), [-99.0] * 30),
        (lambda rng, n: rng.integers(2, size=n), [9.0] * 3),
        (lambda rng, n: rng.integers(21, size=n), [98.0, 99.0]),
        (lambda rng, n: rng.lognormal(0, 2, n), []),
        (lambda rng, n: rng.standard_t(3, n), []),
        (lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.1), []),
        (lambda rng, n: np.arange(n) == 0, []),
    ],
)
def test_codes_and_slips_are_wild_and_long_tails_are_not(draw, wild, n):
    tame = draw(np.random.default_rng(0), n) * 1.0
    x = np.append(tame, wild)
    found = tame_ranges(MemoryRows({ROW: np.arange(len(x)), "x": x}), [lambda block: block["x"]])
    assert_allclose(found[0], [x.min(), tame.min(), tame.max(), x.max()])


def test_the_search_for_wild_values_gathers_no_more_of_them_as_the_rows_grow():
    gathered = []

    class Watched(MemoryRows):
        def sum(self, summarise):
            total = super().sum(summarise)
            gathered.append(len(pickle.dumps(total)))
            return total

    for n in (1_000_000, 5_000_000):
        tame = np.random.default_rng(0).normal(size=n)
        x = np.append(tame, 400)
        found = tame_ranges(Watched({ROW: np.arange(n + 1), "x": x}), [lambda block: block["x"]])
        assert_allclose(found[0], [tame.min(), tame.min(), tame.max(), 400])
    assert gathered[1] < 2 * gathered[0]
