"""The examples in the README and the manual run, and what they say of their output is true."""

import re
from pathlib import Path

import matplotlib
import pytest

import gkrls_causal

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")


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
    assert [name for name in gkrls_causal.__all__ if f"`{name}" not in page] == []
