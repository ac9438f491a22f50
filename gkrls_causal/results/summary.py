"""Tables with a title above them and labelled lines below, as text, HTML, LaTeX and Markdown."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd
from tabulate import tabulate

from gkrls_causal.findings.records import HEADINGS, Finding, merged, warnings_among
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_integer
from gkrls_causal.results.pickles import Versioned
from gkrls_causal.results.saving import Saveable

_WIDTH = 96
_MOST_ROWS = 60
_INDENT = max(map(len, HEADINGS)) + 2
_NUMBERS = re.compile(r"(?:[-+\d.,e<()\[\] ]|inf|nan)*")
# The escapes of pandas and tabulate leave out some of these marks, and neither has any for Markdown.
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    # Harmless in themselves, but read as options of the \\ before them when they start a row.
    | {mark: f"{{{mark}}}" for mark in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_MARKDOWN = str.maketrans(
    {mark: f"\\{mark}" for mark in "\\`*_[]|$~#"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)


class Numeral(str):
    """A cell that is a number, already rounded. Every other cell is a name, and is escaped."""


@dataclass(frozen=True)
class Numbers:
    """A cell, such as an interval, that is rounded when shown, as a number in this `column` would be."""

    template: str
    values: tuple[float, ...]
    column: str = ""


class Summary(str):
    """Text that prints as it is, and that a notebook shows as HTML."""

    parts: tuple[str, Sequence[pd.DataFrame], tuple[Finding, ...]]
    _digits: int | None

    def __new__(
        cls,
        title: str,
        tables: Sequence[pd.DataFrame],
        findings: Iterable[Finding],
        digits: int | None = None,
    ) -> Self:
        findings, digits = merged(findings), check_digits(digits)
        body = [_text(_first_cells(table, digits)) for table in tables]
        text = f"{title}\n" + "\n\n".join([*body, footer(findings)])
        summary = super().__new__(cls, text.strip("\n"))
        summary.parts, summary._digits = (title, tables, findings), digits
        return summary

    def to_latex(self, *, digits: int | None = None) -> str:
        """A `tabular` with its footer, to go inside a `table` environment. It needs the booktabs package.

        `digits` is the number of decimal places. By default numbers have four significant digits.
        """
        title, _, findings = self.parts
        lines = [f"{escape_latex(title)}."] if title else []
        lines += [rf"\textit{{{label}:}} {escape_latex(text)}" for label, text in _labelled(findings)]
        body = "\\par\\medskip\n".join(map(_tabular, self._whole(digits)))
        below = "".join(f"{line}\\par\n" for line in lines)
        return f"{body}\\par\\smallskip{{\\footnotesize\n{below}}}\n" if lines else body

    def to_markdown(self, *, digits: int | None = None) -> str:
        """A pipe table, with the footer below it. `digits` is as in `to_latex`."""
        title, _, findings = self.parts
        parts = [
            _tabulated([list(map(escape_markdown, x)) for x in rows], "pipe") for rows in self._whole(digits)
        ]
        parts += [f"{escape_markdown(title)}."] if title else []
        parts.append("\n".join(f"- **{label}:** {escape_markdown(x)}" for label, x in _labelled(findings)))
        return "\n\n".join(parts).rstrip() + "\n"

    def to_html(self, *, digits: int | None = None) -> str:
        """An HTML table, with the footer below it. `digits` is as in `to_latex`."""
        return self._html(self._whole(digits))

    def _whole(self, digits: int | None) -> list[list[list[str]]]:
        digits = self._digits if digits is None else check_digits(digits)
        return [_cells(table, digits) for table in self.parts[1]]

    def __getnewargs__(self) -> tuple[object, ...]:  # type: ignore[override]
        return (*self.parts, self._digits)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html([_first_cells(table, self._digits) for table in self.parts[1]])

    def _html(self, tables: list[list[list[str]]]) -> str:
        title, _, findings = self.parts
        heading = f"<p><strong>{escape(title)}</strong></p>" if title else ""
        body = "".join(_tabulated(rows, "html") for rows in tables)
        lines = "".join(
            f"<strong>{label}</strong><span>{escape(x)}</span>" for label, x in _labelled(findings)
        )
        below = f'<p style="display:grid;grid-template-columns:6em fit-content(50em)">{lines}</p>'
        # Without these classes a notebook's MathJax reads the text between two dollar signs as a formula.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}" style="overflow-x:auto">{heading}{body}{below}</div>'


def shown(findings: Sequence[Finding]) -> list[Finding]:
    """All but the notes that a warning with the same code repeats."""
    warned = {finding.code for finding in warnings_among(findings)}
    return [finding for finding in findings if finding.level == "warning" or finding.code not in warned]


def sentences(findings: Iterable[Finding]) -> str:
    return " ".join(f"{finding.message.removesuffix('.')}." for finding in findings)


def _labelled(findings: Sequence[Finding]) -> list[tuple[str, str]]:
    """A line for each caution, and then one for each other label."""
    groups = {label: [x for x in shown(findings) if x.label == label] for label in HEADINGS}
    cautions = [("Caution", finding.message) for finding in groups.pop("Caution")]
    return cautions + [(label, sentences(group)) for label, group in groups.items() if group]


def footer(findings: Sequence[Finding]) -> str:
    """The labelled lines, as plain text."""
    wrap = textwrap.TextWrapper(_WIDTH, subsequent_indent=" " * _INDENT, break_on_hyphens=False)
    return "\n".join(wrap.fill(label.ljust(_INDENT) + text) for label, text in _labelled(findings))


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def escape_latex(text: str) -> str:
    if isinstance(text, Numeral) and text:
        powers = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", text)
        return "$" + powers.replace("inf", r"\infty") + "$"
    return re.sub(r"-(?=-)", "-{}", _one_line(text).translate(_LATEX))


def escape_markdown(text: str) -> str:
    return text if isinstance(text, Numeral) else _one_line(text).translate(_MARKDOWN)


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
        return "" if value is pd.NA else _one_line(str(value))
    if column in ("p_value", "adjusted_p_value") and not np.isnan(value):
        # With fewer places, a p-value could not be told from 0.05.
        places = 3 if digits is None else max(digits, 2)
        return Numeral(f"<{10**-places:.{places}f}" if value < 10**-places else f"{value:.{places}f}")
    return Numeral(format_number(float(value), digits))


def format_point(value: object) -> str:
    """A grid value as it was given, without the noise in a float's last digits or a date's midnight."""
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _cells(table: pd.DataFrame, digits: int | None) -> list[list[str]]:
    header = [_one_line(str(column)) for column in table.columns]
    rows = table.itertuples(index=False, name=None)
    return [header, *([format_cell(*cell, digits) for cell in zip(row, header, strict=True)] for row in rows)]


def _first_cells(table: pd.DataFrame, digits: int | None) -> list[list[str]]:
    rows = _cells(table.head(_MOST_ROWS), digits)
    if len(table) > _MOST_ROWS:
        rows.append([f"({len(table) - _MOST_ROWS:,} more)", *[""] * (table.shape[1] - 1)])
    return rows


def _sides(rows: list[list[str]]) -> list[str]:
    """The first column is set flush left, and so is any other that has words in it."""
    columns = enumerate(zip(*rows, strict=True))
    return ["right" if j and all(map(_NUMBERS.fullmatch, column[1:])) else "left" for j, column in columns]


def _text(rows: list[list[str]]) -> str:
    # Not by tabulate, whose wider headers would take the usual seven columns past 80 characters.
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if side == "left" else str.rjust for side in _sides(rows)]
    return "\n".join(
        "  ".join(pad(text, width) for pad, text, width in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    )


def _tabulated(rows: list[list[str]], form: str) -> str:
    return str(tabulate(rows[1:], rows[0], form, disable_numparse=True, colalign=_sides(rows)))


def _tabular(rows: list[list[str]]) -> str:
    header, *body = (list(map(escape_latex, row)) for row in rows)
    style = pd.DataFrame(body, columns=header).style.hide()
    return str(style.to_latex(hrules=True, column_format="".join(side[0] for side in _sides(rows))))


class Summarised(Versioned, Saveable, ABC):
    """A result that prints and exports as its summary does.

    Attributes
    ----------
    findings : tuple of Finding
        What the fit found and did, as records. The lines under the summary's table are made from them.
    """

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

    @documented
    def to_html(self, *, digits: int | None = None) -> str:
        """The summary as an HTML table with its footer, which a word processor can open.

        Parameters
        ----------
        $digits
        """
        return self.summary().to_html(digits=digits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
