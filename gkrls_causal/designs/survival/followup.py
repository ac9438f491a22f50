"""Reading times and events, and checking that follow-up reaches the horizon."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import ROW, WEIGHT, Block, MemoryRows, Role
from gkrls_causal.crossfit.checks.counts import profile
from gkrls_causal.crossfit.checks.events import count_events
from gkrls_causal.crossfit.options import Call, Options
from gkrls_causal.crossfit.reading import read_study
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.survival.grid import EVENT, TIME, TimeGrid
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.arguments import require_memory_rows
from gkrls_causal.inputs.dataset import described
from gkrls_causal.inputs.options import counted, listing, named
from gkrls_causal.inputs.treatment import Arms

_ROUNDING = 1e-12


@dataclass(frozen=True)
class FollowUp:
    """For each arm, its times in order, and those of its events."""

    times: list[Vector]
    events: list[Vector]

    @classmethod
    def of(cls, block: Block, arms: Arms) -> "FollowUp":
        rows = [block[arms.role] == arm for arm in range(len(arms))]
        return cls(
            [np.sort(block[TIME][x]) for x in rows],
            [np.sort(block[TIME][x & (block[EVENT] == 1)]) for x in rows],
        )

    def at_risk(self, times: Vector | float) -> Indices:
        return np.array([len(x) - np.searchsorted(x, times) for x in self.times])

    def failed(self, times: Vector | float) -> Indices:
        return np.array([np.searchsorted(x, times, side="right") for x in self.events])

    @property
    def is_extinct(self) -> Mask:
        """The arms in which all who were followed longest had the event."""
        pairs = zip(self.times, self.events, strict=True)
        return np.array([np.sum(x == x[-1]) == np.sum(y == x[-1]) for x, y in pairs])

    def censored(self, horizon: float) -> Indices:
        """Before the horizon."""
        pairs = zip(self.times, self.events, strict=True)
        return np.array([np.searchsorted(x, horizon) - np.searchsorted(y, horizon) for x, y in pairs])


def read_survival(call: Call, options: Options, horizon: float, is_area: bool) -> Study:
    """The study's outcome is what a row was seen to lose by the horizon, so that few events are noticed."""
    study = read_study(call, options)
    assert study.arms is not None
    require_memory_rows(study.data, "dml_survival", "Call .compute() on the frame.")
    block = study.data.rows.collect()
    _check_values(study, block)
    _check_horizon(FollowUp.of(block, study.arms), study.arms, horizon, is_area)
    name, remaining = study.data.titles[TIME], horizon - block[TIME]
    role = Role("The time lost before the horizon" if is_area else "The indicator of an event by the horizon")
    lost = block[EVENT] * (remaining.clip(0) if is_area else remaining >= 0)
    title = f"{name} up to {horizon:g}" if is_area else f"survival past {name} = {horizon:g}"
    data = replace(
        study.data, rows=MemoryRows(block | {role: lost}), titles={**study.data.titles, role: title}
    )
    # Its ratios are of survival, and not of risks.
    outcome, events = profile(data, role)._replace(is_binary=False), count_events(data, role, study.arms)
    clusters = replace(study.clusters, pseudo_events=events.overall)
    return replace(study, data=data, outcome=outcome, events=events, clusters=clusters)


def check_follow_up(study: Study, grid: TimeGrid, is_area: bool) -> FollowUp:
    """Refuse a horizon that these rows do not reach, and warn if few do. A subset is checked anew."""
    assert study.arms is not None
    block = study.data.rows.collect()
    follow_up = FollowUp.of(block, study.arms)
    _check_horizon(follow_up, study.arms, grid.horizon, is_area)
    if thin := _thinned(block, study.arms, grid, is_area):
        warn(
            "thin_follow_up",
            f"Follow-up is thin at horizon={grid.horizon:g}: still at risk there are only "
            f"{' and '.join(thin)}. The end of the curve rests on those few, and its interval may be too "
            f"narrow. Consider an earlier horizon.{_supported(follow_up)}",
            at_risk=follow_up.at_risk(grid.horizon),
        )
    return follow_up


