"""Which effects were asked for, as sums of predictions and derivatives, and in which groups of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gkrls_causal.annotations import Baselines, Kind, Label
from gkrls_causal.arrays import Mask, Vector
from gkrls_causal.compute.rows import Block, Key, Role, Rows
from gkrls_causal.engine.terms.base import Direction
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, caveat, note
from gkrls_causal.inputs.arguments import by_column, covariate_names
from gkrls_causal.inputs.dataset import Dataset
from gkrls_causal.inputs.later import LaterColumns
from gkrls_causal.inputs.options import check_choice, check_number, listing
from gkrls_causal.kernels.scaling import moments
from gkrls_causal.models.fitting.training import Training
from gkrls_causal.results.grids import CLASS, Held, free_name
from gkrls_causal.results.levels import baseline_first, baseline_note, in_order
from gkrls_causal.results.summary import format_number

Setting: TypeAlias = tuple[tuple[str, float], ...]
"""Covariates held at a value in every row. A factor's value is its code."""

KINDS = ("derivative", "second_derivative", "iqr", "minmax", "onesd")

_QUANTILE_ROWS = 1_000_000
_BULK_ROWS = 500
_MOST_GROUPS = 1000
_MOST_FRACTIONAL = 20


class Part(NamedTuple):
    sign: float
    setting: Setting
    along: Direction | None = None


@dataclass(frozen=True)
class Query:
    term: str
    parts: tuple[Part, ...]
    grid: Mapping[str, Label] = field(default_factory=dict)

    def at(self, setting: Setting, shown: Mapping[str, Label]) -> "Query":
        """With more covariates held. A difference's own two values take precedence."""
        parts = (
            part._replace(setting=tuple((dict(setting) | dict(part.setting)).items())) for part in self.parts
        )
        return replace(self, parts=tuple(parts), grid=shown)


class Change(NamedTuple):
    term: str
    low: tuple[str, float]
    high: tuple[str, float]

    @property
    def query(self) -> Query:
        return Query(self.term, (Part(1, (self.high,)), Part(-1, (self.low,))))


@dataclass(frozen=True)
class Covariate:
    """One covariate of the training rows, whose spread defines the differences."""

    name: str
    training: Dataset
    baselines: Baselines = field(default_factory=dict)

    @cached_property
    def _extremes(self) -> list[float]:
        """The smallest and largest value, and one between them if there is any."""
        name = self.name

        def summarise(block: Block) -> list[float]:
            x = block[name]
            low, high = x.min(), x.max()
            return [low, high, x[np.argmax((x > low) & (x < high))]]

        return sorted(set(self.training.rows.sum(summarise)))

    @cached_property
    def _mean_and_sd(self) -> tuple[float, float]:
        name = self.name
        spread = moments(self.training.rows, lambda block: block[name][:, None])
        return float(spread.mean[0]), float(spread.sd[0])

    @cached_property
    def _sample(self) -> Vector:
        return self.training.rows.sample(_BULK_ROWS, np.random.default_rng(0))[self.name]

    @property
    def _unit(self) -> float:
        """The standard deviation, unless a few wild values make that far wider than the bulk of the data."""
        gaps = np.abs(self._sample - np.median(self._sample))
        return float(
            min(self._sample.std(), 30 * np.median(gaps[gaps > 0]))
            if gaps.any()
            else self._mean_and_sd[1] or 1.0
        )

    @property
    def levels(self) -> tuple[Label, ...] | None:
        return self.training.schema.levels.get(self.name)

    @property
    def ordered_levels(self) -> list[Label] | None:
        """The levels as tables and plots list them."""
        levels = self.levels
        return None if levels is None else [levels[j] for j in in_order(self.training.schema, self.name)]

    @property
    def discrete(self) -> bool:
        return self.levels is not None or (len(np.unique(self._sample)) <= 2 and len(self._extremes) == 2)

    def code(self, value: Label, argument: str) -> float:
        if self.levels is None:
            number = float(value) if isinstance(value, bool | np.bool_) else value
            return check_number(f"{argument} for {self.name!r}", number, -np.inf)
        if value not in self.levels:
            raise InputError(
                f"{argument} has {value!r} for {self.name!r}, whose levels are {listing(self.levels)}."
            )
        return self.levels.index(value)

    def changes(self, kind: Kind) -> list[Change]:
        name = self.name
        if not isinstance(kind, str) and self.takes(kind):
            ends = [self.code(value, "kind") for value in kind]
        elif self.levels is not None:
            first, *others = baseline_first(self.training.schema, name, self.baselines)
            return [Change(f"{name}[T.{self.levels[j]}]", (name, first), (name, j)) for j in others]
        elif self.discrete or kind == "minmax":
            ends = [self._extremes[0], self._extremes[-1]]
        elif kind == "onesd":
            mean, sd = self._mean_and_sd
            ends = [mean - sd, mean + sd]
        else:
            sample = self.training.rows.sample(_QUANTILE_ROWS, np.random.default_rng(0))
            ends = list(np.quantile(sample[name], [0.25, 0.75]))
        return [Change(name, (name, ends[0]), (name, ends[1]))]

    def takes(self, pair: Sequence[Label]) -> bool:
        """Whether a pair applies. Two numbers are for continuous covariates, unless they are its values."""
        if not self.discrete or not all(isinstance(x, Real) and isfinite(x) for x in pair):
            return True
        return all(value in (self.levels or self._extremes) for value in pair)

    def describe(self, ends: Sequence[Any]) -> str:
        """The two values of a change, for a footer."""
        low, high = (_rounded(x) if self.levels is None else listing([x]) for x in ends)
        return f"{self.name} from {low} to {high}"

    def effects(self, kind: Kind) -> list[Query]:
        if isinstance(kind, str) and kind.endswith("derivative") and not self.discrete:
            values = tuple(np.unique(self._sample).tolist())
            along = Direction(self.name, self._unit, 1 if kind == "derivative" else 2, values)
            return [Query(self.name, (Part(1, (), along),))]
        if isinstance(kind, str) and kind == "second_derivative":
            raise InputError(f"{self.name!r} is binary or a factor, so it has no second derivative.")
        return [change.query for change in self.changes(kind)]


