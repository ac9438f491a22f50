"""Outcomes that a small imbalance would bias, and covariates whose tails would collapse the kernel."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri

from benchmarks.balancing import kang_schafer
from gkrls_causal import kbal_panel, kbal_survey, kbal_weights
from tests.findings import codes, finding
from tests.kbal.dense import confounded, gap, kernel, norm, scaled

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")]


def one_confounder(seed):
    """The effect is 1."""
    r = np.random.default_rng(seed)
    X = r.normal(size=(600, 3))
    d = r.binomial(1, expit(X[:, 0]))
    return X, d, d + X[:, 0] + np.sin(X[:, 1]) + r.normal(size=600)


def test_the_default_effect_is_nearly_unbiased_on_kang_and_schafers_design():
    studies = (kang_schafer(np.random.default_rng(seed)) for seed in range(6))
    found = [kbal_weights(X, d, estimand="ate").effect(y).estimate for y, d, X, _ in studies]
    assert abs(np.mean(found)) < 1.5


def test_the_default_mean_is_nearly_unbiased_when_that_design_is_a_survey():
    errors = []
    for seed in range(8):
        X = kang_schafer(np.random.default_rng(seed)).X
        r = np.random.default_rng(seed)
        a, b, c, e = r.normal(size=(4, 500))
        seen = r.random(500) < expit(-a + 0.5 * b - 0.25 * c - 0.1 * e)
        y = 210 + 27.4 * a + 13.7 * (b + c + e) + r.normal(size=500)
        weights = kbal_survey(X.assign(y=y)[seen], X)
        errors.append(weights.mean("y", population_known=True).estimate - y.mean())
    assert abs(np.mean(errors)) < 1


def test_a_code_of_9999_in_the_confounder_does_not_ruin_the_effect():
    X, d, y = one_confounder(0)
    X[:3, 0] = 9999
    assert abs(kbal_weights(X, d, as_is=0).effect(y).estimate - 1) < 0.4


def test_a_lognormal_confounder_is_balanced():
    found = []
    for X, d, y in map(one_confounder, range(6)):
        X[:, 0] = np.exp(2 * X[:, 0])
        found.append(kbal_weights(X, d).effect(y).estimate)
    assert abs(np.mean(found) - 1) < 0.18


def test_a_code_of_9999_does_not_ruin_a_panel():
    r = np.random.default_rng(0)
    u, p, x = np.repeat(np.arange(200), 6), np.tile(np.arange(6), 200), r.normal(size=200)
    d = r.binomial(1, expit(x))[u] * (p >= 3)
    y = d + x[u] * (p >= 3) + r.normal(size=1200)
    x[:2] = 9999
    t = pd.DataFrame({"u": u, "p": p, "d": d, "x": x[u], "y": y})
    assert abs(kbal_panel("y", "d", ["x"], unit="u", time="p", data=t, as_is="x").estimate - 1) < 0.4


@pytest.mark.parametrize("scaling", ["auto", "paper"])
def test_only_the_kernel_sees_a_tail_drawn_in(scaling):
    X, treat, _ = confounded(0)
    X["a"] = np.exp(2.5 * X.a)
    weights = kbal_weights(X, treat, exact=["a"], scaling=scaling, dims=5)
    seen = X.assign(a=ndtri((X.a.rank() - 0.5) / 300)) if scaling == "auto" else X
    bound = norm(kernel(scaled(seen), weights.bandwidth), gap(weights, treat))
    assert (weights.bias_bound, weights.balance().kernel_imbalance["after"]) == pytest.approx((bound, bound))
    assert gap(weights, treat) @ X.a == pytest.approx(0, abs=1e-6 * X.a.std())
    assert ("tails_drawn_in" in codes(weights)) == (scaling == "auto")


def test_weights_that_match_every_cell_get_no_correction():
    rng = np.random.default_rng(0)
    cell = rng.integers(4, size=300)
    treat, y = rng.binomial(1, 0.2 + 0.15 * cell), cell**2 + rng.normal(size=300)
    means = pd.Series(y).groupby([treat, cell]).mean()
    effect = kbal_weights(cell, treat, categorical=True).effect(y)
    assert effect.estimate == pytest.approx((means[1] - means[0])[cell[treat == 1]].mean(), abs=1e-6)
    assert finding(effect, "imbalance_allowance").values["sd"] < 1e-6


def test_every_variance_is_of_the_same_adjusted_estimate():
    X, treat, y = confounded(1)
    weights, cluster = kbal_weights(X, treat, dims=2, sketch_size=30), np.arange(300) // 5
    plain = weights.effect(y, adjust=False)
    first, *others = (weights.effect(y, cluster=cluster, vcov=x) for x in ("estimated", "fixed", "bootstrap"))
    assert first.estimate == pytest.approx(plain.estimate + finding(first, "adjusted").values["correction"])
    assert list(first.nuisance) == ["weight", "outcome_control"]
    for other in others:
        assert other.estimate == first.estimate
        assert other.std_error == pytest.approx(first.std_error, rel=0.2)


def test_the_interval_widens_where_the_treated_have_no_controls():
    rng, treat = np.random.default_rng(0), np.repeat([0, 1], 200)
    x = rng.uniform(size=400) + 0.7 * treat
    y = 6 * np.maximum(x - 1, 0) ** 2 + rng.normal(size=400)
    weights = kbal_weights(x, treat, objective="bias_bound")
    effect = weights.effect(y)
    assert effect.std_error > 1.3 * weights.effect(y, vcov="sandwich").std_error
    assert effect.conf_int()[0] < 0 < effect.conf_int()[1]
