"""The arguments of one call as raw columns, and two passes over them: one to count, and one to encode.

Both see one partition of a Dask frame at a time, so a frame in memory is the case of a single partition.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_lazyframe

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Mask
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, Key, Role, subset
from gkrls_causal.exceptions import InputError
from gkrls_causal.inputs.columns import declared_order, distinct, plain, to_codes, to_floats
from gkrls_causal.inputs.frames import (
    BY_NAME,
    as_frame,
    as_series,
    check_aligned,
    dask_meta,
    has_names,
    is_dask,
    outline,
    require_columns,
)

if TYPE_CHECKING:
    import dask.dataframe as dd

RawColumns: TypeAlias = Mapping[Key, pd.Series]

FILLING = ("impute", "indicator")
"""The rules for missing values that keep the rows. Outside the causal calls they are one and the same."""


@dataclass(frozen=True)
class Source:
    """`example` has every column, with its dtype. It is all the data, unless `table` is a Dask frame."""

    example: RawColumns
    named: bool
    titles: Mapping[Role, str]
    table: "dd.DataFrame | None" = None
    columns: Mapping[Key, Label] = field(default_factory=dict)
    """The label that each column has in `table`."""

    @property
    def labels(self) -> list[Label]:
        return list(dict.fromkeys(self.columns.values()))


def column_names(X: object, argument: str = "X") -> list[str]:
    """The names by which the package knows the columns of `X`."""
    if is_polars_lazyframe(X) or is_polars_dataframe(X):
        return list(X.collect_schema())
    return list(outline(X, argument).columns)


def gather(
    X: object, roles: Mapping[Role, object], data: object, choose: Callable[[list[str]], Mapping[str, str]]
) -> Source:
    """Collect the covariates and roles. `choose` maps the covariates on offer to {name: column} wanted.

    A role given as text is a column of `data`, or of `X` if there is no `data`, and is no covariate
    unless asked for.
    """
    table = X if data is None else data
    table_name = "X" if data is None else "data"
    by_name = {role: value for role, value in roles.items() if isinstance(value, str)}
    if by_name and data is None and not has_names(X):
        role, value = next(iter(by_name.items()))
        raise InputError(f"{role.name} is the text {value!r}. {BY_NAME}")
    frame = outline(table, table_name)
    require_columns(by_name.values(), frame.columns, table_name)

    given, covariates = {table_name: table}, frame
    if data is None or X is None:
        offered = [name for name in frame.columns if name not in by_name.values()]
    elif isinstance(X, str) or (
        isinstance(X, list | tuple | pd.Index) and all(isinstance(x, str) for x in X)
    ):
        offered = [X] if isinstance(X, str) else list(X)
        require_columns(offered, frame.columns, table_name)
        if len(set(offered)) < len(offered):
            raise InputError(f"X names a column twice: {max(offered, key=offered.count)!r}.")
    else:
        given["X"], covariates = X, as_frame(X, "X")
        offered = list(covariates.columns)
    wanted = choose(offered)
    require_columns(wanted.values(), covariates.columns, "X" if "X" in given else table_name)

    arrays = {role: value for role, value in roles.items() if role not in by_name}
    titles = {role: _title(role, value) for role, value in roles.items()}
    sources: dict[Key, str] = dict([*wanted.items(), *by_name.items()])
    if is_dask(table):
        if strays := [*(role.name for role in arrays), *(name for name in given if name != table_name)]:
            raise InputError(f"With a Dask frame, {strays[0]} must be given by column name.")
        return _partitioned(table, sources, titles)

    series = {role: as_series(value, role.name) for role, value in arrays.items()}
    lengths = {name: len(covariates if name == "X" else frame) for name in given}
    if series and covariates.shape[1] == 0:
        # It only stands in for covariates that were left out, so a message should not name it.
        lengths.pop("X", None)
    check_aligned(
        given | {role.name: value for role, value in arrays.items()},
        lengths | {role.name: len(column) for role, column in series.items()},
    )
    raw = {key: (frame if isinstance(key, Role) else covariates)[name] for key, name in sources.items()}
    example = {key: plain(column) for key, column in [*raw.items(), *series.items()]}
    return Source(example, has_names(given.get("X", table)), titles)


def _title(role: Role, value: object) -> str:
    if not isinstance(value, str):
        columns = list(getattr(value, "columns", []))
        value = columns[0] if len(columns) == 1 else getattr(value, "name", None)
    return value if isinstance(value, str) and value else role.name


def _partitioned(table: "dd.DataFrame", sources: Mapping[Key, str], titles: Mapping[Role, str]) -> Source:
    table = table if table.ndim == 2 else table.to_frame(column_names(table)[0])
    original = dict(zip(column_names(table), table.columns, strict=True))
    columns = {key: original[name] for key, name in sources.items()}
    example = {key: example_column(table, name) for key, name in sources.items()}
    return Source(example, has_names(table), titles, table, columns)


def example_column(table: "dd.DataFrame", name: str) -> pd.Series:
    """The column, or enough of a Dask frame's to tell what it holds."""
    frame = outline(table, "data")
    column = plain(frame[name])
    if is_dask(table) and column.dtype == object:
        # Only the values can say whether objects are text, numbers or dates.
        lazy = table[[table.columns[frame.columns.get_loc(name)]]]
        return plain(lazy.map_partitions(_first_values, meta=dask_meta(lazy)).compute().iloc[:, 0])
    return column


