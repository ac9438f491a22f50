"""Corners that no peer library covers, against dense formulas and known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from gkrls_causal import InputError, dml_ate, dml_plr, gkrls, terms
from gkrls_causal.analyses.targeting import _rank_weighted
from gkrls_causal.inference.solution import Solution, median_rule


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["a", "b"]).assign(village=np.arange(1500) // 30)
    frame["d"] = (frame.a + rng.logistic(size=1500) > 0).astype(int)
    return frame.assign(
        region=frame.village // 10, y=frame.d + frame.a + np.sin(frame.b) + rng.normal(size=1500)
    )


@pytest.mark.parametrize("estimator", [dml_plr, dml_ate])
@pytest.mark.parametrize(
    "spelling", [{"formula": "offset(a) + kernel(b)"}, {"terms": [terms.offset("a"), terms.kernel("b")]}]
)
def test_the_outcomes_offset_is_an_ordinary_covariate_of_the_treatment(estimator, spelling, frame):
    learner = gkrls(bandwidth="paper", **spelling)
    own = gkrls("a + kernel(b)", bandwidth="paper", family="gaussian" if estimator is dml_plr else "binomial")
    derived, given = (
        estimator("y", "d", ["a", "b"], data=frame, learner=learner, treatment_learner=each)
        for each in (None, own)
    )
    assert derived.estimate == pytest.approx(given.estimate)
    assert abs(derived.estimate - 1) < 3 * derived.std_error


def test_balancing_in_the_outcomes_kernel_also_balances_its_unpenalised_terms(frame):
    learner = gkrls("a + kernel(b)", bandwidth="paper")
    result = dml_ate(
        "y",
        "d",
        ["a", "b"],
        data=frame,
        learner=learner,
        estimand="att",
        balancing="kbal",
        balance_on="outcome",
    )
    controls = frame.d == 0
    gap = frame.a[~controls].mean() - np.average(frame.a[controls], weights=result.nuisance.weight[controls])
    assert abs(gap) < 0.02
    with pytest.raises(InputError, match="irrelevant covariate"):
        result.benchmark("a")


def test_a_groups_interval_rests_on_its_own_clusters(frame):
    options = {"cluster": "village", "learner": LinearRegression(), "vcov": "sandwich"}
    result = dml_plr("y", "d", ["a", "b"], data=frame, **options)
    groups, own = result.group_effects(frame.region), frame.region == 0
    u, v = (result.residuals()[name][own] for name in ("outcome", "treatment"))
    totals = (v * (u - v * (u @ v) / (v @ v))).groupby(frame.village).sum()
    assert groups.std_error[0] == pytest.approx(np.sqrt(totals @ totals * 10 / 9) / (v @ v))
    assert groups.df == 9


def test_the_targeting_curves_errors_match_its_spread_under_a_binary_priority():
    rng, estimates, errors = np.random.default_rng(0), [], []
    for _ in range(600):
        high = (rng.random(1000) < 0.2) * 1.0
        signal = _rank_weighted(
            high, 3 * high + 2 * rng.normal(size=1000), np.ones(1000), np.array([0.3, 0.5])
        )
        estimates.append(signal.mean(axis=0))
        errors.append(signal.std(axis=0) / np.sqrt(1000))
    assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.1)


def test_one_wild_repeat_does_not_make_a_contrast_look_precise():
    ordinary = [Solution(np.array([0.0, 1.0]), np.eye(2) * size) for size in (0.9, 1.0, 1.0, 1.1)]
    pooled = median_rule([*ordinary, Solution(np.array([30.0, 31.0]), np.eye(2))])
    assert np.array([-1, 1]) @ pooled.covariance @ [-1, 1] == pytest.approx(2, rel=0.05)


def test_normalising_is_refused_with_kernel_balancing(frame):
    with pytest.raises(InputError, match="normalize"):
        dml_ate("y", "d", ["a", "b"], data=frame, balancing="kbal", normalize=True)
