"""Ordinary inputs: the same answer for the same data, and an early error that names the fault."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

from gkrls_causal import DataWarning, GKRLSWarning, InputError, kbal_weights
from tests.findings import codes, finding, warns
from tests.kbal.dense import confounded, gap

X, TREAT, Y = confounded(0, n=150)
X["region"] = np.random.default_rng(0).choice(["north", "south", "west"], 150)
FRAME = X.assign(treat=TREAT, y=Y, village=np.arange(150) // 5)


def answer(X=X, treat=TREAT, y=Y, cluster=None, adjust=False, **options):
    effect = kbal_weights(X, treat, **options).effect(y, cluster=cluster, adjust=adjust)
    return effect.estimate, effect.std_error


@pytest.mark.parametrize(
    "form",
    [
        {"X": X.astype({"region": "string", "a": "Float64"})},
        {"X": X.astype({"region": pd.CategoricalDtype(["west", "north", "south", "unused"])})},
        {"X": X.convert_dtypes(dtype_backend="pyarrow")},
        {"X": pl.from_pandas(X), "treat": pl.Series(TREAT), "y": pl.Series(Y)},
        {"X": X.to_numpy().tolist(), "treat": TREAT.tolist(), "y": Y[:, None]},
        {"treat": TREAT == 1},
        {"treat": pd.array(TREAT == 1, dtype="boolean")},
        {"treat": TREAT + 1.0, "treated": 2},
        {"treat": np.where(TREAT, "drug", "placebo"), "treated": "drug"},
        {"X": list(X), "treat": "treat", "y": "y", "data": FRAME},
        {"X": X.assign(treat=TREAT), "treat": "treat"},
        {"sample_weight": np.full(150, 7.0), "base_weight": np.full(150, 0.1)},
    ],
)
def test_the_form_of_the_data_does_not_matter(form):
    assert answer(**form) == pytest.approx(answer(), rel=1e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), exponent=st.integers(-8, 8))
def test_units_origins_level_names_and_the_order_of_rows_and_columns_do_not_matter(seed, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    order, w = rng.permutation(150), rng.uniform(0.5, 2, 150)
    changed = X.assign(a=(X.a + 1e4) * unit, region=X.region.str[::-1]).iloc[order, rng.permutation(4)]
    village = FRAME.village.to_numpy()
    found = answer(
        changed, TREAT[order], (Y[order] + 1e4) * unit, -village[order], sample_weight=w[order] * unit
    )
    assert np.divide(found, unit) == pytest.approx(answer(cluster=village, sample_weight=w), rel=1e-4)


def test_rows_of_zero_weight_are_as_if_absent():
    keep = np.arange(150) % 6 > 0
    weights = kbal_weights(X, TREAT, sample_weight=keep)
    assert not weights.weights[~keep].any()
    assert answer(y=np.where(keep, Y, np.nan), sample_weight=keep) == pytest.approx(
        answer(X[keep], TREAT[keep], Y[keep])
    )


def test_dropping_missing_values_equals_the_complete_rows_and_is_reported():
    gaps = FRAME.assign(a=X.a.mask(X.index < 4), y=FRAME.y.mask(X.index > 142))
    effect = kbal_weights(list(X), "treat", data=gaps, missing="drop").effect("y", adjust=False)
    assert (effect.estimate, effect.std_error) == pytest.approx(
        answer(list(X), "treat", "y", data=gaps.dropna())
    )
    assert effect.n_obs == 139
    assert "rows_dropped" in codes(effect)
    assert finding(effect, "rows_rebalanced").values == {"n": 7}


def test_imputing_balances_the_median_and_where_it_was_missing():
    gaps = X.assign(a=X.a.mask(X.index % 5 == 0))
    by_hand = gaps.assign(a=gaps.a.fillna(gaps.a.median()), a_missing=gaps.a.isna())
    assert answer(gaps, missing="indicator") == pytest.approx(answer(by_hand))
    paired = kbal_weights(gaps, TREAT, missing="indicator").effect(Y, learner=LinearRegression())
    assert "values_imputed" in codes(paired)


def test_constant_and_collinear_columns_are_named():
    with warns("redundant_columns") as constant:
        assert answer(X.assign(one=1.0)) == pytest.approx(answer(), rel=1e-6)
    with warns("redundant_columns") as collinear:
        assert answer(X.assign(total=X.a + X.b), kernel="linear")[0] == pytest.approx(
            answer(kernel="linear")[0]
        )
    assert (constant[0].values["constant"], collinear[0].values["collinear"]) == (["one"], ["total"])


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@pytest.mark.parametrize(
    "covariates",
    [
        np.random.default_rng(0).normal(size=12),
        np.random.default_rng(0).normal(size=(12, 30)),
        np.random.default_rng(0).integers(2, size=(60, 3)),
        np.repeat(np.random.default_rng(0).normal(size=(5, 2)), 8, axis=0),
        np.ones((20, 2)),
    ],
    ids=["twelve rows", "more columns than rows", "binary", "repeated rows", "constant"],
)
@pytest.mark.parametrize(
    "options", [{}, {"objective": "bias_bound"}, {"kernel": "linear"}, {"estimand": "ate"}]
)
def test_degenerate_covariates_give_a_finite_effect_and_no_worse_balance(covariates, options):
    n = len(covariates)
    weights = kbal_weights(covariates, np.arange(n) % 2, **options)
    effect = weights.effect(np.random.default_rng(1).normal(size=n), adjust=not options)
    assert np.isfinite(effect.conf_int()).all()
    assert np.isfinite(weights.balance().smd_after).all()
    assert weights.bias_bound <= weights.bias_bound_before + 1e-7


def test_one_huge_cluster_leaves_the_target_the_average_over_rows():
    weights, cluster = kbal_weights(X, TREAT), np.maximum(np.arange(150) // 2, 40)
    assert weights.effect(Y, cluster=cluster, adjust=False).estimate == pytest.approx(gap(weights, TREAT) @ Y)


def test_results_pickle_and_ignore_later_changes_to_the_inputs():
    covariates, treat = X[["a", "b"]].to_numpy().copy(), TREAT.astype(float)
    weights = kbal_weights(covariates, treat)
    expected = weights.effect(Y, adjust=False).std_error, *weights.balance().smd_after
    np.testing.assert_array_equal(covariates, X[["a", "b"]])
    covariates[:], treat[:], weights.weights[:] = 0, 0, 0
    loaded = pickle.loads(pickle.dumps(weights))
    assert (loaded.effect(Y, adjust=False).std_error, *loaded.balance().smd_after) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treat": TREAT + 1}, "treat has the values 1, 2.*treated="),
        ({"treat": np.ones(150)}, "treat is 1 in all 150 rows"),
        ({"treat": np.arange(150) % 3}, "treat has 3 values"),
        ({"treat": np.arange(150) < 3}, "Only 3 of the 150 rows.*treated arm"),
        ({"treat": TREAT[:-1]}, "treat has 149 rows but X has 150"),
        ({"treat": FRAME.treat[::-1]}, "indexes of treat and X disagree"),
        ({"X": X.assign(a=np.nan)}, "'a' of X has 150 missing"),
        ({"X": X.assign(treat=TREAT), "treat": FRAME.treat}, "is treat itself"),
        ({"X": ["a", "y"], "data": FRAME, "treat": "treat", "y": "y"}, "'y' of X is y itself"),
        ({"X": dd.from_pandas(FRAME, npartitions=2), "treat": "treat"}, r"\.compute\(\)"),
        ({"y": Y[:-1]}, "y has 149 rows"),
        ({"y": FRAME.y[::-1]}, "indexes of y and X disagree"),
        ({"y": np.r_[np.nan, Y[1:]]}, "y has 1 missing"),
        ({"y": np.r_[np.inf, Y[1:]]}, "y has 1 infinite"),
        ({"y": np.ones(150)}, "y has the same value"),
        ({"y": "income"}, "no column 'income'"),
        ({"y": None}, "y is None"),
        ({"cluster": np.zeros(150)}, "only one cluster"),
        (
            {"cluster": np.where(TREAT, np.arange(150) % 2, 2 + np.arange(150) % 8)},
            "Only 2 of the 10 clusters",
        ),
        ({"sample_weight": np.r_[-1, np.ones(149)]}, "sample_weight has 1 negative"),
        ({"base_weight": np.r_[-1, np.ones(149)]}, "base_weight has 1 negative"),
        ({"base_weight": TREAT}, "positive base_weight and in the control arm"),
        ({"estimand": "overlap"}, "estimand must be one of"),
        ({"scaling": "ranks"}, "scaling must be one of"),
        ({"bandwidth": "auto"}, 'bandwidth must be "maxvar"'),
        ({"bandwidth": 0}, "bandwidth must be a finite number above 0"),
        ({"dims": 151}, "dims is 151, but the basis has only"),
        ({"dims": 3, "max_dims": 5}, "Leave one of the two out"),
        ({"penalty": 1}, "penalty is only used by"),
        ({"exact": ["height"]}, "exact has 'height'"),
        ({"categorical": [9]}, "categorical has 9"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(arguments, message):
    with pytest.raises(InputError, match=message):
        answer(**arguments, adjust=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "hc1"}, "vcov must be one of"),
        ({"adjust": "no"}, "adjust must be"),
        ({"adjust": False, "learner": LinearRegression()}, "fits no model"),
        ({"n_folds": 3}, "need a learner"),
        ({"learner": LinearRegression(), "vcov": "fixed"}, "weighted difference alone"),
        ({"learner": LinearRegression(), "balance_on": "outcome"}, "needs a gkrls learner"),
        ({"vcov": "bootstrap", "cluster": [FRAME.village, np.arange(150) % 25]}, "one kind of cluster"),
    ],
)
def test_options_of_effect_that_conflict_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        kbal_weights(X, TREAT).effect(Y, **options)


def test_a_bandwidth_at_which_no_rows_are_alike_gets_a_warning():
    # K is the identity, so rounding picks its eigenvectors: the first is useless or out of reach.
    with pytest.warns(GKRLSWarning):
        weights = kbal_weights(X, TREAT, bandwidth=1e-6)
    assert {"nothing_balanced", "balance_out_of_reach"} & set(codes(weights))


def test_few_clusters_get_a_warning():
    with pytest.warns(DataWarning, match="only 10 clusters"):
        answer(cluster=np.arange(150) % 10)
