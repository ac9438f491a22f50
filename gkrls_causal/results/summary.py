"""Tables with a heading and a footer, as text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd

_WIDTH = 96
_MOST_ROWS = 60


class Summary(str):
    """Text that prints as it is, and that a notebook shows as HTML."""

    parts: tuple[str, Sequence[pd.DataFrame], Sequence[str]]

    def __new__(cls, title: str, tables: Sequence[pd.DataFrame], notes: Sequence[str]) -> Self:
        body = "\n\n".join(_text(_cells(table)) for table in tables)
        footer = textwrap.fill(" ".join(notes), _WIDTH, break_on_hyphens=False)
        summary = super().__new__(cls, "\n".join(part for part in (title, body, footer) if part))
        summary.parts = (title, tables, notes)
        return summary

    def __getnewargs__(self) -> Any:
        return self.parts

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, tables, notes = self.parts
        body = "".join(_html(_cells(table)) for table in tables)
        footer = f'<p style="font-size:smaller;max-width:50em">{escape(" ".join(notes))}</p>'
        return f"<div><p><strong>{escape(title)}</strong></p>{body}{footer}</div>"


def format_number(value: float) -> str:
    """Four significant digits, but all the digits before the point."""
    if np.isnan(value):
        return ""
    if value != 0 and not 1e-3 <= abs(value) < 1e9:
        return f"{value:.3e}"
    decimals = 3 if value == 0 else max(0, 3 - int(np.floor(np.log10(abs(value)))))
    return f"{value:.{decimals}f}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def cell(value: Any, column: str) -> str:
        if not isinstance(value, float):
            return str(value)
        if column == "p_value" and not np.isnan(value):
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        return format_number(value)

    header = [str(column) for column in table.columns]
    shown = table.head(_MOST_ROWS).itertuples(index=False)
    rows = [[cell(value, column) for value, column in zip(row, header, strict=True)] for row in shown]
    if len(table) > _MOST_ROWS:
        rows.append([f"({len(table) - _MOST_ROWS:,} more)", *[""] * (len(header) - 1)])
    return [header, *rows]


def _text(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows
    )


def _html(rows: list[list[str]]) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if i else "left"};padding:2px 8px">{escape(text)}</{tag}>'
            for i, text in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    head = line(rows[0], "th")
    return f'<table style="margin-bottom:0.7em"><thead>{head}</thead><tbody>{body}</tbody></table>'
