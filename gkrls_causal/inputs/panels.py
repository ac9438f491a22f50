"""The one reader of panels: units or groups that are seen in several periods."""

import datetime
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Column, Columns, Label, Positions
from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import ROW, Block, MemoryRows, Role, subset
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding
from gkrls_causal.inputs.arguments import by_column, cluster_columns
from gkrls_causal.inputs.dataset import Dataset, Y, described
from gkrls_causal.inputs.frames import as_series, first_index, is_dask
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.treatment import D, treatment_inputs

UNIT = Role("unit")
GROUP = Role("group")
"""In repeated cross-sections, what adopts the treatment. It has many rows in each period."""
TIME = Role("time")


@dataclass(frozen=True)
class Panel:
    """Rows in memory, in the order of the input."""

    data: Dataset
    unit: Role
    """`UNIT`, or `GROUP` for repeated cross-sections."""
    treatments: tuple[Role, ...]
    clusters: tuple[Role, ...]
    """Those that the user gave."""
    folds: tuple[Role, ...]
    calendar: Dataset
    """The unit, time and treatment of every row that has them, even if the row was dropped."""
    index: pd.Index | None

    @property
    def block(self) -> Block:
        return self.data.rows.collect()

    def name(self, role: Role, code: int | np.integer) -> str:
        return name_of(self.data, role, code)

    def keeping(self, kept: Mask, why: Finding) -> "Panel":
        """Without the other rows, and without the labels that only they had. Periods keep their codes."""
        block, levels = subset(self.block, kept), dict(self.data.levels)
        for role in (self.unit, *self.clusters, *self.folds):
            used, block[role] = np.unique(block[role], return_inverse=True)
            levels[role] = tuple(levels[role][code] for code in used)
        data = replace(self.data, rows=MemoryRows(block), levels=levels, notes=(*self.data.notes, why))
        return replace(self, data=data)

    def straddling(self, role: Role) -> int | None:
        """A unit whose rows are in several of these clusters, if there is one."""
        block, own = self.block, np.zeros(len(self.data.levels[self.unit]), int)
        own[block[self.unit]] = block[role]
        strays = block[self.unit][own[block[self.unit]] != block[role]]
        return int(strays[0]) if len(strays) else None


def name_of(data: Dataset, role: Role, code: int | np.integer) -> str:
    """Such as "state = 'Ohio'"."""
    label: Label = data.levels[role][code]
    shown = listing([label]) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")
    return f"{data.titles[role]} = {shown.removesuffix('.0')}"


def read_panel(
    y: Column,
    d: Columns,
    X: Columns | None,
    ids: Mapping[Role, Column | None],
    cluster: Columns | None,
    sample_weight: Column | None,
    data: Columns | None,
    missing: str,
    folds: Columns | None = None,
    factors: Callable[[Sequence[str]], Collection[str]] = lambda offered: (),
    as_is: Positions | None = None,
) -> Panel:
    """`ids` has `UNIT` or `GROUP` first, and then `TIME` if there is one. X=None is no covariates."""
    for role, value in {Y: y, **ids}.items():
        if value is None:
            raise InputError(f"{role.name} is None. Pass one value for each row, or a column's name.")
    if is_dask(data) or is_dask(X):
        raise InputError("A panel must be in memory, and this is a Dask frame. Call .compute() on it.")
    index, bare, unit = first_index(data, X, y, d), X is None, next(iter(ids))
    if bare and data is None:
        X = np.empty((len(as_series(y, "y")), 0))
    table = X if data is None else data
    treatments = by_column(D, d, table) or {D: None}
    numbers, labelled = treatment_inputs(treatments, table)
    labelled |= {role: _or_index_level(table, value) for role, value in ids.items()}
    clusters = {x: _or_index_level(table, value) for x, value in cluster_columns(cluster, table).items()}
    supplied = by_column(Role("folds"), folds, table)
    rows = read(
        X,
        numbers={Y: y, **numbers},
        labels={**labelled, **clusters, **supplied},
        sample_weight=sample_weight,
        data=data,
        missing=missing,
        strict=True,
        as_is=as_is,
        columns=lambda offered: [] if bare else offered,
        factors=lambda offered: factors(offered) if offered and not bare else (),
    )
    # A copy, since some results are worked out on demand, by when the user may have changed the arrays.
    rows = calendar = rows.assign(dict)
    if rows.n < rows.n_input:
        calendar = read(X, numbers=numbers, labels=labelled, data=data, missing="drop", columns=lambda _: [])
    panel = Panel(rows, unit, tuple(treatments), tuple(clusters), tuple(supplied), calendar, index)
    _check(panel, list(ids))
    return panel


def _or_index_level(table: object, value: object) -> object:
    """Panels are often indexed by unit and time."""
    if isinstance(table, pd.DataFrame) and isinstance(value, str) and value not in table.columns:
        return table.index.get_level_values(value) if value in table.index.names else value
    return value


