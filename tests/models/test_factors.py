"""Levels, baselines and classes: their order, their names, and what was compared."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from gkrls_causal import InputError, compare, gkrls, krls, rlearner, terms
from tests.findings import codes, finding, warns

GRADES = ["none", "some", "most", "all"]


@pytest.fixture
def frame(train):
    grade = pd.qcut(train.y + train.x2, 4, labels=GRADES)
    return train[["y", "x1", "x2", "b", "state"]].assign(grade=grade, text=grade.astype(str))


def names(levels, template="grade[T.{}]"):
    return tuple(template.format(level) for level in levels)


def gaps(frame, baseline):
    means = frame.groupby("text").y.mean()
    return [means[level] - means[baseline] for level in GRADES if level != baseline]


@pytest.mark.parametrize("library", ["pandas", "polars", "dask"])
def test_an_ordered_category_keeps_its_order_and_the_baseline_that_sorts_first(library, frame):
    table = {
        "pandas": lambda: frame,
        "polars": lambda: pl.DataFrame(
            {"y": frame.y, "grade": pl.Series(list(frame.text), dtype=pl.Enum(GRADES))}
        ),
        "dask": lambda: dd.from_pandas(frame[["y", "grade"]], npartitions=2),
    }[library]()
    model = gkrls("y ~ grade").fit(table)
    effects = model.marginal_effects()
    assert effects.terms == model.coefficients().terms[1:] == names(GRADES[:3])
    assert_allclose(effects.values, gaps(frame, "all"))
    assert_allclose(model.coefficients().values[1:], gaps(frame, "all"))
    for shown in (effects, model.summary(), compare([effects])):
        assert "Baseline: grade = 'all'." in " ".join(str(shown).split())


def test_interactions_and_full_codings_list_an_ordered_category_in_order(frame):
    found = gkrls("y ~ x1 * grade").fit(frame).coefficients()
    expected = smf.ols("y ~ x1 * text", frame).fit().params.rename(lambda x: x.replace("text", "grade"))
    assert found.terms[2:] == names(GRADES[:3]) + names(GRADES[:3], "x1:grade[T.{}]")
    assert_allclose(found.values, expected[list(found.terms)])
    assert finding(found, "baseline").values["baselines"] == {"grade": "all"}
    cells = gkrls("y ~ 0 + grade").fit(frame).coefficients()
    assert cells.terms == names(GRADES, "grade[{}]") and "Baseline" not in str(cells)


@pytest.mark.parametrize("contrast", ["Poly", "Diff"])
def test_contrasts_that_rest_on_an_order_use_the_declared_one(contrast, frame):
    formula = f"y ~ C(grade, {contrast})"
    assert_allclose(gkrls(formula).fit(frame).tidy().estimate[1:], smf.ols(formula, frame).fit().params[1:])


def test_an_ordered_category_can_be_compared_in_an_expression(frame):
    expected = smf.ols("y ~ I(text.isin(['most', 'all']))", frame).fit().params
    assert_allclose(gkrls("y ~ I(grade > 'some')").fit(frame).tidy().estimate, expected)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "C(grade, baseline='some')"},
        {"formula": "factor(grade, baseline='some')"},
        {"formula": "C(grade, Treatment('some'))"},
        {"formula": "C(grade, contr.treatment(base='some'))"},
        {"formula": "C(grade, levels=['some', 'none', 'most', 'all'])"},
        {"terms": [terms.factor("grade", baseline="some")]},
    ],
    ids=str,
)
def test_a_chosen_baseline_holds_for_coefficients_and_effects(options, frame):
    model = gkrls(**options).fit(frame[["grade"]], frame.y)
    assert model.marginal_effects().terms == names(["none", "most", "all"])
    for found in (model.coefficients(), model.marginal_effects()):
        assert_allclose(found.values[-3:], gaps(frame, "some"))
        assert finding(found, "baseline").values["baselines"] == {"grade": "some"}


def test_a_chosen_baseline_holds_inside_interactions(frame):
    found = gkrls("y ~ C(state, baseline='c') * x1").fit(frame).coefficients()
    expected = smf.ols("y ~ C(state, Treatment('c')) * x1", frame).fit().params
    assert_allclose(found.values, expected)
    assert found.terms[1] == "C(state)[T.a]"


@pytest.mark.parametrize("kind", ["gkrls", "krls", "rlearner"])
def test_effects_take_another_baseline_without_a_refit(kind, frame):
    X, learner = frame[["x1", "grade"]], gkrls(bandwidth="paper", linear=True)
    model = {
        "gkrls": lambda: learner.fit(X, frame.y),
        "krls": lambda: krls(X, frame.y),
        "rlearner": lambda: rlearner(frame.y + frame.b * frame.grade.cat.codes, frame.b, X, learner=learner),
    }[kind]()
    usual, found = (
        model.marginal_effects("grade"),
        model.marginal_effects("grade", baseline={"grade": "none"}),
    )
    assert found.terms == names(GRADES[1:]) and finding(found, "baseline").values["baselines"] == {
        "grade": "none"
    }
    change = np.array([[-1, 1, 0], [-1, 0, 1], [-1, 0, 0]])
    assert_allclose(found.values, change @ usual.values)
    assert_allclose(found.covariance, change @ usual.covariance @ change.T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: gkrls("y ~ C(grade, baseline='top')").fit(x), "'top' is not a level of 'grade'"),
        (lambda x: gkrls("y ~ C(grade, baseline=top)").fit(x), "label in quotes"),
        (lambda x: gkrls("y ~ C(grade, Sum, baseline='all')").fit(x), "only one"),
        (lambda x: gkrls("y ~ C(grade, levels=['all', 'none'])").fit(x), "leaves out 'most', 'some'"),
        (lambda x: gkrls("y ~ x1 + grade").fit(x).marginal_effects(baseline={"x1": 0}), "not a factor"),
        (lambda x: gkrls("y ~ grade").fit(x).marginal_effects(baseline="none"), "must map factors"),
        (lambda x: gkrls("y ~ C(b)").fit(x).marginal_effects("b", kind=(0, 2)), "levels are 0, 1"),
    ],
)
def test_a_baseline_or_level_that_does_not_exist_is_an_error(call, message, frame):
    with pytest.raises(InputError, match=message):
        call(frame)


def test_a_range_is_for_continuous_columns_and_the_footer_names_each_change(frame):
    model, expected = gkrls("y ~ b + x1 + grade").fit(frame), smf.ols("y ~ b + x1 + text", frame).fit().params
    found = model.marginal_effects(kind=(-1, 2))
    assert_allclose(found.values[:3], [expected.b, 3 * expected.x1, expected["text[T.none]"]])
    assert finding(found, "changes").values["changes"] == {"b": [0, 1], "x1": [-1, 2]}
    assert_allclose(model.individual_effects("b", kind=(-1, 2)).estimate, expected.b)
    assert model.interactions("b", "x1", kind=(-1, 2)).values[0] == pytest.approx(expected.b)
    assert model.marginal_effects("b", kind=(1, 0)).estimate == pytest.approx(-expected.b)
    pair = model.marginal_effects("grade", kind=("all", "none"))
    assert pair.estimate == pytest.approx(expected["text[T.none]"])
    assert finding(pair, "changes").values["changes"] == {"grade": ["all", "none"]}


def test_interactions_say_what_was_compared_and_what_each_term_is(frame):
    found = gkrls("y ~ x1 * grade").fit(frame).interactions("x1", "grade", baseline={"grade": "none"})
    ends = finding(found, "changes").values["changes"]["x1"]
    assert ends == pytest.approx(list(frame.x1.quantile([0.25, 0.75])))
    assert finding(found, "baseline").values["baselines"] == {"grade": "none"}
    assert "iqr" in found.title and "interaction_terms" in codes(found)


@pytest.mark.parametrize(
    ("family", "labels", "scoring"),
    [
        ("binomial", ["low", "high"], "roc_auc"),
        ("binomial", ["low", "high"], "neg_log_loss"),
        ("ordered", ["low", "high"], "roc_auc"),
        ("multinomial", ["low", "mid", "high"], "neg_log_loss"),
        ("multinomial", ["low", "mid", "high"], "roc_auc_ovr"),
    ],
)
def test_scorers_give_an_ordered_category_the_score_of_its_codes(family, labels, scoring, frame):
    y, model = pd.qcut(frame.y, len(labels), labels=labels), gkrls("x1 + x2", family=family)
    scores = [cross_val_score(model, frame, each, cv=2, scoring=scoring) for each in (y, y.cat.codes)]
    assert_allclose(*scores)


def test_sorted_classes_leave_the_model_about_the_higher_class(frame):
    frame = frame[["x1"]].assign(level=pd.qcut(frame.y, 2, labels=["low", "high"]))
    model = gkrls("level ~ x1", family="binomial").fit(frame)
    expected = smf.logit("I(1 * (level == 'high')) ~ x1", frame).fit(disp=0)
    assert list(model.classes_) == ["high", "low"]
    assert_allclose(model.tidy().estimate, expected.params, rtol=1e-5)
    assert_allclose(model.predict_proba(frame)[:, 0], expected.predict(), rtol=1e-5)
    assert_allclose(model.predict_proba(dd.from_pandas(frame, 2)).compute(), model.predict_proba(frame))
    assert list(model.predict(frame)) == list(np.where(expected.predict() > 0.5, "high", "low"))
    assert finding(model.marginal_effects(), "event").values == {"event": "high"}


def test_the_ordered_family_keeps_its_order_and_warns_only_a_scorer_of_probabilities(frame):
    model = gkrls("x1 + x2", family="ordered")
    with warnings.catch_warnings(action="error"):
        model.fit(frame, frame.grade).predict_proba(frame)
        cross_val_score(model, frame, frame.grade, cv=2, scoring="accuracy")
    assert list(model.classes_) == GRADES
    with warns("unsorted_classes"):
        cross_val_score(model, frame, frame.grade, cv=2, scoring="neg_log_loss")


@pytest.mark.parametrize("name", ["outcome", "estimate", "term", "result", "n_obs"])
def test_a_grid_has_columns_of_its_own_whatever_the_covariates_are_called(name, frame):
    frame = frame.rename(columns={"x1": name, "x2": f"at_{name}"})
    model = gkrls(f"grade ~ {name} + at_{name}", family="multinomial").fit(frame)
    found = model.average_predictions(at={f"at_{name}": [5.0], name: [-1.0, 1.0]})
    table = compare([found]).tidy()
    assert table.columns.is_unique and list(table.outcome) == GRADES * 2
    assert list(table[f"at_at_{name}"]) == [-1] * 4 + [1] * 4 and set(table[f"at_{name}"]) == {5}
    chances = model.predict_proba(frame.assign(**{name: 1.0, f"at_{name}": 5.0})).mean(axis=0)
    assert_allclose(table.estimate[4:], pd.Series(chances, model.classes_)[GRADES])


def test_an_additive_model_has_no_significant_interaction(frame):
    for other in ("x2", "b", "state"):
        table = gkrls(f"y ~ x1 + {other}").fit(frame).interactions("x1", other).tidy()
        ruled_out = table[table.term.str.match("AMIE|AIE")]
        assert set(ruled_out.estimate) == {0} and set(ruled_out.p_value) == {1}
