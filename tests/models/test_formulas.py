"""Formulas and terms, against statsmodels and against the same model written another way."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from gkrls_causal import InputError, gkrls, terms
from tests.findings import warns


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x1 + state",
        "y ~ x1 * state + I(x2**2) + np.log(income)",
        "y ~ 0 + state + x1:x2",
        "y ~ C(b) * x3 + C(y_ordered)",
        "np.log(income) ~ x1 + x2 - 1",
        "y ~ 1",
    ],
)
def test_an_unpenalised_formula_equals_least_squares(formula, train, new):
    model, expected = gkrls(formula).fit(train), smf.ols(formula, train).fit()
    table = model.tidy(vcov="bayes")
    assert_allclose(np.sort(table.estimate), np.sort(expected.params), rtol=1e-8)
    assert_allclose(np.sort(table.std_error), np.sort(expected.bse), rtol=1e-8)
    assert_allclose(np.sort(table.p_value), np.sort(expected.pvalues), atol=1e-9)
    frame = expected.get_prediction(new).summary_frame()
    assert_allclose(model.predict_interval(new, vcov="bayes").conf_low, frame.mean_ci_lower, rtol=1e-7)
    assert_allclose(
        model.predict_interval(new, interval="prediction", vcov="bayes").conf_high,
        frame.obs_ci_upper,
        rtol=1e-7,
    )


def test_a_transform_keeps_what_it_learned_from_the_training_rows(train, new):
    by_powers = gkrls("y ~ x1 + I(x1**2)").fit(train).predict(new)
    assert_allclose(gkrls("y ~ poly(x1, 2)").fit(train).predict(new), by_powers)


def test_terms_by_position_equal_the_formula(train):
    frame = train.assign(county=train.county.str[1:].astype(int), state=train.state.map(ord))
    formula = "y ~ b + C(state) + s(x1) + re(county) + re(county, slope=w) + offset(x3) + kernel(x2, income)"
    X = frame[["b", "state", "x1", "county", "w", "x3", "x2", "income"]].to_numpy()
    spelled = [
        terms.linear(0),
        terms.factor(1),
        terms.s(2),
        terms.re(3),
        terms.re(3, slope=4),
        terms.offset(5),
        terms.kernel(),
    ]
    expected = gkrls(formula, bandwidth="paper").fit(frame).predict(frame)
    assert_allclose(gkrls(terms=spelled, bandwidth="paper").fit(X, frame.y).predict(X), expected, atol=1e-8)


def test_a_kernels_own_options_override_the_estimators(train):
    own = gkrls("y ~ kernel(x1, x2, bandwidth=3, sketch_size=20, linear=True)", sketch_multiplier=9).fit(
        train
    )
    spelled = gkrls("y ~ x1 + x2 + kernel(x1, x2)", bandwidth=3, sketch_size=20).fit(train)
    assert_allclose(own.predict(), spelled.predict())
    assert own.landmarks_.shape == (20, 2)


def test_a_dot_and_an_empty_kernel_mean_the_other_columns(train):
    frame = train[["y", "x1", "x2", "b"]]
    assert list(gkrls("y ~ .").fit(frame).tidy().term) == ["Intercept", "x1", "x2", "b"]
    assert list(gkrls("y ~ b + kernel()").fit(frame).bandwidth_.index) == ["x1", "x2"]
    assert list(gkrls("y ~ kernel()").fit(frame, frame.y).bandwidth_.index) == ["x1", "x2", "b"]


def test_odd_column_names_work_and_are_never_evaluated(train):
    odd = {"x1": "__import__('os').abort()", "x2": "a.b", "x3": '<b> "c" [d]', "y": "my ~ y", "b": "kernel"}
    formula = "`my ~ y` ~ kernel + I(a.b**2) + kernel(`__import__('os').abort()`, a.b, `<b> \"c\" [d]`)"
    model = gkrls(formula, bandwidth="paper").fit(train.rename(columns=odd))
    plain = gkrls("y ~ b + I(x2**2) + kernel(x1, x2, x3)", bandwidth="paper").fit(train)
    assert_allclose(model.marginal_effects().estimate, plain.marginal_effects().estimate)
    assert "<b>" not in model.marginal_effects()._repr_html_() + model.summary()._repr_html_()


def test_fixed_penalties_reproduce_the_fit_that_chose_them(train):
    formula = "y ~ re(county) + kernel(x1, x2)"
    chosen = gkrls(formula, bandwidth="paper").fit(train)
    for penalty in (chosen.penalties_, list(chosen.penalties_), {"re(county)": chosen.penalties_.iloc[1]}):
        assert_allclose(
            gkrls(formula, bandwidth="paper", penalty=penalty).fit(train).predict(),
            chosen.predict(),
            atol=1e-5,
        )


def test_a_random_intercept_equals_statsmodels_reml(train):
    model = gkrls("y ~ x1 + re(county)").fit(train)
    expected = smf.mixedlm("y ~ x1", train, groups="county").fit(method="powell", ftol=1e-12, xtol=1e-10)
    assert_allclose(model.tidy().estimate, expected.fe_params, rtol=1e-5)
    assert model.scale_ / model.penalties_.item() == pytest.approx(expected.cov_re.iloc[0, 0], rel=1e-4)


@pytest.mark.parametrize("term", ["C(g)", "I(x**2) + C(g)", "re(g)"])
def test_a_factor_of_many_levels_never_becomes_a_dense_matrix(term):
    rng, n, levels = np.random.default_rng(0), 200_000, 500
    frame = pd.DataFrame({"g": rng.integers(levels, size=n), "x": rng.normal(size=n)})
    frame["y"] = frame.x + rng.normal(size=levels)[frame.g] + rng.normal(size=n)
    tracemalloc.start()
    slope = gkrls(f"y ~ x + {term}", n_jobs=1).fit(frame).tidy(vcov="hc1").set_index("term").loc["x"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    within = frame[["x", "y"]] - frame.groupby("g").transform("mean")
    assert slope.estimate == pytest.approx(within.x @ within.y / (within.x @ within.x), abs=1e-4)
    assert peak < 8 * n * levels / 10


def test_a_covariate_that_fixed_effects_absorb_is_the_one_dropped(train):
    frame = train.assign(size=train.groupby("state").x1.transform("mean"))
    with warns("idle_columns"):
        model = gkrls("y ~ size + x2 + state").fit(frame)
    expected = smf.ols("y ~ x2 + state", frame).fit()
    assert model.marginal_effects("x2", vcov="bayes").std_error == pytest.approx(expected.bse["x2"])
    with warns("not_identified"):
        model.marginal_effects(["size", "x2"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ kernel(x1, nope)", "no column 'nope'"),
        ("y ~ nope + x1", "no column 'nope'"),
        ("nope ~ x1", "no column 'nope'"),
        ("y ~ log(nope)", "nope"),
        ("y ~ x1 +* x2", "cannot be read"),
        ("y ~ kernel(x1, width=2)", "no option 'width'"),
        ("y ~ b:kernel(x1)", "interacts"),
        ("y ~ s(state)", "'state' is a factor"),
        ("y ~ s(b)", "3 distinct"),
        ("y ~ s(x1, bs=1)", "not a valid term"),
        ("y ~ log(x1)", "NaN or infinity"),
        ("y ~ kernel(log(x1))", "NaN or infinity"),
        ("log(y) ~ x1", "NaN or infinity"),
        ("y ~ C(x1 > 0)", "new categories"),
        ("y ~ lag(x1)", "order of the rows"),
        ("~ x1", "requires y"),
        ("y ~ s(.)", "uses a dot"),
        ("y ~ log(.)", "uses a dot"),
        (". ~ x1", "uses a dot"),
        ("y ~ x1 + y", "'y' is the outcome"),
        ("y ~ _c1_", "no column '_c1_'"),
        ("y ~ log(net.income)", "no column 'net.income'"),
        ("y ~ ns(x1, 3)", r"calls ns\(\)"),
        ("y ~ x1 ~ x2", "several tildes"),
        ("y ~ x1 + (1 | state)", r"write re\(g\)"),
        ("y ~ I(((x1 > 0) ^ (x2 > 0)) * x3^2)", "two senses"),
        ("y ~ kernel(x1, bandwidth=paper)", "literal values"),
        ("y ~ np.mean(x1)", "a value for each row"),
        ("poly(y, 2) ~ x1", "one number for each row"),
    ],
)
def test_a_bad_formula_is_explained(formula, message, train):
    with pytest.raises(InputError, match=message):
        gkrls(formula).fit(train)
