"""Names for what the public calls accept, for use in annotations."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


class Estimator(Protocol):
    """A scikit-learn estimator. It also needs `fit` and `predict`, whose signatures vary."""

    def get_params(self, deep: bool = True) -> Mapping[str, object]: ...


class Frame(Protocol):
    """A table of pandas, polars or Dask."""

    @property
    def columns(self) -> object: ...


Column: TypeAlias = ArrayLike | str
"""One value for each row, or the name of a column."""
Table: TypeAlias = Frame | Mapping[str, ArrayLike] | ArrayLike
Columns: TypeAlias = Table | Sequence[Column]
"""A table, or one or several columns, by value or by name."""
Positions: TypeAlias = str | int | Sequence[str | int]
"""Covariates, by name or by position."""
Label: TypeAlias = Hashable
PerRow: TypeAlias = "pd.DataFrame | dd.DataFrame"
"""A row for each row of the input. It is lazy if the input was a Dask frame."""

Missing: TypeAlias = Literal["raise", "drop", "impute"]
