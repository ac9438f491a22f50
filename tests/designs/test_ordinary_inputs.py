"""Inputs that researchers really have, at every causal entry point."""

import pickle
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import (
    DataWarning,
    GKRLSWarning,
    InputError,
    dml_ate,
    dml_plr,
    dose_response,
    gkrls,
    rlearner,
)
from tests.studies import COVARIATES, paper, parametric, study

NAMES = [*COVARIATES, "region"]


@pytest.fixture
def frame():
    return study(240)


@pytest.fixture(params=[dml_plr, dml_ate, rlearner])
def fit(request):
    return partial(request.param, learner=paper(), n_folds=3)


def numbers(result):
    return np.array([result.estimate, result.std_error])


def test_containers_and_dtypes_give_the_same_result(frame, fit):
    X = frame[COVARIATES]
    expected = numbers(fit(frame.y, frame.d, X))
    for arguments in [
        (frame.y.to_numpy()[:, None], frame.d.to_numpy(bool), X.to_numpy()),
        (frame.y.tolist(), frame.d.astype(float).tolist(), X.to_numpy().tolist()),
        (frame[["y"]], frame.d.astype("boolean"), X.astype("Float64")),
        (frame.y.astype("float64[pyarrow]"), frame.d.astype("category"), X),
        (pl.Series(frame.y), pl.Series(frame.d), pl.from_pandas(X)),
    ]:
        assert_allclose(numbers(fit(*arguments)), expected)
    assert_allclose(
        numbers(fit("y", "d", COVARIATES, data=pl.from_pandas(frame[["y", "d", *COVARIATES]]))), expected
    )
    assert_allclose(
        numbers(fit(frame.y, frame.d, frame.a.to_numpy())), numbers(fit("y", "d", "a", data=frame))
    )


def test_text_columns_give_the_same_result_in_any_dtype_and_order(frame, fit):
    expected = numbers(fit("y", "d", NAMES, data=frame))
    for dtype in ("string", "string[pyarrow]", pd.CategoricalDtype(["west", "unused", "east", "north"])):
        assert_allclose(numbers(fit("y", "d", NAMES, data=frame.astype({"region": dtype}))), expected)


@pytest.mark.parametrize("labels", [("placebo", "drug"), (1, 2)])
def test_other_codings_need_treated_and_the_summary_states_the_contrast(frame, fit, labels):
    coded = frame.assign(d=np.array(labels)[frame.d])
    with pytest.raises(InputError, match=f"{min(labels)!r}, {max(labels)!r}.*treated="):
        fit("y", "d", COVARIATES, data=coded)
    result, expected = (
        fit("y", "d", COVARIATES, data=coded, treated=labels[1]),
        fit("y", "d", COVARIATES, data=frame),
    )
    assert_allclose(numbers(result), numbers(expected))
    assert f"d = {labels[1]!r} ({frame.d.sum()} rows) against {labels[0]!r}" in " ".join(result.notes)
    assert_allclose(
        fit("y", "d", COVARIATES, data=coded, treated=labels[0]).estimate, -expected.estimate, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"d": 1}, {}, "1 in all 240 rows"),
        ({"y": 2.5}, {}, "same value in all"),
        ({"d": lambda x: x.index < 3}, {"n_folds": 5}, "3 treated rows among 240"),
        (
            {"d": lambda x: x.year % 10 < 2, "year": lambda x: x.year % 10},
            {"cluster": "year"},
            "2 treated clusters among 10",
        ),
        ({"year": 1}, {"cluster": "year"}, "only one cluster"),
        ({"year": lambda x: x.year % 2}, {"cluster": "year"}, "2 clusters, too few for 3 folds"),
        ({"w": lambda x: x.w - 1}, {"sample_weight": "w"}, "negative"),
        ({"a": lambda x: x.a.round(2).astype(str)}, {}, "'a' of X holds numbers stored as text"),
        ({"a": lambda x: [f"person {i}" for i in x.index]}, {}, "looks like an ID"),
        ({"a": pd.Timestamp("2020")}, {}, "'a' of X holds dates"),
        ({"y": lambda x: x.region}, {}, "y must hold numbers"),
        ({"y": lambda x: x.y.mask(x.index < 2, np.inf)}, {}, "y has 2 infinite"),
        *[
            (
                {name: lambda x, name=name: x[name].mask(x.index < 2)},
                {"cluster": "year", "sample_weight": "w"},
                f"{name}.* has 2 missing",
            )
            for name in ("y", "d", "a", "w", "year")
        ],
    ],
)
def test_unusable_data_get_an_early_error_with_the_counts(frame, fit, change, options, message):
    with pytest.raises(InputError, match=message):
        fit("y", "d", COVARIATES, data=frame.assign(**change), **options)


