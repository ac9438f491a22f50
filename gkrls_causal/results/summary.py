"""Tables with a heading and a footer, as text and as HTML."""

import re
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd

from gkrls_causal.results.escaping import one_line

_WIDTH = 96
_MOST_ROWS = 60
_WARNING = "Warning: "
_NUMBERS = re.compile(r"(?:[-+\d.,e<()\[\] ]|inf|nan)*")


class Summary(str):
    """Text that prints as it is, and that a notebook shows as HTML."""

    parts: tuple[str, Sequence[pd.DataFrame], Sequence[str]]

    def __new__(cls, title: str, tables: Sequence[pd.DataFrame], notes: Sequence[str]) -> Self:
        body = "\n\n".join(_text(_cells(table)) for table in tables)
        below = (textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in paragraphs(notes))
        summary = super().__new__(cls, "\n".join(part for part in (title, body, *below) if part))
        summary.parts = (title, tables, notes)
        return summary

    def __getnewargs__(self) -> Any:
        return self.parts

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, tables, notes = self.parts
        body = "".join(_html(_cells(table)) for table in tables)
        heading = f"<p><strong>{escape(title)}</strong></p>" if title else ""
        below = "".join(
            f'<p style="font-size:smaller;max-width:50em">{escape(text)}</p>' for text in paragraphs(notes)
        )
        # Without these classes a notebook's MathJax reads the text between two dollar signs as a formula.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}" style="overflow-x:auto">{heading}{body}{below}</div>'


def footer(notes: Sequence[str], warnings: Sequence[str]) -> list[str]:
    """The notes and then the warnings. A note that a warning repeats is left out."""
    said = [note for note in notes if not any(note in warning for warning in warnings)]
    return [*said, *(_WARNING + warning for warning in warnings)]


def paragraphs(notes: Sequence[str]) -> list[str]:
    """The notes run together, and each warning stands alone."""
    running = " ".join(note for note in notes if not note.startswith(_WARNING))
    return [text for text in (running, *(note for note in notes if note.startswith(_WARNING))) if text]


def format_number(value: float) -> str:
    """Four significant digits, but all the digits before the point."""
    if np.isnan(value):
        return ""
    if value != 0 and not 1e-3 <= abs(value) < 1e9:
        return f"{value:.3e}"
    decimals = 3 if value == 0 else max(0, 3 - int(np.floor(np.log10(abs(value)))))
    return f"{value:.{decimals}f}"


def format_cell(value: Any, column: str) -> str:
    if not isinstance(value, float):
        return one_line(str(value))
    if column == "p_value" and not np.isnan(value):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    return format_number(value)


def format_point(value: Any) -> str:
    """A grid value as it was given, without the noise in a float's last digits."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    header = [one_line(str(column)) for column in table.columns]
    shown = table.head(_MOST_ROWS).itertuples(index=False)
    rows = [list(map(format_cell, row, header)) for row in shown]
    if len(table) > _MOST_ROWS:
        rows.append([f"({len(table) - _MOST_ROWS:,} more)", *[""] * (len(header) - 1)])
    return [header, *rows]


def _holds_names(rows: list[list[str]]) -> list[bool]:
    """Which columns are set flush left: the first, and any other that has words in it."""
    columns = zip(*rows, strict=True)
    return [j == 0 or not all(map(_NUMBERS.fullmatch, column[1:])) for j, column in enumerate(columns)]


def _text(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if is_name else str.rjust for is_name in _holds_names(rows)]
    return "\n".join(
        "  ".join(pad(text, width) for pad, text, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    )


def _html(rows: list[list[str]]) -> str:
    sides = ["left" if is_name else "right" for is_name in _holds_names(rows)]

    def line(row: list[str], tag: str, style: str = "") -> str:
        cells = (
            f'<{tag} style="text-align:{side};padding:2px 8px{style}">{escape(text)}</{tag}>'
            for side, text in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    head = line(rows[0], "th", ";border-bottom:1px solid")
    style = (
        "margin-bottom:0.7em;border-collapse:collapse;white-space:nowrap;font-variant-numeric:tabular-nums"
    )
    return f'<table style="{style}"><thead>{head}</thead><tbody>{body}</tbody></table>'
