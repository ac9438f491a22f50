"""A Sphinx extension for what plain Markdown cannot say: navigation, notebooks and offline mathematics."""

import re
import shutil
from pathlib import Path

import jupytext
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

from docs.tools.pages import EXAMPLE

_LOCAL_LINK = re.compile(r"\[([^\]]+)\]\((?!http)[^)]+\)")


def _notebook(app: Sphinx, text: str, kind: str, name: str) -> str:
    """Write a notebook into the site, and return a link to it from a page in the same folder."""
    notebook = jupytext.reads(text, fmt=kind)
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    path = Path(app.outdir, f"{name}.ipynb")
    path.parent.mkdir(parents=True, exist_ok=True)
    jupytext.write(notebook, path)
    return f'<a href="{path.name}" download>{path.name}</a>'


def _without_outputs(page: str) -> str:
    prose = EXAMPLE.split(page)[:: EXAMPLE.groups + 1]
    code = [f"```python\n{example['code']}```\n" for example in EXAMPLE.finditer(page)]
    return "".join(_LOCAL_LINK.sub(r"\1", a) + b for a, b in zip(prose, [*code, ""], strict=True))


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        for caption, pages in app.config.navigation.items():
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"
    elif name.startswith("docs/guides/"):
        link = _notebook(app, _without_outputs(source[0]), "md", name)
        source[0] += f"\nTo run this guide yourself, download {link}.\n"
    elif name == "tutorials/README":
        scripts = sorted(Path(app.srcdir, "tutorials").glob("*.py"))
        links = [_notebook(app, x.read_text("utf-8"), "py:percent", f"tutorials/{x.stem}") for x in scripts]
        source[0] += f"\nThey can also be downloaded as notebooks: {', '.join(links)}.\n"
    elif not name.startswith("docs/"):
        # Tables of results and the like are reached by links, and need no place in the sidebar.
        source[0] = "---\norphan: true\n---\n" + source[0]


def _mathml(node: nodes.Element, display: str) -> str:
    # A font's prime is small and raised already, so as a superscript it all but vanishes.
    return convert(node.astext().replace("'", "{\\prime}"), display=display)


def _inline_mathematics(writer, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _displayed_mathematics(writer, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    # Browsers draw MathML themselves, so a page needs no script and no network.
    app.add_html_math_renderer("mathml", (_inline_mathematics, None), (_displayed_mathematics, None))
    app.connect("source-read", _complete)
    app.connect("build-finished", _add_front_page)
