import pickle
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

from gkrls_causal import InputError, compare, dml_plr, gkrls
from gkrls_causal.findings.records import Finding, caveat, note
from tests.results.drawn import HOSTILE, estimates


def one(term, value, error, **fields):
    return estimates([term], values=np.array([value]), covariance=np.array([[error**2]]), **fields)


PAIR = {"A": one("d", 2.0, 0.5, title="First"), "B": one("d", -1e-4, 1.0, title="Second", df=10)}


def test_the_text_table_matches_a_hand_calculation():
    # The 97.5% points are 1.960 for the normal, and 2.228 for t with 10 degrees of freedom.
    assert repr(compare(PAIR)).splitlines() == [
        "Result  Term    Estimate  Std. error     95% interval       p",
        "A       d          2.000      0.5000   [1.020, 2.980]  <0.001",
        "B       d     -1.000e-04       1.000  [-2.228, 2.228]   1.000",
        "",
        "Estimand   A: First. B: Second.",
        "Intervals  B: From t with 10 df.",
    ]


def test_the_wide_latex_table_has_a_column_for_each_result():
    assert compare(PAIR, layout="wide").to_latex().splitlines()[:8] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"Term & A & B \\",
        r"\midrule",
        r"d & $2.000$ & $-1.000 \times 10^{-4}$ \\",
        r" & $(0.5000)$ & $(1.000)$ \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def test_the_wide_table_matches_terms_by_name_and_hides_none_that_repeats():
    table = cells(compare({"A": estimates("ab"), "B": estimates("bcb")}, layout="wide").to_markdown())
    assert table[2::2] == [
        ["a", "-0.9000", ""],
        ["b", "2.100", "-0.9000"],
        ["c", "", "0.6000"],
        ["b", "", "2.100"],
    ]


def test_tidy_stacks_each_results_own_table_with_its_grid_and_size(train):
    X = train[["x1", "x2"]]
    plr = dml_plr(train.y, train.treat, X, learner=gkrls(bandwidth="paper"), n_folds=2)
    curve = estimates("pp", grid={"result": [1.5, 2.0]})
    both = compare({"PLR": plr, "Curve": curve}, level=0.9)
    table = both.tidy()
    pd.testing.assert_frame_equal(table.iloc[:1, 1:8], plr.tidy(0.9))
    assert table.result.tolist() == ["PLR", "Curve", "Curve"]
    assert table.at_result[1:].tolist() == [1.5, 2]
    assert table.n_obs.tolist() == [len(train), pd.NA, pd.NA]
    assert [row[1] for row in cells(both.to_markdown())[3:]] == ["p (result=1.5)", "p (result=2)"]


@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("name", [*HOSTILE, "a|b *c* [d](e) `f`"])
def test_names_survive_markdown_and_html(name, layout):
    table = compare({name: one(name, 1, 1, title=name)}, layout=layout)
    found = [cell for row in cells(table.to_markdown()) for cell in row]
    assert [unescape(re.sub(r"\\(.)", r"\1", cell)) for cell in found].count(name) == 2
    assert "<b>" not in table.to_markdown() + table._repr_html_() + table.to_html()
    assert unescape(table._repr_html_()).count(name) == 2


def test_names_are_escaped_for_latex():
    latex = compare({"[a]_b & 5%": one("$x^2$ <{#}>\n\\~", 1, 1)}).to_latex()
    assert latex.splitlines()[4].startswith(
        r"{[}a{]}\_b \& 5\% & \$x\textasciicircum{}2\$ \textless{}\{\#\}\textgreater{} "
        r"\textbackslash{}\textasciitilde{} & "
    )
    assert r"95\% interval" in latex


def test_exports_are_never_cut_short():
    table = compare([estimates([f"t{k}" for k in range(100)])])
    assert "t99" in table.to_markdown() and "t99" in table.to_latex() and "t99" in table.to_html()
    assert "(40 more)" in repr(table)


def test_a_failure_to_converge_is_always_in_the_footer():
    with pytest.warns(Warning):
        x = np.linspace(-1, 1, 40)
        separated = gkrls("y ~ x", family="binomial").fit(pd.DataFrame({"x": x, "y": x > 0})).coefficients()
    results = {"Logit": separated, "Other": one("x", 1, 1, findings=(note("Method", "detail", "A detail."),))}
    assert r"\textit{Caution:} Logit: " in compare(results).to_latex()
    assert "A detail." not in compare(results).to_latex()
    assert "A detail." in compare(results, notes=True).to_latex()


def test_caveats_and_warnings_are_repeated_by_level_and_name_their_results():
    shared, plain = caveat("Note", "shared", "Of both."), note("Note", "plain", "It did not converge.")
    alarm, echo = Finding("odd", "warning", "Very odd.", label="Caution"), caveat("Note", "odd", "Odd.")
    results = {
        "A": one("d", 1, 1, findings=(echo, alarm, shared)),
        "B": one("d", 1, 1, findings=(echo, shared, plain)),
    }
    assert repr(compare(results)).splitlines()[4:] == [
        "Caution    A: Very odd.",
        "Estimand   Estimates.",
        "Note       Of both. B: Odd.",
    ]


def test_results_with_the_same_title_are_numbered():
    assert compare([one("d", 1, 1), one("d", 2, 1)]).tidy().result.tolist() == [
        "Estimates (1)",
        "Estimates (2)",
    ]


def test_a_comparison_pickles():
    assert repr(pickle.loads(pickle.dumps(compare(PAIR)))) == repr(compare(PAIR))


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ({}, {}, "empty"),
        ("ab", {}, "got str"),
        ({"m": gkrls()}, {}, r"results\['m'\] is a GKRLSRegressor.*marginal_effects"),
        ([one("d", 1, 1), one("d", 1, 1, level=0.9)], {}, "Pass level="),
        (PAIR, {"level": 95}, "level"),
        (PAIR, {"layout": "tall"}, "layout"),
    ],
)
def test_bad_input_is_named(results, options, message):
    with pytest.raises(InputError, match=message):
        compare(results, **options)


def test_a_summary_shows_classes_and_round_grid_values_as_labels():
    lines = repr(estimates("pp", grid={"outcome": [1.0, 2.0], "x": [1 / 3, 1.0]})).splitlines()
    assert lines[2].split()[:3] == ["p", "1", "0.3333"]