def test_rows_that_do_not_line_up_and_leaked_columns_are_refused(frame, fit):
    with pytest.raises(InputError, match="indexes of y and X disagree"):
        fit(frame.y[::-1], frame.d, frame[COVARIATES])
    with pytest.raises(InputError, match="d has 239 rows but X has 240"):
        fit(frame.y, frame.d.to_numpy()[1:], frame[COVARIATES])
    with pytest.raises(InputError, match="'d' of X is d itself"):
        fit(frame.y, frame.d, frame[["a", "d"]])
    with pytest.raises(InputError, match="'y' of X is y itself"):
        fit("y", "d", ["a", "y"], data=frame)


def test_under_twenty_clusters_give_a_warning(frame, fit):
    with pytest.warns(DataWarning, match="only 12 clusters"):
        fit("y", "d", COVARIATES, data=frame, cluster=frame.year % 12)


def test_one_huge_cluster_leaves_the_target_the_average_over_rows():
    rng = np.random.default_rng(0)
    cluster = np.r_[np.zeros(500), np.repeat(np.arange(1, 31), 10)]
    d = np.arange(800) % 2
    result = dml_ate(
        d * (cluster == 0), d, rng.normal(size=800), cluster=cluster, propensity=0.5, learner=paper()
    )
    assert result.estimate == pytest.approx(500 / 800, abs=0.01)


def test_zero_weights_and_dropped_rows_are_as_if_absent(frame, fit):
    gone = frame.index < 40
    expected = fit("y", "d", NAMES, data=frame[~gone], sample_weight="w")
    weightless = fit("y", "d", NAMES, data=frame, sample_weight=1000 * frame.w * ~gone)
    dropped = fit("y", "d", NAMES, data=frame.assign(a=frame.a.mask(gone)), sample_weight="w", missing="drop")
    for result in (weightless, dropped):
        assert_allclose(numbers(result), numbers(expected), rtol=1e-6)
        assert result.n_obs == 200
        assert result.nuisance.isna().all(axis=1).tolist() == gone.tolist()
        assert "40 rows" in " ".join(result.notes)


def test_imputed_covariates_are_reported_and_work_in_the_diagnostics(frame, fit):
    gaps = frame.assign(a=frame.a.mask(frame.index % 9 == 0), region=frame.region.mask(frame.index % 11 == 0))
    result = fit("y", "d", NAMES, data=gaps, missing="indicator")
    assert result.n_obs == 240
    assert "49 missing values were imputed" in " ".join(result.notes)
    assert "a_missing" in result.best_linear_projection().terms
    assert "a_missing" in result.balance().index
    if hasattr(result, "cate"):
        assert_allclose(result.cate(gaps), result.cate_interval().estimate)


def test_units_and_origins_change_no_z_value(frame, fit):
    moved = frame.assign(y=1e-6 * frame.y + 0.01, a=1e8 * frame.a - 1e10)
    assert_allclose(
        numbers(fit("y", "d", NAMES, data=moved)), 1e-6 * numbers(fit("y", "d", NAMES, data=frame)), rtol=1e-5
    )


