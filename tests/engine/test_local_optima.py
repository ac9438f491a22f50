"""Criteria with a second optimum or a plateau, against dense formulas searched on a grid."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from gkrls_causal import gkrls

GRID = np.exp(np.arange(-8.0, 16))


def criteria(frame, slope):
    """REML and n log GCV of y on x, a random effect by g and random intercepts by t, given the penalties."""
    by_group, by_time = (pd.get_dummies(frame[name]).to_numpy(float) for name in "gt")
    Z = np.column_stack([np.ones(len(frame)), frame.x, by_group * np.c_[slope], by_time])
    gram, target, n, y = Z.T @ Z, Z.T @ frame.y, len(frame), frame.y.to_numpy()

    def at(penalties):
        ridge = np.repeat([0, *penalties], [2, by_group.shape[1], by_time.shape[1]])
        inverse = np.linalg.inv(gram + np.diag(ridge))
        beta = inverse @ target
        penalised = y @ y - beta @ target
        reml = (n - 2) * np.log(penalised) - np.linalg.slogdet(inverse)[1] - np.log(ridge[2:]).sum()
        gcv = n * np.log((penalised - ridge @ beta**2) / (n - np.sum(inverse * gram)) ** 2)
        return {"reml": reml, "gcv": gcv}

    return at


def assert_no_worse_than_the_grid(frame, term, slope, method, with_time):
    model = gkrls(f"y ~ x + {term}" + " + re(t)" * with_time, method=method).fit(frame)
    at, others = criteria(frame, slope), GRID[8::4] if with_time else [1e12]
    ours = at([*model.penalties_, 1e12][:2])[method]
    assert ours < min(at(pair)[method] for pair in product(GRID, others)) + 1e-3


@pytest.mark.parametrize("with_time", [False, True])
@pytest.mark.parametrize("n_small", [205, 420])
def test_reml_finds_random_slopes_that_the_largest_groups_lack(n_small, with_time):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(5 + n_small), [300] * 5 + [2] * n_small)
    frame = pd.DataFrame({"g": g, "t": rng.integers(10, size=len(g))})
    frame["x"] = rng.normal(size=len(g)) * np.where(g < 5, 30, 1)
    slopes = 1 + np.where(g < 5, 0, rng.normal(0, 0.7, 5 + n_small)[g])
    frame["y"] = slopes * frame.x + with_time * rng.normal(size=10)[frame.t] + rng.normal(size=len(g))
    assert_no_worse_than_the_grid(frame, "re(g, slope=x)", frame.x, "reml", with_time)


@pytest.mark.parametrize("with_time", [False, True])
@pytest.mark.parametrize("spread", [2, 4])
def test_gcv_does_not_overshoot_to_no_shrinkage(spread, with_time):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(250), 5)
    frame = pd.DataFrame({"g": g, "t": rng.integers(10, size=len(g)), "x": rng.normal(size=250)[g]})
    effects = rng.normal(0, spread, 250)[g] + with_time * rng.normal(size=10)[frame.t]
    frame["y"] = frame.x + effects + rng.normal(size=len(g))
    assert_no_worse_than_the_grid(frame, "re(g)", np.ones(len(g)), "gcv", with_time)


@pytest.mark.parametrize("seed", range(8))
def test_a_logit_reaches_the_better_of_two_laplace_optima(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(210), [2000] * 10 + [6] * 200)
    frame = pd.DataFrame({"g": g, "x": rng.normal(size=210)[g]})
    effects = np.where(g < 10, 0, rng.normal(size=210)[g])
    frame["y"] = 0.5 * frame.x + effects + rng.logistic(size=len(g)) > 0
    groups = frame.groupby("g").agg(x=("x", "first"), n=("y", "size"), ones=("y", "sum")).to_numpy(float)
    (x, n, ones), Z = groups.T, np.column_stack([np.ones(210), groups[:, 0], np.eye(210)])

    def laplace(penalty):
        ridge, beta = np.repeat([0, penalty], [2, len(x)]), np.zeros(Z.shape[1])
        for _ in range(12):
            p = expit(Z @ beta)
            hessian = (Z.T * n * p * (1 - p)) @ Z + np.diag(ridge)
            beta += np.linalg.solve(hessian, Z.T @ (ones - n * p) - ridge * beta)
        deviance = -2 * np.sum(ones * np.log(p) + (n - ones) * np.log1p(-p))
        return deviance + ridge @ beta**2 + np.linalg.slogdet(hessian)[1] - len(x) * np.log(penalty)

    ours = gkrls("y ~ x + re(g)", family="binomial").fit(frame).penalties_.item()
    assert laplace(ours) < min(map(laplace, GRID[6:])) + 0.01
