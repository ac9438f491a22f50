"""Tables with a heading and a footer, as text, HTML, LaTeX and Markdown."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd

from gkrls_causal.findings.records import Finding, merged
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_integer
from gkrls_causal.results import typeset
from gkrls_causal.results.escaping import one_line
from gkrls_causal.results.pickles import Versioned
from gkrls_causal.results.typeset import Numeral

_WIDTH = 96
_MOST_ROWS = 60
_WARNING = "Warning: "
_NUMBERS = re.compile(r"(?:[-+\d.,e<()\[\] ]|inf|nan)*")


@dataclass(frozen=True)
class Numbers:
    """A cell, such as an interval, that is rounded when shown, as a number in this `column` would be."""

    template: str
    values: tuple[float, ...]
    column: str = ""


class Summary(str):
    """Text that prints as it is, and that a notebook shows as HTML."""

    parts: tuple[str, Sequence[pd.DataFrame], Sequence[str]]
    _digits: int | None

    def __new__(
        cls,
        title: str,
        tables: Sequence[pd.DataFrame],
        findings: Sequence[Finding],
        digits: int | None = None,
    ) -> Self:
        found = merged(findings)
        notes = footer(
            [x.message for x in found if x.level != "warning"],
            [x.message for x in found if x.level == "warning"],
        )
        digits = check_digits(digits)
        body = "\n\n".join(_text(_first_cells(table, digits)) for table in tables)
        below = (textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in paragraphs(notes))
        summary = super().__new__(cls, "\n".join(part for part in (title, body, *below) if part))
        summary.parts, summary._digits = (title, tables, notes), digits
        return summary

    def to_latex(self, *, digits: int | None = None) -> str:
        """A `tabular` with its footer, to go inside a `table` environment. It needs the booktabs package.

        `digits` is the number of decimal places. By default numbers have four significant digits.
        """
        return typeset.latex(*self._whole(digits))

    def to_markdown(self, *, digits: int | None = None) -> str:
        """A pipe table, with the footer as a paragraph below it. `digits` is as in `to_latex`."""
        return typeset.markdown(*self._whole(digits))

    def _whole(self, digits: int | None) -> tuple[list[list[list[str]]], str]:
        """Every row of every table, and the footer. It starts with the title, which has no other place."""
        title, tables, notes = self.parts
        digits = self._digits if digits is None else check_digits(digits)
        return [_cells(table, digits) for table in tables], " ".join([f"{title}."] * bool(title) + [*notes])

    def __getnewargs__(self) -> tuple[object, ...]:  # type: ignore[override]
        return (*self.parts, self._digits)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, tables, notes = self.parts
        body = "".join(_html(_first_cells(table, self._digits)) for table in tables)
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


def check_digits(digits: object) -> int | None:
    return None if digits is None else check_integer("digits", digits, least=0)


def format_number(value: float, digits: int | None = None) -> str:
    """To `digits` decimal places, or else four significant digits but all the digits before the point."""
    if np.isnan(value):
        return ""
    if digits is not None:
        return f"{value:z.{digits}f}"
    if value != 0 and not 1e-3 <= abs(value) < 1e9:
        return f"{value:.3e}"
    decimals = 3 if value == 0 else max(0, 3 - int(np.floor(np.log10(abs(value)))))
    return f"{value:.{decimals}f}"


def format_cell(value: object, column: str, digits: int | None = None) -> str:
    if isinstance(value, Numbers):
        return Numeral(value.template.format(*(format_cell(x, value.column, digits) for x in value.values)))
    if isinstance(value, Integral) and not isinstance(value, bool):
        return Numeral(value)
    if not isinstance(value, float | np.floating):
        return "" if value is pd.NA else one_line(str(value))
    if column == "p_value" and not np.isnan(value):
        # With fewer places, a p-value could not be told from 0.05.
        places = 3 if digits is None else max(digits, 2)
        return Numeral(f"<{10**-places:.{places}f}" if value < 10**-places else f"{value:.{places}f}")
    return Numeral(format_number(float(value), digits))


def format_point(value: object) -> str:
    """A grid value as it was given, without the noise in a float's last digits or a date's midnight."""
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _cells(table: pd.DataFrame, digits: int | None) -> list[list[str]]:
    header = [one_line(str(column)) for column in table.columns]
    rows = table.itertuples(index=False, name=None)
    return [header, *([format_cell(*cell, digits) for cell in zip(row, header, strict=True)] for row in rows)]


def _first_cells(table: pd.DataFrame, digits: int | None) -> list[list[str]]:
    rows = _cells(table.head(_MOST_ROWS), digits)
    if len(table) > _MOST_ROWS:
        rows.append([f"({len(table) - _MOST_ROWS:,} more)", *[""] * (table.shape[1] - 1)])
    return rows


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


class Summarised(Versioned, ABC):
    """A result that prints and exports as its summary does."""

    findings: tuple[Finding, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the warnings that were raised while this was fitted."""
        return tuple(finding.message for finding in self.findings if finding.level == "warning")

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of its other findings."""
        return tuple(finding.message for finding in self.findings if finding.level != "warning")

    @abstractmethod
    def summary(self) -> Summary: ...

    @documented
    def to_latex(self, *, digits: int | None = None) -> str:
        """The summary as a ``tabular`` with its footer. It needs LaTeX's booktabs package.

        Parameters
        ----------
        $digits
        """
        return self.summary().to_latex(digits=digits)

    @documented
    def to_markdown(self, *, digits: int | None = None) -> str:
        """The summary as a pipe table with its footer.

        Parameters
        ----------
        $digits
        """
        return self.summary().to_markdown(digits=digits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
