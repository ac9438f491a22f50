"""The one reader of panels: units or groups that are seen in several periods."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Column, Columns, Factor, Factors, Label, Positions
from gkrls_causal.arrays import Indices, Mask
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role, subset
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding
from gkrls_causal.inputs.arguments import (
    by_column,
    cluster_columns,
    fixed_effect_columns,
    interacted,
    one_outcome,
)
from gkrls_causal.inputs.dataset import Dataset, Y, described
from gkrls_causal.inputs.frames import as_series, first_index, is_dask
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.read import read
from gkrls_causal.inputs.sources import gather
from gkrls_causal.inputs.treatment import D, treatment_inputs

UNIT = Role("unit")
GROUP = Role("group")
"""In repeated cross-sections, what adopts the treatment. It has many rows in each period."""
TIME = Role("time")
ADOPTION = Role("adoption")
_YEAR_FIRST = re.compile(r"[12]\d{3}(?!\d)")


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
    """The unit, time and treatment of every row that has them, even if it lacks another value."""
    index: pd.Index | None
    dates: pd.Series | None
    """For each row of the input, its unit's date of adoption, if those were given."""
    fixed_effects: tuple[Role, ...] = ()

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
    d: Columns | None,
    X: Columns | None,
    ids: Mapping[Role, Factor | None],
    cluster: Columns | None,
    sample_weight: Column | None,
    data: Columns | None,
    missing: str,
    folds: Columns | None = None,
    factors: Callable[[Sequence[str]], Collection[str]] = lambda offered: (),
    as_is: Positions | None = None,
    adoption: Column | None = None,
    fixed_effects: Factors | None = None,
) -> Panel:
    """`ids` has `UNIT` or `GROUP` first, and then `TIME` if there is one. X=None is no covariates."""
    for role, value in {Y: y, **ids}.items():
        if value is None:
            raise InputError(f"{role.name} is None. Pass one value for each row, or a column's name.")
    if is_dask(data) or is_dask(X):
        raise InputError("A panel must be in memory, and this is a Dask frame. Call .compute() on it.")
    y = one_outcome(Y, y, X if data is None else data)
    index, bare, unit = first_index(data, X, y, d), X is None, next(iter(ids))
    if bare and data is None:
        X = np.empty((len(as_series(y, "y")), 0))
    table = X if data is None else data
    treatments = by_column(D, d, table) or ({D: None} if adoption is None else {})
    numbers, labelled = treatment_inputs(treatments, table)
    labelled |= {x: _or_index_level(table, interacted(value, x.name, table)) for x, value in ids.items()}
    absorbed = {
        x: _or_index_level(table, each) for x, each in fixed_effect_columns(fixed_effects, table).items()
    }
    clusters = {x: _or_index_level(table, value) for x, value in cluster_columns(cluster, table).items()}
    supplied = by_column(Role("folds"), folds, table)
    rows = read(
        X,
        numbers={Y: y, **numbers},
        labels={**labelled, **clusters, **absorbed, **supplied},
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
    # These two are taken as they are, since a gap in them leaves the rest of its row known.
    wanted = {
        role: x for role, x in {Y: y, WEIGHT: sample_weight, ADOPTION: adoption}.items() if x is not None
    }
    raw = gather(X, wanted, data, lambda _: {}).example
    if rows.n < rows.n_input:
        present = (raw[WEIGHT].to_numpy(float, na_value=1) != 0) * 1.0 if WEIGHT in raw else None
        calendar = read(
            X, numbers=numbers, labels=labelled, sample_weight=present, data=data, missing="drop",
            columns=lambda _: [],
        )  # fmt: skip
    dates = raw[ADOPTION].copy() if ADOPTION in raw else None
    panel = Panel(rows, unit, tuple(treatments), tuple(clusters), tuple(supplied), calendar, index, dates)
    panel = replace(panel, fixed_effects=tuple(absorbed))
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
    if TIME in ids:
        _check_order(panel.calendar)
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


def _check_order(data: Dataset) -> None:
    """Text sorts in order of time only if the year comes first, and the rest lines up digit for digit."""
    labels = data.levels[TIME]
    if TIME in data.ordered or not isinstance(labels[0], str):
        return
    if len({re.sub(r"\d", "0", x) for x in labels}) > 1 or not all(map(_YEAR_FIRST.match, labels)):
        raise InputError(
            f"{described(TIME, data.titles)} holds text ({listing(labels, 3)}), whose order in time is not "
            "known. Convert it with pd.to_numeric or pd.to_datetime, or declare the order with "
            "pd.Categorical(time, [...], ordered=True)."
        )
