"""The examples in the README and the manual run, and what they say of their output is true."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from doubleml import DoubleMLData, DoubleMLIIVM
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LinearRegression

import gkrls_causal

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")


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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
def test_examples_run_and_print_what_is_shown(page, capsys, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in EXAMPLE.findall(text_of(page)):
        exec(code, namespace)
        printed = capsys.readouterr().out
        if shown:
            assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
            expected = [float(number) for number in NUMBER.findall(shown)]
            assert [float(number) for number in NUMBER.findall(printed)] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)", re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    page = text_of(ROOT / "docs/api.md")
    assert [name for name in gkrls_causal.__all__ if not re.search(rf"`{name}\b", page)] == []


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
