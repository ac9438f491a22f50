"""The arguments of one call as raw columns, in memory or in the partitions of a Dask frame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from gkrls_causal.compute.rows import Key, Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.frames import (
    as_frame,
    as_series,
    check_aligned,
    has_names,
    is_dask,
    require_columns,
)
from gkrls_causal.inputs.survey import RawColumns


@dataclass(frozen=True)
class Source:
    """`example` has every column, with its dtype. `parts` is None when the example is all the data."""

    example: RawColumns
    named: bool
    titles: Mapping[Role, str]
    parts: Sequence[Any] | None = None


def column_names(X: Any) -> list[str]:
    """The names by which the package knows the columns of `X`."""
    return list(as_frame(X._meta if is_dask(X) else X, "X").columns)


def gather(
    X: Any, roles: Mapping[Role, Any], data: Any, choose: Callable[[list[str]], Mapping[str, str]]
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
    frame = as_frame(table._meta_nonempty if is_dask(table) else table, table_name)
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
        return _partitioned(table, frame, sources, titles)

    series = {role: as_series(value, role.name) for role, value in arrays.items()}
    lengths = {name: len(covariates if name == "X" else frame) for name in given}
    check_aligned(
        given | {role.name: value for role, value in arrays.items()},
        lengths | {role.name: len(column) for role, column in series.items()},
    )
    raw = {key: (frame if isinstance(key, Role) else covariates)[name] for key, name in sources.items()}
    return Source(dict([*raw.items(), *series.items()]), has_names(given.get("X", table)), titles)


def _title(role: Role, value: Any) -> str:
    if not isinstance(value, str):
        columns = list(getattr(value, "columns", []))
        value = columns[0] if len(columns) == 1 else getattr(value, "name", None)
    return value if isinstance(value, str) and value else role.name


def _partitioned(
    table: Any, example: pd.DataFrame, sources: Mapping[Key, str], titles: Mapping[Role, str]
) -> Source:
    from dask import delayed

    original = dict(zip(example.columns, table.columns, strict=True))
    pick = partial(_pick, {key: original[name] for key, name in sources.items()})
    # Selecting first lets Dask read only these columns from Parquet.
    needed = table[list(dict.fromkeys(original[name] for name in sources.values()))]
    parts = [delayed(pick)(part) for part in needed.to_delayed()]
    return Source({key: example[name] for key, name in sources.items()}, has_names(table), titles, parts)


def _pick(sources: Mapping[Key, Any], frame: pd.DataFrame) -> RawColumns:
    return {key: frame[name] for key, name in sources.items()}
