"""The examples in the README and the manual run, and what they say of their output is true."""

import re
from types import UnionType
from typing import Union, get_args, get_origin, get_type_hints

import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLIIVM
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LinearRegression

import gkrls_causal
from docs.tools.pages import EXAMPLE, PAGES, ROOT, agrees, find, run
from gkrls_causal import __version__
from tests.conftest import SLOW, TESTS


class LinearProbability(ClassifierMixin, BaseEstimator):
    """Least squares as a classifier, since DoubleML takes no regressor for a binary target."""

    def fit(self, X, y):
        self.classes_, self.line_ = np.array([0, 1]), LinearRegression().fit(X, y)
        return self

    def predict_proba(self, X):
        return np.column_stack([1 - self.line_.predict(X), self.line_.predict(X)])

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
def test_examples_run_and_print_what_is_shown(page):
    outputs, _ = run(text_of(page))
    for example, output in zip(EXAMPLE.finditer(text_of(page)), outputs, strict=True):
        assert agrees(output.text, example["shown"] or ""), f"Run `make examples`. It prints:\n{output.text}"
        assert output.figure or not example["picture"]


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("ate  8.187 0.050\n9,275 rows, 5 folds", True),
        ("ate 8.188 0.049 9,275 rows, 5 folds", True),
        ("ate 8.199 0.050 9,275 rows, 5 folds", False),
        ("ate 8.187 0.052 9,275 rows, 5 folds", False),
        ("ate -8.187 0.050 9,275 rows, 5 folds", False),
        ("ate 8.187 0.050 9,275 rows, 4 folds", False),
        ("att 8.187 0.050 9,275 rows, 5 folds", False),
    ],
)
def test_only_spacing_and_last_digits_may_differ_from_what_is_shown(printed, same):
    assert agrees(printed, "ate 8.187 0.050 9,275 rows, 5 folds") == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)", re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_figures_that_the_readme_links_to_a_table_are_in_that_table():
    claims = re.findall(r"\[([^\]]*\d[^\]]*)\]\((benchmarks/[^)#]+)", text_of(ROOT / "README.md"))
    assert len(claims) >= 3
    for claim, table in claims:
        measured = {float(x) for x in re.findall(r"\d+\.\d+", text_of(ROOT / table))}
        assert {float(x) for x in re.findall(r"\d+\.?\d*", claim)} <= measured, claim


def test_the_quick_tests_touch_every_folder_and_the_slow_ones_exist():
    paths = [path.relative_to(TESTS) for path in TESTS.rglob("test_*.py")]
    assert {x.parent for x in paths if x.as_posix() not in SLOW} == {x.parent for x in paths}
    assert [x for x in SLOW if not (TESTS / x.partition("::")[0]).exists()] == []


def test_every_picture_is_drawn_by_an_example():
    drawn = {
        (page.parent / (x["picture"] or "")).resolve()
        for page in PAGES
        for x in EXAMPLE.finditer(text_of(page))
    }
    assert [path for path in (ROOT / "docs").rglob("*.png") if path.resolve() not in drawn] == []


def test_a_page_is_found_by_its_name_or_its_path():
    assert find("balancing") == find("docs/balancing.md") == ROOT / "docs/balancing.md"
    assert find("guides/balancing") == ROOT / "docs/guides/balancing.md"
    assert find("dose") == ROOT / "docs/guides/dose.md"
    with pytest.raises(SystemExit, match="no page 'doses'"):
        find("doses")


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in text_of(ROOT / "CITATION.cff")


def test_the_architecture_page_names_only_files_that_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", text_of(ROOT / "docs/architecture.md"))
    assert len(paths) > 20
    assert [x for x in paths if not ((ROOT / x).exists() or (ROOT / "gkrls_causal" / x).exists())] == []


def test_the_new_estimator_on_the_architecture_page_is_doublemls_late():
    namespace = {}
    exec(EXAMPLE.findall(text_of(ROOT / "docs/architecture.md"))[0][0], namespace)
    rng, n = np.random.default_rng(1), 600
    X, hidden, folds = rng.uniform(-1, 1, size=(n, 3)), rng.normal(size=n), np.arange(n) % 3
    z = (rng.random(n) < 0.5 + 0.2 * X[:, 0]).astype(int)
    d = (1.5 * z + hidden + X[:, 1] / 2 > 0.7).astype(int)
    y = d * (2 + X[:, 2]) + hidden + X[:, 0] + rng.normal(size=n)
    found = namespace["late"](y, d, z, X, learner=LinearRegression(), folds=folds, vcov="sandwich")

    data = DoubleMLData.from_arrays(X, y, d, z)
    learners = LinearRegression(), LinearProbability(), LinearProbability()
    expected = DoubleMLIIVM(data, *learners, n_folds=3, draw_sample_splitting=False)
    expected.set_sample_splitting(
        [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)]
    )
    expected.fit()
    assert (found.estimate, found.std_error) == pytest.approx((*expected.coef, *expected.se), rel=1e-9)


def test_the_table_of_analyses_says_yes_just_where_a_result_has_the_method():
    page = text_of(ROOT / "docs/analyses.md").split("\n## ")[1]
    header, *rows = (x.strip("| ").replace("`", "").split(" | ") for x in re.findall(r"(?m)^\| [C`].*", page))
    for call, *cells in rows:
        result = get_type_hints(getattr(gkrls_causal, call))["return"]
        # A call whose result depends on its arguments lists the usual one first.
        result = get_args(result)[0] if get_origin(result) in (Union, UnionType) else result
        result = gkrls_causal.WeightedEffect if call == "kbal_weights" else get_origin(result) or result
        assert [cell == "yes" for cell in cells] == [hasattr(result, x) for x in header[1:]], call
    assert len(rows) >= 11
