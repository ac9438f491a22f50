"""One column at a time: numbers or labels, and what can be wrong with either."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.exceptions import InputError, InputTypeError, warn
from gkrls_causal.inputs.options import listing

UNSEEN = -1
ABSENT = -2

_NUMBER_KINDS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_DATE_KINDS = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
_NUMBER = re.compile(
    r"\s*[-+(\u2212]?\s*[$€£¥]?\s*[-+\u2212]?(\d[\d,.'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[-%€)]?\s*"
)
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAYS = (
    r"\d{4}[-/]\d{1,2}([-/]\d{1,2})?",
    r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}",
    rf"\d{{1,2}}[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}",
    rf"{_MONTH}[. ]+\d{{1,2}}[, ]+\d{{4}}",
)
_DATE = re.compile(rf"\s*({'|'.join(_DAYS)})([ T]\d.*)?\s*")
_GAPS = ("", "?", "nan", "<na>", "n/a", "#n/a", "null")
_IDENTIFIER = re.compile(r"(^|.*[_. ])(id|ID|Id)|Unnamed: \d+")


def is_numeric(column: pd.Series, what: str) -> bool:
    """Whether the column holds numbers rather than labels. Anything that is neither is an error."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    kind = types.infer_dtype(column, skipna=True)
    if kind == "complex":
        raise InputError(f"Complex data not supported: {what} holds complex numbers.")
    if kind in _DATE_KINDS or column.dtype.kind in "mM":
        raise InputError(f"{what} holds dates or durations. Convert it to a number, such as days elapsed.")
    if kind in _NUMBER_KINDS or types.is_numeric_dtype(column.dtype):
        return True
    if kind.startswith("mixed"):
        found = {type(value) for value in column.dropna()}
        if all(issubclass(each, int | float | np.number | np.bool_) for each in found):
            return True
        raise InputTypeError(
            f"{what} holds values of type {listing(sorted(each.__name__ for each in found))}. Each entry of "
            "the argument must be a string, or each a number."
        )
    return False


def to_floats(column: pd.Series, what: str) -> Vector:
    if isinstance(column.dtype, pd.CategoricalDtype) and types.is_numeric_dtype(column.cat.categories):
        column = column.astype(float)
    if column.dtype == np.float64:
        return np.asarray(column)
    if not is_numeric(column, what) and column.notna().any():
        raise InputError(
            f"{what} must hold numbers; found {listing(_hardest_first(column.dropna().unique()), 3)}. "
            "Convert it first, for example with pd.to_numeric."
        )
    return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


def _hardest_first(texts: Iterable[Any]) -> list[Any]:
    """The values, led by those that are no plain number: one such cell makes a file's whole column text."""
    values = pd.Series(list(texts), dtype=object)
    return list(values[np.argsort(pd.to_numeric(values, errors="coerce").notna().to_numpy(), kind="stable")])


def distinct(column: pd.Series) -> set[Any]:
    return set(pd.Series(column.dropna().unique()).tolist())


def sort_levels(levels: Iterable[Any], what: str) -> tuple[Any, ...]:
    try:
        return tuple(sorted(levels))
    except TypeError:
        raise InputTypeError(f"{what} mixes labels of different types. Convert them all to text.") from None


def to_codes(column: pd.Series, levels: Sequence[Any]) -> Indices:
    """Each row's position in `levels`: UNSEEN for another label, and ABSENT for a missing one."""
    codes, found = pd.factorize(column)
    position = {level: code for code, level in enumerate(levels)}
    lookup = [position.get(label, UNSEEN) for label in found.tolist()]
    return np.asarray(np.array([*lookup, ABSENT], dtype=np.int32)[codes])


def check_labels(what: str, levels: Sequence[Any], n_rows: int) -> None:
    """Refuse plain text that was hardly meant to become one dummy per value."""
    texts = [level for level in levels if isinstance(level, str)]
    opt_in = "If its values really are categories, give it the category dtype."

    def mostly(pattern: re.Pattern[str]) -> list[str]:
        matches = [text for text in texts[:1000] if pattern.fullmatch(text)]
        return matches if len(matches) >= 0.75 * len(texts[:1000]) else []

    if dates := mostly(_DATE):
        raise InputError(
            f"{what} holds dates as text ({listing(dates, 3)}). Convert it to a number. {opt_in}"
        )
    if mostly(_NUMBER):
        raise InputError(
            f"{what} holds numbers stored as text ({listing(_hardest_first(texts), 3)}). Convert it with "
            f"pd.to_numeric. {opt_in}"
        )
    if len(levels) > max(20, n_rows / 2):
        raise InputError(
            f"{what} has {len(levels):,} different labels in {n_rows:,} rows, so it looks like an ID. "
            f"Leave it out, or pass it as cluster=. {opt_in}"
        )


def warn_of_spellings(what: str, levels: Sequence[Any]) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            plain = unicodedata.normalize("NFKC", level).casefold()
            spellings[" ".join(plain.split()).rstrip(".")].append(level)
    if twins := next((group for group in spellings.values() if len(group) > 1), None):
        warn(
            f"{what} has labels that differ only in case or spaces, a final dot or their encoding "
            f"({listing(twins)}), and they are kept apart. If they mean the same, clean them, as with "
            ".str.normalize('NFKC').str.strip(' .').str.lower()."
        )
    if blanks := [label for gap in _GAPS for label in spellings.get(gap, ())]:
        warn(
            f"{what} has the labels {listing(blanks)}, which are used as levels like any other. If they "
            "mark missing values, replace them with NaN."
        )


def warn_of_identifier(what: str, name: str) -> None:
    if _IDENTIFIER.fullmatch(name):
        warn(f"{what} is named like an ID, and is used as a number. If it is one, leave it out.")