def _rounded(value: float) -> str:
    return f"{value:.10g}" if float(f"{value:.6g}") == value else format_number(value)


def describe_kind(covariates: Sequence[Covariate], kind: Kind) -> str:
    """What the effects of these covariates are, for a heading."""
    is_pair = not isinstance(kind, str)
    asked = kind.replace("_", " ") if isinstance(kind, str) else f"from {kind[0]} to {kind[1]}"
    exempt = [not each.takes(kind) if is_pair else each.discrete for each in covariates]
    if all(exempt):
        return "first difference"
    return f"{asked}, or first difference if discrete" if any(exempt) else asked


def contrast_notes(covariates: Sequence[Covariate], queries: Sequence[Query]) -> list[Finding]:
    """Which values the first differences among `queries` compare."""
    by_name = {each.name: each for each in covariates}
    baselines, ranges = {}, {}
    for query in queries:
        if len(query.parts) != 2 or len(query.parts[0].setting) != 1:
            continue
        [(name, high)], [(_, low)] = (part.setting for part in query.parts)
        each = by_name[name]
        if each.levels is not None and query.term not in (name, f"AME({name})"):
            baselines[name] = each.levels[int(low)]
        else:
            ranges[name] = [x if each.levels is None else each.levels[int(x)] for x in (low, high)]
    message = f"Changes compared: {'; '.join(by_name[x].describe(ends) for x, ends in ranges.items())}."
    changes = [caveat("Estimand", "changes", message, changes=ranges)] if ranges else []
    return [*changes, *baseline_note(baselines)]


def check_kind(kind: Kind, choices: Sequence[str] = KINDS) -> Kind:
    if isinstance(kind, list | tuple | np.ndarray) and len(kind) == 2:
        return kind[0], kind[1]
    check_choice("kind, unless a pair (low, high),", kind, choices)
    return kind


def covariate(given: object, training: Training, argument: str) -> Covariate:
    """A position counts among the columns that the fit was given, of which it may use only some."""
    offered = training.data.schema.names if isinstance(given, str) else training.order
    names = covariate_names(offered, [given], argument)
    return Covariate(covariate_names(training.data.schema.names, names, argument)[0], training.data)


def over_grid(queries: Sequence[Query], at: Any, training: Training) -> list[Query]:
    """Each query at every combination of a mapping's values, or at each row of a frame."""
    if at is None:
        return list(queries)
    if hasattr(at, "columns"):
        names = list(at.columns)
        points = list(zip(*(at[name].to_list() for name in names), strict=True))
    elif isinstance(at, Mapping):
        names = list(at)
        points = list(product(*(np.array(values, dtype=object).ravel().tolist() for values in at.values())))
    else:
        raise InputError(
            f"at must map covariates to values, or be a frame of points; got {type(at).__name__}."
        )
    if not points:
        raise InputError("at has no points.")
    held = [covariate(name, training, "at") for name in names]
    settings = [
        tuple((c.name, c.code(value, "at")) for c, value in zip(held, point, strict=True)) for point in points
    ]
    shown = [{c.name: value for c, value in zip(held, point, strict=True)} for point in points]
    return [query.at(*pair) for query in queries for pair in zip(settings, shown, strict=True)]


def grid_of(queries: Sequence[Query], classes: Sequence[Label]) -> dict[str, Sequence[Label]]:
    """The grid of the answers, of which each query has one for each class."""
    names, taken = queries[0].grid, [CLASS] if classes else []
    grid: dict[str, Sequence[Label]] = {
        free_name(name, taken, names): Held(query.grid[name] for query in queries for _ in classes or [0])
        for name in names
    }
    return grid | {CLASS: list(classes) * len(queries)} if classes else grid


