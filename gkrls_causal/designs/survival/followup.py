"""Who was followed when, and whether that reaches from the origin to the horizon."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gkrls_causal.annotations import Label
from gkrls_causal.arrays import Indices, Mask, Vector
from gkrls_causal.compute.rows import WEIGHT, Block
from gkrls_causal.crossfit.study import Study
from gkrls_causal.designs.survival.grid import EVENT, TIME, TimeGrid, ended, entry_times
from gkrls_causal.exceptions import InputError
from gkrls_causal.findings import thresholds
from gkrls_causal.findings.records import warn
from gkrls_causal.inputs.options import counted, named
from gkrls_causal.inputs.treatment import Arms

_ROUNDING = 1e-12


@dataclass(frozen=True)
class FollowUp:
    """For each arm, in order: its times, those of the event, those of any cause, and its entries."""

    times: list[Vector]
    events: list[Vector]
    exits: list[Vector]
    entries: list[Vector]

    @classmethod
    def of(cls, block: Block, arms: Arms) -> "FollowUp":
        rows = [block[arms.role] == arm for arm in range(len(arms))]
        return cls(
            [np.sort(block[TIME][x]) for x in rows],
            [np.sort(block[TIME][x & (block[EVENT] == 1)]) for x in rows],
            [np.sort(block[TIME][x & ended(block)]) for x in rows],
            [np.sort(entry_times(block)[x]) for x in rows],
        )

    @property
    def origin(self) -> float:
        return max(0.0, min(float(x[0]) for x in self.entries))

    def at_risk(self, times: Vector | float) -> Indices:
        return np.asarray(_before(self.entries, times) - _before(self.times, times))

    def failed(self, times: Vector | float) -> Indices:
        return np.array([np.searchsorted(x, times, side="right") for x in self.events])

    def competed(self, horizon: float) -> Indices:
        return np.asarray([np.sum(x <= horizon) for x in self.exits] - self.failed(horizon))

    @property
    def is_extinct(self) -> Mask:
        """The arms in which all who were followed longest had an event."""
        pairs = zip(self.times, self.exits, strict=True)
        return np.array([np.sum(x == x[-1]) == np.sum(y == x[-1]) for x, y in pairs])

    def censored(self, horizon: float) -> Indices:
        """Before the horizon."""
        return np.asarray(_before(self.times, horizon) - _before(self.exits, horizon))


def _before(by_arm: list[Vector], times: Vector | float) -> Indices:
    return np.array([np.searchsorted(x, times) for x in by_arm])


def check_reach(block: Block, arms: Arms, grid: TimeGrid, is_area: bool) -> FollowUp:
    """Refuse a stretch of time about which some arm says nothing."""
    follow_up = FollowUp.of(block, arms)
    _check_horizon(follow_up, arms, grid.horizon, is_area)
    exits = grid.exits(block)
    pooled = exits.hazard(block[WEIGHT])
    for arm in range(len(arms)):
        own = block[arms.role] == arm
        # Past an arm's last entry, an empty risk set is the end of its follow-up.
        is_early = np.arange(exits.n_steps) < exits.entered[own].max()
        leaving = np.bincount(exits.reached[own & exits.left], minlength=exits.n_steps + 1)[1:]
        is_empty = is_early & (exits.at_risk(own * 1.0) == leaving)
        is_broken = is_empty & (np.cumsum(leaving) > 0)
        if is_broken.any() or pooled[is_empty].sum() > thresholds.SPENT_CURVE:
            raise InputError(
                f"No row with {arms.title} = {arms.labels[arm]!r} is left at risk at time "
                f"{grid.times[is_empty][-1]:.6g}, although others enter later, so that arm's curve cannot "
                f"be carried across. {_later_origin(follow_up, grid.times[is_empty][-1])}"
            )
    return follow_up


def _later_origin(follow_up: FollowUp, after: float) -> str:
    entries = np.unique(np.concatenate(follow_up.entries))
    enough = follow_up.at_risk(np.nextafter(entries, np.inf)).min(axis=0) >= thresholds.FEW
    start = next((f"{x:.6g}" for x in entries[enough & (entries >= after)]), None)
    if start is None:
        return f"At no later entry does every arm have {thresholds.FEW} rows at risk."
    return (
        f"Every arm has {thresholds.FEW} rows at risk from {start}. To start there, keep the rows whose time "
        f"is later, and pass np.maximum(entry, {start}) as their entry."
    )


def check_follow_up(study: Study, grid: TimeGrid, is_area: bool) -> FollowUp:
    """Refuse a horizon that these rows do not reach, and warn if few do. A subset is checked anew."""
    assert study.arms is not None
    block = study.data.rows.collect()
    follow_up = check_reach(block, study.arms, grid, is_area)
    if thin := _thinned(block, study.arms, grid, is_area):
        warn(
            "thin_follow_up",
            f"Follow-up is thin at horizon={grid.horizon:g}: still at risk there are only "
            f"{' and '.join(thin)}. The end of the curve rests on those few, and the interval is widened "
            f"for that. Consider an earlier horizon.{_supported(follow_up)}",
            at_risk=follow_up.at_risk(grid.horizon),
        )
    _warn_of_thin_start(block, study.arms, grid, follow_up)
    return follow_up


def _warn_of_thin_start(block: Block, arms: Arms, grid: TimeGrid, follow_up: FollowUp) -> None:
    """One early event proves nothing, and the interval allows for it. Several show a hazard."""
    pooled = grid.exits(block).hazard(block[WEIGHT])
    is_few = (follow_up.at_risk(grid.times) < thresholds.FEW) & (pooled > 0)
    for arm, entries in enumerate(follow_up.entries):
        thin = is_few[arm] & (grid.times <= entries[-1])
        if pooled[thin].sum() - pooled[thin].max(initial=0) > thresholds.SPENT_CURVE:
            last = grid.times[thin][-1]
            warn(
                "thin_start",
                f"Events occur up to time {last:.6g} while under {thresholds.FEW} rows with {arms.title} = "
                f"{arms.labels[arm]!r} are at risk. The whole curve rests on those few, and the interval is "
                f"widened for that. {_later_origin(follow_up, last)}",
                time=last,
            )
            return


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
    is_certain = follow_up.is_extinct.all() and not follow_up.competed(horizon).any()
    if not is_area and is_certain and horizon >= last.max():
        raise InputError(
            f"horizon={horizon:g} is past the data: no row survives beyond {last.max():.10g} in any arm. "
            'Pass an earlier horizon, in the units of time, or target="rmst".'
        )
    first = min((x[0] for x in follow_up.events if len(x)), default=None)
    if first is None:
        raise InputError("No row has the event, so there is no effect to estimate.")
    if first > horizon or (is_area and first == horizon):
        raise InputError(
            f"No event comes before horizon={horizon:g}: the first is at {first:g}, and follow-up ends at "
            f"{last.min():g}. Pass a later horizon, in the units of time."
        )


def _supported(follow_up: FollowUp) -> str:
    times = np.concatenate(follow_up.times)
    if not len(times := times[follow_up.at_risk(times).min(axis=0) >= thresholds.FEW]):
        return ""
    return f" Every arm has {thresholds.FEW} rows at risk up to about {times.max():.4g}."


def _thinned(block: Block, arms: Arms, grid: TimeGrid, is_area: bool) -> list[str]:
    """The arms that censoring has thinned. The others are short of rows or of events, and are told so."""
    follow_up, risk_set = FollowUp.of(block, arms), grid.exits(block)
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
            "from the other groups, and the intervals are widened for that. Consider an earlier horizon.",
            groups=[str(label) for label in thin],
        )