def _first_values(part: pd.DataFrame) -> pd.DataFrame:
    return part.dropna().head(100)


def pick(columns: Mapping[Key, Label], part: pd.DataFrame) -> RawColumns:
    return {key: plain(part[label]) for key, label in columns.items()}


class Census(NamedTuple):
    n_input: int
    n_weightless: int
    n_negative: int
    n_kept: int
    total_weight: float
    missing: dict[Key, int]
    infinite: dict[Key, int]
    missing_kept: dict[Key, int]
    labels: dict[Key, list[Label]]
    orders: dict[Key, list[tuple[Label, ...]]]
    """The categories of each ordered column, in each partition."""
    ends: dict[Key, list[tuple[float, float, float]]]
    """Each number's least, greatest and last value among the kept rows, in each partition that has any."""


@dataclass(frozen=True)
class Reader:
    """How to read the columns: what messages call them, which are labels, and the rule for missing values."""

    descriptions: Mapping[Key, str]
    labelled: frozenset[Key]
    missing: str
    optional: frozenset[Key] = frozenset()
    """Numbers that stay NaN where they are missing, whatever the rule."""
    remedies: Mapping[Key, str] = field(default_factory=dict)
    """What more to say about a column's missing values."""

    @property
    def fills(self) -> bool:
        """Whether gaps in the covariates are kept, to be filled later."""
        return self.missing in FILLING

    def survey(self, raw: RawColumns) -> Census:
        numbers = self._numbers(raw)
        ends = _ends(numbers)
        gaps, weighty, kept = self._masks(raw, numbers, ends)
        if not (kept.all() and np.isfinite(list(ends.values())).all()):
            ends = _ends({key: x[kept & np.isfinite(x)] for key, x in numbers.items()})
        weight = numbers.get(WEIGHT)
        with np.errstate(over="ignore", invalid="ignore"):
            total_weight = float(kept.sum() if weight is None else weight[kept].sum())

        def count(masks: Mapping[Key, Mask], among: Mask) -> dict[Key, int]:
            return {key: int((mask & among).sum()) for key, mask in masks.items() if (mask & among).any()}

        infinities = {
            key: np.isinf(np.asarray(numbers.get(key, column)))
            for key, column in raw.items()
            if key in gaps or (key in self.labelled and column.dtype == np.float64)
            if key in numbers or column.dtype == np.float64
        }
        return Census(
            n_input=len(kept),
            n_weightless=int((~weighty).sum()),
            n_negative=0 if weight is None else int((weight < 0).sum()),
            n_kept=int(kept.sum()),
            total_weight=total_weight,
            missing=count(gaps, weighty),
            infinite=count(infinities, weighty),
            missing_kept=count({key: x for key, x in gaps.items() if key not in self.optional}, kept),
            labels={key: list(distinct(raw[key][kept], self.descriptions[key])) for key in self.labelled},
            orders={key: declared_order(raw[key]) for key in self.labelled},
            ends={key: [each] for key, each in ends.items()},
        )

    def encode(
        self, raw: RawColumns, levels: Mapping[Key, tuple[Label, ...]], first_row: int, mean_weight: float
    ) -> Block:
        block = self._numbers(raw)
        kept = self._masks(raw, block, _ends(block))[2]
        block |= {key: to_codes(raw[key], levels[key]) for key in self.labelled}
        block[ROW] = np.arange(first_row, first_row + len(kept))
        block[WEIGHT] = block[WEIGHT] / mean_weight if WEIGHT in block else np.broadcast_to(1.0, len(kept))
        return block if kept.all() else subset(block, kept)

    def _numbers(self, raw: RawColumns) -> Block:
        return {key: to_floats(raw[key], self.descriptions[key]) for key in raw if key not in self.labelled}

    def _masks(
        self, raw: RawColumns, numbers: Block, ends: Mapping[Key, tuple[float, float, float]]
    ) -> tuple[dict[Key, Mask], Mask, Mask]:
        """Where values are missing, which rows have weight, and which rows are kept."""
        gaps = {key: np.asarray(raw[key].isna()) for key in self.labelled}
        gaps |= {key: np.isnan(numbers[key]) for key, each in ends.items() if not np.isfinite(each).all()}
        n = len(next(iter(raw.values())))
        weighty = numbers[WEIGHT] != 0 if WEIGHT in numbers else np.ones(n, bool)
        kept = weighty.copy()
        for key, gap in gaps.items():
            if (self.missing == "drop" or isinstance(key, Role)) and key not in self.optional:
                kept &= ~gap
        return gaps, weighty, kept


def _ends(numbers: Block) -> dict[Key, tuple[float, float, float]]:
    """The least, greatest and last values, or NaN. By slabs, as a row-major array's columns are strided."""
    columns = {key: x for key, x in numbers.items() if len(x)}
    low, high = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
    for start in range(0, max(map(len, columns.values()), default=0), 32768):
        for position, x in enumerate(columns.values()):
            slab = np.ascontiguousarray(x[start : start + 32768])
            low[position] = slab.min(initial=low[position])
            high[position] = slab.max(initial=high[position])
    return {
        key: (float(a), float(b), float(x[-1]))
        for (key, x), a, b in zip(columns.items(), low, high, strict=True)
    }
