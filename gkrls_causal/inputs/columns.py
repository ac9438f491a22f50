"""One column at a time: whether it holds numbers or labels, and its values as either."""

import re
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.inputs.options import listing

UNSEEN = -1
ABSENT = -2

_NUMBER_KINDS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_DATE_KINDS = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
_NO_AND_YES: tuple[tuple[object, ...], ...] = (("no", "yes"), ("n", "y"), ("false", "true"))
_SPELLINGS = 20
_NUMBERS = int | float | Decimal | np.number | np.bool_


def plain(column: pd.Series) -> pd.Series:
    """The column in a dtype that pandas can work with throughout, where Arrow's or a sparse one is not."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if not isinstance(dtype, pd.ArrowDtype) or dtype.kind in "biufmMU":
        return column
    # Arrow's dictionaries become categories, in their order, and its other types Python's objects.
    converted = column.array.__arrow_array__().to_pandas()
    return converted.set_axis(column.index).rename(column.name)


def is_numeric(column: pd.Series, what: str) -> bool:
    """Whether the column holds numbers rather than labels. Anything that is neither is an error."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    kind = types.infer_dtype(column, skipna=True)
    if kind == "complex":
        raise InputError(f"Complex data not supported: {what} holds complex numbers.")
    if kind in _DATE_KINDS or column.dtype.kind in "mM":
        example = f" ({column.dropna().iloc[0]})" if column.notna().any() else ""
        raise InputError(
            f"{what} holds dates or durations{example}. Convert it to a number, such as days elapsed."
        )
    if kind in _NUMBER_KINDS or types.is_numeric_dtype(column.dtype):
        return True
    if kind.startswith("mixed") or kind == "unknown-array":
        values = column.dropna().tolist()
        if all(isinstance(value, _NUMBERS) for value in values):
            return True
        if not all(isinstance(value, str) for value in values):
            raise _mixed(values, what)
    return False


def _mixed(values: list[Label], what: str) -> InputTypeError:
    found = listing(sorted({type(value).__name__ for value in values}))
    strays = [value for value in values if not isinstance(value, _NUMBERS | str)]
    if strays:
        example, remedy = strays[0], "Give each part a column of its own, or convert or remove those cells."
    else:
        texts = list(dict.fromkeys(value for value in values if isinstance(value, str)))
        example = hardest_first(texts)[0]
        remedy = f"{how_to_convert([0, *texts])} If all are categories, convert them to text."
    return InputTypeError(
        f"{what} holds values of type {found}, such as {example!r:.60}. Each entry of the argument must be a "
        f"string, or each a number. {remedy}"
    )


def _as_shown(column: pd.Series) -> pd.Series:
    """Single precision as the decimals that it shows, so that Stata's 0.3 is not 0.30000001."""
    if column.dtype.kind != "f" or column.dtype.itemsize != 4:
        return column
    single = column.to_numpy(np.float32, na_value=np.nan)
    shown = exact = single.astype(float)
    # Printing and parsing each value gives the same, and is thirty times slower.
    with np.errstate(all="ignore"):
        power = 10 ** -np.floor(np.log10(np.abs(exact)))
        for digits in (8, 7, 6):
            scale = np.maximum(power * 10.0 ** (digits - 1), 1).round()
            rounded = (exact * scale).round() / scale
            shown = np.where(rounded.astype(np.float32) == single, rounded, shown)
    return pd.Series(shown, column.index)


def yes_or_no(column: pd.Series) -> Vector | None:
    """1 for Yes and 0 for No, in any case, if the column has no other labels."""
    codes, labels = pd.factorize(column)
    words = [x.strip().lower() if isinstance(x, str) else None for x in labels[:_SPELLINGS].tolist()]
    for pair in _NO_AND_YES:
        if 0 < len(labels) < _SPELLINGS and set(words) <= set(pair):
            return np.asarray(np.array([*map(pair.index, words), np.nan])[codes])
    return None


def to_floats(column: pd.Series, what: str) -> Vector:
    if isinstance(column.dtype, pd.CategoricalDtype):
        # The categories may have a label that no row uses.
        used = column.cat.remove_unused_categories()
        if all(isinstance(value, _NUMBERS) for value in used.cat.categories):
            column = used.astype(float)
    column = _as_shown(column)
    if column.dtype == np.float64:
        return np.asarray(column)
    if not is_numeric(column, what) and column.notna().any():
        if (answers := yes_or_no(column)) is not None:
            return answers
        values = hardest_first(column.dropna().unique())
        remedy = how_to_convert(values)
        if len(values) == 2 and not missing_marks(values, answers=True):
            example = f"column == {max(values, key=str)!r}"
            remedy = f"If these are two categories, pass a comparison such as {example}. If not: {remedy}"
        raise InputError(f"{what} must hold numbers; found {listing(values, 3)}. {remedy}")
    return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


