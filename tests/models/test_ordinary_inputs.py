"""Inputs that researchers really have, in gkrls and krls. A warning that a test does not expect fails it."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from gkrls_causal import (
    KRLS,
    ConvergenceWarning,
    DataWarning,
    GKRLSWarning,
    InputError,
    gkrls,
    krls,
    rlearner,
)
from tests.findings import codes, finding, warns

pytestmark = pytest.mark.filterwarnings("error", "ignore:As in R, these standard errors hold the cut points")

paper = partial(gkrls, bandwidth="paper")
NUMBERS = ["a", "b", "c"]
FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "ordered", "multinomial"]
BANDWIDTHS = ["auto", "paper"]


@pytest.fixture(params=[gkrls, paper, KRLS], ids=["auto", "paper", "krls"])
def make(request):
    return request.param


@pytest.fixture
def frame():
    """The slope of a is 1, and the noise has a standard deviation of 0.5."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(80, 3)), columns=NUMBERS)
    frame["k"] = np.arange(80) % 2
    frame["g"] = rng.choice(["east", "north", "west"], 80)
    frame["noise"] = rng.normal(size=80)
    return frame.assign(y=frame.a + np.sin(2 * frame.b) + frame.noise / 2)


def outcome(family, latent):
    """An outcome of the family that rises with `latent`."""
    latent = np.asarray(latent)
    if family in ("binomial", "ordered", "multinomial"):
        return np.digitize(latent, np.quantile(latent, [0.5] if family == "binomial" else [0.3, 0.7]))
    return {"gaussian": latent, "gamma": np.exp(latent / 2)}.get(family, np.round(np.exp(latent / 2)))


def answers(model):
    """The numbers from every method that needs no argument."""
    assert str(model.summary(vcov="hc1"))
    tables = [model.predict_interval(), model.marginal_effects().tidy(), model.individual_effects(0)]
    columns = [table[["estimate", "std_error"]].dropna(how="all").to_numpy().ravel() for table in tables]
    return np.concatenate([*columns, np.sort(model.relevance().relevance)])


def assert_same(first, second):
    assert_allclose(answers(first), answers(second), rtol=1e-5, atol=1e-6)


def test_containers_and_dtypes_give_the_same_answers(make, frame):
    X, y = frame[NUMBERS], frame.y
    expected = make().fit(X.to_numpy(), y.to_numpy())
    for table, target in [
        (X.to_numpy().tolist(), y.tolist()),
        (X.astype("Float64"), y.astype("Float64").to_frame()),
        (X.astype("float64[pyarrow]"), y.to_numpy()[:, None]),
        (X.set_axis([2010, 2000, 1990], axis=1), y),
        (X.to_records(index=False), y),
        (np.ma.masked_array(X.to_numpy()), np.ma.masked_array(y.to_numpy())),
        (pl.DataFrame(X.to_dict("list")), pl.Series(y.tolist())),
        (pl.LazyFrame(X.to_dict("list")), y),
    ]:
        assert_allclose(make().fit(table, target).predict(table), expected.predict(), atol=1e-6)
    assert_same(make().fit(X.a.to_numpy(), y), make().fit(X[["a"]], y))


def test_text_gives_the_same_answers_in_any_dtype(make, frame):
    X = frame[["a", "g"]]
    expected = make().fit(X, frame.y)
    for dtype in [object, "string", "string[pyarrow]", pd.CategoricalDtype(["west", "x", "east", "north"])]:
        assert_same(make().fit(X.astype({"g": dtype}), frame.y), expected)
    in_polars = pl.DataFrame(X.to_dict("list")).cast({"g": pl.Categorical})
    assert_same(make().fit(in_polars, frame.y), expected)


@pytest.mark.parametrize("labels", [[0, 1, 2], [2, 0, 1], [2010, 2000, 1990]])
def test_integer_labels_match_columns_as_names_do(labels, frame):
    X = frame[NUMBERS].set_axis(labels, axis=1)
    model = paper().fit(X, frame.y)
    assert model.marginal_effects().terms == tuple(f"x{label}" for label in labels)
    for new in (X[labels[::-1]], X[sorted(labels)], X.to_numpy()):
        assert_allclose(model.predict(new), model.predict())
    effects = rlearner(frame.y + frame.k * frame.a, frame.k, X, learner=paper(), propensity=0.5, n_folds=2)
    assert_allclose(effects.cate(X[labels[::-1]]), effects.cate(X.to_numpy()))


