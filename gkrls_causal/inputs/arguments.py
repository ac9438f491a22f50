"""Per-row arguments that may have several columns, and arguments that pick covariates."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.compute.rows import Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import (
    as_frame,
    as_series,
    check_aligned,
    has_names,
    header_hint,
    is_dask,
    require_columns,
)
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.sources import column_names

# A longer tuple of single values is a column of labels.
_MOST_INTERACTED = 5


def by_column(role: Role, value: object, table: object = None) -> dict[Role, object]:
    """One role for each column of an argument, which may be a table, or a list of columns or of names."""
    if value is None:
        return {}
    columns = _columns(value, role.name, table)
    if not columns:
        raise InputError(f"{role.name} has no columns.")
    if len(columns) == 1:
        return {role: columns[0]}
    return {Role(f"{role.name}[{position}]"): column for position, column in enumerate(columns)}


def _columns(value: object, argument: str, table: object) -> list[object]:
    if isinstance(value, str | pd.Series):
        return [value]
    if isinstance(value, list | tuple) and value:
        if all(isinstance(entry, str) for entry in value):
            names = column_names(table, "data") if has_names(table) else []
            are_names = len(value) <= len(names) and (len(value) <= 2 or not set(value).isdisjoint(names))
            return list(value) if are_names else [value]
        if all(isinstance(x, str) or (np.ndim(x) == 1 and len(x) > len(value)) for x in value):
            return list(value)
    frame = as_frame(value, argument)
    if frame.shape[1] == 1:
        return [value]
    columns = [frame[name] if has_names(value) else frame[name].rename(None) for name in frame]
    # Only a pandas index is the user's own, to be checked against the others.
    return columns if isinstance(value, pd.DataFrame) else [_unindexed(column) for column in columns]


def _unindexed(column: pd.Series) -> object:
    return column.array if column.name is None else pd.Index(column)


def outcome_columns(role: Role, given: object, table: object) -> dict[str, Any]:
    """Each outcome by its name. Anything that is not clearly several columns is left for `read` to judge."""
    is_listed = (
        isinstance(given, list | tuple)
        and bool(given)
        and (isinstance(given[0], str) or np.ndim(given[0]) > 0)
    )
    shape: tuple[int, ...] = () if is_dask(given) else getattr(given, "shape", ())
    if not (is_listed or (len(shape) == 2 and shape[-1] > 1)):
        return {role.name: given}
    columns = by_column(role, given, table)
    names = [
        x if isinstance(x, str) else str(getattr(x, "name", None) or key.name) for key, x in columns.items()
    ]
    if len(set(names)) < len(names):
        raise InputError(f"{role.name} names an outcome twice: {max(names, key=names.count)!r}.")
    return dict(zip(names, columns.values(), strict=True))


def one_outcome(role: Role, given: object, table: object) -> Any:
    first, *others = outcome_columns(role, given, table).values()
    if others:
        raise InputError(
            f"{role.name} has {len(others) + 1} columns, and this call takes one. Call it for each, and join "
            "the results with stack(). Only dml_ate, dml_plr, dml_pliv and dml_late take several outcomes."
        )
    return first


def cluster_columns(cluster: object, table: object = None) -> dict[Role, object]:
    columns = by_column(Role("cluster"), cluster, table)
    if len(columns) > 2:
        raise InputError(f"cluster has {len(columns)} columns; clustering is one-way or two-way.")
    return columns


def fixed_effect_columns(given: object, table: object) -> dict[Role, object]:
    """One role for each factor. A tuple is an interaction."""
    entries = [given] if isinstance(given, tuple) else given
    if isinstance(entries, list) and (not entries or any(isinstance(x, tuple) for x in entries)):
        return {
            Role(f"fixed_effects[{j}]"): interacted(x, "fixed_effects", table) for j, x in enumerate(entries)
        }
    return by_column(Role("fixed_effects"), given, table)


def interacted(value: object, argument: str, table: object) -> object:
    """A tuple of columns, or of names, as one column of their combinations. Anything else is left alone."""
    if not isinstance(value, tuple) or (len(value) > _MOST_INTERACTED and np.ndim(value[0]) == 0):
        return value
    if not value:
        raise InputError(f"{argument} has an empty tuple. A tuple names the columns of an interaction.")
    if is_dask(table):
        raise InputError(
            f"{argument} needs all rows in memory, and these are in a Dask frame. Call .compute()."
        )
    names = [x for x in value if isinstance(x, str)]
    if names and not has_names(table):
        raise InputError(f"{argument} has the text {names[0]!r}. To use a column's name, pass data= as well.")
    frame = as_frame(table, "data") if names else pd.DataFrame()
    require_columns(names, [*frame.columns, *frame.index.names], "data")
    named = {x: frame[x] if x in frame else frame.index.get_level_values(x) for x in names}
    given = {f"{argument}[{j}]": named[x] if isinstance(x, str) else x for j, x in enumerate(value)}
    parts = {key: as_series(x, key) for key, x in given.items()}
    check_aligned(given | {"data": table}, {key: len(x) for key, x in parts.items()})
    codes, levels = zip(*(pd.factorize(x) for x in parts.values()), strict=True)
    table_of_codes, combined = np.column_stack(codes), np.full(len(codes[0]), -1)
    known = (table_of_codes >= 0).all(axis=1)
    cells, combined[known] = np.unique(table_of_codes[known], axis=0, return_inverse=True)
    labels = [listing((x[code] for x, code in zip(levels, cell, strict=True)), len(cell)) for cell in cells]
    title = " by ".join(x if isinstance(x, str) else str(getattr(x, "name", None) or argument) for x in value)
    return pd.Index(pd.Categorical.from_codes(combined, labels), name=title)


def require_memory_rows(data: Dataset, work: str, remedy: str = "") -> None:
    if not data.in_memory:
        remedy = remedy or "Fit on a sample that has been brought into memory with .compute()."
        raise InputError(f"{work} needs all rows in memory, and these are in a Dask frame. {remedy}")


def one_or_several(given: object) -> list[object]:
    is_one = isinstance(given, str) or getattr(given, "ndim", 1) == 0
    return list(given) if isinstance(given, Iterable) and not is_one else [given]


def covariate_names(offered: Sequence[str], given: object, argument: str, remedy: str = "") -> list[str]:
    """The distinct covariates that `given` means, by name or by position among those `offered`."""
    wanted = one_or_several(given)
    if not wanted or not all(isinstance(x, Hashable) for x in wanted):
        raise InputError(f"{argument} must name one or more columns of X, or give their positions.")
    positions = range(-len(offered), len(offered))
    chosen = [offered[int(x)] if isinstance(x, int | np.integer) and x in positions else x for x in wanted]
    if absent := [name for name in chosen if name not in offered]:
        problem = f"not among the covariates {listing(offered)}" if offered else "but there are no covariates"
        raise InputError(
            f"{argument} has {listing(absent)}, {problem}.{header_hint(absent[0], offered) or remedy}"
        )
    return list(dict.fromkeys(map(str, chosen)))


def only(data: Dataset, names: Sequence[str]) -> Dataset:
    """`data` with no covariates but these."""
    incomplete = tuple(name for name in data.incomplete if name in names)
    return replace(data, schema=data.schema.select(names), incomplete=incomplete)


def unused_names(taken: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The names `wanted`, each lengthened until it is free."""
    names: list[str] = []
    for name in wanted:
        while name in (*taken, *names):
            name += "_"
        names.append(name)
    return names
