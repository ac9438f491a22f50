"""A warning names the real cause, and a remedy that fits it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from gkrls_causal import InputError, dml_ate, dml_plr, gkrls
from tests.findings import warns

LINEAR = {"learner": LinearRegression(), "treatment_learner": LinearRegression()}
ARMS = LINEAR | {"treatment_learner": LogisticRegression()}


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 4)), columns=["x", "dose", "y", "shock"])
    frame["state"] = [f"s{i % 30}" for i in range(600)]
    return frame.assign(d=rng.integers(2, size=600), shock=frame.groupby("state").shock.transform("first"))


def said(estimator, d, X=("x",), **options) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return " ".join(estimator("y", d, list(X), **options).warnings)


@pytest.mark.parametrize(
    ("size", "expected"), [(10, "d has only 10 rows of arm 1, and in"), (8, "only 8 treated")]
)
def test_a_small_arm_is_not_blamed_on_a_common_outcome(rows, size, expected):
    found = said(dml_ate, "d", data=rows.assign(y=rows.y > 0, d=rows.index < size).astype({"d": int}), **ARMS)
    assert expected in found and "few events" not in found


def test_a_rare_outcome_is_counted_in_each_arm(rows):
    found = said(dml_ate, "d", data=rows.assign(y=rows.index < 6, d=rows.index % 2), **ARMS)
    assert "few events: in 3 of 300 rows with d = 0 and 3 of 300 rows with d = 1, it is 1." in found


@pytest.mark.parametrize(("value", "is_real"), [(4321.0, True), (99.98, False)])
def test_an_outlier_that_may_be_real_is_offered_a_logarithm_and_its_cluster_is_named(rows, value, is_real):
    rows = rows.assign(x=np.exp(rows.x).mask(rows.index.isin([7, 37]), value))
    found = said(dml_plr, "dose", data=rows, cluster="state", **LINEAR)
    assert "in rows 7, 37 (all in the cluster state = 's7')" in found
    assert ("logarithm of the column" in found) == is_real


@pytest.mark.parametrize("cause", ["size", "weights", "treatment"])
def test_a_dominant_cluster_is_named_with_its_cause(rows, cause):
    is_big = rows.state == "s3"
    changes, advice = {
        "size": ({"state": rows.state.mask(rows.index < 400, "s3")}, "inverse of their sizes"),
        "weights": ({"w": np.where(is_big, 60.0, 1.0)}, "sample_weight is the cause"),
        "treatment": ({"dose": rows.dose + 12 * is_big}, "a treatment like its own"),
    }[cause]
    options = {
        "cluster": "state",
        "split_clusters": True,
        "sample_weight": "w" if cause == "weights" else None,
    }
    found = said(dml_plr, "dose", data=rows.assign(**changes), **options, **LINEAR)
    assert "counts most is state = 's3'" in found and advice in found
    assert ("inverse of their sizes" in found) == (cause == "size")


def test_fixed_effects_are_not_taken_for_instruments(rows):
    options = {"X": ["x", "state"], "learner": gkrls("x + C(state)")}
    found = said(dml_plr, "dose", data=rows.assign(dose=rows.dose + 9 * rows.shock), **options)
    assert "fixed effects of 'state'" in found and "instruments" not in found
    assert "instruments" in said(dml_plr, "dose", data=rows.assign(dose=rows.dose + 9 * rows.x), **options)


def test_an_overfitted_propensity_is_told_of_known_ones(rows):
    found = said(dml_ate, "d", data=rows, **LINEAR | {"treatment_learner": KNeighborsClassifier(2)})
    assert "worse than by a constant for 'propensity'" in found and "known chance as propensity=" in found


def test_one_of_a_thing_is_singular(rows):
    with pytest.raises(InputError, match="has 1 treated cluster among 30"):
        dml_ate("y", (rows.state == "s0") * 1, ["x"], data=rows, cluster="state", **ARMS)
    gap = rows.assign(x=rows.x.mask(rows.index == 5))
    with pytest.raises(InputError, match=r"has 1 missing value \(NaN\). Remove that row"):
        dml_plr("y", "dose", ["x"], data=gap, **LINEAR)
    result = dml_plr("y", "dose", ["x"], data=gap, missing="drop", **LINEAR)
    assert "1 row with missing values was dropped." in result.notes
    with warns("thin_groups"):
        result.group_effects(np.where(rows.index < 5, -1, rows.index % 2))


@pytest.mark.parametrize("term", ["pd.qcut(x, 4)", "C(pd.qcut(x, 4))", "kernel(pd.qcut(x, 4))"])
def test_bins_in_a_formula_get_a_remedy_that_works(rows, term):
    X = rows[["x"]]
    with pytest.raises(InputError, match=r"calls pd.qcut\(\).*X.assign\(bins=pd.qcut\(X\['x'\], 4\)\)"):
        gkrls(term).fit(X, rows.y)
    X = X.assign(bins=pd.qcut(X["x"], 4))
    expected = rows.y.groupby(X.bins, observed=True).transform("mean")
    np.testing.assert_allclose(gkrls("bins").fit(X, rows.y).predict(X), expected, atol=1e-8)


@pytest.mark.parametrize(("ordered", "control"), [(True, "none"), (False, "high")])
def test_the_control_is_an_ordered_categorys_first(rows, ordered, control):
    arms = pd.Categorical.from_codes(rows.index % 3, ["none", "low", "high"], ordered)
    result = dml_ate("y", "d", ["x"], data=rows.assign(d=arms), **ARMS)
    assert all(term.endswith(f"vs {control}") for term in result.terms)


def test_gaps_in_the_treatment_need_not_cost_the_rows_that_lack_a_covariate(rows):
    gaps = rows.assign(x=rows.x.mask(rows.index < 200), d=rows.d.mask(rows.index >= 595))
    for missing in ("raise", "impute"):
        with pytest.raises(InputError, match=r"remove those that lack d, and pass missing=.impute"):
            dml_ate("y", "d", ["x", "dose"], data=gaps, missing=missing, **ARMS)
    with pytest.raises(InputError) as caught:
        dml_ate("y", "d", ["x"], data=gaps.assign(y=rows.y.mask(rows.index == 7)), **ARMS)
    assert "missing_outcome" not in str(caught.value)


@pytest.mark.parametrize("words", [("no", "yes"), ("No", "Yes"), ("FALSE", "TRUE")])
def test_yes_is_the_treated_arm(rows, words):
    worded = rows.assign(d=pd.Categorical(np.take(words, rows.d), words[::-1], ordered=True))
    expected = rows.y[rows.d == 1].mean() - rows.y[rows.d == 0].mean()
    assert dml_ate("y", "d", [], data=worded).estimate == pytest.approx(expected)