def _check_values(study: Study, block: Block) -> None:
    time, event = (described(role, study.data.titles) for role in (TIME, EVENT))
    if len(negative := block[ROW][block[TIME] < 0]):
        raise InputError(
            f"{time} is negative in {counted(len(negative), 'row')}, first in row {negative[0]}. It must be "
            "the time from the start of follow-up to the event or to censoring."
        )
    if study.arms and np.array_equal(block[EVENT], block[study.arms.role]):
        raise InputError(f"{event} is the treatment itself. The order of the arguments is time, event, d.")
    values = [int(x) if x.is_integer() else x for x in np.unique(block[EVENT]).tolist()]
    if not set(values) <= {0, 1}:
        if len(values) > thresholds.FEW and np.isin(block[TIME], (0, 1)).all():
            remedy = "The order of the arguments is time, event, d."
        elif len(values) == 2:
            remedy = f"If {values[1]} marks the event, pass event == {values[1]}."
        else:
            remedy = (
                "Competing events are not supported: count any of them as the event, or count the others as "
                "censoring, which asks what would happen if they could be prevented."
            )
        raise InputError(
            f"{event} must be 1 where the event was seen and 0 where the row was censored; found "
            f"{listing(values, 4)}. {remedy}"
        )


def _check_horizon(follow_up: FollowUp, arms: Arms, horizon: float, is_area: bool) -> None:
    last = np.array([x[-1] for x in follow_up.times])
    # A curve that has reached zero is known for ever.
    ends = np.where(follow_up.is_extinct, np.inf, last)
    if horizon > ends.min():
        whose = f"with {arms.title} = {arms.labels[int(ends.argmin())]!r}"
        raise InputError(
            f"horizon={horizon:g} is past the data: no row {whose} was followed beyond {ends.min():.10g}. "
            f"Pass an earlier horizon, in the units of time.{_supported(follow_up)}"
        )
    if not is_area and follow_up.is_extinct.all() and horizon >= last.max():
        raise InputError(
            f"horizon={horizon:g} is past the data: no row survives beyond {last.max():.10g} in any arm. "
            'Pass an earlier horizon, in the units of time, or target="rmst".'
        )
    first = min((x[0] for x in follow_up.events if len(x)), default=None)
    if first is None:
        raise InputError("event is 0 in every row, so there is no effect to estimate. Code the event as 1.")
    if first > horizon or (is_area and first == horizon):
        raise InputError(
            f"No event comes before horizon={horizon:g}: the first is at {first:g}, and follow-up ends at "
            f"{last.min():g}. Pass a later horizon, in the units of time."
        )


def _supported(follow_up: FollowUp) -> str:
    if min(map(len, follow_up.times)) < thresholds.FEW:
        return ""
    last = min(x[-thresholds.FEW] for x in follow_up.times)
    return f" Every arm has {thresholds.FEW} rows at risk up to about {last:.4g}."


def _thinned(block: Block, arms: Arms, grid: TimeGrid, is_area: bool) -> list[str]:
    """The arms that censoring has thinned. The others are short of rows or of events, and are told so."""
    follow_up, risk_set = FollowUp.of(block, arms), grid.events(block)
    at_risk, thin = follow_up.at_risk(grid.horizon), []
    for arm in np.flatnonzero((at_risk < thresholds.FEW) & (follow_up.censored(grid.horizon) > 0)):
        hazard = risk_set.hazard(block[WEIGHT] * (block[arms.role] == arm))
        # The last row at risk takes the curve to zero, however high it was.
        survival = np.prod(1 - hazard[hazard < 1 - _ROUNDING])
        if survival > thresholds.SPENT_CURVE or not is_area:
            thin.append(f"{counted(at_risk[arm], 'row')} with {arms.title} = {arms.labels[arm]!r}")
    return thin


def warn_of_thin_groups(groups: Mapping[Label, Block], arms: Arms, grid: TimeGrid, is_area: bool) -> None:
    thin = {label: found for label, rows in groups.items() if (found := _thinned(rows, arms, grid, is_area))}
    if thin:
        first = next(iter(thin))
        warn(
            "thin_groups",
            f"Follow-up is thin at horizon={grid.horizon:g} in the {named('group', list(thin))}. In "
            f"{first!r}, only {' and '.join(thin[first])} are still at risk. Survival there is extrapolated "
            "from the other groups, and the intervals do not allow for that. Consider an earlier horizon.",
            groups=[str(label) for label in thin],
        )
