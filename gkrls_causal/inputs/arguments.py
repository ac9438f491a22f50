"""Per-row arguments that may have several columns, or that arrive without covariates or after the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.compute.rows import ROW, Role
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import as_frame, check_aligned, has_names
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.read import read


def by_column(role: Role, value: Any, table: Any = None) -> dict[Role, Any]:
    """One role for each column of an argument, which may be a table, or a list of columns or of names."""
    if value is None:
        return {}
    columns = _columns(value, role.name, table)
    if not columns:
        raise InputError(f"{role.name} has no columns.")
    if len(columns) == 1:
        return {role: columns[0]}
    return {Role(f"{role.name}[{position}]"): column for position, column in enumerate(columns)}


def _columns(value: Any, argument: str, table: Any) -> list[Any]:
    if isinstance(value, str | pd.Series):
        return [value]
    if isinstance(value, list | tuple) and value:
        if all(isinstance(entry, str) for entry in value):
            names = [str(name) for name in getattr(table, "columns", table)] if has_names(table) else []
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


def _unindexed(column: pd.Series) -> Any:
    return column.array if column.name is None else pd.Index(column)


def cluster_columns(cluster: Any, table: Any = None) -> dict[Role, Any]:
    columns = by_column(Role("cluster"), cluster, table)
    if len(columns) > 2:
        raise InputError(f"cluster has {len(columns)} columns; clustering is one-way or two-way.")
    return columns


def read_roles(
    n: int,
    *,
    numbers: Mapping[Role, Any] | None = None,
    labels: Mapping[Role, Any] | None = None,
    sample_weight: Any = None,
) -> Dataset:
    """Per-row arguments of `n` rows, with no covariates."""
    for role, value in {**(numbers or {}), **(labels or {})}.items():
        if value is not None and (found := len(as_frame(value, role.name))) != n:
            raise InputError(f"{role.name} has {found:,} rows, but {n:,} are needed: one for each input row.")
    nothing = np.empty((n, 0))
    return read(nothing, numbers=numbers, labels=labels, sample_weight=sample_weight, columns=lambda _: [])


def kept_rows(data: Dataset) -> Any:
    """Weights under which `read` keeps, of a further argument, exactly the rows that `data` kept."""
    kept = np.zeros(data.n_input)
    kept[data.rows.collect([ROW])[ROW]] = 1
    return kept


def require_memory_rows(data: Dataset, work: str, remedy: str = "") -> None:
    if not data.in_memory:
        remedy = remedy or "Fit on a sample that has been brought into memory with .compute()."
        raise InputError(f"{work} needs all rows in memory, and these are in a Dask frame. {remedy}")


def check_later(data: Dataset, index: Any, argument: str, value: Any) -> None:
    """An argument that arrives after the fit must line up with the input, whose pandas index was `index`."""
    given = {"the fit's input": None if index is None else pd.DataFrame(index=index), argument: value}
    check_aligned(given, {"the fit's input": data.n_input, argument: len(as_frame(value, argument))})


def read_later(data: Dataset, index: Any, role: Role, value: Any, as_labels: bool) -> Dataset:
    """One further column, for the rows that `data` kept."""
    check_later(data, index, role.name, value)
    numbers, labels = (None, {role: value}) if as_labels else ({role: value}, None)
    return read_roles(data.n_input, numbers=numbers, labels=labels, sample_weight=kept_rows(data))


def covariate_names(data: Dataset, given: Any, argument: str, remedy: str = "") -> list[str]:
    """The covariates that `given` means, by name or by position."""
    names = data.schema.names
    wanted = [given] if np.ndim(given) == 0 else list(given)
    if np.ndim(given) > 1 or not wanted:
        raise InputError(f"{argument} must name one or more columns of X, or give their positions.")
    positions = range(-len(names), len(names))
    chosen = [names[x] if isinstance(x, int | np.integer) and x in positions else x for x in wanted]
    if absent := [name for name in chosen if name not in names]:
        raise InputError(
            f"{argument} has {listing(absent)}, not among the covariates {listing(names)}.{remedy}"
        )
    return list(dict.fromkeys(chosen))


def only(data: Dataset, names: Sequence[str]) -> Dataset:
    """`data` with no covariates but these."""
    incomplete = tuple(name for name in data.incomplete if name in names)
    return replace(data, schema=data.schema.select(names), incomplete=incomplete)
