"""One column at a time: whether it holds numbers or labels, and its values as either."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api import types

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Vector
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.texts import hardest_first, how_to_convert

UNSEEN = -1
ABSENT = -2

_NUMBER_KINDS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_DATE_KINDS = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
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


def to_floats(column: pd.Series, what: str) -> Vector:
    if isinstance(column.dtype, pd.CategoricalDtype):
        # The categories may have a label that no row uses.
        used = column.cat.remove_unused_categories()
        if all(isinstance(value, _NUMBERS) for value in used.cat.categories):
            column = used.astype(float)
    if column.dtype == np.float64:
        return np.asarray(column)
    if not is_numeric(column, what) and column.notna().any():
        values = hardest_first(column.dropna().unique())
        raise InputError(f"{what} must hold numbers; found {listing(values, 3)}. {how_to_convert(values)}")
    return np.asarray(column.to_numpy(dtype=np.float64, na_value=np.nan))


def distinct(column: pd.Series, what: str) -> set[Label]:
    try:
        return set(pd.Series(column.dropna().unique()).tolist())
    except TypeError:
        raise _mixed(column.dropna().tolist(), what) from None


def to_codes(column: pd.Series, levels: Sequence[Label]) -> Indices:
    """Each row's position in `levels`: UNSEEN for another label, and ABSENT for a missing one."""
    codes, found = pd.factorize(column)
    position = {level: code for code, level in enumerate(levels)}
    lookup = [position.get(label, UNSEEN) for label in found.tolist()]
    return np.asarray(np.array([*lookup, ABSENT], dtype=np.int32)[codes])
