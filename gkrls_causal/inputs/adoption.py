"""When each unit of a panel took up a treatment that then stayed on."""

import datetime
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import ROW, Block, MemoryRows, Role, join_blocks
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.columns import to_floats
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import check_choice, counted, listing
from gkrls_causal.inputs.panels import GROUP, TIME, UNIT, Panel, name_of
from gkrls_causal.inputs.treatment import D, code_arms, count_values

COHORT = Role("cohort")
"""The period in which the row's unit adopts, or `NEVER`. If that is not known, the earliest that it can be.
"""
DATED = Role("dated")
"""Whether it is known. It is not for a unit that has no row in the period before its first treated one."""
BASE = Role("base period")
"""The last period in which the row's unit is seen before it could have anticipated that."""
NEVER = 2**30


@dataclass(frozen=True)
class Adoption:
    """A panel whose rows have `COHORT`, `DATED`, `BASE` and a treatment of zeros and ones."""

    panel: Panel
    anticipation: int
    clock: Vector
    """The time of each period, counted in `steps`."""
    steps: str
    among: Mask | None = None
    """The rows that may be in a cell, if not all of them."""

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.panel.data.levels[TIME]

    @property
    def noun(self) -> str:
        return self.panel.unit.name

    @cached_property
    def positions(self) -> Indices:
        """For each period and unit, the position of its row, or -1."""
        block = self.panel.block
        table = np.full((len(self.labels), len(self.panel.data.levels[UNIT])), -1)
        table[block[TIME][self.rows], block[UNIT][self.rows]] = self.rows
        return table

    @cached_property
    def rows(self) -> Indices:
        return np.arange(self.panel.data.n) if self.among is None else np.flatnonzero(self.among)

    @cached_property
    def _by_period(self) -> list[Indices]:
        return [self.rows[x] for x in positions_of(self.panel.block[TIME][self.rows], len(self.labels))]

    def rows_in(self, first: int, second: int) -> tuple[Indices, Indices]:
        """The rows of two periods. In a panel they are in step, and of the units that are seen in both."""
        if self.panel.unit == GROUP:
            return self._by_period[first], self._by_period[second]
        one, other = self.positions[[first, second]]
        both = np.flatnonzero((one >= 0) & (other >= 0))
        return one[both], other[both]


