"""Means that are balanced before the kernel: as many as are within reach, and those of other columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from gkrls_causal import InputError, kbal_survey, kbal_weights
from tests.findings import finding
from tests.kbal.dense import confounded, gap, kernel, leading_vectors, scaled


@pytest.fixture(scope="module")
def study():
    X, treat, y = confounded(3)
    rng = np.random.default_rng(0)
    return X.assign(treat=treat, y=y, score=X.a**2 + rng.normal(size=300), site=rng.choice([*"uvw"], 300))


@pytest.fixture(scope="module")
def apart():
    """The arms differ too much in the direction that varies least, `e` less `a`."""
    X, treat, _ = confounded(1, p=4)
    return X.assign(e=X.a + 0.2 * treat + 0.03 * np.sin(9 * X.b)), treat


def directions(X):
    return np.linalg.svd(scaled(X), full_matrices=False)[0] * np.sqrt(len(X))


def most_within_reach(columns, treat):
    """By linear programming, over weights that are not negative."""
    columns = np.column_stack([np.ones(len(treat)), columns])
    ours, wanted = columns[treat == 0].T, columns[treat == 1].mean(axis=0)
    solved = [
        linprog(np.zeros(ours.shape[1]), A_eq=ours[:k], b_eq=wanted[:k]).success
        for k in range(2, len(wanted) + 1)
    ]
    return sum(solved)


@pytest.mark.filterwarnings("ignore::gkrls_causal.OverlapWarning")
@pytest.mark.parametrize("kind", ["gaussian", "linear"])
def test_mean_first_balances_the_directions_that_are_within_reach(apart, kind):
    X, treat = apart
    assert most_within_reach(directions(X), treat) == 4
    weights = kbal_weights(X, treat, mean_first=True, kernel=kind)
    left = gap(weights, treat) @ directions(X)
    assert weights.converged
    np.testing.assert_allclose(left[:4], 0, atol=1e-7)
    assert abs(left[4]) > 0.5
    assert finding(weights, "balancing").values["mean_dims" if kind == "gaussian" else "dims"] == 4


def test_mean_first_is_exact_balance_when_that_is_within_reach(study):
    first, exact = (
        kbal_weights([*"abc"], "treat", data=study, **{name: ["a", "c"]}) for name in ("mean_first", "exact")
    )
    np.testing.assert_allclose(first, exact, rtol=1e-5)


def test_constraints_are_balanced_exactly_and_leave_the_kernel_alone(study):
    weights = kbal_weights([*"abc"], "treat", data=study, constraints=["score", "site"], bandwidth=4, dims=5)
    columns = np.column_stack(
        [study.score, pd.get_dummies(study.site), leading_vectors(kernel(scaled(study[[*"abc"]]), 4), 5)]
    )
    np.testing.assert_allclose(gap(weights, study.treat.to_numpy()) @ columns, 0, atol=1e-5)
    # Entropy weights are the only balancing ones whose logarithm is linear in the balanced columns.
    controls = study.treat == 0
    design = np.column_stack([np.ones(300), columns])[controls]
    logs = np.log(weights.weights[controls])
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, logs)[0], logs, atol=1e-4)
    assert finding(weights.effect("y", adjust=False), "balancing").values["exact"] == ["score", "site"]


def test_constraints_may_be_a_matrix_or_names(study):
    plain = study.drop(columns=["y", "site"])
    named = kbal_weights([*"abc"], "treat", data=plain, constraints="score")
    given = kbal_weights(study[[*"abc"]], study.treat, constraints=np.outer(study.score, [1e6, -2]))
    np.testing.assert_allclose(named, given, rtol=1e-5)


def test_a_survey_matches_the_population_on_its_constraints(study):
    population = study[[*"abc", "score", "site"]]
    sample = population[study.treat == 0]
    weights = kbal_survey(sample, population, constraints=["score", "site"])
    assert np.average(sample.score, weights=weights) == pytest.approx(study.score.mean(), abs=1e-7)
    assert np.average(sample.site == "u", weights=weights) == pytest.approx((study.site == "u").mean())
    assert weights.bandwidth == kbal_survey(sample, population, columns=[*"abc"]).bandwidth


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": "absent"}, "absent"),
        ({"constraints": np.ones(300)}, "does not vary"),
        ({"constraints": np.arange(299.0)}, "299"),
        ({"constraints": np.append(np.arange(299.0), np.nan)}, "missing"),
        ({"mean_first": ["score"]}, "not among the covariates"),
        ({"mean_first": ["a"], "kernel": "linear"}, "must be True"),
    ],
)
def test_bad_means_are_refused(study, options, message):
    with pytest.raises(InputError, match=message):
        kbal_weights([*"abc"], "treat", data=study, **options)