def _check(panel: Panel, ids: Sequence[Role]) -> None:
    data, block = panel.data, panel.block
    for role in ids:
        what = described(role, data.titles)
        if len(data.levels[role]) == 1:
            raise InputError(f"Every row has {panel.name(role, 0)}. A panel needs several values of {what}.")
        if data.titles[role] in data.schema.names:
            raise InputError(
                f"X has the column that is {what}, whose effects are removed anyway. Leave it out."
            )
    if panel.unit == GROUP:
        return
    if len(data.levels[UNIT]) == data.n:
        raise InputError(
            f"Each of the {data.n:,} rows has its own value of {described(UNIT, data.titles)}, so no unit is "
            "seen twice. For repeated cross-sections, use dml_did with group= in place of unit=."
        )
    if TIME not in ids:
        return
    pairs: Indices = block[UNIT].astype(np.int64) * len(data.levels[TIME]) + block[TIME]
    if len(copies := np.flatnonzero(pd.Index(pairs).duplicated())):
        copy, first = copies[0], np.argmax(pairs == pairs[copies[0]])
        raise InputError(
            f"{counted(len(copies), 'row repeats', 'rows repeat')} an earlier row's unit and time: rows "
            f"{block[ROW][first]} and {block[ROW][copy]}, counted from 0, both have "
            f"{panel.name(UNIT, block[UNIT][copy])} and {panel.name(TIME, block[TIME][copy])}. Drop copies, "
            "or average within each pair. If the rows are different people, in repeated cross-sections, "
            "use dml_did with group= in place of unit=."
        )


# Months written as fractions of a year are seldom given to many digits.
_ROUNDING = 0.05


@dataclass(frozen=True)
class Periods:
    """The periods in order. `clock` is the time of each, counted in `steps`."""

    labels: tuple[Label, ...]
    clock: Vector
    steps: str

    @classmethod
    def of(cls, labels: Sequence[Label], what: str, is_ordered: bool) -> "Periods":
        """From sorted labels, or from those of an ordered category."""
        found = _clock(labels, what)
        if found is None and not is_ordered:
            raise InputError(
                f"{what} holds text ({listing(labels, 3)}), whose order in time is not known. Convert it "
                "with pd.to_numeric or pd.to_datetime, or declare the order with "
                "pd.Categorical(time, [...], ordered=True)."
            )
        if found is None or (np.diff(found[0]) <= 0).any():
            found = np.arange(len(labels)) * 1.0, "periods"
        return cls(tuple(labels), *found)

    def __len__(self) -> int:
        return len(self.labels)

    def elapsed(self, start: Indices, end: Indices) -> Vector:
        return np.round(self.clock[end] - self.clock[start], 9)


def _clock(labels: Sequence[Label], what: str) -> tuple[Vector, str] | None:
    if all(isinstance(x, Real) for x in labels):
        return _of_numbers(np.array(labels, float), what)
    if all(isinstance(x, pd.Period) for x in labels):
        return np.array(pd.PeriodIndex(labels).asi8, float), "periods"
    if all(isinstance(x, datetime.timedelta) for x in labels):
        return np.array(pd.to_timedelta(list(labels)) / pd.Timedelta(days=1)), "days"
    if all(isinstance(x, datetime.date) for x in labels):
        return _of_dates(pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in labels]))
    dates = pd.to_datetime(list(labels), format="ISO8601", errors="coerce")
    return None if dates.hasnans else _of_dates(dates)


def _of_numbers(values: Vector, what: str) -> tuple[Vector, str]:
    if coded := _of_codes(values):
        return coded
    if (values % 1 == 0).all():
        # Subtracted as they stand, 202012 and 202101 would be 89 apart.
        for digits, pattern in ((6, "%Y%m"), (8, "%Y%m%d")):
            if 19 * 10 ** (digits - 2) <= values[0] and values[-1] < 21 * 10 ** (digits - 2):
                dates = pd.to_datetime(values.astype(int).astype(str), format=pattern, errors="coerce")
                if not dates.hasnans:
                    return _of_dates(dates)
    elif len(values) > 1:
        counts = np.diff(values) / np.diff(values).min()
        if np.abs(counts - counts.round()).max() < _ROUNDING:
            return np.append(0, counts.round().cumsum()), "periods"
    return values, f"the units of {what}"


def _of_codes(values: Vector) -> tuple[Vector, str] | None:
    """Quarters written as 2010.4 or 20104, and months as 2010.12."""
    for scale, base, per_year, steps in (
        (10, 10, 4, "quarters"),
        (1, 10, 4, "quarters"),
        (100, 100, 12, "months"),
    ):
        codes = np.round(values * scale)
        years, parts = np.divmod(codes, base)
        is_code = np.allclose(codes, values * scale, rtol=0, atol=0.02) and (np.abs(years - 2000) < 100).all()
        if is_code and parts.min() >= 1 and parts.max() <= per_year:
            # With no third part in several years, they are halves.
            halves = base == 10 and parts.max() == 2 and np.ptp(years) > 0
            return (2 * years + parts, "half years") if halves else (per_year * years + parts, steps)
    return None


def _of_dates(dates: pd.DatetimeIndex) -> tuple[Vector, str]:
    """In the longest steps of the calendar that divide every gap."""
    days = np.array((dates - dates[0]) / pd.Timedelta(days=1))
    months = np.array(12.0 * dates.year + dates.month)
    if (np.diff(days) % 7 == 0).all() and (np.diff(days) < 28).any():
        return days / 7, "weeks"
    if np.diff(months).all() and (np.diff(days) >= 25).all():
        size, steps = next(
            x for x in ((12, "years"), (3, "quarters"), (1, "months")) if not (np.diff(months) % x[0]).any()
        )
        return months / size, steps
    return (days / 7, "weeks") if (days % 7 == 0).all() else (days, "days")