def positions_of(codes: Indices, size: int = 0) -> list[Indices]:
    """For each code from 0 up, the positions that have it, in order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=size))[:-1])


def read_adoption(panel: Panel, treated: Label | None, anticipation: int, event_time: str) -> Adoption:
    """Units that are never seen before treatment are reported, and left out."""
    if len(panel.treatments) > 1:
        raise InputError(
            f"d has {len(panel.treatments)} columns, and must be one: 1 under treatment, else 0."
        )
    if treated is not None and not panel.treatments:
        raise InputError(f"treated={treated!r} names a value of d, and there is no d. Leave it out.")
    calendar, unit = _coded(panel.calendar, treated) if panel.treatments else panel.calendar, panel.unit
    known = dict(calendar.rows.collect())
    if panel.dates is None:
        starts = np.full(len(calendar.levels[unit]), NEVER)
        np.minimum.at(starts, known[unit], np.where(known[D] == 1, known[TIME], NEVER))
        known[COHORT] = first = starts[known[unit]]
        _refuse_switching(calendar, known, unit)
        known[COHORT] = np.where(first < NEVER, _last(known, unit, first) + 1, NEVER)
        known[DATED] = known[COHORT] == first
    else:
        known[COHORT] = _from_dates(calendar, unit, panel.dates.iloc[known[ROW]])
        known[D], known[DATED] = (known[TIME] >= known[COHORT]).astype(int), np.ones(calendar.n, bool)

    # Dropped rows still date their unit's adoption, so these columns are the calendar's.
    block = dict(panel.block)
    block |= join_blocks({ROW: block[ROW]}, {key: known[key] for key in (ROW, TIME, D, COHORT, DATED)})
    block[BASE] = _last(block, unit, block[COHORT] - anticipation)
    levels, titles = {**panel.data.levels, TIME: calendar.levels[TIME]}, {D: "treatment", **panel.data.titles}
    data = replace(panel.data, rows=MemoryRows(block), levels=levels, titles=titles)
    panel = _without_early(replace(panel, data=data, treatments=(D,), dates=None), anticipation)
    for role in panel.clusters:
        if unit != GROUP and (stray := panel.straddling(role)) is not None:
            raise InputError(
                f"The rows with {panel.name(unit, stray)} are in more than one cluster of "
                f"{described(role, data.titles)}. Each unit is compared with its own past, so a cluster must "
                "hold whole units."
            )
    return Adoption(panel, anticipation, *_clock(calendar, event_time))


def _clock(calendar: Dataset, event_time: str) -> tuple[Vector, str]:
    labels, what = calendar.levels[TIME], described(TIME, calendar.titles)
    if check_choice("event_time", event_time, ("periods", "elapsed")) == "periods":
        return np.arange(len(labels)) * 1.0, "the panel's periods"
    first = labels[0]
    if isinstance(first, Real):
        clock, steps = np.array(labels, float), f"the units of {what}"
    elif isinstance(first, pd.Period):
        clock, steps = np.array([x.ordinal for x in labels], float), "calendar periods"
    elif isinstance(first, datetime.date | datetime.timedelta):
        # By the wall clock, so that summer time makes no day shorter.
        times = [x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x for x in labels]
        clock, steps = np.array([(x - times[0]) / datetime.timedelta(days=1) for x in times]), "days"
    else:
        raise InputError(
            f'event_time="elapsed" subtracts times, and {what} holds text ({listing(labels, 3)}). Convert it '
            "with pd.to_numeric or pd.to_datetime."
        )
    if (np.diff(clock) <= 0).any():
        raise InputError(f'event_time="elapsed" subtracts times, but the order of {what} is not by size.')
    return clock, steps


def _from_dates(calendar: Dataset, unit: Role, dates: pd.Series) -> Indices:
    """Each row's cohort, which is the first period at or after its date."""
    if dates.dtype.kind == "f":
        # As the periods were read, so that a date in single precision equals its period.
        dates = pd.Series(to_floats(dates, "adoption"))
    known, (codes, values) = calendar.rows.collect(), pd.factorize(dates)
    if (varies := pd.Series(codes).groupby(known[unit]).nunique() > 1).any():
        raise InputError(
            f"adoption varies among the rows with {name_of(calendar, unit, int(varies.idxmax()))}. Give "
            f"every row its {unit.name}'s one date, before that date too, or NaN if it never adopts."
        )
    # A missing date has the code -1.
    cohorts = np.array([*(_period_of(calendar, x) for x in values), NEVER])[codes]
    if (is_zero := np.array([*(isinstance(x, Real) and x == 0 for x in values), False])[codes]).any():
        has_gaps = (codes < 0).any() or np.inf in list(values)
        if _zero_is_never(calendar, is_zero, has_gaps, (cohorts[~is_zero] == NEVER).any()):
            cohorts[is_zero] = NEVER
    under = known[TIME] >= cohorts
    if D in known and len(wrong := np.flatnonzero(under != (known[D] == 1))):
        row = wrong[0]
        raise InputError(
            f"{described(D, calendar.titles)} and adoption disagree in {counted(len(wrong), 'row')}, such as "
            f"that of {name_of(calendar, unit, known[unit][row])} at "
            f"{name_of(calendar, TIME, known[TIME][row])}. A row is treated from its date of adoption on. "
            "Correct one of them, or pass d=None."
        )
    if not under.any():
        raise InputError(
            f"No row is at or after its date of adoption. The last has {name_of(calendar, TIME, -1)}, and "
            "adoption must be on that scale."
        )
    return np.asarray(cohorts)


def _period_of(calendar: Dataset, date: Any) -> int:
    labels = calendar.levels[TIME]
    if date in labels:
        return labels.index(date)
    if isinstance(date, Real) and date in (0, np.inf) and not isinstance(labels[0], Real):
        return NEVER
    # Text, or an order of the user's own, leaves no place for a date between the periods.
    with suppress(TypeError, ValueError):
        if not isinstance(date, str) and list(labels) == sorted(labels):
            return bisect_left(labels, date) if date < labels[-1] else NEVER
    raise InputError(
        f"adoption has the value {date!r}, which cannot be placed among the periods ({listing(labels, 3)}). "
        f"Give it the same type as {described(TIME, calendar.titles)}, with NaN for never."
    )


def _zero_is_never(calendar: Dataset, is_zero: Mask, has_gaps: bool, has_never: bool) -> bool:
    """That is the code of R's did, but 0 can be a date too."""
    known, labels = calendar.rows.collect(), calendar.levels[TIME]
    if D in known:
        return not known[D][is_zero].any()
    is_before = not isinstance(labels[0], Real) or min(labels) > 0
    if is_before and not has_gaps:
        return True
    if not is_before and has_never:
        return False
    raise InputError(
        "adoption has the value 0, which could be a date or could mean never. Use NaN for never, or pass d "
        "as well."
    )


