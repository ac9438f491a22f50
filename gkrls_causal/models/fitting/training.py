"""What a fitted model remembers of its training data, and how it reads new data to match."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, Role, Rows
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.terms.linear import FixedEffect, RandomEffect
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.frames import require_columns
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.read import read, read_again, read_like
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.models.formula.expressions import FormulaColumns


@dataclass(frozen=True)
class Training:
    data: Dataset
    target: Role
    schema: Schema
    """The covariates that new data must have."""
    order: Sequence[str]
    """Every column that was offered, for new data without names."""
    imputer: Imputer | None = None
    missing: str = "raise"
    table: Any = None
    indexed: bool = False
    """Whether the table came with a pandas index."""

    @property
    def title(self) -> str:
        return self.data.titles.get(self.target, self.target.name)

    @cached_property
    def unequal_weights(self) -> bool:
        data = self.data
        return data.weighted and data.rows.sum(lambda block: float(np.abs(block[WEIGHT] - 1).max())) > 1e-9

    def imputed(self, imputer: Imputer | None) -> "Training":
        return self if imputer is None else replace(self, data=imputer.apply(self.data), imputer=imputer)

    def read_new(self, X: Any, design: Design, owner: str) -> Dataset:
        """New rows, or the training rows for None."""
        if X is None:
            return self.data
        missing = "impute" if self.imputer else self.missing
        data = read_like(X, self.schema, order=self.order, missing=missing, owner=owner)
        for name, levels in data.unseen.items():
            _check_unseen(name, levels, design)
        if data.n < data.n_input:
            warn(f"{data.n_input - data.n:,} rows of X have missing values, and get no result.")
        return data if self.imputer is None else self.imputer.apply(data)

    def with_columns(
        self, numbers: Mapping[Role, Any] | None = None, labels: Mapping[Role, Any] | None = None
    ) -> Rows:
        """The training rows with further columns, each a name in the training table or a value per row."""
        if not self.data.in_memory:
            numbers, labels = numbers or {}, labels or {}
            join = self._with_covariates if self.table is None else self._read_again
            return join(numbers, labels)
        table = self.data.table(self.schema.frame) if self.table is None else self.table
        if not self.indexed:
            # The copy's index is its own invention, so it has nothing to disagree with.
            numbers, labels = _by_position(numbers), _by_position(labels)
        extra = read(None, numbers=numbers, labels=labels, data=table, missing="drop", columns=lambda _: ())
        if extra.n < extra.n_input:
            kept = extra.rows.collect([ROW])[ROW]
            if gaps := self.data.rows.sum(lambda block: int((~pd.Index(block[ROW]).isin(kept)).sum())):
                raise _gaps([*(numbers or ()), *(labels or ())], gaps)
        return self.data.rows.join(extra.rows)

    def _read_again(self, numbers: Mapping[Role, Any], labels: Mapping[Role, Any]) -> Rows:
        again = read_again(self.data, numbers, labels)
        if again.n_input == self.data.n_input and again.n < self.data.n:
            raise _gaps([*numbers, *labels], self.data.n - again.n)
        again = again if self.imputer is None else self.imputer.apply(again)
        sizes = partial(_sizes, [*self.schema.names, self.target])
        if again.n != self.data.n or not np.allclose(
            again.rows.sum(sizes), self.data.rows.sum(sizes), 1e-9, 0
        ):
            raise InputError(
                "The Dask frame no longer gives the rows that were fitted, so further columns cannot be read "
                "from it. Save it with .to_parquet(), read that back, and fit again."
            )
        return again.rows

    def _with_covariates(self, numbers: Mapping[Role, Any], labels: Mapping[Role, Any]) -> Rows:
        """A model that was fitted inside another call has no table but its own covariates."""
        rows = self.data.rows
        for role, name in {**numbers, **labels}.items():
            if not isinstance(name, str):
                raise InputError(f"With a Dask frame, {role.name} must be given by column name.")
            require_columns([name], self.schema.names, "data")
            if role in numbers and name in self.schema.levels:
                raise InputError(
                    f"{role.name} must hold numbers; found {listing(self.schema.levels[name], 3)}."
                )
            values = np.unique(rows.sum(partial(_distinct, name))) if role in labels else None
            rows = rows.assign(partial(_copy, role, name, values))
        return rows


def _gaps(roles: Sequence[Role], count: int) -> InputError:
    names = " or ".join(role.name for role in roles)
    return InputError(f"{names} has {count:,} missing values (NaN) among the rows that were fitted.")


def _sizes(keys: Sequence[Key], block: Block) -> Vector:
    return np.array([np.abs(block[key]).sum(dtype=float) for key in keys])


def _distinct(name: str, block: Block) -> list[float]:
    return list(np.unique(block[name]))


def _copy(role: Role, name: str, values: Vector | None, block: Block) -> Block:
    return {role: block[name] if values is None else np.searchsorted(values, block[name])}


def _by_position(columns: Mapping[Role, Any] | None) -> dict[Role, Any]:
    return {role: x.array if isinstance(x, pd.Series) else x for role, x in (columns or {}).items()}


def _check_unseen(name: str, levels: Sequence[Any], design: Design) -> None:
    users = [term for term in design.terms if name in term.sources]
    found = f"Column {name!r} of X has the levels {listing(levels)}, which the fit did not see"
    if any(isinstance(term, FixedEffect | FormulaColumns) for term in users):
        raise InputError(
            f"{found}, and a fixed effect has no value for them. Use re({name}) to predict new levels."
        )
    if not all(isinstance(term, RandomEffect) for term in users):
        warn(f"{found}. In the kernel they are placed at the average of the levels that it did see.")
