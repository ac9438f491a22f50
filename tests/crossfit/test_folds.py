import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gkrls_causal import InputError, dml_plr, make_folds
from tests.studies import COVARIATES, linear


def spread(counts):
    return np.ptp(np.asarray(counts), axis=-1).max()


@pytest.mark.parametrize("n", [13, 1000, 70_001])
def test_folds_are_even_overall_and_within_each_stratum(n):
    strata = np.random.default_rng(0).choice(["x", "y", "z"], n, p=[0.7, 0.2, 0.1])
    folds = make_folds(n, strata=strata)
    assert spread(np.bincount(folds)) <= 1
    assert spread(pd.crosstab(strata, folds)) <= 1


def test_folds_repeat_with_the_seed_and_are_independent_across_seeds():
    assert_array_equal(make_folds(50_000), make_folds(50_000))
    assert abs(np.mean(make_folds(50_000) == make_folds(50_000, random_state=1)) - 0.2) < 0.02
    assert abs(np.mean(np.diff(make_folds(50_000)) == 0) - 0.2) < 0.02


def test_clusters_stay_whole_and_treated_clusters_are_spread(frame):
    treated = frame.village < 5
    folds = make_folds(len(frame), cluster=frame.village, strata=treated)
    assert (pd.Series(folds).groupby(frame.village).nunique() == 1).all()
    assert frame.village.groupby(folds).nunique().tolist() == [6] * 5
    assert set(folds[treated]) == set(range(5))


def test_two_way_folds_are_a_grid_of_whole_clusters(frame):
    first, second = np.divmod(make_folds(len(frame), n_folds=3, cluster=(frame.village, frame.year)), 3)
    assert frame.village.groupby(first).nunique().tolist() == [10] * 3
    assert frame.year.groupby(second).nunique().tolist() == [8] * 3


def test_heavy_rows_are_spread_and_weightless_rows_are_absent():
    weight = np.r_[np.full(5, 100.0), np.ones(95), np.zeros(7)]
    folds = make_folds(107, sample_weight=weight)
    assert set(folds[:5]) == set(range(5))
    assert_array_equal(folds, np.r_[make_folds(100, sample_weight=weight[:100]), np.full(7, -1)])


def test_renaming_strata_and_clusters_changes_no_fold(frame):
    renamed = {"strata": 1 - frame.d, "cluster": "v" + frame.village.astype(str)}
    assert_array_equal(make_folds(600, strata=frame.d, cluster=frame.village), make_folds(600, **renamed))
    assert_array_equal(make_folds(600, strata=frame.d), make_folds(600, strata=1 - frame.d))


def test_a_causal_call_stratifies_on_the_treatment_unless_given_strata(frame):
    for strata in (None, "region"):
        result = dml_plr("y", "d", COVARIATES, data=frame, strata=strata, random_state=3, **linear())
        assert_array_equal(result.folds, make_folds(600, strata=frame[strata or "d"], random_state=3))


def test_a_results_folds_reproduce_its_repeats(frame):
    first = dml_plr("y", "d", COVARIATES, data=frame, n_repeats=3, **linear())
    again = dml_plr("y", "d", COVARIATES, data=frame, folds=first.folds, **linear())
    pd.testing.assert_frame_equal(first.repeats(), again.repeats())
    assert first.repeats().estimate.nunique() == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": np.zeros(600, int)}, "single label"),
        ({"folds": np.linspace(0, 1, 600)}, "whole number"),
        ({"folds": np.arange(599) % 5}, "599 rows"),
        ({"folds": np.arange(600) % 5, "cluster": "village"}, "splits .* clusters"),
        ({"folds": np.arange(600) % 5, "n_repeats": 2}, "one column of folds for each"),
        ({"folds": "d"}, "trained on 0 rows"),
        ({"n_folds": 1}, "n_folds"),
        ({"cluster": ["village", "year", "region"]}, "one-way or two-way"),
        ({"split_clusters": True}, "needs cluster"),
    ],
)
def test_unusable_folds_are_refused(frame, options, message):
    with pytest.raises(InputError, match=message):
        dml_plr("y", "d", COVARIATES, data=frame, **linear(**options))