def test_krls_takes_its_columns_from_data(frame):
    expected = krls(frame[NUMBERS], frame.y)
    assert_same(krls(NUMBERS, "y", data=frame), expected)
    assert_same(krls(None, "y", data=frame[[*NUMBERS, "y"]]), expected)
    with pytest.raises(InputError, match="With data=, X must be"):
        krls(frame[NUMBERS].to_numpy(), "y", data=frame)


def one_cell(column, value):
    return column.mask(np.arange(len(column)) == 7, value)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda c: c.map("{:,.1f}".format), "numbers stored as text"),
        (lambda c: c.map("\u2212{:.0f}".format).str.replace("-", ""), "numbers stored as text"),
        (lambda c: one_cell(c.astype(str), "#DIV/0!"), r"numbers stored as text \('#DIV/0!'"),
        (lambda c: pd.to_datetime(c.round(), unit="D"), "dates or durations"),
        (lambda c: pd.to_datetime(c.round(), unit="D").dt.strftime("%d.%m.%Y"), "dates as text"),
        (lambda c: pd.to_datetime(c.round(), unit="D").dt.strftime("%d %b %Y"), "dates as text"),
        (lambda c: pd.to_datetime(c.round(), unit="D").dt.strftime("%B %d, %Y"), "dates as text"),
        (lambda c: [f"person {i}" for i in c.index], "80 different labels in 80 rows"),
        (lambda c: one_cell(c, np.nan), "1 missing value "),
        (lambda c: one_cell(c, -np.inf), "1 infinite value "),
        (lambda c: one_cell(c, 1e300), "too large to compute with"),
        (lambda c: c * 1e-200, "too small to compute with"),
    ],
)
def test_an_unusable_column_is_named(column, message, make, frame):
    with pytest.raises(InputError, match=f"Column 'c' of X .*{message}"):
        make().fit(frame[NUMBERS].assign(c=column(frame.c)), frame.y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda X, y: (X, y[:-1]), "y has 79 rows but X has 80"),
        (lambda X, y: (X, y[::-1]), "indexes of y and X disagree"),
        (lambda X, y: ({"a": X.a, "b": X.b[::-1]}, y), r"indexes of X\['b'\] and X\['a'\] disagree"),
        (lambda X, y: (X[["a", "a"]], y), "repeated column names: 'a'"),
        (lambda X, y: (X, np.ma.masked_array(y, y.index < 2)), "y has 2 missing values"),
        (lambda X, y: (X, y * 1e200), "too large to compute with"),
        (lambda X, y: (X, y, np.r_[-1, np.ones(79)]), "sample_weight has 1 negative"),
        (lambda X, y: (X, y, np.zeros(80)), "sample_weight is zero in every row"),
        (lambda X, y: (X, y, np.full(80, 1e308)), "sample_weight .* too large to compute with"),
    ],
)
def test_unusable_arguments_are_named(arguments, message, make, frame):
    with pytest.raises(InputError, match=message):
        make().fit(*arguments(frame[NUMBERS], frame.y))


@pytest.mark.parametrize("label", ["East", "east ", "east.", "\uff45ast"])
def test_a_label_that_looks_like_a_slip_gets_a_warning(label, frame):
    with pytest.warns(DataWarning, match=f"'g' of X has .*'{label}'"):
        paper().fit(frame[["a"]].assign(g=one_cell(frame.g, label)), frame.y)


@pytest.mark.parametrize("label", ["", "N/A"])
def test_a_label_that_marks_a_gap_is_refused(label, frame):
    with pytest.raises(InputError, match=f"'g' of X has the label '{label}'"):
        paper().fit(frame[["a"]].assign(g=one_cell(frame.g, label)), frame.y)


def test_zero_weights_and_dropped_rows_are_as_if_absent(make, frame):
    X, y, absent = frame[["a", "b", "g"]], frame.y, frame.index < 10
    expected = make().fit(X[~absent], y[~absent])
    spoiled = X.assign(a=X.a.mask(absent, 1e300), g=X.g.mask(absent, "nowhere"))
    assert_same(make().fit(spoiled, y.mask(absent), sample_weight=~absent), expected)
    dropped = make(missing="drop").fit(X.assign(a=X.a.mask(absent)), y)
    assert_same(dropped, expected)
    assert "10 rows with missing values were dropped" in " ".join(dropped.summary().split())


