"""The frames that the package returns, which can go into a paper as they are."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from gkrls_causal.annotations import PerRow
from gkrls_causal.findings.records import Finding
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.results.summary import Summarised, Summary, check_digits, escape_markdown

Destination: TypeAlias = str | PathLike[str] | IO[str] | None


class Table(pd.DataFrame):  # type: ignore[misc]
    """A pandas frame whose LaTeX and Markdown escape names, and take `digits=`."""

    findings: tuple[Finding, ...] = ()

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def to_latex(
        self, buf: Destination = None, *, digits: int | None = None, index: bool | None = None, **options: Any
    ) -> str | None:
        """A `tabular`, to go inside a `table` environment. It needs the booktabs package.

        Parameters
        ----------
        buf : path or file, optional
            Where to write it. By default it is returned.
        digits : int, optional
            Decimal places. By default numbers have four significant digits.
        index : bool, optional
            Whether to show the index. By default it is shown unless it only counts the rows.
        **options
            Those of pandas, which then writes the table. Names are still escaped, unless `escape=False`.
        """
        if not (options or self.columns.nlevels > 1):
            return _written(self._summary(index).to_latex(digits=digits), buf)
        if check_digits(digits) is not None:
            options.setdefault("float_format", f"%.{digits}f")
        return super().to_latex(buf, **{"escape": True, "index": index is not False, **options})  # type: ignore[no-any-return]

    @documented
    def to_markdown(
        self, buf: Destination = None, *, digits: int | None = None, index: bool | None = None, **options: Any
    ) -> str | None:
        """A pipe table in Markdown.

        Parameters
        ----------
        buf : path or file, optional
            Where to write it. By default it is returned.
        $digits
        index : bool, optional
            Whether to show the index. By default it is shown unless it only counts the rows.
        **options
            Those of pandas, which then writes the table.
        """
        if not (options or self.columns.nlevels > 1):
            return _written(self._summary(index).to_markdown(digits=digits), buf)
        if check_digits(digits) is not None:
            options.setdefault("floatfmt", f".{digits}f")
        escaped = pd.DataFrame(self).map(_escaped).rename(index=_escaped, columns=_escaped)
        escaped.index.names = list(map(_escaped, escaped.index.names))
        return escaped.to_markdown(buf=buf, index=index is not False, **options)  # type: ignore[no-any-return]

    def _summary(self, index: bool | None) -> Summary:
        frame = pd.DataFrame(self)
        counts_rows = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
        if not counts_rows if index is None else index:
            names = ["" if name is None else name for name in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
        return Summary("", [frame], self.findings)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TableReport(Summarised):
    """A result that is one table.

    Attributes
    ----------
    title : str
        The heading of the summary.
    findings : tuple of Finding
        The lines under the table.
    """

    title: str
    findings: tuple[Finding, ...]
    _table: Table

    def tidy(self) -> Table:
        """The table as a frame, with a row for each term."""
        return Table(self._table.copy())

    @documented
    def summary(self, *, digits: int | None = None) -> Summary:
        """The table with its title and its labelled lines.

        Parameters
        ----------
        $digits
        """
        return Summary(self.title, [self.tidy()], self.findings, digits)


class Column(pd.Series):  # type: ignore[misc]
    """A pandas series that is written out as a `Table` is."""

    def to_latex(self, buf: Destination = None, **options: Any) -> str | None:
        """As `Table.to_latex`."""
        return Table(self.to_frame()).to_latex(buf, **options)

    def to_markdown(self, buf: Destination = None, **options: Any) -> str | None:
        """As `Table.to_markdown`."""
        return Table(self.to_frame()).to_markdown(buf, **options)


def as_table(frame: PerRow) -> PerRow:
    """A frame in memory as a `Table`. A lazy one stays as it is."""
    return Table(frame) if isinstance(frame, pd.DataFrame) else frame


def _escaped(cell: object) -> object:
    return escape_markdown(cell) if isinstance(cell, str) else cell


def _written(text: str, buf: Destination) -> str | None:
    if buf is None:
        return text
    if isinstance(buf, str | PathLike):
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    else:
        buf.write(text)
    return None
