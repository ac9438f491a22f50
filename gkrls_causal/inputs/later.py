"""Per-row arguments that arrive after the rows were read: an outcome for weights, groups, or clusters."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe

from gkrls_causal.annotations import Positions
from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, MemoryRows, Role, Rows
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import (
    as_frame,
    check_aligned,
    collected,
    first_index,
    has_names,
    is_dask,
    require_columns,
)
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.read import NO_RULE, Given, read, read_again

_NONE: Given = {}


class SessionTable:
    """The user's table, in which columns can be named after a fit.

    Only the `used` columns are copied, and only they go into a pickle. To other code it is a table with the
    user's column names and no rows.
    """

    def __init__(self, table: object, used: Collection[str] = ()) -> None:
        # These share the user's columns, and keep their rows in order if the user's table is sorted in place.
        self._shared = table.clone() if is_polars_dataframe(table) else as_frame(table, "data")
        self._used = as_frame(self._shared[list(used)], "data").copy() if used else pd.DataFrame()
        self.columns = list(self._shared.columns)

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(columns=self.columns)

    def column(self, name: str) -> pd.Series:
        require_columns([name], self.columns, "data")
        if name in self._used:
            return self._used[name]
        if self._shared is None:
            raise InputError(
                f"The fit did not use the column {name!r}, so it was left out when this was pickled. Pass "
                "the column's values instead of its name."
            )
        return as_frame(self._shared[[name]], "data")[name]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_shared": None}

    def __deepcopy__(self, memo: object) -> "SessionTable":
        return self


@dataclass(frozen=True)
class LaterColumns:
    """An input of `n` rows: the table in which names are found, and the index that values must share."""

    n: int
    table: object = None
    index: pd.Index | None = None
    owner: str = "the fit's input"

    @classmethod
    def of(cls, table: object, owner: str, *others: object) -> "LaterColumns":
        """For a table in memory, which was given together with the arguments `others`."""
        table = collected(table)
        n = len(as_frame(table, owner))
        return cls(n, SessionTable(table) if has_names(table) else None, first_index(table, *others), owner)

    def with_table(self, data: object) -> "LaterColumns":
        return self if data is None else replace(self, table=SessionTable(data))

    def aligned(self, argument: str, value: object) -> object:
        """The values given or named, after checking that they line up with the input."""
        if value is None:
            raise InputError(f"{argument} is None. Pass one value for each row.")
        if isinstance(value, str) and isinstance(self.table, SessionTable):
            value = self.table.column(value)
        given = {self.owner: None if self.index is None else pd.DataFrame(index=self.index), argument: value}
        check_aligned(given, {self.owner: self.n, argument: len(as_frame(value, argument))})
        return value

    def kept(self, data: Dataset) -> Vector:
        """1 in the rows that `data` kept. Those of its rows past the first `n` came from another table."""
        return data.expand(np.ones(data.n), 0)[: self.n]

    def read(
        self,
        weight: object,
        numbers: Given = _NONE,
        labels: Given = _NONE,
        missing: str = NO_RULE,
        strict: bool = False,
        as_is: Positions | None = NO_RULE,
    ) -> Dataset:
        """The columns alone, in the rows that have `weight`."""
        numbers, labels = (
            {x: self.aligned(x.name, y) for x, y in each.items()} for each in (numbers, labels)
        )
        nothing = np.empty((self.n, 0))
        return read(
            nothing,
            numbers=numbers,
            labels=labels,
            sample_weight=weight,
            missing=missing,
            strict=strict,
            as_is=as_is,
            columns=lambda _: [],
        )

    def add_to(
        self,
        data: Dataset,
        numbers: Given = _NONE,
        labels: Given = _NONE,
        *,
        as_is: Positions | None = NO_RULE,
    ) -> Dataset:
        """Rows in memory with further columns, which must be complete in them."""
        further = self.read(self.kept(data), numbers, labels, "drop", as_is=as_is)
        _refuse_gaps([*numbers, *labels], data.n - further.n)
        return beside(data, further)

    def rows(
        self, data: Dataset, imputer: Imputer | None, numbers: Given = _NONE, labels: Given = _NONE
    ) -> Rows:
        """The same for a model's rows, wherever they are. Without a table, names are those of covariates."""
        if is_dask(self.table):
            return _read_again(data, imputer, numbers, labels)
        values = {**numbers, **labels}
        for role, value in list(values.items()):
            if isinstance(value, str) and self.table is None:
                data = _with_covariate(data, role, str(values.pop(role)), role in labels)
            elif not data.in_memory:
                raise InputError(f"With a Dask frame, {role.name} must be given by column name.")
            elif self.index is None:
                # The input had no index, so there is nothing for another to disagree with.
                column = self.aligned(role.name, value)
                values[role] = column.array if isinstance(column, pd.Series) else column
        left = ({role: values[role] for role in each if role in values} for each in (numbers, labels))
        return (self.add_to(data, *left) if values else data).rows


def beside(data: Dataset, further: Dataset) -> Dataset:
    """`data` with the further columns of the same rows, copied so that the user may change theirs."""
    columns = {
        key: column.copy() for key, column in further.rows.collect().items() if key not in (ROW, WEIGHT)
    }
    levels, titles = {**data.levels, **further.levels}, {**further.titles, **data.titles}
    rows = MemoryRows(data.rows.collect() | columns)
    return replace(data, rows=rows, levels=levels, titles=titles, as_is=data.as_is | further.as_is)


def _refuse_gaps(roles: list[Role], count: int) -> None:
    if count > 0:
        names = " or ".join(role.name for role in roles)
        raise InputError(
            f"{names} has {counted(count, 'missing value')} (NaN) among the rows that were fitted."
        )


def _read_again(data: Dataset, imputer: Imputer | None, numbers: Given, labels: Given) -> Rows:
    again = read_again(data, numbers, labels)
    if again.n_input == data.n_input:
        _refuse_gaps([*numbers, *labels], data.n - again.n)
    again = again if imputer is None else imputer.apply(again)
    sizes = partial(_sizes, [*data.schema.names, *data.titles])
    if again.n != data.n or not np.allclose(again.rows.sum(sizes), data.rows.sum(sizes), 1e-9, 0):
        raise InputError(
            "The Dask frame no longer gives the rows that were fitted, so further columns cannot be read "
            "from it. Save it with .to_parquet(), read that back, and fit again."
        )
    return again.rows


def _sizes(keys: list[Key], block: Block) -> Vector:
    return np.array([np.abs(block[key]).sum(dtype=float) for key in keys])


def _with_covariate(data: Dataset, role: Role, name: str, as_labels: bool) -> Dataset:
    require_columns([name], data.schema.names, "data")
    if as_labels:
        values = np.unique(data.rows.sum(lambda block: [*np.unique(block[name])]))
        return data.assign(lambda block: {role: np.searchsorted(values, block[name])})
    if name in data.schema.levels:
        raise InputError(f"{role.name} must hold numbers; found {listing(data.schema.levels[name], 3)}.")
    return data.assign(lambda block: {role: block[name]})
