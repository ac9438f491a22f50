"""Every table goes into LaTeX and Markdown with its names intact, to the digits asked for."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from gkrls_causal import InputError, compare, gkrls, kbal_weights, krls, rlearner
from gkrls_causal.findings.records import Finding, note
from tests.results.drawn import estimates

NAME, ESCAPED = "net_income & 5%", r"net\_income \& 5\%"


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({NAME: rng.normal(size=120), "age": rng.normal(size=120)})
    d, y = rng.integers(2, size=120), X[NAME] + rng.normal(size=120)
    model, weights = gkrls(bandwidth="paper", linear=True).fit(X, y), kbal_weights(X, d)
    effects, balance = model.marginal_effects(), weights.balance()
    return {
        "estimates": effects,
        "tidy": effects.tidy(),
        "part of tidy": effects.tidy().query("term != 'age'")[["term", "std_error"]],
        "summary": model.summary(),
        "krls summary": krls(X, y).summary(),
        "relevance": model.relevance(),
        "individual effects": model.individual_effects(data=X[:3]),
        "long": compare([effects]),
        "wide": compare([effects], layout="wide"),
        "compared tidy": compare([effects]).tidy(),
        "balance": balance,
        "part of balance": balance[["smd_before", "smd_after"]].sort_values("smd_before"),
    }


def assert_typeset(text, digits):
    """No special character is left bare, and every number in the body has these decimal places."""
    body = " ".join(re.findall(r"\\toprule(.*?)\\bottomrule", text, re.DOTALL))
    assert not re.search(r"(?<!\\)[_%#]", text)
    assert {
        len(places) for cell in re.findall(r"\$(.*?)\$", body) for places in re.findall(r"\.(\d+)", cell)
    } == {digits}


def test_every_table_escapes_names_and_takes_digits(tables):
    for table in tables.values():
        assert ESCAPED in table.to_latex()
        assert_typeset(table.to_latex(digits=5), 5)
        assert r"net\_income &amp; 5%" in table.to_markdown()
        assert re.search(r"\d\.\d{6}\b", table.to_markdown(digits=6))
        with pytest.raises(InputError, match="digits must be a whole number"):
            table.to_latex(digits=-1)


def test_digits_are_decimal_places_in_every_format():
    found = estimates("ab", values=np.array([1234.5678, -0.001]), covariance=np.diag([0.25, 4.0]))
    rows = ["a 1234.57 0.50 2469.14 <0.01 1233.59 1235.55", "b 0.00 2.00 0.00 1.00 -3.92 3.92"]
    summary = pickle.loads(pickle.dumps(found.summary(digits=2)))
    assert [" ".join(line.split()) for line in summary.splitlines()[2:4]] == rows
    assert re.search(r"> *1234.57<", summary._repr_html_())
    assert r"a & $1234.57$ & $0.50$ & $2469.14$ & $<0.01$" in found.tidy().to_latex(digits=2)
    assert "[1233.6, 1235.5]" in str(compare([found], digits=1))
    assert "(0.500)" in compare([found], layout="wide", digits=1).to_markdown(digits=3)


def test_findings_are_labelled_lines_with_cautions_first_in_every_format():
    notes = [note("Method", "a", "By <b> & co"), note("Rows", "b", "400."), note("Method", "c", "5 folds.")]
    alarms = [Finding(code, "warning", f"Mind {code}.", label="Caution") for code in "de"]
    found = estimates("a", findings=(*notes, note("Note", "d", "An echo."), *alarms))
    assert repr(found).splitlines()[3:] == [
        "",
        "Caution    Mind d.",
        "Caution    Mind e.",
        "Rows       400.",
        "Method     By <b> & co. 5 folds.",
        "Intervals  95%.",
    ]
    for text in (found.to_latex(), found.to_markdown(), found._repr_html_()):
        labels = re.findall("Caution|Rows|Method|Intervals|Note|<b>", text)
        assert labels == ["Caution", "Caution", "Rows", "Method", "Intervals"]


def test_a_table_with_no_rows_or_with_one_name_twice_is_written():
    table = estimates("ab").tidy()[["term", "estimate", "estimate"]]
    for part in (table, table[:0]):
        assert part.to_latex().count("estimate") == part.to_markdown().count("estimate") == 2


def test_a_balance_table_keeps_its_footer_and_every_row(tables):
    assert "Effective sample size" in tables["balance"].to_latex()
    assert estimates([str(j) for j in range(100)]).to_latex().count(r"\\") == 101


def test_the_options_of_pandas_still_work(tables, tmp_path):
    table = tables["balance"]
    text = table.to_latex(caption="Balance", columns=["smd_before"], digits=1)
    assert r"\caption{Balance}" in text and rf"{ESCAPED} & {table.smd_before[NAME]:.1f} \\" in text
    assert NAME in table.to_latex(escape=False)
    assert r"net\_income &amp; 5%" in table.to_markdown(tablefmt="github")
    assert ESCAPED not in table.to_latex(index=False)
    assert table.to_latex(tmp_path / "table.tex") is None
    assert (tmp_path / "table.tex").read_text() == table.to_latex()


def test_the_tables_of_causal_results_escape_names_and_take_digits(train):
    X, y, d = train[["x1", "x2"]], train.y, train.b.rename(NAME)
    found = rlearner(y, d, X, learner=gkrls(bandwidth="paper"), n_folds=2, n_repeats=2)
    weights, bounds = kbal_weights(X, d), found.sensitivity()
    tables = [found.fit_scores(), found.repeats(), found.stability(), found.overlap(), found.nuisance]
    tables += [found.predictions(), found.residuals(), found.cate_interval(X[:3]), found.benchmark("x1")]
    tables += [bounds.tidy(), bounds.grid(), bounds.summary(), found.effect_model.sketch_stability().table]
    tables += [
        weights.path,
        weights.bandwidth_sensitivity(bandwidths=[2]),
        weights.effect(y, adjust=False).nuisance,
    ]
    for table in [*tables, weights.summary(), weights.balance().ess]:
        assert_typeset(table.to_latex(digits=5), 5)


def test_a_covariate_called_ratio_keeps_its_values_in_a_stability_table(train):
    model = gkrls("y ~ kernel(ratio)", bandwidth="paper").fit(train.assign(ratio=train.x1))
    table = model.sketch_stability(
        lambda fit: fit.average_predictions(at={"ratio": [0, 1]}), n_sketches=2
    ).table
    assert list(table.at_ratio) == [0, 1]
