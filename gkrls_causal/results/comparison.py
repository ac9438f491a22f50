"""Several results in one table, as text, Markdown or LaTeX."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.inputs.options import check_choice, check_flag, check_level
from gkrls_causal.results import escaping
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.summary import Summary, footer, format_cell

# Notes without which a number in the table would be misread.
_CAVEAT = re.compile("not converge|not identified|p-value is one-sided|tests are against", re.IGNORECASE)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as text, and a notebook shows it as HTML.

    Attributes
    ----------
    level : float
        The confidence level of the intervals.
    """

    level: float
    _results: Mapping[str, Estimates]
    _is_wide: bool
    _all_notes: bool

    def tidy(self) -> pd.DataFrame:
        """A column `result` of names, the columns of each result's `tidy()`, and `n_obs` if any has it."""
        tables = []
        for name, result in self._results.items():
            table = result.tidy(self.level).rename(columns={"result": "at_result", "n_obs": "at_n_obs"})
            table.insert(0, "result", name)
            tables.append(table.assign(n_obs=result.n_obs) if hasattr(result, "n_obs") else table)
        stacked = pd.concat(tables, ignore_index=True)
        return stacked.astype({"n_obs": "Int64"}) if "n_obs" in stacked else stacked

    def summary(self) -> Summary:
        """The table and its footer, as text that a notebook shows as HTML."""
        header, rows, _ = self._cells()
        return Summary("", [pd.DataFrame(rows, columns=header)], self._notes)

    def to_markdown(self) -> str:
        """A pipe table, with the footer as a paragraph below it."""
        header, rows, n_names = self._cells()
        lines = [
            [escaping.markdown(text) for text in header],
            *([*map(escaping.markdown, row[:n_names]), *row[n_names:]] for row in rows),
        ]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(
            1, [":".ljust(w, "-") if j < n_names else ":".rjust(w, "-") for j, w in enumerate(widths)]
        )
        pads = [str.ljust] * n_names + [str.rjust] * (len(header) - n_names)
        padded = ([pad(x, w) for pad, x, w in zip(pads, line, widths, strict=True)] for line in lines)
        table = "\n".join(f"| {' | '.join(line)} |" for line in padded)
        return f"{table}\n\n{escaping.markdown(' '.join(self._notes))}".rstrip() + "\n"

    def to_latex(self) -> str:
        """A `tabular` with its footer, to go inside a `table` environment. It needs the booktabs package."""
        header, rows, n_names = self._cells()
        body = ([*map(escaping.latex, row[:n_names]), *map(_mathematics, row[n_names:])] for row in rows)
        lines = [
            rf"\begin{{tabular}}{{{'l' * n_names}{'r' * (len(header) - n_names)}}}",
            r"\toprule",
            " & ".join(map(escaping.latex, header)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in body),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if below := escaping.latex(" ".join(self._notes)):
            lines.append(rf"\par\smallskip{{\footnotesize {below}\par}}")
        return "\n".join(lines) + "\n"

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _cells(self) -> tuple[list[str], list[list[str]], int]:
        """The header, the rows, and how many of the columns hold names."""
        return (*self._wide(), 1) if self._is_wide else (*self._long(), 2)

    def _long(self) -> tuple[list[str], list[list[str]]]:
        header = ["Result", "Term", "Estimate", "Std. error", f"{100 * self.level:g}% interval", "p", "Rows"]
        rows = [
            [name, result._name(i), *numbers, _size(result)]
            for name, result in self._results.items()
            for i, numbers in enumerate(_numbers(result, self.level))
        ]
        end = None if any(row[-1] for row in rows) else -1
        return header[:end], [row[:end] for row in rows]

    def _wide(self) -> tuple[list[str], list[list[str]]]:
        found: dict[tuple[str, int], dict[str, list[str]]] = {}
        for name, result in self._results.items():
            # A term that a result repeats gets further rows, so that no estimate hides another.
            seen: Counter[str] = Counter()
            for i, numbers in enumerate(_numbers(result, self.level)):
                seen[term := result._name(i)] += 1
                found.setdefault((term, seen[term]), {})[name] = numbers
        rows = []
        for (term, _), cells in found.items():
            rows.append([term, *(cells[name][0] if name in cells else "" for name in self._results)])
            rows.append(["", *(f"({cells[name][1]})" if name in cells else "" for name in self._results)])
        sizes = [_size(result) for result in self._results.values()]
        return ["Term", *self._results], rows + [["Rows", *sizes]] * any(sizes)

    @property
    def _notes(self) -> list[str]:
        accounts, distributions = {}, {}
        for name, result in self._results.items():
            title = [] if name.startswith(result.title) else [f"{result.title}."]
            notes = [note for note in result.notes if self._all_notes or _CAVEAT.search(note)]
            accounts[name] = " ".join(title + notes)
            distributions[name] = f"Intervals from {result._distribution}." if result.df < np.inf else ""
        last = ["Standard errors are in parentheses."] if self._is_wide else _attributed(distributions)
        return footer(_attributed(accounts) + last, self._warnings)

    @property
    def _warnings(self) -> list[str]:
        found = self._results.items()
        return [
            line
            for warning in dict.fromkeys(warning for _, result in found for warning in result.warnings)
            for line in _attributed({name: warning * (warning in x.warnings) for name, x in found})
        ]


def compare(
    results: Any, *, level: float | None = None, layout: str = "long", notes: bool = False
) -> Comparison:
    """Put several results in one table.

    Parameters
    ----------
    results : mapping or sequence
        Estimates by name. Those in a sequence are named by their titles. For a fitted model, pass its
        `coefficients()` or `marginal_effects()`.
    level : float, optional
        The confidence level; by default the one that the results share.
    layout : {"long", "wide"}
        A row for each estimate, with its interval and p-value; or a column for each result, with standard
        errors in parentheses.
    notes : bool
        Give each result's whole footer. Otherwise only its title is given, with its warnings and any note
        that changes how its numbers read.

    Returns
    -------
    Comparison
        With `tidy()`, `to_markdown()` and `to_latex()`.
    """
    found = named(results)
    is_wide = check_choice("layout", layout, ("long", "wide")) == "wide"
    return Comparison(shared_level(found, level), found, is_wide, check_flag("notes", notes))


def named(results: Any) -> dict[str, Estimates]:
    """One result, a sequence or a mapping, as results under distinct names."""
    given = [results] if isinstance(results, Estimates) else results
    if not isinstance(given, Mapping | list | tuple):
        raise InputTypeError(
            f"results must be a list of estimates, or a dict of them by name; got {type(results).__name__}."
        )
    if not given:
        raise InputError("results is empty. Pass at least one estimate.")
    pairs = list(given.items() if isinstance(given, Mapping) else enumerate(given))
    for key, result in pairs:
        if not isinstance(result, Estimates):
            raise InputTypeError(
                f"results[{key!r}] is a {type(result).__name__}, not an estimate. For a model, pass its "
                "coefficients() or marginal_effects(), and for balancing weights their effect(y)."
            )
    names = [str(key) if isinstance(given, Mapping) else result.title for key, result in pairs]
    if len(set(names)) < len(names):
        names = [f"{name} ({number})" for number, name in enumerate(names, 1)]
    return {name: result for name, (_, result) in zip(names, pairs, strict=True)}


def shared_level(results: Mapping[str, Estimates], level: float | None) -> float:
    levels = sorted({result.level for result in results.values()})
    if level is None and len(levels) > 1:
        raise InputError(f"The results have the confidence levels {levels}. Pass level= to choose one.")
    return levels[0] if level is None else check_level(level)


def _attributed(texts: Mapping[str, str]) -> list[str]:
    """Each text once, after the names of the results that it is true of, unless that is all of them."""
    owners = {text: [name for name in texts if texts[name] == text] for text in texts.values() if text}
    return [
        text if len(names) == len(texts) else f"{'; '.join(names)}: {text}" for text, names in owners.items()
    ]


def _numbers(result: Estimates, level: float) -> list[list[str]]:
    """For each term its estimate, standard error, interval and p-value."""
    columns = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    table = result.tidy(level)
    cells = zip(*([format_cell(float(x), name) for x in table[name]] for name in columns), strict=True)
    return [[estimate, error, f"[{low}, {high}]", p] for estimate, error, low, high, p in cells]


def _size(result: Estimates) -> str:
    return str(getattr(result, "n_obs", ""))


def _mathematics(number: str) -> str:
    powers = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", number)
    return f"${powers}$" if number else ""
