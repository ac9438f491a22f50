"""Covariates that repeat the treatment, the outcome or each other."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from gkrls_causal import (
    DataWarning,
    InputError,
    dml_ate,
    dml_plr,
    dml_survival,
    dose_response,
    gkrls,
    kbal_weights,
    rlearner,
)

LINEAR = gkrls("age + income")
CALLS = {
    "plr": lambda x, **more: dml_plr("y", "d", others(x), data=x, learner=LINEAR, n_folds=2, **more),
    "ate": lambda x, **more: dml_ate("y", "d", others(x), data=x, learner=LINEAR, n_folds=2, **more),
    "rlearner": lambda x: rlearner(
        "y", "d", others(x), data=x, learner=LINEAR, effect_learner=LINEAR, n_folds=2
    ),
    "kbal": lambda x: kbal_weights(x.drop(columns=["y", "d"]), x.d, dims=2).effect(x.y),
    "dask": lambda x: dml_plr("y", "d", others(x), data=dd.from_pandas(x, 3), learner=LINEAR, n_folds=2),
}


def others(frame):
    return [name for name in frame.columns if name not in ("y", "d")]


def study(n=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.uniform(20, 70, n), "income": rng.normal(50, 12, n)})
    frame["d"] = rng.integers(2, size=n)
    return frame.assign(y=20 + 2 * frame.d + frame.age / 10 + rng.normal(size=n))


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda x: np.where(x.d, "t", "c"), "under other labels"),
        (lambda x: x.d == 1, "itself"),
        (lambda x: 2 - x.d, "in other units"),
        (lambda x: x.y, "y itself"),
        (lambda x: (32 - 1.8 * x.y).astype(np.float32), "y in other units"),
    ],
    ids=["labels", "bool", "reversed", "outcome", "rescaled"],
)
def test_the_treatment_or_outcome_among_the_covariates_is_an_error(call, column, message):
    with pytest.raises(InputError, match=f"Column 'extra' of X is .*{message}"):
        CALLS[call](study().assign(extra=column))


def test_arms_doses_and_columns_with_gaps_are_covered():
    frame = study()
    arms = frame.assign(d=np.arange(400) % 3, extra=lambda x: x.d.map({0: "u", 1: "w", 2: "v"}))
    with pytest.raises(InputError, match="'extra' of X is d under other labels"):
        CALLS["ate"](arms)
    with pytest.raises(InputError, match="'extra' of X is d in other units"):
        dose_response(
            "y", "d", ["age", "extra"], data=frame.assign(d=frame.y % 1, extra=1000 * (frame.y % 1))
        )
    with pytest.raises(InputError, match="'extra' of X is d itself"):
        CALLS["plr"](frame.assign(extra=frame.d.where(frame.age < 60)), missing="impute")


def test_a_transform_of_the_outcome_is_refused_unless_it_is_meant():
    frame = study().assign(log_y=lambda x: np.log(x.y))
    with pytest.raises(InputError, match=r"'log_y' of X determines y.*as_is=\['log_y'\]"):
        CALLS["plr"](frame)
    with warnings.catch_warnings(action="ignore"):
        assert CALLS["plr"](frame, as_is="log_y").n_obs == len(frame)


@pytest.mark.parametrize("call", ["plr", "ate", "dask"])
def test_constant_copied_and_collinear_covariates_are_named(call):
    frame = study().assign(
        one=1.0,
        months=lambda x: 12 * x.age,
        total=lambda x: x.age + x.income,
        old=lambda x: x.age > 60,
        band=lambda x: np.where(x.old, "old", "young"),
    )
    with pytest.warns(DataWarning, match="redundant") as caught:
        found = CALLS[call](frame)
    [message] = [str(each.message) for each in caught]
    assert (
        "'one' is constant; 'months' is a copy of 'age'; 'total' is collinear with 'age', 'income'" in message
    )
    assert "'band' is a copy of 'old'" in message
    assert found.estimate == pytest.approx(CALLS[call](study()).estimate)


def test_columns_that_only_look_alike_raise_nothing():
    frame, row = study(30_000), np.arange(30_000)
    frame = frame.assign(
        site=pd.Categorical(row % 40),
        site_size=np.sqrt(row % 40),
        squared=frame.age**2,
        rare=row == 7,
        rarer=row == 9,
        nearly_d=np.where(row == 11, 1 - frame.d, frame.d),
        before=frame.y + np.sin(row) / 100,
    )
    with warnings.catch_warnings(action="error"):
        assert CALLS["plr"](frame).estimate == pytest.approx(2, abs=0.05)
        assert np.isfinite(CALLS["plr"](frame.assign(d=np.sin(row % 40))).estimate)


@pytest.mark.filterwarnings("error")
def test_two_numbers_that_describe_the_declared_clusters_are_no_leak():
    rng, site = np.random.default_rng(0), np.arange(200) % 20
    a, d = rng.normal(size=(2, 20))[:, site]
    X, y = np.column_stack([a, rng.normal(size=200)]), d + rng.normal(size=200)
    assert dml_plr(y, d, X, cluster=site, learner=LinearRegression()).warnings == ()


@pytest.mark.parametrize("role", ["d", "y"])
def test_gaps_that_give_the_treatment_or_the_outcome_away_are_refused(role):
    frame = study().assign(y=lambda x: (x.y - 25).clip(0))
    # Three stray gaps do not hide it.
    frame["later"] = np.sin(frame.age).where((frame[role] > 0) & (frame.index > 2))
    with pytest.raises(InputError, match=f"'later' of X is missing gives away {role}"):
        dml_plr("y", "d", others(frame), data=frame, missing="impute", learner=LinearRegression())


def test_a_cause_of_death_gives_the_event_away():
    rng = np.random.default_rng(0)
    frame = study(200).assign(died=rng.integers(2, size=200))
    frame["cause"] = pd.Series(rng.choice(["heart", "lung"], 200)).where(frame.died == 1)
    with pytest.raises(InputError, match="'cause' of X is missing gives away event"):
        dml_survival("y", "died", "d", ["age", "cause"], data=frame, horizon=25, missing="impute", n_folds=2)


@pytest.mark.filterwarnings("error")
def test_gaps_that_are_only_commoner_in_one_arm_are_no_leak():
    frame = study()
    frame["income"] = frame.income.mask(np.random.default_rng(1).random(400) < 0.1 + 0.4 * frame.d)
    assert (
        dml_ate("y", "d", others(frame), data=frame, missing="impute", learner=LinearRegression()).warnings
        == ()
    )
