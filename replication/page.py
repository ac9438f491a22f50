"""A study's page: what the paper says beside what was found, then a figure and the tables."""

from dataclasses import dataclass
from inspect import cleandoc
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.report import markdown

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


class Claim(NamedTuple):
    """`agrees` is computed from the results. It is None where the two sides cannot be compared."""

    paper: str
    here: str
    agrees: bool | None = None


@dataclass(frozen=True)
class Page:
    title: str
    setup: str
    claims: list[Claim]
    figure: Figure
    caption: str
    tables: dict[str, pd.DataFrame]

    def write(self, path: Path, banner: str, footer: str) -> Path:
        image = path.with_suffix(".png")
        save_small(self.figure, image)
        verdicts = {True: "yes", False: "**no**", None: "not comparable"}
        claims = pd.DataFrame(
            [(paper, here, verdicts[agrees]) for paper, here, agrees in self.claims],
            columns=["The paper", "Here", "Agrees"],
        )
        parts = [f"# {self.title}", banner, cleandoc(self.setup), "## Beside the paper", markdown(claims)]
        parts += [f"![{self.title}]({image.name})", cleandoc(self.caption)]
        for heading, table in self.tables.items():
            parts += [f"## {heading}", markdown(table)]
        path.write_text("\n\n".join(filter(None, [*parts, footer])) + "\n", encoding="utf-8")
        return path


def save_small(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, which is a third of the size."""
    drawn = BytesIO()
    figure.savefig(drawn, dpi=100, format="png")
    Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def panels(rows: int = 1, columns: int = 2, **options):
    """A figure and its axes, made without pyplot so that no global state changes."""
    figure = Figure(figsize=(10, 1 + 3.1 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for ax in figure.axes:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
        ax.grid(color="0.92")
    return figure, axes


def legend_below(figure: Figure, columns: int = 4) -> None:
    """One legend for all panels, from the labels of the first."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def span(values, form: str = ".2f") -> str:
    """The least and the greatest of `values`, in words."""
    return " to ".join(dict.fromkeys(format(end, form) for end in (min(values), max(values))))
