"""Shifts of a dose and the average derivative, against known truths and the normal law's own weights."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import InputError, dml_shift, gkrls, load
from tests.findings import codes, finding
from tests.studies import linear


def study(n=600, seed=0, dose=lambda t: t.a + t.luck, effect=np.sin):
    t = pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 4)), columns=["a", "b", "luck", "noise"])
    t["d"] = dose(t)
    return t.assign(y=effect(t.d) + t.a + t.b + 0.5 * t.noise)


def fit(data, X=("a", "b"), **options):
    return dml_shift("y", "d", list(X), data=data, n_folds=2, **options)


def is_near(result, truth, errors=3):
    return (np.abs(result.values - truth) < errors * result.std_error).all()


def test_the_default_finds_a_curved_effect_in_memory_on_dask_and_after_saving(tmp_path):
    t = study(effect=lambda d: d**2 / 2)
    found = fit(t, shift=[0.5, -0.5])
    assert found.terms == ("d + 0.5", "d - 0.5")
    assert is_near(found, 0.125) and not found.warnings
    assert_allclose(fit(dd.from_pandas(t, 2), shift=[0.5, -0.5]).values, found.values, atol=0.005)
    found.save(tmp_path / "shift")
    assert str(load(tmp_path / "shift")) == str(found)


@pytest.mark.parametrize("shift", [None, 0.5])
def test_the_weights_are_those_of_the_density_that_was_never_fitted(shift):
    """The outcome's model is a line, so the weights alone must find the curve."""
    t = study(8000)
    found = fit(t, shift=shift, **linear())
    weight = np.expm1(shift * t.luck - shift**2 / 2) if shift else t.luck
    assert np.mean((found.nuisance.weight - weight) ** 2) < 0.1 * np.mean(weight**2)
    assert is_near(found, np.exp(-1) * (np.sin(shift) if shift else 1))
    x = found.nuisance
    assert_allclose(found.scores(), x.change + x.weight * (t.y - x.outcome))


def test_curves_that_both_models_must_learn_widen_the_interval_and_lines_do_not():
    t = study(300, dose=lambda t: 2 * np.sin(2 * t.a) * t.b + t.luck, effect=lambda d: d)
    t = t.assign(y=t.y + 2 * np.sin(2 * t.a) * t.b)
    curved, straight = (fit(t, **options) for options in ({}, linear()))
    assert is_near(curved, 1, errors=2) and curved.std_error > 1.1 * curved.scores().std() / np.sqrt(300)
    assert straight.std_error == pytest.approx(straight.scores().std() / np.sqrt(300), rel=0.05)


def test_rows_count_alike_however_much_their_dose_varies():
    """Least squares leans towards the rows with b > 0, and gives 1.8."""
    t = (
        study(4000, dose=lambda t: t.luck * np.where(t.b > 0, 3, 1))
        .eval("b = b > 0")
        .eval("y = 2 * b * d + noise")
    )
    assert is_near(fit(t, **linear()), 1)


def test_a_discrete_dose_moves_between_its_own_values():
    t = study(3000, dose=lambda t: 0.1 * np.digitize(t.luck, [-1, 0, 1]), effect=lambda d: (10 * d) ** 2)
    slopes = pd.Series([10, 20, 40, 50])[np.rint(10 * t.d)]
    found = fit(t, **linear())
    assert is_near(found, slopes.mean()) and "discrete_dose" in codes(found)
    assert finding(fit(t, shift=0.1, **linear()), "extrapolated").values["share"] == np.mean(t.d > 0.25)
    with pytest.raises(InputError, match=r"100% of the rows.*about 0.1 apart"):
        fit(t, shift=0.05, **linear())


def test_a_dose_for_each_of_twenty_clusters_is_not_taken_for_discrete():
    cluster = np.arange(600) % 20
    t = study(dose=lambda t: t.luck.to_numpy()[cluster], effect=lambda d: d)
    assert is_near(fit(t, shift=0.1, cluster=cluster, **linear()), 0.1)


def test_a_jump_at_a_heap_is_part_of_a_shift_and_leaves_no_derivative():
    t = study(3000, dose=lambda t: (t.a + t.luck).clip(0), effect=lambda d: d + 2 * (d > 0))
    assert is_near(fit(t, shift=0.5, **linear()), 0.5 + 2 * 0.5)
    with pytest.raises(InputError, match=r"of the rows have d = 0\. .*Pass shift="):
        fit(t, **linear())


@pytest.mark.parametrize("beyond", [0, 1, 2])
def test_the_interval_holds_whether_the_slope_stops_or_doubles_past_the_doses_seen(beyond):
    t = study(3000, dose=lambda t: t.luck.rank(pct=True), effect=lambda d: 20 * d)
    found = fit(t, shift=0.4, **linear())
    low, high = found.conf_int()
    assert low < 20 * (0.4 + (beyond - 1) * 0.4**2 / 2) < high
    assert finding(found, "extrapolated").values["share"] == pytest.approx(0.4, abs=0.01)


def test_a_factor_of_short_levels_is_adjusted_for():
    level = np.arange(600) // 5
    own = np.random.default_rng(1).normal(size=120)[level]
    t = study(dose=lambda t: t.luck + own, effect=lambda d: d + 3 * own).assign(site=[f"s{x}" for x in level])
    assert is_near(fit(t, ["a", "b", "site"], shift=0.5, **linear()), 0.5)


def test_a_formula_gains_the_dose_that_it_omits():
    t = study(effect=lambda d: d)
    named, omitted = (
        fit(t, learner=gkrls(x), treatment_learner=gkrls("a")) for x in ("d + a + b", "y ~ a + b")
    )
    assert omitted.estimate == pytest.approx(named.estimate)


@pytest.mark.parametrize(
    ("shift", "dose", "message"),
    [
        (0, "luck", "changes nothing"),
        (np.nan, "luck", "finite number"),
        ([], "luck", "one amount"),
        ([1, 1], "luck", "different ones"),
        (20, "luck", "nobody had"),
        (1, "luck > 0", "only two values"),
        (0.1, "a + b", "determine d exactly"),
    ],
)
def test_what_the_data_cannot_answer_is_refused(shift, dose, message):
    with pytest.raises(InputError, match=message):
        fit(study(dose=lambda t: t.eval(dose)), shift=shift, **linear())


def test_the_derivative_in_a_skewed_dose_is_that_among_its_crowded_rows():
    t = study(3000, dose=lambda t: np.exp(1.5 * (0.6 * t.a + 0.8 * t.luck)), effect=np.log1p)
    found = fit(t.assign(y=t.y - 0.3 * t.noise))
    assert is_near(found, 0.5) and found.std_error < 0.03
