"""When each unit of a panel took up a treatment that then stayed on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices
from gkrls_causal.compute.rows import ROW, Block, MemoryRows, Role, join_blocks
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings.records import Finding, note, warn
from gkrls_causal.inputs.dataset import Dataset, described
from gkrls_causal.inputs.options import counted, listing
from gkrls_causal.inputs.panels import GROUP, TIME, UNIT, Panel, Periods, name_of
from gkrls_causal.inputs.treatment import D, code_arms, count_values

COHORT = Role("cohort")
"""The first period in which the row's unit is seen treated, or `NEVER`."""
BASE = Role("base period")
"""The last period in which the row's unit is seen before it could have anticipated that."""
NEVER = 2**30


@dataclass(frozen=True)
class Adoption:
    """A panel whose rows have `COHORT`, `BASE` and a treatment of zeros and ones."""

    panel: Panel
    periods: Periods
    anticipation: int

    @property
    def noun(self) -> str:
        return self.panel.unit.name

    @cached_property
    def positions(self) -> Indices:
        """For each period and unit, the position of its row, or -1."""
        block = self.panel.block
        table = np.full((len(self.periods), len(self.panel.data.levels[UNIT])), -1)
        table[block[TIME], block[UNIT]] = np.arange(self.panel.data.n)
        return table

    def rows_in(self, first: int, second: int) -> tuple[Indices, Indices]:
        """The rows of two periods. In a panel they are in step, and of the units that are seen in both."""
        if self.panel.unit == GROUP:
            time = self.panel.block[TIME]
            return np.flatnonzero(time == first), np.flatnonzero(time == second)
        one, other = self.positions[[first, second]]
        both = np.flatnonzero((one >= 0) & (other >= 0))
        return one[both], other[both]


def read_adoption(panel: Panel, treated: Label | None, anticipation: int) -> Adoption:
    """Units that are never seen before treatment are reported, and left out."""
    if len(panel.treatments) > 1:
        raise InputError(
            f"d has {len(panel.treatments)} columns, and must be one: 1 under treatment, else 0."
        )
    calendar, unit = _coded(panel.calendar, treated), panel.unit
    periods = Periods.of(calendar.levels[TIME], described(TIME, calendar.titles), TIME in calendar.ordered)
    known = calendar.rows.collect()
    starts = np.full(len(calendar.levels[unit]), NEVER)
    np.minimum.at(starts, known[unit], np.where(known[D] == 1, known[TIME], NEVER))
    known[COHORT] = starts[known[unit]]
    _refuse_switching(calendar, known, unit)

    # Dropped rows still date their unit's adoption, so these columns are the calendar's.
    block = panel.block
    block |= join_blocks({ROW: block[ROW]}, {key: known[key] for key in (ROW, TIME, D, COHORT)})
    block[BASE] = _last(block, unit, block[COHORT] - anticipation)
    levels = {**panel.data.levels, TIME: periods.labels}
    notes = (*panel.data.notes, *_undated(known, unit))
    data = replace(panel.data, rows=MemoryRows(block), levels=levels, notes=notes)
    panel = _without_early(replace(panel, data=data), anticipation)
    for role in panel.clusters:
        if unit != GROUP and (stray := panel.straddling(role)) is not None:
            raise InputError(
                f"The rows with {panel.name(unit, stray)} are in more than one cluster of "
                f"{described(role, data.titles)}. Each unit is compared with its own past, so a cluster must "
                "hold whole units."
            )
    return Adoption(panel, periods, anticipation)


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
            "under treatment and 0 in the others. If it is the period of adoption, with 0 for never, pass "
            "(first > 0) & (time >= first). For a dose, use dml_panel."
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


def _undated(known: Block, unit: Role) -> list[Finding]:
    last = _last(known, unit, known[COHORT])
    count = len(np.unique(known[unit][(known[COHORT] < NEVER) & (last >= 0) & (last < known[COHORT] - 1)]))
    words = f"For {counted(count, unit.name)} not seen just before treatment, its first treated row dates it."
    return [note("Rows", "undated_adoption", words, n_units=count)] if count else []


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
