"""Names for what the public calls accept, for use in annotations."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, ForwardRef, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd
    from matplotlib.axes import Axes as Axes
else:
    Axes = ForwardRef("Axes")  # matplotlib is optional, and slow to load.


class Estimator(Protocol):
    """A scikit-learn estimator. It also needs `predict`, and `predict_proba` if it classifies."""

    @property
    def fit(self) -> Callable[..., object]: ...

    def get_params(self, deep: bool = True) -> Mapping[str, object]: ...


class Frame(Protocol):
    """A table of pandas, polars or Dask."""

    @property
    def columns(self) -> object: ...


Column: TypeAlias = ArrayLike | str
"""One value for each row, or the name of a column."""
TableLike: TypeAlias = Frame | Mapping[str, ArrayLike] | ArrayLike
Columns: TypeAlias = TableLike | Sequence[Column]
"""A table, or one or several columns, by value or by name."""
Factor: TypeAlias = Column | tuple[Column, ...]
"""A column of labels, or a tuple of them that stands for their interaction."""
Factors: TypeAlias = Columns | Sequence[Factor]
Positions: TypeAlias = str | int | Sequence[str | int]
"""Covariates, by name or by position."""
Label: TypeAlias = Hashable
PerRow: TypeAlias = "pd.DataFrame | dd.DataFrame"
"""A row for each row of the input. It is lazy if the input was a Dask frame."""
RowValues: TypeAlias = "NDArray[np.float64] | dd.Series"
"""Likewise a value for each row."""
Baselines: TypeAlias = Mapping[str, Label]
"""For some factors, the level that the others are compared with."""
At: TypeAlias = Mapping[str, object] | Mapping[int, object] | Mapping[str | int, object]
"""Values at which to hold covariates, by name or by position."""

Missing: TypeAlias = Literal["raise", "drop", "impute", "indicator"]
Covariance: TypeAlias = Literal["auto", "bayes", "frequentist", "hc0", "hc1", "robust_bayes"]
Difference: TypeAlias = Literal["iqr", "minmax", "onesd"] | tuple[Label, Label]
Kind: TypeAlias = Literal["derivative", "second_derivative"] | Difference
Objective: TypeAlias = Literal["entropy", "empirical_likelihood", "bias_bound"]