INTERACTION_TERMS = note(
    "Note",
    "interaction_terms",
    "AME is the average effect of one change alone, and ACE that of both together. AMIE is the ACE less both "
    "AMEs. AIE is the difference in differences.",
)


def interaction_queries(first: Covariate, second: Covariate, kind: Kind) -> list[Query]:
    """Both marginal effects, and for each pair of changes the ACE, AMIE and AIE (Egami and Imai 2019)."""
    if first.name == second.name:
        raise InputError(f"An interaction needs two different covariates; got {first.name!r} twice.")
    changes = first.changes(kind), second.changes(kind)
    queries = [replace(change.query, term=f"AME({change.term})") for change in (*changes[0], *changes[1])]
    for a, b in product(*changes):
        both = (Part(1, (a.high, b.high)), Part(-1, (a.low, b.low)))
        alone = tuple(part._replace(sign=-part.sign) for part in (*a.query.parts, *b.query.parts))
        crossed = (
            Part(1, (a.high, b.high)),
            Part(-1, (a.high, b.low)),
            Part(-1, (a.low, b.high)),
            Part(1, (a.low, b.low)),
        )
        pair = f"{a.term}:{b.term}"
        queries += [
            Query(f"ACE({pair})", both),
            Query(f"AMIE({pair})", both + alone),
            Query(f"AIE({pair})", crossed),
        ]
    return queries


class RowGroup(NamedTuple):
    shown: Mapping[str, Label]
    rows: Rows


class _Column(NamedTuple):
    """`levels` say what the values of `key` stand for, in the order in which to list them."""

    name: str
    key: Key
    levels: Mapping[float, Label]


def split_rows(by: object, data: Dataset, table: object, training: Training) -> list[RowGroup]:
    """The combinations of the columns `by` that occur. `table` is None for the training rows."""
    if by is None:
        return [RowGroup({}, data.rows)]
    later = None
    if data.in_memory:
        later = training.later if table is None else LaterColumns.of(table, "data")
    given = {Role("by"): by} if isinstance(by, int) else by_column(Role("by"), by, later and later.table)
    columns = []
    for role, value in given.items():
        is_named = isinstance(value, str)
        if later is not None and not isinstance(value, int) and not (is_named and later.table is None):
            data = later.add_to(data, labels={role: value})
            name = str(value) if is_named else data.titles[role]
            columns.append(_Column(name, role, dict(enumerate(data.levels[role]))))
        else:
            columns.append(_covariate(value, data, training))
        _check(columns[-1])
    if len({column.name for column in columns}) < len(columns):
        raise InputError(f"by has a column twice: {listing(column.name for column in columns)}.")
    keys = [column.key for column in columns]
    ranks = [{value: rank for rank, value in enumerate(column.levels)} for column in columns]
    found = set(data.rows.sum(partial(_combinations, keys)))
    if len(found) > _MOST_GROUPS:
        raise InputError(f"by makes {len(found):,} groups, and {_MOST_GROUPS:,} is the most. Merge some.")
    return [
        RowGroup(
            {column.name: column.levels[x] for column, x in zip(columns, values, strict=True)},
            data.rows.where(partial(_has, keys, values)),
        )
        for values in sorted(found, key=lambda xs: [rank[x] for rank, x in zip(ranks, xs, strict=True)])
    ]


def _covariate(given: object, data: Dataset, training: Training) -> _Column:
    """Rows that have no table in memory beside them can be grouped only by what the model has read."""
    if not isinstance(given, str | int):
        raise InputError("With a Dask frame, by must name covariates of the model.")
    name = covariate(given, training, "by").name
    if (training.imputer and name in training.imputer.indicators) or name in data.unseen:
        raise InputError(f"by has {name!r}, some of whose values are missing or new, and so have no group.")
    if levels := data.schema.levels.get(name):
        return _Column(name, name, {code: levels[code] for code in in_order(data.schema, name)})
    values = sorted({x for (x,) in data.rows.sum(partial(_combinations, [name]))})
    return _Column(name, name, {x: int(x) if x.is_integer() else x for x in values})


def _check(column: _Column) -> None:
    fractional = any(isinstance(x, float) and not x.is_integer() for x in column.levels.values())
    if fractional and len(column.levels) > _MOST_FRACTIONAL:
        raise InputError(
            f"by has {column.name!r}, a continuous column with {len(column.levels):,} values. Cut it into "
            "groups, as pd.qcut(x, 4) does, or hold it at chosen values with at=."
        )


def _combinations(keys: Sequence[Key], block: Block) -> list[tuple[float, ...]]:
    return list(map(tuple, np.unique(np.column_stack([block[key] for key in keys]), axis=0).tolist()))


def _has(keys: Sequence[Key], values: Sequence[float], block: Block) -> Mask:
    return np.asarray(np.all([block[key] == x for key, x in zip(keys, values, strict=True)], axis=0))
