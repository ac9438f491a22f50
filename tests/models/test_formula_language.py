"""What a formula's text means: names, dots, carets, size, and expressions that look at other rows."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulaic import Formula
from numpy.testing import assert_allclose

from gkrls_causal import (
    InputError,
    SizeError,
    cross_fit,
    dml_ate,
    dml_plr,
    gkrls,
    krls,
    rlearner,
)
from gkrls_causal.models.formula.expansion import expand
from tests.findings import warns

RUNS = "I(x1 + len(str(print('RAN'))))"


def least_squares(x, y):
    return np.polyfit(x, y, 1)


@pytest.mark.parametrize(
    ("expression", "by_hand"),
    [
        ("I(x1 - np.mean(x1))", lambda x, seen: x - seen.mean()),
        ("I((x1 - x1.mean()) / x1.std())", lambda x, seen: (x - seen.mean()) / seen.std()),
        ("I(x1 / max(x1))", lambda x, seen: x / seen.max()),
        ("I(x1 > np.median(x1))", lambda x, seen: 1.0 * (x > seen.median())),
        ("np.clip(x1, *np.quantile(x1, [0.1, 0.9]))", lambda x, seen: x.clip(*seen.quantile([0.1, 0.9]))),
        ("I(x1 - np.sort(x1)[3])", lambda x, seen: x - sorted(seen)[3]),
        ("np.maximum(x1, np.zeros(len(x1)))", lambda x, seen: x.clip(0)),
        ("x1.apply(lambda v: abs(v))", lambda x, seen: x.abs()),
        ("2:x1", lambda x, seen: 2 * x),
        ("{np.mean(x1) - x1}", lambda x, seen: seen.mean() - x),
    ],
)
def test_a_summary_of_a_column_is_learned_once_on_the_training_rows(expression, by_hand, train, new):
    model = pickle.loads(pickle.dumps(gkrls(f"y ~ {expression}").fit(train)))
    line = least_squares(by_hand(train.x1, train.x1), train.y)
    assert_allclose(model.tidy().estimate, line[::-1])
    assert_allclose(model.predict(new), np.polyval(line, by_hand(new.x1, train.x1)))
    assert_allclose(model.predict(new[:1]), model.predict(new)[:1])


def test_a_centred_column_keeps_its_slope_and_its_name(train):
    model = gkrls("y ~ I(x1 - np.mean(x1))").fit(train)
    assert model.marginal_effects().estimate == pytest.approx(least_squares(train.x1, train.y)[0])
    assert model.coefficients().terms[1] == "I(x1 - np.mean(x1))"


@pytest.mark.parametrize("term", ["kernel({}, x2)", "s({})", "offset({})", "re(state, slope={})", "{}:b"])
def test_every_kind_of_term_learns_a_summary_once(term, train, new):
    written, computed = (
        gkrls(f"y ~ {term.format(x)}", bandwidth="paper").fit(train.assign(c=train.x1 - train.x1.max()))
        for x in ("I(x1 - np.max(x1))", "c")
    )
    assert_allclose(written.predict(new), computed.predict(new.assign(c=new.x1 - train.x1.max())), atol=1e-6)


def test_krls_and_cross_fitting_learn_a_summary_from_their_own_rows(train, new):
    by_hand = krls("y ~ x1 + x2", data=train).predict(new)
    assert_allclose(krls("y ~ I(x1 - np.mean(x1)) + x2", data=train).predict(new), by_hand, atol=1e-6)
    folds = np.arange(len(train)) % 2
    fitted = cross_fit(gkrls("np.abs(x1 - np.mean(x1))"), train[["x1"]], train.y, folds)
    seen, held = train[folds == 0], train[folds == 1]
    line = least_squares((seen.x1 - seen.x1.mean()).abs(), seen.y)
    assert_allclose(fitted[folds == 1], np.polyval(line, (held.x1 - seen.x1.mean()).abs()))


@pytest.mark.parametrize("term", ["{}", "kernel({}, x2)"])
@pytest.mark.parametrize(
    "expression",
    [
        "x1.rank()",
        "np.cumsum(x1)",
        "np.roll(x1, 1)",
        "np.sort(x1)",
        "I(x1.shift().fillna(0))",
        "np.append(0, np.diff(x1))",
        "np.gradient(x1)",
        "I(x1 - x1.groupby(b).transform('mean'))",
        "I(x1.rank() == len(x1))",
        "b.duplicated()",
        "I(x1 + np.arange(len(x1)))",
        "center(x1.rank())",
        "x1.pipe(lambda v: v - v.mean())",
    ],
)
def test_whatever_else_looks_at_other_rows_is_refused(expression, term, train):
    with pytest.raises(InputError, match=r"depends on other rows.*Compute it as a column"):
        gkrls(f"y ~ {term.format(expression)}", bandwidth="paper").fit(train)


def test_a_running_maximum_is_refused_even_where_the_rows_hide_it(train):
    with pytest.raises(InputError, match="depends on other rows"):
        gkrls("y ~ x1.cummax()").fit(train.sort_values("x1"))


def test_with_dask_a_summary_is_refused_and_a_row_by_row_expression_is_not(train):
    lazy = dd.from_pandas(train[["y", "x1"]], npartitions=2)
    with pytest.raises(InputError, match="learns from all rows"):
        gkrls("y ~ I(x1 - np.mean(x1))").fit(lazy)
    assert_allclose(
        gkrls("y ~ abs(x1)").fit(lazy).tidy().estimate, least_squares(abs(train.x1), train.y)[::-1]
    )


@pytest.mark.parametrize(
    ("formula", "spelled"),
    [
        ("y ~ kernel(.)", "y ~ kernel(x1, x2, b)"),
        ("y ~ b + kernel(., sketch_size=9)", "y ~ b + kernel(x1, x2, sketch_size=9)"),
        ("y ~ kernel(. - x2)", "y ~ kernel(x1, b)"),
        ("y ~ kernel(abs(x1), .)", "y ~ kernel(abs(x1), x2, b)"),
        ("y ~ . + kernel(.)", "y ~ x1 + x2 + b + kernel(x1, x2, b)"),
        ("y ~ (.)^2", "y ~ x1 + x2 + b + x1:x2 + x1:b + x2:b"),
    ],
)
def test_a_dot_in_a_kernel_is_the_columns_not_named_elsewhere(formula, spelled, train):
    found, expected = (
        gkrls(each, bandwidth="paper").fit(train[["y", "x1", "x2", "b"]]) for each in (formula, spelled)
    )
    assert list(found.penalties_.index) == list(expected.penalties_.index)
    assert_allclose(found.predict(), expected.predict())


@pytest.mark.parametrize(
    ("formula", "in_python"),
    [
        ("y ~ I(2 * x1^2 + x2)", "y ~ I(2 * x1**2 + x2)"),
        ("y ~ I(-x1^2) + np.log(income^0.5)", "y ~ I(-x1**2) + np.log(income**0.5)"),
        ("I(count^2) ~ x1", "I(count.astype(float)**2) ~ x1"),
        ("y ~ I((x1 > 0) ^ (x2 > 0))", "y ~ I(1 * ((x1 > 0) != (x2 > 0)))"),
        ("y ~ {log(income) + 1}", "y ~ I(np.log(income) + 1)"),
    ],
)
def test_a_caret_is_a_power_and_small_integers_do_not_overflow(formula, in_python, train):
    frame = train.assign(count=(np.arange(len(train)) % 100).astype(np.int8))
    assert_allclose(gkrls(formula).fit(frame).tidy().estimate, smf.ols(in_python, frame).fit().params)


def test_a_power_outside_a_call_is_refused(train):
    with pytest.raises(InputError, match=r"just x1. For a power, write I\(x1\*\*2\)"):
        gkrls("y ~ x1 + x1^2").fit(train)


def test_a_factor_on_the_left_is_the_column_itself(train):
    expected = smf.logit("b ~ x1", train).fit(disp=0).params
    for left in ("C(b)", "factor(b)"):
        assert_allclose(gkrls(f"{left} ~ x1", family="binomial").fit(train).tidy().estimate, expected, 1e-5)


@pytest.mark.parametrize(
    "text", ["a*b*c - a:b", "(a + b + c + d)**3", "0 + (a + b:c)^4", "a/(b + c) + d", "(a + b):(c + d) + a"]
)
def test_terms_come_out_as_formulaic_has_them(text):
    assert expand(text, {}) == [[factor.expr for factor in term.factors] for term in Formula(text)]


@pytest.mark.parametrize(
    "right",
    [
        " * ".join(f"v{j}" for j in range(30)),
        "(.)**30",
        ".:.:.:.:.",
        "C(v0) * C(v1) * C(v2)",
        ":".join(f"C(b{j})" for j in range(30)),
        ":".join(f"poly(v{j}, 5)" for j in range(12)),
    ],
    ids=range(6),
)
@pytest.mark.parametrize("fit", [lambda f, x: gkrls(f).fit(x), lambda f, x: krls(f, data=x)], ids="gk")
def test_a_formula_too_large_to_fit_is_refused_before_it_is_built(fit, right):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(200, 30))).add_prefix("v")
    wide = wide.join(pd.DataFrame(rng.integers(2, size=(200, 30))).add_prefix("b"))
    with pytest.raises(SizeError, match="put the columns in kernel"):
        fit(f"y ~ {right}", wide.assign(y=rng.normal(size=200)))


def test_a_high_power_of_few_columns_is_only_their_interactions():
    assert len(expand("(a + b + c + d + e + f)**40", {})) == 2**6


NAMES = [
    "risk factor(s)",
    "offset(t)",
    "lag(x)",
    "age^2",
    "net income",
    f"income ~ {RUNS}",
    f"x2` + {RUNS} + `x2",
    RUNS,
    "_c0_",
    "it's",
]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("spelling", ["`{}`", "{}"])
def test_a_column_is_only_ever_a_column(name, spelling, train, capsys):
    frame, written = train.rename(columns={"x3": name}), spelling.format(name)
    expected = smf.ols("y ~ x3 * x1", train).fit().params
    with warnings.catch_warnings(action="error"):
        model = gkrls(f"y ~ {written} * x1").fit(frame)
        alone = gkrls(written).fit(frame, frame.y)
        kernel = gkrls(f"y ~ kernel({written})", bandwidth="paper").fit(frame)
        classic = krls(name, "y", data=frame)
    assert_allclose(model.tidy().estimate, expected)
    for each in (alone, kernel, classic):
        assert each.marginal_effects().terms == (name,)
    assert "RAN" not in capsys.readouterr().out


def test_labels_and_quoted_names_are_not_syntax(train):
    frame = train.assign(
        state=train.state.replace({"a": "factor(x) ~ ^."}), **{"a~b": train.x1, "np": train.x2}
    )
    model = gkrls("y ~ I(state == 'factor(x) ~ ^.') + Q('a~b') + np + np.log(income) + I(~(x3 > 0))").fit(
        frame
    )
    plain = "y ~ x1 + x2 + I(1 * (state == 'a')) + np.log(income) + I(1 * (x3 <= 0))"
    assert_allclose(model.tidy().estimate, smf.ols(plain, train).fit().params)


def test_a_name_that_could_also_be_a_sum_of_columns_is_the_column_with_a_warning(train):
    frame = train.assign(**{"x1 + x2": train.x3})
    with warns("ambiguous_name"):
        assert gkrls("y ~ x1 + x2").fit(frame).coefficients().terms[1:] == ("x1 + x2",)
    assert gkrls("y ~ `x1` + `x2`").fit(frame).coefficients().terms[1:] == ("x1", "x2")


@pytest.mark.parametrize("estimator", [dml_plr, dml_ate, rlearner])
@pytest.mark.parametrize(
    "formula", ["x1 + C(state) + np.log(income)", "x1 + `state`:kernel(income)", "re(state) + s(log(income))"]
)
def test_columns_of_the_formula_that_x_lacks_are_all_named(estimator, formula, train):
    with pytest.raises(InputError, match="Add 'state', 'income' to X"):
        estimator("y", "b", ["x1"], data=train, learner=gkrls(formula))
