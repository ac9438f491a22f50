"""What a fitted model remembers of its training data, and how it reads new data to match."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.compute.rows import ROW, WEIGHT, Role, Rows
from gkrls_causal.engine.design import Design
from gkrls_causal.engine.terms.linear import FixedEffect, RandomEffect
from gkrls_causal.exceptions import InputError, warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.options import listing
from gkrls_causal.inputs.read import read, read_like
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.models.expressions import FormulaColumns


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
        table = self.data.table(self.schema.frame) if self.table is None else self.table
        if not self.indexed:
            # The copy's index is its own invention, so it has nothing to disagree with.
            numbers, labels = _by_position(numbers), _by_position(labels)
        extra = read(None, numbers=numbers, labels=labels, data=table, missing="drop", columns=lambda _: ())
        if extra.n < extra.n_input:
            kept = extra.rows.collect([ROW])[ROW]
            if gaps := self.data.rows.sum(lambda block: int((~pd.Index(block[ROW]).isin(kept)).sum())):
                names = " or ".join(role.name for role in {**(numbers or {}), **(labels or {})})
                raise InputError(
                    f"{names} has {gaps:,} missing values (NaN) among the rows that were fitted."
                )
        return self.data.rows.join(extra.rows)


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
