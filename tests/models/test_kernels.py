"""Sketches, bandwidth rules and solvers, against exact kernels and dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import load_iris

from gkrls_causal import InputError, SizeError, gkrls
from gkrls_causal.engine.solvers import irls
from tests.findings import codes, warns

COLUMNS = ["x1", "x2", "x3"]


@pytest.mark.parametrize("sketch", ["subsample", "gaussian", "bernoulli", "kmeans", "pivoted"])
@pytest.mark.parametrize("bandwidth", ["paper", "auto"])
def test_a_generous_sketch_of_any_kind_is_close_to_the_exact_kernel(sketch, bandwidth, train):
    X = train[["x1", "x2"]]
    exact = gkrls(bandwidth=bandwidth, sketch="none").fit(X, train.y).marginal_effects(vcov="bayes")
    sketched = (
        gkrls(bandwidth=bandwidth, sketch=sketch, sketch_multiplier=15)
        .fit(X, train.y)
        .marginal_effects(vcov="bayes")
    )
    assert np.all(np.abs(sketched.estimate - exact.estimate) < 0.05 * exact.std_error)


def test_a_vector_of_bandwidths_gives_the_dense_solution(train):
    X, bandwidths = train[COLUMNS].head(80), np.array([1.0, 4.0, 9.0])
    z = (X / X.std()).to_numpy() / np.sqrt(bandwidths)
    kernel = np.exp(-cdist(z, z, "sqeuclidean"))
    system = np.block([[kernel + 0.3 * np.eye(80), np.ones((80, 1))], [np.ones(80), 0]])
    *alpha, intercept = np.linalg.solve(system, np.append(train.y[:80], 0))
    model = gkrls(bandwidth=bandwidths, standardize="scaled", sketch="none", penalty=0.3).fit(X, train.y[:80])
    assert_allclose(model.predict(X), intercept + kernel @ alpha, atol=1e-6)


def test_the_geomean_and_paper_rules_use_the_rank(train):
    X = train[COLUMNS]
    median = np.median(pdist(X, "mahalanobis") ** 2)
    assert gkrls(bandwidth="geomean").fit(X, train.y).bandwidth_ == pytest.approx(np.sqrt(3 * median))
    with warns("collinear_in_kernel"):
        deficient = gkrls(bandwidth="paper").fit(X.assign(both=1e6 * (X.x1 - X.x2)), train.y)
    assert deficient.bandwidth_ == 3
    assert_allclose(deficient.predict(), gkrls(bandwidth="paper").fit(X, train.y).predict(), atol=1e-7)


@pytest.mark.parametrize(("n", "size"), [(27, 15), (28, 20), (1000, 50), (1001, 55)])
def test_the_papers_sketch_has_five_times_the_cube_root_rounded_up(n, size):
    X = np.random.default_rng(0).normal(size=(n, 2))
    assert len(gkrls(bandwidth="paper").fit(X, X[:, 0]).landmarks_) == size


def test_a_fits_landmarks_can_be_given_back_as_coordinates(train):
    first = gkrls(bandwidth="paper", random_state=5).fit(train[COLUMNS], train.y)
    again = gkrls(bandwidth="paper", landmarks=first.landmarks_).fit(train[COLUMNS], train.y)
    assert_allclose(again.predict(), first.predict())


def test_gcv_with_two_penalties_minimises_the_gcv_score(train):
    def score(**options):
        model = gkrls("y ~ re(county) + kernel(x1, x2)", bandwidth="paper", **options).fit(train)
        return np.sum((train.y - model.predict()) ** 2) / (500 - model.edf_) ** 2 * 500

    grid = np.geomspace(0.01, 1000, 8)
    assert score(method="gcv") <= min(score(penalty=[first, second]) for first in grid for second in grid)


def test_gcv_for_counts_is_near_the_best_aic(train):
    def aic(**options):
        model = gkrls("y_count ~ kernel(x1, x2)", family="poisson", bandwidth="paper", **options).fit(train)
        return 2 * np.sum(model.predict() - train.y_count * np.log(model.predict())) + 2 * model.edf_

    assert aic(method="gcv") < min(aic(penalty=penalty) for penalty in np.geomspace(0.1, 100, 15)) + 0.1


def test_sketch_stability_is_the_spread_of_refits_and_falls_with_the_sketch_size(train):
    small, large = (
        gkrls("y ~ kernel(x1, x2, x3)", bandwidth="paper", sketch_size=size)
        .fit(train)
        .sketch_stability(n_sketches=6)
        for size in (15, 200)
    )
    assert_allclose(small.table.ratio, small.draws.std(axis=0, ddof=1) / small.table.std_error)
    assert large.table.ratio.max() < small.table.ratio.min() / 10
    added = np.sqrt(1 + large.table.ratio.max() ** 2) - 1
    assert large.notes == (f"The sketch adds at most {added:.1%} to a standard error.",)
    assert large.warnings == ()


@pytest.mark.parametrize("bandwidth", ["auto", "paper"])
def test_an_outcome_without_noise_is_reproduced_to_one_percent(bandwidth):
    X = np.random.default_rng(0).uniform(size=(600, 2))
    y = np.sin(3 * X[:, 0]) * X[:, 1]
    assert (
        np.std(gkrls(bandwidth=bandwidth).fit(X[:400], y[:400]).predict(X[400:]) - y[400:]) < np.std(y) / 100
    )


def test_nearly_separated_classes_converge_to_sane_probabilities():
    X, y = load_iris(return_X_y=True)
    model = gkrls(family="multinomial").fit(X, y)
    assert model.converged_
    assert np.all(model.predict_proba(X)[np.arange(150), y] > 0.05)


def test_a_fit_that_runs_out_of_steps_says_so(train, monkeypatch):
    monkeypatch.setattr(irls, "_PERFORMANCE_STEPS", 1)
    monkeypatch.setattr(irls, "_MOST_STEPS", 1)
    with warns("not_converged"):
        model = gkrls("y_count ~ kernel(x1, x2)", family="poisson", bandwidth="paper").fit(train)
    assert not model.converged_
    assert "not_converged" in codes(model.coefficients(), "caveat")


@pytest.mark.parametrize("sketch", ["none", "gaussian"])
def test_an_n_by_n_sketch_of_many_rows_is_refused(sketch):
    X = np.random.default_rng(0).normal(size=(100_000, 2))
    with pytest.raises(SizeError, match=r"GB.*sketch"):
        gkrls(sketch=sketch).fit(X, X[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": "wide"}, "bandwidth must be one of"),
        ({"bandwidth": [1, 2]}, "2 values"),
        ({"bandwidth": 0}, "bandwidth"),
        ({"landmarks": [0, 500]}, "position 500"),
        ({"landmarks": [0.5]}, "whole-number"),
        ({"landmarks": np.ones((4, 2))}, "landmarks"),
        ({"sketch_size": 5, "sketch_multiplier": 2}, "only one"),
        ({"penalty": [1, 2]}, "2 values"),
        ({"penalty": {"nope": 1}}, "'nope'"),
        ({"family": "poisson"}, "negative"),
        ({"family": "gamma"}, "positive"),
        ({"family": "binomial"}, "continuous"),
        ({"link": "logit"}, "link"),
        ({"random_state": -1}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_named(options, message, train):
    with pytest.raises(InputError, match=message):
        gkrls(**options).fit(train[COLUMNS], train.y)


def test_levels_without_events_leave_the_rest_of_a_logit_as_if_their_rows_were_absent(train):
    rare = train.index[train.y_binary == 0][:12]
    frame = train.assign(g="common")
    frame.loc[rare, "g"] = np.repeat(list("uvwx"), 3)
    options = {"family": "binomial", "standardize": "none", "bandwidth": 3, "landmarks": train[COLUMNS][:30]}
    with warns("separated"):
        model = gkrls("y_binary ~ g + kernel(x1, x2, x3)", **options).fit(frame)
    rest = frame.drop(rare)
    expected = gkrls("y_binary ~ kernel(x1, x2, x3)", **options).fit(rest).predict_interval(rest)
    assert_allclose(model.predict_interval(rest), expected, atol=0.02)
