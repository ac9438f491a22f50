"""What `learner=None` does in the causal calls."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from gkrls_causal import dml_ate, dml_plr, gkrls, plots, rlearner
from tests.findings import codes

pytestmark = pytest.mark.filterwarnings("error::gkrls_causal.GKRLSWarning")


def draw(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    d, tau = (rng.random(n) < 0.3 + 0.4 * (X.a > 0)).astype(int), 1 + 2.0 * (X.b > 0.3)
    return 3.0 * (X.a > 0) + d * tau + rng.normal(size=n), d, X, tau


@pytest.fixture(scope="module")
def result():
    return rlearner(*draw()[:3])


def footer(result):
    return " ".join(result.notes)


def test_the_default_is_the_adaptive_learner():
    y, d, X, _ = draw(400)
    default, named = dml_plr(y, d, X), dml_plr(y, d, X, learner=gkrls(adaptive=True))
    assert default.estimate == named.estimate and "shared_tuning" in codes(default)


def test_tuning_is_shared_only_by_a_default_or_paired_learner_with_enough_rows_and_the_findings_say_so():
    y, d, X, _ = draw(200)
    wide = np.random.default_rng(0).normal(size=(200, 14))
    assert "shared_tuning" in codes(dml_plr(y, d, X))
    assert "shared_tuning" in codes(dml_plr(y, d, X, learner=gkrls()))
    for strict in (
        dml_plr(y, d, X, share_tuning=False),
        dml_plr(y, d, X, learner=gkrls(), balancing="propensity"),
        dml_plr(y, d, wide),
    ):
        assert "shared_tuning" not in codes(strict)


@pytest.mark.parametrize("share_tuning", [False, None])
def test_a_folds_outcomes_reach_its_predictions_only_through_shared_tuning(share_tuning):
    y, d, X, _ = draw(600)
    folds = np.arange(600) % 5
    noise = np.random.default_rng(1).normal(size=600) * (folds == 0)
    before, after = (
        dml_ate(each, d, X, folds=folds, propensity=0.5, share_tuning=share_tuning).nuisance
        for each in (y, y + noise)
    )
    moves = (after - before).to_numpy()[folds == 0]
    if share_tuning is None:
        # In-sample fits would follow about a twentieth of that noise.
        assert np.abs(noise[folds == 0] @ moves).max() / (noise @ noise) < 0.02
    else:
        assert_allclose(moves, 0, atol=1e-12)


def test_a_stepped_effect_is_found_and_covered(result):
    *_, new, tau = draw(seed=1)
    table = result.cate_interval(new)
    assert np.median(np.abs(table.estimate - tau)) < 0.15
    assert np.mean((table.conf_low < tau) & (tau < table.conf_high)) > 0.9
    assert_allclose(table.estimate, result.cate(new))
    assert_allclose(result.effect_model.predict(new), result.cate(new))
    assert_allclose(pickle.loads(pickle.dumps(result)).cate(new), result.cate(new))


def test_effects_average_to_about_the_doubly_robust_estimate(result):
    assert abs(result.cate().mean() - result.estimate) <= 0.51 * result.std_error
    assert abs(result.cate(draw()[2]).mean() - result.estimate) < result.std_error


def test_the_blend_has_the_right_marginal_effects_and_relevance(result):
    table = result.marginal_effects().tidy().set_index("term")
    assert np.abs((table.estimate - [0, 0.763, 0, 0]) / table.std_error).max() < 3
    assert result.effect_model.relevance().term[0] == "b"
    assert plots.cate_curve(result, "b").lines


def test_effects_on_a_binary_outcome_are_risk_differences():
    y, d, X, _ = draw(800)
    y = np.random.default_rng(0).random(800) < expit(9 * d * (X.b > 0) - 3)
    found = rlearner(y, d, X)
    for effects in (found.cate(), found.cate(3 * X)):
        assert np.abs(effects).max() <= 1
    assert np.median(np.abs(found.cate() - (X.b > 0))) < 0.1


def test_a_propensity_does_not_learn_groups_within_clusters_by_heart():
    """Classrooms are randomised within schools, and each has its own value of a covariate."""
    rng, room = np.random.default_rng(0), np.repeat(np.arange(160), 12)
    d, experience = rng.integers(2, size=160)[room], rng.integers(25, size=160)[room]
    X = pd.DataFrame(
        {"experience": experience, "size": rng.normal(size=160)[room], "x": rng.normal(size=1920)}
    )
    found = dml_ate(d + X.x + rng.normal(size=1920), d, X, cluster=room // 4)
    assert found.nuisance.propensity.std() < 0.08
    assert found.std_error < 1.3 * 2 / np.sqrt(1920)


def test_threads_and_a_seed_on_the_learner_leave_the_estimator_as_it_is():
    r = np.random.default_rng(0)
    X, d = r.normal(size=(300, 3)), r.integers(2, size=300)
    y = r.binomial(1, 1 / (1 + np.exp(-X[:, 0] - d)))
    one, other = (
        dml_ate(y, d, X, learner=gkrls(adaptive=True, **x)) for x in ({}, {"n_jobs": 1, "random_state": 4})
    )
    assert one.estimate == pytest.approx(other.estimate, abs=1e-9)