def test_one_row_with_most_of_the_weight_gets_a_warning(make, frame):
    with pytest.warns(DataWarning, match="gives one row 93% of all the weight"):
        make().fit(frame[NUMBERS], frame.y, sample_weight=np.r_[1000, np.ones(79)])


def test_new_levels_follow_the_stated_rules(frame):
    new = frame.head(1).assign(g="south")
    with pytest.raises(InputError, match="'g' of X has the level 'south'"):
        gkrls("y ~ a + g").fit(frame).predict(new)
    mixed = gkrls("y ~ a + re(g)").fit(frame.assign(y=frame.y + 3 * (frame.g == "east")))
    assert_allclose(mixed.predict(new), mixed.coefficients().estimate @ [1, new.a[0]])
    with warns("new_level"):
        assert np.isfinite(gkrls("y ~ kernel(a, g)").fit(frame).predict(new)).all()


@pytest.mark.parametrize("idle", [0.1, "only"])
def test_a_constant_column_is_named_and_the_other_effects_stay(idle, make, frame):
    formula = "y ~ idle + a + b" if make is KRLS else "y ~ idle + kernel(a, b)"
    with warns("idle_columns"):
        model = make(formula).fit(frame.assign(idle=idle))
    expected = make(formula.replace("idle + ", "")).fit(frame).marginal_effects("a")
    # The prior of learned bandwidths is centred by the number of columns, idle ones included.
    tolerance = 0.05 if make is gkrls else 1e-5
    assert_allclose(
        model.marginal_effects("a").conf_int(), expected.conf_int(), atol=tolerance * expected.std_error
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_with_only_constant_covariates_the_fit_is_the_average(family, frame):
    y = outcome(family, frame.y)
    with warns("idle_columns"):
        model = gkrls(family=family).fit(np.ones((80, 2)), y)
    assert model.converged_
    if hasattr(model, "classes_"):
        assert_allclose(model.predict_proba()[0], np.bincount(y) / 80, atol=0.01)
    else:
        assert_allclose(model.predict(), y.mean(), rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", ["12 rows", "binary", "repeated", "wide", "a level per row"])
def test_degenerate_covariates_give_finite_answers(case, family, frame):
    X, y = frame[NUMBERS].to_numpy(), frame.y.to_numpy()
    X, y = {
        "12 rows": (X[:12], y[:12]),
        "binary": (X > 0, y),
        "repeated": (np.tile(X[:6], (10, 1)), np.tile(y[:6], 10)),
        "wide": (np.column_stack([X[:12], np.random.default_rng(0).normal(size=(12, 12))]), y[:12]),
        "a level per row": (pd.DataFrame({"a": X[:25, 0], "id": pd.Categorical(range(25))}), y[:25]),
    }[case]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GKRLSWarning)
        model = gkrls(family=family).fit(X, outcome(family, y))
    assert np.isfinite(answers(model)).all()
    assert 0.99 < model.edf_ < len(y) * (1 + (family == "multinomial")) + 0.01


@pytest.mark.parametrize("bandwidth", BANDWIDTHS)
@pytest.mark.parametrize("formula", [None, "a + s(b) + re(k) + kernel(c)"])
def test_a_constant_outcome_is_fitted_exactly_and_named(formula, bandwidth, frame):
    with warns("constant_outcome"):
        model = gkrls(formula, bandwidth=bandwidth).fit(frame[[*NUMBERS, "k"]], np.full(80, 3.1))
    assert_allclose(model.predict(), 3.1)
    assert_allclose(model.marginal_effects().p_value, 1)


@pytest.mark.parametrize("formula", [None, "a + b + c"])
def test_an_exactly_linear_outcome_gives_its_slopes_and_no_false_finding(formula, frame):
    with warns("interpolates"):
        effects = gkrls(formula).fit(frame[NUMBERS], 2 * frame.a.to_numpy() + 1).marginal_effects()
    assert_allclose(effects.estimate, [2, 0, 0], atol=1e-6)
    assert (effects.p_value[1:] > 0.5).all()


def test_repeated_rows_that_hide_the_noise_get_a_warning_and_a_footer(make, frame):
    repeated = pd.concat([frame.head(6)] * 10, ignore_index=True)
    with warns("interpolates"):
        model = make().fit(repeated[NUMBERS], repeated.y)
    assert "interpolates" in codes(model.marginal_effects(), "caveat")


def test_a_kernel_that_was_shrunk_away_is_named_in_the_footer(frame):
    # Each value of the covariate comes with a high and a low outcome, so it explains nothing.
    model = paper().fit(np.repeat(frame.a[:40].to_numpy(), 2), frame.k)
    assert finding(model.marginal_effects(), "vanished_kernel").values["terms"] == ["kernel(x0)"]


@pytest.mark.parametrize("formula", [None, "kernel(a, b) + I(abs(c))"])
def test_one_wild_value_leaves_derivatives_equal_to_differences_of_predictions(formula, frame):
    X = frame[NUMBERS].assign(a=one_cell(frame.a, 123_456_789_012), c=one_cell(frame.c, 123_456_789_012))
    with pytest.warns(DataWarning, match="wild value 123456789012 in row 7"):
        model, rest = gkrls(formula).fit(X, frame.y), X.drop(index=7)
    for name in ("a", "c"):
        above, below = (model.predict(rest.assign(**{name: rest[name] + h})) for h in (1e-4, -1e-4))
        slopes = model.individual_effects(name, data=rest).estimate
        assert_allclose(slopes, (above - below) / 2e-4, atol=1e-4)


@pytest.mark.parametrize("bandwidth", BANDWIDTHS)
@pytest.mark.parametrize("formula", [None, "a + kernel(b, c)"])
@pytest.mark.parametrize("n", [12, 80])
@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "logit"), ("binomial", "probit"), ("ordered", None), ("multinomial", None)],
)
def test_separated_classes_are_predicted_with_one_warning(family, link, n, formula, bandwidth, frame):
    X, y = frame[NUMBERS].head(n), outcome(family, frame.a[:n])
    with pytest.warns(ConvergenceWarning, match="separate the classes") as caught:
        model = gkrls(formula, family=family, link=link, bandwidth=bandwidth).fit(X, y)
    assert len(caught) == 1 and not model.converged_
    probabilities = model.predict_proba(X)
    assert ((probabilities > 0) & (probabilities < 1)).all()
    assert model.score(X, y) > 0.8
    assert np.isfinite(answers(model)).all()


