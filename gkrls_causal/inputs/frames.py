"""Whatever the user passed, as pandas columns matched by position."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar, cast

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_lazyframe, is_polars_series
from scipy import sparse

from gkrls_causal.annotations import Label
from gkrls_causal.exceptions import InputError, InputTypeError
from gkrls_causal.inputs.options import counted, listing

T = TypeVar("T")

BY_NAME = "To use a column's name, pass data= as well, where the call takes it, as dml_ate does."


def is_dask(data: object) -> bool:
    return hasattr(data, "__dask_graph__")


def dask_meta(data: object) -> pd.DataFrame | pd.Series:
    """A Dask frame or series without its rows, in pandas."""
    from dask.dataframe.utils import make_meta

    return make_meta(data)


def outline(data: object, argument: str) -> pd.DataFrame:
    """`as_frame`, which for a Dask frame has the columns and none of the rows."""
    is_lazy_table = is_dask(data) and hasattr(type(data), "map_partitions") and hasattr(type(data), "index")
    return as_frame(dask_meta(data) if is_lazy_table else data, argument)


def collected(data: T) -> T:
    """A lazy polars frame as an eager one. Each collection may give its rows in another order."""
    return cast(T, data.collect()) if is_polars_lazyframe(data) else data


def has_names(data: object) -> bool:
    """Whether the columns of `data` are known by name rather than by position."""
    is_records = isinstance(data, np.ndarray) and data.dtype.names is not None
    if is_records or isinstance(data, Mapping) or is_polars_lazyframe(data):
        return True
    labels = list(getattr(data, "columns", []))
    return not (_are_integers(labels) and labels == list(range(len(labels))))


def _are_integers(labels: Iterable[Label]) -> bool:
    return all(isinstance(label, int | np.integer) and not isinstance(label, bool) for label in labels)


def as_frame(data: object, argument: str) -> pd.DataFrame:
    """A frame with distinct text names: x0, x1 and so on for positions or integer labels."""
    frame = _to_pandas(data, argument)
    if has_names(data) or isinstance(getattr(data, "name", None), str):
        prefix = "x" if _are_integers(frame.columns) else ""
        names = [f"{prefix}{label}" for label in frame.columns]
    else:
        names = [f"x{position}" for position in range(frame.shape[1])]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        where = [position for position, name in enumerate(names) if name == repeated[0]]
        raise InputError(
            f"{argument} has repeated column names: {repeated[0]!r} is at positions {listing(where)}. "
            "Rename or drop one."
        )
    frame = frame.copy(deep=False)
    frame.columns = names
    return frame


def as_series(data: object, argument: str) -> pd.Series:
    frame = _to_pandas(data, argument)
    if frame.shape[1] != 1:
        raise InputError(f"{argument} must be one column; got shape {frame.shape}.")
    return frame.iloc[:, 0]


def _to_pandas(data: object, argument: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(data).to_frame()
    if sparse.issparse(data):
        raise InputTypeError(f"{argument} is sparse, and sparse input is not supported. Pass a dense array.")
    if is_dask(data):
        raise InputTypeError(
            f"{argument} is a Dask collection, which cannot be used here. Call .compute() on it, or, where "
            "Dask is supported, pass one Dask frame and name its columns."
        )
    data = collected(data)
    if is_polars_series(data):
        data = data.to_frame(data.name or "x0")
    if is_polars_dataframe(data):
        # Column by column, since polars' own conversion needs pyarrow.
        return pd.DataFrame({x.name: _from_narwhals(x) for x in nw.from_native(data).iter_columns()})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        check_indexes({f"{argument}[{name!r}]": column for name, column in data.items()})
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame(dict(data))
        # A list may mix numbers and text, which NumPy would turn into text throughout.
        array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asanyarray(data)
    except ValueError as error:
        raise InputError(f"{argument} is not a table of equally long columns: {error}") from None
    if array.ndim not in (1, 2):
        found = f"a single {type(data).__name__}" if array.ndim == 0 else f"shape {array.shape}"
        hint = f" {BY_NAME}" if isinstance(data, str) else ""
        raise InputError(f"{argument} must have one or two dimensions; got {found}.{hint}")
    frame = pd.DataFrame(array, copy=False)
    return frame.infer_objects() if array.dtype == object else frame


def _from_narwhals(column: nw.Series[Any]) -> object:
    dtype = column.dtype
    if dtype.is_nested():
        # No use can be made of it, so one value is enough, for the error if it is used.
        return pd.Series(
            [next(iter(column.drop_nulls().head(1).to_list()), None)] * len(column), dtype=object
        )
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    if dtype == nw.Categorical:
        return pd.Categorical(column.to_list())
    return pd.Series(column.to_list()) if dtype in (nw.Int128, nw.UInt128) else column.to_numpy()


def check_aligned(given: Mapping[str, object], lengths: Mapping[str, int]) -> None:
    (first, n), *others = lengths.items()
    for argument, count in others:
        if count != n:
            raise InputError(
                f"{argument} has {counted(count, 'row')} but {first} has {n:,}; they must be the same."
            )
    check_indexes(given)


def first_index(*arguments: object) -> pd.Index | None:
    """The pandas index of the first that has one."""
    return next((x.index for x in arguments if isinstance(x, pd.Series | pd.DataFrame)), None)


def check_indexes(given: Mapping[str, object]) -> None:
    """Rows are matched by position, which would be wrong if two pandas indexes disagreed."""
    indexed = [(name, x.index) for name, x in given.items() if isinstance(x, pd.Series | pd.DataFrame)]
    for argument, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"The indexes of {argument} and {indexed[0][0]} disagree, and rows are matched by position. "
                "Align them, or pass .to_numpy() if they are already in the same order."
            )


def require_columns(names: Iterable[Label], available: Collection[Label], argument: str) -> None:
    if absent := [name for name in names if name not in available]:
        raise InputError(
            f"{argument} has no column {listing(absent)}. Its columns are {listing(available)}."
            f"{header_hint(absent[0], available)}"
        )


def header_hint(name: Label, available: Iterable[Label]) -> str:
    """Why a file's header may lack the column `name`, if its other names show why."""
    wanted, names = str(name).casefold(), [str(each) for each in available]
    if alike := [each for each in names if each.strip(" \t\xa0\ufeff\"'").casefold() == wanted]:
        return f" It has {alike[0]!r}: rename that, or use its exact name."
    if len(names) == 1 and (marks := [mark for mark in ";\t|," if mark in names[0]]):
        return f" The file was not split into columns: read it with the separator {marks[0]!r}."
    n_unnamed = sum(each.startswith(("Unnamed: ", "__UNNAMED__", "_duplicated_")) for each in names)
    if 2 * n_unnamed >= len(names) > 1:
        return " The file seems to have a title above its header: skip those rows when you read it."
    return ""
