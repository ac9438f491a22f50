"""Rows of cells as LaTeX and as Markdown. The first row is the header."""

import re
from collections.abc import Sequence
from typing import TypeAlias

from gkrls_causal.results import escaping

Cells: TypeAlias = Sequence[Sequence[str]]


class Numeral(str):
    """A cell that is a number, already rounded. Every other cell is a name, and is escaped."""


def _holds_names(rows: Cells) -> list[bool]:
    """Which columns are set flush left."""
    return [any(x and not isinstance(x, Numeral) for x in column[1:]) for column in zip(*rows, strict=True)]


def _mathematics(number: str) -> str:
    powers = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", number)
    return "$" + powers.replace("inf", r"\infty") + "$" if number else ""


def _tabular(rows: Cells) -> str:
    header, *body = (
        " & ".join(_mathematics(x) if isinstance(x, Numeral) else escaping.latex(x) for x in row) + r" \\"
        for row in rows
    )
    sides = "".join("l" if is_name else "r" for is_name in _holds_names(rows))
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}"])


def latex(tables: Sequence[Cells], footer: str) -> str:
    """A booktabs `tabular` for each table, and then the footer."""
    text = "\n\\par\\medskip\n".join(map(_tabular, tables))
    return text + (
        f"\n\\par\\smallskip{{\\footnotesize {escaping.latex(footer)}\\par}}\n" if footer else "\n"
    )


def _pipe_table(rows: Cells) -> str:
    lines = [[x if isinstance(x, Numeral) else escaping.markdown(x) for x in row] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if is_name else str.rjust for is_name in _holds_names(rows)]
    lines.insert(1, [pad(":", width, "-") for pad, width in zip(pads, widths, strict=True)])
    padded = ([pad(x, width) for pad, x, width in zip(pads, line, widths, strict=True)] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def markdown(tables: Sequence[Cells], footer: str) -> str:
    """A pipe table for each table, and then the footer as a paragraph."""
    return "\n\n".join([*map(_pipe_table, tables), escaping.markdown(footer)]).rstrip() + "\n"
