"""Run the examples on a page of the manual, and write their outputs and pictures into it.

    python -m docs.tools.pages did guides/balancing

A page is given by its path, or by its name under docs/. With none, all are run.

The `python` blocks of a page run in order, in one namespace. What a block prints, and any warning of the
package, goes in a `text` block beneath it. If an image comes next, the figure that was drawn is saved there.
"""

import contextlib
import io
import re
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from textwrap import fill

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")


@dataclass(frozen=True)
class Output:
    text: str
    figure: object | None


def run(text: str) -> tuple[list[Output], dict]:
    """The output of each example in a page's text, and the variables that the examples leave."""
    import matplotlib

    matplotlib.use("agg")
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return [_execute(example["code"], namespace) for example in EXAMPLE.finditer(text)], namespace


def _execute(code: str, namespace: dict) -> Output:
    import pandas as pd
    from matplotlib import pyplot

    from gkrls_causal import GKRLSWarning

    def show(message, category, *_):
        if issubclass(category, GKRLSWarning):
            print(fill(f"{category.__name__}: {message}", 96))

    # Left alone, pandas would fit its tables to the terminal.
    wide = pd.option_context("display.width", 110, "display.max_columns", 20)
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(), wide:
        warnings.simplefilter("always")
        warnings.showwarning = show
        exec(code, namespace)
    figure = pyplot.gcf() if pyplot.get_fignums() else None
    pyplot.close("all")
    return Output("".join(line.rstrip() + "\n" for line in printed.getvalue().rstrip().splitlines()), figure)


def agrees(printed: str, shown: str) -> bool:
    """Whether two outputs have the same words, and numbers that differ only as they do between processors."""
    if _NUMBER.sub("#", printed).split() != _NUMBER.sub("#", shown).split():
        return False
    return all(map(_is_close, _NUMBER.findall(printed), _NUMBER.findall(shown)))


def _is_close(printed: str, shown: str) -> bool:
    """Within a thousandth, or one unit of the last decimal place. Numbers under 1e-8 are rounding error."""
    digits, _, exponent = shown.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    a, b = (float(x.replace(",", "")) for x in (printed, shown))
    return abs(a - b) <= max(1e-3 * abs(b), 1.01 * unit, 1e-8)


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    outputs = iter(run(text)[0])

    def rewrite(example: re.Match) -> str:
        output = next(outputs)
        if example["picture"] and output.figure:
            path = page.parent / example["picture"]
            path.parent.mkdir(exist_ok=True)
            output.figure.savefig(path, dpi=110, bbox_inches="tight", metadata={"Software": None})
        shown = f"\n```text\n{output.text}```\n" if output.text else ""
        return f"```python\n{example['code']}```\n{shown}{example['image'] or ''}"

    page.write_text(EXAMPLE.sub(rewrite, text), encoding="utf-8")


def find(name: str) -> Path:
    """The page at this path, or else the one whose path ends in this name, nearest the top of the manual."""
    ending = Path(name).with_suffix(".md")
    found = [page for page in PAGES if page == ending.resolve()] or [x for x in PAGES if x.match(str(ending))]
    if not found:
        raise SystemExit(f"The manual has no page {name!r}. It has {', '.join(page.stem for page in PAGES)}.")
    return min(found, key=lambda page: len(page.parts))


if __name__ == "__main__":
    for each in [find(name) for name in sys.argv[1:]] or PAGES:
        refresh(each)
