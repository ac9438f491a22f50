"""The arguments of one call as raw columns, in memory or in the partitions of a Dask frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.compute.rows import Key, Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.census import RawColumns
from gkrls_causal.inputs.columns import plain
from gkrls_causal.inputs.frames import (
    as_frame,
    as_series,
    check_aligned,
    dask_meta,
    has_names,
    is_dask,
    is_polars,
    outline,
    require_columns,
)

if TYPE_CHECKING:
    import dask.dataframe as dd


@dataclass(frozen=True)
class Source:
    """`example` has every column, with its dtype. It is all the data, unless `table` is a Dask frame."""

    example: RawColumns
    named: bool
    titles: Mapping[Role, str]
    table: "dd.DataFrame | None" = None
    columns: Mapping[Key, Label] = field(default_factory=dict)
    """The label that each column has in `table`."""

    @property
    def labels(self) -> list[Label]:
        return list(dict.fromkeys(self.columns.values()))


def column_names(X: object, argument: str = "X") -> list[str]:
    """The names by which the package knows the columns of `X`."""
    if is_polars(X) and hasattr(X, "collect_schema") and has_names(X):
        return list(X.collect_schema())
    return list(outline(X, argument).columns)


def gather(
    X: object, roles: Mapping[Role, object], data: object, choose: Callable[[list[str]], Mapping[str, str]]
) -> Source:
    """Collect the covariates and roles. `choose` maps the covariates on offer to {name: column} wanted.

    A role given as text is a column of `data`, or of `X` if there is no `data`, and is no covariate
    unless asked for.
    """
    table = X if data is None else data
    table_name = "X" if data is None else "data"
    by_name = {role: value for role, value in roles.items() if isinstance(value, str)}
    if by_name and data is None and not has_names(X):
        role, value = next(iter(by_name.items()))
        raise InputError(f"{role.name} is the text {value!r}. To use a column's name, pass data= as well.")
    frame = outline(table, table_name)
    require_columns(by_name.values(), frame.columns, table_name)

    given, covariates = {table_name: table}, frame
    if data is None or X is None:
        offered = [name for name in frame.columns if name not in by_name.values()]
    elif isinstance(X, str) or (
        isinstance(X, list | tuple | pd.Index) and all(isinstance(x, str) for x in X)
    ):
        offered = [X] if isinstance(X, str) else list(X)
        require_columns(offered, frame.columns, table_name)
        if len(set(offered)) < len(offered):
            raise InputError(f"X names a column twice: {max(offered, key=offered.count)!r}.")
    else:
        given["X"], covariates = X, as_frame(X, "X")
        offered = list(covariates.columns)
    wanted = choose(offered)
    require_columns(wanted.values(), covariates.columns, "X" if "X" in given else table_name)

    arrays = {role: value for role, value in roles.items() if role not in by_name}
    titles = {role: _title(role, value) for role, value in roles.items()}
    sources: dict[Key, str] = dict([*wanted.items(), *by_name.items()])
    if is_dask(table):
        if strays := [*(role.name for role in arrays), *(name for name in given if name != table_name)]:
            raise InputError(f"With a Dask frame, {strays[0]} must be given by column name.")
        return _partitioned(table, sources, titles)

    series = {role: as_series(value, role.name) for role, value in arrays.items()}
    lengths = {name: len(covariates if name == "X" else frame) for name in given}
    if series and covariates.shape[1] == 0:
        # It only stands in for covariates that were left out, so a message should not name it.
        lengths.pop("X", None)
    check_aligned(
        given | {role.name: value for role, value in arrays.items()},
        lengths | {role.name: len(column) for role, column in series.items()},
    )
    raw = {key: (frame if isinstance(key, Role) else covariates)[name] for key, name in sources.items()}
    example = {key: plain(column) for key, column in [*raw.items(), *series.items()]}
    return Source(example, has_names(given.get("X", table)), titles)


def _title(role: Role, value: object) -> str:
    if not isinstance(value, str):
        columns = list(getattr(value, "columns", []))
        value = columns[0] if len(columns) == 1 else getattr(value, "name", None)
    return value if isinstance(value, str) and value else role.name


def _partitioned(table: "dd.DataFrame", sources: Mapping[Key, str], titles: Mapping[Role, str]) -> Source:
    table = table if table.ndim == 2 else table.to_frame(column_names(table)[0])
    original = dict(zip(column_names(table), table.columns, strict=True))
    columns = {key: original[name] for key, name in sources.items()}
    example = {key: example_column(table, name) for key, name in sources.items()}
    return Source(example, has_names(table), titles, table, columns)


def example_column(table: "dd.DataFrame", name: str) -> pd.Series:
    """The column, or enough of a Dask frame's to tell what it holds."""
    frame = outline(table, "data")
    column = plain(frame[name])
    if is_dask(table) and column.dtype == object:
        # Only the values can say whether objects are text, numbers or dates.
        lazy = table[[table.columns[frame.columns.get_loc(name)]]]
        return plain(lazy.map_partitions(_first_values, meta=dask_meta(lazy)).compute().iloc[:, 0])
    return column


def _first_values(part: pd.DataFrame) -> pd.DataFrame:
    return part.dropna().head(100)


def pick(columns: Mapping[Key, Label], part: pd.DataFrame) -> RawColumns:
    return {key: plain(part[label]) for key, label in columns.items()}
