"""Any scikit-learn learner works, and sees nothing of the rows it predicts."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from sklearn.svm import LinearSVC

from gkrls_causal import InputError, cross_fit, dml_ate, dml_plr, gkrls, make_folds, rlearner
from tests.findings import codes
from tests.studies import COVARIATES, linear, logistic, paper, parametric

FOLDS = make_folds(600)


@pytest.mark.parametrize("learner", [Ridge(), paper()])
def test_cross_fit_equals_cross_val_predict(frame, learner):
    expected = cross_val_predict(learner, frame[COVARIATES], frame.y, cv=PredefinedSplit(FOLDS))
    assert_allclose(cross_fit(learner, frame[COVARIATES], frame.y, FOLDS), expected, atol=1e-8)


@pytest.mark.parametrize("events", [None, 0, 1])
def test_each_arms_model_is_the_learners_own_fit_or_the_one_value_that_it_saw(frame, events):
    frame = frame if events is None else frame.assign(y=frame.y.where(frame.d == 1, events))
    found = dml_ate("y", "d", COVARIATES, data=frame, learner=paper(), folds=FOLDS, propensity=0.5).nuisance
    training = frame[(FOLDS != 0) & (frame.d == 1)]
    expected = paper().fit(training[COVARIATES], training.y).predict(frame[FOLDS == 0][COVARIATES])
    assert_allclose(found.outcome_treated[FOLDS == 0], expected, atol=1e-8)
    assert events is None or (found.outcome_control == events).all()


def test_a_classifier_gives_probabilities_never_labels(frame):
    X, labels = frame[COVARIATES], frame.d.map({0: "no", 1: "yes"})
    expected = cross_val_predict(logistic(), X, labels, cv=PredefinedSplit(FOLDS), method="predict_proba")[
        :, 1
    ]
    assert_allclose(cross_fit(logistic(), X, labels, FOLDS), expected)
    result = dml_plr(frame.d, frame.dose, X, folds=FOLDS, learner=logistic(), treatment_learner=Ridge())
    assert_allclose(result.nuisance.outcome, expected)


@pytest.mark.parametrize("learner", [logistic(), paper(family="multinomial")])
def test_three_classes_get_a_column_each(frame, learner):
    X, split = frame[COVARIATES], PredefinedSplit(FOLDS)
    expected = cross_val_predict(learner, X, frame.arm, cv=split, method="predict_proba")
    assert_allclose(cross_fit(learner, X, frame.arm, FOLDS), expected, atol=1e-8)


def test_any_gkrls_classifier_serves_the_arms_as_its_logistic_twin(frame):
    given = {"data": frame, "learner": paper(), "n_folds": 2}
    found = dml_ate("y", "arm", COVARIATES, treatment_learner=paper(family="multinomial"), **given)
    assert_array_equal(found.estimate, dml_ate("y", "arm", COVARIATES, **given).estimate)


@pytest.mark.parametrize("estimator", [dml_plr, dml_ate, rlearner])
@pytest.mark.parametrize(
    "options", [parametric(), {"learner": paper()}, {"n_folds": 2, "share_tuning": False}]
)
def test_a_folds_outcomes_and_treatments_never_reach_its_own_predictions(frame, estimator, options):
    frame, options = frame.head(200), dict(options)
    folds = make_folds(200, n_folds=options.pop("n_folds", 3))
    held_out = folds == 0
    changed = frame.assign(y=frame.y + 50 * held_out, d=frame.d ^ held_out)
    before, after = (
        estimator("y", "d", ["a", "b"], data=x, folds=folds, **options).nuisance for x in (frame, changed)
    )
    assert_array_equal(before[held_out], after[held_out])
    assert not np.allclose(before[~held_out], after[~held_out])


def test_shared_tuning_is_stated_and_does_let_held_out_rows_in(frame):
    frame = frame.head(200)
    folds = make_folds(200, n_folds=2)
    changed = frame.assign(y=frame.y + 3 * np.sin(3 * frame.c) * (folds == 0))
    before, after = (
        dml_plr("y", "d", COVARIATES, data=x, folds=folds, share_tuning=True) for x in (frame, changed)
    )
    assert "shared_tuning" in codes(before)
    assert not np.array_equal(before.nuisance.outcome[folds == 0], after.nuisance.outcome[folds == 0])


def test_two_way_predictions_use_no_row_of_either_of_their_clusters(frame):
    def predictions(data):
        return dml_plr(
            "y", "d", COVARIATES, data=data, cluster=["village", "year"], n_folds=3, **linear()
        ).nuisance

    related = (frame.village == frame.village[0]) | (frame.year == frame.year[0])
    assert predictions(frame).outcome[0] == predictions(frame.assign(y=frame.y + 9 * related)).outcome[0]


def test_imputation_is_learned_from_the_training_rows(frame):
    X = frame[["a"]].mask(np.arange(600)[:, None] % 4 == 0)
    training = X[FOLDS != 0]

    def filled(rows):
        return np.column_stack([rows.fillna(training.median()), rows.isna()])

    expected = Ridge().fit(filled(training), frame.y[FOLDS != 0]).predict(filled(X[FOLDS == 0]))
    assert_allclose(cross_fit(Ridge(), X, frame.y, FOLDS, missing="impute")[FOLDS == 0], expected)


@pytest.mark.parametrize(
    "steps",
    [
        make_column_transformer((OneHotEncoder(), ["region"]), ("passthrough", ["a"])),
        make_column_transformer(
            (OneHotEncoder(), make_column_selector(dtype_exclude="number")), ("passthrough", ["a"])
        ),
        FunctionTransformer(lambda X: X.drop(columns="b")),
    ],
)
def test_pipelines_can_select_columns_by_name(frame, steps):
    given = {"data": frame, "sample_weight": "w"}
    piped = dml_plr(
        "y", "d", ["a", "b", "region"], learner=make_pipeline(steps, Ridge(solver="svd")), **given
    )
    assert piped.estimate == pytest.approx(
        dml_plr("y", "d", ["a", "region"], learner=Ridge(), **given).estimate
    )


def test_sampling_weights_reach_learners_inside_searches_and_stacks(frame):
    def predictions(learner, **weights):
        return cross_fit(learner, frame[COVARIATES], frame.y, FOLDS, **weights)

    split, weights = PredefinedSplit(FOLDS), {"sample_weight": frame.w}
    expected = cross_val_predict(LinearRegression(), frame[COVARIATES], frame.y, cv=split, params=weights)
    search = GridSearchCV(LinearRegression(), {"fit_intercept": [True]}, cv=2)
    assert_allclose(predictions(search, **weights), expected)
    stack = StackingRegressor([("line", LinearRegression())], cv=2)
    assert (
        np.abs(predictions(stack, **weights) - expected).mean() < np.abs(predictions(stack) - expected).mean()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"learner": KNeighborsRegressor(), "sample_weight": "w"},
            "KNeighborsRegressor.fit takes no sample_weight",
        ),
        ({"learner": Ridge}, r"Pass Ridge\(\)"),
        ({"learner": gkrls}, r"Pass gkrls\(\)"),
        ({"learner": "forest"}, "scikit-learn estimator"),
        ({"learner": logistic()}, "learner is a classifier, but y"),
        ({"treatment_learner": LinearSVC()}, "without predict_proba"),
    ],
)
def test_unusable_learners_are_refused(frame, options, message):
    with pytest.raises(InputError, match=message):
        dml_plr("y", "d", COVARIATES, data=frame, **options)


def test_an_unseeded_learner_repeats_and_is_left_untouched(frame):
    forest = RandomForestRegressor(3)
    first, second = (dml_plr("y", "d", COVARIATES, data=frame, learner=forest, n_jobs=n) for n in (1, 2))
    assert first.estimate == second.estimate
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


@pytest.mark.parametrize(
    "options", [parametric(), {"learner": paper()}, {"learner": paper(), "n_repeats": 2}]
)
def test_a_joblib_backend_runs_the_fits_elsewhere_with_the_same_answer(frame, dask_client, options):
    from distributed import get_task_stream

    options = options | {"n_folds": 2}
    here = dml_ate("y", "d", COVARIATES, data=frame, **options)
    with joblib.parallel_config(backend="dask"), get_task_stream(dask_client) as stream:
        there = dml_ate("y", "d", COVARIATES, data=frame, **options)
    assert stream.data
    pd.testing.assert_frame_equal(here.tidy(), there.tidy(), rtol=1e-10)


def test_a_column_named_like_an_offset_stays_a_column(train):
    odd = train.rename(columns={"x1": "carbon offset(t)"})
    found = dml_plr("y", "b", ["carbon offset(t)"], data=odd, learner=gkrls("`carbon offset(t)`"))
    assert found.estimate == dml_plr("y", "b", ["x1"], data=train, learner=gkrls("x1")).estimate