def test_a_doses_units_rescale_its_slope_and_leave_its_curve(frame):
    moved = frame.assign(dose=1e5 * frame.dose + 1e7)
    for estimator, scale in ((dml_plr, 1e-5), (dose_response, 1)):
        before, after = (estimator("y", "dose", NAMES, data=x, learner=paper()) for x in (frame, moved))
        assert_allclose(numbers(after), scale * numbers(before), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::gkrls_causal.GKRLSWarning")
@pytest.mark.parametrize("case", ["lone level", "redundant", "binary", "twelve rows", "wide", "rare outcome"])
def test_awkward_covariates_still_give_a_finite_interval(frame, fit, case):
    X, options = frame[COVARIATES], {}
    if case == "lone level":
        X = X.assign(region=frame.region.mask(frame.index == 0, "south"), dummy=frame.index == 1)
        options = {"learner": gkrls("region + dummy + kernel(a, b, region)", bandwidth="paper")}
    elif case == "redundant":
        X = X.assign(one=1, again=X.a, total=X.a + X.b)
    elif case == "binary":
        X = X > 0
    elif case == "rare outcome":
        frame = frame.assign(y=(frame.y > 3) & (frame.d == 1))
        options = {"learner": paper(family="binomial")}
    else:
        frame = frame.groupby("d").head(6 if case == "twelve rows" else 15)
        X = frame[COVARIATES] if case == "twelve rows" else np.random.default_rng(0).normal(size=(30, 50))
    result = fit(frame.y, frame.d, X, **options)
    assert np.isfinite(result.conf_int()).all()
    assert result.std_error > 0


def test_a_separated_treatment_gives_inner_probabilities_and_no_warning_twice(frame):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = dml_ate(frame.y, frame.a > 0, frame[COVARIATES], learner=paper(linear=True))
    assert result.nuisance.propensity.between(0.01, 0.99).all()
    assert all(issubclass(warning.category, GKRLSWarning) for warning in caught)
    assert 0 < len(caught) == len({str(warning.message) for warning in caught})


def test_strange_column_names_work_and_are_escaped(frame, fit):
    names = {"y": "log(y) <i>", "d": "<b>d</b>", "a": "a['x'] . y", "b": "__import__('os')"}
    result = fit(names["y"], names["d"], [names["a"], names["b"]], data=frame.rename(columns=names))
    assert_allclose(numbers(result), numbers(fit("y", "d", ["a", "b"], data=frame)))
    assert "<b>" not in result._repr_html_() + result.sensitivity()._repr_html_()


def test_inputs_are_neither_changed_nor_watched(frame):
    y, d, X = frame.y.to_numpy(copy=True), frame.d.to_numpy(float), frame[COVARIATES].to_numpy(copy=True)
    result = dml_ate(y, d, X, **parametric())
    assert_allclose(np.column_stack([y, d, X]), frame[["y", "d", *COVARIATES]], rtol=0)
    before = result.best_linear_projection().estimate
    y[:], X[:] = 0, 0
    assert_allclose(result.best_linear_projection().estimate, before, rtol=0)


def test_results_load_in_a_new_process_with_the_same_answers(frame, tmp_path):
    result = rlearner("y", "d", NAMES, data=frame, learner=paper(), cluster="village")
    others = [
        dml_plr("y", "d", NAMES, data=frame, **parametric()),
        dose_response("y", "dose", NAMES, data=frame, learner=paper()),
    ]
    (tmp_path / "saved").write_bytes(pickle.dumps((result, frame, others)))
    script = (
        "import pickle, sys; result, frame, _ = pickle.load(open(sys.argv[1], 'rb'));"
        "print(result.cate(frame)[0], result.benchmark('a').change)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "saved"], capture_output=True, check=True
    )
    assert_allclose(
        [float(x) for x in printed.stdout.split()], [result.cate(frame)[0], result.benchmark("a").change]
    )