def distinct(column: pd.Series, what: str) -> set[Label]:
    try:
        return set(pd.Series(_as_shown(column).dropna().unique()).tolist())
    except TypeError:
        raise _mixed(column.dropna().tolist(), what) from None


def to_codes(column: pd.Series, levels: Sequence[Label]) -> Indices:
    """Each row's position in `levels`: UNSEEN for another label, and ABSENT for a missing one."""
    codes, found = pd.factorize(_as_shown(column))
    position = {level: code for code, level in enumerate(levels)}
    lookup = [position.get(label, UNSEEN) for label in found.tolist()]
    return np.asarray(np.array([*lookup, ABSENT], dtype=np.int32)[codes])


def sort_levels(levels: Collection[Label], what: str) -> tuple[Label, ...]:
    try:
        return tuple(sorted(levels))  # type: ignore[type-var]
    except TypeError:
        numbers = np.sort(np.array([x for x in levels if isinstance(x, Real)], float)).tolist()
        others = sorted((x for x in levels if not isinstance(x, Real)), key=str)
    if not numbers:
        raise InputTypeError(
            f"{what} mixes labels of different types ({listing(others, 4)}). Convert them all to text."
        )
    raise InputTypeError(
        f"{what} mixes labels of different types: {listing(others, 3)} among numbers such as {numbers[0]:g}. "
        f"{VALUE_LABELS}, and set any code for missing values to NaN. If all are categories, convert them "
        "to text."
    )


def declared_order(column: pd.Series) -> list[tuple[Label, ...]]:
    """The categories of an ordered column, as a list of one. For any other column, an empty list."""
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    return [tuple(column.cat.categories.tolist())] if is_ordered else []


def common_order(orders: Sequence[tuple[Label, ...]], levels: Collection[Label]) -> tuple[Label, ...] | None:
    """`levels` as they are if no order objects, or else in the one order that fits all, or else None."""
    rank = {level: position for position, level in enumerate(levels)}
    chains = [[level for level in order if level in rank] for order in set(orders)]
    steps = {step for chain in chains for step in pairwise(chain)}
    if all(rank[lower] < rank[higher] for lower, higher in steps):
        return tuple(levels)
    sorter: TopologicalSorter[Label] = TopologicalSorter(dict.fromkeys(levels, ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        merged = tuple(sorter.static_order())
    except CycleError:
        return None
    return merged if steps.issuperset(pairwise(merged)) else None


_GAP = re.compile(
    r"(?i)\.*|\.[a-z]|[-\u2013\u2014?]+|nan|<na>|n/a|n\.a\.?|null|\\n|#(n/a|null!|div/0!|value!|ref!|num!|name\?)"
)
_NO_ANSWER = re.compile(
    r"(?i)[-\d.:() ]*(refused|refusal|(don.?t|do not) know|no answer|not (answered|applicable|asked)"
    r"|prefer not to (say|answer))"
)
READ_AS_MISSING = (
    "To read them as missing, pass na_values= to pandas' reader or null_values= to polars', or replace them "
    "with NaN."
)
VALUE_LABELS = (
    "pandas reads a Stata or SPSS variable as categories if even one of its values has a label. Read the "
    "file with convert_categoricals=False"
)


def missing_marks(labels: Iterable[Label], answers: bool = False) -> list[str]:
    """The labels that programs write for a missing value, and with `answers` those that surveys do."""
    texts = [label for label in labels if isinstance(label, str)]
    # Among codes such as EU and AS, NA is North America or Namibia.
    among_codes = sum(len(text) == 2 and text.isalpha() and text.isupper() for text in texts) > 2

    def is_mark(text: str) -> bool:
        if text == "-" and "+" in texts:
            return False
        if text in ("NA", "na"):
            return not among_codes
        return bool(_GAP.fullmatch(text) or (answers and _NO_ANSWER.fullmatch(text)))

    return [text for text in texts if is_mark(text.strip())]


def hardest_first(values: Iterable[Label]) -> list[Label]:
    """The values, led by those that are no plain number: one such cell makes a file's whole column text."""
    series = pd.Series(list(values), dtype=object)
    return list(series[np.argsort(pd.to_numeric(series, errors="coerce").notna().to_numpy(), kind="stable")])


def how_to_convert(values: Sequence[Label]) -> str:
    """The remedy for a column that should hold numbers, and has these distinct values."""
    if marks := missing_marks(values, answers=True):
        return f"{listing(marks, 3)} was read as a label. {READ_AS_MISSING.replace('them', 'it')}"
    if not any(re.search(r"\d", str(value)) for value in values):
        return (
            "Map each label to a number. If they are a Stata or SPSS file's value labels, read it with "
            "convert_categoricals=False."
        )
    return (
        "Remove any unit with .str.replace, correct the cells that are no plain number, and convert it with "
        "pd.to_numeric. To say what a comma means, read the file with decimal=',' or thousands=','."
    )