def groups_are_cohorts(panel: Panel) -> bool:
    """Whether no two groups adopt together, so that they may be cohorts and not places."""
    return len(np.unique(panel.block[COHORT])) == len(panel.data.levels[GROUP])


def require_never_treated(adoption: Adoption, remedy: str) -> None:
    if (last := adoption.panel.block[COHORT].max()) < NEVER:
        raise InputError(
            f"There are no comparison {adoption.noun}s that are never treated: every one is treated by "
            f"{adoption.panel.name(TIME, last)}. {remedy}"
        )


def _coded(calendar: Dataset, treated: Label | None) -> Dataset:
    counts = count_values(calendar, D)
    if len(counts) > 2:
        values = calendar.levels.get(D) or [int(x) if x % 1 == 0 else x for x in counts]
        raise InputError(
            f"{described(D, calendar.titles)} has the values {listing(values, 4)}, and must be 1 in the rows "
            "under treatment and 0 in the others. If it is the period of adoption, pass it as adoption=, "
            "with d=None. For a dose, use dml_panel."
        )
    return code_arms(calendar, role=D, treated=treated, counts=counts)[0]


def _last(block: Block, unit: Role, before: Indices) -> Indices:
    """For each row, the last period under `before` in which its unit is seen, or -1."""
    last = np.full(block[unit].max() + 1, -1)
    np.maximum.at(last, block[unit], np.where(block[TIME] < before, block[TIME], -1))
    return np.asarray(last[block[unit]])


def _refuse_switching(calendar: Dataset, known: Block, unit: Role) -> None:
    off = np.flatnonzero((known[D] == 0) & (known[TIME] >= known[COHORT]))
    if not len(off):
        return
    row, what = off[0], described(D, calendar.titles)
    who, start = name_of(calendar, unit, known[unit][row]), name_of(calendar, TIME, known[COHORT][row])
    if unit == GROUP and known[TIME][row] == known[COHORT][row]:
        raise InputError(
            f"{what} varies among the rows with {who} and {start}: row {known[ROW][row]}, counted from 0, is "
            "untreated. A group must be treated as a whole, so define the groups more finely."
        )
    raise InputError(
        f"{what} switches off in {counted(len(np.unique(known[unit][off])), unit.name)}: {who} is treated "
        f"at {start}, but not at {name_of(calendar, TIME, known[TIME][row])} (row {known[ROW][row]}, counted "
        "from 0). This estimator needs a treatment that stays on. Set d to 1 from the first treated period "
        "onwards, drop the rows after it ends, or use dml_panel."
    )


def _without_early(panel: Panel, anticipation: int) -> Panel:
    block, unit = panel.block, panel.unit
    early = block[BASE] < 0
    allowing = f", allowing for anticipation={anticipation}" if anticipation else ""
    if not block[D][~early].any():
        example = f": {panel.name(unit, block[unit][early][0])} is one" if early.any() else ""
        raise InputError(
            f"No {unit.name} is seen both before treatment and under it{allowing}{example}. d must be 1 only "
            f"in the rows under treatment. If it marks the {unit.name}s that are ever treated, multiply it "
            "by a mark of the treated periods."
        )
    if not early.any():
        return panel
    codes = np.unique(block[unit][early])
    names = f"{panel.data.titles[unit]} = {listing([panel.data.levels[unit][code] for code in codes], 4)}"
    found = (
        f"{counted(len(codes), f'{unit.name} is', f'{unit.name}s are')} treated from the start{allowing}, "
        f"with nothing earlier to compare with, and left out: {names}."
    )
    found += f" The estimate describes the other treated {unit.name}s."
    return panel.keeping(~early, warn("treated_from_start", found, private=[names], n_units=len(codes)))


def is_staggered(panel: Panel, role: Role) -> bool:
    """Whether units each change once, in one direction, and no one date can be that of them all."""
    block = panel.block
    order = np.lexsort((block[TIME], block[UNIT]))
    unit, time, d = (block[key][order] for key in (UNIT, TIME, role))
    changes = np.flatnonzero((np.diff(unit) == 0) & (d[1:] != d[:-1]))
    if not len(changes) or len(np.unique(unit[changes])) < len(changes):
        return False
    # A dose is adopted from zero. Of two arms, either may be the one that is left.
    start = d[changes[0]] if len(np.unique(d)) == 2 else 0
    if (d[changes] != start).any():
        return False
    # Those who have adopted when they are first seen count too, since they serve as comparisons.
    return bool(time[changes].max() >= time[d != start].min())
