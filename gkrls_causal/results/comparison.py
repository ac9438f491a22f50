"""Several results in one table, as text, Markdown or LaTeX."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.findings.records import HEADINGS, Finding, caveat, note
from gkrls_causal.inputs.docstrings import documented
from gkrls_causal.inputs.options import check_choice, check_flag, check_level
from gkrls_causal.results.estimates import Estimates
from gkrls_causal.results.grids import free_name
from gkrls_causal.results.summary import Numbers, Summarised, Summary, check_digits, sentences, shown
from gkrls_causal.results.table import Table, TableReport

Results: TypeAlias = Estimates | Sequence[Estimates] | Mapping[str, Estimates]


@documented
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarised):
    """The result of `compare`. It prints as text, and a notebook shows it as HTML.

    Attributes
    ----------
    level : float
        The confidence level of the intervals.
    findings : tuple of Finding
        The lines under the table. Each names its results, unless it is true of them all.

    Examples
    --------
    $study
    >>> from gkrls_causal import compare, dml_plr
    >>> table = compare({"PLR": dml_plr(y, d, X)})
    >>> print(table.tidy()[["result", "estimate", "n_obs"]].round(1))
      result  estimate  n_obs
    0    PLR       2.1    400
    """

    level: float
    findings: tuple[Finding, ...]
    _results: Mapping[str, Estimates]
    _is_wide: bool
    _digits: int | None

    def tidy(self) -> Table:
        """A column `result` of names, the columns of each result's `tidy()`, and `n_obs` if any has it."""
        tables = []
        for name, result in self._results.items():
            table = result.tidy(self.level)
            table.columns = [free_name(x, ("result", "n_obs"), table.columns) for x in table.columns]
            table.insert(0, "result", name)
            tables.append(table.assign(n_obs=_size(result)) if _size(result) else table)
        stacked = pd.concat(tables, ignore_index=True)
        return Table(stacked.astype({"n_obs": "Int64"}) if "n_obs" in stacked else stacked)

    @documented
    def summary(self, *, digits: int | None = None) -> Summary:
        """The table and its footer, as text that a notebook shows as HTML.

        Parameters
        ----------
        $digits
        """
        header, rows = self._wide() if self._is_wide else self._long()
        table = pd.DataFrame(rows, columns=header, dtype=object)
        return Summary("", [table], self.findings, self._digits if digits is None else digits)

    def _long(self) -> tuple[list[str], list[list[object]]]:
        header = ["Result", "Term", "Estimate", "Std. error", f"{100 * self.level:g}% interval", "p", "Rows"]
        rows: list[list[object]] = [
            [name, term, *numbers, _size(result)]
            for name, result in self._results.items()
            for term, numbers in _numbers(result, self.level)
        ]
        end = None if any(row[-1] for row in rows) else -1
        return header[:end], [row[:end] for row in rows]

    def _wide(self) -> tuple[list[str], list[list[object]]]:
        found: dict[tuple[str, int], dict[str, list[Numbers]]] = {}
        for name, result in self._results.items():
            # A term that a result repeats gets further rows, so that no estimate hides another.
            seen: Counter[str] = Counter()
            for term, numbers in _numbers(result, self.level):
                seen[term] += 1
                found.setdefault((term, seen[term]), {})[name] = numbers
        rows: list[list[object]] = []
        for (term, _), cells in found.items():
            rows.append([term, *(cells[name][0] if name in cells else "" for name in self._results)])
            errors = {name: replace(numbers[1], template="({})") for name, numbers in cells.items()}
            rows.append(["", *(errors.get(name, "") for name in self._results)])
        sizes = [_size(result) for result in self._results.values()]
        if any(sizes):
            rows.append(["Rows", *sizes])
        return ["Term", *self._results], rows


@documented
def compare(
    results: Results,
    *,
    level: float | None = None,
    layout: Literal["long", "wide"] = "long",
    notes: bool = False,
    digits: int | None = None,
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
    $digits

    Returns
    -------
    Comparison
        With `tidy()`, `to_html()`, `to_markdown()` and `to_latex()`.

    Examples
    --------
    $study
    >>> from gkrls_causal import compare, dml_ate, dml_plr
    >>> results = {"PLR": dml_plr(y, d, X), "ATE": dml_ate(y, d, X)}
    >>> print(compare(results, layout="wide", digits=1))
    Term    PLR    ATE
    d       2.1    2.1
          (0.1)  (0.1)
    Rows    400    400
    ...
    """
    found = named(results)
    is_wide = check_choice("layout", layout, ("long", "wide")) == "wide"
    everything = check_flag("notes", notes)
    findings = _attributed({name: _repeated(name, x, everything, is_wide) for name, x in found.items()})
    return Comparison(shared_level(found, level), findings, found, is_wide, check_digits(digits))


def named(results: Results) -> dict[str, Estimates]:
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
        if isinstance(result, TableReport):
            raise InputTypeError(
                f"results[{key!r}] is a table of its own, not an estimate. Write it out with its to_latex()."
            )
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


def _repeated(name: str, result: Estimates, everything: bool, is_wide: bool) -> list[Finding]:
    """What the table says of one result."""
    found = [] if result.title in name else [caveat("Estimand", "title", result.title)]
    if is_wide:
        found.append(note("Note", "wide_layout", "Standard errors are in parentheses."))
    elif result.df < np.inf:
        found.append(note("Intervals", "distribution", f"From {result._distribution}."))
    return found + [finding for finding in shown(result.findings) if everything or finding.level != "note"]


def _attributed(findings: Mapping[str, list[Finding]]) -> tuple[Finding, ...]:
    """Each finding once, after the names of the results that it is true of, unless that is all of them."""
    # What is true of all comes first, so that it is not read as part of what follows a name.
    groups: dict[str, list[Finding]] = {"": []}
    for finding in dict.fromkeys(x for each in findings.values() for x in each):
        names = [name for name, each in findings.items() if finding in each]
        groups.setdefault("" if len(names) == len(findings) else f"{'; '.join(names)}: ", []).append(finding)
    lines = []
    for owners, group in groups.items():
        lines += [replace(x, message=owners + x.message) for x in group if x.label == "Caution"]
        for label in HEADINGS[1:]:
            if text := sentences(x for x in group if x.label == label):
                lines.append(caveat(label, "compared", owners + text))
    return tuple(lines)


def _numbers(result: Estimates, level: float) -> Iterator[tuple[str, list[Numbers]]]:
    """Each term's label, with its estimate, standard error, interval and p-value."""
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    rows = result.tidy(level)[columns].to_numpy(float).tolist()
    for label, (estimate, error, low, high, p) in zip(result.labels, rows, strict=True):
        plain = [Numbers("{}", (estimate,)), Numbers("{}", (error,))]
        yield label, [*plain, Numbers("[{}, {}]", (low, high)), Numbers("{}", (p,), "p_value")]


def _size(result: Estimates) -> int | str:
    size: int | str = getattr(result, "n_obs", None) or ""
    return size
