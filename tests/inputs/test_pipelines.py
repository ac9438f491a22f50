"""Other libraries' learners get the columns, weights and settings that they would get from scikit-learn."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, PolynomialFeatures, StandardScaler

from gkrls_causal import InputError, cross_fit, dml_ate, dml_plr, dose_response, kbal_weights, rlearner
from tests.inputs.entry_points import survey

STUDY = survey()
FOLDS = np.arange(len(STUDY)) % 2
NUMBERS = STUDY[["age", "income"]]
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, len(STUDY)) ** 4
TYPED = pd.DataFrame(
    {
        "age": STUDY.age,
        "small": (STUDY.age % 7).astype("Int16"),
        "income": STUDY.income.astype("float32"),
        "female": STUDY.female == 1,
        "region": STUDY.region.astype(pd.CategoricalDtype(["Süd", "West", "East", "North"])),
        "shift": pd.array(np.resize(["day", "night", "both"], len(STUDY)), "string"),
    }
)


def spy(seen):
    """A pipeline that notes the dtypes of what it is given."""
    note = FunctionTransformer(lambda X: seen.append(X.dtypes) or X)
    encode = make_column_transformer((OneHotEncoder(), ["region"]), ("passthrough", ["age"]))
    return make_pipeline(note, encode, Ridge())


@pytest.mark.parametrize(
    "call",
    [
        lambda learner: cross_fit(learner, TYPED, STUDY.y, FOLDS),
        lambda learner: dml_plr(STUDY.y, STUDY.d, TYPED, learner=learner),
        lambda learner: dml_ate(STUDY.y, STUDY.d, TYPED, learner=learner, propensity=0.5),
        lambda learner: rlearner(
            STUDY.y, STUDY.d, TYPED, learner=learner, effect_learner=learner, propensity=0.5
        ),
        lambda learner: dose_response(STUDY.y, WEIGHTS**0.25, TYPED, learner=learner, n_folds=2),
        lambda learner: kbal_weights(TYPED, STUDY.d, dims=2).effect(STUDY.y, learner=learner),
    ],
    ids=["cross_fit", "dml_plr", "dml_ate", "rlearner", "dose_response", "kbal_weights"],
)
def test_columns_reach_a_pipeline_with_the_dtypes_they_came_in(call):
    seen = []
    call(spy(seen))
    assert seen
    for dtypes in seen:
        assert dtypes[TYPED.columns].tolist() == TYPED.dtypes.tolist()
        assert list(dtypes["region"].categories) == ["Süd", "West", "East", "North"]


@pytest.mark.parametrize("table", [TYPED, pl.from_pandas(TYPED)], ids=["pandas", "polars"])
def test_selecting_by_dtype_selects_what_it_does_in_scikit_learn(table):
    steps = make_column_transformer(
        (StandardScaler(), make_column_selector(dtype_include="integer")),
        (OneHotEncoder(), make_column_selector(dtype_include=["bool", "category"])),
    )
    learner = make_pipeline(steps, Ridge(30, solver="svd"))
    expected = cross_val_predict(learner, TYPED, STUDY.y, cv=PredefinedSplit(FOLDS))
    assert_allclose(cross_fit(learner, table, STUDY.y, FOLDS), expected)


def test_a_pipeline_without_an_encoder_keeps_its_whole_numbers_and_a_median_is_not_rounded():
    seen = []
    learner = make_pipeline(FunctionTransformer(lambda X: seen.append(X) or X), Ridge())
    X = pd.DataFrame(
        {
            "age": STUDY.age,
            "half": pd.array(np.resize([1, 1, 2, 2, None, None], 160)[:156].tolist() + [None] * 4, "Int64"),
        }
    )
    cross_fit(learner, X, STUDY.y, FOLDS, missing="impute")
    assert {(str(each.age.dtype), *np.unique(each.half)) for each in seen} == {("int64", 1, 1.5, 2)}


def passing(model):
    return make_pipeline(FunctionTransformer(), model)


@pytest.mark.parametrize(
    "build",
    [
        lambda wrap: StackingRegressor([("a", wrap(Ridge(1e4))), ("b", LinearRegression())], Ridge(), cv=2),
        lambda wrap: StackingRegressor([("a", Ridge(1e4))], final_estimator=wrap(Ridge()), cv=2),
        lambda wrap: VotingRegressor([("a", wrap(wrap(Ridge(1e4)))), ("b", "drop")]),
        lambda wrap: VotingRegressor([("a", GridSearchCV(wrap(Ridge(1e4)), {}, cv=2))]),
        lambda wrap: wrap(VotingRegressor([("a", VotingRegressor([("b", wrap(Ridge(1e4)))]))])),
        lambda wrap: CalibratedClassifierCV(wrap(LogisticRegression(solver="newton-cholesky")), cv=2),
    ],
    ids=["stack", "final", "nested", "search", "deep", "calibrated"],
)
def test_weights_reach_a_pipeline_inside_an_ensemble_as_they_reach_a_bare_model(build):
    bare, piped = build(lambda model: model), build(passing)
    y = STUDY.d if hasattr(bare, "predict_proba") else STUDY.y
    weights = WEIGHTS / np.where(FOLDS, WEIGHTS[FOLDS == 1].mean(), WEIGHTS[FOLDS == 0].mean())
    method = "predict_proba" if hasattr(bare, "predict_proba") else "predict"
    expected = cross_val_predict(
        bare, NUMBERS, y, cv=PredefinedSplit(FOLDS), params={"sample_weight": weights}, method=method
    )
    before = repr(piped)
    found = cross_fit(piped, NUMBERS, y, FOLDS, sample_weight=weights)
    assert_allclose(found, expected.reshape(len(y), -1)[:, -1], rtol=1e-6)
    assert repr(piped) == before


def test_a_member_that_takes_no_weights_is_named():
    stack = StackingRegressor([("near", passing(KNeighborsRegressor()))])
    with pytest.raises(InputError, match=r"KNeighborsRegressor\.fit takes no sample_weight"):
        cross_fit(stack, NUMBERS, STUDY.y, FOLDS, sample_weight=WEIGHTS)


def test_routed_weights_give_the_same_estimate_on_any_number_of_threads():
    with config_context(enable_metadata_routing=True):
        scaler, ridge = (step.set_fit_request(sample_weight=True) for step in (StandardScaler(), Ridge(300)))
        learner = make_pipeline(scaler, PolynomialFeatures(3), ridge)
        one, two = (
            dml_plr(STUDY.y, STUDY.d, NUMBERS, learner=learner, sample_weight=WEIGHTS, n_jobs=jobs)
            for jobs in (1, 2)
        )
    assert one.estimate == two.estimate
