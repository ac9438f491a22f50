"""What a fitted model remembers of its training data, and how it reads new data to match."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label, TableLike
from gkrls_causal.compute.rows import WEIGHT, Role, Rows
from gkrls_causal.engine.bandwidths.dependence import AVERAGING
from gkrls_causal.engine.design import Design
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.impute import Imputer
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import counted
from gkrls_causal.inputs.read import Given, read_like
from gkrls_causal.inputs.schema import Schema
from gkrls_causal.models.fitting.trials import SUCCESSES, Trials
from gkrls_causal.models.fitting.unseen import check_unseen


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
    table: object = None
    """A model that was fitted inside another call has no table but its own covariates."""
    index: pd.Index | None = None
    trials: Trials | None = None

    @property
    def later(self) -> LaterColumns:
        return LaterColumns(self.data.n_input, self.table, self.index)

    @property
    def classes(self) -> list[Label]:
        """In the model's own order. For an ordered category `classes_` may have another."""
        return list(self.data.levels.get(self.target, ()))

    @property
    def title(self) -> str:
        titles = self.data.titles
        if SUCCESSES in titles:
            return f"the share of {titles[SUCCESSES]}"
        return titles.get(self.target, self.target.name)

    @cached_property
    def unequal_weights(self) -> bool:
        data, role = self.data, AVERAGING if self.trials else WEIGHT
        return data.weighted and data.rows.sum(lambda block: float(np.abs(block[role] - 1).max())) > 1e-9

    def rows_with(self, numbers: Given, labels: Given) -> Rows:
        """The rows that were fitted, with further columns of the same input."""
        if self.trials is None or self.data.in_memory:
            return self.later.rows(self.data, self.imputer, numbers, labels)
        as_read = self.trials.as_read if self.imputer is None else self.imputer.apply(self.trials.as_read)
        return self.trials.like(self.later.rows(as_read, self.imputer, numbers, labels))

    def imputed(self, imputer: Imputer | None) -> "Training":
        return self if imputer is None else replace(self, data=imputer.apply(self.data), imputer=imputer)

    def read_new(self, X: TableLike | None, design: Design, owner: str) -> Dataset:
        """New rows, or the training rows for None."""
        if X is None:
            return self.data
        missing = "impute" if self.imputer else self.missing
        data = read_like(X, self.schema, order=self.order, missing=missing, owner=owner)
        check_unseen(data, design)
        if data.n < data.n_input:
            rows = counted(data.n_input - data.n, "row of X has", "rows of X have")
            warn("untyped", f"{rows} missing values, and will get no result.")
        return data if self.imputer is None else self.imputer.apply(data)
