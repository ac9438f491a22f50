"""The checked rows of one call: what each covariate is, and the record of what was left out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from gkrls_causal.annotations import Label, PerRow
from gkrls_causal.arrays import Array, Indices, Mask, Matrix
from gkrls_causal.compute.rows import ROW, Block, Key, MemoryRows, Role, Rows, length
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, warn
from gkrls_causal.inputs.columns import ABSENT

Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Schema:
    """The covariates in order. In a block a number is a float, and a factor is a code into its levels."""

    names: tuple[str, ...]
    levels: Mapping[str, tuple[Label, ...]]
    named: bool
    orders: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)
    """The levels of each ordered category, lowest first. `levels` has them sorted, as their codes are."""
    dtypes: Mapping[str, DTypeLike] = field(default_factory=dict, compare=False)
    """The dtype in which each covariate came."""

    def select(self, names: Iterable[str]) -> "Schema":
        names = tuple(names)

        def among(entries: Mapping[str, Entry]) -> dict[str, Entry]:
            return {name: entries[name] for name in names if name in entries}

        return Schema(names, among(self.levels), self.named, among(self.orders), among(self.dtypes))

    def matrix_names(self, drop_first: bool = False) -> list[str]:
        return [
            label
            for name in self.names
            for label in (
                [f"{name}[{level}]" for level in self.levels[name][drop_first:]]
                if name in self.levels
                else [name]
            )
        ]

    def matrix_owners(self, drop_first: bool = False) -> list[str]:
        """The covariate that each column of `matrix` comes from."""
        widths = {name: len(levels) - drop_first for name, levels in self.levels.items()}
        return [name for name in self.names for _ in range(widths.get(name, 1))]

    def matrix(self, block: Block, drop_first: bool = False) -> Matrix:
        """The covariates as floats, with one indicator for each level of a factor."""
        columns = [
            block[name][:, None] == np.arange(drop_first, len(self.levels[name]))
            if name in self.levels
            else block[name][:, None]
            for name in self.names
        ]
        return np.concatenate([np.empty((length(block), 0)), *columns], axis=1)

    def frame(self, block: Block) -> pd.DataFrame:
        """The covariates as a frame, with factors as categories."""
        columns = {
            name: _categories(block[name], self.levels[name]) if name in self.levels else block[name]
            for name in self.names
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(length(block)))


def _categories(codes: Indices, levels: Sequence[Label]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.where(codes == ABSENT, -1, codes), list(levels))


if TYPE_CHECKING:
    from gkrls_causal.inputs.partitioned import Origin

Y = Role("y")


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
    notes: tuple[Finding, ...] = ()
    """What was dropped or must be imputed."""
    incomplete: tuple[str, ...] = ()
    """Covariates that still hold missing values, under missing="impute" or "indicator"."""
    unseen: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)
    """Labels that a fitted schema lacks."""
    clusters: tuple[Role, ...] = ()
    """The labels of clusters, if a fit to these rows is meant for clusters that it has not seen."""
    cross_fitted: bool = False
    """Whether fits to these rows predict for a causal estimate, and so must not extrapolate far."""
    arms: tuple[str, ...] = ()
    """Covariates that mark the arms of a treatment, whose interactions with the rest are expected."""
    hidden: tuple[str, ...] = ()
    """Factors whose effects are removed by least squares, and which the default learner is not shown."""
    ordered: frozenset[Role] = frozenset()
    """The roles that came as ordered categories."""
    origin: "Origin | None" = None
    """How the rows were read from a Dask frame, if they were."""
    missing: str = "raise"
    """The rule for missing values under which the rows were read."""
    imputed: bool = False
    """Whether the covariates are one of several imputations."""
    strict: bool = False
    """Whether the rows are for a causal estimate, which more kinds of cells would ruin."""
    offers_as_is: bool = False
    """Whether the user could have vouched for a column. If not, a doubt about it is only a warning."""
    as_is: frozenset[Key] = frozenset()
    """The columns that the user has vouched for, whose cells are not questioned."""

    @property
    def n(self) -> int:
        return self.rows.n

    @property
    def shown(self) -> list[str]:
        """The covariates that are not hidden."""
        return [name for name in self.schema.names if name not in self.hidden]

    @property
    def in_memory(self) -> bool:
        return isinstance(self.rows, MemoryRows)

    def assign(self, compute: Callable[[Block], Block]) -> "Dataset":
        return replace(self, rows=self.rows.assign(compute))

    def derive(self, compute: Callable[[Block], Block]) -> "Dataset":
        """`assign`, for columns that depend on each row's own values and not on its position."""
        rows, origin = self.rows.assign(compute), self.origin
        is_as_read = origin is not None and origin.rows is self.rows
        return replace(
            self, rows=rows, origin=origin.then(compute, rows) if origin and is_as_read else origin
        )

    def where(self, keep: Callable[[Block], Mask]) -> "Dataset":
        return replace(self, rows=self.rows.where(keep))

    def expand(self, values: Array, fill: float = np.nan) -> Array:
        """Per-row values in the order of the input, with `fill` for the rows that were left out."""
        if self.n == self.n_input:
            return values
        full = np.full((self.n_input, *values.shape[1:]), fill)
        full[self.rows.collect([ROW])[ROW]] = values
        return full

    def table(self, compute: Callable[[Block], Mapping[str, Array]]) -> PerRow:
        """Per-row results as a frame.

        In memory it is a pandas frame indexed by input position, with NaN in rows that were left out.
        Otherwise it is a lazy Dask frame without those rows, with the index and partitions of the input.
        """

        def build(block: Block) -> pd.DataFrame:
            columns = MemoryRows(block).map(lambda chunk: dict(compute(chunk).items()))
            return pd.DataFrame(columns, index=block[ROW])

        if isinstance(self.rows, MemoryRows):
            return build(self.rows.block).reindex(pd.RangeIndex(self.n_input))
        assert self.origin is not None
        return self.origin.table(self.rows, build)


def described(key: Key, titles: Mapping[Role, str]) -> str:
    """What a message calls a column."""
    if isinstance(key, str):
        return f"Column {key!r} of X"
    return key.name if titles.get(key, key.name) == key.name else f"{key.name} ({titles[key]!r})"


def title_of(key: Key, titles: Mapping[Role, str]) -> str:
    """A column's own name, or its argument's if it has none."""
    return key if isinstance(key, str) else titles.get(key, key.name)


def refusal(data: Dataset, key: Key, message: str) -> InputError:
    """The error for a column that `as_is` would let through."""
    return InputError(
        f"{message} If the column is meant as it is, pass as_is=[{title_of(key, data.titles)!r}]."
    )


def question(data: Dataset, key: Key, code: str, message: str, **values: Any) -> None:
    """Refuse a column that was probably misread, unless that would leave no way to use it."""
    if data.offers_as_is:
        raise refusal(data, key, message)
    warn(code, message, column=title_of(key, data.titles), **values)
