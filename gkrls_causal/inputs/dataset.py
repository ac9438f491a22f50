"""The checked rows of one call, with the record of what was left out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.arrays import Array, Mask
from gkrls_causal.compute.rows import ROW, Block, MemoryRows, Role, Rows
from gkrls_causal.inputs.schema import Schema

Y = Role("y")
CLUSTER = Role("cluster")


@dataclass(frozen=True)
class Dataset:
    """Covariates keyed by name, and everything else by `Role`.

    Every block has `ROW` and `WEIGHT`. As read, the weights are positive and average 1.
    """

    rows: Rows
    schema: Schema
    levels: Mapping[Role, tuple[Any, ...]]
    """What the codes of each role that was read as labels stand for."""
    titles: Mapping[Role, str]
    """Each role's column name if it had one, and otherwise the argument's."""
    n_input: int
    weighted: bool = False
    notes: tuple[str, ...] = ()
    """What was dropped or must be imputed, in words for a footer."""
    incomplete: tuple[str, ...] = ()
    """Covariates that still hold missing values, under missing="impute"."""
    unseen: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    """Labels that a fitted schema lacks."""
    clusters: tuple[Role, ...] = ()
    """The labels of clusters, if a fit to these rows is meant for clusters that it has not seen."""
    cross_fitted: bool = False
    """Whether fits to these rows predict for a causal estimate, and so must not extrapolate far."""

    @property
    def n(self) -> int:
        return self.rows.n

    @property
    def in_memory(self) -> bool:
        return isinstance(self.rows, MemoryRows)

    def assign(self, compute: Callable[[Block], Block]) -> "Dataset":
        return replace(self, rows=self.rows.assign(compute))

    def where(self, keep: Callable[[Block], Mask]) -> "Dataset":
        return replace(self, rows=self.rows.where(keep))

    def expand(self, values: Array, fill: float = np.nan) -> Array:
        """Per-row values in the order of the input, with `fill` for the rows that were left out."""
        if self.n == self.n_input:
            return values
        full = np.full((self.n_input, *values.shape[1:]), fill)
        full[self.rows.collect([ROW])[ROW]] = values
        return full

    def table(self, compute: Callable[[Block], Mapping[str, Array]]) -> Any:
        """Per-row results as a frame indexed by input position.

        In memory it is a pandas frame, with NaN in rows that were left out. Otherwise it is a lazy Dask
        frame without those rows.
        """

        def build(block: Block) -> pd.DataFrame:
            columns = MemoryRows(block).map(lambda chunk: dict(compute(chunk).items()))
            return pd.DataFrame(columns, index=block[ROW])

        if isinstance(self.rows, MemoryRows):
            return build(self.rows.block).reindex(pd.RangeIndex(self.n_input))
        rows: Any = self.rows
        return rows.to_frame(build, meta=build(self.rows.take(np.zeros(1, int))).iloc[:0])