@pytest.mark.parametrize("bandwidth", BANDWIDTHS)
@pytest.mark.parametrize("family", ["binomial", "ordered", "multinomial", "poisson", "negative_binomial"])
def test_a_group_with_only_zeros_keeps_its_coefficient_and_gets_one_warning(family, bandwidth, frame):
    y = outcome(family, frame.y) * frame.k
    with pytest.warns(ConvergenceWarning, match="separate the classes|counts are all zero") as caught:
        model = gkrls("k + kernel(a)", family=family, bandwidth=bandwidth).fit(frame, y)
    assert len(caught) == 1 and not model.converged_
    means = model.predict_proba() @ model.classes_ if hasattr(model, "classes_") else model.predict()
    assert_allclose(pd.Series(means).groupby(frame.k).mean(), y.groupby(frame.k).mean(), atol=0.05)


@pytest.mark.parametrize("family", ["binomial", "ordered", "multinomial"])
def test_a_class_of_one_row_keeps_about_its_share(family, frame):
    y = one_cell(frame.k * (family != "binomial"), 2)
    model = gkrls(family=family).fit(frame[NUMBERS], y)
    assert_allclose(model.predict_proba().sum(axis=0)[-1], 1, atol=0.3)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", np.ones(80), "one class"),
        ("binomial", np.arange(80) % 3, "has 3 classes"),
        ("binomial", np.linspace(0, 1, 80), "continuous"),
        ("multinomial", np.arange(80), "80 classes in 80 rows"),
        ("poisson", np.zeros(80), "zero in every row"),
        ("poisson", np.arange(80) - 2, "2 values of y are negative"),
        ("gamma", np.arange(80), "needs a positive outcome"),
    ],
)
def test_an_outcome_that_does_not_suit_the_family_is_refused(family, y, message, frame):
    with pytest.raises(InputError, match=message):
        gkrls(family=family).fit(frame[NUMBERS], y)


def test_few_clusters_get_an_error_or_a_warning(make, frame):
    model = make().fit(frame[NUMBERS], frame.y)
    with pytest.raises(InputError, match="only one cluster"):
        model.marginal_effects(cluster=np.ones(80))
    with pytest.raises(InputError, match="cluster has 1 missing value "):
        model.marginal_effects(cluster=one_cell(frame.g, None))
    with warns("few_clusters"):
        assert model.marginal_effects(cluster=frame.g).df == pytest.approx(2, abs=0.1)
